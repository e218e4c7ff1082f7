//! Local search over a few VMs: move a query, swap two, merge two VMs, or change a VM's type.

use super::{Incumbent, pairs, round_robin};
use crate::problem::price::{Load, price_loads};
use crate::problem::{Instance, Meter, Micros, Score, Target, Vm, order};

pub fn improve(instance: &Instance, best: &mut Incumbent, meter: &mut Meter) {
    if let Target::Total { .. } = instance.target {
        return round_robin::improve(instance, best, meter);
    }
    let vms: Vec<(Vm, Load)> = best.plan.each_vm().map(|vm| (vm.clone(), Load::of(instance, vm))).collect();
    let mut search = Local { instance, vms, score: best.score, has_penalty: true };
    while !meter.is_spent() && search.sweep(meter) {}
    best.offer(instance, search.vms.into_iter().map(|(vm, _)| vm).collect());
}

struct Local<'a> {
    instance: &'a Instance,
    vms: Vec<(Vm, Load)>,
    score: Score,
    has_penalty: bool,
}

/// A change to two VMs, `a` and `b`.
#[derive(Clone, Copy)]
enum Change {
    /// One query goes from `a` to `b`, and perhaps another comes back.
    Trade { out: usize, back: Option<usize> },
    /// All of `a` joins `b`.
    Merge,
}

impl Local<'_> {
    fn sweep(&mut self, meter: &mut Meter) -> bool {
        // One empty VM of each type stands ready, so renting and retyping are moves like any other.
        self.vms.retain(|(vm, _)| !vm.queue.is_empty());
        for (vm_type, vm) in self.instance.vm_types.iter().enumerate() {
            if (self.vms.iter().filter(|(rented, _)| rented.vm_type == vm_type).count() as u64) < vm.cap() {
                self.vms.push((Vm::new(vm_type), Load::default()));
            }
        }
        self.settle(self.score);
        let mut improved = false;
        for (a, b) in pairs(self.vms.len()) {
            while !meter.is_spent() && self.changes(a, b).into_iter().any(|change| self.attempt(a, b, change, meter)) {
                improved = true;
            }
        }
        improved
    }

    fn changes(&self, a: usize, b: usize) -> Vec<Change> {
        let (from, to) = (&self.vms[a].0, &self.vms[b].0);
        let mut changes = vec![Change::Merge; usize::from(!from.queue.is_empty())];
        for out in from.queue.iter().map(|run| run.kind) {
            changes.push(Change::Trade { out, back: None });
            let others = to.queue.iter().filter(|run| a < b && run.kind != out);
            changes.extend(others.map(|run| Change::Trade { out, back: Some(run.kind) }));
        }
        changes
    }

    fn attempt(&mut self, a: usize, b: usize, change: Change, meter: &mut Meter) -> bool {
        meter.spend(2);
        let Some(rental) = self.rental_after(a, b, change) else { return false };
        if !self.has_penalty && !Score::money(rental).beats(Score::money(self.vms[a].1.rental + self.vms[b].1.rental)) {
            return false;
        }
        let (mut from, mut to) = (self.vms[a].0.clone(), self.vms[b].0.clone());
        match change {
            Change::Merge => to.queue.append(&mut from.queue),
            Change::Trade { out, back } => {
                from.remove_one(out);
                to.push(out, 1);
                if let Some(back) = back {
                    to.remove_one(back);
                    from.push(back, 1);
                }
            }
        }
        meter.spend(20 + 4 * (from.queue.len() + to.queue.len()) + self.vms.len());
        let before = [(a, from), (b, to)].map(|(index, mut vm)| {
            order::arrange(self.instance, &mut vm);
            let load = Load::of(self.instance, &vm);
            std::mem::replace(&mut self.vms[index], (vm, load))
        });
        let score = price_loads(self.instance, self.vms.iter().map(|(vm, load)| (vm, *load, 1))).score;
        let better = score.beats(self.score);
        if better {
            self.settle(score);
        } else {
            [self.vms[a], self.vms[b]] = before;
        }
        better
    }

    fn settle(&mut self, score: Score) {
        let rental: f64 = self.vms.iter().map(|(_, load)| load.rental).sum();
        self.score = score;
        self.has_penalty = (self.instance.unavoidable + Score::money(rental)).beats(score);
    }

    /// What the two VMs would cost to rent, if their types can run what they would hold.
    fn rental_after(&self, a: usize, b: usize, change: Change) -> Option<f64> {
        let instance = self.instance;
        let latency = |kind, index: usize| {
            let vm_type = self.vms[index].0.vm_type;
            instance.runs(kind, vm_type).then(|| instance.latency(kind, vm_type))
        };
        let rental = |index: usize, added: Micros| {
            let (vm, load) = &self.vms[index];
            let vm_type = &instance.vm_types[vm.vm_type];
            let end = load.end.max(vm_type.boot_time) + added;
            if end > vm_type.boot_time { vm_type.bill(end) } else { 0.0 }
        };
        Some(match change {
            Change::Merge => {
                let moved = self.vms[a].0.queue.iter().map(|run| Some(latency(run.kind, b)? * run.count as Micros));
                rental(b, moved.sum::<Option<Micros>>()?)
            }
            Change::Trade { out, back } => {
                let returned = |index| back.map_or(Some(0), |back| latency(back, index));
                rental(a, returned(a)? - latency(out, a)?) + rental(b, latency(out, b)? - returned(b)?)
            }
        })
    }
}
