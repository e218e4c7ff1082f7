//! A connection, with what has been read from it and what is still to be written.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use rustix::net::sockopt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

/// Reads start small, as most sessions are idle, and grow while they are filled.
const SMALLEST_READ: usize = 4 << 10;
const LARGEST_READ: usize = 256 << 10;
/// Nothing more is read for a peer that has this much to take, so a slow reader slows its server.
const BACKLOG: usize = 256 << 10;
const CLOSING_TIME: Duration = Duration::from_secs(1);

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + Sync {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Stream for T {}

/// Small messages leave at once, and a peer that has vanished is noticed within a minute.
pub fn tune(socket: &TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    sockopt::set_socket_keepalive(socket, true)?;
    sockopt::set_tcp_keepidle(socket, Duration::from_secs(20))?;
    sockopt::set_tcp_keepintvl(socket, Duration::from_secs(5))?;
    Ok(sockopt::set_tcp_keepcnt(socket, 6)?)
}

pub struct Link {
    stream: Box<dyn Stream>,
    pub input: BytesMut,
    pub output: BytesMut,
    read_size: usize,
    is_flushed: bool,
    /// What is still to come of a long message, and whether it is passed on or dropped.
    rest: usize,
    passes_rest: bool,
}

impl Link {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        let (input, output) = Default::default();
        Self { stream, input, output, read_size: SMALLEST_READ, is_flushed: true, rest: 0, passes_rest: false }
    }

    /// The end of the stream is an error.
    pub fn poll_read(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        self.input.reserve(self.read_size);
        let count = ready!(pin!(self.stream.read_buf(&mut self.input)).poll(context))?;
        if count >= self.read_size {
            self.read_size = (4 * self.read_size).min(LARGEST_READ);
        }
        Poll::Ready(match count {
            0 => Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed")),
            _ => Ok(()),
        })
    }

    /// Ready once all of the output has left.
    pub fn poll_write(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while !self.output.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.output))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                count => self.output.advance(count),
            }
            self.is_flushed = false;
        }
        if !self.is_flushed {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            self.is_flushed = true;
        }
        Poll::Ready(Ok(()))
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        poll_fn(|context| self.poll_write(context)).await
    }

    /// Reads more, and writes meanwhile. A failed write shows in the read, after the peer's last words.
    pub async fn read(&mut self) -> io::Result<()> {
        poll_fn(|context| {
            _ = self.poll_write(context);
            self.poll_read(context)
        })
        .await
    }

    /// Closing with bytes unread would reset the connection, and the peer might lose the last error.
    pub async fn close(mut self) {
        let closing = async {
            self.flush().await?;
            self.stream.shutdown().await?;
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await
        };
        _ = tokio::time::timeout(CLOSING_TIME, closing).await;
    }

    pub fn has_room(&self) -> bool {
        self.output.len() < BACKLOG
    }

    pub fn is_within_message(&self) -> bool {
        self.rest > 0
    }

    /// Moves the first message, of this length, to `to`, or drops it.
    pub fn pass(&mut self, length: usize, to: Option<&mut BytesMut>) {
        let count = length.min(self.input.len());
        (self.rest, self.passes_rest) = (length - count, to.is_some());
        if let Some(to) = to {
            to.extend_from_slice(&self.input[..count]);
        }
        self.input.advance(count);
    }

    /// Goes on with a message that [`pass`](Self::pass) could only begin. Says whether the next one is due.
    pub fn pass_rest(&mut self, to: &mut BytesMut) -> bool {
        if self.rest > 0 {
            self.pass(self.rest, self.passes_rest.then_some(to));
        }
        self.rest == 0
    }

    pub fn has_grown(&self) -> bool {
        self.read_size > SMALLEST_READ
    }

    /// Gives back the memory that a burst took.
    pub fn shrink(&mut self) {
        (self.input, self.output) = (self.input[..].into(), self.output[..].into());
        self.read_size = SMALLEST_READ;
    }
}
