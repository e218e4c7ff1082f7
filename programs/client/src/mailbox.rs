//! How other threads reach one that also waits on a socket.

use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use crate::pq::wait_for_any;

pub struct Sender<T> {
    letters: mpsc::Sender<T>,
    bell: Arc<UnixStream>,
}

pub struct Mailbox<T> {
    pub sender: Sender<T>,
    letters: mpsc::Receiver<T>,
    bell: UnixStream,
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self { letters: self.letters.clone(), bell: self.bell.clone() }
    }
}

impl<T> Sender<T> {
    pub fn send(&self, letter: T) {
        _ = self.letters.send(letter);
        // If the socket is full, the bell is ringing already.
        _ = (&*self.bell).write(&[0]);
    }
}

impl<T> Mailbox<T> {
    pub fn new() -> std::io::Result<Self> {
        let ((sender, letters), (ring, bell)) = (mpsc::channel(), UnixStream::pair()?);
        ring.set_nonblocking(true)?;
        bell.set_nonblocking(true)?;
        Ok(Self { sender: Sender { letters: sender, bell: Arc::new(ring) }, letters, bell })
    }

    /// Sleeps until there is a letter or something to read on `socket`, or for `most`. Returns the letters.
    pub fn wait(&mut self, socket: Option<BorrowedFd>, most: Duration) -> Vec<T> {
        wait_for_any(socket.into_iter().chain([self.bell.as_fd()]), most);
        _ = self.bell.read(&mut [0; 1024]);
        self.letters.try_iter().collect()
    }
}
