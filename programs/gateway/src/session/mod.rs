//! One client's session, from its login to its end.
//!
//! Nearly every message is sent on to home at once, with a note of what it is. The rest are [`errands`]: a read that
//! may be heavy, and the Executes of a portal that has moved. The client's later messages wait behind an errand.

mod errands;
mod portals;
mod statements;

use std::time::Duration;

use postgres_protocol::message::frontend;

use self::portals::{Portal, Portals};
use self::statements::{Prepared, Statements};
use crate::estimate::stopwatch::Stopwatch;
use crate::gateway::Gateway;
use crate::relay::ledger::Escort;
use crate::relay::{End, Relay};
use crate::route::{Candidate, Statement};
use crate::server::login::Login;
use crate::sql::skim::{self, Place, Skim};
use crate::trip::Traveller;
use crate::wire::frame::Frame;
use crate::wire::report::Report;
use crate::wire::request::{self, Definition, Request};

/// How long a client gets to read what home said before it closed.
const LAST_READ_TIME: Duration = Duration::from_secs(60);

pub struct Session {
    gateway: &'static Gateway,
    relay: Relay,
    tracker: Tracker,
}

/// What is known of a session's statements.
struct Tracker {
    gateway: &'static Gateway,
    statements: Statements,
    portals: Portals,
    traveller: Traveller,
    /// Whether even quick reads need a verdict. The first does, as the role may have `wisedb.route` set.
    wants_every_verdict: bool,
    /// Then only home knows that setting's value, through any rollback.
    has_mentioned_setting: bool,
}

/// What becomes of a client's message.
enum Course {
    Home(Escort),
    /// To home, after a Close of this portal.
    Replace(Vec<u8>, Escort),
    Errand,
}

impl Session {
    pub fn new(gateway: &'static Gateway, relay: Relay, login: Login) -> Self {
        let (statements, portals) = Default::default();
        let traveller = Traveller::new(gateway, login);
        let tracker = Tracker {
            gateway,
            statements,
            portals,
            traveller,
            wants_every_verdict: true,
            has_mentioned_setting: false,
        };
        Self { gateway, relay, tracker }
    }

    pub async fn serve(mut self) {
        let end = loop {
            if let Err(end) = self.step().await {
                break end;
            }
        };
        drop(self.tracker);
        Box::pin(close(self.relay, end)).await;
    }

    async fn step(&mut self) -> Result<(), End> {
        self.relay.pump()?;
        self.tracker.portals.close_ended(self.relay.ledger.portals_ended_at, &mut self.tracker.traveller);
        if self.send_on()? {
            return Box::pin(self.run_errand()).await;
        }
        let Relay { client, home, ledger, closes_when_idle, .. } = &mut self.relay;
        if ledger.is_synced() && client.input.is_empty() {
            if *closes_when_idle && ledger.status == b'I' {
                return Err(End::shutdown());
            } else if client.has_grown() || home.has_grown() {
                client.shrink();
                home.shrink();
            }
        }
        self.relay.wait_for_traffic().await
    }

    /// Sends the client's messages on to home, and says whether the next is an errand.
    fn send_on(&mut self) -> Result<bool, End> {
        let relay = &mut self.relay;
        while relay.home.has_room() && relay.client.pass_rest(&mut relay.home.output) {
            let frame = Frame::begun(&relay.client.input);
            let frame = frame.map_err(|_| End::Refused(Report::violation("invalid message length")))?;
            let Some(frame) = frame else { break };
            request::check(&frame, self.gateway.longest_message()).map_err(End::Refused)?;
            let (tag, length) = (frame.tag, frame.length);
            if !frame.is_ready() {
                break;
            } else if tag == b'X' {
                return Err(End::ClientLeft);
            }
            match self.tracker.note(&frame, relay.ledger.last_sent + 1) {
                Course::Home(escort) => relay.forward(tag, length, escort),
                Course::Replace(portal, escort) => {
                    relay.close_portal(&portal);
                    relay.forward(tag, length, escort);
                }
                Course::Errand => return Ok(true),
            }
        }
        Ok(false)
    }
}

impl Tracker {
    /// `number` is the one that the message gets if it is sent now.
    fn note(&mut self, frame: &Frame, number: u64) -> Course {
        if matches!(frame.tag, b'Q' | b'P' | b'B') && skim::mentions_setting(frame.body) {
            (self.has_mentioned_setting, self.wants_every_verdict) = (true, true);
        }
        match Request::read(frame) {
            Request::Query(sql) => return self.note_query(sql),
            Request::Parse { statement, definition } => return self.note_parse(statement, definition, number),
            Request::Bind { portal, statement, arguments } => {
                return self.note_bind(portal, statement, arguments.is_some(), number);
            }
            Request::Execute { portal } => return self.note_execute(portal),
            Request::CloseStatement(name) => self.statements.close(name),
            Request::ClosePortal(name) => self.portals.close(name, &mut self.traveller),
            Request::Other if frame.tag == b'F' => self.portals.keep_at_home(),
            Request::Other => {}
        }
        Course::Home(Escort::default())
    }

    fn candidate(&self, skim: &Skim) -> Option<Candidate> {
        let &Skim::Read { fingerprint, place } = skim else { return None };
        Some(Candidate { shape: self.gateway.estimator.shape(fingerprint), place })
    }

    fn needs_verdict(&self, candidate: &Candidate) -> bool {
        match candidate.place {
            Some(Place::Replica) => true,
            _ if self.wants_every_verdict => true,
            Some(Place::Home) => false,
            None => !candidate.shape.is_settled(),
        }
    }

    fn stopwatch(&self, candidate: &Candidate) -> std::sync::Arc<Stopwatch> {
        Stopwatch::new(self.gateway.estimator, candidate.shape.clone(), None)
    }

    fn note_query(&mut self, sql: Option<&[u8]>) -> Course {
        self.portals.keep_at_home();
        self.portals.close(b"", &mut self.traveller);
        let skim = sql.map_or(Skim::Other, Skim::of);
        match (self.candidate(&skim), skim) {
            (Some(candidate), _) if self.needs_verdict(&candidate) => Course::Errand,
            (_, Skim::Fetch(portal)) if self.portals.has_moved(portal.as_bytes()) => Course::Errand,
            (candidate, _) => {
                Course::Home(Escort { stopwatch: candidate.map(|read| self.stopwatch(&read)), ..Escort::default() })
            }
        }
    }

    fn note_parse(&mut self, name: &[u8], definition: Option<Definition>, number: u64) -> Course {
        let skim = definition.as_ref().map_or(Skim::Other, |definition| Skim::of(definition.sql));
        let (candidate, escort) =
            (self.candidate(&skim), Escort { parses_unnamed: name.is_empty(), ..Escort::default() });
        if name.is_empty() {
            self.statements.set_unnamed(candidate.zip(definition).map(|(candidate, Definition { sql, types })| {
                (candidate, Statement { sql: String::from_utf8_lossy(sql).into(), types: types.into() }, number)
            }));
        } else {
            self.statements.set_named(name, candidate);
        }
        match skim {
            // Home would fetch from the first row again. An error is better.
            Skim::Fetch(portal) if self.portals.has_moved(portal.as_bytes()) => {
                self.portals.close(portal.as_bytes(), &mut self.traveller);
                Course::Replace(portal.into(), escort)
            }
            _ => Course::Home(escort),
        }
    }

    fn note_bind(&mut self, portal: &[u8], statement: &[u8], is_readable: bool, number: u64) -> Course {
        // Home would refuse the name and keep its own portal, which has not run.
        let is_taken = !portal.is_empty() && self.portals.has_moved(portal);
        self.portals.close(portal, &mut self.traveller);
        match self.statements.get(statement) {
            _ if is_taken => return Course::Replace(portal.into(), Escort::default()),
            Prepared::Read(candidate) if is_readable && self.needs_verdict(candidate) => return Course::Errand,
            Prepared::Unknown if is_readable => return Course::Errand,
            Prepared::Read(candidate) => self.portals.insert(portal, Portal::AtHome(self.stopwatch(candidate)), number),
            Prepared::Other | Prepared::Unknown => {}
        }
        Course::Home(Escort::default())
    }

    fn note_execute(&mut self, portal: &[u8]) -> Course {
        let stopwatch = match self.portals.get(portal) {
            Some(Portal::Leaving(..) | Portal::Away(_) | Portal::Spent | Portal::Failed) => return Course::Errand,
            Some(Portal::AtHome(stopwatch)) => Some(stopwatch.clone()),
            None => None,
        };
        self.portals.keep_at_home();
        Course::Home(Escort { stopwatch, ..Escort::default() })
    }
}

async fn close(mut relay: Relay, end: End) {
    if let End::Refused(report) = &end
        && !relay.home.is_within_message()
    {
        relay.client.output.extend(report.fatal());
    }
    if !relay.client.is_within_message() {
        frontend::terminate(&mut relay.home.output);
    }
    match end {
        End::ClientLeft => {
            while relay.home.read().await.is_ok() {
                relay.home.input.clear();
            }
        }
        End::HomeClosed => {
            _ = relay.pump();
            _ = tokio::time::timeout(LAST_READ_TIME, relay.client.flush()).await;
        }
        End::ClientVanished | End::BrokeOff | End::Refused(_) => relay.cancel_at_home().await,
    }
    tokio::join!(relay.client.close(), relay.home.close());
}
