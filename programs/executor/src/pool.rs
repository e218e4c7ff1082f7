//! Connections that the slots borrow, to deliver rows or to ask a primary.

use std::sync::Mutex;

use wisedb_client::fault::{Check, Complaint, Fault, Result};
use wisedb_client::pq::{Connection, Server};

/// Idle connections beyond this many are closed, so that a large fleet does not exhaust the server's.
const MOST_IDLE: usize = 2;
const RETRY_PAUSE: std::time::Duration = std::time::Duration::from_millis(100);

pub struct Pool {
    name: &'static str,
    server: Server,
    idle: Mutex<Vec<Connection>>,
    complaint: Mutex<Complaint>,
}

impl Pool {
    pub fn new(name: &'static str, server: Server) -> Self {
        Self { name, server, idle: Mutex::default(), complaint: Mutex::default() }
    }

    /// Waits for a server that is away or full, since the query's work would otherwise be lost.
    pub fn take(&self, check: Check) -> Result<Connection> {
        loop {
            let idle = self.idle.lock().unwrap().pop();
            match idle {
                Some(mut connection) => {
                    if connection.is_alive() {
                        return Ok(connection);
                    }
                }
                None => match self.server.connect(check) {
                    Err(fault) if fault.may_pass => {
                        check()?;
                        self.complaint.lock().unwrap().make(self.name, &fault);
                        std::thread::sleep(RETRY_PAUSE);
                    }
                    outcome => {
                        *self.complaint.lock().unwrap() = Complaint::default();
                        return outcome;
                    }
                },
            }
        }
    }

    pub fn lend<T>(&self, task: impl FnOnce(&mut Connection) -> Result<T>, check: Check) -> Result<T> {
        let mut connection = self.take(check).map_err(|fault| match self.complaint.lock().unwrap().last() {
            Some(cause) if fault.may_pass => Fault { text: format!("{fault} ({cause})"), ..fault },
            _ => fault,
        })?;
        let outcome = task(&mut connection);
        self.put_back(connection);
        outcome
    }

    pub fn close_idle(&self) {
        self.idle.lock().unwrap().clear();
    }

    pub fn put_back(&self, connection: Connection) {
        let mut idle = self.idle.lock().unwrap();
        if connection.is_idle() && idle.len() < MOST_IDLE {
            idle.push(connection);
        }
    }
}
