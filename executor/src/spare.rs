//! The session for the next query. It is opened ahead, so a query is claimed only if the target is there to run it.

use std::time::Duration;

use crate::events::{Event, Sender};
use crate::fault::{Complaint, Result};
use crate::pq::Server;
use crate::replay;
use crate::target::Session;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

pub struct Spare {
    target: Server,
    session: Option<Session>,
    is_opening: bool,
    /// A standby that was too far behind for a query gets no other until it has replayed this far.
    must_reach: u64,
}

impl Spare {
    pub fn new(target: Server) -> Self {
        Self { target, session: None, is_opening: false, must_reach: 0 }
    }

    /// Whether there is a session. If not, one is being opened, and will come as an event.
    pub fn ensure(&mut self, events: &Sender) -> bool {
        self.session.take_if(|session| !session.connection.is_alive());
        if self.session.is_none() && !std::mem::replace(&mut self.is_opening, true) {
            let (target, position, events) = (self.target.clone(), self.must_reach, events.clone());
            std::thread::spawn(move || events.send(Event::Opened(open_patiently(&target, position), position)));
        }
        self.session.is_some()
    }

    pub fn accept(&mut self, opened: Result<Session>, reached: u64) -> Result<()> {
        self.session = Some(opened.map_err(|fault| fault.at("the target"))?).filter(|_| reached >= self.must_reach);
        self.is_opening = false;
        Ok(())
    }

    pub fn take(&mut self) -> Option<Session> {
        self.session.take()
    }

    pub fn hold_until(&mut self, position: u64) {
        (self.session, self.must_reach) = (None, position);
    }
}

fn open_patiently(target: &Server, position: u64) -> Result<Session> {
    let open = || {
        let mut session = Session::open(target)?;
        if session.is_standby && position > 0 {
            replay::wait(&mut session.connection, position, &|| Ok(()))?;
        }
        Ok(session)
    };
    let (mut complaint, mut pause) = (Complaint::default(), FIRST_PAUSE);
    loop {
        let outcome: Result<Session> = open();
        match outcome {
            Err(fault) if fault.may_pass => complaint.make("target", &fault),
            outcome => return outcome,
        }
        std::thread::sleep(pause);
        pause = (2 * pause).min(LONGEST_PAUSE);
    }
}
