//! The pricing problem: finds the patterns of one VM type whose reduced cost is negative, and bounds that of all others.
//!
//! A pattern's reduced cost is its cost less what the duals make its rows' entries worth. The searches here maximize
//! its opposite, which they call profit.

use super::any_order;
use super::columns::{Column, Measure, Rows, has_tails, most_tails};
use super::knapsack::{Found, Knapsack, Lateness, NetBill};
use crate::problem::{Instance, Meter, Micros, Score, Target, Vm};

/// The search in any order may keep this many times as many labels as the beam, since it has one list for all kinds.
const ANY_ORDER_WIDTH: usize = 16;
/// Halvings of the blend between two bills. The bound gains little from more.
const BLEND_ROUNDS: usize = 8;

pub struct Generated {
    /// Patterns of negative reduced cost.
    pub columns: Vec<Column>,
    /// No pattern of the type has a lower one; `None` if that is not known.
    pub least_reduced_cost: Option<f64>,
}

pub struct PricingProblem<'a> {
    pub instance: &'a Instance,
    pub rows: &'a Rows,
    /// In money, by row.
    pub duals: &'a [f64],
    pub demand: &'a [u64],
    /// A reduced cost that is nearer to zero than this is rounding error.
    pub noise: f64,
}

impl PricingProblem<'_> {
    pub fn reduced_cost(&self, column: &Column) -> f64 {
        let entries = self.rows.entries(self.instance, column);
        column.cost - entries.iter().map(|&(row, value)| self.duals[row] * value).sum::<f64>()
    }

    /// Unless `prove` is set, stops at the first kind of search that finds a pattern.
    pub fn solve(&self, vm_type: usize, beam: usize, prove: bool, meter: &mut Meter) -> Generated {
        let instance = self.instance;
        let mut values = vec![0.0; instance.kinds()];
        let (mut vm_value, mut idle_value, mut time_cost) = (0.0, 0.0, 0.0);
        for (row, dual) in self.rows.0.iter().zip(self.duals) {
            let dual = dual * row.weight;
            match row.measure {
                Measure::Queries(kind) => values[kind] += dual,
                Measure::Placed { kind, vm_type: on } if on == vm_type => values[kind] += dual,
                Measure::Vms(on) if on.is_none_or(|on| on == vm_type) => {
                    vm_value += dual / instance.slots(vm_type) as f64
                }
                Measure::Places(on) if on == vm_type => vm_value += dual * most_tails(instance),
                Measure::Idle(on) if on == vm_type => idle_value += dual,
                Measure::Budget => time_cost -= dual,
                _ => {}
            }
        }
        let bill = NetBill::new(&instance.vm_types[vm_type], idle_value);
        let knapsack =
            Knapsack { instance, vm_type, values: &values, demand: self.demand, bill, least_profit: -vm_value };
        let mut columns = Vec::new();
        let mut keep = |found: Found| {
            let patterns = found.vms.into_iter().map(|vm| Column::pattern(instance, vm));
            columns.extend(patterns.filter(|column| self.reduced_cost(column) < -self.noise));
            (found.most_profit + vm_value, !columns.is_empty())
        };

        let most_profit = if let Target::Total { .. } = instance.target {
            Some(keep(by_response_time(&knapsack, time_cost, meter)).0).filter(|profit| profit.is_finite())
        } else {
            match keep(knapsack.best_queue(Lateness::Forbidden, beam, meter)) {
                (profit, _) if !lateness_can_pay(&knapsack) => Some(profit),
                (_, true) if !prove => None,
                _ => {
                    let (mut profit, mut found) = keep(knapsack.best_queue(Lateness::CutOff, beam, meter));
                    let is_ordered = one_order_is_best(&knapsack);
                    if profit > self.noise && !is_ordered {
                        let free = keep(any_order::best_queue(&knapsack, ANY_ORDER_WIDTH * beam, meter));
                        (profit, found) = (profit.min(free.0), free.1);
                    }
                    if profit > self.noise && (is_ordered || !found) {
                        let in_order = keep(knapsack.best_queue(Lateness::InOrder, beam, meter)).0;
                        profit = if is_ordered { profit.min(in_order) } else { profit };
                    }
                    Some(profit)
                }
            }
        };
        Generated { columns, least_reduced_cost: most_profit.map(|profit| -profit) }
    }
}

fn lateness_can_pay(knapsack: &Knapsack) -> bool {
    let instance = knapsack.instance;
    matches!(instance.target, Target::Each { .. })
        && !has_tails(instance)
        && knapsack.candidates().any(|kind| instance.charge(kind, 1.0).or_infinite() < knapsack.values[kind])
}

/// Whether shortest first is the best order for any set of these queries, and is deadline order.
fn one_order_is_best(knapsack: &Knapsack) -> bool {
    let (instance, Target::Each { deadlines }) = (knapsack.instance, &knapsack.instance.target) else { return false };
    let mut keys: Vec<(Micros, Micros, Micros)> = knapsack
        .candidates()
        .map(|kind| (instance.due(kind), instance.latency(kind, knapsack.vm_type), deadlines[kind]))
        .collect();
    keys.sort_unstable();
    let misses_are_free = instance.penalty.charge(0.0, 1.0) == Score::ZERO;
    keys.windows(2)
        .all(|pair| pair[0].1 <= pair[1].1 && (pair[0].2 == pair[1].2 || (misses_are_free && pair[0].2 < pair[1].2)))
}

/// For an average goal. The bill is the larger of two linear ones, the minimum and the metered, so
/// any blend of the two understates it, and the best blend gives the tightest bound.
fn by_response_time(knapsack: &Knapsack, time_cost: f64, meter: &mut Meter) -> Found {
    let vm = &knapsack.instance.vm_types[knapsack.vm_type];
    let mut found = Found { vms: Vec::new(), most_profit: f64::INFINITY };
    let (mut low, mut high, mut metered) = (0.0, 1.0, 1.0);
    for round in 0..BLEND_ROUNDS {
        let Some((queue, profit)) = greedy_queue(knapsack, time_cost, metered * vm.price_per_micro(), meter) else {
            break;
        };
        let fixed =
            metered * vm.overhead() + (1.0 - metered) * (vm.startup_cost + vm.price_per_micro() * vm.min_billed as f64);
        found.most_profit = found.most_profit.min(profit - fixed);
        let is_short = queue.end(knapsack.instance) < vm.min_billed;
        if !found.vms.contains(&queue) {
            found.vms.push(queue);
        }
        *(if is_short { &mut high } else { &mut low }) = metered;
        if low == high || found.most_profit <= knapsack.least_profit {
            break;
        }
        metered = if round == 0 { 0.0 } else { (low + high) / 2.0 };
    }
    found
}

/// Adds the query that profits most until none does. The sum of response times is convex in nested
/// sums of the counts, and for such a function this greedy choice is exact.
fn greedy_queue(knapsack: &Knapsack, time_cost: f64, running_cost: f64, meter: &mut Meter) -> Option<(Vm, f64)> {
    let (instance, vm_type) = (knapsack.instance, knapsack.vm_type);
    let kinds: Vec<usize> = knapsack.candidates().collect();
    let delays: Vec<f64> = kinds.iter().map(|&kind| time_cost * instance.latency(kind, vm_type) as f64).collect();
    let first_profit = |&kind: &usize| {
        knapsack.values[kind]
            - running_cost * instance.latency(kind, vm_type) as f64
            - time_cost * instance.alone(kind, vm_type) as f64
    };
    let mut margins: Vec<f64> = kinds.iter().map(first_profit).collect();
    let (mut counts, mut profit) = (vec![0; kinds.len()], 0.0);
    loop {
        let (next, margin) = margins
            .iter()
            .enumerate()
            .fold((0, 0.0), |best, (index, &margin)| if margin > best.1 { (index, margin) } else { best });
        if margin <= 0.0 {
            break;
        }
        meter.spend(1 + kinds.len() / 8);
        if meter.is_spent() {
            return None;
        }
        profit += margin;
        counts[next] += 1;
        let delay = delays[next];
        margins.iter_mut().zip(&delays).for_each(|(margin, &own)| *margin -= if own < delay { own } else { delay });
        if counts[next] == knapsack.demand[kinds[next]] {
            margins[next] = f64::NEG_INFINITY;
        }
    }
    let mut vm = Vm::new(vm_type);
    kinds.iter().zip(counts).for_each(|(&kind, count)| vm.push(kind, count));
    Some((vm, profit))
}
