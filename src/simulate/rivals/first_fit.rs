//! First fit. Each job goes to the oldest VM where it is on time, or else to a new one. If its type is at its cap, that
//! is a VM of the cheapest other type on which it is on time. An idle VM goes once it is no longer prepaid.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use crate::online::{Decision, Event, Job, Output, Policy, QueryId, VmId};
use crate::problem::{Catalog, Micros, NEVER};

struct BoundVm {
    vm_type: usize,
    paid_until: Micros,
    /// By slot: when its last job is expected to end, and the expected latencies of those that have not.
    slots: Vec<(Micros, Micros)>,
}

pub struct FirstFit<'a> {
    catalog: &'a Catalog,
    homes: Vec<usize>,
    waiting: Vec<Job>,
    vms: FxHashMap<VmId, BoundVm>,
    /// By type: how many VMs there are, and for each when its first slot is free.
    counts: Vec<usize>,
    first_free: Vec<MinTree>,
    slot_of: FxHashMap<QueryId, usize>,
    releases: BTreeSet<(Micros, VmId)>,
    positions: i64,
}

impl<'a> FirstFit<'a> {
    pub fn new(catalog: &'a Catalog, homes: Vec<usize>) -> Self {
        let (waiting, vms, slot_of, releases) = Default::default();
        let (counts, first_free) = catalog.vm_types.iter().map(|_| (0, MinTree(vec![Micros::MAX; 2]))).unzip();
        Self { catalog, homes, waiting, vms, counts, first_free, slot_of, releases, positions: 0 }
    }

    fn rent(&mut self, vm_type: usize, now: Micros, output: &mut Output) -> Option<VmId> {
        let (vm, terms) =
            (super::rent(self.catalog, vm_type, self.counts[vm_type], now, output)?, &self.catalog.vm_types[vm_type]);
        let slots = vec![(now + terms.lead_time(), 0); terms.slots as usize];
        self.vms.insert(vm, BoundVm { vm_type, paid_until: terms.paid_until(now), slots });
        self.counts[vm_type] += 1;
        Some(vm)
    }

    fn choose_vm(&mut self, job: &Job, now: Micros, output: &mut Output) -> Option<VmId> {
        let (catalog, home) = (self.catalog, self.homes[job.kind.template]);
        let latency = |vm_type: usize| job.kind.planned_latency(catalog, vm_type);
        let on_new = |vm_type: usize| catalog.vm_types[vm_type].lead_time() + latency(vm_type);
        let latest = job.deadline.max(now + on_new(home));
        let fitting = (0..catalog.vm_types.len()).filter(|&vm_type| latest - latency(vm_type) >= now);
        let oldest =
            fitting.filter_map(|vm_type| self.first_free[vm_type].first_at_most(latest - latency(vm_type))).min();
        if let Some(vm) = oldest {
            return Some(vm as VmId);
        }
        let bill = |vm_type: usize| catalog.vm_types[vm_type].share().bill(on_new(vm_type));
        let mut others: Vec<usize> =
            (0..catalog.vm_types.len()).filter(|&each| now + on_new(each) <= job.deadline).collect();
        others.sort_by(|&a, &b| bill(a).total_cmp(&bill(b)));
        let rented = [home].into_iter().chain(others).find_map(|vm_type| self.rent(vm_type, now, output));
        rented.or_else(|| Some(self.first_free[home].first_at_most(self.first_free[home].least())? as VmId))
    }

    fn index(&mut self, id: VmId) {
        let BoundVm { vm_type, slots, .. } = &self.vms[&id];
        self.first_free[*vm_type].set(id as usize, slots.iter().map(|&(free_at, _)| free_at).min().unwrap_or(NEVER));
    }
}

impl Policy for FirstFit<'_> {
    fn observe(&mut self, event: Event, now: Micros) {
        if let Event::Waiting(job) = event {
            self.waiting.push(job);
        } else if let Event::Finished { job, vm: id, .. } = event
            && let Some((vm, slot)) = self.vms.get_mut(&id).zip(self.slot_of.remove(&job.id))
        {
            let work = vm.slots[slot].1 - job.kind.planned_latency(self.catalog, vm.vm_type);
            vm.slots[slot] = (now + work, work);
            self.releases.insert((vm.paid_until, id));
            self.index(id);
        }
    }

    fn decide(&mut self, now: Micros, output: &mut Output) -> Option<Micros> {
        self.waiting.sort_by_key(|job| self.homes[job.kind.template]);
        for job in std::mem::take(&mut self.waiting) {
            let id = self.choose_vm(&job, now, output).expect("a type at its cap has a VM");
            let BoundVm { vm_type, slots, .. } = self.vms.get_mut(&id).expect("it was just chosen");
            // A VM is billed until its last slot ends, so within it the slot that is free first is used.
            let slot = (0..slots.len()).min_by_key(|&slot| slots[slot].0).unwrap_or(0);
            let latency = job.kind.planned_latency(self.catalog, *vm_type);
            slots[slot] = (now.max(slots[slot].0) + latency, slots[slot].1 + latency);
            self.index(id);
            self.slot_of.insert(job.id, slot);
            self.positions += 1;
            output.decisions.push(Decision::Bind { query: job.id, vm: id, slot, position: self.positions });
        }
        for (_, id) in self.releases.extract_if(..=(now, VmId::MAX), |_| true) {
            if self.vms[&id].slots.iter().all(|&(_, work)| work == 0)
                && let Some(BoundVm { vm_type, .. }) = self.vms.remove(&id)
            {
                self.counts[vm_type] -= 1;
                self.first_free[vm_type].set(id as usize, Micros::MAX);
                super::release(id, vm_type, output);
            }
        }
        self.releases.first().map(|&(at, _)| at)
    }
}

/// A segment tree of minima. Node `n` has the children `2n` and `2n + 1`, and the second half are the leaves.
struct MinTree(Vec<Micros>);

impl MinTree {
    fn leaves(&self) -> usize {
        self.0.len() / 2
    }

    fn least(&self) -> Micros {
        self.0[1]
    }

    fn set(&mut self, place: usize, value: Micros) {
        if place >= self.leaves() {
            let old = std::mem::replace(&mut self.0, vec![Micros::MAX; 2 * (place + 1).next_power_of_two()]);
            for (place, &value) in old[old.len() / 2..].iter().enumerate() {
                self.set(place, value);
            }
        }
        let mut node = self.leaves() + place;
        self.0[node] = value;
        while node > 1 {
            node /= 2;
            self.0[node] = self.0[2 * node].min(self.0[2 * node + 1]);
        }
    }

    fn first_at_most(&self, limit: Micros) -> Option<usize> {
        if self.least() > limit || self.least() == Micros::MAX {
            return None;
        }
        let mut node = 1;
        while node < self.leaves() {
            node = 2 * node + usize::from(self.0[2 * node] > limit.min(Micros::MAX - 1));
        }
        Some(node - self.leaves())
    }
}
