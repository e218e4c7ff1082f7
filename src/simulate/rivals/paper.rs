//! The paper's method alone. At each arrival the tree plans the jobs that wait again, and binds each
//! to a slot. Latencies are taken as exact, and an idle VM goes once it is no longer prepaid.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::learn::{Model, Samples};
use crate::online::autoscale::{Action, Reason, Turn};
use crate::online::estimate::Estimator;
use crate::online::state::{Running, State, expected_finish, expected_ready};
use crate::online::tree::{RentedSlot, TREE_JOBS, TreeCache, plan_by_tree};
use crate::online::{Agenda, Decision, Event, Job, Options, Output, Policy, QueryId, VmId};
use crate::problem::{Goals, Micros};

type Slot = (VmId, usize);

/// What a slot is running, and its bound jobs in running order, each with its latency there.
#[derive(Default)]
struct Backlog {
    running: Option<Running>,
    jobs: VecDeque<(Job, Micros)>,
    work: Micros,
}

fn slots_of(vm: VmId) -> Range<Slot> {
    (vm, 0)..(vm + 1, 0)
}

pub struct Paper {
    pub trees: TreeCache,
    /// Its queue stays empty, as every job is bound.
    state: State,
    backlogs: BTreeMap<Slot, Backlog>,
    /// Where each unfinished job is bound.
    slot_of: FxHashMap<QueryId, Slot>,
    arrivals: Vec<Job>,
    /// Whether a limit denied the last plan some of its VMs, and whether one has become ready since.
    was_limited: bool,
    may_rent_more: bool,
    /// When each VM with nothing to do stops being prepaid.
    releases: BTreeSet<(Micros, VmId)>,
    positions: i64,
}

impl Paper {
    pub fn new(model: Arc<Model>, goals: Arc<Goals>, samples: Samples, options: Options) -> Self {
        Self {
            trees: TreeCache::new(model.clone(), samples),
            state: State::new(Estimator::new(model, goals, options), Agenda::default()),
            backlogs: BTreeMap::new(),
            slot_of: FxHashMap::default(),
            arrivals: Vec::new(),
            was_limited: false,
            may_rent_more: false,
            releases: BTreeSet::new(),
            positions: 0,
        }
    }

    /// Each slot, and when it will have run all that is bound to it.
    fn rented(&self, now: Micros) -> Vec<(Slot, RentedSlot)> {
        let mut rented = Vec::new();
        for pool in self.state.fleet.pools() {
            for (vm, machine) in pool.vms() {
                for (&slot, Backlog { running, work, .. }) in self.backlogs.range(slots_of(vm)) {
                    let finish = running.map(|run| expected_finish(&run, pool, &self.state.estimator, now));
                    let free_at = finish.unwrap_or_else(|| expected_ready(machine, pool, now)) + work;
                    rented.push((slot, RentedSlot { vm_type: pool.vm_type, free_at }));
                }
            }
        }
        rented
    }

    /// Requests a VM, if it may, and returns its slots with the first last.
    fn request(&mut self, vm_type: usize, now: Micros, output: &mut Output) -> Vec<Slot> {
        if self.state.may_rent(vm_type) == 0 {
            return Vec::new();
        }
        let mut turn = Turn { lane: vm_type, now, state: &mut self.state, scalings: &mut output.scalings };
        let vm = turn.rent_now(Reason::TreePlan, None);
        let slots: Vec<Slot> = (0..self.state.fleet.pool(vm_type).slots()).rev().map(|slot| (vm, slot)).collect();
        self.backlogs.extend(slots.iter().map(|&slot| (slot, Backlog::default())));
        slots
    }

    /// Takes back the last jobs of the slots' queues, but not so many that a backlog makes this slow.
    fn unbind(&mut self) -> Vec<(VmId, Job)> {
        let mut taken = Vec::new();
        loop {
            let before = taken.len();
            for (&(vm, _), backlog) in &mut self.backlogs {
                if taken.len() < TREE_JOBS
                    && let Some((job, latency)) = backlog.jobs.pop_back()
                {
                    backlog.work -= latency;
                    taken.push((vm, job));
                }
            }
            if taken.len() == before {
                return taken;
            }
        }
    }

    fn bind(&mut self, job: Job, (vm, slot): Slot, vm_type: usize, output: &mut Output) {
        let (latency, backlog) = (
            job.kind.latency(&self.state.estimator.model.catalog, vm_type),
            self.backlogs.entry((vm, slot)).or_default(),
        );
        backlog.jobs.push_back((job, latency));
        backlog.work += latency;
        self.positions += 1;
        self.slot_of.insert(job.id, (vm, slot));
        output.decisions.push(Decision::Bind { query: job.id, vm, slot, position: self.positions });
    }

    fn replan(&mut self, now: Micros, output: &mut Output) {
        let (homes, mut jobs): (Vec<VmId>, Vec<Job>) = self.unbind().into_iter().unzip();
        jobs.append(&mut self.arrivals);
        if jobs.is_empty() {
            return;
        }
        jobs.sort_by_key(|job| job.id);
        let (slots, rented): (Vec<Slot>, Vec<RentedSlot>) = self.rented(now).into_iter().unzip();
        let mut left_over = Vec::new();
        // By type, the slots that are still unused in the VM that was last requested.
        let mut unused: Vec<Vec<Slot>> = vec![Vec::new(); self.state.fleet.pools().len()];
        for planned in plan_by_tree(&jobs, &rented, false, &mut self.trees, &self.state, now) {
            let unused = &mut unused[planned.vm_type];
            if planned.rented.is_none() && unused.is_empty() {
                *unused = self.request(planned.vm_type, now, output);
            }
            let Some(slot) = planned.rented.map(|index| slots[index]).or_else(|| unused.pop()) else {
                left_over.extend(planned.jobs);
                continue;
            };
            for job in planned.jobs {
                self.bind(job, slot, planned.vm_type, output);
            }
        }
        // What the limits on new VMs leave over goes where it finishes first.
        self.was_limited = !left_over.is_empty();
        let mut rented = if left_over.is_empty() { Vec::new() } else { self.rented(now) };
        for job in left_over {
            let finish =
                |vm: &RentedSlot| vm.free_at + job.kind.latency(&self.state.estimator.model.catalog, vm.vm_type);
            let (slot, soonest) =
                rented.iter_mut().min_by_key(|(_, vm)| finish(vm)).expect("a type at its limit has a VM");
            soonest.free_at = finish(soonest);
            self.bind(job, *slot, soonest.vm_type, output);
        }
        for vm in homes {
            self.consider_release(vm);
        }
    }

    fn consider_release(&mut self, vm: VmId) {
        let Some(pool) = self.state.fleet.type_of(vm).map(|vm_type| self.state.fleet.pool(vm_type)) else { return };
        if let Some(machine) = pool.get(vm) {
            self.releases.insert((pool.terms.paid_until(machine.requested), vm));
        }
    }

    fn is_idle(&self, vm: VmId) -> bool {
        let machine = self.state.fleet.type_of(vm).and_then(|vm_type| self.state.fleet.pool(vm_type).get(vm));
        machine.is_some_and(|machine| machine.running.is_empty())
            && self.backlogs.range(slots_of(vm)).all(|(_, backlog)| backlog.jobs.is_empty())
    }

    fn start(&mut self, id: QueryId, started: Micros) {
        let Some(&(vm, slot)) = self.slot_of.get(&id) else { return };
        let backlog = self.backlogs.entry((vm, slot)).or_default();
        if let Some((job, latency)) = backlog.jobs.pop_front_if(|(job, _)| job.id == id) {
            let run = Running { job, started, entry: 0.0, reach: 0 };
            (backlog.work, backlog.running) = (backlog.work - latency, Some(run));
            self.state.fleet.start(vm, run, started);
        }
    }
}

impl Policy for Paper {
    fn observe(&mut self, event: Event, now: Micros) {
        match event {
            Event::Waiting(job) => self.arrivals.push(job),
            Event::Started { job, at, .. } => self.start(job.id, at),
            Event::Finished { job, vm, at, .. } => {
                self.state.fleet.stop(job.id, now);
                if let Some(backlog) = self.slot_of.remove(&job.id).and_then(|slot| self.backlogs.get_mut(&slot)) {
                    backlog.running = None;
                }
                self.state.estimator.finish(&job, at, None);
                self.consider_release(vm);
            }
            Event::Vm(vm) => {
                self.state.fleet.see(vm, now);
                self.may_rent_more |= self.was_limited && vm.ready.is_some();
            }
            Event::Queued(..) | Event::Dropped(_) | Event::Cleared(_) | Event::VmGone(_) | Event::BootFailed(_) => {}
        }
    }

    fn decide(&mut self, now: Micros, output: &mut Output) -> Option<Micros> {
        if std::mem::take(&mut self.may_rent_more) || !self.arrivals.is_empty() {
            self.replan(now, output);
        }
        while let Some(&(_, vm)) = self.releases.first().filter(|(at, _)| *at <= now) {
            self.releases.pop_first();
            if let Some(lane) = self.state.fleet.type_of(vm).filter(|_| self.is_idle(vm)) {
                self.backlogs.extract_if(slots_of(vm), |_, _| true).for_each(drop);
                let mut turn = Turn { lane, now, state: &mut self.state, scalings: &mut output.scalings };
                turn.decide(Action::Release { vm }, Reason::IdleTimeout, None);
            }
        }
        self.releases.first().map(|&(at, _)| at)
    }
}
