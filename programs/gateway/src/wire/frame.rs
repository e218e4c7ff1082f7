//! Finding where a message ends, and writing one.

use std::io;

use bytes::{BufMut, BytesMut};
use postgres_protocol::message::backend::Header;

/// A tag and a length.
pub const HEADER: usize = 5;
/// A longer message is passed on in pieces, so that memory does not grow with it.
pub const HELD_WHOLE: usize = 1 << 20;

pub struct Frame<'a> {
    pub tag: u8,
    /// Of the whole message.
    pub length: usize,
    /// As much of it as has come.
    pub body: &'a [u8],
}

impl<'a> Frame<'a> {
    /// The first message, as soon as its header is there.
    pub fn begun(input: &'a [u8]) -> io::Result<Option<Self>> {
        let Some(header) = Header::parse(input)? else { return Ok(None) };
        let length = header.len() as usize + 1;
        Ok(Some(Self { tag: header.tag(), length, body: &input[HEADER..length.min(input.len())] }))
    }

    /// The first message, once as much of it is there as will be held.
    pub fn first(input: &'a [u8]) -> io::Result<Option<Self>> {
        Ok(Self::begun(input)?.filter(Self::is_ready))
    }

    pub fn is_whole(&self) -> bool {
        HEADER + self.body.len() == self.length
    }

    pub fn is_ready(&self) -> bool {
        HEADER + self.body.len() >= self.length.min(HELD_WHOLE)
    }
}

/// The text up to the next zero, and what follows that.
pub fn split_text(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(0, bytes).map(|end| (&bytes[..end], &bytes[end + 1..]))
}

pub fn put(out: &mut BytesMut, tag: u8, parts: &[&[u8]]) {
    out.put_u8(tag);
    out.put_u32(parts.iter().map(|part| part.len() as u32).sum::<u32>() + 4);
    for part in parts {
        out.put_slice(part);
    }
}
