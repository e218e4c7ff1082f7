//! How other threads reach the main one, which also waits on a socket.

use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use wisedb_client::fault::Result;
use wisedb_client::pq::wait_for_any;
use wisedb_client::session::Session;

use crate::catch_up::Finding;
use crate::slot::Outcome;

pub enum Event {
    /// A session is ready. An error is one that will not pass.
    Opened(Result<Session>),
    RoundEnded(Result<Finding>),
    Ended {
        id: i64,
        attempt: i32,
        outcome: Outcome,
    },
    Signal,
}

#[derive(Clone)]
pub struct Sender {
    events: mpsc::Sender<Event>,
    bell: Arc<UnixStream>,
}

pub struct Events {
    pub sender: Sender,
    events: mpsc::Receiver<Event>,
    bell: UnixStream,
}

impl Sender {
    pub fn send(&self, event: Event) {
        _ = self.events.send(event);
        // If the socket is full, the bell is ringing already.
        _ = (&*self.bell).write(&[0]);
    }
}

impl Events {
    pub fn new() -> std::io::Result<Self> {
        let ((sender, events), (ring, bell)) = (mpsc::channel(), UnixStream::pair()?);
        ring.set_nonblocking(true)?;
        bell.set_nonblocking(true)?;
        Ok(Self { sender: Sender { events: sender, bell: Arc::new(ring) }, events, bell })
    }

    /// Sleeps until there is an event or something to read on `socket`, or for `most`. Returns the events.
    pub fn wait(&mut self, socket: Option<BorrowedFd>, most: Duration) -> Vec<Event> {
        wait_for_any(socket.into_iter().chain([self.bell.as_fd()]), most);
        _ = self.bell.read(&mut [0; 1024]);
        self.events.try_iter().collect()
    }
}
