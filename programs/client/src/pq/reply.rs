//! One result of a statement.

use std::ffi::{CStr, c_int};
use std::ptr::NonNull;
use std::str::FromStr;

use pq_sys::{ExecStatusType, PGresult};

use super::strings::{broken, read_text};
use crate::fault::{Fault, Result};

pub struct Reply(pub(super) NonNull<PGresult>);

#[derive(Clone, Copy, PartialEq)]
pub enum Status {
    /// A statement that returns no rows has ended.
    Command,
    /// One row of a statement whose rows are streamed.
    Row,
    /// A statement that returns rows has ended. The reply has them all, unless they were streamed.
    Rows,
    CopyOut,
    CopyIn,
}

pub struct Column {
    pub name: Vec<u8>,
    pub type_oid: u32,
    /// Such as a length or a precision.
    pub type_modifier: i32,
}

impl Reply {
    pub fn status(&self) -> Result<Status> {
        // SAFETY: the result is live.
        Ok(match unsafe { pq_sys::PQresultStatus(self.0.as_ptr()) } {
            ExecStatusType::PGRES_EMPTY_QUERY | ExecStatusType::PGRES_COMMAND_OK => Status::Command,
            ExecStatusType::PGRES_SINGLE_TUPLE => Status::Row,
            ExecStatusType::PGRES_TUPLES_OK => Status::Rows,
            ExecStatusType::PGRES_COPY_OUT => Status::CopyOut,
            ExecStatusType::PGRES_COPY_IN => Status::CopyIn,
            ExecStatusType::PGRES_COPY_BOTH => return Err(Fault::lasting("a replication stream is not a query")),
            _ => return Err(self.fault()),
        })
    }

    fn fault(&self) -> Fault {
        // SAFETY: the result is live, and these return null or a C string that it owns.
        let field = |code: u8| unsafe { read_text(pq_sys::PQresultErrorField(self.0.as_ptr(), code.into())) };
        match field(b'C') {
            Some(sqlstate) => {
                // wisedb.deliver names the row and the column that it could not take.
                let detail = field(b'D').unwrap_or_default();
                let place =
                    detail.lines().find(|line| line.starts_with("COPY ")).and_then(|line| line.split(": ").next());
                let message =
                    field(b'M').unwrap_or_default() + &place.map_or(String::new(), |place| format!(", in {place}"));
                Fault::of_server(&sqlstate, &message, field(b'H').as_deref())
            }
            // SAFETY: as above.
            None => broken(unsafe { read_text(pq_sys::PQresultErrorMessage(self.0.as_ptr())) }),
        }
    }

    pub fn is_empty(&self) -> bool {
        // SAFETY: the result is live.
        unsafe { pq_sys::PQntuples(self.0.as_ptr()) == 0 }
    }

    pub fn columns(&self) -> Vec<Column> {
        let result = self.0.as_ptr();
        // SAFETY: each index is that of a column, which has a name.
        unsafe {
            let column = |index| Column {
                name: CStr::from_ptr(pq_sys::PQfname(result, index)).to_bytes().to_vec(),
                type_oid: pq_sys::PQftype(result, index),
                type_modifier: pq_sys::PQfmod(result, index),
            };
            (0..pq_sys::PQnfields(result)).map(column).collect()
        }
    }

    /// The types of a described statement's parameters.
    pub fn parameter_types(&self) -> Vec<u32> {
        let result = self.0.as_ptr();
        // SAFETY: each index is that of a parameter.
        unsafe { (0..pq_sys::PQnparams(result)).map(|index| pq_sys::PQparamtype(result, index)).collect() }
    }

    /// A value of the first row; `None` if it is NULL, or if there is no such value.
    pub fn value(&self, column: usize) -> Option<&[u8]> {
        let (result, column) = (self.0.as_ptr(), column as c_int);
        // SAFETY: libpq counts a value that does not exist as NULL. The bytes live as long as the result.
        unsafe {
            if pq_sys::PQgetisnull(result, 0, column) == 1 {
                return None;
            }
            let length = pq_sys::PQgetlength(result, 0, column) as usize;
            Some(std::slice::from_raw_parts(pq_sys::PQgetvalue(result, 0, column).cast(), length))
        }
    }

    pub fn number<T: FromStr>(&self, column: usize) -> Option<T> {
        std::str::from_utf8(self.value(column)?).ok()?.parse().ok()
    }

    pub fn is_true(&self, column: usize) -> bool {
        self.value(column) == Some(b"t")
    }

    /// The rows that the statement returned or changed, if it is of a kind that counts them.
    pub fn row_count(&self) -> Option<u64> {
        // SAFETY: the result is live, and owns the string.
        unsafe { read_text(pq_sys::PQcmdTuples(self.0.as_ptr())) }?.parse().ok()
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        // SAFETY: the result is owned, and is not used again.
        unsafe { pq_sys::PQclear(self.0.as_ptr()) };
    }
}
