//! The model's tree, for jobs that have waited. This is the paper's online method (its section 6.3).
//!
//! - `cache` holds a tree for each length of wait, and has the missing ones trained aside.
//! - `plan` has such a tree plan the waiting jobs as a batch.
//! - `repack` takes that plan in place of the queue's own order, if a forecast finds it cheaper.

mod cache;
mod plan;
mod repack;

pub use self::cache::{CACHED_TREE_SAMPLES, Training, TreeCache, WaitedTree};
pub use self::plan::{RentedSlot, TREE_JOBS, plan_by_tree};
pub use self::repack::repack;
