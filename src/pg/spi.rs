//! Running SQL. Users' values only ever travel as parameters.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

use super::datum::{FromSql, ToSql, Value, datums};
use super::encoding::to_server;

thread_local! {
    static PLANS: RefCell<FxHashMap<&'static str, pg_sys::SPIPlanPtr>> = RefCell::default();
}

/// A result row, read from left to right.
pub struct Row(std::vec::IntoIter<Value>);

impl Row {
    /// The next column; ask for an `Option` where it can be NULL.
    pub fn take<T: FromSql>(&mut self) -> T {
        self.0.next().and_then(T::from_sql).expect("a column has the type that its query gives it")
    }
}

/// Runs a query on the calling statement's snapshot; works on a standby.
pub fn read(sql: &'static str, arguments: &[&dyn ToSql]) -> Vec<Row> {
    execute(sql, arguments, true)
}

/// Runs a statement that may write, and sees this transaction's earlier writes.
pub fn run(sql: &'static str, arguments: &[&dyn ToSql]) -> Vec<Row> {
    execute(sql, arguments, false)
}

/// Runs a statement that was put together from quoted names, and so has no plan worth keeping.
pub fn run_once(sql: &str) {
    // SAFETY: the text outlives the call. After an error, the abort of the transaction finishes.
    unsafe {
        pg_sys::SPI_connect();
        let status = pg_sys::SPI_execute(to_server(sql).as_ptr(), false, 0);
        assert!(status > 0, "SPI refused a statement with status {status}");
        pg_sys::SPI_finish();
    }
}

/// The first column of the first row.
pub fn first<T: FromSql>(mut rows: Vec<Row>) -> Option<T> {
    rows.first_mut().map(Row::take)
}

fn execute(sql: &'static str, arguments: &[&dyn ToSql], is_read_only: bool) -> Vec<Row> {
    // SAFETY: arguments are made and results copied between connecting and finishing, so all that
    // is allocated is freed there. After an error, the abort of the transaction does the same.
    unsafe {
        pg_sys::SPI_connect();
        let plan = PLANS.with_borrow(|plans| plans.get(sql).copied()).unwrap_or_else(|| {
            let mut oids: Vec<Oid> = arguments.iter().map(|argument| argument.oid()).collect();
            let plan = pg_sys::SPI_prepare(to_server(sql).as_ptr(), oids.len() as i32, oids.as_mut_ptr());
            pg_sys::SPI_keepplan(plan);
            PLANS.with_borrow_mut(|plans| plans.insert(sql, plan));
            plan
        });
        let (mut values, nulls) = datums(arguments.iter().copied());
        let nulls: Vec<std::ffi::c_char> =
            nulls.iter().map(|&is_null| if is_null { b'n' } else { b' ' } as _).collect();
        let status = pg_sys::SPI_execute_plan(plan, values.as_mut_ptr(), nulls.as_ptr(), is_read_only, 0);
        assert!(status > 0, "SPI refused a statement with status {status}");
        let table = pg_sys::SPI_tuptable;
        let rows = if table.is_null() { Vec::new() } else { copy_rows(&*table) };
        pg_sys::SPI_finish();
        rows
    }
}

/// # Safety
/// `table` must be a live SPI result.
unsafe fn copy_rows(table: &pg_sys::SPITupleTable) -> Vec<Row> {
    // SAFETY: tuples and columns are taken within the table's own counts, with its own types.
    unsafe {
        let columns = (*table.tupdesc).natts;
        let oids: Vec<Oid> =
            (1..=columns).map(|column| pg_sys::getBaseType(pg_sys::SPI_gettypeid(table.tupdesc, column))).collect();
        let (mut datums, mut nulls) = (vec![pg_sys::Datum::null(); oids.len()], vec![true; oids.len()]);
        let row = |index: u64| {
            pg_sys::heap_deform_tuple(
                *table.vals.add(index as usize),
                table.tupdesc,
                datums.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
            let value = |column: usize| match oids[column] {
                _ if nulls[column] => Value::Null,
                pg_sys::TEXTARRAYOID => Value::read_list(datums[column], pg_sys::TEXTOID),
                oid => Value::read(datums[column], oid),
            };
            Row((0..oids.len()).map(value).collect::<Vec<_>>().into_iter())
        };
        (0..table.numvals).map(row).collect()
    }
}
