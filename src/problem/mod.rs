//! Templates, VM types, goals, workloads and plans, and the one function that prices a plan.

pub mod catalog;
pub mod control;
pub mod duration;
mod entry;
pub mod error;
pub mod goal;
mod goal_text;
pub mod groups;
pub mod instance;
pub mod jobs;
pub mod limits;
pub mod machine;
pub mod moment;
pub mod order;
pub mod penalty;
pub mod plan;
pub mod precedence;
pub mod price;
pub mod spreadsheet;
pub mod timeline;
pub mod workload;
mod workload_json;

pub use catalog::{Catalog, Template, VmType};
pub use control::{Control, Meter};
pub use duration::{Micros, NEVER, SECOND};
pub use entry::Host;
pub use error::{Error, Fault, Result};
pub use goal::{Goal, Metric};
pub use instance::{Billing, Instance, Target};
pub use machine::{Machine, machines};
pub use penalty::{Penalty, Score};
pub use plan::{Plan, Run, Vm};
pub use price::{Price, price};
pub use timeline::Timeline;
pub use workload::{Class, Workload};
pub use workload_json::Arrival;
