//! Online scheduling as a pure state machine: events and a clock in, decisions out. The background
//! worker and the simulator both drive it.

mod adaptive;
pub mod autoscale;
pub mod autotune;
pub mod estimate;
mod event;
mod job;
mod options;
pub mod pipeline;
mod placement;
mod policy;
pub mod routing;
mod scheduler;
pub mod sim;
pub mod state;
pub mod tree;

pub use self::adaptive::{Adaptive, Chore, Done};
pub use self::event::{Event, PastRun, Place, Role, VmId, VmState};
pub use self::job::{Job, QueryId};
pub use self::options::Options;
pub use self::placement::{Placement, Placer, ROWS_A_CYCLE};
pub use self::policy::{Decision, Output, Policy};
