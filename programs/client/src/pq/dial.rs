//! Connecting as psql does, and telling a failure that may pass from one that will not.
//!
//! No error here repeats the connection string.

use std::ffi::{CStr, CString, c_char, c_void};
use std::ptr::{NonNull, null, null_mut};
use std::sync::mpsc::{self, RecvTimeoutError};

use pq_sys::PGVerbosity;

use super::connection::{Connection, TICK};
use super::settings::Settings;
use super::strings::{broken, c_string};
use crate::fault::{Check, Fault, Result};

/// The connection string overrides these. A peer that vanishes must turn into an error, not a wait without end.
const DEFAULTS: [(&CStr, &CStr); 3] =
    [(c"keepalives_idle", c"10"), (c"keepalives_interval", c"2"), (c"keepalives_count", c"5")];

/// What libpq says when a server is away, or is not yet in the role that was asked for. It speaks English
/// here, as the program sets no locale.
const PASSING: [&str; 12] = [
    "Is the server running",
    "timeout expired",
    "could not translate host name",
    "server closed the connection",
    "could not receive data",
    "could not send",
    "SSL SYSCALL",
    "unexpected eof",
    "closed unexpectedly",
    "hot standby",
    "read-only",
    "Resource temporarily unavailable",
];

/// PgBouncer gives every refusal the SQLSTATE 08P01. These are the ones that do not pass.
const POOLER_REFUSALS: [&str; 7] = [
    "authentication failed",
    "no such",
    "not allowed",
    "login rejected",
    "unsupported",
    "SSL required",
    "bouncer config",
];

#[derive(Clone)]
pub struct Server {
    connection_string: CString,
}

impl Server {
    /// Gives libpq a time-out of last resort: the string, a service file and the user's own variable all win.
    ///
    /// # Panics
    /// Unless it is called on the main thread, which must not have started another.
    pub fn set_default_timeout() {
        assert_eq!(std::thread::current().name(), Some("main"));
        if std::env::var_os("PGCONNECT_TIMEOUT").is_none() {
            // SAFETY: there is no other thread yet.
            unsafe { std::env::set_var("PGCONNECT_TIMEOUT", "10") };
        }
    }

    pub fn parse(text: &str) -> Result<Self> {
        let roots = Settings::parse(text)?.get("sslrootcert").map(str::to_owned);
        // A service file comes before the environment, and is checked once libpq has read it.
        check_roots(roots.or_else(|| std::env::var("PGSSLROOTCERT").ok()))?;
        Ok(Self { connection_string: c_string(text.as_bytes())? })
    }

    pub fn with(&self, changes: Settings) -> Result<Self> {
        Self::parse(&Settings::parse(&self.connection_string.to_string_lossy())?.with(changes).connection_string())
    }

    /// Only libpq's blocking call moves on to the next host after a time-out, so it gets a thread.
    pub fn connect(&self, check: Check) -> Result<Connection> {
        let (server, (sender, receiver)) = (self.clone(), mpsc::channel());
        std::thread::spawn(move || drop(sender.send(server.dial())));
        let mut connection = loop {
            match receiver.recv_timeout(TICK) {
                Ok(outcome) => break outcome?,
                Err(RecvTimeoutError::Timeout) => check()?,
                Err(RecvTimeoutError::Disconnected) => return Err(Fault::lasting("libpq failed")),
            }
        };
        // Such a server's bytes are of no known encoding, so they are passed on as they are.
        if connection.setting(c"server_encoding") == "SQL_ASCII" {
            connection.ask("SET client_encoding = 'SQL_ASCII'", &[], check)?;
        }
        Ok(connection)
    }

    fn dial(&self) -> Result<Connection> {
        extern "C" fn ignore_notice(_: *mut c_void, _: *const c_char) {}

        let program = c_string(
            std::env::args_os()
                .next()
                .unwrap_or_default()
                .as_encoded_bytes()
                .rsplit(|&byte| byte == b'/')
                .next()
                .unwrap_or_default(),
        )?;
        let given = [
            (c"fallback_application_name", program.as_c_str()),
            (c"dbname", self.connection_string.as_c_str()),
            (c"client_encoding", c"UTF8"),
        ];
        let pairs = DEFAULTS.iter().chain(&given).map(|(key, value)| (key.as_ptr(), value.as_ptr()));
        let (keys, values): (Vec<_>, Vec<_>) = pairs.chain([(null(), null())]).unzip();
        // SAFETY: both lists end in null and outlive the call. The connection is owned from here on.
        unsafe {
            let raw = pq_sys::PQconnectdbParams(keys.as_ptr(), values.as_ptr(), 1);
            let connection = Connection(NonNull::new(raw).ok_or_else(|| Fault::passing("out of memory"))?);
            check_roots(Settings::take(pq_sys::PQconninfo(raw)).get("sslrootcert").map(str::to_owned))?;
            // A notice may hold a secret, and libpq would print it.
            pq_sys::PQsetNoticeProcessor(raw, Some(ignore_notice), null_mut());
            if !connection.is_open() {
                let fault = broken(connection.message());
                if is_away(&fault.text) {
                    return Err(fault);
                }
                // The server's words may be in any language, and its SQLSTATE shows only in a verbose message.
                pq_sys::PQsetErrorVerbosity(raw, PGVerbosity::PQERRORS_VERBOSE);
                pq_sys::PQreset(raw);
                if !connection.is_open() {
                    return Err(Fault { may_pass: may_pass(&broken(connection.message()).text), ..fault });
                }
            }
            pq_sys::PQsetnonblocking(raw, 1);
            Ok(connection)
        }
    }
}

/// An older libpq takes `system` for the name of a missing file, and may then verify nothing.
fn check_roots(file: Option<String>) -> Result<()> {
    // SAFETY: returns a constant.
    if file.as_deref() == Some("system") && unsafe { pq_sys::PQlibVersion() } < 160_000 {
        return Err(Fault::lasting(
            "sslrootcert=system needs libpq 16 or later. Name the system's file instead, \
             as in sslmode=verify-full sslrootcert=/etc/ssl/certs/ca-certificates.crt",
        ));
    }
    Ok(())
}

/// libpq goes through hosts and TLS modes until it meets an answer that settles the matter.
fn last_try(message: &str) -> &str {
    message.rsplit("connection to server ").next().unwrap_or(message)
}

fn is_away(message: &str) -> bool {
    PASSING.iter().any(|words| last_try(message).contains(words)) && !last_try(message).contains("Permission denied")
}

/// A server's verbose error reads like `FATAL: 57P03: the database system is starting up`.
fn may_pass(verbose: &str) -> bool {
    let is_sqlstate = |word: &&str| {
        word.len() == 5
            && word.starts_with(|c: char| c.is_ascii_digit())
            && word.chars().all(|c| c.is_ascii_alphanumeric())
    };
    match last_try(verbose).split(": ").find(is_sqlstate) {
        Some("08P01") => !POOLER_REFUSALS.iter().any(|words| last_try(verbose).contains(words)),
        // A database that does not take connections just now.
        Some("55000") => true,
        Some(sqlstate) => Fault::of_server(sqlstate, "", None).may_pass,
        None => is_away(verbose),
    }
}
