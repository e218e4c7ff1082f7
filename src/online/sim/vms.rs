//! The simulated VMs: they boot, run queries in their slots, and meet their fates.

use std::collections::{BTreeMap, BTreeSet};

use super::faults::{Fate, Faults};
use super::record::{Execution, Rental};
use crate::online::autoscale::Reason;
use crate::online::event::{Role, VmId, VmState};
use crate::online::state::Precedence;
use crate::problem::limits::LONGEST_RUN;
use crate::problem::{Catalog, Kind, Micros};

pub struct SimulatedVm {
    pub rental: Rental,
    /// It is ready once it is up and warm, and only then takes queries.
    pub state: VmState,
    pub is_released: bool,
    /// By slot, the run in it.
    pub busy: BTreeMap<usize, Execution>,
    /// What is to become of it, and when.
    destiny: Vec<(Micros, Happening)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Happening {
    Ready,
    Finish { run: usize },
    Fault(Fate),
}

pub struct SimulatedFleet<'a> {
    catalog: &'a Catalog,
    faults: &'a Faults,
    /// By id.
    pub vms: Vec<SimulatedVm>,
    /// By type, those that would take a query.
    pub open: Vec<BTreeSet<Precedence>>,
    pub happenings: BTreeSet<(Micros, usize, Happening)>,
}

impl<'a> SimulatedFleet<'a> {
    pub fn new(catalog: &'a Catalog, faults: &'a Faults) -> Self {
        let open = vec![BTreeSet::new(); catalog.vm_types.len()];
        Self { catalog, faults, vms: Vec::new(), open, happenings: BTreeSet::new() }
    }

    /// Requests the next VM, or moves a request that is still to come.
    pub fn rent(&mut self, vm: usize, vm_type: usize, reason: Reason, at: Micros, now: Micros) {
        let due = at + self.catalog.vm_types[vm_type].lead_time();
        let destiny = match self.faults.fate(vm) {
            None => vec![(due, Happening::Ready)],
            Some((Fate::NeverBoots, _)) => Vec::new(),
            Some((Fate::BootsSlowly, delay)) => vec![(due + delay, Happening::Ready)],
            Some((Fate::FailsToBoot, delay)) => vec![(at + delay, Happening::Fault(Fate::FailsToBoot))],
            Some((fate, delay)) => vec![(due, Happening::Ready), (due + delay, Happening::Fault(fate))],
        };
        if let Some(VmState { requested, ready, .. }) = self.vms.get(vm).map(|before| before.state) {
            assert!(requested >= now && ready.is_none(), "a request was moved after its time");
            self.end(vm, now);
        }
        self.happenings.extend(destiny.iter().map(|&(at, happening)| (at, vm, happening)));
        let rental = Rental { vm_type, reason, requested: at, released: at, runs: Vec::new() };
        let state = VmState::requested(vm as VmId, vm_type, at);
        let machine = SimulatedVm { rental, state, is_released: false, busy: BTreeMap::new(), destiny };
        if vm < self.vms.len() { self.vms[vm] = machine } else { self.vms.push(machine) }
    }

    /// Returns the runs that this cuts short.
    pub fn end(&mut self, vm: usize, now: Micros) -> Vec<Execution> {
        self.change(vm, |machine| (machine.is_released, machine.rental.released) = (true, now));
        let SimulatedVm { rental, busy, destiny, .. } = &mut self.vms[vm];
        let finishes = rental.runs.iter().enumerate().filter(|_| !busy.is_empty());
        for (at, happening) in
            destiny.drain(..).chain(finishes.map(|(run, each)| (each.finish, Happening::Finish { run })))
        {
            self.happenings.remove(&(at, vm, happening));
        }
        rental.runs.extract_if(.., |run| busy.get(&run.slot) == Some(run)).collect()
    }

    pub fn start(&mut self, vm: usize, slot: usize, query: usize, actual: Kind, now: Micros) {
        let Rental { vm_type, requested, runs, .. } = &mut self.vms[vm].rental;
        let finish = (now + actual.latency(self.catalog, *vm_type)).min(*requested + LONGEST_RUN);
        self.happenings.insert((finish, vm, Happening::Finish { run: runs.len() }));
        let run = *runs.push_mut(Execution { query, slot, start: now, finish });
        self.change(vm, |machine| _ = machine.busy.insert(slot, run));
    }

    /// Changes a VM, and keeps `open` in step.
    pub fn change(&mut self, vm: usize, change: impl FnOnce(&mut SimulatedVm)) {
        let (machine, vm) = (&mut self.vms[vm], vm as VmId);
        self.open[machine.state.vm_type].remove(&Precedence { running: machine.busy.len(), vm });
        change(machine);
        let (VmState { vm_type, ready, role, .. }, running) = (machine.state, machine.busy.len());
        let has_room = running < self.catalog.vm_types[vm_type].slots as usize;
        if ready.is_some() && role == Role::Serving && has_room && !machine.is_released {
            self.open[vm_type].insert(Precedence { running, vm });
        }
    }
}
