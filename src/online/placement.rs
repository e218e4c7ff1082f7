//! The forecast that users see: for each queued job, the VM that is likely to take it, and when.
//!
//! It binds nothing, but it is how an idle executor hears of work. Rewriting a row costs something, so
//! a job is written once when it is queued, and again only near the head of its lane, when its
//! forecast has moved by enough to matter.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::adaptive::Adaptive;
use super::autoscale::JOBS_PER_ARRIVAL;
use super::event::{Place, Role, VmId};
use super::job::QueryId;
use super::state::{Phase, Pool, Queued, State, expected_finish, expected_ready};
use crate::problem::duration::scale;
use crate::problem::limits::HORIZON;
use crate::problem::{Micros, SECOND, Timeline};

/// The most rows that a cycle of the worker takes in, or places in one lane.
pub const ROWS_A_CYCLE: usize = 2000;
/// The rows at the head of a lane whose forecasts are kept current.
const HEAD_ROWS: usize = 24;
/// One of them is rewritten when it is off by this share of its wait or its duration.
const TOLERANCE: f64 = 0.25;
/// And by no less than this.
const LEAST_TOLERANCE: Micros = SECOND;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Placement {
    pub query: QueryId,
    pub place: Place,
    pub vm: VmId,
    pub start: Micros,
}

#[derive(Clone, Default)]
struct Written {
    /// Jobs whose place is not written yet. They stay here for as long as the lane has no VM.
    unwritten: BTreeSet<QueryId>,
    /// What is written for the jobs at the head.
    head: FxHashMap<QueryId, (VmId, Micros)>,
}

pub struct Placer {
    /// By lane.
    lanes_written: Vec<Written>,
    /// The VMs that a job has failed on.
    failed_on: FxHashMap<QueryId, Vec<VmId>>,
}

/// The VMs of a lane, as they are expected to take its jobs.
struct Takers {
    timeline: Timeline,
    ids: Vec<VmId>,
}

impl Takers {
    fn new(pool: &Pool, state: &State, now: Micros) -> Self {
        let role = if pool.serving_count() + pool.deferred().len() > 0 { Role::Serving } else { Role::Suspect };
        let machines = pool.by_precedence(role);
        let mut timeline = Timeline::default();
        for (_, machine) in &machines {
            let busy =
                machine.busy_slots(&pool.terms).iter().map(|run| expected_finish(run, pool, &state.estimator, now));
            // A VM that is up takes a query at once, however cold it is.
            let ready = if machine.phase == Phase::Ready { now } else { expected_ready(machine, pool, now) };
            let free = machine.free_slots(&pool.terms).min(state.queue.lane(pool.vm_type).len());
            timeline.add_vm(machine.requested, busy.chain(std::iter::repeat_n(ready, free)));
        }
        Self { timeline, ids: machines.into_iter().map(|(vm, _)| vm).collect() }
    }

    /// Gives a job to the first VM that it has not failed on, or else to the first. Returns that VM and the start.
    fn run(&mut self, queued: &Queued, failed_on: &[VmId]) -> Option<(VmId, Micros)> {
        let has_failed = |vm: usize| failed_on.contains(&self.ids[vm]);
        let booking = self.timeline.run_apart_from(has_failed, queued.job.release, queued.work as Micros)?;
        Some((self.ids[booking.vm], booking.start))
    }
}

impl Placer {
    pub fn new(vm_types: usize) -> Self {
        Self { lanes_written: vec![Written::default(); vm_types], failed_on: FxHashMap::default() }
    }

    /// Takes note of a decision to queue a job.
    pub fn queue(&mut self, query: QueryId, place: Place) {
        self.lanes_written[place.lane].unwritten.insert(query);
    }

    /// An empty list forgets the job.
    pub fn avoid(&mut self, query: QueryId, failed_on: Vec<VmId>) {
        _ = if failed_on.is_empty() { self.failed_on.remove(&query) } else { self.failed_on.insert(query, failed_on) };
    }

    /// The rows to write now, and whether more are left for the next call.
    pub fn placements(&mut self, policy: &Adaptive, now: Micros) -> (Vec<Placement>, bool) {
        let (mut placements, mut has_more) = (Vec::new(), false);
        for pool in policy.state().fleet.pools() {
            has_more |= self.place_lane(pool, policy.state(), now, &mut placements);
        }
        (placements, has_more)
    }

    fn place_lane(&mut self, pool: &Pool, state: &State, now: Micros, placements: &mut Vec<Placement>) -> bool {
        let (lane, written_rows) = (state.queue.lane(pool.vm_type), &mut self.lanes_written[pool.vm_type]);
        let open = lane.open();
        if open.jobs == 0 {
            *written_rows = Written::default();
            return false;
        }
        let mut takers = Takers::new(pool, state, now);
        if takers.ids.is_empty() {
            return false;
        }
        let run = |takers: &mut Takers, queued: &Queued| {
            let failed_on = self.failed_on.get(&queued.job.id).map_or(&[][..], Vec::as_slice);
            let (vm, start) = takers.run(queued, failed_on).expect("there is a VM");
            Placement { query: queued.job.id, place: queued.place, vm, start: start.min(now + HORIZON) }
        };
        let most = placements.len() + ROWS_A_CYCLE;
        let head = HEAD_ROWS + pool.free_slots();
        // The whole lane is played out only when the new jobs are a fair share of it.
        let is_whole = written_rows.unwritten.len().min(ROWS_A_CYCLE) * JOBS_PER_ARRIVAL >= open.jobs;
        let (before, mut work_left) = (std::mem::take(&mut written_rows.head), open.work);
        for (index, queued) in lane.iter_open().take(if is_whole { usize::MAX } else { head }).enumerate() {
            let placement = run(&mut takers, queued);
            work_left -= queued.work;
            let is_new = placements.len() < most && written_rows.unwritten.remove(&placement.query);
            let written = before
                .get(&placement.query)
                .filter(|&&written| !is_new && stands(written, &placement, queued, pool, now));
            if is_new || (index < head && written.is_none()) {
                placements.push(placement);
            }
            if index < head {
                written_rows.head.insert(placement.query, written.copied().unwrap_or((placement.vm, placement.start)));
            }
        }

        // The other new jobs are taken to be the last in the lane, which is where most go.
        let mut deep: Vec<&Queued> = Vec::new();
        while placements.len() + deep.len() < most
            && let Some(query) = written_rows.unwritten.pop_first()
        {
            deep.extend(state.queue.get(query).filter(|queued| queued.place.lane == pool.vm_type && !queued.is_held));
        }
        if !deep.is_empty() {
            deep.sort_by_key(|queued| queued.place.rank);
            let later = written_rows.unwritten.len() as f64 * open.work / open.jobs as f64;
            takers.timeline.spread(work_left - later - deep.iter().map(|queued| queued.work).sum::<f64>());
            placements.extend(deep.into_iter().map(|queued| run(&mut takers, queued)));
        }
        !written_rows.unwritten.is_empty()
    }
}

/// Whether what is written for a job is near enough to its forecast.
fn stands((vm, start): (VmId, Micros), forecast: &Placement, queued: &Queued, pool: &Pool, now: Micros) -> bool {
    let Some(machine) = pool.get(vm) else { return false };
    // A VM that is free must be told at once.
    let must_move = vm != forecast.vm && (forecast.start <= now || machine.role != Role::Serving);
    let tolerance = scale((forecast.start - now).max(queued.work as Micros), TOLERANCE);
    !must_move && (forecast.start - start).abs() <= tolerance.max(LEAST_TOLERANCE)
}
