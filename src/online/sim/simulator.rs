//! The queue's tables and the executors, on a virtual clock. A policy learns of a job only when it arrives, and of its
//! real duration only when it ends.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::dependencies::Dependencies;
use super::faults::{Fate, Faults};
use super::record::{Execution, Record, Rental, Submission};
use super::vms::{Happening, SimulatedFleet, SimulatedVm};
use crate::online::autoscale::{Action, Scaling};
use crate::online::event::{Event, PastRun, Role, VmId};
use crate::online::policy::{Decision, Output, Policy};
use crate::online::state::{Queued, SharedQueue};
use crate::problem::{Catalog, Control, Micros, Result};

pub struct Simulator<'a> {
    now: Micros,
    trace: &'a [Submission],
    submitted: usize,
    dependencies: Dependencies,
    queue: SharedQueue,
    fleet: SimulatedFleet<'a>,
    /// The jobs that are bound, by VM, slot and position, and the other way round.
    bound: BTreeMap<(usize, usize, i64), usize>,
    bindings: FxHashMap<usize, (usize, usize, i64)>,
    /// VMs and their slots that may have a job to start.
    stirred: Vec<(usize, usize)>,
    placements: u64,
    control: &'a Control,
}

impl<'a> Simulator<'a> {
    pub fn new(trace: &'a [Submission], catalog: &'a Catalog, faults: &'a Faults, control: &'a Control) -> Self {
        let dependencies = Dependencies::new(trace.iter().map(|submission| submission.after.as_slice()));
        let (queue, fleet) = (SharedQueue::new(catalog.vm_types.len()), SimulatedFleet::new(catalog, faults));
        let (now, submitted, bound, bindings, stirred, placements) = Default::default();
        Self { now, trace, submitted, dependencies, queue, fleet, bound, bindings, stirred, placements, control }
    }

    pub fn starting_at(self, now: Micros) -> Self {
        Self { now, ..self }
    }

    /// Does all that happens before `until`. `between` is called after each round of decisions, and says whether it
    /// has given the policy more to decide.
    pub fn run<P: Policy>(
        &mut self,
        policy: &mut P,
        until: Micros,
        mut between: impl FnMut(&mut P) -> bool,
    ) -> Result<()> {
        let mut next_vm = self.fleet.vms.len() as VmId..;
        let mut new_vm_id = || next_vm.next().unwrap_or_default();
        let (mut output, mut wake) = (Output::new(&mut new_vm_id), Some(self.now));
        loop {
            self.control.check()?;
            let submission = self.trace.get(self.submitted).map(|submission| submission.submitted);
            let happening = self.fleet.happenings.first().map(|&(at, ..)| at);
            let next = [submission, happening, self.dependencies.next_release(), wake].into_iter().flatten().min();
            self.now = self.now.max(next.unwrap_or(until).min(until));
            if self.now >= until {
                return Ok(());
            }
            self.advance(policy);
            wake = policy.decide(self.now, &mut output);
            self.carry_out(&mut output);
            if self.claim_all(policy) | between(policy) {
                wake = Some(self.now);
            }
        }
    }

    /// Runs to the end.
    pub fn finish<P: Policy>(mut self, policy: &mut P, between: impl FnMut(&mut P) -> bool) -> Result<Record> {
        self.run(policy, Micros::MAX, between)?;
        assert!(self.fleet.vms.iter().all(|machine| machine.is_released), "a VM was never released");
        // A VM that was dropped before its request came was never rented.
        let mut vms: Vec<Rental> =
            self.fleet.vms.into_iter().map(|machine| machine.rental).filter(|vm| vm.released > vm.requested).collect();
        vms.sort_by_key(|vm| vm.requested);
        Ok(Record { vms, placements: self.placements })
    }

    /// Tells a new scheduler what the tables hold, as a worker does when it loads a model.
    pub fn load(&self, policy: &mut impl Policy) {
        let (mut past, mut running, mut has_started) = (Vec::new(), Vec::new(), vec![false; self.trace.len()]);
        for SimulatedVm { rental, state, busy, .. } in &self.fleet.vms {
            for run in &rental.runs {
                let Submission { job, submitted, ref after, .. } = self.trace[run.query];
                has_started[run.query] = true;
                if busy.get(&run.slot) == Some(run) {
                    running.push(Event::Started { job, vm: state.id, at: run.start });
                } else {
                    let was_step = !after.is_empty() || job.release > submitted;
                    past.push(PastRun { job, vm: Some(*state), started: run.start, finished: run.finish, was_step });
                }
            }
        }
        policy.remember(past, self.now);
        let live = self.fleet.vms.iter().filter(|machine| !machine.is_released);
        for event in live.map(|machine| Event::Vm(machine.state)).chain(running) {
            policy.observe(event, self.now);
        }
        for Submission { job, after, .. } in
            self.trace[..self.submitted].iter().filter(|each| !has_started[each.job.id as usize])
        {
            let undone = self.dependencies.undone(after);
            match self.queue.get(job.id) {
                Some(queued) => policy.observe(Event::Queued(*job, queued.place), self.now),
                None if undone.is_empty() && job.release <= self.now => policy.observe(Event::Waiting(*job), self.now),
                None => policy.announce(*job, &undone, self.now),
            }
        }
    }

    /// Tells the policy of all that has happened by now.
    fn advance(&mut self, policy: &mut impl Policy) {
        let now = self.now;
        while let Some(&(_, vm, happening)) = self.fleet.happenings.first().filter(|&&(at, ..)| at <= now) {
            self.fleet.happenings.pop_first();
            self.follow(vm, happening, policy);
        }
        // An executor that has finished asks for more before the worker hears of it.
        if !self.stirred.is_empty() {
            self.claim_all(policy);
        }
        while let Some(Submission { job, after, .. }) =
            self.trace.get(self.submitted).filter(|each| each.submitted <= now)
        {
            let undone = self.dependencies.submit(self.submitted, job.release, after);
            if !undone.is_empty() || job.release > now {
                policy.announce(*job, &undone, now);
            }
            self.submitted += 1;
        }
        while let Some(job) = self.dependencies.take_released(now) {
            policy.observe(Event::Waiting(self.trace[job].job), now);
        }
    }

    fn follow(&mut self, vm: usize, happening: Happening, policy: &mut impl Policy) {
        let (now, id) = (self.now, vm as VmId);
        match happening {
            Happening::Ready => {
                self.fleet.change(vm, |machine| (machine.state.ready, machine.state.warm) = (Some(now), Some(now)));
                self.stirred.push((vm, 0));
                self.stirred.extend(self.bound.range((vm, 1, 0)..(vm + 1, 0, 0)).map(|(&(_, slot, _), _)| (vm, slot)));
                policy.observe(Event::Vm(self.fleet.vms[vm].state), now);
            }
            Happening::Finish { run } => {
                let Execution { query, slot, start, .. } = self.fleet.vms[vm].rental.runs[run];
                self.fleet.change(vm, |machine| _ = machine.busy.remove(&slot));
                self.stirred.push((vm, slot));
                policy.observe(Event::Finished { job: self.trace[query].job, vm: id, started: start, at: now }, now);
                self.free_children(query, policy);
            }
            Happening::Fault(Fate::Retires) => {
                self.fleet.change(vm, |machine| machine.state.role = Role::Retiring);
                policy.observe(Event::Vm(self.fleet.vms[vm].state), now);
            }
            Happening::Fault(fate) => {
                policy.observe(if fate == Fate::IsLost { Event::VmGone(id) } else { Event::BootFailed(id) }, now);
                for run in self.fleet.end(vm, now) {
                    policy.observe(Event::Waiting(self.trace[run.query].job), now);
                }
            }
        }
    }

    /// As `wisedb.complete` does, this queues the jobs that have a place reserved, so that the next claim finds them.
    fn free_children(&mut self, parent: usize, policy: &mut impl Policy) {
        for (child, reserved) in self.dependencies.finish(parent) {
            let job = self.trace[child].job;
            if job.release > self.now {
                policy.announce(job, &[], self.now);
            } else if let Some(place) = reserved {
                self.place(Decision::Queue { job, place });
                policy.observe(Event::Waiting(job), self.now);
                continue;
            }
            self.dependencies.release_at(child, job.release);
        }
    }

    fn carry_out(&mut self, output: &mut Output) {
        for &Scaling { vm_type, action, reason, .. } in &output.scalings.made {
            if let Action::Rent { vm, at } = action {
                self.fleet.rent(vm as usize, vm_type, reason, at, self.now);
            }
        }
        for decision in output.decisions.drain(..) {
            self.place(decision);
        }
        for scaling in output.scalings.made.drain(..) {
            if let Action::Release { vm } = scaling.action {
                let vm = vm as usize;
                let has_bound = self.bound.range((vm, 0, 0)..(vm + 1, 0, 0)).next().is_some();
                assert!(self.fleet.end(vm, self.now).is_empty() && !has_bound, "a VM with work was released");
            }
        }
    }

    fn place(&mut self, decision: Decision) {
        match decision {
            Decision::Queue { job, place } => self.queue.insert(Queued::unweighed(job, place)),
            Decision::Hold { query } => _ = self.queue.remove(query),
            Decision::Reserve { query, place } => return self.dependencies.reserve(query as usize, place),
            Decision::Bind { query, vm, slot, position } => {
                if let Some(before) = self.bindings.insert(query as usize, (vm as usize, slot, position)) {
                    self.bound.remove(&before);
                }
                self.bound.insert((vm as usize, slot, position), query as usize);
                self.stirred.push((vm as usize, slot));
            }
        }
        self.placements += 1;
    }

    /// Has every free slot ask for work, and says whether any got some.
    fn claim_all(&mut self, policy: &mut impl Policy) -> bool {
        let waiting = self.bound.len() + self.queue.len();
        while let Some((vm, slot)) = self.stirred.pop() {
            let SimulatedVm { state, busy, .. } = &self.fleet.vms[vm];
            if state.ready.is_some()
                && !busy.contains_key(&slot)
                && let Some((&binding, &job)) = self.bound.range((vm, slot, 0)..(vm, slot + 1, 0)).next()
            {
                self.bound.remove(&binding);
                self.bindings.remove(&job);
                self.start(vm, slot, job, policy);
            }
        }
        // The worker tells a lane's own VMs first.
        for may_stand_in in [false, true] {
            for vm_type in 0..self.fleet.open.len() {
                while let Some(vm) = self.fleet.open[vm_type].last().map(|first| first.vm as usize)
                    && !self.queue.is_empty()
                    && (may_stand_in || !self.queue.lane(vm_type).is_empty())
                    && let Some(job) = self.queue.take(vm_type)
                {
                    let first_free = (0..).find(|slot| !self.fleet.vms[vm].busy.contains_key(slot));
                    self.start(vm, first_free.unwrap_or(0), job.id as usize, policy);
                }
            }
        }
        self.bound.len() + self.queue.len() < waiting
    }

    fn start(&mut self, vm: usize, slot: usize, query: usize, policy: &mut impl Policy) {
        self.fleet.start(vm, slot, query, self.trace[query].actual, self.now);
        policy.observe(Event::Started { job: self.trace[query].job, vm: vm as VmId, at: self.now }, self.now);
    }
}
