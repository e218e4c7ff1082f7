//! The scheduler of one model's fleet: it follows events, and asks each part at the right time.

use std::sync::Arc;

use super::agenda::Agenda;
use super::capacity::{self, Plan};
use super::contest::tree_wins;
use super::demand::Demand;
use super::dispatch::{Queued, written_off};
use super::fleet::Run;
use super::held::Held;
use super::job::{Job, QueryId};
use super::lanes::Lanes;
use super::outlook::{Outlook, delays};
use super::pipeline::{Expectation, Pipelines};
use super::policy::{Decision, Event, Origin, Output, Place, Policy, Role, VmId, VmState};
use super::routing::{Reach, Router, in_better_lane, queued_in};
use super::standby::{self, Idle};
use super::tuning::TUNING;
use super::waits::WaitModels;
use crate::problem::{Micros, NEVER};

/// What the scheduler keeps for each lane.
struct Desk {
    agenda: Agenda,
    demand: Demand,
    has_arrivals: bool,
    /// When to tend the lane again; at once if something has happened in it.
    wake_at: Micros,
}

pub struct Scheduler {
    pub lanes: Lanes,
    /// `None` leaves the tree out.
    pub waits: Option<WaitModels>,
    router: Router,
    desks: Vec<Desk>,
    held: Held,
    pipelines: Pipelines,
    /// Jobs whose place has changed since the last decisions.
    untold: Vec<QueryId>,
}

impl Scheduler {
    pub fn new(outlook: Outlook, waits: Option<WaitModels>) -> Self {
        let lanes = Lanes::new(outlook);
        let desk =
            |lane| Desk { agenda: Agenda::new(lane), demand: Demand::default(), has_arrivals: false, wake_at: NEVER };
        Self {
            router: Router::new(lanes.count()),
            desks: (0..lanes.count()).map(desk).collect(),
            held: Held::default(),
            pipelines: Pipelines::default(),
            untold: Vec::new(),
            lanes,
            waits,
        }
    }

    /// The job with this id, as it was admitted.
    pub fn job(&self, id: QueryId) -> Option<Job> {
        let queued = self.lanes.queue.get(id).map(|queued| queued.job);
        let admitted = queued.or_else(|| self.lanes.fleet.job_running(id));
        admitted.or_else(|| self.held.get(id)).or_else(|| self.pipelines.steps.blocked(id))
    }

    pub fn is_step(&self, id: QueryId) -> bool {
        self.pipelines.steps.contains(id)
    }

    /// When each unfinished job is expected to run. `elsewhere` gives the finish of a parent that is not this scheduler's.
    pub fn expect(&self, elsewhere: &dyn Fn(QueryId) -> Option<Micros>, now: Micros) -> Vec<Expectation> {
        self.pipelines.expect(&self.lanes, &self.held, elsewhere, now)
    }

    pub fn learn(&mut self, job: &Job, vm_type: usize, took: Micros) {
        let Outlook { model, durations, .. } = &mut self.lanes.outlook;
        Arc::make_mut(durations).record(&model.catalog, job, vm_type, took);
    }

    fn stir(&mut self, lane: usize) {
        self.desks[lane].wake_at = Micros::MIN;
    }

    fn review_soon(&mut self, lane: usize, now: Micros) {
        self.desks[lane].agenda.review_by(now, &self.lanes);
        self.stir(lane);
    }

    fn forget(&mut self, id: QueryId, now: Micros) -> Option<Job> {
        if let Some(job) = self.pipelines.steps.unblock(id) {
            return Some(job);
        }
        if let Some(queued) = self.lanes.remove(id) {
            self.stir(queued.place.lane);
            return Some(queued.job);
        }
        if let Some((lane, run)) = self.lanes.fleet.stop(id, now) {
            self.lanes.outlook.ledger.expect(-run.entry);
            self.stir(lane);
            return Some(run.job);
        }
        let job = self.held.remove(id)?;
        for lane in 0..self.desks.len() {
            self.stir(lane);
        }
        Some(job)
    }

    fn enqueue(&mut self, queued: Queued, now: Micros) {
        self.lanes.insert(queued);
        self.desks[queued.place.lane].agenda.add(&queued, &self.lanes, now);
        self.stir(queued.place.lane);
    }

    /// Gives queued jobs other places.
    fn rearrange(&mut self, jobs: Vec<Queued>) {
        for queued in jobs {
            self.lanes.insert(queued);
            self.untold.push(queued.job.id);
        }
    }

    fn admit(&mut self, job: Job, now: Micros) {
        if job.release > now {
            return self.held.insert(job);
        }
        let planned = self.pipelines.place_of(job.id).and_then(|place| self.as_planned(job, place));
        let Some(queued) = planned.or_else(|| self.router.route(job, &self.lanes, now)) else { return };
        // A step was known to be coming, and says nothing of what else will.
        if !self.is_step(job.id) {
            let desk = &mut self.desks[queued.place.lane];
            desk.demand.arrive(queued, &self.lanes);
            desk.has_arrivals = true;
        }
        self.enqueue(queued, now);
        self.untold.push(job.id);
    }

    fn as_planned(&self, job: Job, place: Place) -> Option<Queued> {
        let work = self.lanes.outlook.estimate(&job, place.lane)?.mean();
        Some(Queued { work, is_planned: true, ..Queued::unweighed(job, place) })
    }

    /// Gives the steps that are queued the places that a new plan has for them.
    fn follow_plan(&mut self, steps: Vec<(QueryId, Place)>) {
        for (id, place) in steps {
            let Some(&before) = self.lanes.queue.get(id) else { continue };
            if let Some(queued) = self.as_planned(before.job, place) {
                self.lanes.insert(queued);
                self.untold.extend((before.place != place).then_some(id));
            }
        }
        for lane in 0..self.desks.len() {
            self.stir(lane);
        }
    }

    fn start(&mut self, job: Job, vm: VmId, started: Micros, now: Micros) {
        let job = self.forget(job.id, now).unwrap_or(job);
        let Lanes { fleet, outlook, .. } = &mut self.lanes;
        let Some(lane) = fleet.type_of(vm) else { return };
        let started = fleet.warm_by(vm, started);
        let entry =
            outlook.estimate(&job, lane).map_or(0.0, |duration| outlook.ledger.entry(delays(&job, duration, started)));
        fleet.start(vm, Run { job, started, entry }, now);
        outlook.ledger.expect(entry);
        self.stir(lane);
    }

    fn finish(&mut self, id: QueryId, vm: VmId, started: Micros, finished: Micros, now: Micros) {
        let Some(job) = self.forget(id, now) else { return };
        let started = self.lanes.fleet.warm_by(vm, started);
        let Outlook { model, durations, pace, ledger, .. } = &mut self.lanes.outlook;
        ledger.finish(finished - job.arrival, job.allowed());
        if let Some(duration) =
            self.lanes.fleet.type_of(vm).and_then(|lane| durations.estimate(&model.catalog, &job, lane))
            && finished > started
        {
            pace.record((finished - started) as f64, duration);
        }
    }

    /// Does whatever is due in a lane.
    fn tend(&mut self, lane: usize, now: Micros, output: &mut Output) {
        let options = self.lanes.outlook.options;
        self.lanes.fleet.advance(lane, now);
        if self.lanes.fleet.give_up_overdue(lane, &options, now, output) {
            self.move_jobs(lane, Reach::All, now);
            self.review_soon(lane, now);
        }
        self.release_unfit(lane, now, output);
        if std::mem::take(&mut self.desks[lane].has_arrivals)
            && standby::is_short(lane, &self.desks[lane].demand, &self.lanes, now)
        {
            self.lanes.fleet.request_now(lane, Origin::Standby, now, output);
        }
        if self.lanes.queue.lane(lane).is_empty() && self.lanes.fleet.pool(lane).free_slots() > 0 {
            for other in (0..self.desks.len()).filter(|&other| other != lane) {
                self.move_jobs(other, Reach::Head, now);
            }
        }
        let (wanted, changes_at) = self.pipelines.wanted(lane, now);
        for _ in 0..wanted.saturating_sub(self.lanes.fleet.pool(lane).serving_count()).min(self.lanes.may_rent(lane)) {
            self.lanes.fleet.request_now(lane, Origin::Pipeline, now, output);
        }
        if changes_at < NEVER && self.lanes.queue.lane(lane).is_all_planned() {
            // Should the plan run out with jobs left, they are reviewed as any others are.
            self.desks[lane].agenda.clear();
            self.desks[lane].agenda.review_by(changes_at, &self.lanes);
        } else if !self.lanes.queue.lane(lane).is_empty() && self.desks[lane].agenda.is_due(&self.lanes, now) {
            self.review(lane, now, output);
        }
        let wake_at = if self.lanes.queue.lane(lane).is_empty() {
            self.desks[lane].agenda.clear();
            self.release_spare(lane, wanted, now, output)
        } else {
            self.desks[lane].agenda.review_at()
        };
        let time_out = self.lanes.fleet.pool(lane).next_time_out(&options).map_or(NEVER, |(at, _)| at);
        self.desks[lane].wake_at = wake_at.min(time_out).min(changes_at);
    }

    /// Decides how many VMs the lane's jobs are worth, and gives the tree its say before any is rented.
    fn review(&mut self, lane: usize, now: Micros, output: &mut Output) {
        self.rearrange(written_off(self.lanes.queue.lane(lane), &self.lanes.outlook, now));
        if self.lanes.may_rent(lane) == 0 {
            self.move_jobs(lane, Reach::BothEnds, now);
        } else if !self.lanes.fleet.pool(lane).is_owned() && self.lanes.has_owned_room() {
            self.move_jobs(lane, Reach::Head, now);
        }
        let plan = capacity::plan(lane, &self.desks[lane].demand, &self.lanes, now);
        let waits = self.waits.as_mut().filter(|_| plan.at_once > 0 && !self.pipelines.has_plan());
        let Some(rival) =
            waits.and_then(|waits| tree_wins(&self.lanes, waits, self.desks[lane].agenda.is_burst(), now))
        else {
            return self.rent(lane, plan, Origin::Forecast, now, output);
        };
        self.rearrange(rival);
        for lane in 0..self.desks.len() {
            self.rent(
                lane,
                capacity::plan(lane, &self.desks[lane].demand, &self.lanes, now),
                Origin::Tree,
                now,
                output,
            );
            self.stir(lane);
        }
    }

    fn rent(&mut self, lane: usize, plan: Plan, origin: Origin, now: Micros, output: &mut Output) {
        capacity::carry_out(plan, lane, origin, &mut self.lanes, now, output);
        self.desks[lane].agenda.reviewed(&self.lanes, now);
    }

    fn move_jobs(&mut self, lane: usize, reach: Reach, now: Micros) {
        for (queued, work_ahead) in reach.jobs(self.lanes.queue.lane(lane), self.lanes.count(), now) {
            if let Some(moved) = in_better_lane(&queued, work_ahead, &self.lanes, now) {
                self.enqueue(moved, now);
                self.untold.push(moved.job.id);
                self.stir(lane);
            }
        }
    }

    /// A suspect VM stays while jobs wait, as it may be all there is.
    fn release_unfit(&mut self, lane: usize, now: Micros, output: &mut Output) {
        let has_work = !self.lanes.queue.lane(lane).is_empty()
            || self.held.due_by(now + TUNING.standby.held_ahead).next().is_some();
        let idle = self.lanes.fleet.pool(lane).unfit().filter(|(_, machine)| machine.running.is_empty());
        let going = idle.filter(|(_, machine)| machine.role == Role::Retiring || !has_work);
        for vm in going.map(|(vm, _)| vm).collect::<Vec<_>>() {
            self.lanes.fleet.release(vm, output);
            self.review_soon(lane, now);
        }
    }

    /// Releases the VMs of an empty lane that are not worth keeping. Returns when to look again.
    fn release_spare(&mut self, lane: usize, planned: usize, now: Micros, output: &mut Output) -> Micros {
        while let Some(&(_, vm)) = self.lanes.fleet.pool(lane).deferred().first() {
            self.lanes.fleet.release(vm, output);
        }
        loop {
            let pool = self.lanes.fleet.pool(lane);
            let soon = self.held.due_by(now + pool.lead_time() + TUNING.standby.held_ahead);
            let retries = soon.take(pool.serving_slots()).filter(|job| !self.is_step(job.id)).count();
            match standby::judge_idle(
                lane,
                planned.max(retries.div_ceil(pool.slots())),
                &self.desks[lane].demand,
                &self.lanes,
                now,
            ) {
                Idle::Release(vm) => self.lanes.fleet.release(vm, output),
                Idle::KeepUntil(at) => return at,
            }
        }
    }
}

impl Policy for Scheduler {
    fn observe(&mut self, event: Event, now: Micros) {
        self.pipelines.observe(event, &self.lanes, now);
        match event {
            Event::Waiting(job) if self.lanes.queue.get(job.id).is_some_and(|queued| queued.job == job) => {
                self.untold.push(job.id);
            }
            Event::Waiting(job) => {
                self.forget(job.id, now);
                self.admit(job, now);
            }
            Event::Queued(job, place) => {
                self.forget(job.id, now);
                // The model may have changed since, so that other types can run it.
                match queued_in(place.lane, job, &self.lanes.outlook) {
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
            Event::Vm(state @ VmState { id, vm_type, requested, role, .. }) => {
                let known = self.lanes.fleet.pool(vm_type).get(id).map(|known| (known.role, known.requested));
                let changes_nothing = known == Some((role, requested)) && self.lanes.may_rent(vm_type) > 0;
                self.lanes.fleet.see(state, now);
                if changes_nothing { self.stir(vm_type) } else { self.review_soon(vm_type, now) }
            }
            Event::BootFailed(id) => {
                if let Some(lane) = self.lanes.fleet.fail_boot(id, now) {
                    self.move_jobs(lane, Reach::All, now);
                    self.review_soon(lane, now);
                }
            }
            Event::VmGone(id) => {
                if let Some(lane) = self.lanes.fleet.remove(id) {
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
        while let Some(job) = self.held.take_due(now) {
            self.admit(job, now);
        }
        if let Some(steps) = self.pipelines.replan(&self.lanes, &self.held, now) {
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
            if let Some(&Queued { job, place, .. }) = self.lanes.queue.get(id) {
                output.decisions.push(Decision::Queue { job, place });
            }
        }
        let times =
            self.desks.iter().map(|desk| desk.wake_at).chain([self.held.next_after(now), self.pipelines.replan_at()]);
        times.min().filter(|&at| at < NEVER).map(|at| at.max(now))
    }
}
