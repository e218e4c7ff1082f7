//! Plans a batch of any size, by the linear program that suits its shape.

use super::{Incumbent, Tolerance, bound, fluid, patterns, windows};
use crate::problem::{Billing, Instance, Meter, Penalty, SECOND, Target};

/// With up to this many kinds the pattern solver takes milliseconds, whatever the shape.
const FEW_KINDS: usize = 16;
/// With more than this many it takes seconds.
const MANY_KINDS: usize = 50;
/// From this many queries a VM, the fluid bound is within a fraction of a percent of the pattern solver's.
const LONG_QUEUE: u64 = 10;
/// The fluid solver's work limit, which is about half a second.
const FLUID_STEPS: u64 = 50_000_000;
/// In that time annealing packs even short queues well up to this many queries, and can place at most this many.
const WELL_ANNEALED: u64 = 3000;
const MOST_ANNEALED: u64 = 200_000;
/// The part of the work limit that is kept for improving the pattern solver's plan.
const WINDOWS_PART: u64 = 8;

/// Improves `best`, and returns a bound on the cost of every plan that scores no worse.
pub fn solve(instance: &Instance, best: &mut Incumbent, tolerance: Tolerance, meter: &mut Meter) -> f64 {
    if best.violates(instance) {
        // The caps may put a hard goal out of reach; a steep penalty then finds the least violation.
        let steep = steep_penalty(instance, best);
        let mut rival = Incumbent::new(&steep, best.plan.clone());
        meter.within(meter.left() / 2, |meter| solve(&steep, &mut rival, tolerance, meter));
        best.offer(instance, rival.plan.arranged(instance));
    }
    let Progress { mut bound, is_settled } = as_fluid(instance, best, tolerance, meter);
    if is_settled {
        return bound;
    }
    let for_windows = meter.left() / WINDOWS_PART;
    if !best.violates(instance) {
        bound =
            meter.within(meter.left() - for_windows, |meter| patterns::solve(instance, best, tolerance, bound, meter));
    }
    let enough = bound + tolerance.after(meter.spent()).gap(instance, best.score.money);
    meter.within(for_windows, |meter| windows::improve(instance, best, enough, meter));
    bound.min(best.score.money)
}

pub struct Progress {
    pub bound: f64,
    /// Whether the pattern solver would add nothing that is worth its time.
    pub is_settled: bool,
}

/// Runs the fluid solver, if the batch has the shape for it.
pub fn as_fluid(instance: &Instance, best: &mut Incumbent, tolerance: Tolerance, meter: &mut Meter) -> Progress {
    let is_within = |best: &Incumbent, bound: f64, tolerance: Tolerance| {
        best.costs_at_most(instance, bound + tolerance.gap(instance, best.score.money))
    };
    let (kinds, queries) = (instance.present().count(), instance.queries());
    let is_long = queries >= LONG_QUEUE * best.plan.vm_count();
    let suits = match instance.target {
        _ if kinds <= FEW_KINDS || queries > MOST_ANNEALED || instance.billing == Billing::BySlotInWholeVms => false,
        Target::Total { .. } => true,
        _ => is_long || (kinds > MANY_KINDS && queries <= WELL_ANNEALED),
    };
    let (mut bound, mut patterns_are_slow) = (bound::quick(instance, best.score), false);
    if suits && !best.violates(instance) && !is_within(best, bound, tolerance) {
        let steps = (meter.left() / 2).min(FLUID_STEPS);
        bound = bound.max(meter.within(steps, |meter| fluid::solve(instance, best, tolerance, meter)));
        patterns_are_slow = is_long && kinds > MANY_KINDS;
    }
    // Groups of kinds lose more than long queues leave to gain.
    let is_settled = is_within(best, bound, tolerance)
        || patterns_are_slow && (kinds > patterns::MOST_KINDS || is_within(best, bound, tolerance.after(u64::MAX)));
    Progress { bound: bound.min(best.score.money), is_settled }
}

/// A penalty under which being late by one typical query costs as much as hundreds of VMs.
pub fn steep_penalty(instance: &Instance, best: &Incumbent) -> Instance {
    let work: f64 = instance.present().map(|kind| instance.fastest(kind) as f64 * instance.counts[kind] as f64).sum();
    let typical_seconds = work / instance.queries() as f64 / SECOND as f64;
    let typical_vm = (best.score.money / best.plan.vm_count() as f64).max(1e-9);
    instance.with_penalty(Penalty::new(300.0 * typical_vm / typical_seconds, 0.0))
}
