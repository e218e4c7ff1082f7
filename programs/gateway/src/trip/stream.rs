//! Passing a replica's answer on to the client, untouched.
//!
//! What comes before the first row is held back, so that until then the statement can start again unseen.

use std::future::pending;
use std::io;

use bytes::BytesMut;

use super::replica::{Mishap, Replica};
use crate::queue::{Standing, Ticket};
use crate::relay::{End, Event, Halt, Relay};
use crate::wire::frame::{Frame, HELD_WHOLE};
use crate::wire::report::{Complaint, Report};

/// Errors that home would have raised too: in the data, by a function, past a limit, and time-outs.
const STATEMENTS_OWN: [&str; 9] = ["20", "21", "22", "2F", "38", "54", "P0", "55P03", "57014"];

pub enum Answer {
    Complete,
    /// The portal has more rows.
    Suspended,
    Error(Complaint),
    Mishap(Mishap),
}

#[derive(Default)]
pub struct Stream {
    held: BytesMut,
    /// Whether the client has had any of the answer.
    pub has_begun: bool,
    pub rows: u64,
    ending: Option<Answer>,
}

impl Stream {
    /// For a replica that has been sent a request.
    pub async fn run(&mut self, relay: &mut Relay, replica: &mut Replica, ticket: &mut Ticket) -> Result<Answer, Halt> {
        replica.is_busy = true;
        let mut is_cancelled = false;
        let mishap = loop {
            match self.pass(replica, &mut relay.client.output) {
                Ok(Some(answer)) => return Ok(answer),
                Ok(None) => {}
                Err(error) => break error.into(),
            }
            // Nothing else may reach the client in the middle of a row.
            if !replica.link.is_within_message() {
                relay.pump()?;
                if is_cancelled && self.ending.is_none() {
                    return Err(Report::cancelled().into());
                }
            }
            let has_room = relay.client.has_room();
            let news = async {
                tokio::select! {
                    biased;
                    standing = ticket.eviction(), if !is_cancelled => Err(standing),
                    read = replica.link.read(), if has_room => Ok(read),
                    else => pending().await,
                }
            };
            match relay.wait(news).await? {
                Event::Traffic | Event::Done(Ok(Ok(()))) => {}
                Event::Cancel(_) | Event::Done(Err(Standing::Cancelled)) => is_cancelled = true,
                Event::Done(Ok(Err(error))) => break error.into(),
                Event::Done(Err(_)) => break Mishap::Broken("its VM was lost".into()),
            }
        };
        if replica.link.is_within_message() {
            return Err(End::BrokeOff.into());
        }
        Ok(self.ending.take().unwrap_or(Answer::Mishap(mishap)))
    }

    /// Returns the answer once the replica is ready for more.
    fn pass(&mut self, replica: &mut Replica, client: &mut BytesMut) -> io::Result<Option<Answer>> {
        let link = &mut replica.link;
        while link.pass_rest(client) {
            let Some(Frame { tag, length, body }) = Frame::first(&link.input)? else { break };
            let to = match tag {
                b'D' | b'd' => {
                    self.rows += 1;
                    Some(self.begin(client))
                }
                b'C' | b'I' | b's' => {
                    self.rows = copied_rows(body).unwrap_or(self.rows);
                    self.ending =
                        Some(if leaves_portal_open(tag, body) { Answer::Suspended } else { Answer::Complete });
                    Some(self.begin(client))
                }
                b'E' => {
                    self.hear_error(Complaint(body.into()), client);
                    None
                }
                b'Z' => {
                    link.pass(length, None);
                    replica.is_busy = false;
                    return Ok(Some(self.ending.take().unwrap_or(Answer::Complete)));
                }
                // A server that is going down warns of that.
                b'N' if Complaint(body.into()).is(&["57P"]) => None,
                b'1' | b'2' | b'S' => None,
                _ if !self.has_begun && self.held.len() + length < HELD_WHOLE => Some(&mut self.held),
                _ => Some(self.begin(client)),
            };
            link.pass(length, to);
        }
        Ok(None)
    }

    fn hear_error(&mut self, error: Complaint, client: &mut BytesMut) {
        let is_own = error.is(&STATEMENTS_OWN) && !error.ends_session();
        let answer = match error.clone().into() {
            _ if is_own => Answer::Error(error),
            Mishap::Unfit(_) if self.has_begun && !error.ends_session() => Answer::Error(error),
            mishap => Answer::Mishap(mishap),
        };
        if let Answer::Error(_) = answer {
            self.begin(client);
        }
        self.ending.get_or_insert(answer);
    }

    fn begin<'a>(&mut self, client: &'a mut BytesMut) -> &'a mut BytesMut {
        if !self.has_begun {
            self.has_begun = true;
            client.extend_from_slice(&std::mem::take(&mut self.held));
        }
        client
    }
}

fn leaves_portal_open(tag: u8, command: &[u8]) -> bool {
    tag == b's' || command.starts_with(b"FETCH") || command.starts_with(b"MOVE")
}

/// The messages of a COPY also hold its header.
fn copied_rows(command: &[u8]) -> Option<u64> {
    str::from_utf8(command.strip_prefix(b"COPY ")?.strip_suffix(b"\0")?).ok()?.parse().ok()
}
