//! On a standby, waiting until it has all that was committed before a claim.

use std::sync::Once;
use std::time::Duration;

use wisedb_client::fault::{Check, Result};
use wisedb_client::log;
use wisedb_client::pq::Connection;

use crate::job::Job;
use crate::pool::Pool;

/// A standby is usually a millisecond behind, so the first looks come quickly.
const FIRST_PAUSE: Duration = Duration::from_micros(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// The position in the write-ahead log that the standby must reach; `None` if it has none to go by.
pub fn needed(standby: &mut Connection, job: &Job, primary: Option<&Pool>, check: Check) -> Result<Option<u64>> {
    if let Some(primary) = primary {
        // Taking a transaction id makes a commit follow, without which a quiet primary might never send that far.
        let sql = "SELECT pg_catalog.pg_current_wal_insert_lsn() - '0/0', pg_catalog.txid_current()";
        let mut connection = primary.take(check)?;
        let position = connection.ask(sql, &[], check).map_err(|fault| fault.at("--primary"))?.number(0);
        primary.put_back(connection);
        return Ok(position);
    }
    let sql =
        "SELECT system_identifier, pg_catalog.pg_last_wal_receive_lsn() - '0/0' FROM pg_catalog.pg_control_system()";
    let received = match standby.ask(sql, &[], check) {
        Ok(facts) if facts.number(0) == Some(job.system_identifier) => return Ok(Some(job.wal_position)),
        Ok(facts) => facts.number(1),
        // Some services' replicas have no log of their own to ask about.
        Err(fault) if fault.is(&["0A000", "42501"]) => None,
        Err(fault) => return Err(fault),
    };
    static WARNING: Once = Once::new();
    WARNING.call_once(|| {
        log!("the target is not a standby of the queue's server, so it may be stale: name its primary with --primary");
    });
    Ok(received)
}

pub fn wait(standby: &mut Connection, position: u64, check: Check) -> Result<()> {
    let sql = "SELECT NOT pg_catalog.pg_is_in_recovery() OR pg_catalog.pg_last_wal_replay_lsn() - '0/0' >= $1";
    let (position, mut pause) = (position.to_string(), FIRST_PAUSE);
    while !standby.ask(sql, &[Some(position.as_bytes())], check)?.is_true(0) {
        check()?;
        std::thread::sleep(pause);
        pause = (2 * pause).min(LONGEST_PAUSE);
    }
    Ok(())
}
