//! A stand-in for all that surrounds a policy, on a virtual clock. The tuner, `simulate` and the tests run in it.
//!
//! - `simulator` is the loop, and does what the queue's tables and the executors do.
//! - `vms` boot and run jobs, and `dependencies` hold a job back until its parents are done.
//! - `faults` chooses from a seed which VMs fail, and when the worker restarts or a model is retrained.
//! - `record` is what goes in and what comes out.

mod dependencies;
mod faults;
mod record;
mod simulator;
mod vms;

pub use self::dependencies::Dependencies;
pub use self::faults::{Faults, NoWorker, Reload};
pub use self::record::{Execution, Record, Rental, Submission};
pub use self::simulator::Simulator;
