//! A session on the server that runs queries. It serves one query, so that no submitter's state reaches another's.
//!
//! A query must not outlive its claim, and three things see to that. The executor [stops](Session::stop) it. If the
//! executor dies, the server notices that its client is gone. And if both fail, as when the executor is frozen,
//! the next attempt on the same server [ends](Session::lock) the earlier one before it starts.

use std::time::Duration;

use crate::fault::{Check, Fault, Result, within};
use crate::pq::{Connection, Server, Settings, Status, pair};

/// How long the target gets for a statement of the executor's own.
pub const ANSWER_TIME: Duration = Duration::from_secs(10);
/// How long each way of stopping a query gets.
const STOP_TIME: Duration = Duration::from_millis(700);

/// The server then drops a query whose client has died, or has been cut off for about ten seconds.
const WATCH_CLIENT: &str = "SET client_connection_check_interval = 200; SET tcp_keepalives_idle = 4;
                            SET tcp_keepalives_interval = 2; SET tcp_keepalives_count = 3";

/// Any server reads these forms back as the same values. How this server reads dates stays as it is.
const PORTABLE_OUTPUT: &str =
    "SET DateStyle = ISO; SET IntervalStyle = postgres; SET extra_float_digits = 3; SET bytea_output = hex";

pub struct Session {
    pub connection: Connection,
    server: Server,
    database: String,
    pid: i32,
    /// The server's clock when it was opened, so that a later process with the same id is not mistaken for it.
    opened: String,
    pub is_standby: bool,
}

impl Session {
    pub fn open(server: &Server, check: Check) -> Result<Self> {
        let mut connection = server.connect(check)?;
        let in_time = within(ANSWER_TIME);
        let (check, pid) = (&|| check().and_then(|()| in_time()), connection.announced_pid());
        let sql = "SELECT pg_catalog.pg_backend_pid(), extract(epoch FROM pg_catalog.clock_timestamp()),
                          pg_catalog.pg_is_in_recovery(), pg_catalog.current_database()";
        let facts = connection.ask(sql, &[], check)?;
        if facts.number(0) != Some(pid) {
            return Err(Fault::lasting(
                "it is behind a connection pooler, such as PgBouncer. A query there could outlive its claim, \
                 or leave its settings to another. Connect to the server itself",
            ));
        }
        // Before PostgreSQL 14, and on some systems, the server cannot watch its client.
        match connection.ask(WATCH_CLIENT, &[], check) {
            Err(fault) if fault.may_pass => return Err(fault),
            _ => {}
        }
        let [opened, database] =
            [1, 3].map(|column| String::from_utf8_lossy(facts.value(column).unwrap_or_default()).into());
        Ok(Self { connection, server: server.clone(), database, pid, opened, is_standby: facts.is_true(2) })
    }

    /// A real login, since SQL can undo `SET ROLE`.
    pub fn open_as(&self, role: &str, check: Check) -> Result<Self> {
        // An empty password has libpq pass over this session's, wherever that came from, and read its password file.
        let login = [pair("user", role), pair("password", ""), pair("dbname", &self.database)];
        Self::open(&self.server.with(Settings::parse(&login.join(" "))?)?, check)
    }

    /// Takes the query's lock, which it holds until the session ends, from any earlier attempt that still has it.
    /// If its rows are to be delivered, it also has them written in a portable form.
    pub fn lock(&mut self, key: i64, attempt: i32, wants_rows: bool, check: Check) -> Result<()> {
        let mut sql = String::new();
        if attempt > 1 {
            sql += &format!(
                "SELECT pg_catalog.pg_terminate_backend(pid)
                 FROM pg_catalog.pg_locks JOIN pg_catalog.pg_stat_activity USING (pid)
                 WHERE locktype = 'advisory' AND (classid, objid, objsubid) = ('{}', '{}', 1) AND usename = session_user;",
                (key >> 32) as u32,
                key as u32
            );
        }
        sql += &format!("SELECT pg_catalog.pg_advisory_lock('{key}');");
        if wants_rows {
            sql += PORTABLE_OUTPUT;
        }
        let in_time = within(ANSWER_TIME);
        let outcome = self.connection.ask(&sql, &[], &|| check().and_then(|()| in_time()));
        outcome.map(drop).map_err(|fault| Fault { may_pass: fault.may_pass || fault.sqlstate.is_some(), ..fault })
    }

    /// The settings that decide how values are written, as far as the server reports them.
    pub fn output_settings(&self) -> [String; 3] {
        let style = self.connection.setting(c"DateStyle").split(',').next().unwrap_or("").into();
        [style, self.connection.setting(c"IntervalStyle"), self.connection.setting(c"client_encoding")]
    }

    /// Ends whatever the session is doing, and waits a moment for that.
    pub fn stop(mut self) {
        if self.connection.is_idle() {
            return;
        }
        // SQL can catch a cancel and go on, so that comes second, for when no other connection can be had.
        if self.terminate().is_err() || !self.has_ended() {
            self.connection.cancel();
            self.has_ended();
        }
    }

    fn terminate(&self) -> Result<()> {
        let sql = "SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_activity
                   WHERE pid = $1 AND extract(epoch FROM backend_start) <= $2 AND usename = session_user
                     AND pid <> pg_catalog.pg_backend_pid()";
        let (pid, check) = (self.pid.to_string(), &within(STOP_TIME));
        self.server.connect(check)?.ask(sql, &[Some(pid.as_bytes()), Some(self.opened.as_bytes())], check).map(drop)
    }

    fn has_ended(&mut self) -> bool {
        let check = &within(STOP_TIME);
        while self.connection.is_open() && check().is_ok() {
            _ = match self.connection.next(check).map(|reply| reply.map(|reply| reply.status())) {
                Ok(None) => return true,
                Ok(Some(Ok(Status::CopyOut))) => self.connection.discard_copy_data(check),
                Ok(Some(Ok(Status::CopyIn))) => self.connection.put_copy_end(Some(c"it was stopped"), check),
                _ => Ok(()),
            };
        }
        !self.connection.is_open()
    }
}
