//! The scheduler chooses its own knobs.

mod trial;
mod tuner;

pub use self::trial::Trial;
pub use self::tuner::{ARRIVALS_REPLAYED, Tuner};
