//! Planning a batch: by the tree, by refinement, exactly, or by a baseline heuristic.

mod classes;
mod method;
mod planner;
pub mod refine;
mod rows;

pub use classes::ByClass;
pub use method::Method;
pub use planner::{Planned, Planner};
pub use rows::{Row, rows};
