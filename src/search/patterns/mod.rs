//! Branch and price (Barnhart et al., 1998) over VM patterns. Its work follows the number of kinds, not of queries.
//!
//! A *pattern* p is one VM: a type, and a_cp queries of each kind c in their best order. Its cost is its bill and its
//! queries' own penalties. The *master program* chooses how many VMs x_p run each pattern, as Gilmore and Gomory (1961)
//! do for cutting stock:
//!
//! ```text
//! minimize    Σ_p cost_p · x_p
//! subject to  Σ_p a_cp · x_p ≥ count_c               for each kind c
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

use super::{Incumbent, Tolerance};
use crate::problem::groups::{Groups, Rounding};
use crate::problem::{Instance, Meter, Plan};

/// Beyond this many kinds, the linear program works on groups of them.
pub const MOST_KINDS: usize = 100;

/// Improves `best`, and returns a bound on the cost of every plan that scores no worse. One is `known` already.
pub fn solve(instance: &Instance, best: &mut Incumbent, tolerance: Tolerance, known: f64, meter: &mut Meter) -> f64 {
    let groups = Groups::of(instance, MOST_KINDS);
    let strict = instance.penalty.is_hard().then(|| instance.with(instance.counts.clone(), instance.reachable.clone()));
    let grouped = |rounding| groups.instance(strict.as_ref().unwrap_or(instance), rounding);
    let group_of = groups.index(instance.kinds());
    let from_best = |grouped: &Instance, plan: &Plan| {
        let plan = plan.renumbered(|kind| group_of[kind]);
        let plan = if plan.is_valid_for(grouped) { plan.arranged(grouped) } else { super::first_fit::start(grouped) };
        Incumbent::new(grouped, plan)
    };

    let mut proven = known;
    if let Some(upper) = grouped(Rounding::Pessimistic) {
        let mut found = from_best(&upper, &best.plan);
        if found.violates(&upper) {
            found.offer(&upper, super::first_fit::start(&upper));
        }
        let (steps, known) = if groups.is_exact() { (meter.left(), known) } else { (meter.left() / 2, 0.0) };
        let bound = meter.within(steps, |meter| branch::run(&upper, &mut found, tolerance, known, meter));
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
