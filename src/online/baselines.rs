//! The policies that wisedb is compared with.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::job::{Job, QueryId};
use super::policy::{Decision, Event, Origin, Output, Policy, VmId, VmState};
use crate::learn::Model;
use crate::problem::{Class, Micros, NEVER};

#[derive(Clone, Copy, Debug)]
pub enum Rule {
    /// Each query goes to the first slot where it is on time, or to a new VM. If its type is at its cap,
    /// that is a VM of the cheapest other type on which it is on time.
    FirstFit,
    /// One queue. A slot is added for every `queue_length` queries that wait beyond what the booting
    /// VMs will take. A VM is dropped once all its slots have been free for `idle`.
    Threshold { queue_length: usize, idle: Micros },
    /// One queue, and this many VMs from `from` until all `queries` have finished.
    Fixed { vms: usize, from: Micros, queries: usize },
}

struct Machine {
    vm_type: usize,
    requested: Micros,
    is_ready: bool,
    slots: Vec<Slot>,
}

#[derive(Clone)]
struct Slot {
    /// When its last query is expected to end, or really did.
    busy_until: Micros,
    /// Its unfinished queries, with their expected latencies.
    held: VecDeque<(QueryId, Micros)>,
}

pub struct Baseline {
    model: Arc<Model>,
    rule: Rule,
    /// By template, the type that it runs on.
    home: Vec<usize>,
    /// By type.
    waiting: Vec<VecDeque<Job>>,
    machines: BTreeMap<VmId, Machine>,
    placed: i64,
    finished: usize,
}

impl Baseline {
    /// Templates run on `preferred` where they can, and otherwise where they cost least.
    pub fn new(model: Arc<Model>, rule: Rule, preferred: Option<usize>) -> Self {
        let catalog = &model.catalog;
        let home = |template: usize| {
            let latency = |vm_type: usize| Class::of_template(template).planned_latency(catalog, vm_type);
            let end = |vm_type: usize| catalog.vm_types[vm_type].lead_time() + latency(vm_type);
            let key = |&vm_type: &usize| {
                let lateness = (end(vm_type) - model.goal.deadline_of(&catalog.templates[template])).max(0);
                (
                    Some(vm_type) != preferred,
                    lateness,
                    (catalog.vm_types[vm_type].share().bill(end(vm_type)) * 1e12) as u128,
                )
            };
            (0..catalog.vm_types.len()).filter(|&vm_type| latency(vm_type) < NEVER).min_by_key(key).unwrap_or(0)
        };
        let (home, waiting) =
            ((0..catalog.templates.len()).map(home).collect(), vec![VecDeque::new(); catalog.vm_types.len()]);
        Self { model, rule, home, waiting, machines: BTreeMap::new(), placed: 0, finished: 0 }
    }

    fn of_type(&self, vm_type: usize) -> impl Iterator<Item = (VmId, &Machine)> + Clone {
        self.machines.iter().filter(move |(_, machine)| machine.vm_type == vm_type).map(|(&vm, machine)| (vm, machine))
    }

    /// Every slot with its place and its VM, the oldest VM first.
    fn slots(&self) -> impl Iterator<Item = ((VmId, usize), &Machine, &Slot)> {
        self.machines.iter().flat_map(|(&vm, machine)| {
            machine.slots.iter().enumerate().map(move |(number, slot)| ((vm, number), machine, slot))
        })
    }

    fn rent(&mut self, vm_type: usize, now: Micros, output: &mut Output) -> Option<VmId> {
        let vm = &self.model.catalog.vm_types[vm_type];
        if vm.max_vms.is_some() && self.of_type(vm_type).count() as u64 >= vm.cap() {
            return None;
        }
        let id = (output.new_vm_id)();
        let slots = vec![Slot { busy_until: now + vm.lead_time(), held: VecDeque::new() }; vm.slots as usize];
        self.machines.insert(id, Machine { vm_type, requested: now, is_ready: false, slots });
        output.decisions.push(Decision::Request { vm: id, vm_type, at: now, origin: Origin::Forecast });
        Some(id)
    }

    fn place(&mut self, job: Job, (vm, slot): (VmId, usize), now: Micros, output: &mut Output) {
        let Some(machine) = self.machines.get_mut(&vm) else { return };
        let latency = job.class.planned_latency(&self.model.catalog, machine.vm_type);
        let Slot { busy_until, held } = &mut machine.slots[slot];
        *busy_until = now.max(*busy_until) + latency;
        held.push_back((job.id, latency));
        self.placed += 1;
        output.decisions.push(Decision::Bind { query: job.id, vm, slot, position: self.placed });
    }

    fn first_fit(&mut self, vm_type: usize, now: Micros, output: &mut Output) {
        while let Some(job) = self.waiting[vm_type].pop_front() {
            let latency = |vm_type: usize| job.class.planned_latency(&self.model.catalog, vm_type);
            let latest = job.deadline.max(now + self.model.catalog.vm_types[vm_type].lead_time() + latency(vm_type));
            let fits = |(_, machine, slot): &(_, &Machine, &Slot)| {
                slot.busy_until.max(now) + latency(machine.vm_type) <= latest
            };
            // A VM is billed until its last slot ends, so within it the slot that is free first is used.
            let first_vm = self.slots().find(fits).map(|((vm, _), ..)| vm);
            let vm = first_vm.or_else(|| self.rent(vm_type, now, output));
            let vm = vm
                .or_else(|| self.overflow_types(&job, now).into_iter().find_map(|other| self.rent(other, now, output)));
            let open =
                self.slots().filter(|((id, _), machine, _)| vm.map_or(machine.vm_type == vm_type, |vm| vm == *id));
            if let Some((place, ..)) = open.min_by_key(|(.., slot)| slot.busy_until) {
                self.place(job, place, now, output);
            }
        }
    }

    /// The types on which a new VM would finish the job in time, cheapest first.
    fn overflow_types(&self, job: &Job, now: Micros) -> Vec<usize> {
        let catalog = &self.model.catalog;
        let end = |vm_type: usize| catalog.vm_types[vm_type].lead_time() + job.class.planned_latency(catalog, vm_type);
        let bill = |vm_type: usize| catalog.vm_types[vm_type].share().bill(end(vm_type));
        let mut types: Vec<usize> =
            (0..catalog.vm_types.len()).filter(|&each| now + end(each) <= job.deadline).collect();
        types.sort_by(|&a, &b| bill(a).total_cmp(&bill(b)));
        types
    }

    /// Gives the oldest queries to the free slots of VMs that are ready, the oldest VM first.
    fn dispatch(&mut self, vm_type: usize, now: Micros, output: &mut Output) {
        let is_free = |(_, machine, slot): &(_, &Machine, &Slot)| {
            machine.vm_type == vm_type && machine.is_ready && slot.held.is_empty()
        };
        let free = self.slots().filter(is_free).take(self.waiting[vm_type].len());
        for place in free.map(|(place, ..)| place).collect::<Vec<_>>() {
            if let Some(job) = self.waiting[vm_type].pop_front() {
                self.place(job, place, now, output);
            }
        }
    }

    fn release_time(&self, machine: &Machine) -> Option<Micros> {
        let prepaid = self.model.catalog.vm_types[machine.vm_type].paid_until(machine.requested);
        let is_busy = machine.slots.iter().any(|slot| !slot.held.is_empty());
        match self.rule {
            _ if is_busy || !self.waiting[machine.vm_type].is_empty() => None,
            Rule::FirstFit => Some(prepaid),
            Rule::Threshold { idle, .. } => machine.slots.iter().map(|slot| prepaid.max(slot.busy_until + idle)).max(),
            Rule::Fixed { queries, .. } => (self.finished == queries).then_some(0),
        }
    }
}

impl Policy for Baseline {
    fn observe(&mut self, event: Event, now: Micros) {
        match event {
            Event::Waiting(job) => self.waiting[self.home[job.class.template]].push_back(job),
            Event::Vm(VmState { id, ready: Some(_), .. }) => {
                _ = self.machines.entry(id).and_modify(|machine| machine.is_ready = true)
            }
            Event::Finished { job, vm, .. } => {
                self.finished += 1;
                for slot in self.machines.get_mut(&vm).into_iter().flat_map(|machine| &mut machine.slots) {
                    if slot.held.pop_front_if(|(query, _)| *query == job.id).is_some() {
                        slot.busy_until = now + slot.held.iter().map(|(_, latency)| latency).sum::<Micros>();
                    }
                }
            }
            _ => {}
        }
    }

    fn decide(&mut self, now: Micros, output: &mut Output) -> Option<Micros> {
        for vm_type in 0..self.waiting.len() {
            let wanted = match self.rule {
                Rule::FirstFit => {
                    self.first_fit(vm_type, now, output);
                    continue;
                }
                Rule::Threshold { queue_length, .. } => {
                    self.dispatch(vm_type, now, output);
                    let (queued, fleet) = (self.waiting[vm_type].len(), self.of_type(vm_type));
                    let booting = fleet.clone().filter(|(_, machine)| !machine.is_ready).count();
                    let vms = (queued / queue_length).div_ceil(self.model.catalog.vm_types[vm_type].slots as usize);
                    vms.saturating_sub(booting).max(usize::from(queued > 0 && fleet.count() == 0))
                }
                Rule::Fixed { from, .. } if now < from => return Some(from),
                Rule::Fixed { vms, queries, .. } => {
                    self.dispatch(vm_type, now, output);
                    if self.placed == 0 && self.finished < queries && self.home.contains(&vm_type) {
                        vms - self.of_type(vm_type).count()
                    } else {
                        0
                    }
                }
            };
            for _ in 0..wanted {
                if self.rent(vm_type, now, output).is_none() {
                    break;
                }
            }
        }
        let times: Vec<(Micros, VmId)> =
            self.machines.iter().filter_map(|(&vm, machine)| Some((self.release_time(machine)?, vm))).collect();
        for &(_, vm) in times.iter().filter(|(at, _)| *at <= now) {
            self.machines.remove(&vm);
            output.decisions.push(Decision::Release { vm });
        }
        times.into_iter().map(|(at, _)| at).filter(|&at| at > now).min()
    }
}
