//! The tree's plan against the queue as it stands.
//!
//! The tree knows how queries pack, which dispatch by rank does not. Its plan gives each job a lane
//! and an order. Both arrangements are priced by the same forecast, each with its best number of VMs.

use super::cache::TreeCache;
use super::plan::{RentedSlot, TREE_JOBS, plan_by_tree};
use crate::online::autoscale::{Forecast, best_size};
use crate::online::job::Job;
use crate::online::routing::queued_in;
use crate::online::state::{Pool, Queued, State, expected_free};
use crate::problem::classes::GoalSet;
use crate::problem::{Micros, Timeline};

/// The most jobs then, which take some tens of milliseconds.
const BURST_JOBS: usize = 2000;
/// Its plan rewrites rows, so it must save this share of a start-up.
const LEAST_SAVING: f64 = 0.05;

/// The queue as the tree would have it, if that is cheaper. `is_burst` allows for a larger queue,
/// and for refining the plan.
pub fn repack(state: &State, trees: &mut TreeCache, is_burst: bool, now: Micros) -> Option<Vec<Queued>> {
    let State { queue, fleet, estimator, .. } = state;
    if !(2..=if is_burst { BURST_JOBS } else { TREE_JOBS }).contains(&queue.len()) {
        return None;
    }
    let standing: Vec<Queued> =
        fleet.pools().iter().flat_map(|pool| queue.lane(pool.vm_type).iter().copied()).collect();
    // The tree has learned the model's own goal, on VMs that it has to itself.
    if standing.iter().any(|queued| queued.job.goals != GoalSet::OWN || queued.is_held) {
        return None;
    }
    let mut rented = Vec::new();
    for pool in fleet.pools() {
        let free_at = pool.serving().flat_map(|(_, machine)| expected_free(machine, pool, estimator, now));
        rented.extend(free_at.map(|free_at| RentedSlot { vm_type: pool.vm_type, free_at }));
    }
    let jobs: Vec<Job> = standing.iter().map(|queued| queued.job).collect();

    let mut rival: Vec<(Micros, Queued)> = Vec::new();
    for vm in plan_by_tree(&jobs, &rented, is_burst, trees, state, now) {
        let free_at = vm.rented.map_or(now + fleet.pool(vm.vm_type).lead_time(), |index| rented[index].free_at);
        let mut timeline = Timeline::of_vm(now, [free_at]);
        for job in vm.jobs {
            let &Queued { movable_at, pledge, .. } = queue.get(job.id)?;
            let queued = Queued { movable_at, pledge, ..queued_in(vm.vm_type, job, estimator)? };
            rival.push((timeline.run(job.release, queued.work as Micros)?.start, queued));
        }
    }
    // Taken in order of planned start, no job starts later than the plan says.
    rival.sort_by_key(|&(start, _)| start);
    // The same ranks are dealt out anew, so that later jobs still find their place among these.
    let mut ranks: Vec<i64> = standing.iter().map(|queued| queued.place.rank).collect();
    ranks.sort_unstable();
    for index in 1..ranks.len() {
        ranks[index] = ranks[index].max(ranks[index - 1] + 1);
    }
    let (starts, mut rival): (Vec<Micros>, Vec<Queued>) = rival.into_iter().unzip();
    for (queued, rank) in rival.iter_mut().zip(ranks) {
        queued.place.rank = rank;
    }

    let cost = |arrangement: &[Queued]| {
        let in_lane = |pool: &Pool| {
            let jobs = arrangement.iter().filter(|queued| queued.place.lane == pool.vm_type).copied();
            best_size(&Forecast::new(pool, jobs, &[], estimator, now), pool, state.may_rent(pool.vm_type), now)
                .0
                .total()
        };
        fleet.pools().iter().map(in_lane).sum::<f64>()
    };
    let least_overhead = fleet.pools().iter().map(Pool::overhead).fold(f64::INFINITY, f64::min);
    let wins = rival.len() == standing.len() && cost(&rival) < cost(&standing) - LEAST_SAVING * least_overhead;
    let pledged = |(queued, start): (Queued, Micros)| {
        let Queued { job, place, .. } = queued;
        let duration =
            estimator.estimate(&job, place.lane).filter(|_| fleet.pool(place.lane).is_fixed(&estimator.options, now));
        Queued { pledge: duration.map_or(0.0, |duration| estimator.entry(&job, duration, start)), ..queued }
    };
    wins.then(|| rival.into_iter().zip(starts).map(pledged).collect())
}
