//! Reads the texts of `pg_stat_statements` when its view cannot.
//!
//! The view converts each text from the encoding of the database that ran it, and fails as a whole
//! if one has no form in this database's. It converts nothing for a SQL_ASCII database. So this
//! backend poses as one for the length of that one call, and then converts the texts one by one.

use std::ffi::{CStr, CString};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};
use pgrx::{PgSqlErrorCode as Code, PgTryBuilder};
use rustc_hash::FxHashMap;

use crate::pg::call::Call;
use crate::pg::datum::Time;
use crate::pg::encoding::from_server;
use crate::pg::spi;
use crate::problem::{Error, Result};

export!(statements as "wisedb_statements");

const SQL_ASCII: i32 = pg_sys::pg_enc::PG_SQL_ASCII as i32;

/// The C function behind the view, if the source is the extension's own view and may be read.
const FUNCTION: &str = "
    SELECT p.oid::int8
    FROM pg_extension e
    JOIN pg_depend d ON (d.refclassid, d.refobjid, d.deptype) = (e.tableoid, e.oid, 'e')
    JOIN pg_proc p ON (p.tableoid, p.oid) = (d.classid, d.objid) AND p.proname = e.extname
    JOIN pg_class v ON (v.relnamespace, v.relname) = (e.extnamespace, e.extname)
    WHERE e.extname = 'pg_stat_statements' AND v.oid = $1::regclass AND has_table_privilege(v.oid, 'SELECT')";

struct Entry {
    user: i64,
    database: i64,
    query_id: Option<i64>,
    /// In the encoding of its database.
    text: CString,
}

/// Rows of `wisedb._statement` that hold only a key and a text.
fn statements(call: &mut Call) -> Result<()> {
    let source: String = call.arg(0, "source")?;
    let function: i64 = spi::first(spi::read(FUNCTION, &[&source])).ok_or_else(|| {
        Error::invalid(
            format!("source {source} holds a text that has no form in this database's encoding"),
            "Read this server's pg_stat_statements directly, or export the statistics from a database of that \
             text's encoding.",
        )
    })?;
    let encodings: FxHashMap<i64, i64> = spi::read("SELECT oid::int8, encoding FROM pg_database", &[])
        .into_iter()
        .map(|mut row| (row.take(), row.take()))
        .collect();
    let (count, time, since) = (None::<i64>, None::<f64>, None::<Time>);
    let mut rows = call.rows();
    for Entry { user, database, query_id, text } in top_level_entries(Oid::from(function as u32)) {
        let text = convert(&text, encodings.get(&database).map_or(SQL_ASCII, |&encoding| encoding as i32));
        rows.put(&[&user, &database, &query_id, &text, &count, &time, &time, &time, &time, &since, &time]);
    }
    Ok(())
}

fn convert(text: &CStr, encoding: i32) -> Option<String> {
    if text.to_bytes().is_ascii() {
        return Some(text.to_string_lossy().into_owned());
    }
    // SAFETY: the input is a C string of the given length, and so is the result. A conversion holds
    // nothing but memory, so its error needs no subtransaction.
    PgTryBuilder::new(|| unsafe {
        Some(from_server(pg_sys::pg_any_to_server(text.as_ptr(), text.count_bytes() as i32, encoding)))
    })
    .catch_when(Code::ERRCODE_UNTRANSLATABLE_CHARACTER, |_| None)
    .catch_when(Code::ERRCODE_CHARACTER_NOT_IN_REPERTOIRE, |_| None)
    .catch_when(Code::ERRCODE_UNDEFINED_FUNCTION, |_| None)
    .execute()
}

/// Holds the true encoding, and puts it back when dropped, after an error too.
struct PoseAsSqlAscii(i32);

impl PoseAsSqlAscii {
    fn begin() -> Self {
        // SAFETY: this only swaps a pointer of this backend's, to an encoding in which any bytes are valid.
        unsafe {
            let pose = Self(pg_sys::GetDatabaseEncoding());
            pg_sys::SetDatabaseEncoding(SQL_ASCII);
            pose
        }
    }
}

impl Drop for PoseAsSqlAscii {
    fn drop(&mut self) {
        // SAFETY: it is the encoding that the backend had.
        unsafe { pg_sys::SetDatabaseEncoding(self.0) }
    }
}

/// Calls `pg_stat_statements(true)` directly, so that no parser or planner runs during the pose.
fn call_unconverted(function: Oid) -> (*mut pg_sys::Tuplestorestate, pg_sys::TupleDesc) {
    // SAFETY: this is how the executor calls a function in FROM, its check of EXECUTE included. The
    // function takes one boolean and returns records, and all is allocated in the calling context.
    unsafe {
        let arguments = pg_sys::lappend(null_mut(), pg_sys::makeBoolConst(true, false).cast());
        let (none, syntax) = (Oid::INVALID, pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
        let expression = pg_sys::makeFuncExpr(function, pg_sys::RECORDOID, arguments, none, none, syntax);
        (*expression).funcretset = true;
        let description = pg_sys::get_expr_result_tupdesc(expression.cast(), false);
        let context = pg_sys::CreateStandaloneExprContext();
        let state = pg_sys::ExecInitTableFunctionResult(expression.cast(), context, null_mut());
        let scratch = (*pg_sys::CreateStandaloneExprContext()).ecxt_per_tuple_memory;
        let _pose = PoseAsSqlAscii::begin();
        (pg_sys::ExecMakeTableFunctionResult(state, context, scratch, description, false), description)
    }
}

fn top_level_entries(function: Oid) -> Vec<Entry> {
    let (store, description) = call_unconverted(function);
    let mut entries = Vec::new();
    // SAFETY: columns are found by name in the store's own description, and read as the types that
    // every version of pg_stat_statements gives them. Each text is copied before the next row is read.
    unsafe {
        let slot = pg_sys::MakeSingleTupleTableSlot(description, &raw const pg_sys::TTSOpsMinimalTuple);
        let column = |name: &CStr| {
            let index = usize::try_from(pg_sys::SPI_fnumber(description, name.as_ptr()) - 1).ok()?;
            (!*(*slot).tts_isnull.add(index)).then(|| *(*slot).tts_values.add(index))
        };
        let oid = |name| column(name).map_or(0, |datum| i64::from(datum.value() as u32));
        while pg_sys::tuplestore_gettupleslot(store, true, false, slot) {
            pg_sys::slot_getsomeattrs_int(slot, (*description).natts);
            let is_top_level = column(c"toplevel").is_none_or(|datum| datum.value() & 1 == 1);
            if let Some(text) = column(c"query").filter(|_| is_top_level) {
                entries.push(Entry {
                    user: oid(c"userid"),
                    database: oid(c"dbid"),
                    query_id: column(c"queryid").map(|datum| datum.value() as i64),
                    text: CStr::from_ptr(pg_sys::text_to_cstring(text.cast_mut_ptr())).into(),
                });
            }
        }
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        pg_sys::tuplestore_end(store);
    }
    entries
}
