//! The messages that cannot simply be sent on to home.

use std::sync::Arc;

use bytes::BytesMut;
use postgres_protocol::message::frontend;

use super::Session;
use super::portals::Portal;
use crate::estimate::stopwatch::Stopwatch;
use crate::relay::ledger::Escort;
use crate::relay::{End, Halt, Protocol};
use crate::route::{self, Candidate, Inquiry, Move, Snapshot, Statement, Verdict};
use crate::server::batch::NONE;
use crate::sql::skim::Skim;
use crate::trip::{Departure, Progress};
use crate::wire::frame::{self, Frame};
use crate::wire::report::Report;
use crate::wire::request::{Arguments, Request};

/// No formats, and no values.
const NO_PARAMETERS: &[u8] = &[0; 4];

/// What is left to do with the client's message.
enum Rest {
    Forward(Escort),
    /// It has had its answer.
    Finish,
}

impl Rest {
    fn timed(stopwatch: Arc<Stopwatch>) -> Self {
        Self::Forward(Escort { stopwatch: Some(stopwatch), ..Escort::default() })
    }
}

impl Session {
    /// Deals with the client's first message, which is whole.
    pub(super) async fn run_errand(&mut self) -> Result<(), End> {
        let Ok(Some(Frame { tag, length, .. })) = Frame::first(&self.relay.client.input) else { return Ok(()) };
        let message = self.relay.client.input.split_to(length);
        let frame = Frame { tag, length, body: &message[frame::HEADER..] };
        let protocol = if tag == b'Q' { Protocol::Simple } else { Protocol::Extended };
        let rest = match Request::read(&frame) {
            Request::Query(Some(sql)) => self.query(sql, &message).await,
            Request::Bind { portal, statement, arguments: Some(arguments) } => {
                self.bind(portal, statement, arguments).await
            }
            Request::Execute { portal } => self.fetch(portal, &message, protocol).await,
            _ => Ok(Rest::Forward(Escort::default())),
        };
        match rest {
            Ok(Rest::Forward(escort)) => {
                self.relay.ledger.send(tag, escort);
                self.relay.home.output.extend_from_slice(&message);
            }
            Ok(Rest::Finish) => self.relay.finish(protocol),
            Err(Halt::Failed(error)) => self.relay.fail(&error, protocol),
            Err(Halt::End(end)) => return Err(end),
        }
        Ok(())
    }

    async fn decide(&mut self, candidate: Candidate, statement: Statement, parameters: &[u8]) -> Result<Verdict, Halt> {
        let tracker = &mut self.tracker;
        tracker.portals.close_ended(self.relay.ledger.portals_ended_at, &mut tracker.traveller);
        let hindrance = if tracker.portals.is_any_away() {
            Some("another portal of its session holds a slot, which it could wait for without end")
        } else {
            tracker.traveller.is_refused.then_some("a replica has refused the session's login")
        };
        let inquiry = Inquiry { estimator: self.gateway.estimator, candidate, statement, parameters, hindrance };
        let verdict = inquiry.decide(&mut self.relay).await?;
        tracker.wants_every_verdict = tracker.has_mentioned_setting || verdict.wants_every_verdict;
        Ok(verdict)
    }

    async fn query(&mut self, sql: &[u8], message: &[u8]) -> Result<Rest, Halt> {
        let skim = Skim::of(sql);
        if let Skim::Fetch(portal) = &skim {
            return self.fetch(portal.as_bytes(), message, Protocol::Simple).await;
        }
        let Some(candidate) = self.tracker.candidate(&skim) else { return Ok(Rest::Forward(Escort::default())) };
        if !self.relay.may_probe().await? {
            return Ok(Rest::timed(self.tracker.stopwatch(&candidate)));
        }
        let statement = Statement { sql: String::from_utf8_lossy(sql).into(), types: NONE.into() };
        let Verdict { moves, stopwatch, .. } = self.decide(candidate, statement, NO_PARAMETERS).await?;
        let Some(moved) = moves else { return Ok(Rest::timed(stopwatch)) };
        if self.relay.ledger.status == b'I' {
            self.relay.hold_home();
        } else if !self.relay.hold_tables(&moved.planned_query).await? {
            return Ok(Rest::Finish);
        }
        Ok(match self.tracker.traveller.depart(&mut self.relay, &moved, &stopwatch, message).await? {
            Departure::Left(_) => Rest::Finish,
            Departure::Stayed(permit) => {
                Rest::Forward(Escort { stopwatch: Some(stopwatch), _permit: Some(permit), ..Escort::default() })
            }
        })
    }

    /// `None` unless it is a read.
    async fn prepared(&mut self, name: &[u8]) -> Result<Option<(Candidate, Statement)>, Halt> {
        if name.is_empty() {
            return Ok(self.tracker.statements.unnamed(self.relay.ledger.last_unnamed_parsed));
        }
        let statement = route::definition_of(&mut self.relay, name).await?;
        let candidate =
            statement.as_ref().and_then(|statement| self.tracker.candidate(&Skim::of(statement.sql.as_bytes())));
        self.tracker.statements.set_named(name, candidate.clone());
        Ok(candidate.zip(statement))
    }

    async fn bind(&mut self, name: &[u8], statement: &[u8], arguments: Arguments<'_>) -> Result<Rest, Halt> {
        let portal = if !self.relay.may_probe().await? {
            self.tracker.statements.get(statement).candidate().map(|read| Portal::AtHome(self.tracker.stopwatch(read)))
        } else if let Some((candidate, statement)) = self.prepared(statement).await? {
            let Verdict { moves, stopwatch, .. } = self.decide(candidate, statement, arguments.parameters).await?;
            Some(match moves {
                Some(moved) => {
                    let binding = binding(name, &moved, &arguments);
                    Portal::Leaving(stopwatch, moved, binding)
                }
                None => Portal::AtHome(stopwatch),
            })
        } else {
            None
        };
        if let Some(portal) = portal {
            self.tracker.portals.insert(name, portal, self.relay.ledger.last_sent + 1);
        }
        Ok(Rest::Forward(Escort::default()))
    }

    /// Takes an Execute, or a FETCH or MOVE as a simple query.
    async fn fetch(&mut self, name: &[u8], message: &[u8], protocol: Protocol) -> Result<Rest, Halt> {
        // Home would skip the message, and may not have the portal that is known by this name.
        if !self.relay.settle().await? {
            return Ok(Rest::Forward(Escort::default()));
        }
        let snapshot = match self.tracker.portals.get(name) {
            Some(Portal::Away(trip)) if self.tracker.portals.has_another_run => {
                Snapshot::retake(&mut self.relay, &trip.settings_read).await?
            }
            _ => None,
        };
        if !self.relay.hold_portal(name).await? {
            return Ok(Rest::Finish);
        }
        let Some((portal, bound)) = self.tracker.portals.take(name) else {
            return Ok(Rest::Forward(Escort::default()));
        };
        self.tracker.portals.keep_at_home();
        let mut request = BytesMut::from(message);
        if protocol == Protocol::Extended {
            frontend::sync(&mut request);
        }
        let progress = match portal {
            Portal::Leaving(stopwatch, moved, mut binding) => {
                binding.extend(request);
                match self.tracker.traveller.depart(&mut self.relay, &moved, &stopwatch, &binding).await {
                    Ok(Departure::Left(progress)) => Ok(progress),
                    Ok(Departure::Stayed(permit)) => {
                        self.tracker.portals.insert(name, Portal::AtHome(stopwatch.clone()), bound);
                        return Ok(Rest::Forward(Escort {
                            stopwatch: Some(stopwatch),
                            _permit: Some(permit),
                            ..Escort::default()
                        }));
                    }
                    Err(halt) => Err(halt),
                }
            }
            Portal::Away(trip) => self.tracker.traveller.resume(&mut self.relay, trip, snapshot, &request).await,
            Portal::Spent => {
                self.relay.exhaust_portal(name);
                let is_exhausted = self.relay.settle().await?;
                return Ok(if is_exhausted { Rest::Forward(Escort::default()) } else { Rest::Finish });
            }
            Portal::Failed => {
                let message = format!("portal \"{}\" cannot be run", String::from_utf8_lossy(name));
                Err(Report::new("55000", message, "").into())
            }
            Portal::AtHome(stopwatch) => return Ok(Rest::timed(stopwatch)),
        };
        let portal = match progress {
            Ok(Progress::Complete) => Portal::Spent,
            Ok(Progress::Suspended(trip)) => Portal::Away(trip),
            Err(halt) => {
                self.tracker.portals.insert(name, Portal::Failed, bound);
                return Err(halt);
            }
        };
        self.tracker.portals.insert(name, portal, bound);
        Ok(Rest::Finish)
    }
}

/// The messages that make the same portal on a replica.
fn binding(portal: &[u8], moved: &Move, arguments: &Arguments) -> BytesMut {
    let (Statement { sql, types }, mut messages) = (&moved.statement, BytesMut::new());
    frame::put(&mut messages, b'P', &[b"\0", sql.as_bytes(), b"\0", types]);
    frame::put(&mut messages, b'B', &[portal, b"\0\0", arguments.parameters, arguments.result_formats]);
    messages
}
