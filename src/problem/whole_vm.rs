//! The whole VMs of a plan.
//!
//! A plan lists slots, each as a [`Vm`] of its own. A whole VM is billed until the last of its slots
//! ends, so the cheapest way to rent them is to sort a type's slots by length and fill VMs in that
//! order. That is the only way that a plan is ever read, so it need not say which slots go together.

use std::cmp::Reverse;

use super::{Instance, Micros, Plan, Vm};

/// A VM with all its slots, as it is rented and billed.
#[derive(Clone, Debug)]
pub struct WholeVm<'a> {
    pub vm_type: usize,
    /// The slots that run anything, longest first, each with the number of its copies.
    pub slots: Vec<(&'a Vm, u64)>,
    pub end: Micros,
}

/// One query of a whole VM. Slots count from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Start {
    pub at: Micros,
    pub slot: usize,
    pub kind: usize,
}

/// Each whole VM with the number of its copies. Where VMs have one slot, they keep the plan's order.
pub fn whole_vms<'a>(instance: &Instance, plan: &'a Plan) -> Vec<(WholeVm<'a>, u64)> {
    let used = plan.vms.iter().filter(|(vm, _)| !vm.queue.is_empty());
    let mut slots: Vec<(&Vm, u64, Micros)> = used.map(|(vm, copies)| (vm, *copies, vm.end(instance))).collect();
    if instance.has_slots() {
        slots.sort_by_key(|&(vm, _, end)| (vm.vm_type, Reverse(end)));
    }
    let mut whole_vms: Vec<(WholeVm, u64)> = Vec::with_capacity(slots.len());
    // The slots that are still empty in the last whole VM.
    let mut vacant = 0;
    for (vm, mut copies, end) in slots {
        let (vm_type, width) = (vm.vm_type, instance.slots(vm.vm_type));
        if let Some((last, _)) = whole_vms.last_mut().filter(|(last, _)| vacant > 0 && last.vm_type == vm_type) {
            let taken = copies.min(vacant);
            last.slots.push((vm, taken));
            (copies, vacant) = (copies - taken, vacant - taken);
        }
        for (filled, alike) in [(width, copies / width), (copies % width, 1)] {
            if filled > 0 && alike > 0 {
                whole_vms.push((WholeVm { vm_type, slots: vec![(vm, filled)], end }, alike));
                vacant = width - filled;
            }
        }
    }
    whole_vms
}

impl<'a> WholeVm<'a> {
    /// Every slot that runs anything, once for each copy.
    pub fn each_slot(&self) -> impl Iterator<Item = &'a Vm> + '_ {
        self.slots.iter().flat_map(|&(vm, copies)| std::iter::repeat_n(vm, copies as usize))
    }

    pub fn bill(&self, instance: &Instance) -> f64 {
        instance.whole_bill(self.vm_type, self.end)
    }

    /// The running time of all its queries together.
    pub fn work(&self, instance: &Instance) -> Micros {
        let ready = instance.vm_types[self.vm_type].boot_time;
        self.slots.iter().map(|&(vm, copies)| (vm.end(instance) - ready) * copies as Micros).sum()
    }

    /// Its queries in order of start.
    pub fn starts(&self, instance: &Instance) -> Vec<Start> {
        let mut starts = Vec::new();
        for (slot, vm) in self.each_slot().enumerate() {
            for (run, first, latency) in vm.timed(instance) {
                let times = (0..run.count as Micros).map(|before| first + before * latency);
                starts.extend(times.map(|at| Start { at, slot, kind: run.kind }));
            }
        }
        starts.sort_unstable();
        starts
    }
}
