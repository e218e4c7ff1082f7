//! Bounding how much a server can make libpq hold.
//!
//! libpq takes in a whole row before it shows any of it, however large, and has no setting to prevent that. So its
//! socket is swapped for one end of a pair, and two threads carry the bytes between the other end and the server. They
//! need not understand the bytes, so TLS passes through.

use std::io::{Read, Write};
use std::mem::ManuallyDrop;
use std::net::Shutdown;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::connection::Connection;
use crate::fault::{Fault, Result};

const BUFFER: usize = 64 * 1024;

/// Cuts its connection once more than an allowance has come since the last [`Meter::reset`].
pub struct Meter {
    received: Arc<AtomicUsize>,
    allowance: usize,
}

impl Meter {
    pub fn fit(connection: &mut Connection, allowance: usize) -> Result<Self> {
        let socket = connection.socket().ok_or_else(|| Fault::passing("the connection is closed"))?;
        // Reading, writing and shutting down are the same for a TCP socket.
        let (server, (near, far)) = (UnixStream::from(socket.try_clone_to_owned()?), UnixStream::pair()?);
        let (server_again, far_again) = (server.try_clone()?, far.try_clone()?);
        near.set_nonblocking(true)?;
        // SAFETY: the descriptor is open, and stays libpq's to close. Only what it refers to changes.
        let mut libpqs = ManuallyDrop::new(unsafe { OwnedFd::from_raw_fd(socket.as_raw_fd()) });
        rustix::io::dup2(near, &mut libpqs).map_err(std::io::Error::from)?;
        server.set_nonblocking(false)?;

        let received = Arc::new(AtomicUsize::new(0));
        let count = received.clone();
        std::thread::spawn(move || carry(server, far, |bytes| count.fetch_add(bytes, SeqCst) + bytes <= allowance));
        std::thread::spawn(move || carry(far_again, server_again, |_| true));
        Ok(Self { received, allowance })
    }

    pub fn reset(&self) {
        _ = self.received.fetch_update(SeqCst, SeqCst, |bytes| (bytes <= self.allowance).then_some(0));
    }

    pub fn has_cut(&self) -> bool {
        self.received.load(SeqCst) > self.allowance
    }
}

fn carry(mut from: UnixStream, mut to: UnixStream, may_pass: impl Fn(usize) -> bool) {
    let mut buffer = vec![0; BUFFER];
    loop {
        match from.read(&mut buffer) {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            Ok(bytes @ 1..) if may_pass(bytes) && to.write_all(&buffer[..bytes]).is_ok() => {}
            _ => break,
        }
    }
    // That ends the other direction too.
    _ = to.shutdown(Shutdown::Both);
}
