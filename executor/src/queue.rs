//! The connection to the queue's database, made again whenever it breaks.

use std::time::Duration;

use anyhow::{Result, bail};
use postgres::fallible_iterator::FallibleIterator;
use postgres::types::ToSql;
use postgres::{Client, Row};

use crate::server::{Server, describe, is_passing};

pub struct Queue {
    server: Server,
    client: Option<Client>,
    channel: Option<String>,
    last_complaint: String,
}

pub enum Answer {
    Row(Option<Row>),
    /// The queue has moved on from this attempt.
    Stale,
    /// Try again.
    Unreachable,
}

impl Queue {
    pub fn new(server: Server) -> Self {
        Self { server, client: None, channel: None, last_complaint: String::new() }
    }

    pub fn listen_for(&mut self, vm: i64) {
        (self.channel, self.client) = (Some(format!("wisedb_vm_{vm}")), None);
    }

    fn client(&mut self) -> Result<&mut Client, postgres::Error> {
        if let Some(client) = self.client.take() {
            return Ok(self.client.insert(client));
        }
        let mut client = self.server.connect()?;
        if let Some(channel) = &self.channel {
            client.batch_execute(&format!("LISTEN {channel}"))?;
        }
        Ok(self.client.insert(client))
    }

    /// An error is one that trying again will not mend, such as a wrong password.
    pub fn ask(&mut self, sql: &str, parameters: &[&(dyn ToSql + Sync)]) -> Result<Answer> {
        let error = match self.client().and_then(|client| client.query_opt(sql, parameters)) {
            Ok(row) => {
                self.last_complaint.clear();
                return Ok(Answer::Row(row));
            }
            Err(error) => error,
        };
        match error.code().map(|code| code.code()) {
            Some("55000") if self.client.is_some() => return Ok(Answer::Stale),
            // After a failover, the address may lead to a standby for a while.
            Some("25006" | "57014") => {}
            _ if is_passing(&error) => {}
            _ => bail!("the queue: {}", describe(&error)),
        }
        self.client = None;
        if self.last_complaint != describe(&error) {
            self.last_complaint = describe(&error);
            eprintln!("cannot reach the queue, and will keep trying: {}", self.last_complaint);
        }
        Ok(Answer::Unreachable)
    }

    /// Waits up to `timeout` for news of this VM, and says whether any came.
    pub fn wait(&mut self, timeout: Duration) -> bool {
        let Some(client) = self.client.as_mut().filter(|client| !client.is_closed()) else {
            std::thread::sleep(timeout);
            return false;
        };
        let mut notifications = client.notifications();
        let has_news = !matches!(notifications.timeout_iter(timeout).next(), Ok(None));
        while let Ok(Some(_)) = notifications.iter().next() {}
        has_news
    }
}
