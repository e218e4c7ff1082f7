//! The policies that wisedb is compared with.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::job::{Job, QueryId};
use super::policy::{Decision, Event, Origin, Output, Policy, VmId};
use crate::learn::Model;
use crate::problem::{Class, Micros, NEVER};

#[derive(Clone, Copy, Debug)]
pub enum Rule {
    /// Each query goes to the first VM where it is on time, or to a new one.
    FirstFit,
    /// One queue. A VM is added for every `queue_length` queries that wait beyond what the booting
    /// VMs will take, and dropped after `idle`.
    Threshold { queue_length: usize, idle: Micros },
    /// One queue, and this many VMs from `from` until all `queries` have finished.
    Fixed { vms: usize, from: Micros, queries: usize },
}

struct Machine {
    vm_type: usize,
    requested: Micros,
    is_ready: bool,
    /// When its last query is expected to end, or really did.
    busy_until: Micros,
    /// The expected latencies of its unfinished queries.
    held: VecDeque<Micros>,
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
            let end = |vm_type: usize| catalog.vm_types[vm_type].boot_time + latency(vm_type);
            let key = |&vm_type: &usize| {
                let lateness = (end(vm_type) - model.goal.deadline_of(&catalog.templates[template])).max(0);
                (Some(vm_type) != preferred, lateness, (catalog.vm_types[vm_type].bill(end(vm_type)) * 1e12) as u128)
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

    fn rent(&mut self, vm_type: usize, now: Micros, output: &mut Output) -> Option<VmId> {
        let vm = &self.model.catalog.vm_types[vm_type];
        if vm.max_vms.is_some() && self.of_type(vm_type).count() as u64 >= vm.cap() {
            return None;
        }
        let id = (output.new_vm_id)();
        self.machines.insert(
            id,
            Machine { vm_type, requested: now, is_ready: false, busy_until: now + vm.boot_time, held: VecDeque::new() },
        );
        output.decisions.push(Decision::Request { vm: id, vm_type, at: now, origin: Origin::Forecast });
        Some(id)
    }

    fn place(&mut self, query: QueryId, class: Class, vm: VmId, now: Micros, output: &mut Output) {
        let Some(machine) = self.machines.get_mut(&vm) else { return };
        let (start, latency) =
            (machine.busy_until.max(now), class.planned_latency(&self.model.catalog, machine.vm_type));
        machine.busy_until = start + latency;
        machine.held.push_back(latency);
        self.placed += 1;
        output.decisions.push(Decision::Bind { query, vm, position: self.placed });
    }

    fn first_fit(&mut self, vm_type: usize, now: Micros, output: &mut Output) {
        while let Some(Job { id: query, class, deadline, .. }) = self.waiting[vm_type].pop_front() {
            let catalog = &self.model.catalog;
            let finish =
                |machine: &Machine| machine.busy_until.max(now) + class.planned_latency(catalog, machine.vm_type);
            let on_new = now + catalog.vm_types[vm_type].boot_time + class.planned_latency(catalog, vm_type);
            let latest = deadline.max(on_new);
            let fitting = self.machines.iter().find(|(_, machine)| finish(machine) <= latest).map(|(&vm, _)| vm);
            let vm = fitting.or_else(|| self.rent(vm_type, now, output));
            if let Some(vm) =
                vm.or_else(|| self.of_type(vm_type).min_by_key(|(_, machine)| machine.busy_until).map(|(vm, _)| vm))
            {
                self.place(query, class, vm, now, output);
            }
        }
    }

    /// Gives the oldest queries to the VMs that are ready and idle, the oldest VM first.
    fn dispatch(&mut self, vm_type: usize, now: Micros, output: &mut Output) {
        let idle = self.of_type(vm_type).filter(|(_, machine)| machine.is_ready && machine.held.is_empty());
        for vm in idle.take(self.waiting[vm_type].len()).map(|(vm, _)| vm).collect::<Vec<_>>() {
            if let Some(Job { id: query, class, .. }) = self.waiting[vm_type].pop_front() {
                self.place(query, class, vm, now, output);
            }
        }
    }

    fn release_time(&self, machine: &Machine) -> Option<Micros> {
        let prepaid = machine.requested + self.model.catalog.vm_types[machine.vm_type].min_billed;
        match self.rule {
            _ if !machine.held.is_empty() || !self.waiting[machine.vm_type].is_empty() => None,
            Rule::FirstFit => Some(prepaid),
            Rule::Threshold { idle, .. } => Some(prepaid.max(machine.busy_until + idle)),
            Rule::Fixed { queries, .. } => (self.finished == queries).then_some(0),
        }
    }
}

impl Policy for Baseline {
    fn observe(&mut self, event: Event, now: Micros) {
        match event {
            Event::Waiting(job) => self.waiting[self.home[job.class.template]].push_back(job),
            Event::Vm { id, ready: Some(_), .. } => {
                _ = self.machines.entry(id).and_modify(|machine| machine.is_ready = true)
            }
            Event::Finished { vm, .. } => {
                self.finished += 1;
                if let Some(machine) = self.machines.get_mut(&vm) {
                    machine.held.pop_front();
                    machine.busy_until = now + machine.held.iter().sum::<Micros>();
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
                    (queued / queue_length).saturating_sub(booting).max(usize::from(queued > 0 && fleet.count() == 0))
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
