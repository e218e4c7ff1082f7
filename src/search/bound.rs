//! Lower bounds in closed form. The pattern solver proves stronger ones at more cost.

use crate::problem::{Instance, Micros, NEVER, Score, Target, VmType};

/// What any plan pays, whether or not it meets the goal.
pub fn floor(instance: &Instance) -> f64 {
    if instance.queries() == 0 {
        return 0.0;
    }
    instance.unavoidable.money + one_vm_or_more(&instance.vm_types, least_running_cost(instance))
}

/// What any plan pays for the VM that runs its dearest query, with all that VM's slots.
pub fn dearest_vm(instance: &Instance) -> f64 {
    let least_bill = |kind: usize| {
        let bill = |vm_type: usize| instance.whole_bill(vm_type, instance.alone(kind, vm_type));
        instance.types_running(kind).map(bill).fold(f64::INFINITY, f64::min)
    };
    instance.unavoidable.money + instance.present().map(least_bill).fold(0.0, f64::max)
}

/// The least rent for queries whose running costs at least `running`.
pub fn one_vm_or_more(vm_types: &[VmType], running: f64) -> f64 {
    let least = |cost: fn(&VmType) -> f64| vm_types.iter().map(cost).fold(f64::INFINITY, f64::min);
    least(|vm| vm.bill(0)).max(least(VmType::overhead) + running)
}

fn least_running_cost(instance: &Instance) -> f64 {
    instance.present().map(|kind| instance.counts[kind] as f64 * instance.least_running_cost(kind)).sum()
}

/// A bound on the cost of every plan that scores no worse than `known`.
pub fn quick(instance: &Instance, known: Score) -> f64 {
    if known.violation > instance.unavoidable.violation {
        return floor(instance);
    }
    let shared = Shares::new(instance, known).map_or(0.0, |shares| {
        let excused = if let Target::Rank { excused, .. } = instance.reachable { excused } else { 0 };
        instance.unavoidable.money + shares.total(&instance.counts, excused)
    });
    floor(instance).max(shared.min(known.money))
}

/// The latest percentile that a plan scoring no worse than `known` can have.
pub fn latest_percentile(instance: &Instance, deadline: Micros, known: Score) -> Micros {
    if instance.penalty.is_hard() {
        return deadline.saturating_add((known - instance.unavoidable).violation as Micros).min(NEVER);
    }
    let affordable =
        (known.money - floor(instance)) * (1.0 + 1e-9) - instance.penalty.charge(0.0, instance.new_miss(0)).money;
    match affordable / instance.penalty.charge(1.0, 0.0).money {
        _ if affordable < 0.0 => deadline,
        lateness if lateness < NEVER as f64 => (deadline + lateness.ceil() as Micros).min(NEVER),
        _ => NEVER,
    }
}

/// Charges each query for its share of a VM's overhead: the part of the time before the last
/// deadline that it takes up. The shares of any VM's queries add up to no more than it costs.
pub struct Shares {
    /// By type: when the VM is full, and its overhead for each microsecond until then.
    pub horizon: Micros,
    pub density: Vec<f64>,
    /// By kind: the least running cost, and the least extra for a share and any penalty.
    pub running: Vec<f64>,
    pub extra: Vec<f64>,
    dearest_first: Vec<usize>,
}

impl Shares {
    pub fn new(instance: &Instance, known: Score) -> Option<Self> {
        let (horizon, lateness_is_priced) = match instance.reachable {
            Target::Each { .. } => (instance.present().map(|kind| instance.due(kind)).max()?, true),
            Target::Rank { deadline, .. } => (latest_percentile(instance, deadline, known), false),
            Target::Total { .. } => return None,
        };
        let density: Vec<f64> =
            instance.vm_types.iter().map(|vm| vm.overhead() / (horizon - vm.boot_time).max(1) as f64).collect();
        let cost = |kind: usize, vm_type: usize| {
            let latency = instance.latency(kind, vm_type) as f64;
            let share = density[vm_type] * latency;
            let extra = match instance.alone(kind, vm_type) {
                finish if lateness_is_priced => {
                    let all_late = instance.charge(kind, latency).or_infinite();
                    share.min(all_late).max(instance.charge(kind, (finish - instance.due(kind)) as f64).or_infinite())
                }
                finish if finish > horizon => f64::INFINITY,
                _ => share,
            };
            instance.running_cost(kind, vm_type) + extra
        };
        let kinds = 0..instance.kinds();
        let running: Vec<f64> = kinds.clone().map(|kind| instance.least_running_cost(kind)).collect();
        let least =
            |kind| instance.types_running(kind).map(|vm_type| cost(kind, vm_type)).fold(f64::INFINITY, f64::min);
        let extra: Vec<f64> = kinds.clone().map(|kind| least(kind) - running[kind]).collect();
        let mut dearest_first: Vec<usize> = kinds.collect();
        dearest_first.sort_by(|&a, &b| extra[b].total_cmp(&extra[a]));
        Some(Self { horizon, density, running, extra, dearest_first })
    }

    /// The cost of these queries when `excused` of them need no share.
    pub fn total(&self, counts: &[u64], mut excused: u64) -> f64 {
        let mut total = 0.0;
        for &kind in self.dearest_first.iter().filter(|&&kind| counts[kind] > 0) {
            let free = excused.min(counts[kind]);
            excused -= free;
            total += counts[kind] as f64 * self.running[kind];
            if counts[kind] > free {
                total += (counts[kind] - free) as f64 * self.extra[kind];
            }
        }
        total
    }
}
