//! A plain stand-in for the scheduler, which is quick enough to replay weeks under every floor.
//!
//! Queries run in order of arrival, and a VM is rented above the floor when one would wait too long. Every cost is
//! booked to the minutes whose floor decided it. Running time and a further VM's start go to the minute of the query
//! that caused them, idle time to the minute in which it passes, and a query's delay to all the minutes in which its
//! backlog built up. So the costs of minutes with different floors can be added.

use std::ops::Range;

use super::terms::{Query, Terms};
use crate::problem::Micros;
use crate::problem::calendar::{MINUTES_AN_HOUR, Minute};
use crate::problem::duration::{MINUTE, scale};

/// A replay begins this long before its hour, so that the queue is as it was, and runs on for the delays it leads to.
pub const MARGINS: (Minute, Minute) = (20, 10);
const LONG_AGO: Micros = -MARGINS.0 * MINUTE;
/// A further VM is kept idle for this share of its lead time.
const LINGERING: f64 = 0.1;
/// Its time costs this many times a floor's, so that a floor is not lowered where its VMs would stay busy anyway.
const ABOVE_FLOOR: f64 = 1.05;
/// No more waiting queries than this are told apart, which bounds the work for each.
const MOST_WAITING: usize = 4096;

/// Rent and delay, in money.
pub type Costs = [f64; 2];
pub type HourCosts = [Costs; MINUTES_AN_HOUR as usize];
const RENT: usize = 0;
const DELAY: usize = 1;

struct Vm {
    /// When each slot is free, and when the first and the last of them are.
    slots: Vec<Micros>,
    first_free: Micros,
    busy_until: Micros,
    price: f64,
    /// Of one above the floor: the minute that its start-up was booked to, and the part of its boot that still is.
    start_up: Option<(Minute, Range<Micros>)>,
}

/// Times count from the start of the hour.
struct StandIn<'a> {
    terms: &'a Terms,
    vms: Vec<Vm>,
    /// When each query that waits will start.
    waiting: Vec<Micros>,
    /// The latest spell in which some query always waited.
    backlog: Range<Micros>,
    costs: HourCosts,
}

/// The costs of an hour with this floor, and whether it served every query at once.
pub fn replay(queries: &[Query], floor: usize, terms: &Terms) -> (HourCosts, bool) {
    let (mut stand_in, mut is_ample) = (StandIn::new(floor, terms), true);
    for query in queries {
        let (vm, wait) = stand_in.place(query);
        is_ample &= wait == 0 && stand_in.vms[vm].start_up.is_none();
        stand_in.run(query, vm, wait);
        stand_in.book_delay(query, wait);
    }
    (stand_in.costs, is_ample)
}

fn book(costs: &mut HourCosts, minute: Minute, part: usize, cost: f64) {
    if let Some(costs) = usize::try_from(minute).ok().and_then(|minute| costs.get_mut(minute)) {
        costs[part] += cost;
    }
}

impl<'a> StandIn<'a> {
    fn new(floor: usize, terms: &'a Terms) -> Self {
        let owned = (terms.owned_slots > 0).then(|| Vm::new(terms.owned_slots, LONG_AGO, 0.0));
        let held = (0..floor).map(|_| Vm::new(terms.vm_type.slots as usize, LONG_AGO, terms.vm_type.price_per_micro()));
        let costs = [[floor as f64 * terms.price_per_minute(), 0.0]; MINUTES_AN_HOUR as usize];
        Self {
            terms,
            vms: owned.into_iter().chain(held).collect(),
            waiting: Vec::new(),
            backlog: LONG_AGO..LONG_AGO,
            costs,
        }
    }

    fn lingering(&self) -> Micros {
        scale(self.terms.vm_type.lead_time(), LINGERING)
    }

    /// The query's VM and its wait. It rents one where that pays.
    fn place(&mut self, query: &Query) -> (usize, Micros) {
        let (terms, arrival, lingering) = (self.terms, query.arrival, self.lingering());
        self.vms.retain(|vm| vm.start_up.is_none() || vm.busy_until + lingering >= arrival);
        self.waiting.retain(|&start| start > arrival);
        let waits = self.vms.iter().map(|vm| (vm.first_free - arrival).max(0));
        let soonest = waits.enumerate().min_by_key(|&(_, wait)| wait);

        // The VMs that the work under way needs were there before the replay began.
        let is_settling = arrival < LONG_AGO / 2;
        let put_off = scale(query.allowed - query.duration, terms.patience);
        let new_wait = if is_settling { 0 } else { terms.vm_type.lead_time().max(put_off) };
        let Some((vm, wait)) = soonest else { return (self.rent(arrival, new_wait), new_wait) };
        let saving = (terms.harm(query, wait) - terms.harm(query, new_wait)) * f64::from(terms.vm_type.slots);
        if saving > terms.start_up() && self.may_rent(arrival) {
            return (self.rent(arrival, new_wait), new_wait);
        }
        (vm, wait)
    }

    /// No VM is rented beyond the cap, or while those that boot have a slot for every query that waits.
    fn may_rent(&self, now: Micros) -> bool {
        let is_booting = |vm: &&Vm| vm.start_up.as_ref().is_some_and(|(_, boot)| boot.end > now);
        let coming_slots = self.vms.iter().filter(is_booting).count() * self.terms.vm_type.slots as usize;
        let rented = self.vms.len() - usize::from(self.terms.owned_slots > 0);
        (rented as u64) < self.terms.vm_type.cap() && self.waiting.len() >= coming_slots
    }

    fn rent(&mut self, now: Micros, wait: Micros) -> usize {
        let (vm_type, ready, minute) = (&self.terms.vm_type, now + wait, now.div_euclid(MINUTE));
        let price = ABOVE_FLOOR * vm_type.price_per_micro();
        let cost = self.terms.start_up() + price * self.lingering() as f64;
        book(&mut self.costs, minute, RENT, cost);
        let start_up = Some((minute, ready - vm_type.lead_time()..ready));
        self.vms.push(Vm { start_up, ..Vm::new(vm_type.slots as usize, ready, price) });
        self.vms.len() - 1
    }

    fn run(&mut self, &Query { arrival, duration, .. }: &Query, vm: usize, wait: Micros) {
        if wait > 0 && self.waiting.len() < MOST_WAITING {
            self.waiting.push(arrival + wait);
        }
        let (vm, costs, minute) = (&mut self.vms[vm], &mut self.costs, arrival.div_euclid(MINUTE));
        let idle = (arrival - vm.busy_until).max(0);
        let busy = vm.run(arrival + wait, duration);
        book(costs, minute, RENT, vm.price * (busy.end - busy.start) as f64);
        if let Some((booked_to, boot)) = &mut vm.start_up {
            // A query that comes during the boot takes over the part that has passed, or those minutes would look free.
            let passed = arrival.clamp(boot.start, boot.end) - boot.start;
            boot.start += passed;
            book(costs, *booked_to, RENT, -self.terms.vm_type.price_per_micro() * passed as f64);
            book(costs, minute, RENT, vm.price * (idle + passed) as f64);
        } else {
            // The floor's rent is booked for every minute, so this moves its busy time to the query that caused it.
            for each in busy.start.div_euclid(MINUTE).max(0)..(busy.end / MINUTE + 1).min(MINUTES_AN_HOUR) {
                let overlap = busy.end.min((each + 1) * MINUTE) - busy.start.max(each * MINUTE);
                book(costs, each, RENT, -vm.price * overlap.max(0) as f64);
            }
        }
    }

    fn book_delay(&mut self, query: &Query, wait: Micros) {
        let (arrival, minute) = (query.arrival, query.arrival.div_euclid(MINUTE));
        let start = if self.backlog.end < arrival { arrival } else { self.backlog.start };
        self.backlog = start..self.backlog.end.max(arrival + wait);
        if wait > 0 {
            let since = start.div_euclid(MINUTE).max(minute - MARGINS.1);
            let share = self.terms.harm(query, wait) / (minute + 1 - since) as f64;
            for each in since..=minute {
                book(&mut self.costs, each, DELAY, share);
            }
        }
    }
}

impl Vm {
    fn new(slots: usize, ready: Micros, price: f64) -> Self {
        Self { slots: vec![ready; slots], first_free: ready, busy_until: ready, price, start_up: None }
    }

    /// Returns the time by which this lengthens its busy spell.
    fn run(&mut self, start: Micros, duration: Micros) -> Range<Micros> {
        let slot = self.slots.iter().position(|&free| free == self.first_free).unwrap_or(0);
        self.slots[slot] = start + duration;
        self.first_free = self.slots.iter().copied().min().unwrap_or(start);
        let from = self.busy_until.max(start);
        self.busy_until = from.max(start + duration);
        from..self.busy_until
    }
}
