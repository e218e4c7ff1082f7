//! Where in its lane a job waits.

use crate::online::estimate::{Estimate, Estimator, delays};
use crate::online::event::Place;
use crate::online::job::Job;
use crate::online::state::{Lane, Queued, State};
use crate::problem::duration::scale;
use crate::problem::{Goals, Metric, Micros};

/// Slack is reckoned on the duration that this share of runs exceed.
pub const SLACK_QUANTILE: f64 = 0.1;
/// Under an average goal, the most deadlines by which short jobs overtake a long one.
const AVERAGE_OVERTAKING: f64 = 12.0;
/// In a lane that is swamped, a job lets shorter ones pass for this many times its own duration.
const SWAMPED_OVERTAKING: f64 = 20.0;
/// Under a percentile goal, a job that is this likely to be late even if it starts now is written off.
const HOPELESS: f64 = 0.7;
/// It then lets others pass for this many deadlines.
const WRITTEN_OFF_FOR: f64 = 3.0;
/// How far down a lane such jobs are looked for. They gather at its head.
const JOBS_JUDGED: usize = 16;

/// A job goes as far forward as the most demanding of its goals would have it. Ranks are times, so whatever its class,
/// every job is first in the end.
pub fn rank(job: &Job, duration: Estimate, estimator: &Estimator) -> i64 {
    job.goals.iter().map(|goal| rank_under(goal, job, duration, &estimator.goals)).fold(i64::MAX, i64::min)
}

/// Where each job has its own deadline, the one with the least slack goes first. Under an average goal
/// short jobs overtake long ones, but by a bounded time, so that none waits for ever.
fn rank_under(goal: usize, job: &Job, duration: Estimate, goals: &Goals) -> i64 {
    let job = job.seen_by(goal, goals);
    let length = duration.mean() / (duration.mean() + job.allowed() as f64) * job.allowed() as f64;
    let shift = match goals.goal(goal).metric {
        Metric::Max { .. } | Metric::PerQuery { .. } => -duration.exceeded_by(SLACK_QUANTILE),
        Metric::Average { .. } => AVERAGE_OVERTAKING * length,
        Metric::Percentile { .. } => 0.0,
    };
    job.deadline.saturating_add(shift as i64)
}

/// Where a lane is at its cap and a new job will be late whatever the order, the total lateness is least if short jobs
/// go first. Deadlines that differ, as in a pipeline, say more than durations do, and are left to rule.
pub fn behind_shorter_jobs(mut queued: Queued, state: &State) -> Queued {
    let (pool, lane, job) = (state.fleet.pool(queued.place.lane), state.queue.lane(queued.place.lane), &queued.job);
    let is_max = |goal: usize| matches!(state.estimator.goals.goal(goal).metric, Metric::Max { .. });
    let has_common_deadline = job.goals.iter().all(is_max) && job.kind.deadline.is_none();
    let is_swamped = lane.up_to(job.tier).work > pool.serving_slots() as f64 * job.allowed() as f64;
    if has_common_deadline && pool.room() == 0 && is_swamped {
        queued.place.rank = queued.place.rank.saturating_add((SWAMPED_OVERTAKING * queued.work) as i64);
    }
    queued
}

/// Under a percentile goal a job that will be late anyway should not make others late. These are such
/// jobs at the head of a lane, each with a rank further back, as far as its other goals allow.
pub fn written_off(lane: &Lane, estimator: &Estimator, now: Micros) -> Vec<Queued> {
    let (goals, mut moved) = (&*estimator.goals, Vec::new());
    let is_percentile = |goal: usize| matches!(goals.goal(goal).metric, Metric::Percentile { .. });
    for &queued in lane.iter().take(JOBS_JUDGED).filter(|queued| queued.job.goals.iter().any(is_percentile)) {
        let Queued { job, place, .. } = queued;
        let Some(duration) = estimator.estimate(&job, place.lane).filter(|_| !queued.is_planned) else { continue };
        let is_hopeless =
            |goal: usize| is_percentile(goal) && delays(&job.seen_by(goal, goals), duration, now).misses > HOPELESS;
        let rank_now = |goal: usize| match job.seen_by(goal, goals) {
            seen if is_hopeless(goal) => seen.deadline + scale(seen.allowed(), WRITTEN_OFF_FOR),
            _ => rank_under(goal, &job, duration, goals),
        };
        let rank = job.goals.iter().map(rank_now).fold(i64::MAX, i64::min);
        if place.rank < rank && job.goals.iter().any(is_hopeless) {
            moved.push(Queued { place: Place { rank, ..place }, ..queued });
        }
    }
    moved
}
