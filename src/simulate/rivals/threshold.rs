//! A threshold autoscaler. Each type has one queue, whose oldest job goes to the oldest VM with a free slot.

use std::collections::{BTreeSet, VecDeque};

use rustc_hash::FxHashMap;

use crate::online::rhythm::main_home;
use crate::online::{Decision, Event, Output, Policy, QueryId, VmId, VmState};
use crate::problem::{Catalog, Micros};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thresholds {
    /// Capacity is added for every so many jobs that wait beyond what the booting VMs will take.
    pub queue_length: usize,
    pub step: Step,
    /// A VM is dropped once it has run nothing for this long.
    pub idle: Micros,
    /// Of the type that is home to the most templates.
    pub min_vms: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// Each so many jobs call for a slot, and the first slot for a VM.
    Slot,
    /// A VM is added once that many wait for each of its slots.
    Vm,
}

/// The thresholds from each time on, starting at time 0.
pub type Script = Vec<(Micros, Thresholds)>;

impl Thresholds {
    pub const fn new(queue_length: usize, idle: Micros) -> Self {
        Self { queue_length, step: Step::Slot, idle, min_vms: 0 }
    }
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
    /// What is still to come of its script.
    changes: &'a [(Micros, Thresholds)],
    homes: Vec<usize>,
    main_home: usize,
    groups: Vec<Group>,
    /// Of each VM that is ready: its type, its running jobs, and the earliest that it may go.
    vms: FxHashMap<VmId, (usize, usize, Micros)>,
    slot_of: FxHashMap<QueryId, usize>,
}

impl<'a> Threshold<'a> {
    pub fn new(catalog: &'a Catalog, script: &'a Script, homes: Vec<usize>) -> Self {
        let (groups, main_home) = (vec![Group::default(); catalog.vm_types.len()], main_home(&homes));
        let (thresholds, vms, slot_of) = (script[0].1, FxHashMap::default(), FxHashMap::default());
        Self { catalog, thresholds, changes: script, homes, main_home, groups, vms, slot_of }
    }
}

impl Policy for Threshold<'_> {
    fn observe(&mut self, event: Event, now: Micros) {
        match event {
            Event::Waiting(job) => self.groups[self.homes[job.kind.template]].waiting.push_back(job.id),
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
        while let Some((&(at, thresholds), later)) = self.changes.split_first()
            && at <= now
        {
            (self.thresholds, self.changes) = (thresholds, later);
        }
        let mut wake = self.changes.first().map(|&(at, _)| at);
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
            let Thresholds { queue_length, step, min_vms, .. } = self.thresholds;
            let wanted = (queued / queue_length + if step == Step::Slot { slots - 1 } else { 0 }) / slots;
            let least = if vm_type == self.main_home { min_vms } else { 0 };
            while (group.booting < wanted || group.vms < least.max(usize::from(queued > 0)))
                && super::rent(self.catalog, vm_type, group.vms, now, output).is_some()
            {
                (group.vms, group.booting) = (group.vms + 1, group.booting + 1);
            }
            while group.vms > least
                && let Some(&(goes_at, vm)) = group.releases.first()
            {
                if goes_at > now {
                    wake = Some(wake.map_or(goes_at, |at| at.min(goes_at)));
                    break;
                }
                group.releases.pop_first();
                group.free_slots.extract_if((vm, 0)..(vm + 1, 0), |_| true).for_each(drop);
                group.vms -= 1;
                self.vms.remove(&vm);
                super::release(vm, vm_type, output);
            }
        }
        wake
    }
}
