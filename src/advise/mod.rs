//! Helping a person choose a goal and trust a plan.

pub mod budget;
pub(crate) mod charts;
pub mod estimate;
mod gantt;
pub(crate) mod html;
pub mod report;
pub mod responses;
pub mod rules;
pub mod strategies;
pub mod tighten;

use crate::batch::refine::{Effort, refine};
use crate::problem::{Control, Instance, Result};
use crate::search::{Incumbent, first_fit};

/// A refined plan under a goal that has no model, and its bound.
fn plan_without_tree(instance: &Instance, effort: Effort, control: &Control) -> Result<(Incumbent, f64)> {
    let packing = first_fit::pack(instance, first_fit::Order::Decreasing, control);
    control.check()?;
    let mut best = Incumbent::new(instance, packing.plan());
    let bound = refine(instance, &mut best, effort, control);
    control.check().map(|()| (best, bound))
}
