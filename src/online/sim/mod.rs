//! The simulator.

mod dependencies;
mod simulator;

pub use self::dependencies::Dependencies;
pub use self::simulator::{Execution, Record, Rental, Submission, replay};
