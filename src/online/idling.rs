//! VMs without work: how long to keep one, and how many to have ready for queries that cannot
//! wait for a boot.

use super::fleet::{Machine, Phase};
use super::ledger::Allowance;
use super::{Output, Scheduler};
use crate::problem::duration::{HOUR, MINUTE};
use crate::problem::{Micros, NEVER, VmType};

/// A hard goal puts no price on lateness. Here a microsecond of it is worth this many of rent.
const HARD_LATENESS: f64 = 100.0;
const MOST_WARM: usize = 24;

impl Scheduler {
    /// The time, latency and slack of each recent arrival that the type runs.
    fn history(&self, vm_type: usize) -> Vec<(Micros, Micros, Micros)> {
        let timed = self
            .demand
            .arrivals()
            .map(|(at, class)| (at, self.latency(class, vm_type), self.deadlines[class.template]));
        // Under a shared goal, a query that is late whatever is done loses little more by waiting.
        let is_own_deadline = matches!(self.ledger.allowance(0), Allowance::Each);
        let slack = |latency: Micros, deadline: Micros| {
            if latency > deadline && !is_own_deadline { deadline } else { (deadline - latency).max(0) }
        };
        timed
            .filter(|&(_, latency, _)| latency < NEVER)
            .map(|(at, latency, deadline)| (at, latency, slack(latency, deadline)))
            .collect()
    }

    fn penalty_of(&self, vm: &VmType, lateness: Micros) -> f64 {
        let score = self.model.goal.penalty().charge(lateness.max(0) as f64, lateness.clamp(0, 1) as f64);
        score.money + score.violation * HARD_LATENESS * vm.price_per_micro()
    }

    /// The mean penalty of a query that has to wait for a boot.
    fn cold_start(&self, vm: &VmType, history: &[(Micros, Micros, Micros)]) -> f64 {
        let penalties = history.iter().map(|&(_, _, slack)| self.penalty_of(vm, vm.boot_time - slack));
        if self.ledger.has_no_slack() { penalties.sum::<f64>() / history.len().max(1) as f64 } else { 0.0 }
    }

    /// The standing fleet that would have served the recent arrivals for least, renting more as
    /// needed. Zero if queries can wait for a boot, or none has come for longer than is worth it.
    fn warm_fleet(&self, vm_type: usize, now: Micros) -> usize {
        let vm = &self.catalog().vm_types[vm_type];
        if vm.boot_time == 0 {
            return 0;
        }
        let history = self.history(vm_type);
        let longest_silence = (self.cold_start(vm, &history) / vm.price_per_micro()).min(HOUR as f64) as Micros;
        if history.len() < 8 || now - history[history.len() - 1].0 >= longest_silence {
            return 0;
        }
        let span: Micros = history.windows(2).map(|pair| (pair[1].0 - pair[0].0).clamp(0, longest_silence)).sum();
        let cost = |vms: usize| {
            let (mut free_at, mut cost, mut work) = (vec![Micros::MIN; vms], 0.0, 0);
            for &(at, latency, slack) in &history {
                let soonest = free_at.iter_mut().min().filter(|free_at| **free_at <= at + slack.max(vm.boot_time));
                let Some(free_at) = soonest else {
                    cost += vm.bill(vm.boot_time + latency) + self.penalty_of(vm, vm.boot_time - slack);
                    continue;
                };
                cost += self.penalty_of(vm, at.max(*free_at) - at - slack);
                (*free_at, work) = (at.max(*free_at) + latency, work + latency);
            }
            cost + vms as f64 * vm.overhead() + vm.price_per_micro() * (span as f64 * vms as f64).max(work as f64)
        };
        // A burst says nothing about the next one until it has lasted longer than a boot.
        let most = if span > 2 * vm.boot_time { MOST_WARM.min(self.fleet.size() + 2) } else { 0 };
        (0..=most).map(|vms| (cost(vms), vms)).min_by(|a, b| a.0.total_cmp(&b.0)).map_or(0, |(_, vms)| vms)
    }

    /// The type that most of the fleet is of.
    fn usual_type(&self) -> Option<usize> {
        (0..self.fleet.rented.len())
            .filter(|&vm_type| self.fleet.rented[vm_type] > 0)
            .max_by_key(|&vm_type| self.fleet.rented[vm_type])
    }

    pub(super) fn warm_up(&mut self, now: Micros, output: &mut Output) {
        let Some(vm_type) = self.usual_type().filter(|_| self.options.refines) else { return };
        if self.warm_fleet(vm_type, now) > self.fleet.size() && self.may_rent(vm_type) > 0 {
            self.request(None, vm_type, now, now, output);
        }
    }

    /// Whether an idle VM whose time is up is needed as a warm spare.
    pub(super) fn is_kept_warm(&self, machine: &Machine, now: Micros) -> bool {
        let may_keep = self.options.refines && machine.phase != Phase::Deferred && !machine.pinned;
        may_keep
            && self.usual_type() == Some(machine.vm_type)
            && self.warm_fleet(machine.vm_type, now) >= self.fleet.size()
    }

    /// An idle VM is kept while it is prepaid, and then while that is the cheaper bet.
    pub(super) fn release_time(&self, machine: &Machine, now: Micros) -> Micros {
        let vm = &self.catalog().vm_types[machine.vm_type];
        if machine.phase == Phase::Deferred || machine.pinned {
            return now;
        }
        let prepaid = (machine.requested + vm.min_billed).max(now);
        if !self.options.refines {
            return prepaid;
        }
        if vm.price_per_hour == 0.0 {
            return prepaid.max(now + if vm.startup_cost > 0.0 { 10 * MINUTE } else { vm.boot_time });
        }
        let history = self.history(machine.vm_type);
        let count = history.len().max(1) as f64;
        let slack = self.options.patience
            * history.iter().map(|&(_, _, slack)| (slack - vm.boot_time).max(0) as f64).sum::<f64>()
            / count;
        let latency = history.iter().map(|&(_, latency, _)| latency as f64).sum::<f64>() / count;
        let unused_minimum = ((vm.min_billed - vm.boot_time) as f64 - latency).max(0.0);
        let cold_start = if self.fleet.busy == 0 { self.cold_start(vm, &history) } else { 0.0 };
        let renting_again = (vm.overhead() + cold_start) / vm.price_per_micro() + unused_minimum;
        // A VM that is rented again can be put off, and that time is not paid for either.
        let break_even =
            renting_again.min(HOUR as f64) as Micros - self.demand.useful_delay(self.fleet.busy, slack as Micros, now);
        // With no history, waiting out the break-even time costs at most twice what hindsight would.
        // A silence that long already speaks against keeping more than one VM.
        let is_silent = self.fleet.size() > 1 && history.last().is_none_or(|&(at, ..)| now - at > break_even);
        prepaid.max(now + self.demand.idle_timeout(break_even).unwrap_or(if is_silent { 0 } else { break_even }))
    }
}
