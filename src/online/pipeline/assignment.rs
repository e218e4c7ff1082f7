//! Which VM types may run each step, and how urgent it is.
//!
//! A step's *home* is the cheapest type that its path has time for. Other types may take it if they
//! cost about the same, and so may dearer ones for as long as the cheaper ones have a cap. Deadlines
//! then pass backwards from children to parents, and a step's rank is the latest time it can start.

use super::network::{Network, Stage, Task};
use crate::online::event::Place;
use crate::online::job::QueryId;
use crate::online::routing::{COST_MARGIN, SLACK_QUANTILE, rank};
use crate::problem::duration::scale;
use crate::problem::{Micros, NEVER};

/// The shares of its path's spare time that a step may spend on a slower, cheaper type.
pub const THRIFTS: [f64; 3] = [1.0, 0.5, 0.0];
/// A step whose duration is uncertain keeps its rank until that is off by this share of the path ahead of it.
const RANK_TOLERANCE: f64 = 0.1;

pub struct Assignment {
    /// By task: its home, and a bit for each type that may run it.
    pub types: Vec<(usize, u64)>,
    pub ranks: Vec<i64>,
    /// When each must finish, if it and all that wait for it are to be on time.
    pub dues: Vec<Micros>,
}

/// Each task's types, where a step may spend this share of its part of the spare time on its path. What one step
/// leaves unspent goes to those after it.
fn thrifty_types(network: &Network, share: f64) -> Vec<(usize, u64)> {
    let (tasks, pools) = (&network.tasks, network.state.fleet.pools());
    let fastest = |task: usize| (0..pools.len()).map(|lane| network.mean(task, lane)).min().unwrap_or(0);
    let fastest: Vec<Micros> = (0..tasks.len()).map(fastest).collect();
    let dues = network.pass_back(|task| tasks[task].job.deadline, |_, child| fastest[child]);
    let work_after = network.pass_back(|_| 0, |_, child| fastest[child]);
    let lead_times = pools.iter().map(|pool| if pool.serving_count() > 0 { 0 } else { pool.lead_time() });
    let first_start = network.now + lead_times.min().unwrap_or(0);
    let (mut types, mut finishes) = (vec![(0, 0); tasks.len()], vec![0; tasks.len()]);
    for &task in &network.order {
        let start = match tasks[task].stage {
            Stage::Running { started, .. } => started,
            _ => tasks[task].parents.iter().map(|&parent| finishes[parent]).fold(first_start, Micros::max),
        };
        let start = start.max(tasks[task].release);
        let spare = (dues[task] - start - fastest[task]).max(0) as f64;
        let stretch = 1.0 + share * spare / (fastest[task] - work_after[task]).max(1) as f64;
        types[task] = types_for(network, task, stretch);
        finishes[task] = (start + network.mean(task, types[task].0)).min(NEVER);
    }
    types
}

/// A task's home and the types that may run it, where it may take `stretch` times as long as on the fastest.
fn types_for(network: &Network, task: usize, stretch: f64) -> (usize, u64) {
    match network.tasks[task] {
        Task { stage: Stage::Running { lane, .. }, .. } => return (lane, 1 << lane),
        Task { stage: Stage::Queued(place), is_step: false, .. } => {
            return (place.lane, 1 << place.lane | place.stand_ins);
        }
        _ => {}
    }
    let (pools, options) = (network.state.fleet.pools(), &network.state.estimator.options);
    let is_sound = |lane: usize| {
        let pool = &pools[lane];
        pool.serving_count() > 0 || (pool.room() > 0 && pool.distrust(options, network.now) == 0)
    };
    let mut able: Vec<usize> = (0..pools.len()).filter(|&lane| network.estimate(task, lane).is_some()).collect();
    if able.iter().any(|&lane| is_sound(lane)) {
        able.retain(|&lane| is_sound(lane));
    }

    let fastest = able.iter().map(|&lane| network.mean(task, lane)).min().unwrap_or(0);
    let is_quick = |lane: usize| network.mean(task, lane) as f64 <= stretch * fastest as f64;
    // If all the quick types fill up, a slow one is better than none.
    if able.iter().any(|&lane| is_quick(lane) && pools[lane].terms.max_vms.is_none()) || stretch == 1.0 {
        able.retain(|&lane| is_quick(lane));
    }
    let cost = |lane: usize| pools[lane].terms.slot_price_per_micro() * network.mean(task, lane) as f64;
    able.sort_by(|&a, &b| cost(a).total_cmp(&cost(b)));
    let can_grow =
        |&&lane: &&usize| pools[lane].terms.max_vms.is_none() && pools[lane].distrust(options, network.now) == 0;
    let dearest = able.iter().find(can_grow).map_or(f64::INFINITY, |&lane| COST_MARGIN * cost(lane));
    let mask = able.iter().filter(|&&lane| cost(lane) <= dearest).fold(0, |mask, lane| mask | 1 << lane);
    (able.first().copied().unwrap_or(0), mask)
}

impl Assignment {
    /// `earlier` gives the place that a step had in the last plan.
    pub fn new(network: &Network, thrift: f64, earlier: impl Fn(QueryId) -> Option<Place>) -> Self {
        let (tasks, estimator) = (&network.tasks, &network.state.estimator);
        let types = if network.state.lanes() == 1 { vec![(0, 1); tasks.len()] } else { thrifty_types(network, thrift) };
        let (at_home, mean) =
            (|task: usize| network.estimate(task, types[task].0), |task: usize| network.mean(task, types[task].0));

        let own_rank =
            |task: usize| at_home(task).map_or(NEVER, |duration| rank(&tasks[task].job, duration, estimator));
        let cautious = |task: usize| at_home(task).map_or(0.0, |each| each.exceeded_by(SLACK_QUANTILE));
        let mut ranks = network.pass_back(own_rank, |task, _| cautious(task) as Micros);
        let work_after = network.pass_back(|_| 0, |_, child| mean(child));
        for (task, rank) in ranks.iter_mut().enumerate() {
            if let (Stage::Queued(place), false) = (tasks[task].stage, tasks[task].is_step) {
                *rank = place.rank;
            } else if let Some(earlier) = earlier(tasks[task].job.id)
                && at_home(task).is_some_and(|duration| duration.stddev() > 0.0)
                && (earlier.rank - *rank).abs() <= scale(mean(task) - work_after[task], RANK_TOLERANCE)
            {
                // Each finished run moves the estimates a little, and a new rank rewrites a row.
                *rank = earlier.rank;
            }
        }
        let dues = network.pass_back(|task| tasks[task].job.deadline, |_, child| mean(child));
        Self { types, ranks, dues }
    }

    /// Its place in this lane, where its other types may stand in.
    pub fn place(&self, task: usize, lane: usize) -> Place {
        Place { lane, rank: self.ranks[task], stand_ins: self.types[task].1 & !(1 << lane) }
    }
}
