//! Writing a query's rows into its `result_table`, with its submitter's rights and no others.
//!
//! The executor's session does the writing, but a table brings code with it: triggers, defaults, checks,
//! policies and index expressions, any of which a submitter may have written. So the rows are read from the
//! client and stored while the session acts as the submitter, inside a sandbox. There the code cannot
//! change role, and can leave behind nothing that would run later, such as a deferred trigger, a prepared
//! statement or a setting.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Datum, Oid};

use super::call::{Call, check_for_interrupts};
use super::caller::as_submitter;
use super::encoding::to_server;
use super::{settings, spi};
use crate::problem::{Error, Fault, Result};

export!(copy_as as "wisedb_copy_as", result_limit as "wisedb_result_limit");

fn result_limit(call: &mut Call) -> Result<()> {
    call.returns(settings::max_result_bytes());
    Ok(())
}

/// Only an error's context names the row and the column that COPY refused, and pgrx drops it. So an error
/// that has no detail gets its context as one.
fn with_context_as_detail(task: impl FnOnce()) {
    unsafe extern "C-unwind" {
        fn errdetail_internal(format: *const c_char, ...) -> c_int;
    }
    unsafe extern "C-unwind" fn copy_context(_: *mut c_void) {
        // SAFETY: a report is being made, and the callbacks within this one have run. Its copy must not be
        // made in the error's own memory.
        unsafe {
            let memory = std::ptr::replace(&raw mut pg_sys::CurrentMemoryContext, pg_sys::CurTransactionContext);
            let report = pg_sys::CopyErrorData();
            pg_sys::CurrentMemoryContext = memory;
            if (*report).elevel == pg_sys::PGERROR as c_int
                && (*report).detail.is_null()
                && !(*report).context.is_null()
            {
                errdetail_internal(c"%s".as_ptr(), (*report).context);
            }
            pg_sys::FreeErrorData(report);
        }
    }
    struct Pop(*mut pg_sys::ErrorContextCallback);
    impl Drop for Pop {
        fn drop(&mut self) {
            // SAFETY: puts back the stack as it was.
            unsafe { pg_sys::error_context_stack = self.0 };
        }
    }
    // SAFETY: the entry is taken off the stack before it goes out of scope, also after an error.
    unsafe {
        let previous = pg_sys::error_context_stack;
        let mut entry = pg_sys::ErrorContextCallback { previous, callback: Some(copy_context), arg: null_mut() };
        let _pop = Pop(std::ptr::replace(&raw mut pg_sys::error_context_stack, &raw mut entry));
        task();
    }
}

/// Runs a COPY FROM STDIN as a role. With an INSERT, each row goes through that instead. A DELETE runs first.
fn copy_as(call: &mut Call) -> Result<()> {
    let (role, copy): (String, String) = (call.arg(0, "role")?, call.arg(1, "copy")?);
    let (insert, delete): (Option<String>, Option<String>) = (call.arg(2, "insert")?, call.arg(3, "delete")?);
    // SAFETY: reads process state only.
    if unsafe { pg_sys::whereToSendOutput } != pg_sys::CommandDest::DestRemote {
        let hint = "Call wisedb.deliver from a client, and send the rows as you would for COPY FROM STDIN.";
        return Err(Error::new(Fault::Unsupported, "there is no client to read rows from", hint));
    }
    let copy = to_server(&copy);
    // SAFETY: the statement is checked to be a COPY. Its text outlives the parser's state, and the rest is
    // in the call's memory.
    unsafe {
        let parsed = pg_sys::pg_parse_query(copy.as_ptr());
        let node = (*(*(*parsed).elements).ptr_value.cast::<pg_sys::RawStmt>()).stmt;
        assert!((*node).type_ == pg_sys::NodeTag::T_CopyStmt);
        let (statement, state) = (&*node.cast::<pg_sys::CopyStmt>(), pg_sys::make_parsestate(null_mut()));
        (*state).p_sourcetext = copy.as_ptr();
        as_submitter(pg_sys::get_role_oid(to_server(&role).as_ptr(), false), || {
            if let Some(delete) = delete {
                spi::run_once(&delete);
            }
            match insert {
                None => with_context_as_detail(|| pg_sys::DoCopy(state, statement, 0, 0, &mut 0)),
                Some(insert) => insert_each(state, statement, &insert),
            }
        });
    }
    call.returns(true);
    Ok(())
}

/// COPY refuses row security and most views, and ignores rules. Here it only splits the rows into fields.
///
/// # Safety
/// `state` and `copy` must be those of a COPY FROM STDIN whose columns `insert` takes as parameters.
unsafe fn insert_each(state: *mut pg_sys::ParseState, copy: &pg_sys::CopyStmt, insert: &str) {
    // SAFETY: each row has as many fields as there are columns, or is refused. What a row allocates is in a
    // context of its own, which SPI leaves after each call, and the abort of a transaction frees everything.
    unsafe {
        let table = pg_sys::table_openrv(copy.relation, pg_sys::RowExclusiveLock as i32);
        let reader = pg_sys::BeginCopyFrom(state, table, null_mut(), null(), false, None, copy.attlist, null_mut());
        let columns = &*pg_sys::CopyGetAttnums((*table).rd_att, table, copy.attlist);
        let columns = std::slice::from_raw_parts(columns.elements, columns.length as usize);
        let mut types: Vec<Oid> =
            columns.iter().map(|column| pg_sys::get_atttype((*table).rd_id, column.int_value as i16)).collect();
        pg_sys::SPI_connect();
        let plan = pg_sys::SPI_prepare(to_server(insert).as_ptr(), types.len() as i32, types.as_mut_ptr());
        let mut for_a_row = pgrx::PgMemoryContexts::new("wisedb row");
        let (mut fields, mut count) = (null_mut(), 0);
        while pg_sys::NextCopyFromRawFields(reader, &mut fields, &mut count) {
            check_for_interrupts();
            assert!(count as usize == types.len(), "a row has {count} fields for {} columns", types.len());
            let fields = std::slice::from_raw_parts(fields, types.len());
            let read = |(&field, &oid): (&*mut c_char, &Oid)| {
                let (mut input, mut parameter) = (Oid::INVALID, Oid::INVALID);
                pg_sys::getTypeInputInfo(oid, &mut input, &mut parameter);
                pg_sys::OidInputFunctionCall(input, field, parameter, -1)
            };
            let mut values: Vec<Datum> = for_a_row.switch_to(|_| fields.iter().zip(&types).map(read).collect());
            let nulls: Vec<_> = fields.iter().map(|field| if field.is_null() { b'n' } else { b' ' } as _).collect();
            let status = pg_sys::SPI_execute_plan(plan, values.as_mut_ptr(), nulls.as_ptr(), false, 0);
            assert!(status > 0, "SPI refused a statement with status {status}");
            for_a_row.reset();
        }
        drop(for_a_row);
        pg_sys::SPI_finish();
        pg_sys::EndCopyFrom(reader);
        pg_sys::table_close(table, pg_sys::NoLock as i32);
    }
}
