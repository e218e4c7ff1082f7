//! Which classes give way where a lane cannot grow, and some jobs must be late.
//!
//! Deadlines alone are the best order while they can all be met. Past that, the cost is least if the jobs whose delay
//! costs most for each second of their work go first (Smith's rule). So the cheaper classes are moved back, if a
//! forecast finds that better. They move by a bounded time, so that none starves.

use super::forecast::{Forecast, Request};
use crate::online::estimate::Estimator;
use crate::online::state::{Lane, Queued, State};
use crate::problem::Micros;
use crate::problem::classes::GoalSet;

/// A class moves back by this many of its deadlines for each time that it is cheaper than the dearest by this factor.
const STEP: (Micros, f64) = (5, 2.0);
const MOST_STEPS: f64 = 4.0;
/// Moving rewrites rows, so it must save this share of the delay.
const LEAST_SAVING: f64 = 0.02;

/// For each set of goals in the lane, what delay costs its jobs for each unit of their work.
fn dearness(lane: &Lane, estimator: &Estimator) -> Vec<(GoalSet, f64)> {
    let mut sums: Vec<(GoalSet, f64, f64, f64)> = Vec::new();
    for Queued { job, work, .. } in lane.iter() {
        let known = sums.iter().position(|sum| sum.0 == job.goals);
        let (_, jobs, allowed, all_work) = match known {
            Some(index) => &mut sums[index],
            None => sums.push_mut((job.goals, 0.0, 0.0, 0.0)),
        };
        (*jobs, *allowed, *all_work) = (*jobs + 1.0, *allowed + job.allowed() as f64, *all_work + work);
    }
    let of_set = |(goals, jobs, allowed, work): (GoalSet, f64, f64, f64)| {
        let rates = goals.iter().map(|goal| estimator.delay_price(goal, jobs as usize, 0.0).rates);
        let per_micro: f64 = rates.map(|rates| rates.response + rates.lateness + rates.miss * jobs / allowed).sum();
        (goals, per_micro * jobs / work.max(1.0))
    };
    sums.into_iter().map(of_set).collect()
}

/// The jobs that should have other ranks.
pub fn triage(lane: usize, state: &State, now: Micros) -> Vec<Queued> {
    let (pool, jobs, estimator) = (state.fleet.pool(lane), state.queue.lane(lane), &state.estimator);
    if !estimator.goals.has_classes() || jobs.len() <= pool.free_slots() || pool.serving_count() == 0 {
        return Vec::new();
    }
    let dearness = dearness(jobs, estimator);
    let dearest = dearness.iter().map(|&(_, each)| each).fold(0.0, f64::max);
    let arrange = |most_steps: f64| {
        let mut arrangement: Vec<Queued> = jobs.iter().copied().collect();
        for queued in arrangement.iter_mut().filter(|queued| !queued.is_planned) {
            let own = dearness.iter().find(|(goals, _)| *goals == queued.job.goals).map_or(dearest, |&(_, own)| own);
            let given_way = (dearest / own).log(STEP.1).min(most_steps) as Micros * STEP.0 * queued.job.allowed();
            queued.place.rank = queued.place.rank.saturating_add(given_way - queued.given_way);
            queued.given_way = given_way;
        }
        arrangement.sort_by_key(|queued| (queued.place.rank, queued.job.id));
        arrangement
    };
    let delay = |arrangement: &[Queued]| {
        Forecast::new(pool, arrangement.iter().copied(), &[], estimator, now).cost(Request { vms: 0, at: now }).delay
    };
    let standing: Vec<Queued> = jobs.iter().copied().collect();
    let is_other = |other: &Vec<Queued>| other.iter().zip(&standing).any(|(a, b)| a.job.id != b.job.id);
    let others = [0.0, MOST_STEPS].map(arrange).into_iter().filter(is_other).map(|other| (delay(&other), other));
    match others.min_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((least, mut best)) if least < (1.0 - LEAST_SAVING) * delay(&standing) => {
            best.retain(|queued| state.queue.get(queued.job.id).is_some_and(|before| before.place != queued.place));
            best
        }
        _ => Vec::new(),
    }
}
