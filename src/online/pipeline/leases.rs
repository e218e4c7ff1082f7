//! The VMs of one type while a plan is played out.
//!
//! A play may look back. A VM that is wanted at some moment was requested a boot before it, and one
//! that turns out not to be needed for long was released when its last job ended.

use std::collections::VecDeque;

use crate::online::options::Options;
use crate::online::state::Pool;
use crate::problem::Micros;

#[derive(Clone, Copy)]
pub struct Lease {
    pub requested: Micros,
    /// When its last job ends.
    pub end: Micros,
    busy: usize,
}

pub struct Leases<'a> {
    pub pool: &'a Pool,
    pub all: Vec<Lease>,
    /// How many are not released.
    pub live: usize,
    pub most_live: usize,
    /// Those that are up and run nothing, each with the time since when, the latest last.
    idle: Vec<(usize, Micros)>,
    /// Those that run something and have a free slot.
    partly_busy: Vec<usize>,
    /// When each VM that was requested in the last boot time is ready, in order.
    booting: VecDeque<Micros>,
    pub lead_time: Micros,
    pub break_even_idle: Micros,
}

impl<'a> Leases<'a> {
    pub fn new(pool: &'a Pool) -> Self {
        Self {
            pool,
            all: Vec::new(),
            live: 0,
            most_live: 0,
            idle: Vec::new(),
            partly_busy: Vec::new(),
            booting: VecDeque::new(),
            lead_time: pool.lead_time(),
            break_even_idle: pool.break_even_idle(),
        }
    }

    /// Adds a VM that takes no job until it is [up](Self::come_up). It is paid for until `now` at least.
    pub fn add(&mut self, requested: Micros, busy: usize, now: Micros) -> usize {
        self.all.push(Lease { requested, end: now.max(requested), busy });
        self.live += 1;
        self.most_live = self.most_live.max(self.live);
        self.all.len() - 1
    }

    /// Counts a VM against the limit on those that boot at once.
    pub fn boot(&mut self, ready: Micros) {
        self.booting.insert(self.booting.partition_point(|&other| other <= ready), ready);
    }

    pub fn come_up(&mut self, vm: usize, at: Micros) {
        if self.all[vm].busy == 0 {
            self.idle.push((vm, at));
        } else if self.all[vm].busy < self.pool.slots() {
            self.partly_busy.push(vm);
        }
    }

    /// The first time from `at` on when a further VM could be ready, given the limit on boots.
    pub fn next_ready(&mut self, at: Micros, options: &Options) -> Micros {
        while self.booting.pop_front_if(|ready| *ready <= at - self.lead_time).is_some() {}
        let most = self.pool.most_booting(self.live.saturating_sub(self.booting.len()), options);
        self.booting.front().filter(|_| self.booting.len() >= most).map_or(at, |first| first + self.lead_time)
    }

    /// Takes a slot as dispatch does: on the fullest VM, and else on the one that was busy last.
    pub fn take_slot(&mut self, at: Micros) -> Option<usize> {
        let fullest = (0..self.partly_busy.len()).max_by_key(|&index| self.all[self.partly_busy[index]].busy);
        let vm = fullest.map(|index| self.partly_busy.swap_remove(index)).or_else(|| self.take_idle(at))?;
        self.all[vm].busy += 1;
        self.come_up(vm, at);
        Some(vm)
    }

    fn take_idle(&mut self, at: Micros) -> Option<usize> {
        while let Some((vm, since)) = self.idle.pop() {
            if at <= since.max(self.pool.terms.paid_until(self.all[vm].requested)) + self.break_even_idle {
                return Some(vm);
            }
            self.live -= 1;
        }
        None
    }

    pub fn free_slot(&mut self, vm: usize, at: Micros) {
        if self.all[vm].busy < self.pool.slots() {
            self.partly_busy.retain(|&other| other != vm);
        }
        (self.all[vm].busy, self.all[vm].end) = (self.all[vm].busy - 1, at);
        self.come_up(vm, at);
    }

    pub fn bill(&self) -> f64 {
        self.all.iter().map(|lease| self.pool.terms.bill(lease.end - lease.requested)).sum()
    }
}
