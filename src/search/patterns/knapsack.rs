//! The pricing problem under deadlines: the most profitable queue for one VM, which is a knapsack with nested capacities.
//!
//! It is solved by dynamic programming over labels of time and profit, of which only the undominated are kept
//! (Nemhauser and Ullmann, 1969). Labels whose [completion bound](super::completion) cannot beat the best queue go too.
//! If too many are left, the least promising are dropped, and the best of their bounds stands for them all.

use super::completion::{CompletionBound, Item, fill};
use crate::problem::price::overrun;
use crate::problem::{Instance, Meter, Micros, NEVER, Vm, VmType};

/// How lateness enters a queue's profit.
#[derive(Clone, Copy, PartialEq)]
pub enum Lateness {
    Forbidden,
    /// Work past a deadline is paid for once and then takes no time. No running order of the same
    /// queries is cheaper than this, so it bounds them all.
    CutOff,
    /// True penalties, in order of deadline and then latency.
    InOrder,
}

pub struct Knapsack<'a> {
    pub instance: &'a Instance,
    pub vm_type: usize,
    /// What the duals make one query of each kind worth, and how many are wanted.
    pub values: &'a [f64],
    pub demand: &'a [u64],
    pub bill: NetBill,
    /// Queues that profit no more than this are of no interest.
    pub least_profit: f64,
}

/// A VM's bill, less what the duals make its prepaid idle time worth.
#[derive(Clone, Copy)]
pub struct NetBill {
    startup: f64,
    min_billed: Micros,
    /// Both for a microsecond.
    running: f64,
    idle_value: f64,
}

impl NetBill {
    pub fn new(vm: &VmType, idle_value: f64) -> Self {
        Self { startup: vm.startup_cost, min_billed: vm.min_billed, running: vm.price_per_micro(), idle_value }
    }

    pub fn at(&self, end: Micros) -> f64 {
        self.startup + self.running * end as f64 + self.prepaid(end)
    }

    /// What is paid for time that is not used by `end`.
    fn prepaid(&self, end: Micros) -> f64 {
        (self.running - self.idle_value) * (self.min_billed - end).max(0) as f64
    }
}

pub struct Found {
    pub vms: Vec<Vm>,
    pub most_profit: f64,
}

#[derive(Clone, Copy)]
struct Label {
    clock: Micros,
    profit: f64,
    /// The last step taken, as an index into the trail.
    step: u32,
}

impl Knapsack<'_> {
    /// The kinds that could add to a queue's profit.
    pub fn candidates(&self) -> impl Iterator<Item = usize> + '_ {
        let boot = self.instance.vm_types[self.vm_type].boot_time;
        (0..self.demand.len()).filter(move |&kind| {
            self.demand[kind] > 0
                && self.instance.runs(kind, self.vm_type)
                && self.values[kind] > self.bill.at(self.instance.alone(kind, self.vm_type)) - self.bill.at(boot)
        })
    }

    fn items(&self, lateness: Lateness) -> Vec<Item> {
        let (instance, vm_type) = (self.instance, self.vm_type);
        let rate = instance.penalty.charge(1.0, 0.0).or_infinite();
        let vm = &instance.vm_types[vm_type];
        // Work that is cut off during prepaid time has no running cost either.
        let running_cost = if lateness == Lateness::CutOff && vm.min_billed > vm.boot_time {
            self.bill.idle_value
        } else {
            vm.price_per_micro()
        };
        let item = |kind: usize| {
            let (latency, due) = (instance.latency(kind, vm_type), instance.due(kind));
            let density = self.values[kind] / latency as f64 - running_cost;
            let grace =
                if lateness == Lateness::InOrder { (self.values[kind] / rate).min(NEVER as f64) as Micros } else { 0 };
            let fitting = if lateness == Lateness::CutOff {
                u64::MAX
            } else {
                ((due + grace - vm.boot_time).max(0) / latency) as u64
            };
            Item { kind, count: self.demand[kind].min(fitting), latency, due, density, horizon: due + grace }
        };
        let mut items: Vec<Item> = self.candidates().map(item).filter(|item| item.count > 0).collect();
        match lateness {
            Lateness::InOrder => items.sort_by_key(|item| (item.due, item.latency)),
            _ => items.sort_by(|a, b| a.due.cmp(&b.due).then(b.density.total_cmp(&a.density))),
        }
        items
    }

    /// Keeps at most `beam` labels at a time.
    pub fn best_queue(&self, lateness: Lateness, beam: usize, meter: &mut Meter) -> Found {
        let vm = &self.instance.vm_types[self.vm_type];
        let mut items = self.items(lateness);
        let overtime = if lateness == Lateness::CutOff {
            self.instance.penalty.charge(1.0, 0.0).or_infinite()
        } else {
            f64::INFINITY
        };
        let mut completion = CompletionBound::new(&items, vm.boot_time, overtime);
        let (greedy, greedy_profit) = self.greedy_queue(&items, completion.densest_first());
        meter.spend(items.len().pow(2));

        let empty = Label { clock: vm.boot_time, profit: -self.bill.at(vm.boot_time), step: 0 };
        // Each step is its predecessor, a kind and a count.
        let mut trail: Vec<(u32, usize, u64)> = vec![(0, 0, 0)];
        let mut records = if empty.profit > self.least_profit { vec![0] } else { Vec::new() };
        let mut best = empty.profit.max(self.least_profit).max(greedy_profit);
        let mut discarded = f64::NEG_INFINITY;
        let (mut labels, mut merged, mut extended, mut promises) = (vec![empty], Vec::new(), Vec::new(), Vec::new());

        for index in 0..items.len() {
            let item = items[index];
            for count in chunks(items[index].count) {
                items[index].count -= count;
                extended.clear();
                extended.extend(labels.iter().filter_map(|label| self.extend(label, &item, count, lateness)));
                merge(&labels, &extended, &mut merged, |step| {
                    trail.push((step, item.kind, count));
                    trail.len() as u32 - 1
                });
                if let Some(top) = merged.last().filter(|top| top.profit > best) {
                    best = top.profit;
                    records.push(top.step);
                }
                completion.survey(&items);
                promises.clear();
                let mut cursor = completion.cursor();
                for label in &merged {
                    promises.push(
                        label.profit + completion.after(label.clock, &mut cursor) + self.bill.prepaid(label.clock),
                    );
                }
                let mut bar = best;
                if promises.iter().filter(|&&promise| promise > bar).count() > beam {
                    bar = *promises.clone().select_nth_unstable_by(beam, |a, b| b.total_cmp(a)).1;
                    discarded = discarded.max(bar);
                }
                labels.clear();
                let (mut ties, crowded) = (beam / 2, bar > best);
                for (label, &promise) in merged.iter().zip(&promises) {
                    let tied = crowded && promise == bar && ties > 0;
                    ties -= usize::from(tied);
                    if promise > bar || tied {
                        labels.push(*label);
                    }
                }
                meter.spend(2 * merged.len() + items.len() / 2 + 2);
            }
            if labels.is_empty() {
                break;
            }
        }

        let queue = |&last: &u32| {
            let mut vm = Vm::new(self.vm_type);
            let steps =
                std::iter::successors(Some(last), |&step| Some(trail[step as usize].0)).take_while(|&step| step > 0);
            steps.for_each(|step| vm.push(trail[step as usize].1, trail[step as usize].2));
            vm
        };
        let vms = std::iter::once(greedy).chain(records[records.len().saturating_sub(2)..].iter().map(queue)).collect();
        Found { vms, most_profit: best.max(discarded) }
    }

    /// An on-time queue and its profit, for the search to beat.
    fn greedy_queue(&self, items: &[Item], densest_first: &[usize]) -> (Vm, f64) {
        let on_time: Vec<Item> = items.iter().map(|item| Item { horizon: item.due, ..*item }).collect();
        let (mut vm, mut value) = (Vm::new(self.vm_type), 0.0);
        fill(&on_time, densest_first, self.instance.vm_types[self.vm_type].boot_time, true, |item, work, _| {
            vm.push(item.kind, (work / item.latency) as u64);
            value += self.values[item.kind] * (work / item.latency) as f64;
        });
        let profit = value - self.bill.at(vm.end(self.instance));
        (vm, profit)
    }

    #[inline]
    fn extend(&self, label: &Label, item: &Item, count: u64, lateness: Lateness) -> Option<Label> {
        let mut clock = label.clock + item.latency * count as Micros;
        let mut profit =
            label.profit + self.values[item.kind] * count as f64 - (self.bill.at(clock) - self.bill.at(label.clock));
        if clock > item.due {
            let (late, misses) = match lateness {
                Lateness::Forbidden => return None,
                Lateness::CutOff => ((std::mem::replace(&mut clock, item.due) - item.due) as f64, 0.0),
                Lateness::InOrder => {
                    let (misses, late) = overrun(label.clock, item.latency, count, item.due);
                    (late, misses as f64 * self.instance.new_miss(item.kind))
                }
            };
            profit -= self.instance.penalty.charge(late, misses).or_infinite();
        }
        (profit > label.profit).then_some(Label { clock, profit, step: label.step })
    }
}

/// Sizes, largest first, whose subsets add up to every number up to `count`.
fn chunks(count: u64) -> impl Iterator<Item = u64> {
    let mut left = count;
    std::iter::from_fn(move || {
        let chunk = left.div_ceil(2);
        left -= chunk;
        (chunk > 0).then_some(chunk)
    })
}

/// Merges two lists in order of time, dropping labels that are both later and poorer than another.
fn merge(old: &[Label], new: &[Label], merged: &mut Vec<Label>, mut record: impl FnMut(u32) -> u32) {
    merged.clear();
    let (mut old, mut new) = (old.iter().peekable(), new.iter().peekable());
    loop {
        let is_new = match (old.peek(), new.peek()) {
            (Some(old), Some(new)) => new.clock < old.clock,
            (old, _) => old.is_none(),
        };
        let Some(&label) = (if is_new { new.next() } else { old.next() }) else { return };
        if merged.last().is_none_or(|last| label.profit > last.profit) {
            merged.pop_if(|last| last.clock == label.clock);
            merged.push(Label { step: if is_new { record(label.step) } else { label.step }, ..label });
        }
    }
}
