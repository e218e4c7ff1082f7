//! Runs the queries that wisedb places on one VM.

mod job;
mod queue;
mod serve;
mod server;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;

use crate::server::Server;

/// Claims the queries that wisedb places on one VM, and runs them on that VM's own server.
///
/// Connection strings are libpq's, as key=value pairs or a URL. Give passwords through the
/// environment, as other users can see a command line. SIGTERM lets the running query finish and
/// then gives the VM back; a second one cancels the query.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// The database that has the wisedb extension
    #[arg(long, env = "WISEDB_QUEUE", hide_env_values = true, value_name = "CONNECTION")]
    queue: String,
    /// The server to run queries on
    #[arg(long, env = "WISEDB_TARGET", hide_env_values = true, value_name = "CONNECTION")]
    target: String,
    /// This VM's id in wisedb.vms [default: take one that is requested]
    #[arg(long, env = "WISEDB_VM")]
    vm: Option<i64>,
    /// Take only a VM of this type
    #[arg(long, env = "WISEDB_VM_TYPE", conflicts_with = "vm")]
    vm_type: Option<String>,
    /// Take only a VM of this model
    #[arg(long, env = "WISEDB_MODEL", conflicts_with = "vm")]
    model: Option<String>,
    /// Milliseconds between heartbeats; keep it well under wisedb.lease
    #[arg(long, env = "WISEDB_HEARTBEAT_MS", default_value_t = 2000, value_parser = clap::value_parser!(u64).range(10..=3_600_000))]
    heartbeat_ms: u64,
}

fn run(arguments: Arguments) -> Result<()> {
    let heartbeat = Duration::from_millis(arguments.heartbeat_ms);
    let queue = queue::Queue::new(Server::parse(&arguments.queue).context("--queue")?);
    let mut executor = serve::Executor::new(queue, Server::parse(&arguments.target).context("--target")?, heartbeat)?;
    match arguments.vm.map_or_else(|| executor.take_vm(arguments.vm_type, arguments.model), |vm| Ok(Some(vm)))? {
        Some(vm) => executor.serve(vm),
        None => {
            eprintln!("no VM is wanted");
            Ok(())
        }
    }
}

fn main() -> ExitCode {
    // A stray argument may be half of an unquoted connection string, so it is not echoed.
    let arguments = Arguments::try_parse().unwrap_or_else(|error| match error.kind() {
        clap::error::ErrorKind::UnknownArgument => clap::Error::raw(
            error.kind(),
            "unexpected argument; put quotes around connection strings, and see --help\n",
        )
        .exit(),
        _ => error.exit(),
    });
    run(arguments).map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
