//! Plans for VMs that run several queries at once.
//!
//! The rest of the search treats each slot as a VM at its share of the price. No real plan costs less
//! than that, so its bounds hold. Its plans pay more once slots are gathered into VMs, because a slot
//! that ends early, or is empty, is billed until its VM's last one ends. These steps win that back:
//!
//! 1. [`fill`] lets each VM's queries start as soon as any of its slots is free.
//! 2. [`level`] trades queries between slots, so that each VM's slots end together.
//! 3. [`refit`] moves the slots that suit their VMs worst to other types, or to fewer or more VMs.
//! 4. [`exhaustive`] search proves the optimum of a few queries.

mod deal;
pub mod exhaustive;
mod level;
mod refit;

pub use deal::fill;

use super::{Incumbent, Tolerance, bound, first_fit, large};
use crate::problem::price::finishing_after;
use crate::problem::{Billing, Control, Instance, Meter, Micros, Plan, Target, price};

/// Gathering wastes some of a VM anyway, so single slots are planned only to within this share of one.
const VM_TOLERANCE: f64 = 0.03;
/// Levelling stops this many times further from the bound than the search for single slots would, and
/// refitting this many. Both take about as long as that search, and can gain little once they are so near.
const LEVEL_TOLERANCE: f64 = 5.0;
const REFIT_TOLERANCE: f64 = 25.0;
/// Under an average goal a VM's slots cannot end together, and the fluid solver stops this many times further out.
const AVERAGE_TOLERANCE: f64 = 10.0;
/// Up to this many queries exhaustive search gets `TINY_STEPS`, in which it nearly always ends.
const TINY: u64 = 9;
const TINY_STEPS: u64 = 100_000_000;
/// Up to this many it is worth a short try.
const SMALL: u64 = 16;
const SMALL_STEPS: u64 = 300_000;

/// Improves `best`, and returns a bound on the cost of every plan that scores no worse.
pub fn solve(instance: &Instance, best: &mut Incumbent, tolerance: Tolerance, steps: u64, control: &Control) -> f64 {
    let meter = &mut control.meter(steps);
    let relaxed = instance.clone().billed(Billing::BySlotInWholeVms);
    let of_total = tolerance.of_total.max(VM_TOLERANCE / price(instance, &best.plan).vms as f64);
    let loose = Tolerance { of_total, of_avoidable: 1.0 };
    let times = if let Target::Total { .. } = instance.target { AVERAGE_TOLERANCE } else { 1.0 };
    let for_fluid = Tolerance { of_total: times * tolerance.of_total, of_avoidable: times * tolerance.of_avoidable };
    let fluid = large::as_fluid(instance, best, for_fluid, meter);
    if fluid.is_settled {
        return fluid.bound.max(bound::dearest_vm(instance)).min(best.score.money);
    }
    let (by_slot, bound) = plan_slots(&relaxed, best.plan.clone(), loose, meter);
    let bound = bound.max(fluid.bound).max(bound::dearest_vm(instance));
    let within = |times: f64| bound * (1.0 + times * tolerance.of_total + 1e-9);

    let whole_rows = in_whole_rows(&relaxed, &by_slot);
    if !offer_levelled(instance, by_slot, best, within(LEVEL_TOLERANCE), meter) {
        level::improve(instance, best, within(LEVEL_TOLERANCE), meter);
    }
    if let Some(stricter) = whole_rows.filter(|_| !best.costs_at_most(instance, within(REFIT_TOLERANCE))) {
        let (by_slot, _) = plan_slots(&stricter, first_fit::start(&stricter), loose, meter);
        offer_levelled(instance, by_slot, best, within(LEVEL_TOLERANCE), meter);
    }
    refit::improve(instance, best, within(REFIT_TOLERANCE), meter);

    let exact_steps = if instance.queries() <= TINY { TINY_STEPS } else { SMALL_STEPS };
    let is_open = instance.queries() <= SMALL && !best.costs_at_most(instance, within(0.0));
    if is_open && exhaustive::search(instance, best, &mut control.meter(exact_steps)) {
        return best.score.money;
    }
    bound.min(best.score.money)
}

/// Returns the plan and its bound.
fn plan_slots(relaxed: &Instance, start: Plan, tolerance: Tolerance, meter: &mut Meter) -> (Plan, f64) {
    let (mut best, steps) = (Incumbent::new(relaxed, start), meter.left());
    let bound = meter.within(steps / 4 * 3, |meter| large::solve(relaxed, &mut best, tolerance, meter));
    (best.plan, bound)
}

fn offer_levelled(instance: &Instance, by_slot: Plan, best: &mut Incumbent, enough: f64, meter: &mut Meter) -> bool {
    let mut levelled = Incumbent::new(instance, fill(instance, by_slot));
    level::improve(instance, &mut levelled, enough, meter);
    best.offer(instance, levelled.plan)
}

/// A percentile goal lets some queries run past the deadline, and they keep a whole VM waiting unless
/// each of its slots has one. This is the instance without the excuses that do not make up such a row.
fn in_whole_rows(relaxed: &Instance, plan: &Plan) -> Option<Instance> {
    let Target::Rank { deadline, .. } = relaxed.target else { return None };
    let percentile = deadline + price(relaxed, plan).violation as Micros;
    let mut late = vec![0; relaxed.types()];
    for (vm, copies) in &plan.vms {
        late[vm.vm_type] += finishing_after(relaxed, vm, percentile) * copies;
    }
    let excused = (0..relaxed.types()).map(|vm_type| late[vm_type] - late[vm_type] % relaxed.slots(vm_type)).sum();
    (excused < late.iter().sum()).then(|| relaxed.with(relaxed.counts.clone(), Target::Rank { deadline, excused }))
}
