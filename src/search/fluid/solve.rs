//! From candidates to plans: each new one gets a short run of annealing, and the best of them a long one.

use super::branch::Tree;
use super::draft::Draft;
use super::{anneal, rounding};
use crate::problem::{Instance, Meter, Score};
use crate::search::{Incumbent, Tolerance};

/// The parts of the work limit that go to branching, to all the short runs of annealing, and to each.
const BRANCHING_PART: u64 = 3;
const TRIALS_PART: u64 = 3;
const TRIAL_PART: u64 = 16;

/// Improves `best`, which must not break a hard goal needlessly. Returns a bound on the cost of every plan that doesn't.
pub fn solve(instance: &Instance, best: &mut Incumbent, tolerance: Tolerance, meter: &mut Meter) -> f64 {
    let steps = meter.left();
    let mut tree = Tree::new(instance, best, tolerance);
    let mut anneal = |tree: &mut Tree, draft: &Draft, meter: &mut Meter| {
        let enough = tree.bound() + tolerance.gap(instance, tree.ceiling);
        let (found, draft) = anneal::run(instance, draft, best, enough, meter);
        tree.ceiling = best.score.money;
        (found.score, draft)
    };
    let (mut branching, mut trials) = (steps / BRANCHING_PART, steps / TRIALS_PART);
    let mut leader: Option<(Score, Draft)> = None;
    loop {
        let before = meter.left();
        let Some(candidate) = meter.within(branching, |meter| tree.next_candidate(meter)) else { break };
        branching = branching.saturating_sub(before - meter.left());
        if candidate.is_new && trials > 0 {
            let draft = rounding::draft(&candidate.relaxation, &candidate.solution);
            let trial = meter.within(steps / TRIAL_PART, |meter| anneal(&mut tree, &draft, meter));
            trials = trials.saturating_sub(steps / TRIAL_PART);
            if leader.as_ref().is_none_or(|(score, _)| trial.0.beats(*score)) {
                leader = Some(trial);
            }
        }
    }
    if let Some((_, draft)) = leader {
        anneal(&mut tree, &draft, meter);
    }
    tree.bound()
}
