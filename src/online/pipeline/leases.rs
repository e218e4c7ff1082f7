//! The VMs of one type while a plan is played out.
//!
//! A play may look back. A VM that is wanted at some moment was requested a boot before it, and one
//! that turns out not to be needed for long was released when its last job ended.

use std::collections::{BTreeMap, VecDeque};

use crate::online::event::VmId;
use crate::online::options::Options;
use crate::online::state::{Pool, Precedence};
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
    /// Those that are up and have a free slot, each with the time that it last gained one.
    open: BTreeMap<Precedence, Micros>,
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
            open: BTreeMap::new(),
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
        if self.all[vm].busy < self.pool.slots() {
            self.open.insert(Precedence { running: self.all[vm].busy, vm: vm as VmId }, at);
        }
    }

    /// The first time from `at` on when a further VM could be ready, given the limit on boots.
    pub fn next_ready(&mut self, at: Micros, options: &Options) -> Micros {
        while self.booting.pop_front_if(|ready| *ready <= at - self.lead_time).is_some() {}
        let most = self.pool.most_booting(self.live.saturating_sub(self.booting.len()), options);
        self.booting.front().filter(|_| self.booting.len() >= most).map_or(at, |first| first + self.lead_time)
    }

    /// Whether a slot would be left once this many were kept.
    pub fn has_more_free_than(&self, kept: usize) -> bool {
        self.open.keys().take(kept + 1).map(|vm| self.pool.slots() - vm.running).sum::<usize>() > kept
    }

    /// An idle VM that is found to have waited too long was released meanwhile.
    pub fn take_slot(&mut self, at: Micros) -> Option<usize> {
        while let Some((Precedence { running, vm }, since)) = self.open.pop_last() {
            let lease = &mut self.all[vm as usize];
            if running > 0 || at <= since.max(self.pool.terms.paid_until(lease.requested)) + self.break_even_idle {
                lease.busy += 1;
                self.come_up(vm as usize, at);
                return Some(vm as usize);
            }
            self.live -= 1;
        }
        None
    }

    pub fn free_slot(&mut self, vm: usize, at: Micros) {
        self.open.remove(&Precedence { running: self.all[vm].busy, vm: vm as VmId });
        (self.all[vm].busy, self.all[vm].end) = (self.all[vm].busy - 1, at);
        self.come_up(vm, at);
    }

    pub fn bill(&self) -> f64 {
        self.all.iter().map(|lease| self.pool.terms.bill(lease.end - lease.requested)).sum()
    }
}
