//! The scheduler of one model's fleet: it follows events, keeps time, and releases VMs.
//! Placing queries is in [`super::replan`] and [`super::batches`].

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::demand::Demand;
use super::fleet::{Fleet, Machine, Phase, Query};
use super::forecast::Forecast;
use super::ledger::Ledger;
use super::waits::WaitModels;
use super::{Decision, Event, Output, Policy, QueryId, Stage, VmId};
use crate::learn::{Model, Samples};
use crate::problem::duration::{MINUTE, scale};
use crate::problem::{Catalog, Class, Micros, NEVER, SECOND};

/// The most windows, timers and arrivals that one call of `decide` takes on.
const MOST_WINDOWS: usize = 8;
const MOST_TIMERS: usize = 256;
pub const MOST_ARRIVALS: usize = 2000;
/// Up to this many arrivals are planned in a window with the waiting queries; more are a batch.
const WINDOW_ARRIVALS: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Options {
    /// False for the paper's method alone: no refinement, margins, deferring or keeping of idle VMs.
    pub refines: bool,
    /// The share of its queries' slack that a new VM may be put off by.
    pub patience: f64,
    /// The finished queries that an average or percentile goal is judged on.
    pub goal_window: usize,
    /// The most VMs of one type that may be requested and not yet ready.
    pub most_booting: u64,
    /// How long past its boot time a VM is waited for.
    pub boot_timeout: Micros,
}

impl Options {
    pub const DEFAULT: Self =
        Self { refines: true, patience: 0.9, goal_window: 1000, most_booting: 100, boot_timeout: 5 * MINUTE };
}

impl Default for Options {
    fn default() -> Self {
        Self::DEFAULT
    }
}

pub struct Scheduler {
    pub(super) options: Options,
    pub waits: WaitModels,
    pub(super) model: Arc<Model>,
    /// By template.
    pub(super) deadlines: Vec<Micros>,
    pub(super) fleet: Fleet,
    pub(super) forecast: Forecast,
    pub(super) ledger: Ledger,
    pub(super) demand: Demand,
    /// Queries with no place, oldest first; some may have gone since.
    pub(super) unplaced: VecDeque<QueryId>,
    /// VMs that something has happened to.
    pub(super) touched: BTreeSet<VmId>,
    /// By type: rounds of VMs that never booted since one last did, and when the last round ended.
    failed_boots: Vec<(u32, Micros)>,
}

impl Scheduler {
    pub fn new(model: Arc<Model>, samples: Samples, options: Options) -> Self {
        let Model { catalog, goal, .. } = &*model;
        Self {
            options,
            waits: WaitModels::new(model.clone(), samples),
            deadlines: catalog.templates.iter().map(|template| goal.deadline_of(template)).collect(),
            fleet: Fleet::new(catalog.vm_types.len()),
            forecast: Forecast::new(catalog),
            ledger: Ledger::new(goal.metric.clone(), options.goal_window),
            demand: Demand::default(),
            unplaced: VecDeque::new(),
            touched: BTreeSet::new(),
            failed_boots: vec![(0, Micros::MIN); catalog.vm_types.len()],
            model,
        }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.model.catalog
    }

    fn has_vm(&self, id: VmId) -> bool {
        self.fleet.get(id).is_some()
    }

    pub fn set_options(&mut self, options: Options) {
        (self.options, self.ledger.window) = (options, options.goal_window);
    }

    /// Counts a response from before this scheduler existed towards the goal's window.
    pub fn remember(&mut self, response: Micros) {
        self.ledger.finish(response);
    }

    pub(super) fn latency(&self, class: Class, vm_type: usize) -> Micros {
        self.forecast.latency(self.catalog(), class, vm_type)
    }

    pub(super) fn boot(&self, vm_type: usize) -> Micros {
        self.forecast.boot(self.catalog(), vm_type)
    }

    /// How many more VMs of the type may be requested now. A type that has failed to boot gets one
    /// at a time until one does.
    pub(super) fn may_rent(&self, vm_type: usize) -> u64 {
        let (rented, unready) = (self.fleet.rented[vm_type], self.fleet.unready[vm_type].len() as u64);
        let booting =
            if self.failed_boots[vm_type].0 > 0 { 1 } else { self.options.most_booting.max(rented - unready) };
        booting.saturating_sub(unready).min(self.catalog().vm_types[vm_type].cap().saturating_sub(rented))
    }

    /// How many times in a row the type has failed to boot, until that is long enough ago to try again.
    pub(super) fn distrust(&self, vm_type: usize, now: Micros) -> u32 {
        let (rounds, last_round) = self.failed_boots[vm_type];
        if rounds > 0 && now - last_round < scale(self.options.boot_timeout, 4.0 * f64::from(rounds)) {
            rounds
        } else {
            0
        }
    }

    /// Takes a query off its VM and out of the ledger.
    pub(super) fn unplace(&mut self, id: QueryId) -> Option<VmId> {
        let query = *self.fleet.queries.get(&id)?;
        let vm = self.fleet.unplace(id)?;
        self.ledger.promise(query.start + query.work - query.arrival, -1);
        Some(vm)
    }

    pub(super) fn place(&mut self, id: QueryId, vm: VmId, position: i64, start: Micros) {
        let Query { class, arrival, .. } = self.fleet.queries[&id];
        let work = self.latency(class, self.fleet.machine(vm).vm_type);
        // Only a model that changed under a running query can leave it on a type that cannot run it.
        let work = if work < NEVER { work } else { SECOND };
        self.fleet.place(id, vm, position, work);
        self.fleet.queries.entry(id).and_modify(|query| (query.start, query.announced) = (start, start));
        self.ledger.promise(start + work - arrival, 1);
    }

    /// Forgets a query that no VM can be found for, which happens when pinned VMs use up a cap.
    /// It gets another chance when it is next reported as waiting.
    pub(super) fn pass_over(&mut self, id: QueryId) {
        self.fleet.queries.remove(&id);
    }

    /// Adds a query to the end of a VM's queue.
    pub(super) fn append(&mut self, query: QueryId, vm: VmId, now: Micros, output: &mut Output) {
        let (position, start) = (self.fleet.next_position(), self.fleet.machine(vm).tail(now));
        self.place(query, vm, position, start);
        output.decisions.push(Decision::Place { query, vm, position, start });
    }

    pub(super) fn request(
        &mut self,
        vm: Option<VmId>,
        vm_type: usize,
        at: Micros,
        now: Micros,
        output: &mut Output,
    ) -> VmId {
        let (phase, free_at) = (if at > now { Phase::Deferred } else { Phase::Booting }, at + self.boot(vm_type));
        let vm = vm.unwrap_or_else(|| {
            let vm = (output.new_vm_id)();
            self.fleet.insert(vm, Machine::new(vm_type, phase, at, free_at));
            vm
        });
        self.fleet.update(vm, |machine| (machine.phase, machine.requested, machine.free_at) = (phase, at, free_at));
        output.decisions.push(Decision::Request { vm, vm_type, at });
        self.tend(vm, now, output);
        vm
    }

    /// Takes a query off its VM, which is then free if it was running it.
    fn vacate(&mut self, id: QueryId, at: Micros) {
        let place = self.fleet.queries.get(&id).and_then(|query| query.place);
        let ran = place.and_then(|(vm, _)| self.fleet.get(vm)).is_some_and(|machine| machine.running == Some(id));
        if let Some(vm) = self.unplace(id) {
            self.fleet.update(vm, |machine| machine.free_at = if ran { at } else { machine.free_at });
            self.touched.insert(vm);
        }
    }

    fn see_query(&mut self, id: QueryId, class: Class, arrival: Micros, stage: Stage, now: Micros) {
        let known = self.fleet.queries.get(&id).copied();
        if known.is_none() && stage == Stage::Waiting {
            self.demand.arrive(
                arrival,
                class,
                class.latency(self.catalog(), self.catalog().cheapest_type(Some(class.template))),
            );
        }
        self.vacate(id, now);
        self.fleet.queries.insert(id, Query { class, arrival, place: None, work: 0, start: now, announced: now });
        match stage {
            Stage::Placed { vm, position }
                if self.fleet.get(vm).is_some_and(|machine| self.latency(class, machine.vm_type) < NEVER) =>
            {
                self.place(id, vm, position, self.fleet.machine(vm).tail(now));
                self.touched.insert(vm);
            }
            Stage::Running { vm, started } if self.has_vm(vm) => {
                // The end of the one before may be reported later than this start.
                self.fleet.machine(vm).running.and_then(|before| self.unplace(before));
                let position = self.fleet.next_position();
                self.place(id, vm, position, started);
                let work = self.fleet.queries[&id].work;
                self.fleet.update(vm, |machine| {
                    machine.queue.remove(&position);
                    (machine.work, machine.running, machine.free_at) =
                        (machine.work - i128::from(work), Some(id), started + work);
                });
                self.touched.insert(vm);
            }
            Stage::Running { .. } => {}
            Stage::Waiting | Stage::Placed { .. } => self.unplaced.push_back(id),
        }
    }

    fn see_vm(
        &mut self,
        id: VmId,
        vm_type: usize,
        requested: Micros,
        ready: Option<Micros>,
        pinned: bool,
        now: Micros,
    ) {
        let phase = match ready {
            Some(_) => Phase::Ready,
            None if requested > now => Phase::Deferred,
            None => Phase::Booting,
        };
        let free_at = ready.unwrap_or(requested + self.boot(vm_type));
        match self.fleet.get(id).map(|machine| machine.phase) {
            Some(Phase::Ready) => return,
            Some(_) => {
                self.fleet.update(id, |machine| {
                    (machine.phase, machine.requested, machine.free_at) = (phase, requested, free_at)
                });
                ready.into_iter().for_each(|ready| self.forecast.record_boot(vm_type, ready - requested));
            }
            None => self.fleet.insert(id, Machine { pinned, ..Machine::new(vm_type, phase, requested, free_at) }),
        }
        if ready.is_some() {
            self.failed_boots[vm_type].0 = 0;
        }
        self.touched.insert(id);
    }

    fn drop_vm(&mut self, id: VmId) {
        let Some(machine) = self.fleet.get(id) else { return };
        for query in machine.queue.values().copied().chain(machine.running).collect::<Vec<_>>() {
            let was_running = self.fleet.machine(id).running == Some(query);
            self.unplace(query);
            // Whether a running query gets another attempt is not for the scheduler to say.
            self.unplaced.extend((!was_running).then_some(query));
        }
        self.fleet.remove(id);
    }

    /// Releases or gives up on a VM whose time has come, and otherwise sets its timer.
    pub(super) fn tend(&mut self, id: VmId, now: Micros, output: &mut Output) {
        let Some(machine) = self.fleet.get(id) else { return };
        let (rounds, last_round) = self.failed_boots[machine.vm_type];
        // Each failed round doubles the wait, so requests to a dead fleet grow ever rarer.
        let doublings = if machine.requested < last_round { rounds.saturating_sub(1) } else { rounds };
        let give_up_at = machine.requested
            + self.boot(machine.vm_type)
            + scale(self.options.boot_timeout, 2_f64.powi(doublings.min(20) as i32));
        if machine.phase == Phase::Booting && now >= give_up_at {
            if machine.requested >= last_round {
                self.failed_boots[machine.vm_type] = (rounds + 1, now);
            }
            output.decisions.push(Decision::GiveUp { vm: id });
            return self.drop_vm(id);
        }
        let release_at =
            machine.is_idle().then(|| machine.release_at.unwrap_or_else(|| self.release_time(machine, now)));
        let timer = match machine.phase {
            Phase::Deferred => machine.requested,
            _ if machine.is_idle() => NEVER,
            _ if machine.free_at > now => machine.free_at,
            _ => now + ((now - machine.free_at) / 2).max(SECOND),
        };
        let timer = timer.min(release_at.unwrap_or(NEVER)).min(if machine.phase == Phase::Booting {
            give_up_at
        } else {
            NEVER
        });
        self.fleet.update(id, |machine| (machine.release_at, machine.timer) = (release_at, Some(timer)));
    }

    fn fire_timers(&mut self, now: Micros) {
        for _ in 0..MOST_TIMERS {
            let Some(&(_, id)) = self.fleet.timers.first().filter(|(at, _)| *at <= now) else { return };
            let overrun = self
                .fleet
                .machine(id)
                .running
                .map(|query| ((now - self.fleet.queries[&query].start) / 4).max(SECOND / 10));
            self.fleet.update(id, |machine| {
                machine.timer = None;
                if let Some(overrun) = overrun.filter(|_| machine.free_at <= now) {
                    machine.free_at = now + overrun;
                }
            });
            self.touched.insert(id);
        }
    }

    fn take_arrivals(&mut self) -> Vec<QueryId> {
        let mut arrivals: Vec<QueryId> = self.unplaced.drain(..self.unplaced.len().min(MOST_ARRIVALS)).collect();
        arrivals.retain(|id| self.fleet.queries.get(id).is_some_and(|query| query.place.is_none()));
        arrivals.sort_unstable_by_key(|id| {
            let query = &self.fleet.queries[id];
            (query.arrival.saturating_add(self.deadlines[query.class.template]), *id)
        });
        arrivals.dedup();
        arrivals
    }
}

impl Policy for Scheduler {
    fn observe(&mut self, event: Event, now: Micros) {
        match event {
            Event::Query { id, class, arrival, stage } => self.see_query(id, class, arrival, stage, now),
            Event::Finished { id, started, finished } => {
                let Some(query) = self.fleet.queries.get(&id).copied() else { return };
                if let Some(machine) =
                    query.place.and_then(|(vm, _)| self.fleet.get(vm)).filter(|_| self.options.refines)
                {
                    self.forecast.record_run(&self.model.catalog, query.class, machine.vm_type, finished - started);
                }
                self.vacate(id, finished);
                self.fleet.queries.remove(&id);
                self.ledger.finish(finished - query.arrival);
            }
            Event::Dropped { id } => {
                self.vacate(id, now);
                self.fleet.queries.remove(&id);
            }
            Event::Vm { id, vm_type, requested, ready, pinned } => {
                self.see_vm(id, vm_type, requested, ready, pinned, now)
            }
            Event::VmGone { id } => self.drop_vm(id),
        }
    }

    fn decide(&mut self, now: Micros, output: &mut Output) -> Option<Micros> {
        self.fire_timers(now);
        let mut arrivals = self.take_arrivals();
        let has_arrivals = !arrivals.is_empty();
        if arrivals.len() > WINDOW_ARRIVALS {
            self.place_batch(&std::mem::take(&mut arrivals), now, output);
        }
        let mut tended = BTreeSet::new();
        for _ in 0..MOST_WINDOWS {
            let mut focus = Vec::new();
            while let Some(id) = (focus.len() < 3).then(|| self.touched.pop_first()).flatten() {
                tended.insert(id);
                focus.extend(self.wants_replan(id, now).then_some(id));
            }
            if focus.is_empty() && arrivals.is_empty() {
                break;
            }
            tended.extend(self.replan(&std::mem::take(&mut arrivals), &focus, now, output));
        }
        self.demand.note_busy(self.fleet.busy, now);
        for id in tended {
            self.tend(id, now, output);
            let Some(machine) = self.fleet.get(id).filter(|machine| machine.release_at.is_some_and(|at| at <= now))
            else {
                continue;
            };
            if self.is_kept_warm(machine, now) {
                let again = now + self.boot(machine.vm_type).max(SECOND);
                self.fleet.update(id, |machine| machine.release_at = Some(again));
                self.tend(id, now, output);
            } else {
                output.decisions.push(Decision::Release { vm: id });
                self.drop_vm(id);
            }
        }
        if has_arrivals {
            self.warm_up(now, output);
        }
        self.fleet.shrink();
        if self.unplaced.is_empty() && self.touched.is_empty() {
            self.fleet.timers.first().map(|&(at, _)| at)
        } else {
            Some(now)
        }
    }
}
