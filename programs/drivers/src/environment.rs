//! A driver's variables, and the connection strings that it makes of them.

use wisedb_client::pq::{Settings, pair};

use crate::failure::{Kind, Result};

/// An empty one counts as not set.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub fn settings(name: &str) -> Result<Settings> {
    Settings::parse(&variable(name).unwrap_or_default()).map_err(|fault| Kind::WrongSettings.because(fault.at(name)))
}

/// How to connect to a machine, apart from its address: as to the queue, but for what `WISEDB_TARGET` says.
pub fn login() -> Result<Settings> {
    let target = settings("WISEDB_TARGET")?;
    let not_inherited: &[&str] = if target.get("user").is_some() { &["password"] } else { &[] };
    let queue = settings("WISEDB_QUEUE")?.without(not_inherited);
    Ok(queue.with(target).without(&["host", "hostaddr", "port", "target_session_attrs"]))
}

/// It overrides what the environment or a service file says about finding the primary.
pub fn address(host: &str, port: u16) -> String {
    format!("{} hostaddr='' port={port} target_session_attrs=any", pair("host", host))
}
