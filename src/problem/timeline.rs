//! VMs through time: when each query given to them would start and finish, and what they are billed.
//!
//! A query takes the slot that is free first, and a VM is billed until the last of its slots ends.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::limits::LONGEST_RUN;
use super::{Micros, VmType};

/// Slots sort by when they are free, and then in the order that they were added.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Slot {
    free_at: Micros,
    vm: u32,
    number: u32,
}

#[derive(Clone, Copy)]
struct Lease {
    requested: Micros,
    end: Micros,
}

/// Where and when a query runs. VMs and their slots count from 0, in the order that they were added.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Booking {
    pub vm: usize,
    pub slot: usize,
    pub start: Micros,
    pub finish: Micros,
}

/// One VM, or several of a type that take their queries from one queue.
#[derive(Clone, Default)]
pub struct Timeline {
    slots: BinaryHeap<Reverse<Slot>>,
    /// Slots that the next queries must leave alone, the first to be free first.
    aside: Vec<Reverse<Slot>>,
    leases: Vec<Lease>,
}

impl Timeline {
    /// One VM whose slots can start their next queries at these times.
    pub fn of_vm(requested: Micros, free_at: impl IntoIterator<Item = Micros>) -> Self {
        let mut timeline = Self::default();
        timeline.add_vm(requested, free_at);
        timeline
    }

    pub fn add_vm(&mut self, requested: Micros, free_at: impl IntoIterator<Item = Micros>) {
        let (vm, mut end) = (self.leases.len() as u32, requested);
        for (free_at, number) in free_at.into_iter().zip(0..) {
            self.slots.push(Reverse(Slot { free_at, vm, number }));
            end = end.max(free_at);
        }
        self.leases.push(Lease { requested, end });
    }

    pub fn clear(&mut self) {
        self.slots.clear();
        self.aside.clear();
        self.leases.clear();
    }

    /// Has the next queries leave alone this many slots: those that are free first.
    pub fn set_aside(&mut self, slots: usize) {
        if self.aside.len() != slots {
            self.slots.extend(self.aside.drain(..));
            self.aside.extend(std::iter::from_fn(|| self.slots.pop()).take(slots));
        }
    }

    /// When the next query could start; `None` if there is no VM.
    pub fn first_free(&self) -> Option<Micros> {
        self.slots.peek().map(|Reverse(slot)| slot.free_at)
    }

    /// Adds a query that starts no sooner than `release`; `None` if there is no VM.
    pub fn run(&mut self, release: Micros, duration: Micros) -> Option<Booking> {
        let slot = &mut self.slots.peek_mut()?.0;
        Some(slot.run(&mut self.leases[slot.vm as usize], release, duration))
    }

    /// As [`Self::run`], on a VM that is not shunned unless all are.
    pub fn run_apart_from(
        &mut self,
        is_shunned: impl Fn(usize) -> bool,
        release: Micros,
        duration: Micros,
    ) -> Option<Booking> {
        let mut passed = Vec::new();
        while self.slots.peek().is_some_and(|Reverse(slot)| is_shunned(slot.vm as usize)) {
            passed.extend(self.slots.pop());
        }
        if self.slots.is_empty() {
            self.slots.extend(passed.drain(..));
        }
        let booking = self.run(release, duration);
        self.slots.extend(passed);
        booking
    }

    /// Spreads work evenly over the slots, in place of running the queries that it comes from.
    pub fn spread(&mut self, work: f64) {
        let each = (work.max(0.0) / self.slots.len() as f64) as Micros;
        for Reverse(mut slot) in std::mem::take(&mut self.slots) {
            slot.run(&mut self.leases[slot.vm as usize], Micros::MIN, each);
            self.slots.push(Reverse(slot));
        }
    }

    /// What the VMs cost if each is released as soon as its last query ends.
    pub fn bill(&self, terms: &VmType) -> f64 {
        self.bill_beyond(0, terms)
    }

    /// The same, where the first VMs are paid for anyway.
    pub fn bill_beyond(&self, paid: usize, terms: &VmType) -> f64 {
        self.leases.iter().skip(paid).map(|lease| terms.bill(lease.end - lease.requested)).sum()
    }
}

impl Slot {
    fn run(&mut self, lease: &mut Lease, release: Micros, duration: Micros) -> Booking {
        let start = self.free_at.max(release);
        self.free_at = start.saturating_add(duration).min(lease.requested + LONGEST_RUN);
        lease.end = lease.end.max(self.free_at);
        Booking { vm: self.vm as usize, slot: self.number as usize, start, finish: self.free_at }
    }
}
