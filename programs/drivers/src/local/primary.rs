//! The server that local standbys follow, and making a copy of it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use serde::Deserialize;
use wisedb_client::fault::Fault;
use wisedb_client::pq::{Connection, Server, Settings};

use super::programs;
use crate::command::run;
use crate::environment::{settings, variable};
use crate::failure::{Failure, Kind, Result};

/// How often a wait for a standby looks again.
pub const TICK: Duration = Duration::from_millis(10);

/// A standby gets the settings that steer queries, and those that it must have as high as its primary does. It
/// does not get the primary's files, which may name the primary's own folders, or lie outside what is copied.
const FACTS: &str = "
    SELECT json_build_object(
        'pid', pg_backend_pid(),
        'major', current_setting('server_version_num')::integer / 10000,
        'tablespaces', ARRAY(SELECT place FROM pg_tablespace, pg_tablespace_location(oid) place WHERE place LIKE '/%'),
        'settings', ARRAY(
            SELECT ARRAY[name, setting] FROM pg_settings
            WHERE context = 'user' AND source IN ('configuration file', 'command line')
               OR name IN ('max_connections', 'max_worker_processes', 'max_wal_senders', 'max_prepared_transactions',
                           'max_locks_per_transaction', 'shared_preload_libraries')))";

/// Between the end of a copy and the standby's own slot, a checkpoint could remove the log that the standby needs.
/// It would then be up, and never catch up. The copy for another standby makes just such a checkpoint.
const KEEP_LOG: &str = "SELECT set_config(name, '0', false) FROM pg_settings WHERE name = 'idle_session_timeout';
                        SELECT FROM pg_create_physical_replication_slot('wisedb_' || pg_backend_pid(), true, true)";
const POSITION: &str =
    "SELECT CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END";
/// Nothing counts as received until it has begun to stream.
const HAS_CAUGHT_UP: &str = "SELECT pg_last_wal_receive_lsn() >= $1 AND EXISTS (SELECT FROM pg_stat_wal_receiver)";

/// A temporary slot keeps the log that a standby needs, and cannot be left behind to fill the primary's disk.
/// Feedback keeps vacuum from cancelling long queries, and replay waits for them in any other conflict. Nothing is
/// flushed, since no standby outlives a crash.
const OWN_SETTINGS: [(&str, &str); 8] = [
    ("listen_addresses", ""),
    ("hot_standby", "on"),
    ("hot_standby_feedback", "on"),
    ("max_standby_streaming_delay", "-1"),
    ("max_standby_archive_delay", "-1"),
    ("wal_receiver_create_temp_slot", "on"),
    ("fsync", "off"),
    ("cluster_name", "wisedb"),
];

#[derive(Deserialize)]
struct Facts {
    pid: i32,
    major: u32,
    tablespaces: Vec<String>,
    settings: Vec<(String, String)>,
}

pub struct Primary {
    login: Settings,
    /// While this is open, the primary keeps its log.
    connection: Connection,
    facts: Facts,
    /// The folder with `pg_ctl` of its version.
    pub programs: PathBuf,
}

/// The variable that names the server to copy. With none, that is the queue's.
pub fn primary_variable() -> Option<&'static str> {
    ["WISEDB_LOCAL_PRIMARY", "WISEDB_PRIMARY"].into_iter().find(|name| variable(name).is_some())
}

/// pg_basebackup has one exit status for everything.
fn classify_copy(failure: Failure) -> Failure {
    if failure.mentions(&["No space left", "quota exceeded", "max_wal_senders"]) {
        Kind::NoCapacity.because(failure)
    } else if failure.mentions(&["pg_hba.conf", "password", "authentication failed"]) {
        Kind::WrongSettings.because(failure)
    } else {
        failure
    }
}

fn line(name: &str, value: &str) -> String {
    format!("{name} = '{}'\n", value.replace('\\', r"\\").replace('\'', "''").replace('\n', r"\n"))
}

impl Primary {
    pub fn connect() -> Result<Self> {
        let login = settings(primary_variable().unwrap_or("WISEDB_QUEUE"))?;
        let (check, at_primary) = (&|| Ok(()), |fault: Fault| fault.at("the primary"));
        let connection = Server::parse(&login.connection_string()).and_then(|server| server.connect(check));
        let mut connection = connection.map_err(|fault| {
            let kind = if fault.may_pass { Kind::TryAgain } else { Kind::WrongSettings };
            kind.because(at_primary(fault))
        })?;
        let reply = connection.ask(FACTS, &[], check).map_err(at_primary)?;
        let facts: Facts = serde_json::from_slice(reply.value(0).unwrap_or_default())
            .map_err(|error| Kind::Other.because(format!("the primary's settings cannot be read: {error}")))?;
        if facts.pid != connection.announced_pid() {
            return Err(Kind::WrongSettings
                .because("a primary cannot be copied through a pooler; name it in WISEDB_LOCAL_PRIMARY"));
        }
        connection.ask(KEEP_LOG, &[], check).map_err(at_primary)?;
        Ok(Self { login, connection, programs: programs::find(facts.major)?, facts })
    }

    /// Waits until the standby at this address is streaming, and has received all that the primary had.
    pub fn await_standby(&mut self, address: &str) -> Result<()> {
        let check = &|| Ok(());
        let position = self.connection.ask(POSITION, &[], check)?;
        let login = self.login.clone().without(&["require_auth"]).connection_string();
        let mut standby = Server::parse(&format!("{login} {address}"))?.connect(check)?;
        while !standby.ask(HAS_CAUGHT_UP, &[position.value(0)], check)?.is_true(0) {
            std::thread::sleep(TICK);
        }
        Ok(())
    }

    /// Makes `data` in the folder, ready to be started.
    pub fn copy_to(&self, folder: &Path, port: u16) -> Result<()> {
        let (data, mut backup) = (folder.join("data"), Command::new(self.programs.join("pg_basebackup")));
        backup.args([
            "--write-recovery-conf",
            "--checkpoint=fast",
            "--no-sync",
            "--no-manifest",
            "--no-password",
            "--no-slot",
            "-D",
        ]);
        // Only the passwords must stay off the command line. A service file would win over other variables.
        backup
            .arg(&data)
            .arg("--dbname")
            .arg(self.login.clone().without(&["password", "sslpassword"]).connection_string());
        backup.envs(self.login.get("password").map(|password| ("PGPASSWORD", password)));
        for (number, place) in self.facts.tablespaces.iter().enumerate() {
            let new = folder.join(format!("tablespace{number}")).to_string_lossy().replace('=', r"\=");
            backup.arg(format!("--tablespace-mapping={}={new}", place.replace('=', r"\=")));
        }
        run(&mut backup).map_err(classify_copy)?;

        // pg_basebackup has added how to reach the primary to that file, after the primary's own settings.
        let automatic = data.join("postgresql.auto.conf");
        let written = String::from_utf8_lossy(&fs::read(&automatic)?).into_owned();
        fs::write(automatic, written.lines().rfind(|line| line.starts_with("primary_conninfo")).unwrap_or(""))?;
        let inherited = self.facts.settings.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let mut configuration: String = inherited.chain(OWN_SETTINGS).map(|(name, value)| line(name, value)).collect();
        configuration += &line("port", &port.to_string());
        configuration += &line("unix_socket_directories", &format!("\"{}\"", folder.display()));
        configuration.extend(variable("WISEDB_LOCAL_CONFIG").map(|file| line("include", &file)));
        fs::write(data.join("postgresql.conf"), configuration)?;
        fs::write(data.join("pg_hba.conf"), "local all all trust\n")?;
        Ok(fs::write(data.join("pg_ident.conf"), "")?)
    }
}
