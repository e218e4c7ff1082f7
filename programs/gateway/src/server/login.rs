//! Logging in to a server as a client of the gateway.

use std::io;

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;

use super::address::Address;
use crate::wire::frame::Frame;
use crate::wire::link::Link;
use crate::wire::malformed;
use crate::wire::report::Complaint;
use crate::wire::startup::{self, Key, Startup};

/// It has no `Debug` or `Display`, so it cannot get into a log.
#[derive(Default)]
pub struct Password(pub Vec<u8>);

/// How a server wants the password, in order of how much that tells it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Method {
    None,
    Scram,
    Md5,
    Plain,
}

pub enum Failure {
    Unreachable(io::Error),
    Refused(Complaint),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Unreachable(error)
    }
}

/// All that it takes to log in as a client again.
pub struct Login {
    pub startup: Startup,
    pub password: Password,
    /// Home's.
    pub method: Method,
}

impl Login {
    /// With these options after the client's. No server learns more of the password than home did.
    pub async fn repeat(&self, address: &Address, options: &str) -> Result<Backend, Failure> {
        let challenge = Challenge::get(address, &self.startup.with_options("", options)).await?;
        if challenge.method > self.method {
            return Err(malformed("it asks for the password in a less safe way than home does").into());
        }
        challenge.answer(&self.password).await
    }
}

/// A server that has said how it wants the password.
pub struct Challenge {
    link: Link,
    user: Vec<u8>,
    salt: [u8; 4],
    pub method: Method,
}

/// A server that is ready for statements.
pub struct Backend {
    pub link: Link,
    pub key: Key,
    /// All that it has said since it took the password.
    pub welcome: BytesMut,
}

/// The tag of the next message, once that is whole. An error ends a login.
async fn next_tag(link: &mut Link) -> Result<u8, Failure> {
    loop {
        match Frame::first(&link.input)? {
            Some(frame) if !frame.is_whole() => return Err(malformed("it is no PostgreSQL server").into()),
            Some(Frame { tag: b'E', body, .. }) => return Err(Failure::Refused(Complaint(body.into()))),
            Some(frame) => return Ok(frame.tag),
            None => link.read().await?,
        }
    }
}

async fn next_message(link: &mut Link) -> Result<Option<Message>, Failure> {
    next_tag(link).await?;
    Ok(Message::parse(&mut link.input)?)
}

fn unexpected() -> Failure {
    malformed("it wants a kind of login other than a password").into()
}

impl Challenge {
    pub async fn get(address: &Address, startup: &Startup) -> Result<Self, Failure> {
        let (mut link, mut salt) = (address.connect().await?, [0; 4]);
        startup.put(&mut link.output);
        let method = match next_message(&mut link).await? {
            Some(Message::AuthenticationOk) => Method::None,
            Some(Message::AuthenticationCleartextPassword) => Method::Plain,
            Some(Message::AuthenticationMd5Password(body)) => {
                salt = body.salt();
                Method::Md5
            }
            Some(Message::AuthenticationSasl(body)) if body.mechanisms().any(|name| Ok(name == SCRAM_SHA_256))? => {
                Method::Scram
            }
            _ => return Err(unexpected()),
        };
        Ok(Self { link, user: startup.get("user").unwrap_or_default().into(), salt, method })
    }

    pub async fn answer(self, Password(password): &Password) -> Result<Backend, Failure> {
        let Self { mut link, user, salt, method } = self;
        match method {
            Method::None => {}
            Method::Scram => prove(&mut link, password).await?,
            Method::Md5 => frontend::password_message(md5_hash(&user, password, salt).as_bytes(), &mut link.output)?,
            Method::Plain => frontend::password_message(password, &mut link.output)?,
        }
        if method != Method::None && !matches!(next_message(&mut link).await?, Some(Message::AuthenticationOk)) {
            return Err(unexpected());
        }
        let (mut key, mut welcome) = (Key::default(), BytesMut::new());
        loop {
            let tag = next_tag(&mut link).await?;
            let Some(Frame { length, body, .. }) = Frame::first(&link.input)? else { continue };
            if tag == b'K' {
                key = startup::read_key(body).unwrap_or_default();
            }
            link.pass(length, Some(&mut welcome));
            if tag == b'Z' {
                return Ok(Backend { link, key, welcome });
            }
        }
    }
}

async fn prove(link: &mut Link, password: &[u8]) -> Result<(), Failure> {
    let mut scram = ScramSha256::new(password, ChannelBinding::unsupported());
    frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), &mut link.output)?;
    let Some(Message::AuthenticationSaslContinue(body)) = next_message(link).await? else { return Err(unexpected()) };
    // Hashing the password takes milliseconds, which other sessions should not wait for.
    let hashing = tokio::task::spawn_blocking(move || scram.update(body.data()).map(|()| scram));
    let mut scram = hashing.await.map_err(io::Error::other)??;
    frontend::sasl_response(scram.message(), &mut link.output)?;
    let Some(Message::AuthenticationSaslFinal(body)) = next_message(link).await? else { return Err(unexpected()) };
    Ok(scram.finish(body.data())?)
}
