//! Evens out the slots of each VM.
//!
//! A VM's bill falls only when all the slots that end last have become shorter, so no single move
//! shows a gain. Instead each VM in turn, shortest first, sheds work from its longest slot for as long
//! as it can: by a move or a swap, into time that is paid for and idle, on that VM or on another. The
//! idle time gathers at the ends of VMs, where it is no longer billed.

use std::ops::Range;

use crate::problem::price::Load;
use crate::problem::{Billing, Instance, Meter, Micros, Plan, Score, Target, Vm, order, price, whole_vms};
use crate::search::Incumbent;
use crate::search::remainder::Remainder;

/// Gathering by length leaves nearly all the idle time in a few VMs, so only this many take part.
const MOST_VMS: usize = 48;
/// Of the trades between two slots that fit, this many of the most even are tried against the goal.
const TRADES_TRIED: usize = 4;

struct Slot {
    vm: Vm,
    load: Load,
    end: Micros,
    host: usize,
}

struct Host {
    slots: Range<usize>,
    /// The time that it is billed for.
    paid_until: Micros,
}

/// The VMs that take part in a sweep, laid out so that their slots can trade queries.
struct Leveller<'a> {
    instance: &'a Instance,
    slots: Vec<Slot>,
    hosts: Vec<Host>,
    total: Load,
}

/// One query leaves a slot, and perhaps another comes back.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Trade {
    /// When the slot that gives would end, or the one that takes if that is later and on the same VM.
    end: Micros,
    out: usize,
    back: Option<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Aim {
    ShorterVm,
    LessPenalty,
}

/// Stops early once the plan costs no more than `enough`.
pub fn improve(instance: &Instance, best: &mut Incumbent, enough: f64, meter: &mut Meter) {
    while !meter.is_spent() && !best.costs_at_most(instance, enough) {
        meter.spend(instance.kinds() + 20 * best.plan.vms.iter().map(|(vm, _)| 2 + vm.queue.len()).sum::<usize>());
        if !sweep(instance, &best.plan, meter).is_some_and(|plan| best.offer(instance, plan)) {
            return;
        }
    }
}

fn sweep(instance: &Instance, plan: &Plan, meter: &mut Meter) -> Option<Plan> {
    let (window, settled) = most_idle(instance, plan);
    let percentile = match instance.target {
        Target::Rank { deadline, .. } => deadline + price(instance, plan).violation as Micros,
        _ => 0,
    };
    let rest = Remainder::new(instance, &settled, &window.counts(instance.kinds()), percentile, 0)?;
    let part = rest.instance.clone().billed(Billing::ByVm);
    let mut leveller = Leveller::new(&part, &rest.renumbered(&window));
    for slot in 0..leveller.slots.len() {
        while leveller.could_pay_less(slot) && leveller.shed(slot, Aim::LessPenalty, meter) {}
    }
    let mut shortest_first: Vec<usize> = (0..leveller.hosts.len()).collect();
    shortest_first.sort_by_key(|&host| leveller.hosts[host].paid_until);
    for host in shortest_first {
        while leveller.last_to_end(host).is_some_and(|slot| leveller.shed(slot, Aim::ShorterVm, meter)) {}
    }
    Some(rest.join(settled, &leveller.slots.into_iter().map(|slot| slot.vm).collect()))
}

/// The VMs that pay most for idle time, and the others.
fn most_idle(instance: &Instance, plan: &Plan) -> (Plan, Plan) {
    let mut by_waste = Vec::new();
    for (whole_vm, copies) in whole_vms(instance, plan) {
        let share = &instance.vm_types[whole_vm.vm_type];
        let useful = instance.slots(whole_vm.vm_type) as f64 * share.overhead()
            + share.price_per_micro() * whole_vm.work(instance) as f64;
        by_waste.push((whole_vm.bill(instance) - useful, whole_vm, copies));
    }
    by_waste.sort_by(|a, b| b.0.total_cmp(&a.0));
    let (mut window, mut settled, mut room) = (Plan::default(), Plan::default(), MOST_VMS as u64);
    for (_, whole_vm, copies) in by_waste {
        let taken = copies.min(room);
        room -= taken;
        for (part, copies) in [(&mut window, taken), (&mut settled, copies - taken)] {
            let slots = whole_vm.slots.iter().filter(|_| copies > 0);
            part.vms.extend(slots.map(|&(vm, alike)| (vm.clone(), alike * copies)));
        }
    }
    (window, settled)
}

impl<'a> Leveller<'a> {
    fn new(instance: &'a Instance, plan: &Plan) -> Self {
        let mut leveller = Self { instance, slots: Vec::new(), hosts: Vec::new(), total: Load::default() };
        for (whole_vm, copies) in whole_vms(instance, plan) {
            let empty = Vm::new(whole_vm.vm_type);
            let width = instance.slots(whole_vm.vm_type).min(instance.queries()) as usize;
            for _ in 0..copies {
                let (host, first) = (leveller.hosts.len(), leveller.slots.len());
                for vm in whole_vm.each_slot().chain(std::iter::repeat(&empty)).take(width) {
                    let slot = Slot::new(instance, vm.clone(), host);
                    leveller.total = leveller.total.beside(slot.load);
                    leveller.slots.push(slot);
                }
                leveller.hosts.push(Host { slots: first..first + width, paid_until: 0 });
                leveller.bill_again(host);
            }
        }
        leveller
    }

    fn bill_again(&mut self, host: usize) {
        let slots = &self.slots[self.hosts[host].slots.clone()];
        let end = slots.iter().map(|slot| slot.load.end).max().unwrap_or(0);
        let prepaid = self.instance.vm_types[slots[0].vm.vm_type].min_billed;
        self.hosts[host].paid_until = if end == 0 { 0 } else { end.max(prepaid) };
    }

    /// The host's longest slot, unless a shorter one would not lower the bill.
    fn last_to_end(&self, host: usize) -> Option<usize> {
        let Host { slots, paid_until } = &self.hosts[host];
        slots.clone().find(|&slot| self.slots[slot].end == *paid_until)
    }

    /// A percentile is held where it is.
    fn penalty(&self, total: Load) -> Score {
        let penalty = self.instance.penalty;
        match self.instance.target {
            Target::Each { .. } => penalty.charge(total.lateness, total.misses as f64),
            Target::Total { budget } if total.response_sum > budget => {
                penalty.charge((total.response_sum - budget) as f64, 1.0)
            }
            Target::Rank { excused, .. } if total.misses > excused => Score::WORST,
            Target::Total { .. } | Target::Rank { .. } => Score::ZERO,
        }
    }

    fn could_pay_less(&self, slot: usize) -> bool {
        let Load { misses, response_sum, .. } = self.slots[slot].load;
        (misses > 0 || response_sum > 0) && self.instance.unavoidable.beats(self.penalty(self.total))
    }

    /// Shortens a slot by one trade, and says whether there was any.
    fn shed(&mut self, from: usize, aim: Aim, meter: &mut Meter) -> bool {
        let host = self.slots[from].host;
        let mut own: Vec<usize> = self.hosts[host].slots.clone().collect();
        own.sort_by_key(|&slot| self.slots[slot].end);
        meter.spend(own.len() + self.slots.len() / 8);
        let others = (0..own.iter().copied().min().unwrap_or(0)).chain(self.hosts[host].slots.end..self.slots.len());
        let (mut trades, mut last_tried) = (Vec::new(), None);
        for to in own.into_iter().chain(others).filter(|&to| to != from) {
            let is_sibling = self.slots[to].host == host && aim == Aim::ShorterVm;
            let latest = if is_sibling { self.slots[from].end - 1 } else { self.hosts[self.slots[to].host].paid_until };
            // Equal slots lie side by side, and what failed with one fails with the next.
            let is_repeat =
                |(tried, until): (usize, Micros)| until == latest && self.slots[tried].vm == self.slots[to].vm;
            if self.slots[to].end >= latest || last_tried.replace((to, latest)).is_some_and(is_repeat) {
                continue;
            }
            if meter.is_spent() {
                return false;
            }
            self.list_trades(from, to, latest, &mut trades);
            meter.spend(2 + self.slots[from].vm.queue.len() * (1 + self.slots[to].vm.queue.len()) / 2);
            if trades.iter().take(TRADES_TRIED).any(|&trade| self.attempt(from, to, trade, aim, meter)) {
                return true;
            }
        }
        false
    }

    /// The trades that shorten `from` and have `to` end by `latest`, the most even first.
    fn list_trades(&self, from: usize, to: usize, latest: Micros, trades: &mut Vec<Trade>) {
        let (giver, taker) = (&self.slots[from], &self.slots[to]);
        let on = |slot: &Slot, kind: Option<usize>| kind.map_or(0, |kind| self.instance.latency(kind, slot.vm.vm_type));
        trades.clear();
        for out in giver.vm.queue.iter().map(|run| run.kind) {
            for back in taker.vm.queue.iter().map(|run| Some(run.kind)).chain([None]) {
                let given = giver.end - on(giver, Some(out)) + on(giver, back);
                let taken = taker.end + on(taker, Some(out)) - on(taker, back);
                if given < giver.end && taken <= latest {
                    trades.push(Trade {
                        end: if giver.host == taker.host { given.max(taken) } else { given },
                        out,
                        back,
                    });
                }
            }
        }
        trades.sort_unstable();
    }

    fn attempt(&mut self, from: usize, to: usize, trade: Trade, aim: Aim, meter: &mut Meter) -> bool {
        let (mut given, mut taken) = (self.slots[from].vm.clone(), self.slots[to].vm.clone());
        meter.spend(20 + 4 * (given.queue.len() + taken.queue.len()));
        given.remove_one(trade.out);
        taken.push(trade.out, 1);
        if let Some(back) = trade.back {
            taken.remove_one(back);
            given.push(back, 1);
        }
        let [giver, taker] = [(given, from), (taken, to)].map(|(mut vm, index)| {
            order::arrange(self.instance, &mut vm);
            Slot::new(self.instance, vm, self.slots[index].host)
        });
        let total = self
            .total
            .without(self.slots[from].load)
            .without(self.slots[to].load)
            .beside(giver.load)
            .beside(taker.load);
        let (before, after) = (self.penalty(self.total), self.penalty(total));
        let is_worthwhile = match aim {
            Aim::LessPenalty => after.beats(before),
            Aim::ShorterVm => {
                let price = self.instance.vm_types[giver.vm.vm_type].price_per_micro();
                after <= before + Score::money(price * (self.slots[from].end - trade.end) as f64)
            }
        };
        if is_worthwhile {
            let hosts = [giver.host, taker.host];
            (self.slots[from], self.slots[to], self.total) = (giver, taker, total);
            for host in hosts {
                self.bill_again(host);
            }
        }
        is_worthwhile
    }
}

impl Slot {
    fn new(instance: &Instance, vm: Vm, host: usize) -> Self {
        Self { load: Load::of(instance, &vm), end: vm.end(instance), vm, host }
    }
}
