//! The sessions for the next queries. They are opened ahead, so a query is claimed only if the target is there to run it.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use wisedb_client::fault::{Complaint, Result, within};
use wisedb_client::pq::Server;
use wisedb_client::rights;
use wisedb_client::session::{ANSWER_TIME, Session};

use crate::events::{Event, Sender};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// Opening a session takes longer than a quick query does, so with one spare each would wait for the next.
const SPARES: usize = 2;
/// While a spare is left, a quick query gets this long to finish before a new session competes for the processor.
const RESTOCK_DELAY: Duration = Duration::from_millis(6);

pub struct Spare {
    target: Server,
    /// Whether every submitter's queries run as the role of these sessions.
    is_shared: bool,
    sessions: VecDeque<Session>,
    opening: usize,
    complaint: Arc<Mutex<Complaint>>,
}

impl Spare {
    pub fn new(target: Server, is_shared: bool) -> Self {
        Self { target, is_shared, sessions: VecDeque::new(), opening: 0, complaint: Arc::default() }
    }

    /// Whether there is a session. If not, one is being opened, and will come as an event.
    pub fn ensure(&mut self, events: &Sender) -> bool {
        self.sessions.retain_mut(|session| session.connection.is_alive());
        while self.sessions.len() + self.opening < SPARES {
            self.opening += 1;
            let (target, complaint, events) = (self.target.clone(), self.complaint.clone(), events.clone());
            let delay = if self.sessions.is_empty() { Duration::ZERO } else { RESTOCK_DELAY };
            let is_shared = self.is_shared;
            std::thread::spawn(move || {
                std::thread::sleep(delay);
                events.send(Event::Opened(open_patiently(&target, is_shared, &complaint)));
            });
        }
        !self.sessions.is_empty()
    }

    pub fn accept(&mut self, opened: Result<Session>) -> Result<()> {
        self.sessions.push_back(opened.map_err(|fault| fault.at("the target"))?);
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

    pub fn address(&self) -> Option<String> {
        Some(self.sessions.front()?.connection.address())
    }

    pub fn is_standby(&self) -> bool {
        self.sessions.front().is_some_and(|session| session.is_standby)
    }
}

fn vet(mut session: Session, is_shared: bool) -> Result<Session> {
    static IS_VETTED: AtomicBool = AtomicBool::new(false);
    if is_shared && !IS_VETTED.load(SeqCst) {
        let excess = session.connection.ask(rights::EXCESS, &[None], &within(ANSWER_TIME))?;
        if !IS_VETTED.swap(true, SeqCst) {
            rights::warn_of_excess(&excess);
        }
    }
    Ok(session)
}

fn open_patiently(target: &Server, is_shared: bool, complaint: &Mutex<Complaint>) -> Result<Session> {
    let mut pause = FIRST_PAUSE;
    loop {
        match Session::open(target, &|| Ok(())).and_then(|session| vet(session, is_shared)) {
            Err(fault) if fault.may_pass => complaint.lock().unwrap().make("target", &fault),
            outcome => return outcome,
        }
        std::thread::sleep(pause);
        pause = (2 * pause).min(LONGEST_PAUSE);
    }
}
