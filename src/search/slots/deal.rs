//! List scheduling: each query in turn takes the slot that is free first.

use std::cmp::Reverse;

use crate::problem::plan::Folder;
use crate::problem::price::Load;
use crate::problem::{Instance, Plan, Timeline, Vm, WholeVm, order, whole_vms};
use crate::search::Incumbent;

/// Deals queries to this many slots of a type, and arranges each.
pub fn deal(instance: &Instance, vm_type: usize, slots: u64, kinds: &[usize]) -> Vec<Vm> {
    let mut dealt = vec![Vm::new(vm_type); kinds.len().min(slots as usize)];
    let mut timeline = Timeline::of_vm(0, vec![instance.vm_types[vm_type].boot_time; dealt.len()]);
    for &kind in kinds {
        let booking = timeline.run(0, instance.latency(kind, vm_type)).expect("there is a slot");
        dealt[booking.slot].push(kind, 1);
    }
    for vm in &mut dealt {
        order::arrange(instance, vm);
    }
    dealt
}

/// Graham's order, which leaves the slots' ends closest together.
pub fn longest_first(instance: &Instance, vm_type: usize, kinds: &[usize]) -> Vec<usize> {
    let mut sorted = kinds.to_vec();
    sorted.sort_by_key(|&kind| Reverse(instance.latency(kind, vm_type)));
    sorted
}

/// Spreads each VM's queries over all its slots. The plan gets no worse.
pub fn fill(instance: &Instance, plan: Plan) -> Plan {
    if !instance.has_slots() {
        return plan;
    }
    let (mut in_order, mut by_length) = (Folder::default(), Folder::default());
    for (whole_vm, copies) in whole_vms(instance, &plan) {
        if !has_idle_slot(instance, &whole_vm) {
            for &(vm, alike) in &whole_vm.slots {
                in_order.add(vm, alike * copies);
                by_length.add(vm, alike * copies);
            }
            continue;
        }
        let (vm_type, width) = (whole_vm.vm_type, instance.slots(whole_vm.vm_type));
        let kinds: Vec<usize> = whole_vm.starts(instance).iter().map(|start| start.kind).collect();
        // In order of start, no query starts later than it did.
        let safe = deal(instance, vm_type, width, &kinds);
        let even = deal(instance, vm_type, width, &longest_first(instance, vm_type, &kinds));
        let better = if is_no_worse(instance, &even, &safe) { &even } else { &safe };
        for (vm, other) in safe.iter().zip(better) {
            in_order.add(vm, copies);
            by_length.add(other, copies);
        }
    }
    let mut best = Incumbent::new(instance, plan);
    best.offer(instance, in_order.plan());
    best.offer(instance, by_length.plan());
    best.plan
}

/// Whether a slot is free while another still has a query to start.
fn has_idle_slot(instance: &Instance, whole_vm: &WholeVm) -> bool {
    let is_full = whole_vm.slots.iter().map(|(_, copies)| copies).sum::<u64>() == instance.slots(whole_vm.vm_type);
    let first_free = match whole_vm.slots.last() {
        Some((shortest, _)) if is_full => shortest.end(instance),
        _ => instance.vm_types[whole_vm.vm_type].boot_time,
    };
    let last_start = |vm: &Vm| vm.queue.last().map(|run| vm.end(instance) - instance.latency(run.kind, vm.vm_type));
    whole_vm.slots.iter().any(|(vm, _)| last_start(vm) > Some(first_free))
}

fn is_no_worse(instance: &Instance, slots: &[Vm], others: &[Vm]) -> bool {
    let total = |slots: &[Vm]| slots.iter().fold(Load::default(), |sum, vm| sum.beside(Load::of(instance, vm)));
    let (ours, theirs) = (total(slots), total(others));
    ours.end <= theirs.end
        && ours.response_sum <= theirs.response_sum
        && ours.misses <= theirs.misses
        && ours.lateness <= theirs.lateness
}
