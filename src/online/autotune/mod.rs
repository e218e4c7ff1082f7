//! The scheduler chooses its own knobs.

mod steps;
mod tuner;

pub use self::tuner::{ARRIVALS_REPLAYED, Trial, Tuner};
