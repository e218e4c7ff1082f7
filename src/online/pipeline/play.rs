//! Plays a network out in one scenario, by list scheduling on a fleet that grows and shrinks.
//!
//! Whenever a slot is free it takes the most urgent job that is ready, as real VMs do. When jobs are
//! left over, the [`Limits`] say whether a further VM should have been ready for them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::assignment::Assignment;
use super::leases::Leases;
use super::network::{Network, Stage};
use crate::online::estimate::{UNLUCKY_WEIGHT, shuffle, stratum};
use crate::online::event::Role;
use crate::online::job::QueryId;
use crate::online::state::{Phase, Priority, expected_ready};
use crate::problem::limits::HORIZON;
use crate::problem::{Micros, NEVER};

#[derive(Clone, Debug, PartialEq)]
pub struct Limits {
    /// By type, the most VMs at one time.
    pub caps: Vec<usize>,
    /// A VM is added only if each slot would then have this many start-ups' worth of ready work,
    /// or a job could wait no longer.
    pub reluctance: f64,
}

#[derive(Clone, Copy)]
pub struct Booking {
    pub lane: usize,
    pub start: Micros,
    pub finish: Micros,
}

pub struct Played<'a> {
    /// By task; `None` for one that never starts.
    pub bookings: Vec<Option<Booking>>,
    /// By type.
    pub leases: Vec<Leases<'a>>,
    /// Whether a job that was ready found no VM at all.
    pub has_stranded: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Happening {
    /// `vm` is `None` where the VM takes no further job.
    Finish {
        task: u32,
        vm: Option<u32>,
    },
    Up {
        lane: u32,
        vm: u32,
    },
    Release {
        task: u32,
    },
    /// A further VM has become possible.
    Reconsider,
}

/// The jobs that are ready for one type. Those that another type has taken are dropped when they come first.
#[derive(Clone, Default)]
struct Ready {
    jobs: BinaryHeap<Reverse<Priority>>,
    work: f64,
    reconsider_at: Micros,
}

pub struct Play<'a, 'b> {
    network: &'b Network<'a>,
    assignment: &'b Assignment,
    limits: &'b Limits,
    scenario: usize,
    events: BinaryHeap<Reverse<(Micros, Happening)>>,
    ready: Vec<Ready>,
    unmet: Vec<usize>,
    played: Played<'a>,
}

fn lanes_in(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(lane)
    })
}

impl<'a, 'b> Play<'a, 'b> {
    /// With `counts_deferred`, VMs whose request is still to come are taken to come then.
    pub fn run(
        network: &'b Network<'a>,
        assignment: &'b Assignment,
        limits: &'b Limits,
        scenario: usize,
        counts_deferred: bool,
    ) -> Played<'a> {
        let pools = network.state.fleet.pools();
        let (bookings, leases) = (vec![None; network.tasks.len()], pools.iter().map(Leases::new).collect());
        let mut play = Self {
            network,
            assignment,
            limits,
            scenario,
            events: BinaryHeap::new(),
            ready: vec![Ready::default(); pools.len()],
            unmet: network.tasks.iter().map(|task| task.parents.len()).collect(),
            played: Played { bookings, leases, has_stranded: false },
        };
        play.set_out(counts_deferred);
        let mut cheapest_first: Vec<usize> = (0..pools.len()).collect();
        let price = |lane: usize| pools[lane].terms.slot_price_per_micro();
        cheapest_first.sort_by(|&a, &b| price(a).total_cmp(&price(b)));
        let mut at = network.now;
        while at < NEVER {
            while let Some(Reverse((_, happening))) = play.events.peek().copied().filter(|next| next.0.0 <= at) {
                play.events.pop();
                play.follow(happening, at);
            }
            for &lane in &cheapest_first {
                play.dispatch(lane, at);
            }
            for &lane in &cheapest_first {
                while play.add_vm(lane, at) {
                    play.dispatch(lane, at);
                }
            }
            at = play.next_time();
        }
        play.played.has_stranded = (0..pools.len()).any(|lane| play.first_ready(lane).is_some());
        play.played
    }

    fn next_time(&self) -> Micros {
        self.events.peek().map_or(NEVER, |&Reverse((at, _))| at)
    }

    fn schedule(&mut self, at: Micros, happening: Happening) {
        self.events.push(Reverse((at, happening)));
    }

    /// Starts from the VMs and jobs as they are now.
    fn set_out(&mut self, counts_deferred: bool) {
        let Network { state, now, ref tasks, .. } = *self.network;
        let mut numbers = Vec::new();
        for pool in state.fleet.pools() {
            for (id, machine) in pool.vms().filter(|(_, machine)| machine.role == Role::Serving) {
                if machine.phase == Phase::Deferred && !counts_deferred {
                    continue;
                }
                let (fleet, ready) = (&mut self.played.leases[pool.vm_type], expected_ready(machine, pool, now));
                let vm = fleet.add(machine.requested, machine.running.len(), now);
                numbers.push((id, vm as u32));
                if machine.phase != Phase::Ready {
                    fleet.boot(ready);
                }
                if machine.running.is_empty() {
                    self.schedule(ready, Happening::Up { lane: pool.vm_type as u32, vm: vm as u32 });
                } else {
                    fleet.come_up(vm, now);
                }
            }
        }
        numbers.sort_unstable();
        for (task, each) in tasks.iter().enumerate() {
            if let Stage::Running { lane, vm, started } = each.stage {
                let left = self.network.estimate(task, lane).map_or(0.0, |duration| {
                    let elapsed = (now - started).max(0) as f64;
                    if duration.stddev() == 0.0 {
                        return (duration.mean() - elapsed).abs();
                    }
                    duration.remaining(elapsed, UNLUCKY_WEIGHT).0[self.stratum(task)]
                });
                let vm = numbers.binary_search_by_key(&vm, |&(id, _)| id).ok().map(|index| numbers[index].1);
                self.book(task, lane, vm, started, now.max(started) + (left.round() as Micros).min(HORIZON));
            } else if each.parents.is_empty() {
                self.release(task, now);
            }
        }
    }

    fn stratum(&self, task: usize) -> usize {
        stratum(shuffle(self.network.tasks[task].job.id), self.scenario)
    }

    fn book(&mut self, task: usize, lane: usize, vm: Option<u32>, start: Micros, finish: Micros) {
        let finish = finish.min(self.network.now + HORIZON);
        self.played.bookings[task] = Some(Booking { lane, start, finish });
        self.schedule(finish, Happening::Finish { task: task as u32, vm });
    }

    fn release(&mut self, task: usize, at: Micros) {
        let release = self.network.tasks[task].release;
        if release > at {
            return self.schedule(release, Happening::Release { task: task as u32 });
        }
        for lane in lanes_in(self.assignment.types[task].1) {
            self.ready[lane].jobs.push(Reverse(Priority { rank: self.assignment.ranks[task], id: task as QueryId }));
            self.ready[lane].work += self.network.mean(task, lane) as f64;
        }
    }

    fn follow(&mut self, happening: Happening, at: Micros) {
        match happening {
            Happening::Finish { task, vm } => {
                if let Some((vm, booking)) = vm.zip(self.played.bookings[task as usize]) {
                    self.played.leases[booking.lane].free_slot(vm as usize, at);
                }
                for &child in &self.network.tasks[task as usize].children {
                    self.unmet[child] -= 1;
                    if self.unmet[child] == 0 {
                        self.release(child, at);
                    }
                }
            }
            Happening::Up { lane, vm } => self.played.leases[lane as usize].come_up(vm as usize, at),
            Happening::Release { task } => self.release(task as usize, at),
            Happening::Reconsider => {}
        }
    }

    fn first_ready(&mut self, lane: usize) -> Option<usize> {
        loop {
            let task = self.ready[lane].jobs.peek()?.0.id as usize;
            if self.played.bookings[task].is_none() {
                return Some(task);
            }
            self.ready[lane].jobs.pop();
        }
    }

    fn dispatch(&mut self, lane: usize, at: Micros) {
        while let Some(task) = self.first_ready(lane)
            && self.played.leases[lane].has_more_free_than(self.network.leaves(task, lane))
            && let Some(vm) = self.played.leases[lane].take_slot(at)
        {
            for other in lanes_in(self.assignment.types[task].1) {
                self.ready[other].work -= self.network.mean(task, other) as f64;
            }
            let took = self.network.estimate(task, lane).map_or(0.0, |duration| duration.stratum(self.stratum(task)));
            self.book(task, lane, Some(vm as u32), at, at + (took.round() as Micros).min(HORIZON));
        }
    }

    /// Has a further VM be ready at this time if the limits wants one, and says whether it did.
    fn add_vm(&mut self, lane: usize, at: Micros) -> bool {
        let Some(first) = self.first_ready(lane) else { return false };
        let (next_time, now) = (self.next_time(), self.network.now);
        let (fleet, ready) = (&mut self.played.leases[lane], &mut self.ready[lane]);
        if fleet.live >= self.limits.caps[lane].min(fleet.pool.serving_count().saturating_add(fleet.pool.room())) {
            return false;
        }
        let possible_at = fleet.next_ready(at, &self.network.state.estimator.options).max(now + fleet.lead_time);
        if possible_at > at {
            if std::mem::replace(&mut ready.reconsider_at, possible_at) != possible_at {
                self.schedule(possible_at, Happening::Reconsider);
            }
            return false;
        }
        let is_only_one = fleet.live * fleet.pool.slots() <= self.network.leaves(first, lane)
            && self.assignment.types[first].0 == lane;
        let worth =
            self.limits.reluctance * (fleet.break_even_idle as f64) * ((fleet.live + 1) * fleet.pool.slots()) as f64;
        let is_urgent = self.assignment.dues[first] - self.network.mean(first, lane) < next_time;
        if !(is_only_one || is_urgent || ready.work >= worth || fleet.pool.terms.is_owned()) {
            return false;
        }
        let vm = fleet.add(at - fleet.lead_time, 0, now);
        fleet.boot(at);
        fleet.come_up(vm, at);
        true
    }
}
