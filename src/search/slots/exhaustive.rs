//! Branch and bound over the ways to share a few queries among slots.
//!
//! Queries are placed longest first, each in a slot that is in use or in a new one of some type, and
//! every slot runs in its best order. A further query never makes a plan cheaper, so a branch ends
//! once what it has placed, with the least that the rest must add, is no better than the best plan.

use crate::problem::price::{Load, price_loads};
use crate::problem::{Instance, Meter, Micros, Plan, Score, Vm, order};
use crate::search::Incumbent;
use crate::search::pace::longest_first;

struct Search<'a> {
    instance: &'a Instance,
    /// Each query alone on the type where it finishes first, in the order that they are placed.
    alone: Vec<(Vm, Load)>,
    /// By query, the least running cost of it and all after it.
    running: Vec<f64>,
    slots: Vec<(Vm, Load)>,
    /// Whether every slot so far was surely put in its best order.
    orders_exact: bool,
    ends: Vec<(usize, Micros)>,
}

/// Improves `best`, and says whether it is now known to be optimal.
pub fn search(instance: &Instance, best: &mut Incumbent, meter: &mut Meter) -> bool {
    let mut alone = Vec::new();
    for kind in longest_first(instance) {
        let fastest = instance.types_running(kind).min_by_key(|&vm_type| instance.alone(kind, vm_type));
        let vm = Vm::holding(fastest.expect("some type runs each kind"), [kind]);
        let load = Load::of(instance, &vm);
        alone.extend(std::iter::repeat_n((vm, load), instance.counts[kind] as usize));
    }
    let mut running = vec![0.0; alone.len() + 1];
    for (query, (vm, _)) in alone.iter().enumerate().rev() {
        running[query] = running[query + 1] + instance.least_running_cost(vm.queue[0].kind);
    }
    let mut search = Search { instance, alone, running, slots: Vec::new(), orders_exact: true, ends: Vec::new() };
    search.place(0, 0, best, meter);
    search.orders_exact && !meter.is_spent()
}

impl Search<'_> {
    /// Equal queries take their slots in order, so this one looks at none before `first_slot`.
    fn place(&mut self, query: usize, first_slot: usize, best: &mut Incumbent, meter: &mut Meter) {
        meter.spend(12 + 2 * self.alone.len());
        if meter.is_spent() || !self.at_least(query, best.score).beats(best.score) {
            return;
        }
        let instance = self.instance;
        let Some(kind) = self.kind_of(query) else {
            best.offer(instance, self.slots.iter().map(|(vm, _)| vm.clone()).collect::<Plan>());
            return;
        };
        let (in_use, is_followed_by_equal) = (self.slots.len(), self.kind_of(query + 1) == Some(kind));
        let next_first = |slot: usize| if is_followed_by_equal { slot } else { 0 };
        for vm_type in instance.types_running(kind) {
            let rented = self.slots.iter().filter(|(vm, _)| vm.vm_type == vm_type).count();
            if (rented as u64) < instance.vm_types[vm_type].cap() {
                let vm = Vm::holding(vm_type, [kind]);
                let load = Load::of(instance, &vm);
                self.slots.push((vm, load));
                self.place(query + 1, next_first(in_use), best, meter);
                self.slots.pop();
            }
        }
        for slot in first_slot..in_use {
            let mut vm = self.slots[slot].0.clone();
            if !instance.runs(kind, vm.vm_type) || self.slots[first_slot..slot].iter().any(|(other, _)| *other == vm) {
                continue;
            }
            vm.push(kind, 1);
            self.orders_exact &= order::arrange(instance, &mut vm);
            let load = Load::of(instance, &vm);
            let before = std::mem::replace(&mut self.slots[slot], (vm, load));
            self.place(query + 1, next_first(slot), best, meter);
            self.slots[slot] = before;
        }
    }

    fn kind_of(&self, query: usize) -> Option<usize> {
        self.alone.get(query).map(|(vm, _)| vm.queue[0].kind)
    }

    /// A bound on the plans that place the queries from `query` on. It is left rough once it reaches `enough`.
    fn at_least(&mut self, query: usize, enough: Score) -> Score {
        let instance = self.instance;
        self.ends.clear();
        self.ends.extend(self.slots.iter().map(|(vm, load)| (vm.vm_type, load.end)));
        self.ends.sort_unstable_by(|a, b| b.cmp(a));
        // The rent so far, and the part of it that no idle time lies behind.
        let (mut rent, mut used) = (0.0, 0.0);
        for of_type in self.ends.chunk_by(|a, b| a.0 == b.0) {
            let (vm_type, width) = (of_type[0].0, instance.slots(of_type[0].0));
            let share = &instance.vm_types[vm_type];
            for whole_vm in of_type.chunks(width as usize) {
                let work: Micros = whole_vm.iter().map(|&(_, end)| end - share.boot_time).sum();
                rent += instance.whole_bill(vm_type, whole_vm[0].1);
                used += width as f64 * share.overhead() + share.price_per_micro() * work as f64;
            }
        }
        let rent = Score::money(f64::max(rent, used + self.running[query]));
        if !(rent + instance.unavoidable).beats(enough) {
            return rent + instance.unavoidable;
        }
        let vms = self.slots.iter().chain(&self.alone[query..]).map(|(vm, load)| (vm, *load, 1));
        let hoped_for = price_loads(instance, vms);
        rent + Score { money: hoped_for.penalty, ..hoped_for.score }
    }
}
