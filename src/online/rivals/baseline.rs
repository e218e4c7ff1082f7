//! The policies that wisedb is compared with.

use std::collections::VecDeque;
use std::sync::Arc;

use super::bound_pool::{BoundPool, BoundSlot, BoundVm};
use crate::learn::Model;
use crate::online::autoscale::{Action, Reason, Scaling};
use crate::online::event::{Event, VmId, VmState};
use crate::online::job::Job;
use crate::online::policy::{Decision, Output, Policy};
use crate::problem::{Class, Micros, NEVER};

#[derive(Clone, Copy, Debug)]
pub enum Rival {
    /// Each query goes to the first slot where it is on time, or to a new VM. If its type is at its cap,
    /// that is a VM of the cheapest other type on which it is on time.
    FirstFit,
    /// One queue. A slot is added for every `queue_length` queries that wait beyond what the booting
    /// VMs will take. A VM is dropped once all its slots have been free for `idle`.
    Threshold { queue_length: usize, idle: Micros },
    /// One queue, and this many VMs from `from` until all `queries` have finished.
    Fixed { vms: usize, from: Micros, queries: usize },
}

pub struct Baseline {
    model: Arc<Model>,
    rule: Rival,
    /// By template, the type that it runs on.
    home: Vec<usize>,
    /// By type.
    waiting: Vec<VecDeque<Job>>,
    pools: Vec<BoundPool>,
    placed: i64,
    finished: usize,
}

impl Baseline {
    /// Templates run on `preferred` where they can, and otherwise where they cost least.
    pub fn new(model: Arc<Model>, rule: Rival, preferred: Option<usize>) -> Self {
        let catalog = &model.catalog;
        let home = |template: usize| {
            let latency = |vm_type: usize| Class::of_template(template).planned_latency(catalog, vm_type);
            let end = |vm_type: usize| catalog.vm_types[vm_type].lead_time() + latency(vm_type);
            let key = |&vm_type: &usize| {
                let lateness = (end(vm_type) - model.goal.deadline_of(&catalog.templates[template])).max(0);
                (
                    Some(vm_type) != preferred,
                    lateness,
                    (catalog.vm_types[vm_type].share().bill(end(vm_type)) * 1e12) as u128,
                )
            };
            (0..catalog.vm_types.len()).filter(|&vm_type| latency(vm_type) < NEVER).min_by_key(key).unwrap_or(0)
        };
        let (home, waiting) =
            ((0..catalog.templates.len()).map(home).collect(), vec![VecDeque::new(); catalog.vm_types.len()]);
        let idle = if let Rival::Threshold { idle, .. } = rule { Some(idle) } else { None };
        let pools = catalog.vm_types.iter().map(|_| BoundPool::new(idle, matches!(rule, Rival::FirstFit))).collect();
        Self { model, rule, home, waiting, pools, placed: 0, finished: 0 }
    }

    fn rent(&mut self, vm_type: usize, now: Micros, output: &mut Output) -> Option<VmId> {
        let vm = &self.model.catalog.vm_types[vm_type];
        if vm.max_vms.is_some() && self.pools[vm_type].count() as u64 >= vm.cap() {
            return None;
        }
        let id = (output.scalings.new_vm_id)();
        let slots =
            vec![BoundSlot { busy_until: now + vm.lead_time(), held: VecDeque::new(), work: 0 }; vm.slots as usize];
        self.pools[vm_type].add(id, BoundVm { paid_until: vm.paid_until(now), is_ready: false, slots });
        let action = Action::Rent { vm: id, at: now };
        output.scalings.made.push(Scaling { vm_type, action, reason: Reason::Backlog, costs: None });
        Some(id)
    }

    fn place(&mut self, job: Job, vm_type: usize, (vm, slot): (VmId, usize), now: Micros, output: &mut Output) {
        let latency = job.class.planned_latency(&self.model.catalog, vm_type);
        self.pools[vm_type].change(vm, |machine| {
            let BoundSlot { busy_until, held, work } = &mut machine.slots[slot];
            *busy_until = now.max(*busy_until) + latency;
            *work += latency;
            held.push_back((job.id, latency));
        });
        self.placed += 1;
        output.decisions.push(Decision::Bind { query: job.id, vm, slot, position: self.placed });
    }

    fn first_fit(&mut self, vm_type: usize, now: Micros, output: &mut Output) {
        while let Some(job) = self.waiting[vm_type].pop_front() {
            let latency = |vm_type: usize| job.class.planned_latency(&self.model.catalog, vm_type);
            let latest = job.deadline.max(now + self.model.catalog.vm_types[vm_type].lead_time() + latency(vm_type));
            let fitting = |(vm_type, pool): (usize, &BoundPool)| {
                let last_start = Some(latest - latency(vm_type)).filter(|&start| start >= now)?;
                Some((pool.oldest_free_by(last_start)?, vm_type))
            };
            let chosen = self.pools.iter().enumerate().filter_map(fitting).min();
            let chosen = chosen.or_else(|| Some((self.rent(vm_type, now, output)?, vm_type)));
            let chosen = chosen.or_else(|| {
                let mut others = self.overflow_types(&job, now).into_iter();
                others.find_map(|other| Some((self.rent(other, now, output)?, other)))
            });
            let chosen = chosen.or_else(|| Some((self.pools[vm_type].soonest_free()?, vm_type)));
            // A VM is billed until its last slot ends, so within it the slot that is free first is used.
            if let Some((vm, vm_type)) = chosen
                && let Some(slot) = self.pools[vm_type].soonest_slot(vm)
            {
                self.place(job, vm_type, (vm, slot), now, output);
            }
        }
    }

    /// The types on which a new VM would finish the job in time, cheapest first.
    fn overflow_types(&self, job: &Job, now: Micros) -> Vec<usize> {
        let catalog = &self.model.catalog;
        let end = |vm_type: usize| catalog.vm_types[vm_type].lead_time() + job.class.planned_latency(catalog, vm_type);
        let bill = |vm_type: usize| catalog.vm_types[vm_type].share().bill(end(vm_type));
        let mut types: Vec<usize> =
            (0..catalog.vm_types.len()).filter(|&each| now + end(each) <= job.deadline).collect();
        types.sort_by(|&a, &b| bill(a).total_cmp(&bill(b)));
        types
    }

    /// Gives the oldest queries to the free slots of VMs that are ready, the oldest VM first.
    fn dispatch(&mut self, vm_type: usize, now: Micros, output: &mut Output) {
        while let Some(place) = self.pools[vm_type].free_slot()
            && let Some(job) = self.waiting[vm_type].pop_front()
        {
            self.place(job, vm_type, place, now, output);
        }
    }

    /// Releases the VMs whose time has come. Returns when the next one's does.
    fn release(&mut self, vm_type: usize, now: Micros, output: &mut Output) -> Option<Micros> {
        let is_fixed = matches!(self.rule, Rival::Fixed { .. });
        let has_more = matches!(self.rule, Rival::Fixed { queries, .. } if self.finished < queries);
        if has_more || !self.waiting[vm_type].is_empty() {
            return None;
        }
        loop {
            let (at, vm) = self.pools[vm_type].next_release()?;
            if at > now && !is_fixed {
                return Some(at);
            }
            self.pools[vm_type].remove(vm);
            let action = Action::Release { vm };
            output.scalings.made.push(Scaling { vm_type, action, reason: Reason::IdleTimeout, costs: None });
        }
    }
}

impl Policy for Baseline {
    fn observe(&mut self, event: Event, now: Micros) {
        match event {
            Event::Waiting(job) => self.waiting[self.home[job.class.template]].push_back(job),
            Event::Vm(VmState { id, vm_type, ready: Some(_), .. }) => {
                self.pools[vm_type].change(id, |machine| machine.is_ready = true);
            }
            Event::Finished { job, vm, .. } => {
                self.finished += 1;
                for pool in &mut self.pools {
                    pool.change(vm, |machine| {
                        for slot in &mut machine.slots {
                            if let Some((_, latency)) = slot.held.pop_front_if(|(query, _)| *query == job.id) {
                                slot.work -= latency;
                                slot.busy_until = now + slot.work;
                            }
                        }
                    });
                }
            }
            _ => {}
        }
    }

    fn decide(&mut self, now: Micros, output: &mut Output) -> Option<Micros> {
        for vm_type in 0..self.waiting.len() {
            let wanted = match self.rule {
                Rival::FirstFit => {
                    self.first_fit(vm_type, now, output);
                    continue;
                }
                Rival::Threshold { queue_length, .. } => {
                    self.dispatch(vm_type, now, output);
                    let (queued, fleet) = (self.waiting[vm_type].len(), &self.pools[vm_type]);
                    let vms = (queued / queue_length).div_ceil(self.model.catalog.vm_types[vm_type].slots as usize);
                    vms.saturating_sub(fleet.booting()).max(usize::from(queued > 0 && fleet.count() == 0))
                }
                Rival::Fixed { from, .. } if now < from => return Some(from),
                Rival::Fixed { vms, queries, .. } => {
                    self.dispatch(vm_type, now, output);
                    if self.placed == 0 && self.finished < queries && self.home.contains(&vm_type) {
                        vms - self.pools[vm_type].count()
                    } else {
                        0
                    }
                }
            };
            for _ in 0..wanted {
                if self.rent(vm_type, now, output).is_none() {
                    break;
                }
            }
        }
        (0..self.pools.len()).filter_map(|vm_type| self.release(vm_type, now, output)).min()
    }
}
