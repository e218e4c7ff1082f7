//! VMs and executors on a virtual clock. A policy learns of a job only when it arrives, and of its
//! real duration only when it ends.

use std::collections::{BTreeMap, BTreeSet};

use super::dispatch::{Queued, SharedQueue};
use super::job::Job;
use super::policy::{Decision, Event, Origin, Output, Policy, Role, VmId};
use super::timeline::Timeline;
use crate::problem::{Catalog, Class, Control, Micros, Result};

/// A job, and the query as it turns out. Traces are in order of arrival, and ids count from 0.
pub type Visit = (Job, Class);

#[derive(Clone, Debug, PartialEq)]
pub struct Rented {
    pub vm_type: usize,
    pub origin: Origin,
    pub requested: Micros,
    pub released: Micros,
    /// In running order: each job's place in the trace, its start and its finish.
    pub runs: Vec<(usize, Micros, Micros)>,
}

pub struct History {
    /// In order of request.
    pub vms: Vec<Rented>,
    /// Decisions that placed a job or moved one.
    pub placements: u64,
}

impl History {
    pub fn responses(&self, trace: &[Visit]) -> Vec<Micros> {
        let mut responses = vec![0; trace.len()];
        for &(job, _, finish) in self.vms.iter().flat_map(|vm| &vm.runs) {
            responses[job] = finish - trace[job].0.arrival;
        }
        assert!(!responses.contains(&0), "a query never ran");
        responses
    }

    pub fn last_finish(&self) -> Micros {
        self.vms.iter().filter_map(|vm| vm.runs.last()).map(|&(_, _, finish)| finish).max().unwrap_or(0)
    }

    /// The rent, had every VM been released by `end`.
    pub fn rent(&self, catalog: &Catalog, end: Micros) -> f64 {
        let bill = |vm: &Rented| Timeline::new(vm.requested, vm.released.min(end)).bill(&catalog.vm_types[vm.vm_type]);
        self.vms.iter().map(bill).fold(0.0, |sum, bill| sum + bill)
    }
}

struct Machine {
    rented: Rented,
    timeline: Timeline,
    is_ready: bool,
    is_released: bool,
    /// The jobs that are bound to it, by position.
    bound: BTreeMap<i64, usize>,
}

struct World<'a> {
    catalog: &'a Catalog,
    trace: &'a [Visit],
    vms: Vec<Machine>,
    queue: SharedQueue,
    /// When a VM becomes ready, or finishes a job.
    agenda: BTreeSet<(Micros, usize)>,
    /// By type, the VMs that are ready and free.
    idle: Vec<BTreeSet<usize>>,
    /// The VM and position of each bound job.
    bindings: BTreeMap<usize, (usize, i64)>,
    /// VMs that may have a bound job to start.
    stirred: Vec<usize>,
    placements: u64,
}

/// Runs a trace to its end. `between` is called after each round of decisions.
pub fn replay<P: Policy>(
    policy: &mut P,
    trace: &[Visit],
    catalog: &Catalog,
    control: &Control,
    mut between: impl FnMut(&mut P),
) -> Result<History> {
    let mut world = World {
        catalog,
        trace,
        vms: Vec::new(),
        queue: SharedQueue::new(catalog.vm_types.len()),
        agenda: BTreeSet::new(),
        idle: vec![BTreeSet::new(); catalog.vm_types.len()],
        bindings: BTreeMap::new(),
        stirred: Vec::new(),
        placements: 0,
    };
    let mut next_vm = 0..;
    let mut new_vm_id = || next_vm.next().unwrap_or_default();
    let mut output = Output { decisions: Vec::new(), new_vm_id: &mut new_vm_id };
    let (mut arrived, mut wake, mut now) = (0, Some(0), 0);
    loop {
        control.check()?;
        let times = [trace.get(arrived).map(|(job, _)| job.arrival), world.agenda.first().map(|&(at, _)| at), wake];
        let Some(next) = times.into_iter().flatten().min() else { break };
        now = next.max(now);
        // An executor that has finished asks for more before the worker hears of it.
        if world.advance(now, policy) {
            world.claim_all(now, policy);
        }
        while let Some(&(job, _)) = trace.get(arrived).filter(|(job, _)| job.arrival <= now) {
            policy.observe(Event::Waiting(job), now);
            arrived += 1;
        }
        wake = policy.decide(now, &mut output);
        for decision in output.decisions.drain(..) {
            world.carry_out(decision, now);
        }
        if world.claim_all(now, policy) {
            wake = Some(now);
        }
        between(policy);
    }
    assert!(world.vms.iter().all(|machine| machine.is_released), "a VM was never released");
    // A VM that was dropped before its request came was never rented.
    let mut vms: Vec<Rented> =
        world.vms.into_iter().map(|machine| machine.rented).filter(|vm| vm.released > vm.requested).collect();
    vms.sort_by_key(|vm| vm.requested);
    Ok(History { vms, placements: world.placements })
}

impl World<'_> {
    /// Says whether any VM has become free.
    fn advance(&mut self, now: Micros, policy: &mut impl Policy) -> bool {
        while let Some(&(at, vm)) = self.agenda.first().filter(|&&(at, _)| at <= now) {
            self.agenda.pop_first();
            let machine = &mut self.vms[vm];
            let (Rented { vm_type, requested, .. }, id) = (&machine.rented, vm as VmId);
            let event = match machine.rented.runs.last() {
                Some(&(job, started, _)) => Event::Finished { job: self.trace[job].0, vm: id, started, at },
                None => {
                    Event::Vm { id, vm_type: *vm_type, requested: *requested, ready: Some(at), role: Role::Serving }
                }
            };
            machine.is_ready = true;
            self.idle[*vm_type].insert(vm);
            self.stirred.push(vm);
            policy.observe(event, now);
        }
        !self.stirred.is_empty()
    }

    fn carry_out(&mut self, decision: Decision, now: Micros) {
        match decision {
            Decision::Request { vm, vm_type, at, origin } => {
                let (vm, timeline) = (vm as usize, Timeline::new(at, at + self.catalog.vm_types[vm_type].boot_time));
                let rented = Rented { vm_type, origin, requested: at, released: at, runs: Vec::new() };
                let machine = Machine { rented, timeline, is_ready: false, is_released: false, bound: BTreeMap::new() };
                if let Some(before) = self.vms.get_mut(vm) {
                    assert!(before.rented.requested >= now && !before.is_ready, "a request was moved after its time");
                    self.agenda.remove(&(before.timeline.start(0), vm));
                    *before = machine;
                } else {
                    self.vms.push(machine);
                }
                self.agenda.insert((timeline.start(0), vm));
            }
            Decision::Queue { job, place } => {
                self.queue.insert(Queued { job, place, work: 0.0, movable_at: 0 });
                self.placements += 1;
            }
            Decision::Bind { query, vm, position } => {
                let (job, vm) = (query as usize, vm as usize);
                if let Some((before, position)) = self.bindings.insert(job, (vm, position)) {
                    self.vms[before].bound.remove(&position);
                }
                self.vms[vm].bound.insert(position, job);
                self.stirred.push(vm);
                self.placements += 1;
            }
            Decision::Release { vm } | Decision::GiveUp { vm } => {
                let (vm, machine) = (vm as usize, &mut self.vms[vm as usize]);
                let is_free = self.idle[machine.rented.vm_type].remove(&vm) || !machine.is_ready;
                assert!(is_free && machine.bound.is_empty(), "a VM with work was released");
                self.agenda.remove(&(machine.timeline.start(0), vm));
                (machine.rented.released, machine.is_released) = (now, true);
            }
        }
    }

    /// Has every free VM ask for work, and says whether any got some.
    fn claim_all(&mut self, now: Micros, policy: &mut impl Policy) -> bool {
        let mut has_started = false;
        while let Some(vm) = self.stirred.pop() {
            let machine = &mut self.vms[vm];
            if self.idle[machine.rented.vm_type].contains(&vm)
                && let Some((_, job)) = machine.bound.pop_first()
            {
                self.bindings.remove(&job);
                self.start(vm, job, now, policy);
                has_started = true;
            }
        }
        // The worker tells a lane's own VMs first, the newest of them, so that the oldest can go.
        for may_stand_in in [false, true] {
            for vm_type in 0..self.idle.len() {
                while let Some(&vm) = self.idle[vm_type].last().filter(|_| self.queue.len() > 0)
                    && (may_stand_in || !self.queue.lane(vm_type).is_empty())
                    && let Some(job) = self.queue.take(vm_type)
                {
                    self.start(vm, job.id as usize, now, policy);
                    has_started = true;
                }
            }
        }
        has_started
    }

    fn start(&mut self, vm: usize, index: usize, now: Micros, policy: &mut impl Policy) {
        let (machine, (job, actual)) = (&mut self.vms[vm], self.trace[index]);
        let (start, finish) = machine.timeline.run(now, actual.latency(self.catalog, machine.rented.vm_type));
        machine.rented.runs.push((index, start, finish));
        self.idle[machine.rented.vm_type].remove(&vm);
        self.agenda.insert((finish, vm));
        policy.observe(Event::Started { job, vm: vm as VmId, at: start }, now);
    }
}
