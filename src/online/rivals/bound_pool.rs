//! A baseline's VMs of one type, indexed so that no decision has to look at them all.

use std::collections::{BTreeSet, VecDeque};

use rustc_hash::FxHashMap;

use crate::online::event::VmId;
use crate::online::job::QueryId;
use crate::problem::Micros;

pub struct BoundVm {
    pub paid_until: Micros,
    pub is_ready: bool,
    pub slots: Vec<BoundSlot>,
}

#[derive(Clone)]
pub struct BoundSlot {
    /// When its last query is expected to end, or really did.
    pub busy_until: Micros,
    /// Its unfinished queries, with their expected latencies.
    pub held: VecDeque<(QueryId, Micros)>,
    /// The sum of those latencies.
    pub work: Micros,
}

impl BoundVm {
    fn free_slot(&self) -> Option<usize> {
        self.slots.iter().position(|slot| slot.held.is_empty()).filter(|_| self.is_ready)
    }

    fn release_time(&self, idle: Option<Micros>) -> Option<Micros> {
        if self.slots.iter().any(|slot| !slot.held.is_empty()) {
            return None;
        }
        let idle_enough = idle.and_then(|idle| self.slots.iter().map(|slot| slot.busy_until + idle).max());
        Some(self.paid_until.max(idle_enough.unwrap_or(0)))
    }
}

pub struct BoundPool {
    /// How long a VM is kept after its last query. With `None`, only while it is prepaid.
    idle: Option<Micros>,
    machines: FxHashMap<VmId, BoundVm>,
    booting: usize,
    /// The VMs that are ready and have a free slot.
    open: BTreeSet<VmId>,
    /// The VMs that hold nothing, by when they may go.
    releases: BTreeSet<(Micros, VmId)>,
    /// By VM, when its first slot is free. Only first fit asks.
    first_free: Option<MinTree>,
}

impl BoundPool {
    pub fn new(idle: Option<Micros>, is_for_first_fit: bool) -> Self {
        let (machines, open, releases) = Default::default();
        Self { idle, machines, booting: 0, open, releases, first_free: is_for_first_fit.then(MinTree::new) }
    }

    pub fn count(&self) -> usize {
        self.machines.len()
    }

    pub fn booting(&self) -> usize {
        self.booting
    }

    pub fn add(&mut self, vm: VmId, machine: BoundVm) {
        self.booting += usize::from(!machine.is_ready);
        self.open.extend(machine.free_slot().map(|_| vm));
        self.releases.extend(machine.release_time(self.idle).map(|at| (at, vm)));
        if let Some(tree) = &mut self.first_free {
            tree.set(vm as usize, machine.slots.iter().map(|slot| slot.busy_until).min().unwrap_or(Micros::MAX));
        }
        self.machines.insert(vm, machine);
    }

    pub fn remove(&mut self, vm: VmId) -> Option<BoundVm> {
        let machine = self.machines.remove(&vm)?;
        self.booting -= usize::from(!machine.is_ready);
        self.open.remove(&vm);
        if let Some(at) = machine.release_time(self.idle) {
            self.releases.remove(&(at, vm));
        }
        if let Some(tree) = &mut self.first_free {
            tree.set(vm as usize, Micros::MAX);
        }
        Some(machine)
    }

    /// Does nothing if the VM is not in this pool.
    pub fn change(&mut self, vm: VmId, change: impl FnOnce(&mut BoundVm)) {
        if let Some(mut machine) = self.remove(vm) {
            change(&mut machine);
            self.add(vm, machine);
        }
    }

    /// The first free slot of the oldest VM that is ready and has one.
    pub fn free_slot(&self) -> Option<(VmId, usize)> {
        let &vm = self.open.first()?;
        Some((vm, self.machines[&vm].free_slot()?))
    }

    pub fn next_release(&self) -> Option<(Micros, VmId)> {
        self.releases.first().copied()
    }

    /// The oldest VM with a slot that is expected to be free by then.
    pub fn oldest_free_by(&self, time: Micros) -> Option<VmId> {
        self.first_free.as_ref()?.first_at_most(time).map(|vm| vm as VmId)
    }

    pub fn soonest_free(&self) -> Option<VmId> {
        self.oldest_free_by(self.first_free.as_ref()?.least())
    }

    pub fn soonest_slot(&self, vm: VmId) -> Option<usize> {
        let slots = &self.machines.get(&vm)?.slots;
        (0..slots.len()).min_by_key(|&slot| slots[slot].busy_until)
    }
}

/// A segment tree of minima. Node `n` has the children `2n` and `2n + 1`, and the second half are the leaves.
struct MinTree(Vec<Micros>);

impl MinTree {
    fn new() -> Self {
        Self(vec![Micros::MAX; 2])
    }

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
