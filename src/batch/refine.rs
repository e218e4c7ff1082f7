//! Refines a plan towards the optimum, and proves how close it got.

use crate::problem::{Control, Instance, Meter};
use crate::search::{Incumbent, Tolerance, astar, large, slots};

/// Up to this many queries, A* usually proves the optimum sooner than the pattern solver.
const SMALL: u64 = 20;
/// Up to this many, it is worth trying last.
pub const SEARCHABLE: u64 = 40;
/// About a tenth of a second.
const BRIEF_STEPS: u64 = 12_000_000;

#[derive(Clone, Copy)]
pub enum Effort {
    /// A few milliseconds, while queries wait to be placed.
    Quick,
    /// For comparing goals, where a fraction of a percent does not matter.
    Rough,
    /// The same in less time, for each of a series of like batches.
    Brief,
    Best,
    Exact,
}

/// Returns a bound on the cost of every plan that scores no worse than the result.
pub fn refine(instance: &Instance, best: &mut Incumbent, effort: Effort, control: &Control) -> f64 {
    let usual_steps = 150_000 * (instance.kinds().clamp(10, 50) as u64).pow(2);
    let (tolerance, steps) = match effort {
        Effort::Quick => (Tolerance::ROUGH, 2_000_000),
        Effort::Rough => (Tolerance::ROUGH, usual_steps / 4),
        Effort::Brief => (Tolerance::ROUGH, (usual_steps / 4).min(BRIEF_STEPS)),
        Effort::Best => (Tolerance::CLOSE, usual_steps),
        Effort::Exact => (Tolerance::EXACT, 500_000_000),
    };
    if instance.has_slots() {
        return slots::solve(instance, best, tolerance, steps, control);
    }
    let (queries, mut meter) = (instance.queries(), control.meter(steps));
    let proves = |best: &mut Incumbent, meter: &mut Meter, steps| {
        meter.within(steps, |meter| search_exactly(instance, best, meter))
    };
    if queries <= SMALL && proves(best, &mut meter, 1_000_000) {
        return best.score.money;
    }
    let large_steps = if queries <= SEARCHABLE { steps / 8 * 5 } else { steps };
    let bound = meter.within(large_steps, |meter| large::solve(instance, best, tolerance, meter));
    let enough = bound + tolerance.gap(instance, best.score.money);
    if !best.costs_at_most(instance, enough) && queries <= SEARCHABLE && proves(best, &mut meter, steps / 3) {
        return best.score.money;
    }
    bound.min(best.score.money)
}

/// Improves `best`, and says whether it is now known to be optimal.
pub fn search_exactly(instance: &Instance, best: &mut Incumbent, meter: &mut Meter) -> bool {
    if instance.has_slots() {
        instance.queries() <= SEARCHABLE && slots::exhaustive::search(instance, best, meter)
    } else {
        astar::search(instance, best, astar::Guide::default(), meter).proved
    }
}
