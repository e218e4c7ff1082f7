//! Planning a batch: by the tree, by refinement, exactly, or by a baseline heuristic.

mod method;
mod planner;
pub mod refine;
mod rows;

pub use method::Method;
pub use planner::{Planned, Planner};
pub use rows::{Row, rows};
