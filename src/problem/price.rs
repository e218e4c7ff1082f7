//! The cost model: what a plan costs and how far it misses its goal.

use super::{Billing, Catalog, Goal, Instance, Kind, Micros, Plan, Score, Target, Vm, VmType, whole_vms};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Price {
    pub vms: u64,
    /// The part of `rental` that is start-up costs.
    pub startup: f64,
    pub rental: f64,
    pub penalty: f64,
    /// Microseconds past the target. For an average goal, on the sum of response times.
    pub violation: f64,
    pub makespan: Micros,
    pub score: Score,
}

impl Price {
    pub fn total(&self) -> f64 {
        self.rental + self.penalty
    }

    pub fn goal_met(&self) -> bool {
        self.violation == 0.0
    }
}

/// What one VM adds to a plan's price.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub rental: f64,
    pub end: Micros,
    pub response_sum: i128,
    /// How many of its queries finish past their deadline, and by how much in all.
    pub misses: u64,
    pub lateness: f64,
}

impl Load {
    pub fn of(instance: &Instance, vm: &Vm) -> Self {
        let mut load = Self::default();
        if vm.queue.is_empty() {
            return load;
        }
        for (run, start, latency) in vm.timed(instance) {
            let count = run.count as Micros;
            load.end = start + latency * count;
            let deadline = match &instance.target {
                Target::Each { deadlines } => deadlines[run.kind],
                Target::Rank { deadline, .. } => *deadline,
                Target::Total { .. } => {
                    load.response_sum += i128::from(count) * i128::from(start + latency + load.end) / 2;
                    continue;
                }
            };
            let (misses, lateness) = overrun(start, latency, run.count, deadline);
            load.misses += misses;
            load.lateness += lateness;
        }
        load.rental = instance.vm_types[vm.vm_type].bill(load.end);
        load
    }

    /// The load of two VMs together.
    pub fn beside(self, other: Self) -> Self {
        Self {
            rental: self.rental + other.rental,
            end: self.end.max(other.end),
            response_sum: self.response_sum + other.response_sum,
            misses: self.misses + other.misses,
            lateness: self.lateness + other.lateness,
        }
    }

    /// Undoes [`Self::beside`], but for the end.
    pub fn without(self, other: Self) -> Self {
        Self {
            rental: self.rental - other.rental,
            end: self.end,
            response_sum: self.response_sum - other.response_sum,
            misses: self.misses - other.misses,
            lateness: self.lateness - other.lateness,
        }
    }
}

/// Of `count` equal queries run from `start`: how many end past `deadline`, and by how much in all.
pub fn overrun(start: Micros, latency: Micros, count: u64, deadline: Micros) -> (u64, f64) {
    let last = start + latency * count as Micros - deadline;
    if last <= 0 {
        return (0, 0.0);
    }
    let late = (((last - 1) / latency) as u64 + 1).min(count);
    let first = last - latency * (late as Micros - 1);
    (late, late as f64 * (first + last) as f64 / 2.0)
}

/// The VM's per-query penalties, less what its queries pay in any plan.
pub fn avoidable_penalty(instance: &Instance, vm: &Vm) -> Score {
    let Target::Each { deadlines } = &instance.target else { return Score::ZERO };
    let load = Load::of(instance, vm);
    let (mut misses, mut lateness) = (load.misses as f64, load.lateness);
    for run in &vm.queue {
        let (missed, late) = overrun(0, instance.earliest(run.kind), 1, deadlines[run.kind]);
        misses -= (missed * run.count) as f64;
        lateness -= late * run.count as f64;
    }
    instance.penalty.charge(lateness, misses)
}

pub fn price(instance: &Instance, plan: &Plan) -> Price {
    let by_slot = price_loads(instance, plan.vms.iter().map(|(vm, copies)| (vm, Load::of(instance, vm), *copies)));
    if !instance.has_slots() {
        return by_slot;
    }
    let mut price = Price { vms: 0, startup: 0.0, rental: 0.0, ..by_slot };
    for (whole_vm, copies) in whole_vms(instance, plan) {
        let (share, width) = (&instance.vm_types[whole_vm.vm_type], instance.slots(whole_vm.vm_type));
        let bill = if instance.billing == Billing::ByVm {
            whole_vm.bill(instance)
        } else {
            let vacant = width - whole_vm.slots.iter().map(|(_, copies)| copies).sum::<u64>();
            let used = whole_vm.slots.iter().map(|&(vm, copies)| share.bill(vm.end(instance)) * copies as f64);
            used.sum::<f64>() + share.bill(share.boot_time) * vacant as f64
        };
        price.vms += copies;
        price.startup += share.startup_cost * (width * copies) as f64;
        price.rental += bill * copies as f64;
    }
    price.score.money = price.total();
    price
}

/// Prices VMs whose loads are already known, by slot.
pub fn price_loads<'a>(instance: &Instance, vms: impl Iterator<Item = (&'a Vm, Load, u64)> + Clone) -> Price {
    let mut price = Price::default();
    let (mut response_sum, mut misses, mut lateness) = (0, 0, 0.0);
    for (vm, load, copies) in vms.clone().filter(|(vm, ..)| !vm.queue.is_empty()) {
        price.vms += copies;
        price.startup += instance.vm_types[vm.vm_type].startup_cost * copies as f64;
        price.rental += load.rental * copies as f64;
        price.makespan = price.makespan.max(load.end);
        response_sum += load.response_sum * i128::from(copies);
        misses += load.misses * copies;
        lateness += load.lateness * copies as f64;
    }
    (price.violation, misses) = match instance.target {
        Target::Each { .. } => (lateness, misses),
        Target::Total { budget } if response_sum > budget => ((response_sum - budget) as f64, 1),
        Target::Rank { deadline, excused } if misses > excused => {
            let late = vms.filter(|(_, load, _)| load.misses > 0).map(|(vm, _, copies)| (vm, copies));
            ((threshold(instance, late, excused, deadline, price.makespan) - deadline) as f64, 1)
        }
        _ => (0.0, 0),
    };
    let charged = instance.penalty.charge(price.violation, misses as f64);
    price.penalty = charged.money;
    price.score = charged + Score::money(price.rental);
    price
}

pub fn finishing_after(instance: &Instance, vm: &Vm, time: Micros) -> u64 {
    vm.timed(instance).map(|(run, start, latency)| overrun(start, latency, run.count, time).0).sum()
}

/// The least time in `low..=high` that at most `excused` queries finish after.
pub fn threshold<'a>(
    instance: &Instance,
    vms: impl Iterator<Item = (&'a Vm, u64)> + Clone,
    excused: u64,
    mut low: Micros,
    mut high: Micros,
) -> Micros {
    while low < high {
        let middle = low + (high - low) / 2;
        // Moving each bound to a real finish time takes far fewer rounds than plain halving.
        let (mut after, mut last_before, mut first_after) = (0, low, high);
        for (vm, copies) in vms.clone() {
            for (run, start, latency) in vm.timed(instance) {
                let late = overrun(start, latency, run.count, middle).0;
                let boundary = start + latency * (run.count - late) as Micros;
                after += late * copies;
                if late < run.count {
                    last_before = last_before.max(boundary);
                }
                if late > 0 {
                    first_after = first_after.min(boundary + latency);
                }
            }
        }
        if after > excused { low = first_after } else { high = last_before }
    }
    low
}

/// The penalty for these response times. They are priced as a batch is, on free VMs that each
/// take one of them.
pub fn judge(catalog: &Catalog, goal: &Goal, kinds: &[Kind], responses: Vec<Micros>) -> Price {
    let (target, penalty) = Instance::target_of(catalog, goal, kinds, kinds.len() as u64);
    let judged = Instance::new([VmType::new("", 0.0, 0.0)].into(), responses, vec![1; kinds.len()], target, penalty);
    price(&judged, &Plan { vms: (0..kinds.len()).map(|query| (Vm::holding(0, [query]), 1)).collect() })
}
