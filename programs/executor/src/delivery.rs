//! Carrying a query's rows to the queue's database, in the transaction that completes it.
//!
//! Rows for a table are streamed a buffer at a time. Rows to keep are bounded in size, and are held until
//! the end, since one connection cannot send both at once. Nothing commits before [`Delivery::commit`], and
//! dropping a delivery closes its connection, which rolls back whatever was sent.

use wisedb_client::fault::{Check, Fault, Result};
use wisedb_client::pq::{Column, Connection, Reply, Status};
use wisedb_client::text::{array, put_copy_field, put_json};

use crate::job::Job;
use crate::pool::Pool;
use crate::styles;

/// Large enough that system calls cost little, and small enough to fit a socket's buffer.
const COPY_BUFFER: usize = 64 * 1024;
/// Bounds the memory that the server needs for turning kept rows into objects.
const KEPT_PART: usize = 256 * 1024;

/// The executor's role may have settings that suit only its short calls. Under a stricter isolation
/// level, every heartbeat would keep this transaction from completing its query. And a delivery that
/// is given up must not go on waiting for a lock.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0;
                     SET LOCAL idle_in_transaction_session_timeout = 0;
                     SET LOCAL client_connection_check_interval = 200";

pub struct Delivery<'a> {
    job: &'a Job,
    queue: &'a Pool,
    check: Check<'a>,
    /// `None` if the query has returned no rows, nor even columns.
    columns: Option<Vec<Column>>,
    rows: u64,
    /// Open once the first rows have been sent.
    connection: Option<Connection>,
    unsent: Vec<u8>,
    /// JSON lists of rows, each without its closing bracket.
    kept: Vec<Vec<u8>>,
    kept_bytes: usize,
}

impl<'a> Delivery<'a> {
    pub fn new(job: &'a Job, queue: &'a Pool, check: Check<'a>) -> Self {
        Self {
            job,
            queue,
            check,
            columns: None,
            rows: 0,
            connection: None,
            unsent: Vec::new(),
            kept: Vec::new(),
            kept_bytes: 0,
        }
    }

    /// Starts again with other columns, as only the last statement that returns rows counts.
    pub fn restart(&mut self, columns: Vec<Column>) {
        *self = Self { columns: Some(columns), ..Self::new(self.job, self.queue, self.check) };
    }

    pub fn add(&mut self, row: &Reply) -> Result<()> {
        let width = self.columns.as_ref().map_or(0, Vec::len);
        for (index, column) in self.columns.iter().flatten().enumerate() {
            styles::check(column.type_oid, row.value(index).unwrap_or_default())?;
        }
        self.rows += 1;
        if self.job.has_result_table {
            for column in 0..width {
                put_copy_field(&mut self.unsent, row.value(column));
                self.unsent.push(if column + 1 < width { b'\t' } else { b'\n' });
            }
            if self.unsent.len() >= COPY_BUFFER {
                self.send_unsent().map_err(in_queue)?;
            }
        }
        match self.job.keep_bytes {
            Some(most) => self.keep(row, width, most),
            None => Ok(()),
        }
    }

    fn keep(&mut self, row: &Reply, width: usize, most: usize) -> Result<()> {
        let values: usize = (0..width).filter_map(|column| row.value(column)).map(<[u8]>::len).sum();
        if self.kept_bytes + values > most {
            return Err(too_large(most));
        }
        if self.kept.last().is_none_or(|part| part.len() >= KEPT_PART) {
            self.kept.push(Vec::new());
        }
        let last = self.kept.len() - 1;
        let (before, part) = (self.kept[last].len(), &mut self.kept[last]);
        part.extend(if before == 0 { b"[[" } else { b",[" });
        for column in 0..width {
            if column > 0 {
                part.push(b',');
            }
            put_json(part, row.value(column));
        }
        part.push(b']');
        self.kept_bytes += part.len() - before;
        if self.kept_bytes > most { Err(too_large(most)) } else { Ok(()) }
    }

    fn names(&self) -> Vec<u8> {
        array(self.columns.iter().flatten().map(|column| &column.name))
    }

    fn is_copying(&self) -> bool {
        self.job.has_result_table && self.columns.is_some()
    }

    /// The connection, in its transaction, and ready for rows if there are any to copy.
    fn open(&mut self) -> Result<Connection> {
        if let Some(connection) = self.connection.take() {
            return Ok(connection);
        }
        let (mut connection, mut sql) = (self.queue.take(self.check)?, BEGIN.as_bytes().to_vec());
        if self.is_copying() {
            sql.extend(format!("; CALL wisedb.deliver({}, {}, ", self.job.id, self.job.attempt).bytes());
            sql.extend(connection.literal(&self.names())?);
            sql.push(b')');
        }
        connection.send(&sql, &[], false, self.check)?;
        let status = connection.finish(self.check)?.status()?;
        if self.is_copying() && status != Status::CopyIn {
            return Err(Fault::lasting("wisedb.deliver did not ask for rows"));
        }
        Ok(connection)
    }

    fn send_unsent(&mut self) -> Result<()> {
        let mut connection = self.open()?;
        connection.put_copy_data(&self.unsent, self.check)?;
        self.unsent.clear();
        self.connection = Some(connection);
        Ok(())
    }

    /// Stores what is left, and completes the query. `changed` is its row count if it returned no rows.
    pub fn commit(self, changed: u64, target: &mut Connection) -> Result<()> {
        if self.job.replaces_rows && self.columns.is_none() {
            return Err(Fault::lasting(
                "no statement returned rows, so there is nothing for replace_rows to put in place",
            ));
        }
        let type_names = if self.job.keep_bytes.is_some() { self.type_names(target)? } else { Vec::new() };
        self.try_commit(changed, &type_names).map_err(in_queue)
    }

    fn type_oids(&self) -> Vec<u8> {
        array(self.columns.iter().flatten().map(|column| column.type_oid.to_string()))
    }

    /// Only the target knows its own types.
    fn type_names(&self, target: &mut Connection) -> Result<Vec<u8>> {
        let sql = "SELECT ARRAY(SELECT pg_catalog.format_type(type, modifier)
                                FROM ROWS FROM (pg_catalog.unnest($1::pg_catalog.oid[]), pg_catalog.unnest($2::integer[]))
                                    AS columns (type, modifier))";
        let modifiers = array(self.columns.iter().flatten().map(|column| column.type_modifier.to_string()));
        let names = target.ask(sql, &[Some(&self.type_oids()), Some(&modifiers)], self.check)?;
        Ok(names.value(0).unwrap_or_default().to_vec())
    }

    fn try_commit(mut self, changed: u64, type_names: &[u8]) -> Result<()> {
        let (mut connection, Job { id, attempt, .. }, check) = (self.open()?, self.job, self.check);
        if self.is_copying() {
            connection.put_copy_data(&self.unsent, check)?;
            connection.put_copy_end(None, check)?;
            connection.finish(check)?;
        }
        if self.job.keep_bytes.is_some() {
            let (names, types) = (self.names(), self.type_oids());
            let sql = format!("SELECT wisedb.keep_rows({id}, {attempt}, $1, $2, $3, $4)");
            // An empty part tells a result with no rows from one that was never stored.
            for mut part in if self.kept.is_empty() { vec![vec![b'[']] } else { self.kept } {
                part.push(b']');
                connection.ask(&sql, &[Some(&names), Some(&types), Some(&part), Some(type_names)], check)?;
            }
        }
        let rows = if self.columns.is_some() { self.rows } else { changed };
        // One message, so that the VM's row is never held while the server waits for this process. No other
        // process has this attempt, so complete cannot find it done: it succeeds, or raises and prevents the commit.
        connection.ask(&format!("SELECT wisedb.complete({id}, {attempt}, {rows}); COMMIT"), &[], check)?;
        self.queue.put_back(connection);
        Ok(())
    }
}

pub fn too_large(most: usize) -> Fault {
    let message = format!("the result is larger than wisedb.max_result_size, which is {most} bytes");
    Fault::of_server("54000", &message, Some("Use result_table, which has no limit."))
}

fn in_queue(fault: Fault) -> Fault {
    Fault { text: format!("{} (while delivering its rows)", fault.text), ..fault }
}
