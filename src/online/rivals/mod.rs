//! The policies that wisedb is compared with.

mod baseline;
mod bound_pool;
mod paper;

pub use self::baseline::{Baseline, Rival};
pub use self::paper::Paper;
