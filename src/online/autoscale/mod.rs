//! How many VMs to have, and when.

mod backlog;
mod demand;
mod forecast;
mod review;
mod spares;

pub use self::backlog::{Growth, best_count, carry_out, growth};
pub use self::demand::Demand;
pub use self::forecast::Forecast;
pub use self::review::{JOBS_PER_ARRIVAL, ReviewTimer};
pub use self::spares::{Idle, is_short, judge_idle};
