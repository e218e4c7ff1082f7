//! The forecast that users see: for each queued job, the VM that is likely to take it, and when.
//!
//! It binds nothing, but it is how an idle executor hears of work. Rewriting a row costs something, so
//! a job is pencilled in once when it is queued, and again only near the head of its lane, when its
//! forecast has moved by enough to matter.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use rustc_hash::FxHashMap;

use super::adaptive::Adaptive;
use super::dispatch::Queued;
use super::fleet::Pool;
use super::forecast::expected_free;
use super::job::QueryId;
use super::lanes::Lanes;
use super::policy::{Place, Role, VmId};
use super::timeline::Timeline;
use super::tuning::TUNING;
use crate::problem::Micros;
use crate::problem::duration::scale;
use crate::problem::limits::HORIZON;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Placement {
    pub query: QueryId,
    pub place: Place,
    pub vm: VmId,
    pub start: Micros,
}

#[derive(Clone, Default)]
struct Page {
    /// Jobs whose place is not written yet. They stay here for as long as the lane has no VM.
    unwritten: BTreeSet<QueryId>,
    /// What is written for the jobs at the head.
    head: FxHashMap<QueryId, (VmId, Micros)>,
}

pub struct Pencil {
    /// By lane.
    pages: Vec<Page>,
    /// The VMs that a job has failed on.
    failed_on: FxHashMap<QueryId, Vec<VmId>>,
}

/// The VMs of a lane. Of those that are free together, the newest comes first, so that the oldest can go.
struct Timelines(BinaryHeap<Reverse<(Micros, Reverse<VmId>, Timeline)>>);

impl Timelines {
    fn new(pool: &Pool, lanes: &Lanes, now: Micros) -> Self {
        let has_serving = pool.serving_count() + pool.deferred().len() > 0;
        let mut timelines = Self(BinaryHeap::new());
        for (vm, machine) in pool.machines() {
            if machine.role == if has_serving { Role::Serving } else { Role::Suspect } {
                timelines.push(vm, Timeline::new(machine.requested, expected_free(machine, pool, &lanes.outlook, now)));
            }
        }
        timelines
    }

    fn push(&mut self, vm: VmId, timeline: Timeline) {
        self.0.push(Reverse((timeline.start(Micros::MIN), Reverse(vm), timeline)));
    }

    /// Gives a job to the first VM that it has not failed on, or else to the first. Returns that VM and the start.
    fn run(&mut self, queued: &Queued, failed_on: &[VmId]) -> Option<(VmId, Micros)> {
        let mut passed = Vec::new();
        while self.0.peek().is_some_and(|Reverse((_, Reverse(vm), _))| failed_on.contains(vm)) {
            passed.extend(self.0.pop());
        }
        let first = self.0.pop().or_else(|| (!passed.is_empty()).then(|| passed.remove(0)));
        self.0.extend(passed);
        let Reverse((_, Reverse(vm), mut timeline)) = first?;
        let (start, _) = timeline.run(queued.job.release, queued.work as Micros);
        self.push(vm, timeline);
        Some((vm, start))
    }

    /// Spreads work evenly, in place of running the jobs that it comes from.
    fn skip(&mut self, work: f64) {
        let each = (work.max(0.0) / self.0.len() as f64) as Micros;
        for Reverse((_, Reverse(vm), mut timeline)) in std::mem::take(&mut self.0) {
            timeline.run(Micros::MIN, each);
            self.push(vm, timeline);
        }
    }
}

impl Pencil {
    pub fn new(vm_types: usize) -> Self {
        Self { pages: vec![Page::default(); vm_types], failed_on: FxHashMap::default() }
    }

    /// Takes note of a decision to queue a job.
    pub fn queue(&mut self, query: QueryId, place: Place) {
        self.pages[place.lane].unwritten.insert(query);
    }

    /// An empty list forgets the job.
    pub fn avoid(&mut self, query: QueryId, failed_on: Vec<VmId>) {
        _ = if failed_on.is_empty() { self.failed_on.remove(&query) } else { self.failed_on.insert(query, failed_on) };
    }

    /// The rows to write now, and whether more are left for the next call.
    pub fn draw(&mut self, policy: &Adaptive, now: Micros) -> (Vec<Placement>, bool) {
        let (mut placements, mut has_more) = (Vec::new(), false);
        for pool in policy.lanes().fleet.pools() {
            has_more |= self.draw_lane(pool, policy.lanes(), now, &mut placements);
        }
        (placements, has_more)
    }

    fn draw_lane(&mut self, pool: &Pool, lanes: &Lanes, now: Micros, placements: &mut Vec<Placement>) -> bool {
        let (lane, page) = (lanes.queue.lane(pool.vm_type), &mut self.pages[pool.vm_type]);
        if lane.is_empty() {
            *page = Page::default();
            return false;
        }
        let mut timelines = Timelines::new(pool, lanes, now);
        if timelines.0.is_empty() {
            return false;
        }
        let run = |timelines: &mut Timelines, queued: &Queued| {
            let failed_on = self.failed_on.get(&queued.job.id).map_or(&[][..], Vec::as_slice);
            let (vm, start) = timelines.run(queued, failed_on).expect("there is a VM");
            Placement { query: queued.job.id, place: queued.place, vm, start: start.min(now + HORIZON) }
        };
        let most = placements.len() + TUNING.pencil.rows_a_cycle;
        let head = TUNING.pencil.head + pool.idle().len();
        // The whole lane is played out only when the new jobs are a fair share of it.
        let is_whole =
            page.unwritten.len().min(TUNING.pencil.rows_a_cycle) * TUNING.review.jobs_per_arrival >= lane.len();
        let (before, mut work_left) = (std::mem::take(&mut page.head), lane.work());
        for (index, queued) in lane.iter().take(if is_whole { usize::MAX } else { head }).enumerate() {
            let placement = run(&mut timelines, queued);
            work_left -= queued.work;
            let is_new = placements.len() < most && page.unwritten.remove(&placement.query);
            let written = before
                .get(&placement.query)
                .filter(|&&written| !is_new && stands(written, &placement, queued, pool, now));
            if is_new || (index < head && written.is_none()) {
                placements.push(placement);
            }
            if index < head {
                page.head.insert(placement.query, written.copied().unwrap_or((placement.vm, placement.start)));
            }
        }

        // The other new jobs are taken to be the last in the lane, which is where most go.
        let mut deep: Vec<&Queued> = Vec::new();
        while placements.len() + deep.len() < most
            && let Some(query) = page.unwritten.pop_first()
        {
            deep.extend(lanes.queue.get(query).filter(|queued| queued.place.lane == pool.vm_type));
        }
        if !deep.is_empty() {
            deep.sort_by_key(|queued| queued.place.rank);
            let later = page.unwritten.len() as f64 * lane.work() / lane.len() as f64;
            timelines.skip(work_left - later - deep.iter().map(|queued| queued.work).sum::<f64>());
            placements.extend(deep.into_iter().map(|queued| run(&mut timelines, queued)));
        }
        !page.unwritten.is_empty()
    }
}

/// Whether what is written for a job is near enough to its forecast.
fn stands((vm, start): (VmId, Micros), forecast: &Placement, queued: &Queued, pool: &Pool, now: Micros) -> bool {
    let Some(machine) = pool.get(vm) else { return false };
    // A VM that is free must be told at once.
    let must_move = vm != forecast.vm && (forecast.start <= now || machine.role != Role::Serving);
    let tolerance = scale((forecast.start - now).max(queued.work as Micros), TUNING.pencil.tolerance);
    !must_move && (forecast.start - start).abs() <= tolerance.max(TUNING.pencil.least_tolerance)
}
