//! The drivers that come with the provisioner, and what they have in common.

#![forbid(unsafe_code)]

pub mod failure;
pub mod local;
pub mod rds;

use std::io::ErrorKind;
use std::process::{Command, ExitCode, Stdio};

use wisedb_client::pq::{Settings, pair};

use crate::failure::{Kind, Result};

pub type VmId = u64;

/// Each call is safe to repeat.
pub trait Driver: Sized {
    fn new(queue_id: &str) -> Result<Self>;
    /// Returns the machine's connection string, once its database is up.
    fn start(&self, id: VmId, vm_type: &str) -> Result<String>;
    fn stop(&self, id: VmId) -> Result<()>;
    fn list(&self) -> Result<Vec<VmId>>;
}

/// An empty one counts as not set.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn settings(name: &str) -> Result<Settings> {
    Settings::parse(&variable(name).unwrap_or_default()).map_err(|fault| Kind::WrongSettings.because(fault.at(name)))
}

/// How to connect to a machine, apart from its address: as to the queue, but for what `WISEDB_TARGET` says.
fn login() -> Result<Settings> {
    let target = settings("WISEDB_TARGET")?;
    let not_inherited: &[&str] = if target.get("user").is_some() { &["password"] } else { &[] };
    let queue = settings("WISEDB_QUEUE")?.without(not_inherited);
    Ok(queue.with(target).without(&["host", "hostaddr", "port", "target_session_attrs"]))
}

/// It overrides what the environment or a service file says about finding the primary.
fn address(host: &str, port: u16) -> String {
    format!("{} hostaddr='' port={port} target_session_attrs=any", pair("host", host))
}

/// Returns what it printed. The failure has what it complained of.
fn run(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output().map_err(|error| {
        let is_missing = matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied);
        let kind = if is_missing { Kind::WrongSettings } else { Kind::TryAgain };
        kind.because(format!("{name}: {error}"))
    })?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(Kind::Other.because(complaint.split_whitespace().collect::<Vec<_>>().join(" ")));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn answer<D: Driver>(arguments: &[&str]) -> Result<()> {
    let id = |text: &str| text.parse().map_err(|_| Kind::Other.because(format!("{text:?} is not an id")));
    let driver = || {
        let queue_id = variable("WISEDB_QUEUE_ID").filter(|id| id.bytes().all(|byte| byte.is_ascii_alphanumeric()));
        D::new(&queue_id.ok_or_else(|| {
            Kind::WrongSettings.because("WISEDB_QUEUE_ID must be set, to what wisedb.queue_id() gives")
        })?)
    };
    match *arguments {
        ["start", vm, vm_type] => println!("{}", driver()?.start(id(vm)?, vm_type)?),
        ["stop", vm] => driver()?.stop(id(vm)?)?,
        ["list"] => {
            for vm in driver()?.list()? {
                println!("{vm}");
            }
        }
        _ => {
            return Err(
                Kind::Other.because("wisedb-provisioner calls this driver with: start ID VM_TYPE, stop ID, or list")
            );
        }
    }
    Ok(())
}

pub fn main<D: Driver>() -> ExitCode {
    let arguments: Vec<String> = std::env::args_os().skip(1).map(|each| each.to_string_lossy().into()).collect();
    let Err(failure) = answer::<D>(&arguments.iter().map(String::as_str).collect::<Vec<_>>()) else {
        return ExitCode::SUCCESS;
    };
    eprintln!("{failure}");
    ExitCode::from(failure.kind as u8)
}
