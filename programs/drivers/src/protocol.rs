//! The calls that a provisioner makes of a driver, and how they are answered.

use std::process::ExitCode;

use crate::environment::variable;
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
