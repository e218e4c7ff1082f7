//! The scheduler of one model's fleet: it follows events, and asks each part at the right time.

use std::sync::Arc;

use super::autoscale::{Demand, Growth, Idle, ReviewTimer, carry_out, growth, is_short, judge_idle};
use super::estimate::{Estimator, delays};
use super::event::{Event, Place, Role, VmId, VmState};
use super::job::{Job, QueryId};
use super::pipeline::{Expectation, Pipelines};
use super::policy::{Decision, Origin, Output, Policy};
use super::routing::{Candidates, Router, in_better_lane, queued_in, written_off};
use super::state::{Postponed, Queued, Running, State};
use super::tree::{TreeCache, repack};
use crate::problem::duration::MINUTE;
use crate::problem::{Micros, NEVER};

/// VMs are kept for retries that are due within this time. It is the longest that one waits.
const RETRY_AHEAD: Micros = MINUTE;

/// What the scheduler keeps for each lane.
struct Desk {
    timer: ReviewTimer,
    demand: Demand,
    has_arrivals: bool,
    /// When to tend the lane again; at once if something has happened in it.
    wake_at: Micros,
}

pub struct Scheduler {
    pub state: State,
    /// `None` leaves the tree out.
    pub trees: Option<TreeCache>,
    router: Router,
    desks: Vec<Desk>,
    postponed: Postponed,
    pipelines: Pipelines,
    /// Jobs whose place has changed since the last decisions.
    untold: Vec<QueryId>,
}

impl Scheduler {
    pub fn new(estimator: Estimator, trees: Option<TreeCache>) -> Self {
        let state = State::new(estimator);
        let desk = |lane| Desk {
            timer: ReviewTimer::new(lane),
            demand: Demand::default(),
            has_arrivals: false,
            wake_at: NEVER,
        };
        Self {
            router: Router::new(state.count()),
            desks: (0..state.count()).map(desk).collect(),
            postponed: Postponed::default(),
            pipelines: Pipelines::default(),
            untold: Vec::new(),
            state,
            trees,
        }
    }

    /// The job with this id, as it was admitted.
    pub fn job(&self, id: QueryId) -> Option<Job> {
        let queued = self.state.queue.get(id).map(|queued| queued.job);
        let admitted = queued.or_else(|| self.state.fleet.job_running(id));
        admitted.or_else(|| self.postponed.get(id)).or_else(|| self.pipelines.steps.blocked(id))
    }

    pub fn is_step(&self, id: QueryId) -> bool {
        self.pipelines.steps.contains(id)
    }

    /// When each unfinished job is expected to run. `elsewhere` gives the finish of a parent that is not this scheduler's.
    pub fn expect(&self, elsewhere: &dyn Fn(QueryId) -> Option<Micros>, now: Micros) -> Vec<Expectation> {
        self.pipelines.expect(&self.state, &self.postponed, elsewhere, now)
    }

    pub fn learn(&mut self, job: &Job, vm_type: usize, took: Micros) {
        let Estimator { model, durations, .. } = &mut self.state.estimator;
        Arc::make_mut(durations).record(&model.catalog, job, vm_type, took);
    }

    fn stir(&mut self, lane: usize) {
        self.desks[lane].wake_at = Micros::MIN;
    }

    fn review_soon(&mut self, lane: usize, now: Micros) {
        self.desks[lane].timer.review_by(now, &self.state);
        self.stir(lane);
    }

    fn forget(&mut self, id: QueryId, now: Micros) -> Option<Job> {
        if let Some(job) = self.pipelines.steps.unblock(id) {
            return Some(job);
        }
        if let Some(queued) = self.state.remove(id) {
            self.stir(queued.place.lane);
            return Some(queued.job);
        }
        if let Some((lane, run)) = self.state.fleet.stop(id, now) {
            self.state.estimator.ledger.expect(-run.entry);
            self.stir(lane);
            return Some(run.job);
        }
        let job = self.postponed.remove(id)?;
        for lane in 0..self.desks.len() {
            self.stir(lane);
        }
        Some(job)
    }

    fn enqueue(&mut self, queued: Queued, now: Micros) {
        self.state.insert(queued);
        self.desks[queued.place.lane].timer.add(&queued, &self.state, now);
        self.stir(queued.place.lane);
    }

    /// Gives queued jobs other places.
    fn rearrange(&mut self, jobs: Vec<Queued>) {
        for queued in jobs {
            self.state.insert(queued);
            self.untold.push(queued.job.id);
        }
    }

    fn admit(&mut self, job: Job, now: Micros) {
        if job.release > now {
            return self.postponed.insert(job);
        }
        let planned = self.pipelines.place_of(job.id).and_then(|place| self.as_planned(job, place));
        let Some(queued) = planned.or_else(|| self.router.route(job, &self.state, now)) else { return };
        // A step was known to be coming, and says nothing of what else will.
        if !self.is_step(job.id) {
            let desk = &mut self.desks[queued.place.lane];
            desk.demand.arrive(queued, &self.state);
            desk.has_arrivals = true;
        }
        self.enqueue(queued, now);
        self.untold.push(job.id);
    }

    fn as_planned(&self, job: Job, place: Place) -> Option<Queued> {
        let work = self.state.estimator.estimate(&job, place.lane)?.mean();
        Some(Queued { work, is_planned: true, ..Queued::unweighed(job, place) })
    }

    /// Gives the steps that are queued the places that a new plan has for them.
    fn follow_plan(&mut self, steps: Vec<(QueryId, Place)>) {
        for (id, place) in steps {
            let Some(&before) = self.state.queue.get(id) else { continue };
            if let Some(queued) = self.as_planned(before.job, place) {
                self.state.insert(queued);
                self.untold.extend((before.place != place).then_some(id));
            }
        }
        for lane in 0..self.desks.len() {
            self.stir(lane);
        }
    }

    fn start(&mut self, job: Job, vm: VmId, started: Micros, now: Micros) {
        let job = self.forget(job.id, now).unwrap_or(job);
        let State { fleet, estimator, .. } = &mut self.state;
        let Some(lane) = fleet.type_of(vm) else { return };
        let started = fleet.warm_by(vm, started);
        let entry = estimator
            .estimate(&job, lane)
            .map_or(0.0, |duration| estimator.ledger.entry(delays(&job, duration, started)));
        fleet.start(vm, Running { job, started, entry }, now);
        estimator.ledger.expect(entry);
        self.stir(lane);
    }

    fn finish(&mut self, id: QueryId, vm: VmId, started: Micros, finished: Micros, now: Micros) {
        let Some(job) = self.forget(id, now) else { return };
        let started = self.state.fleet.warm_by(vm, started);
        let Estimator { model, durations, pace, ledger, .. } = &mut self.state.estimator;
        ledger.finish(finished - job.arrival, job.allowed());
        if let Some(duration) =
            self.state.fleet.type_of(vm).and_then(|lane| durations.estimate(&model.catalog, &job, lane))
            && finished > started
        {
            pace.record((finished - started) as f64, duration);
        }
    }

    /// Does whatever is due in a lane.
    fn tend(&mut self, lane: usize, now: Micros, output: &mut Output) {
        let options = self.state.estimator.options;
        self.state.fleet.advance(lane, now);
        if self.state.fleet.give_up_overdue(lane, &options, now, output) {
            self.move_jobs(lane, Candidates::All, now);
            self.review_soon(lane, now);
        }
        self.release_unfit(lane, now, output);
        if std::mem::take(&mut self.desks[lane].has_arrivals)
            && is_short(lane, &self.desks[lane].demand, &self.state, now)
        {
            self.state.fleet.request_now(lane, Origin::Spare, now, output);
        }
        if self.state.queue.lane(lane).is_empty() && self.state.fleet.pool(lane).free_slots() > 0 {
            for other in (0..self.desks.len()).filter(|&other| other != lane) {
                self.move_jobs(other, Candidates::Head, now);
            }
        }
        let (wanted, changes_at) = self.pipelines.wanted(lane, now);
        for _ in 0..wanted.saturating_sub(self.state.fleet.pool(lane).serving_count()).min(self.state.may_rent(lane)) {
            self.state.fleet.request_now(lane, Origin::Pipeline, now, output);
        }
        if changes_at < NEVER && self.state.queue.lane(lane).is_all_planned() {
            // Should the plan run out with jobs left, they are reviewed as any others are.
            self.desks[lane].timer.clear();
            self.desks[lane].timer.review_by(changes_at, &self.state);
        } else if !self.state.queue.lane(lane).is_empty() && self.desks[lane].timer.is_due(&self.state, now) {
            self.review(lane, now, output);
        }
        let wake_at = if self.state.queue.lane(lane).is_empty() {
            self.desks[lane].timer.clear();
            self.release_spare(lane, wanted, now, output)
        } else {
            self.desks[lane].timer.review_at()
        };
        let time_out = self.state.fleet.pool(lane).next_time_out(&options).map_or(NEVER, |(at, _)| at);
        self.desks[lane].wake_at = wake_at.min(time_out).min(changes_at);
    }

    /// Decides how many VMs the lane's jobs are worth, and gives the tree its say before any is rented.
    fn review(&mut self, lane: usize, now: Micros, output: &mut Output) {
        self.rearrange(written_off(self.state.queue.lane(lane), &self.state.estimator, now));
        if self.state.may_rent(lane) == 0 {
            self.move_jobs(lane, Candidates::BothEnds, now);
        } else if !self.state.fleet.pool(lane).is_owned() && self.state.has_owned_room() {
            self.move_jobs(lane, Candidates::Head, now);
        }
        let plan = growth(lane, &self.desks[lane].demand, &self.state, now);
        let trees = self.trees.as_mut().filter(|_| plan.at_once > 0 && !self.pipelines.has_plan());
        let Some(rival) = trees.and_then(|trees| repack(&self.state, trees, self.desks[lane].timer.is_burst(), now))
        else {
            return self.rent(lane, plan, Origin::Forecast, now, output);
        };
        self.rearrange(rival);
        for lane in 0..self.desks.len() {
            self.rent(lane, growth(lane, &self.desks[lane].demand, &self.state, now), Origin::Tree, now, output);
            self.stir(lane);
        }
    }

    fn rent(&mut self, lane: usize, plan: Growth, origin: Origin, now: Micros, output: &mut Output) {
        carry_out(plan, lane, origin, &mut self.state, now, output);
        self.desks[lane].timer.reviewed(&self.state, now);
    }

    fn move_jobs(&mut self, lane: usize, reach: Candidates, now: Micros) {
        for (queued, work_ahead) in reach.jobs(self.state.queue.lane(lane), self.state.count(), now) {
            if let Some(moved) = in_better_lane(&queued, work_ahead, &self.state, now) {
                self.enqueue(moved, now);
                self.untold.push(moved.job.id);
                self.stir(lane);
            }
        }
    }

    /// A suspect VM stays while jobs wait, as it may be all there is.
    fn release_unfit(&mut self, lane: usize, now: Micros, output: &mut Output) {
        let has_work =
            !self.state.queue.lane(lane).is_empty() || self.postponed.due_by(now + RETRY_AHEAD).next().is_some();
        let idle = self.state.fleet.pool(lane).unfit().filter(|(_, machine)| machine.running.is_empty());
        let going = idle.filter(|(_, machine)| machine.role == Role::Retiring || !has_work);
        for vm in going.map(|(vm, _)| vm).collect::<Vec<_>>() {
            self.state.fleet.release(vm, output);
            self.review_soon(lane, now);
        }
    }

    /// Releases the VMs of an empty lane that are not worth keeping. Returns when to look again.
    fn release_spare(&mut self, lane: usize, planned: usize, now: Micros, output: &mut Output) -> Micros {
        while let Some(&(_, vm)) = self.state.fleet.pool(lane).deferred().first() {
            self.state.fleet.release(vm, output);
        }
        loop {
            let pool = self.state.fleet.pool(lane);
            let soon = self.postponed.due_by(now + pool.lead_time() + RETRY_AHEAD);
            let retries = soon.take(pool.serving_slots()).filter(|job| !self.is_step(job.id)).count();
            match judge_idle(
                lane,
                planned.max(retries.div_ceil(pool.slots())),
                &self.desks[lane].demand,
                &self.state,
                now,
            ) {
                Idle::Release(vm) => self.state.fleet.release(vm, output),
                Idle::KeepUntil(at) => return at,
            }
        }
    }
}

impl Policy for Scheduler {
    fn observe(&mut self, event: Event, now: Micros) {
        self.pipelines.observe(event, &self.state, now);
        match event {
            Event::Waiting(job) if self.state.queue.get(job.id).is_some_and(|queued| queued.job == job) => {
                self.untold.push(job.id);
            }
            Event::Waiting(job) => {
                self.forget(job.id, now);
                self.admit(job, now);
            }
            Event::Queued(job, place) => {
                self.forget(job.id, now);
                // The model may have changed since, so that other types can run it.
                match queued_in(place.lane, job, &self.state.estimator) {
                    Some(queued) if queued.place.stand_ins == place.stand_ins => {
                        self.enqueue(Queued { place, ..queued }, now)
                    }
                    _ => self.admit(job, now),
                }
            }
            Event::Started { job, vm, at } => self.start(job, vm, at, now),
            Event::Finished { job, vm, started, at } => self.finish(job.id, vm, started, at, now),
            Event::Dropped(id) => _ = self.forget(id, now),
            Event::Cleared(_) => {}
            Event::Vm(vm @ VmState { id, vm_type, requested, role, .. }) => {
                let known = self.state.fleet.pool(vm_type).get(id).map(|known| (known.role, known.requested));
                let changes_nothing = known == Some((role, requested)) && self.state.may_rent(vm_type) > 0;
                self.state.fleet.see(vm, now);
                if changes_nothing { self.stir(vm_type) } else { self.review_soon(vm_type, now) }
            }
            Event::BootFailed(id) => {
                if let Some(lane) = self.state.fleet.fail_boot(id, now) {
                    self.move_jobs(lane, Candidates::All, now);
                    self.review_soon(lane, now);
                }
            }
            Event::VmGone(id) => {
                if let Some(lane) = self.state.fleet.remove(id) {
                    self.review_soon(lane, now);
                }
            }
        }
    }

    fn announce(&mut self, job: Job, after: &[QueryId], now: Micros) {
        self.forget(job.id, now);
        self.pipelines.announce(job, after, now);
        if after.is_empty() {
            self.admit(job, now);
        }
    }

    fn decide(&mut self, now: Micros, output: &mut Output) -> Option<Micros> {
        while let Some(job) = self.postponed.take_due(now) {
            self.admit(job, now);
        }
        if let Some(steps) = self.pipelines.replan(&self.state, &self.postponed, now) {
            self.follow_plan(steps);
        }
        self.pipelines.reserve(output);
        for lane in 0..self.desks.len() {
            if self.desks[lane].wake_at <= now {
                self.tend(lane, now, output);
            }
        }
        self.untold.sort_unstable();
        self.untold.dedup();
        for id in self.untold.drain(..) {
            if let Some(&Queued { job, place, .. }) = self.state.queue.get(id) {
                output.decisions.push(Decision::Queue { job, place });
            }
        }
        let times = self
            .desks
            .iter()
            .map(|desk| desk.wake_at)
            .chain([self.postponed.next_after(now), self.pipelines.replan_at()]);
        times.min().filter(|&at| at < NEVER).map(|at| at.max(now))
    }
}
