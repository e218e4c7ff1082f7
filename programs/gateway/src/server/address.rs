//! Where a server is, and opening a connection to it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use postgres_protocol::message::frontend;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::rustls::pki_types::ServerName;
use wisedb_client::fault::{Fault, Result};
use wisedb_client::pq::Settings;

use crate::wire::link::{self, Link};
use crate::wire::startup::Key;
use crate::wire::tls::Outgoing;

/// The session waits this long for a cancel to be taken, and then goes on.
const CANCEL_TIME: Duration = Duration::from_secs(10);

const UNDERSTOOD: [&str; 7] = ["host", "hostaddr", "port", "sslmode", "sslrootcert", "sslcert", "sslkey"];
/// Passing over one of these would leave a connection less safe than was asked for.
const DEMANDS: [&str; 6] = ["service", "sslcrl", "sslcrldir", "requirepeer", "require_auth", "sslpassword"];

#[derive(Clone)]
pub struct Address {
    /// A name, or the folder of a socket.
    host: String,
    hostaddr: Option<String>,
    port: u16,
    tls: Option<Outgoing>,
}

impl Address {
    /// Also returns the settings that it has no use for.
    pub fn of_home(text: &str) -> Result<(Self, Vec<String>)> {
        let settings = Settings::parse(text)?;
        let address = Self::new(&settings, Outgoing::new(&settings)?)?;
        let unused = settings.without(&UNDERSTOOD);
        for name in unused.keywords() {
            if DEMANDS.contains(&name) || unused.get(name) == Some("require") {
                return Err(Fault::lasting(format!("the gateway cannot honour {name}")));
            }
        }
        Ok((address, unused.keywords().map(str::to_owned).collect()))
    }

    /// Only the host and port come from the queue, so nothing there can weaken TLS.
    pub fn of_replica(&self, text: &str) -> Result<Self> {
        Self::new(&Settings::parse(text)?, self.tls.clone())
    }

    fn new(settings: &Settings, tls: Option<Outgoing>) -> Result<Self> {
        let hostaddr = settings.get("hostaddr");
        let host = settings.get("host").or(hostaddr).filter(|host| !host.is_empty() && !host.contains(','));
        let host = host.ok_or_else(|| Fault::lasting("name one host, as in 'host=primary'"))?;
        let usual_port = std::env::var("PGPORT").unwrap_or_else(|_| "5432".into());
        let port = settings.get("port").filter(|port| !port.is_empty()).unwrap_or(&usual_port);
        let port = port.parse().map_err(|_| Fault::lasting(format!("invalid port {port:?}")))?;
        Ok(Self { host: host.into(), hostaddr: hostaddr.map(str::to_owned), port, tls })
    }

    /// Whether a connection would reach a program on this host that listens there.
    pub async fn leads_to(&self, listening: SocketAddr) -> bool {
        if self.port != listening.port() {
            return false;
        }
        let found = lookup_host((self.hostaddr.as_deref().unwrap_or(&self.host), self.port)).await;
        let is_it = |ip: IpAddr| ip == listening.ip() || ip.is_loopback() && listening.ip().is_unspecified();
        found.is_ok_and(|mut found| found.any(|address| is_it(address.ip())))
    }

    pub async fn connect(&self) -> io::Result<Link> {
        if self.host.starts_with('/') && self.hostaddr.is_none() {
            let socket = UnixStream::connect(format!("{}/.s.PGSQL.{}", self.host, self.port)).await?;
            return Ok(Link::new(Box::new(socket)));
        }
        let mut socket = TcpStream::connect((self.hostaddr.as_deref().unwrap_or(&self.host), self.port)).await?;
        link::tune(&socket)?;
        let Some(tls) = &self.tls else { return Ok(Link::new(Box::new(socket))) };
        let mut request = Default::default();
        frontend::ssl_request(&mut request);
        socket.write_all(&request).await?;
        match socket.read_u8().await? {
            b'S' => {
                let name = ServerName::try_from(self.host.clone()).map_err(io::Error::other)?;
                Ok(Link::new(Box::new(tls.connector.connect(name, socket).await?)))
            }
            b'N' if !tls.is_required => Ok(Link::new(Box::new(socket))),
            _ => Err(io::Error::other("the server does not offer TLS, which sslmode demands")),
        }
    }

    /// Returns once the server has signalled the backend, so that the cancel cannot hit a later statement.
    pub async fn cancel(&self, (pid, secret): Key) {
        let request = async {
            let mut link = self.connect().await?;
            frontend::cancel_request(pid, secret, &mut link.output);
            link.read().await
        };
        _ = timeout(CANCEL_TIME, request).await;
    }
}
