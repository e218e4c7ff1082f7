//! Learning a decision tree from optimal schedules.

pub mod allotted;
mod effort;
mod fallback;
pub mod features;
mod fit;
mod learner;
pub mod model;
pub mod policy;
pub mod samples;
pub mod train;
pub mod tree;
mod tune;

pub use model::{Model, Settings};
pub use samples::Samples;
pub use train::{Summary, Trained, shift, train};
