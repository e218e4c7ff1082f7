//! The model's tree, online.

mod cache;
mod plan;
mod repack;

pub use self::cache::{CACHED_TREE_SAMPLES, Training, TreeCache, WaitedTree};
pub use self::plan::{RentedSlot, TREE_JOBS, plan_by_tree};
pub use self::repack::repack;
