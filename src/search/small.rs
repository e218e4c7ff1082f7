//! Solves a small instance: exactly if the work limit allows, and otherwise as well as it can.

use super::astar::{self, Guide, Outcome};
use super::{Incumbent, first_fit, local};
use crate::problem::{Instance, Meter, Plan};

/// `hint` is a plan to beat, such as the optimum under a neighbouring goal.
pub fn solve(instance: &Instance, hint: Option<Plan>, guide: Guide, meter: &mut Meter) -> (Incumbent, Outcome) {
    let mut best = Incumbent::new(instance, first_fit::start(instance));
    if let Some(hint) = hint {
        best.offer(instance, hint);
    }
    // First fit is a poor guide to VM types, and a good incumbent prunes the search.
    if instance.types() > 1 {
        meter.within(meter.left() / 4, |meter| local::improve(instance, &mut best, meter));
    }
    let outcome = meter.within(meter.left() / 8 * 7, |meter| astar::search(instance, &mut best, guide, meter));
    if !outcome.proved {
        local::improve(instance, &mut best, meter);
    }
    (best, outcome)
}
