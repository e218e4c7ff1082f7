//! The sessions for the next queries. They are opened ahead, so a query is claimed only if the target is there to run it.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use wisedb_client::fault::{Complaint, Result};
use wisedb_client::pq::Server;
use wisedb_client::session::Session;

use crate::events::{Event, Sender};
use crate::replay;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// Opening a session takes longer than a quick query does, so with one spare each would wait for the next.
const SPARES: usize = 2;
/// While a spare is left, a quick query gets this long to finish before a new session competes for the processor.
const RESTOCK_DELAY: Duration = Duration::from_millis(6);

pub struct Spare {
    target: Server,
    sessions: VecDeque<Session>,
    opening: usize,
    complaint: Arc<Mutex<Complaint>>,
    /// A standby that was too far behind for a query gets no other until it has replayed this far.
    must_reach: u64,
}

impl Spare {
    pub fn new(target: Server) -> Self {
        Self { target, sessions: VecDeque::new(), opening: 0, complaint: Arc::default(), must_reach: 0 }
    }

    /// Whether there is a session. If not, one is being opened, and will come as an event.
    pub fn ensure(&mut self, events: &Sender) -> bool {
        self.sessions.retain_mut(|session| session.connection.is_alive());
        while self.sessions.len() + self.opening < SPARES {
            self.opening += 1;
            let (target, position, events) = (self.target.clone(), self.must_reach, events.clone());
            let complaint = self.complaint.clone();
            let delay = if self.sessions.is_empty() { Duration::ZERO } else { RESTOCK_DELAY };
            std::thread::spawn(move || {
                std::thread::sleep(delay);
                events.send(Event::Opened(open_patiently(&target, position, &complaint), position));
            });
        }
        !self.sessions.is_empty()
    }

    pub fn accept(&mut self, opened: Result<Session>, reached: u64) -> Result<()> {
        let session = opened.map_err(|fault| fault.at("the target"))?;
        if reached >= self.must_reach {
            self.sessions.push_back(session);
        }
        self.opening -= 1;
        *self.complaint.lock().unwrap() = Complaint::default();
        Ok(())
    }

    /// Why there is no session, if the target cannot be reached.
    pub fn trouble(&self) -> Option<String> {
        self.complaint.lock().unwrap().last().map(|fault| format!("its database did not answer: {fault}"))
    }

    pub fn take(&mut self) -> Option<Session> {
        self.sessions.pop_front()
    }

    pub fn hold_until(&mut self, position: u64) {
        self.sessions.clear();
        self.must_reach = position;
    }
}

fn open_patiently(target: &Server, position: u64, complaint: &Mutex<Complaint>) -> Result<Session> {
    let open = || {
        let mut session = Session::open(target, &|| Ok(()))?;
        if session.is_standby && position > 0 {
            replay::wait(&mut session.connection, position, &|| Ok(()))?;
        }
        Ok(session)
    };
    let mut pause = FIRST_PAUSE;
    loop {
        let outcome: Result<Session> = open();
        match outcome {
            Err(fault) if fault.may_pass => complaint.lock().unwrap().make("target", &fault),
            outcome => return outcome,
        }
        std::thread::sleep(pause);
        pause = (2 * pause).min(LONGEST_PAUSE);
    }
}
