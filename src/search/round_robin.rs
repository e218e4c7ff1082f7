//! Local search for average goals. Among equal VMs, dealing the queries out in turn, longest first, gives the least sum
//! of response times (Conway, Maxwell and Miller, 1967). So a plan comes down to each type's number of VMs and its queries.

use super::{Incumbent, pairs};
use crate::problem::{Instance, Meter, Micros, Plan, Run, Score, Target, Vm};

#[derive(Clone)]
pub struct RoundRobin<'a> {
    instance: &'a Instance,
    /// By type, counting real VMs.
    pub vms: Vec<u64>,
    /// By type, then kind.
    pub counts: Vec<Vec<u64>>,
    longest_first: Vec<Vec<usize>>,
    /// By type: rent and the sum of response times.
    loads: Vec<(f64, i128)>,
}

/// Moves `count` queries of a kind from one type to another.
#[derive(Clone, Copy)]
struct Move {
    kind: usize,
    from: usize,
    to: usize,
    count: u64,
}

pub fn improve(instance: &Instance, best: &mut Incumbent, meter: &mut Meter) {
    let mut deal = RoundRobin::new(instance);
    for (vm_type, slots) in best.plan.vms_by_type(instance.types()).into_iter().enumerate() {
        deal.vms[vm_type] = slots.div_ceil(instance.slots(vm_type));
    }
    for (vm, copies) in &best.plan.vms {
        for run in &vm.queue {
            deal.counts[vm.vm_type][run.kind] += run.count * copies;
        }
    }
    best.offer(instance, deal.improved(meter));
}

impl<'a> RoundRobin<'a> {
    pub fn new(instance: &'a Instance) -> Self {
        let sorted = |vm_type| {
            let mut kinds: Vec<usize> = instance.present().filter(|&kind| instance.runs(kind, vm_type)).collect();
            kinds.sort_by_key(|&kind| std::cmp::Reverse(instance.latency(kind, vm_type)));
            kinds
        };
        let types = instance.types();
        Self {
            instance,
            vms: vec![0; types],
            counts: vec![vec![0; instance.kinds()]; types],
            longest_first: (0..types).map(sorted).collect(),
            loads: vec![(0.0, 0); types],
        }
    }

    pub fn improved(mut self, meter: &mut Meter) -> Plan {
        (0..self.vms.len()).for_each(|vm_type| self.resize(vm_type, self.vms[vm_type]));
        let mut score = self.score();
        loop {
            let before = score;
            self.adjust_fleet(&mut score, meter);
            self.move_queries(&mut score, meter);
            if !score.beats(before) {
                self.swap_queries(&mut score, meter);
            }
            if meter.is_spent() || !score.beats(before) {
                return self.plan();
            }
        }
    }

    /// Sets a type's number of VMs, as near as its queries and its cap allow.
    fn resize(&mut self, vm_type: usize, wanted: u64) {
        let vm = &self.instance.vm_types[vm_type];
        let queries: u64 = self.counts[vm_type].iter().sum();
        let width = self.instance.slots(vm_type);
        self.vms[vm_type] = wanted.max(1).min(queries.div_ceil(width)).min(self.instance.whole_cap(vm_type));
        let vms = self.vms[vm_type] * width;
        let (mut dealt, mut delays_before, mut work, mut sum) =
            (0, 0, 0, i128::from(queries) * i128::from(vm.boot_time));
        for &kind in self.longest_first[vm_type].iter().filter(|&&kind| self.counts[vm_type][kind] > 0) {
            let (count, latency) = (self.counts[vm_type][kind], self.instance.latency(kind, vm_type));
            dealt += count;
            let (rounds, extra) = (dealt / vms, dealt % vms);
            let delays = vms * rounds * (rounds + 1) / 2 + extra * (rounds + 1);
            sum += i128::from(delays - delays_before) * i128::from(latency);
            work += count as Micros * latency;
            delays_before = delays;
        }
        // Exact unless the minimum billing falls between the shortest VM and the longest.
        let rent = if vms == 0 { 0.0 } else { vms as f64 * vm.bill(vm.boot_time + work / vms as Micros) };
        self.loads[vm_type] = (rent, sum);
    }

    fn score(&self) -> Score {
        let Target::Total { budget } = self.instance.reachable else { return Score::WORST };
        let excess = self.loads.iter().map(|load| load.1).sum::<i128>() - budget;
        self.instance.charge(0, excess as f64) + Score::money(self.loads.iter().map(|load| load.0).sum())
    }

    /// Keeps the moves, with the two types' fleets changed by `growth`, if they improve the score.
    fn attempt(&mut self, moves: &[Move], growth: [(usize, i64); 2], score: &mut Score, meter: &mut Meter) -> bool {
        let possible =
            |step: &Move| self.counts[step.from][step.kind] >= step.count && self.instance.runs(step.kind, step.to);
        if meter.is_spent() || !moves.iter().all(possible) {
            return false;
        }
        meter.spend(4 + self.instance.kinds() / 2);
        let before = growth.map(|(vm_type, _)| (vm_type, self.vms[vm_type], self.loads[vm_type]));
        moves.iter().for_each(|step| self.shift(step.kind, step.from, step.to, step.count));
        growth.iter().for_each(|&(vm_type, by)| self.resize(vm_type, self.vms[vm_type].saturating_add_signed(by)));
        let better = self.score().beats(*score);
        if better {
            *score = self.score();
        } else {
            moves.iter().for_each(|step| self.shift(step.kind, step.to, step.from, step.count));
            before.iter().for_each(|&(vm_type, vms, load)| (self.vms[vm_type], self.loads[vm_type]) = (vms, load));
        }
        better
    }

    fn shift(&mut self, kind: usize, from: usize, to: usize, count: u64) {
        self.counts[from][kind] -= count;
        self.counts[to][kind] += count;
    }

    /// Repeats a change in growing steps while it pays.
    fn gallop(&mut self, mut attempt: impl FnMut(&mut Self, u64) -> bool) {
        let mut size = 1;
        while size > 0 {
            size = if attempt(self, size) { size * 2 } else { size / 4 };
        }
    }

    fn adjust_fleet(&mut self, score: &mut Score, meter: &mut Meter) {
        for vm_type in 0..self.vms.len() {
            for sign in [1, -1] {
                self.gallop(|deal, size| {
                    deal.attempt(&[], [(vm_type, sign * size as i64), (vm_type, 0)], score, meter)
                });
            }
        }
        for (from, to) in pairs(self.vms.len()) {
            if self.vms[from] == 0 {
                continue;
            }
            self.attempt(&[], [(from, -1), (to, 1)], score, meter);
            let held = self.longest_first[from].iter().filter(|&&kind| self.counts[from][kind] > 0);
            let all: Vec<Move> = held.map(|&kind| Move { kind, from, to, count: self.counts[from][kind] }).collect();
            for growth in [0, self.vms[from] as i64] {
                self.attempt(&all, [(from, 0), (to, growth)], score, meter);
            }
        }
    }

    fn move_queries(&mut self, score: &mut Score, meter: &mut Meter) {
        for (from, to) in pairs(self.vms.len()) {
            for kind in 0..self.instance.kinds() {
                for (lost, gained) in [(0, 0), (0, 1), (-1, 0), (-1, 1)] {
                    self.gallop(|deal, count| {
                        let growth = [(from, lost * count as i64), (to, gained * count as i64)];
                        deal.attempt(&[Move { kind, from, to, count }], growth, score, meter)
                    });
                }
            }
        }
    }

    fn swap_queries(&mut self, score: &mut Score, meter: &mut Meter) {
        for (from, to) in pairs(self.vms.len()).filter(|(from, to)| from < to) {
            let held = |vm_type: usize| {
                self.instance.present().filter(|&kind| self.counts[vm_type][kind] > 0).collect::<Vec<_>>()
            };
            let (outs, backs) = (held(from), held(to));
            for (out, back) in outs.iter().flat_map(|&out| backs.iter().map(move |&back| (out, back))) {
                let moves = [Move { kind: out, from, to, count: 1 }, Move { kind: back, from: to, to: from, count: 1 }];
                if out != back && !self.attempt(&moves, [(from, 0), (to, 0)], score, meter) && meter.is_spent() {
                    return;
                }
            }
        }
    }

    fn plan(&self) -> Plan {
        let mut plan = Plan::default();
        for (vm_type, &vms) in self.vms.iter().enumerate().filter(|(_, vms)| **vms > 0) {
            let counts = &self.counts[vm_type];
            let vms = (vms * self.instance.slots(vm_type)).min(counts.iter().sum());
            let kinds: Vec<usize> =
                self.longest_first[vm_type].iter().copied().filter(|&kind| counts[kind] > 0).collect();
            let mut dealt = vec![0];
            kinds.iter().for_each(|&kind| dealt.push(dealt[dealt.len() - 1] + counts[kind]));
            // VMs differ only across a point where one kind ends and the next begins.
            let mut cuts: Vec<u64> = dealt.iter().map(|dealt| dealt % vms).chain([vms]).collect();
            cuts.sort_unstable();
            cuts.dedup();
            for cut in cuts.windows(2) {
                let received = |dealt: u64| (dealt + vms - 1 - cut[0]) / vms;
                let runs = kinds
                    .iter()
                    .zip(dealt.windows(2))
                    .map(|(&kind, span)| Run { kind, count: received(span[1]) - received(span[0]) });
                plan.vms
                    .push((Vm { vm_type, queue: runs.filter(|run| run.count > 0).rev().collect() }, cut[1] - cut[0]));
            }
        }
        plan
    }
}
