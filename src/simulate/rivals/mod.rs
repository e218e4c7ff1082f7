//! The policies that wisedb is compared with, each implemented once for `simulate`, `advise` and the benchmarks.
//!
//! | file | rival |
//! |---|---|
//! | `fixed` | A fleet that never changes, and the search for its best size |
//! | `threshold` | An autoscaler that watches the length of the queue, and has a minimum size |
//! | `timetable` | Minimum sizes by the clock, for that autoscaler |
//! | `first_fit` | Each query goes to the first VM where it is on time |
//! | `paper` | The model's tree alone |
//!
//! They stand for other systems, so each keeps its own order, and none uses the shared queue.

mod first_fit;
mod fixed;
mod paper;
mod threshold;
pub mod timetable;

pub use self::first_fit::FirstFit;
pub use self::fixed::{best_fixed_size, run_fixed};
pub use self::paper::Paper;
pub use self::threshold::{Script, Step, Threshold, Thresholds};
use crate::learn::Model;
use crate::online::autoscale::{Action, Reason, Scaling};
use crate::online::{Output, VmId};
use crate::problem::{Catalog, Kind, Micros, NEVER};

/// By template, the type that it runs on: `preferred` where it can, and otherwise the least late and then the cheapest.
pub fn homes(Model { catalog, goal, .. }: &Model, preferred: Option<usize>) -> Vec<usize> {
    let home = |template: usize| {
        let latency = |vm_type: usize| Kind::of_template(template).planned_latency(catalog, vm_type);
        let key = |&vm_type: &usize| {
            let end = catalog.vm_types[vm_type].lead_time() + latency(vm_type);
            let lateness = (end - goal.deadline_of(&catalog.templates[template])).max(0);
            (Some(vm_type) != preferred, lateness, (catalog.vm_types[vm_type].share().bill(end) * 1e12) as u128)
        };
        (0..catalog.vm_types.len()).filter(|&vm_type| latency(vm_type) < NEVER).min_by_key(key).unwrap_or(0)
    };
    (0..catalog.templates.len()).map(home).collect()
}

/// Requests a VM beside `count` others, unless its type is at its cap.
fn rent(catalog: &Catalog, vm_type: usize, count: usize, now: Micros, output: &mut Output) -> Option<VmId> {
    if count as u64 >= catalog.vm_types[vm_type].cap() {
        return None;
    }
    let vm = (output.scalings.new_vm_id)();
    let action = Action::Rent { vm, at: now };
    output.scalings.made.push(Scaling { vm_type, action, reason: Reason::Backlog, costs: None });
    Some(vm)
}

fn release(vm: VmId, vm_type: usize, output: &mut Output) {
    let action = Action::Release { vm };
    output.scalings.made.push(Scaling { vm_type, action, reason: Reason::IdleTimeout, costs: None });
}
