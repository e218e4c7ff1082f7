//! What is left of an instance once some VMs are settled.

use crate::problem::price::{Load, finishing_after};
use crate::problem::{Instance, Micros, NEVER, Plan, Target, VmType};

/// A small instance of its own, whose kinds stand for `kinds` of the whole.
pub struct Remainder {
    pub instance: Instance,
    pub kinds: Vec<usize>,
}

impl Remainder {
    /// The queries in `counts`, under what `settled` leaves of the caps and the goal. A percentile
    /// goal is held at `percentile`, with `reserved` excuses kept back. `None` if the VMs that are
    /// left cannot run some query.
    pub fn new(whole: &Instance, settled: &Plan, counts: &[u64], percentile: Micros, reserved: u64) -> Option<Self> {
        let kinds: Vec<usize> = (0..counts.len()).filter(|&kind| counts[kind] > 0).collect();
        let each = settled.vms.iter();
        let target = match whole.target {
            Target::Total { budget } => {
                let used: i128 = each.map(|(vm, copies)| Load::of(whole, vm).response_sum * i128::from(*copies)).sum();
                Target::Total { budget: budget - used }
            }
            Target::Rank { excused, .. } => {
                let used: u64 = each.map(|(vm, copies)| finishing_after(whole, vm, percentile) * copies).sum();
                Target::Rank { deadline: percentile, excused: excused.saturating_sub(used + reserved) }
            }
            Target::Each { .. } => whole.target.over(kinds.iter().copied()),
        };
        let less_rented = |(vm, rented): (&VmType, u64)| VmType {
            name: String::new(),
            max_vms: vm.max_vms.map(|cap| u64::from(cap).saturating_sub(rented) as u32),
            ..*vm
        };
        let vm_types: Vec<VmType> =
            whole.vm_types.iter().zip(settled.vms_by_type(whole.types())).map(less_rented).collect();
        let row = |&kind: &usize| {
            whole.row(kind).iter().zip(&vm_types).map(|(&latency, vm)| if vm.cap() > 0 { latency } else { NEVER })
        };
        let latencies: Vec<Micros> = kinds.iter().flat_map(row).collect();
        if latencies.chunks(whole.types()).any(|row| row.iter().all(|&latency| latency == NEVER)) {
            return None;
        }
        let counts = kinds.iter().map(|&kind| counts[kind]).collect();
        Some(Self { instance: Instance::new(vm_types.into(), latencies, counts, target, whole.penalty), kinds })
    }

    /// A plan of the whole's kinds in the numbers that they have here.
    pub fn renumbered(&self, plan: &Plan) -> Plan {
        plan.renumbered(|kind| self.kinds.partition_point(|&other| other < kind))
    }

    /// The settled VMs with a plan for the remainder added.
    pub fn join(&self, mut settled: Plan, plan: &Plan) -> Plan {
        settled.vms.extend(plan.renumbered(|kind| self.kinds[kind]).vms);
        settled
    }
}
