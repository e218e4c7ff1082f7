//! One model's VMs and unfinished queries, indexed so that no operation scans them all.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use super::{QueryId, VmId};
use crate::problem::limits::HORIZON;
use crate::problem::{Class, Micros};

#[derive(Clone, Copy)]
pub struct Query {
    pub class: Class,
    pub arrival: Micros,
    /// Its VM and its position there, while it is placed or running.
    pub place: Option<(VmId, i64)>,
    /// What it is expected to take on that VM.
    pub work: Micros,
    /// When it is expected to start, and the start that was last announced.
    pub start: Micros,
    pub announced: Micros,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// To be requested at `requested`, which is still to come.
    Deferred,
    Booting,
    Ready,
}

#[derive(Clone)]
pub struct Machine {
    pub vm_type: usize,
    pub phase: Phase,
    pub pinned: bool,
    pub requested: Micros,
    pub running: Option<QueryId>,
    /// When it is expected to be ready, or to finish what it is running.
    pub free_at: Micros,
    pub queue: BTreeMap<i64, QueryId>,
    pub work: i128,
    /// When it is to be released, while it is idle.
    pub release_at: Option<Micros>,
    /// When to look at it again.
    pub timer: Option<Micros>,
}

impl Machine {
    pub fn new(vm_type: usize, phase: Phase, requested: Micros, free_at: Micros) -> Self {
        let queue = BTreeMap::new();
        Self {
            vm_type,
            phase,
            pinned: false,
            requested,
            running: None,
            free_at,
            queue,
            work: 0,
            release_at: None,
            timer: None,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.running.is_none() && self.queue.is_empty()
    }

    /// When its queue is expected to end.
    pub fn tail(&self, now: Micros) -> Micros {
        self.free_at.max(now) + self.queued_time()
    }

    pub fn queued_time(&self) -> Micros {
        self.work.min(HORIZON.into()) as Micros
    }
}

#[derive(Default)]
pub struct Fleet {
    pub queries: FxHashMap<QueryId, Query>,
    machines: FxHashMap<VmId, Machine>,
    /// By type, the VMs that take new queries, in order of when their queues end.
    pub by_tail: Vec<BTreeSet<(Micros, VmId)>>,
    /// By type: all VMs, and those that are not ready yet, by request time.
    pub rented: Vec<u64>,
    pub unready: Vec<BTreeSet<(Micros, VmId)>>,
    pub timers: BTreeSet<(Micros, VmId)>,
    /// VMs that have work, and queries that wait on one.
    pub busy: usize,
    pub queued: usize,
    last_position: i64,
}

impl Fleet {
    pub fn new(types: usize) -> Self {
        let sets = vec![BTreeSet::new(); types];
        Self { by_tail: sets.clone(), rented: vec![0; types], unready: sets, ..Self::default() }
    }

    pub fn get(&self, id: VmId) -> Option<&Machine> {
        self.machines.get(&id)
    }

    pub fn machine(&self, id: VmId) -> &Machine {
        &self.machines[&id]
    }

    pub fn size(&self) -> usize {
        self.machines.len()
    }

    pub fn insert(&mut self, id: VmId, machine: Machine) {
        fn set(index: &mut BTreeSet<(Micros, VmId)>, key: Option<Micros>, id: VmId) {
            index.extend(key.map(|key| (key, id)));
        }
        set(
            &mut self.by_tail[machine.vm_type],
            (!machine.pinned).then_some(machine.free_at + machine.queued_time()),
            id,
        );
        set(&mut self.unready[machine.vm_type], (machine.phase != Phase::Ready).then_some(machine.requested), id);
        set(&mut self.timers, machine.timer, id);
        self.rented[machine.vm_type] += 1;
        self.busy += usize::from(!machine.is_idle());
        self.queued += machine.queue.len();
        self.machines.insert(id, machine);
    }

    pub fn remove(&mut self, id: VmId) -> Option<Machine> {
        let machine = self.machines.remove(&id)?;
        self.by_tail[machine.vm_type].remove(&(machine.free_at + machine.queued_time(), id));
        self.unready[machine.vm_type].remove(&(machine.requested, id));
        machine.timer.map(|timer| self.timers.remove(&(timer, id)));
        self.rented[machine.vm_type] -= 1;
        self.busy -= usize::from(!machine.is_idle());
        self.queued -= machine.queue.len();
        Some(machine)
    }

    /// Changes a VM, if it is still there, and keeps the indexes right.
    pub fn update(&mut self, id: VmId, change: impl FnOnce(&mut Machine)) {
        if let Some(mut machine) = self.remove(id) {
            change(&mut machine);
            self.insert(id, machine);
        }
    }

    /// Takes a query off its VM, and returns that VM.
    pub fn unplace(&mut self, id: QueryId) -> Option<VmId> {
        let query = self.queries.get_mut(&id)?;
        let ((vm, position), work) = (query.place.take()?, query.work);
        self.update(vm, |machine| {
            if machine.running == Some(id) {
                machine.running = None;
            } else if machine.queue.remove(&position).is_some() {
                machine.work -= i128::from(work);
            }
        });
        Some(vm)
    }

    /// A position behind every one given out so far.
    pub fn next_position(&mut self) -> i64 {
        self.last_position += 1;
        self.last_position
    }

    /// Returns the position, which is `wanted` unless another query has that.
    pub fn place(&mut self, id: QueryId, vm: VmId, wanted: i64, work: Micros) -> i64 {
        self.last_position = self.last_position.max(wanted);
        let position = if self.machine(vm).queue.contains_key(&wanted) { self.next_position() } else { wanted };
        if let Some(query) = self.queries.get_mut(&id) {
            (query.place, query.work) = (Some((vm, position)), work);
            self.update(vm, |machine| {
                machine.queue.insert(position, id);
                machine.work += i128::from(work);
                machine.release_at = None;
            });
        }
        position
    }

    /// Gives back the memory of a backlog that has drained.
    pub fn shrink(&mut self) {
        if self.queries.capacity() > 8 * self.queries.len().max(1024) {
            self.queries.shrink_to_fit();
        }
    }
}
