//! A threshold autoscaler. Each type has one queue, whose oldest job goes to the oldest VM with a free slot.

use std::collections::{BTreeSet, VecDeque};

use rustc_hash::FxHashMap;

use crate::online::{Decision, Event, Output, Policy, QueryId, VmId, VmState};
use crate::problem::{Catalog, Micros};

/// The settings that it is tuned over: from a VM for each query to hardly ever a second one.
pub const QUEUE_LENGTHS: [usize; 10] = [1, 2, 3, 5, 8, 12, 20, 40, 100, 1000];
pub const IDLE_SECONDS: [Micros; 7] = [0, 15, 60, 120, 300, 900, 3600];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thresholds {
    /// A slot is added for every so many jobs that wait beyond what the booting VMs will take.
    pub queue_length: usize,
    /// A VM is dropped once it has run nothing for this long.
    pub idle: Micros,
}

/// The jobs and VMs of one type.
#[derive(Clone, Default)]
struct Group {
    waiting: VecDeque<QueryId>,
    vms: usize,
    booting: usize,
    free_slots: BTreeSet<(VmId, usize)>,
    /// The VMs that run nothing, by when they may go.
    releases: BTreeSet<(Micros, VmId)>,
}

pub struct Threshold<'a> {
    catalog: &'a Catalog,
    thresholds: Thresholds,
    homes: Vec<usize>,
    groups: Vec<Group>,
    /// Of each VM that is ready: its type, its running jobs, and the earliest that it may go.
    vms: FxHashMap<VmId, (usize, usize, Micros)>,
    slot_of: FxHashMap<QueryId, usize>,
}

impl<'a> Threshold<'a> {
    pub fn new(catalog: &'a Catalog, thresholds: Thresholds, homes: Vec<usize>) -> Self {
        let groups = vec![Group::default(); catalog.vm_types.len()];
        Self { catalog, thresholds, homes, groups, vms: FxHashMap::default(), slot_of: FxHashMap::default() }
    }
}

impl Policy for Threshold<'_> {
    fn observe(&mut self, event: Event, now: Micros) {
        match event {
            Event::Waiting(job) => self.groups[self.homes[job.class.template]].waiting.push_back(job.id),
            Event::Vm(VmState { id, vm_type, requested, .. }) => {
                let (terms, group) = (&self.catalog.vm_types[vm_type], &mut self.groups[vm_type]);
                let goes_at = terms.paid_until(requested).max(now + self.thresholds.idle);
                group.booting -= 1;
                group.free_slots.extend((0..terms.slots as usize).map(|slot| (id, slot)));
                group.releases.insert((goes_at, id));
                self.vms.insert(id, (vm_type, 0, goes_at));
            }
            Event::Finished { job, vm, .. } => {
                let Some((vm_type, running, goes_at)) = self.vms.get_mut(&vm) else { return };
                (*running, *goes_at) = (*running - 1, (*goes_at).max(now + self.thresholds.idle));
                self.groups[*vm_type].free_slots.extend(self.slot_of.remove(&job.id).map(|slot| (vm, slot)));
                self.groups[*vm_type].releases.extend((*running == 0).then_some((*goes_at, vm)));
            }
            _ => {}
        }
    }

    fn decide(&mut self, now: Micros, output: &mut Output) -> Option<Micros> {
        for (vm_type, group) in self.groups.iter_mut().enumerate() {
            while let Some(&query) = group.waiting.front()
                && let Some((vm, slot)) = group.free_slots.pop_first()
            {
                let (_, running, goes_at) = self.vms.get_mut(&vm).expect("a VM with a slot is ready");
                group.releases.remove(&(*goes_at, vm));
                *running += 1;
                group.waiting.pop_front();
                self.slot_of.insert(query, slot);
                output.decisions.push(Decision::Bind { query, vm, slot, position: query });
            }
            let (queued, slots) = (group.waiting.len(), self.catalog.vm_types[vm_type].slots as usize);
            let wanted = (queued / self.thresholds.queue_length).div_ceil(slots);
            while (group.booting < wanted || (queued > 0 && group.vms == 0))
                && super::rent(self.catalog, vm_type, group.vms, now, output).is_some()
            {
                (group.vms, group.booting) = (group.vms + 1, group.booting + 1);
            }
            for (_, vm) in group.releases.extract_if(..=(now, VmId::MAX), |_| true) {
                group.free_slots.extract_if((vm, 0)..(vm + 1, 0), |_| true).for_each(drop);
                group.vms -= 1;
                self.vms.remove(&vm);
                super::release(vm, vm_type, output);
            }
        }
        self.groups.iter().filter_map(|group| Some(group.releases.first()?.0)).min()
    }
}
