//! A connection's first packet, which has a length but no tag.

use bytes::{BufMut, BytesMut};

use super::frame::{self, split_text};
use super::report::Report;

/// PostgreSQL's own limit.
pub const LONGEST_PACKET: usize = 10_000;

const VERSION: u32 = 3 << 16;
const CANCEL: u32 = 1234 << 16 | 5678;
const TLS: u32 = 1234 << 16 | 5679;
const GSS: u32 = 1234 << 16 | 5680;

/// A backend's process id and secret, which a cancel must name.
pub type Key = (i32, i32);

#[derive(Debug, PartialEq)]
pub enum Packet {
    Tls,
    Gss,
    /// `None` for a longer key than version 3.0 gives.
    Cancel(Option<Key>),
    Startup(Startup),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Startup {
    parameters: Vec<(Vec<u8>, Vec<u8>)>,
    /// What to tell a client that asked for more than version 3.0 has.
    pub negotiation: Option<BytesMut>,
}

impl Packet {
    /// Takes what follows the length.
    pub fn read(body: &[u8]) -> Result<Self, Report> {
        let invalid = || Report::violation("invalid startup packet layout");
        let (code, rest) = body.split_first_chunk().ok_or_else(invalid)?;
        match (u32::from_be_bytes(*code), rest) {
            (TLS, []) => Ok(Self::Tls),
            (GSS, []) => Ok(Self::Gss),
            (CANCEL, key) => Ok(Self::Cancel(read_key(key))),
            (code, _) if code >> 16 == VERSION >> 16 => {
                Startup::read(code, rest).map(Self::Startup).ok_or_else(invalid)
            }
            (code, _) => Err(Report {
                sqlstate: "0A000",
                ..Report::violation(format!("unsupported frontend protocol {}.{}", code >> 16, code & 0xffff))
            }),
        }
    }
}

pub fn read_key(bytes: &[u8]) -> Option<Key> {
    let (pid, secret) = bytes.split_first_chunk()?;
    Some((i32::from_be_bytes(*pid), i32::from_be_bytes(secret.try_into().ok()?)))
}

impl Startup {
    fn read(version: u32, mut rest: &[u8]) -> Option<Self> {
        let (mut startup, mut unknown, mut unknowns) = (Self::default(), Vec::new(), 0_u32);
        while rest != [0] {
            let (name, after) = split_text(rest).filter(|(name, _)| !name.is_empty())?;
            let (value, after) = split_text(after)?;
            if name.starts_with(b"_pq_.") {
                unknown.extend([name, b"\0"].concat());
                unknowns += 1;
            } else {
                startup.parameters.push((name.into(), value.into()));
            }
            rest = after;
        }
        if version > VERSION || unknowns > 0 {
            let parts = [&VERSION.to_be_bytes()[..], &unknowns.to_be_bytes(), &unknown];
            frame::put(startup.negotiation.insert(BytesMut::new()), b'v', &parts);
        }
        Some(startup)
    }

    /// As on a server, the last of several counts.
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.parameters.iter().rfind(|(found, _)| found == name.as_bytes()).map(|(_, value)| &value[..])
    }

    /// With command-line options before and after the client's own. Later ones win.
    pub fn with_options(&self, before: &str, after: &str) -> Self {
        let options = [before.as_bytes(), self.get("options").unwrap_or_default(), after.as_bytes()].join(&b' ');
        let mut changed = self.clone();
        changed.parameters.retain(|(name, _)| name != b"options");
        changed.parameters.push((b"options".into(), options));
        changed
    }

    pub fn put(&self, out: &mut BytesMut) {
        let mut body = VERSION.to_be_bytes().to_vec();
        for (name, value) in &self.parameters {
            body.extend([&name[..], b"\0", value, b"\0"].concat());
        }
        body.push(0);
        out.put_u32(body.len() as u32 + 4);
        out.put_slice(&body);
    }
}
