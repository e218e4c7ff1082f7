//! Finds room for the queries that a plan has left over.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::pace::longest_first;
use crate::problem::{Instance, Micros, Plan, Score, Target, Vm, order};

/// Completes `plan` and arranges it. `urgent` queries go where they finish first, on new VMs if
/// the caps allow; `excused` ones, whose lateness is free, go where they cost least.
pub fn complete(instance: &Instance, plan: Plan, urgent: &[u64], excused: &[u64]) -> Plan {
    if urgent.iter().chain(excused).all(|&count| count == 0) {
        return plan.arranged(instance);
    }
    let mut growing = GrowingPlan::new(instance, plan);
    let order = longest_first(instance);
    for &kind in &order {
        let mut left = urgent[kind];
        while left > 0 {
            let finish = |&vm_type: &usize| growing.first_free(vm_type) + instance.latency(kind, vm_type);
            let Some(vm_type) = instance.types_running(kind).min_by_key(finish) else { break };
            growing.rent(vm_type, left);
            left -= growing.append(vm_type, kind, left);
        }
    }
    for &kind in order.iter().filter(|&&kind| excused[kind] > 0) {
        let mut left = excused[kind];
        let cost = |&vm_type: &usize| match growing.rented[vm_type] {
            0 => {
                instance.vm_types[vm_type].bill(instance.alone(kind, vm_type))
                    + instance.running_cost(kind, vm_type) * (left - 1) as f64
            }
            _ => instance.running_cost(kind, vm_type) * left as f64,
        };
        let Some(vm_type) = instance.types_running(kind).min_by(|a, b| cost(a).total_cmp(&cost(b))) else { continue };
        if growing.rented[vm_type] == 0 {
            growing.rent(vm_type, 1);
        }
        while left > 0 {
            left -= growing.append(vm_type, kind, left);
        }
    }
    Plan { vms: growing.vms }.arranged(instance)
}

/// Completes an arranged `plan` on the VMs that it has. Each query goes where it adds least if it runs last, which
/// under a percentile goal is late after `percentile`. `None` if no VM can run some query.
pub fn squeeze(instance: &Instance, plan: Plan, queries: &[u64], percentile: Micros) -> Option<Plan> {
    let mut growing = GrowingPlan::new(instance, plan);
    for kind in longest_first(instance) {
        let mut left = queries[kind];
        while left > 0 {
            let cost = |vm_type: usize| {
                let &Reverse((end, _)) = growing.by_end[vm_type].peek()?;
                let (vm, finish) = (&instance.vm_types[vm_type], end + instance.latency(kind, vm_type));
                let penalty = match instance.target {
                    Target::Each { .. } => instance.charge(kind, (finish - instance.due(kind)) as f64),
                    Target::Rank { .. } => instance.penalty.charge((finish - percentile).max(0) as f64, 0.0),
                    Target::Total { .. } => instance.penalty.charge(finish as f64, 0.0),
                };
                Some((penalty + Score::money(vm.bill(finish) - vm.bill(end)), vm_type))
            };
            let (_, vm_type) = instance.types_running(kind).filter_map(cost).min_by(|a, b| a.0.total_cmp(&b.0))?;
            left -= growing.append(vm_type, kind, left);
        }
    }
    growing.changed.sort_unstable();
    growing.changed.dedup();
    for &index in &growing.changed {
        order::arrange(instance, &mut growing.vms[index].0);
    }
    Some(Plan { vms: growing.vms })
}

/// A plan that queries are being added to.
struct GrowingPlan<'a> {
    instance: &'a Instance,
    vms: Vec<(Vm, u64)>,
    /// The entries in `vms` that were given queries.
    changed: Vec<usize>,
    rented: Vec<u64>,
    /// For each type, its entries in `vms` by the time they end.
    by_end: Vec<BinaryHeap<Reverse<(Micros, usize)>>>,
}

impl<'a> GrowingPlan<'a> {
    fn new(instance: &'a Instance, plan: Plan) -> Self {
        let mut growing = Self {
            instance,
            vms: Vec::new(),
            changed: Vec::new(),
            rented: plan.vms_by_type(instance.types()),
            by_end: vec![BinaryHeap::new(); instance.types()],
        };
        for (vm, copies) in plan.vms {
            growing.insert(vm, copies);
        }
        growing
    }

    fn insert(&mut self, vm: Vm, copies: u64) {
        if copies > 0 {
            self.by_end[vm.vm_type].push(Reverse((vm.end(self.instance), self.vms.len())));
            self.vms.push((vm, copies));
        }
    }

    fn first_free(&self, vm_type: usize) -> Micros {
        let vm = &self.instance.vm_types[vm_type];
        match self.by_end[vm_type].peek() {
            Some(Reverse((end, _))) if self.rented[vm_type] >= vm.cap() => *end,
            _ => vm.boot_time,
        }
    }

    fn rent(&mut self, vm_type: usize, wanted: u64) {
        let granted = wanted.min(self.instance.vm_types[vm_type].cap() - self.rented[vm_type]);
        self.rented[vm_type] += granted;
        self.insert(Vm::new(vm_type), granted);
    }

    /// Gives one query each to the type's least loaded VMs, and returns how many that was.
    fn append(&mut self, vm_type: usize, kind: usize, most: u64) -> u64 {
        let Reverse((end, index)) = self.by_end[vm_type].pop().expect("a VM of the type is rented");
        let (vm, copies) = &mut self.vms[index];
        let taken = most.min(*copies);
        let untouched = (taken < *copies).then(|| (vm.clone(), *copies - taken));
        vm.push(kind, 1);
        *copies = taken;
        self.changed.push(index);
        self.by_end[vm_type].push(Reverse((end + self.instance.latency(kind, vm_type), index)));
        if let Some((vm, copies)) = untouched {
            self.insert(vm, copies);
        }
        taken
    }
}
