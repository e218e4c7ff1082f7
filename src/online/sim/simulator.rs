//! VMs and executors on a virtual clock. A policy learns of a job only when it arrives, and of its
//! real duration only when it ends.

use std::collections::{BTreeMap, BTreeSet};

use super::dependencies::Dependencies;
use crate::online::autoscale::{Action, Reason, Scaling};
use crate::online::event::{Event, Role, VmId, VmState};
use crate::online::job::Job;
use crate::online::policy::{Decision, Output, Policy};
use crate::online::state::{Precedence, Queued, SharedQueue};
use crate::problem::limits::LONGEST_RUN;
use crate::problem::{Catalog, Class, Control, Micros, Result};

/// Traces are in order of submission, and ids count from 0.
#[derive(Clone)]
pub struct Submission {
    pub job: Job,
    /// The query as it turns out.
    pub actual: Class,
    pub submitted: Micros,
    pub after: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Rental {
    pub vm_type: usize,
    pub reason: Reason,
    pub requested: Micros,
    pub released: Micros,
    /// In order of start.
    pub runs: Vec<Execution>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Execution {
    /// Its place in the trace.
    pub query: usize,
    /// From 0.
    pub slot: usize,
    pub start: Micros,
    pub finish: Micros,
}

pub struct Record {
    /// In order of request.
    pub vms: Vec<Rental>,
    /// Decisions that placed a job or moved one.
    pub placements: u64,
}

impl Record {
    /// `arrivals` are the times that each job's response runs from.
    pub fn responses(&self, arrivals: impl Iterator<Item = Micros>) -> Vec<Micros> {
        let mut responses: Vec<Micros> = arrivals.map(|at| -at).collect();
        for run in self.vms.iter().flat_map(|vm| &vm.runs) {
            responses[run.query] += run.finish;
        }
        assert!(responses.iter().all(|&response| response > 0), "a query never ran");
        responses
    }

    pub fn last_finish(&self) -> Micros {
        self.vms.iter().flat_map(|vm| &vm.runs).map(|run| run.finish).max().unwrap_or(0)
    }

    /// The rent, had every VM been released by `end`.
    pub fn rent(&self, catalog: &Catalog, end: Micros) -> f64 {
        let bill = |vm: &Rental| catalog.vm_types[vm.vm_type].bill(vm.released.min(end) - vm.requested);
        self.vms.iter().map(bill).fold(0.0, |sum, bill| sum + bill)
    }
}

struct SimulatedVm {
    rented: Rental,
    /// When it is up and warm. Only then does it take queries.
    ready_at: Micros,
    is_ready: bool,
    is_released: bool,
    busy: BTreeSet<usize>,
    /// The jobs that are bound to it, by slot and position.
    bound: BTreeMap<(usize, i64), usize>,
}

struct Simulator<'a> {
    catalog: &'a Catalog,
    trace: &'a [Submission],
    vms: Vec<SimulatedVm>,
    queue: SharedQueue,
    /// When a VM becomes ready, or finishes one of its runs.
    events: BTreeSet<(Micros, usize, Option<usize>)>,
    /// By type, the VMs that are ready and have a free slot.
    open: Vec<BTreeSet<Precedence>>,
    /// The VM, slot and position of each bound job.
    bindings: BTreeMap<usize, (usize, (usize, i64))>,
    /// VMs and their slots that may have a bound job to start.
    stirred: Vec<(usize, usize)>,
    dependencies: Dependencies,
    placements: u64,
}

/// Runs a trace to its end. `between` is called after each round of decisions.
pub fn replay<P: Policy>(
    policy: &mut P,
    trace: &[Submission],
    catalog: &Catalog,
    control: &Control,
    mut between: impl FnMut(&mut P),
) -> Result<Record> {
    let mut simulator = Simulator {
        catalog,
        trace,
        vms: Vec::new(),
        queue: SharedQueue::new(catalog.vm_types.len()),
        events: BTreeSet::new(),
        open: vec![BTreeSet::new(); catalog.vm_types.len()],
        bindings: BTreeMap::new(),
        stirred: Vec::new(),
        dependencies: Dependencies::new(trace.iter().map(|submission| submission.after.as_slice())),
        placements: 0,
    };
    let mut next_vm = 0..;
    let mut new_vm_id = || next_vm.next().unwrap_or_default();
    let mut output = Output::new(&mut new_vm_id);
    let (mut arrived, mut wake, mut now) = (0, Some(0), 0);
    loop {
        control.check()?;
        let submission = trace.get(arrived).map(|submission| submission.submitted);
        let times =
            [submission, simulator.events.first().map(|&(at, ..)| at), simulator.dependencies.next_release(), wake];
        let Some(next) = times.into_iter().flatten().min() else { break };
        now = next.max(now);
        // An executor that has finished asks for more before the worker hears of it.
        if simulator.advance(now, policy) {
            simulator.claim_all(now, policy);
        }
        while let Some(submission) = trace.get(arrived).filter(|submission| submission.submitted <= now) {
            let after = simulator.dependencies.submit(arrived, submission.job.release, &submission.after);
            if !after.is_empty() || submission.job.release > now {
                policy.announce(submission.job, &after, now);
            }
            arrived += 1;
        }
        while let Some(job) = simulator.dependencies.take_released(now) {
            policy.observe(Event::Waiting(trace[job].job), now);
        }
        wake = policy.decide(now, &mut output);
        simulator.carry_out(&mut output, now);
        if simulator.claim_all(now, policy) {
            wake = Some(now);
        }
        between(policy);
    }
    assert!(simulator.vms.iter().all(|machine| machine.is_released), "a VM was never released");
    // A VM that was dropped before its request came was never rented.
    let mut vms: Vec<Rental> =
        simulator.vms.into_iter().map(|machine| machine.rented).filter(|vm| vm.released > vm.requested).collect();
    vms.sort_by_key(|vm| vm.requested);
    Ok(Record { vms, placements: simulator.placements })
}

impl Simulator<'_> {
    /// Says whether any slot has become free.
    fn advance(&mut self, now: Micros, policy: &mut impl Policy) -> bool {
        while let Some(&(at, vm, run)) = self.events.first().filter(|&&(at, ..)| at <= now) {
            self.events.pop_first();
            let machine = &mut self.vms[vm];
            let (vm_type, requested, id) = (machine.rented.vm_type, machine.rented.requested, vm as VmId);
            self.open[vm_type].remove(&Precedence { running: machine.busy.len(), vm: id });
            let run = run.map(|run| machine.rented.runs[run]);
            let event = match run {
                Some(Execution { query, slot, start, .. }) => {
                    machine.busy.remove(&slot);
                    self.stirred.push((vm, slot));
                    Event::Finished { job: self.trace[query].job, vm: id, started: start, at }
                }
                None => {
                    machine.is_ready = true;
                    self.stirred.extend((0..self.catalog.vm_types[vm_type].slots as usize).map(|slot| (vm, slot)));
                    Event::Vm(VmState { id, vm_type, requested, ready: Some(at), warm: Some(at), role: Role::Serving })
                }
            };
            self.open[vm_type].insert(Precedence { running: machine.busy.len(), vm: id });
            policy.observe(event, now);
            if let Some(run) = run {
                self.free_children(run.query, now, policy);
            }
        }
        !self.stirred.is_empty()
    }

    /// As `wisedb.complete` does, this queues the jobs that have a place reserved, so that the next claim finds them.
    fn free_children(&mut self, parent: usize, now: Micros, policy: &mut impl Policy) {
        for (child, reserved) in self.dependencies.finish(parent) {
            let job = self.trace[child].job;
            if job.release > now {
                policy.announce(job, &[], now);
            } else if let Some(place) = reserved {
                self.queue.insert(Queued::unweighed(job, place));
                self.placements += 1;
                policy.observe(Event::Waiting(job), now);
                continue;
            }
            self.dependencies.release_at(child, job.release);
        }
    }

    fn carry_out(&mut self, output: &mut Output, now: Micros) {
        for &Scaling { vm_type, action, reason, .. } in &output.scalings.made {
            if let Action::Rent { vm, at } = action {
                self.rent(vm as usize, Rental { vm_type, reason, requested: at, released: at, runs: Vec::new() }, now);
            }
        }
        for decision in output.decisions.drain(..) {
            self.place(decision);
        }
        for scaling in output.scalings.made.drain(..) {
            if let Action::Release { vm } = scaling.action {
                self.release(vm as usize, now);
            }
        }
    }

    fn rent(&mut self, vm: usize, rented: Rental, now: Micros) {
        let ready_at = rented.requested + self.catalog.vm_types[rented.vm_type].lead_time();
        let (busy, bound) = Default::default();
        let machine = SimulatedVm { rented, ready_at, is_ready: false, is_released: false, busy, bound };
        if let Some(before) = self.vms.get_mut(vm) {
            assert!(before.rented.requested >= now && !before.is_ready, "a request was moved after its time");
            self.events.remove(&(before.ready_at, vm, None));
            *before = machine;
        } else {
            self.vms.push(machine);
        }
        self.events.insert((ready_at, vm, None));
    }

    fn release(&mut self, vm: usize, now: Micros) {
        let machine = &mut self.vms[vm];
        let is_free =
            self.open[machine.rented.vm_type].remove(&Precedence { running: 0, vm: vm as VmId }) || !machine.is_ready;
        assert!(is_free && machine.bound.is_empty(), "a VM with work was released");
        self.events.remove(&(machine.ready_at, vm, None));
        (machine.rented.released, machine.is_released) = (now, true);
    }

    fn place(&mut self, decision: Decision) {
        match decision {
            Decision::Queue { job, place } => self.queue.insert(Queued::unweighed(job, place)),
            Decision::Reserve { query, place } => return self.dependencies.reserve(query as usize, place),
            Decision::Bind { query, vm, slot, position } => {
                let (job, vm) = (query as usize, vm as usize);
                if let Some((before, place)) = self.bindings.insert(job, (vm, (slot, position))) {
                    self.vms[before].bound.remove(&place);
                }
                self.vms[vm].bound.insert((slot, position), job);
                self.stirred.push((vm, slot));
            }
        }
        self.placements += 1;
    }

    /// Has every free slot ask for work, and says whether any got some.
    fn claim_all(&mut self, now: Micros, policy: &mut impl Policy) -> bool {
        let mut has_started = false;
        while let Some((vm, slot)) = self.stirred.pop() {
            let machine = &mut self.vms[vm];
            if machine.is_ready
                && !machine.busy.contains(&slot)
                && let Some((&place, &job)) = machine.bound.range((slot, i64::MIN)..=(slot, i64::MAX)).next()
            {
                machine.bound.remove(&place);
                self.bindings.remove(&job);
                self.start(vm, slot, job, now, policy);
                has_started = true;
            }
        }
        // The worker tells a lane's own VMs first.
        for may_stand_in in [false, true] {
            for vm_type in 0..self.open.len() {
                while let Some(vm) =
                    self.open[vm_type].last().map(|first| first.vm as usize).filter(|_| !self.queue.is_empty())
                    && (may_stand_in || !self.queue.lane(vm_type).is_empty())
                    && let Some(job) = self.queue.take(vm_type)
                {
                    let first_free =
                        self.vms[vm].busy.iter().zip(0..).take_while(|&(&busy, slot)| busy == slot).count();
                    self.start(vm, first_free, job.id as usize, now, policy);
                    has_started = true;
                }
            }
        }
        has_started
    }

    fn start(&mut self, vm: usize, slot: usize, query: usize, now: Micros, policy: &mut impl Policy) {
        let (SimulatedVm { rented, busy, .. }, &Submission { job, actual, .. }) =
            (&mut self.vms[vm], &self.trace[query]);
        let finish = (now + actual.latency(self.catalog, rented.vm_type)).min(rented.requested + LONGEST_RUN);
        self.events.insert((finish, vm, Some(rented.runs.len())));
        rented.runs.push(Execution { query, slot, start: now, finish });
        self.open[rented.vm_type].remove(&Precedence { running: busy.len(), vm: vm as VmId });
        busy.insert(slot);
        if busy.len() < self.catalog.vm_types[rented.vm_type].slots as usize {
            self.open[rented.vm_type].insert(Precedence { running: busy.len(), vm: vm as VmId });
        }
        policy.observe(Event::Started { job, vm: vm as VmId, at: now }, now);
    }
}
