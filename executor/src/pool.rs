//! Connections that the slots borrow, to deliver rows or to ask a primary.

use std::sync::Mutex;

use wisedb_client::fault::{Check, Result};
use wisedb_client::pq::{Connection, Server};

/// Idle connections beyond this many are closed, so that a large fleet does not exhaust the server's.
const MOST_IDLE: usize = 2;
const RETRY_PAUSE: std::time::Duration = std::time::Duration::from_millis(100);

pub struct Pool {
    server: Server,
    idle: Mutex<Vec<Connection>>,
}

impl Pool {
    pub fn new(server: Server) -> Self {
        Self { server, idle: Mutex::default() }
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
                    Err(fault) if fault.may_pass => check().map(|()| std::thread::sleep(RETRY_PAUSE))?,
                    outcome => return outcome,
                },
            }
        }
    }

    pub fn put_back(&self, connection: Connection) {
        let mut idle = self.idle.lock().unwrap();
        if connection.is_idle() && idle.len() < MOST_IDLE {
            idle.push(connection);
        }
    }
}
