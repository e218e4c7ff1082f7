//! Connecting to a server, with libpq's TLS modes. No error here repeats the connection string.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use native_tls::{Certificate, TlsConnector};
use postgres::config::SslMode;
use postgres::{Client, Config};
use postgres_native_tls::MakeTlsConnector;

const NETWORK_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Server {
    config: Config,
    pub tls: MakeTlsConnector,
}

/// Removes an option that the driver does not know, or knows only in part, and returns its value.
fn take_option(connection: &mut String, key: &str) -> Option<String> {
    let is_url = connection.starts_with("postgres://") || connection.starts_with("postgresql://");
    let is_separator = |c: char| if is_url { c == '?' || c == '&' } else { c.is_whitespace() };
    let mut starts = connection.match_indices(key).map(|(at, _)| at);
    let start = starts.find(|&at| {
        (at == 0 || connection[..at].ends_with(is_separator))
            && connection[at + key.len()..].trim_start().starts_with('=')
    })?;
    let rest = connection[start + key.len()..].trim_start()[1..].trim_start();
    let (value, after) = match rest.strip_prefix('\'') {
        Some(quoted) => quoted.split_once('\'')?,
        None => rest.split_once(is_separator).unwrap_or((rest, "")),
    };
    let value = if is_url { value.replace("%2F", "/").replace("%2f", "/") } else { value.into() };
    *connection = format!("{}{after}", &connection[..start]);
    Some(value)
}

impl Server {
    pub fn parse(connection: &str) -> Result<Self> {
        let mut connection = connection.to_string();
        let mut option = |key: &str| {
            take_option(&mut connection, key).or_else(|| std::env::var(format!("PG{}", key.to_uppercase())).ok())
        };
        let (mode, roots) = (option("sslmode").unwrap_or("prefer".into()), option("sslrootcert"));
        let mut config: Config = connection.parse().map_err(|_| anyhow!("not a valid connection string"))?;
        config.ssl_mode(match mode.as_str() {
            "disable" => SslMode::Disable,
            "allow" | "prefer" => SslMode::Prefer,
            "require" | "verify-ca" | "verify-full" => SslMode::Require,
            _ => bail!("sslmode must be disable, prefer, require, verify-ca or verify-full"),
        });
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            bail!("the connection string names no host");
        }
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        if config.get_application_name().is_none() {
            config.application_name("wisedb-executor");
        }
        // A peer that vanishes must turn into an error, not a wait without end.
        let timeout = config.get_connect_timeout().copied().unwrap_or(NETWORK_TIMEOUT);
        config
            .connect_timeout(timeout)
            .tcp_user_timeout(NETWORK_TIMEOUT)
            .keepalives_idle(NETWORK_TIMEOUT)
            .keepalives_interval(NETWORK_TIMEOUT / 4);

        let mut tls = TlsConnector::builder();
        let verifies = mode.starts_with("verify") || (mode == "require" && roots.is_some());
        tls.danger_accept_invalid_certs(!verifies).danger_accept_invalid_hostnames(mode != "verify-full");
        if let Some(path) = roots.filter(|path| path != "system") {
            let pem = std::fs::read(&path).with_context(|| format!("cannot read sslrootcert {path}"))?;
            tls.disable_built_in_roots(true);
            for root in Certificate::stack_from_pem(&pem).context("sslrootcert is not PEM")? {
                tls.add_root_certificate(root);
            }
        }
        Ok(Self { config, tls: MakeTlsConnector::new(tls.build()?) })
    }

    pub fn connect(&self) -> Result<Client, postgres::Error> {
        self.config.connect(self.tls.clone())
    }
}

/// Whether the same request may succeed later, or on another server.
pub fn is_passing(error: &postgres::Error) -> bool {
    let is_passing = |code: &str| ["08", "40", "53", "57P"].iter().any(|class| code.starts_with(class));
    error.code().is_none_or(|code| is_passing(code.code()))
}

pub fn describe(error: &postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(error), _) => format!("{}: {}", error.code().code(), error.message()),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}
