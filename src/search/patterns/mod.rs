//! Branch and price (Barnhart et al., 1998) over VM patterns. Its work follows the number of classes, not of queries.
//!
//! A *pattern* p is one VM: a type, and a_cp queries of each class c in their best order. Its cost is its bill and its
//! queries' own penalties. The *master program* chooses how many VMs x_p run each pattern, as Gilmore and Gomory (1961)
//! do for cutting stock:
//!
//! ```text
//! minimize    Σ_p cost_p · x_p
//! subject to  Σ_p a_cp · x_p ≥ count_c               for each class c
//!             Σ_{p of type t} x_p ≤ max_vms_t        for each type t with a cap
//!             Σ_p responses_p · x_p ≤ budget         under an average goal, or else the excess is paid for
//!             x ≥ 0
//! ```
//!
//! Where a late query costs the same however late it is, it is a column of its own, called a *tail*, and patterns hold
//! only what is on time. Further rows then keep the tails within a percentile's allowance, and on types that are rented.
//!
//! - [`columns`] has these rows and columns, and [`program`] the master restricted to the patterns known so far.
//! - [`pricing`] finds patterns of negative reduced cost, and [`master`] adds them until there are none.
//! - [`dive`] rounds the solution to plans.
//! - [`branch`] closes the gap between the two, by branching on whole numbers of VMs.
//!
//! Every bound is a Lagrangian bound, worked out from the duals alone, so it holds whatever the LP solver's accuracy.

mod any_order;
mod branch;
mod columns;
mod completion;
mod dive;
mod dual_weights;
mod knapsack;
mod master;
mod pricing;
mod program;

pub use dual_weights::dual_weights;

use super::{Incumbent, bound};
use crate::problem::groups::{Groups, Rounding};
use crate::problem::{Instance, Meter, Penalty, Plan, SECOND};

/// Beyond this many classes, the linear program works on groups of them.
const MOST_CLASSES: usize = 100;

/// How close to its bound a plan must be for the search to stop.
#[derive(Clone, Copy)]
pub struct Tolerance {
    /// As a share of the plan's cost, and of the part of it that any plan could avoid.
    pub of_total: f64,
    pub of_avoidable: f64,
}

impl Tolerance {
    pub const EXACT: Self = Self { of_total: 0.0, of_avoidable: 0.0 };
    pub const ROUGH: Self = Self { of_total: 2e-3, of_avoidable: 0.04 };
    pub const CLOSE: Self = Self { of_total: 2e-4, of_avoidable: 4e-3 };

    /// The gap that is left unexplored under a plan costing `cost`; never less than rounding error.
    pub fn gap(self, instance: &Instance, cost: f64) -> f64 {
        (self.of_total * cost).min(self.of_avoidable * (cost - bound::floor(instance))).max(cost * 1e-8)
    }
}

/// Improves `best`, and returns a bound on the cost of every plan that scores no worse.
pub fn solve(instance: &Instance, best: &mut Incumbent, tolerance: Tolerance, meter: &mut Meter) -> f64 {
    let violates = |best: &Incumbent| best.score.violation > instance.unavoidable.violation;
    if violates(best) {
        // The caps may put a hard goal out of reach; a steep penalty then finds the least violation.
        let steep = steep_penalty(instance, best);
        let mut rival = Incumbent::new(&steep, best.plan.clone());
        meter.within(meter.left() / 2, |meter| solve(&steep, &mut rival, tolerance, meter));
        best.offer(instance, rival.plan.arranged(instance));
    }
    let quick = bound::quick(instance, best.score);
    if violates(best) || best.score.money - quick <= tolerance.gap(instance, best.score.money) {
        return quick.min(best.score.money);
    }
    let groups = Groups::of(instance, MOST_CLASSES);
    let strict = instance.penalty.is_hard().then(|| instance.with(instance.counts.clone(), instance.reachable.clone()));
    let grouped = |rounding| groups.instance(strict.as_ref().unwrap_or(instance), rounding);
    let group_of = groups.index(instance.classes());
    let from_best = |grouped: &Instance, plan: &Plan| {
        let plan = plan.renumbered(|class| group_of[class]);
        let plan = if plan.is_valid_for(grouped) { plan.arranged(grouped) } else { super::first_fit::start(grouped) };
        Incumbent::new(grouped, plan)
    };

    let mut proven = quick;
    if let Some(upper) = grouped(Rounding::Pessimistic) {
        let mut found = from_best(&upper, &best.plan);
        if violates(&found) {
            found.offer(&upper, super::first_fit::start(&upper));
        }
        let steps = if groups.is_exact() { meter.left() } else { meter.left() / 2 };
        let bound = meter.within(steps, |meter| branch::run(&upper, &mut found, tolerance, meter));
        best.offer(instance, groups.expand(instance, &found.plan).arranged(instance));
        if groups.is_exact() {
            proven = proven.max(bound);
        }
    }
    if let Some(lower) = grouped(Rounding::Optimistic).filter(|_| !groups.is_exact()) {
        proven = proven.max(branch::root_bound(&lower, &mut from_best(&lower, &best.plan), meter));
    }
    proven.min(best.score.money)
}

/// A penalty under which being late by one typical query costs as much as hundreds of VMs.
fn steep_penalty(instance: &Instance, best: &Incumbent) -> Instance {
    let work: f64 =
        instance.present().map(|class| instance.fastest(class) as f64 * instance.counts[class] as f64).sum();
    let typical_seconds = work / instance.queries() as f64 / SECOND as f64;
    let typical_vm = (best.score.money / best.plan.vm_count() as f64).max(1e-9);
    instance.with_penalty(Penalty::new(300.0 * typical_vm / typical_seconds, 0.0))
}
