//! A client and its backend at home, with messages passing both ways at once.
//!
//! Every wait of a session goes through [`Relay::wait`], so a cancel or a client that has gone is noticed at any time.

pub mod ledger;
mod probe;

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::task::{Context, Poll};

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use tokio::sync::{mpsc, oneshot};

use self::ledger::{Audience, Escort, Ledger};
use crate::server::address::Address;
use crate::server::batch::{Batch, NONE};
use crate::wire::frame::{self, Frame, HELD_WHOLE};
use crate::wire::link::Link;
use crate::wire::report::Report;
use crate::wire::startup::Key;

/// Whoever cancels waits until this is dropped, and so knows that no later statement can be hit.
pub type Receipt = oneshot::Sender<()>;

pub enum Signal {
    Cancel(Receipt),
    CloseWhenIdle,
    Close,
}

/// Why a session ends.
pub enum End {
    /// It has said so, and home may finish what it was sent.
    ClientLeft,
    ClientVanished,
    /// Its last words have been passed on.
    HomeClosed,
    /// A replica failed in the middle of a row that was too long to hold.
    BrokeOff,
    Refused(Report),
}

impl End {
    pub fn shutdown() -> Self {
        Self::Refused(Report::new(
            "57P01",
            "terminating connection because wisedb-gateway is stopping",
            "Connect again.",
        ))
    }
}

/// Why a statement does not go on.
pub enum Halt {
    /// With this error, for the client.
    Failed(BytesMut),
    End(End),
}

impl From<End> for Halt {
    fn from(end: End) -> Self {
        Self::End(end)
    }
}

impl From<Report> for Halt {
    fn from(report: Report) -> Self {
        Self::Failed(report.error())
    }
}

pub enum Event<T> {
    /// There is more input, or room for more output.
    Traffic,
    Cancel(Receipt),
    Done(T),
}

/// Which of its two protocols a client used for a statement.
#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Simple,
    Extended,
}

pub struct Relay {
    pub client: Link,
    pub home: Link,
    pub ledger: Ledger,
    pub address: &'static Address,
    pub key: Key,
    pub signals: mpsc::UnboundedReceiver<Signal>,
    pub closes_when_idle: bool,
}

impl Relay {
    /// Passes on what home has sent.
    pub fn pump(&mut self) -> Result<(), End> {
        while self.home.pass_rest(&mut self.client.output) {
            let Some(frame) = Frame::first(&self.home.input).map_err(|_| End::HomeClosed)? else { break };
            let is_for_client = self.ledger.hear(frame.tag, frame.body);
            self.home.pass(frame.length, is_for_client.then_some(&mut self.client.output));
        }
        Ok(())
    }

    /// Passes on the client's first message.
    pub fn forward(&mut self, tag: u8, length: usize, escort: Escort) {
        self.ledger.send(tag, escort);
        self.client.pass(length, Some(&mut self.home.output));
    }

    fn send_own(&mut self, mut messages: &[u8], audience: Audience) {
        self.home.output.extend_from_slice(messages);
        while let Ok(Some(frame)) = Frame::begun(messages) {
            self.ledger.send(frame.tag, Escort { audience, ..Escort::default() });
            messages = &messages[frame.length..];
        }
    }

    /// Writes and reads until something happens, or until `other` is done.
    pub async fn wait<T>(&mut self, other: impl Future<Output = T>) -> Result<Event<T>, End> {
        let mut other = pin!(other);
        poll_fn(|context| {
            // Traffic goes first, so that a cancel finds the statement that was sent before it.
            if self.poll_traffic(context)? {
                return Poll::Ready(Ok(Event::Traffic));
            }
            self.poll_signal(context)
                .map_or_else(|| other.as_mut().poll(context).map(|done| Ok(Event::Done(done))), Poll::Ready)
        })
        .await
    }

    fn poll_signal<T>(&mut self, context: &mut Context) -> Option<Result<Event<T>, End>> {
        let Poll::Ready(Some(signal)) = self.signals.poll_recv(context) else { return None };
        Some(match signal {
            Signal::Cancel(receipt) => Ok(Event::Cancel(receipt)),
            Signal::CloseWhenIdle => {
                self.closes_when_idle = true;
                Ok(Event::Traffic)
            }
            Signal::Close => Err(End::shutdown()),
        })
    }

    fn poll_traffic(&mut self, context: &mut Context) -> Result<bool, End> {
        let room = [self.client.has_room(), self.home.has_room()];
        if let Poll::Ready(Err(_)) = self.client.poll_write(context) {
            return Err(End::ClientVanished);
        }
        if let Poll::Ready(Err(_)) = self.home.poll_write(context) {
            // The read fails too, after home's last words.
            self.home.output.clear();
        }
        let mut has_news = room != [self.client.has_room(), self.home.has_room()];
        if self.client.has_room() {
            has_news |= self.home.poll_read(context).map_err(|_| End::HomeClosed)?.is_ready();
        }
        if self.client.input.len() < HELD_WHOLE {
            has_news |= self.client.poll_read(context).map_err(|_| End::ClientVanished)?.is_ready();
        }
        Ok(has_news)
    }

    /// A wait in which whatever is under way is at home.
    pub async fn wait_for_traffic(&mut self) -> Result<(), End> {
        if let Event::Cancel(_receipt) = self.wait(pending::<()>()).await? {
            Box::pin(self.cancel_at_home()).await;
        }
        Ok(())
    }

    pub async fn cancel_at_home(&mut self) {
        if !self.ledger.is_synced() || self.ledger.is_lost {
            self.address.cancel(self.key).await;
        }
    }

    /// A wait of the client's present statement, which home does not have.
    pub async fn during<T>(&mut self, other: impl Future<Output = T>) -> Result<T, Halt> {
        let mut other = pin!(other);
        loop {
            match self.wait(&mut other).await? {
                Event::Traffic => self.pump()?,
                Event::Cancel(_) => return Err(Report::cancelled().into()),
                Event::Done(done) => return Ok(done),
            }
        }
    }

    /// Waits until home has answered all that it was sent. Says whether it will take the client's next message.
    pub async fn settle(&mut self) -> Result<bool, End> {
        if !self.ledger.is_empty() {
            frontend::flush(&mut self.home.output);
        }
        while !(self.ledger.is_empty() || self.ledger.is_copying) || self.home.is_within_message() {
            self.wait_for_traffic().await?;
            self.pump()?;
        }
        Ok(self.ledger.is_empty() && !self.ledger.is_skipping && !self.ledger.is_lost)
    }

    /// Home then counts the session as busy, and its limits on idle time do not run.
    pub fn hold_home(&mut self) {
        frontend::flush(&mut self.home.output);
    }

    /// The same for a portal, which must still be there. If it is not, the client gets home's error.
    pub async fn hold_portal(&mut self, portal: &[u8]) -> Result<bool, End> {
        let mut messages = BytesMut::new();
        frame::put(&mut messages, b'D', &[b"P", portal, b"\0"]);
        self.hold(messages).await
    }

    /// Takes the locks that a query would hold until its transaction ends. If that fails, the client gets the error.
    pub async fn hold_tables(&mut self, query: &str) -> Result<bool, End> {
        let mut messages = BytesMut::new();
        Batch::default().prepare(query, NONE).put_unsynced(&mut messages);
        self.hold(messages).await
    }

    async fn hold(&mut self, mut messages: BytesMut) -> Result<bool, End> {
        // Such a message starts the clock of statement_timeout, and only a statement's end stops it.
        Batch::default().run("SELECT", &[]).put_unsynced(&mut messages);
        self.send_own(&messages, Audience::ClientIfError);
        self.settle().await
    }

    /// Runs a portal to its end at home, unseen.
    pub fn exhaust_portal(&mut self, portal: &[u8]) {
        let mut message = BytesMut::new();
        frame::put(&mut message, b'E', &[portal, b"\0", &[0; 4]]);
        self.send_own(&message, Audience::ClientIfError);
    }

    pub fn close_portal(&mut self, portal: &[u8]) {
        let mut message = BytesMut::new();
        frame::put(&mut message, b'C', &[b"P", portal, b"\0"]);
        self.send_own(&message, Audience::Nobody);
    }

    /// Ends a statement that home did not run, and leaves home as that error would have.
    pub fn fail(&mut self, error: &[u8], protocol: Protocol) {
        self.client.output.extend_from_slice(error);
        let has_work_to_abort =
            protocol == Protocol::Extended || !self.ledger.is_synced() || self.ledger.status == b'T';
        self.drop_unnamed(protocol);
        if has_work_to_abort {
            // It is not SQL, and explains itself in home's log.
            let mut messages = BytesMut::new();
            Batch::default().prepare("wisedb-gateway: a statement failed", NONE).put_unsynced(&mut messages);
            self.send_own(&messages, Audience::Nobody);
        }
        self.ready(protocol);
    }

    /// Ends a statement that home did not run, and leaves home as its success would have.
    pub fn finish(&mut self, protocol: Protocol) {
        self.drop_unnamed(protocol);
        self.ready(protocol);
    }

    /// A simple query ends the unnamed statement and portal.
    fn drop_unnamed(&mut self, protocol: Protocol) {
        if protocol == Protocol::Simple {
            let mut messages = BytesMut::new();
            frame::put(&mut messages, b'C', &[b"S\0"]);
            frame::put(&mut messages, b'C', &[b"P\0"]);
            self.send_own(&messages, Audience::Nobody);
        }
    }

    /// A simple query ends with ReadyForQuery, which home gives.
    fn ready(&mut self, protocol: Protocol) {
        if protocol == Protocol::Simple {
            self.ledger.send(b'S', Escort::default());
            frontend::sync(&mut self.home.output);
        }
    }
}
