//! The paper's method alone. At each arrival the tree plans the jobs that wait again, and binds each
//! to a VM. Latencies are taken as exact, and an idle VM goes once it is no longer prepaid.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::fleet::{Fleet, Run};
use super::forecast::expected_free;
use super::job::{Job, QueryId};
use super::outlook::Outlook;
use super::policy::{Decision, Event, Origin, Output, Policy, VmId};
use super::timeline::Timeline;
use super::tree_plan::{self, Rented};
use super::tuning::{Options, TUNING};
use super::waits::WaitModels;
use crate::learn::{Model, Samples};
use crate::problem::Micros;

/// A VM's bound jobs in running order, each with its latency there.
#[derive(Default)]
struct Backlog {
    jobs: VecDeque<(Job, Micros)>,
    work: Micros,
}

pub struct Paper {
    pub waits: WaitModels,
    outlook: Outlook,
    fleet: Fleet,
    backlogs: BTreeMap<VmId, Backlog>,
    arrivals: Vec<Job>,
    /// Whether a limit denied the last plan some of its VMs, and whether one has become ready since.
    was_limited: bool,
    may_rent_more: bool,
    /// When each VM with nothing to do stops being prepaid.
    releases: BTreeSet<(Micros, VmId)>,
    positions: i64,
}

impl Paper {
    pub fn new(model: Arc<Model>, samples: Samples, options: Options) -> Self {
        Self {
            waits: WaitModels::new(model.clone(), samples),
            fleet: Fleet::new(&model.catalog.vm_types),
            outlook: Outlook::new(model, options),
            backlogs: BTreeMap::new(),
            arrivals: Vec::new(),
            was_limited: false,
            may_rent_more: false,
            releases: BTreeSet::new(),
            positions: 0,
        }
    }

    /// Each VM, and when it will have run all that is bound to it.
    fn rented(&self, now: Micros) -> Vec<(VmId, Rented)> {
        let mut rented = Vec::new();
        for pool in self.fleet.pools() {
            for (vm, machine) in pool.machines() {
                let free_at = expected_free(machine, pool, &self.outlook, now) + self.backlogs[&vm].work;
                rented.push((vm, Rented { vm_type: pool.vm_type, free_at }));
            }
        }
        rented
    }

    /// Takes back the last jobs of the VMs' queues, but not so many that a backlog makes this slow.
    fn unbind(&mut self) -> Vec<(VmId, Job)> {
        let mut taken = Vec::new();
        loop {
            let before = taken.len();
            for (&vm, backlog) in &mut self.backlogs {
                if taken.len() < TUNING.tree.jobs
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

    fn bind(&mut self, job: Job, vm: VmId, vm_type: usize, output: &mut Output) {
        let (latency, backlog) =
            (job.class.latency(&self.outlook.model.catalog, vm_type), self.backlogs.entry(vm).or_default());
        backlog.jobs.push_back((job, latency));
        backlog.work += latency;
        self.positions += 1;
        output.decisions.push(Decision::Bind { query: job.id, vm, position: self.positions });
    }

    fn replan(&mut self, now: Micros, output: &mut Output) {
        let (homes, mut jobs): (Vec<VmId>, Vec<Job>) = self.unbind().into_iter().unzip();
        jobs.append(&mut self.arrivals);
        jobs.sort_by_key(|job| job.id);
        let (ids, rented): (Vec<VmId>, Vec<Rented>) = self.rented(now).into_iter().unzip();
        let mut left_over = Vec::new();
        for planned in tree_plan::plan(&jobs, &rented, false, &mut self.waits, (&self.fleet, &self.outlook), now) {
            let vm = match planned.rented {
                Some(index) => ids[index],
                None if self.fleet.pool(planned.vm_type).may_rent(&self.outlook.options) > 0 => {
                    self.fleet.request(None, planned.vm_type, now, Origin::Tree, now, output)
                }
                None => {
                    left_over.extend(planned.jobs);
                    continue;
                }
            };
            for job in planned.jobs {
                self.bind(job, vm, planned.vm_type, output);
            }
        }
        // What the limits on new VMs leave over goes where it finishes first.
        self.was_limited = !left_over.is_empty();
        let mut rented = if left_over.is_empty() { Vec::new() } else { self.rented(now) };
        for job in left_over {
            let finish = |vm: &Rented| vm.free_at + job.class.latency(&self.outlook.model.catalog, vm.vm_type);
            let (vm, soonest) =
                rented.iter_mut().min_by_key(|(_, vm)| finish(vm)).expect("a type at its limit has a VM");
            soonest.free_at = finish(soonest);
            self.bind(job, *vm, soonest.vm_type, output);
        }
        for vm in homes {
            self.consider_release(vm, now);
        }
    }

    fn consider_release(&mut self, vm: VmId, now: Micros) {
        let Some(pool) = self.fleet.type_of(vm).map(|vm_type| self.fleet.pool(vm_type)) else { return };
        if let Some(machine) = pool.get(vm) {
            self.releases.insert((Timeline::new(machine.requested, now).paid_until(&pool.terms), vm));
        }
    }

    fn is_idle(&self, vm: VmId) -> bool {
        let machine = self.fleet.type_of(vm).and_then(|vm_type| self.fleet.pool(vm_type).get(vm));
        machine.is_some_and(|machine| machine.running.is_none()) && self.backlogs[&vm].jobs.is_empty()
    }

    fn start(&mut self, id: QueryId, vm: VmId, started: Micros) {
        let Some(backlog) = self.backlogs.get_mut(&vm) else { return };
        if let Some((job, latency)) = backlog.jobs.pop_front_if(|(job, _)| job.id == id) {
            backlog.work -= latency;
            self.fleet.start(vm, Run { job, started, entry: 0.0 }, started);
        }
    }
}

impl Policy for Paper {
    fn observe(&mut self, event: Event, now: Micros) {
        match event {
            Event::Waiting(job) => self.arrivals.push(job),
            Event::Started { job, vm, at } => self.start(job.id, vm, at),
            Event::Finished { job, vm, at, .. } => {
                self.fleet.stop(job.id, now);
                self.outlook.ledger.finish(at - job.arrival, job.allowed());
                self.consider_release(vm, now);
            }
            Event::Vm { id, vm_type, requested, ready, role } => {
                self.fleet.see(id, vm_type, requested, ready, role, now);
                self.may_rent_more |= self.was_limited && ready.is_some();
            }
            Event::Queued(..) | Event::Dropped(_) | Event::VmGone(_) => {}
        }
    }

    fn decide(&mut self, now: Micros, output: &mut Output) -> Option<Micros> {
        if std::mem::take(&mut self.may_rent_more) || !self.arrivals.is_empty() {
            self.replan(now, output);
        }
        while let Some(&(_, vm)) = self.releases.first().filter(|(at, _)| *at <= now) {
            self.releases.pop_first();
            if self.is_idle(vm) {
                self.backlogs.remove(&vm);
                self.fleet.release(vm, output);
            }
        }
        self.releases.first().map(|&(at, _)| at)
    }
}
