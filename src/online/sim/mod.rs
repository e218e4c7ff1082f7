//! The simulator.

mod dependencies;
mod faults;
mod record;
mod simulator;
mod vms;

pub use self::dependencies::Dependencies;
pub use self::faults::{Faults, NoWorker, Reload};
pub use self::record::{Execution, Record, Rental, Submission};
pub use self::simulator::Simulator;
