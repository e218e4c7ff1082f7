//! Finds the patterns that the program's prices make profitable, and bounds all the others.

use super::any_order;
use super::columns::{Column, Measure, Rows, has_tails, most_tails};
use super::knapsack::{Found, Lateness, Offer};
use crate::problem::{Instance, Meter, Micros, Score, Target, Vm};

pub struct Priced {
    /// Patterns that are worth more than they cost.
    pub columns: Vec<Column>,
    /// No pattern of the type is worth more than its cost plus this; `None` if unknown.
    pub most_surplus: Option<f64>,
}

pub struct Market<'a> {
    pub instance: &'a Instance,
    pub rows: &'a Rows,
    /// In money, by row.
    pub prices: &'a [f64],
    pub demand: &'a [u64],
    /// Surplus below this is rounding error.
    pub noise: f64,
}

impl Market<'_> {
    pub fn surplus(&self, column: &Column) -> f64 {
        let worth: f64 =
            self.rows.entries(self.instance, column).iter().map(|&(row, value)| self.prices[row] * value).sum();
        worth - column.cost
    }

    /// Unless `prove` is set, stops at the first kind of search that finds a pattern.
    pub fn price(&self, vm_type: usize, beam: usize, prove: bool, meter: &mut Meter) -> Priced {
        let instance = self.instance;
        let mut gains = vec![0.0; instance.classes()];
        let (mut vm_gain, mut idle_gain, mut time_cost) = (0.0, 0.0, 0.0);
        for (row, price) in self.rows.0.iter().zip(self.prices) {
            let price = price * row.weight;
            match row.measure {
                Measure::Queries(class) => gains[class] += price,
                Measure::Placed { class, vm_type: on } if on == vm_type => gains[class] += price,
                Measure::Vms(on) if on.is_none_or(|on| on == vm_type) => {
                    vm_gain += price / instance.slots(vm_type) as f64
                }
                Measure::Places(on) if on == vm_type => vm_gain += price * most_tails(instance),
                Measure::Idle(on) if on == vm_type => idle_gain += price,
                Measure::Budget => time_cost -= price,
                _ => {}
            }
        }
        let offer = Offer { instance, vm_type, gains: &gains, demand: self.demand, idle_gain, least_profit: -vm_gain };
        let mut columns = Vec::new();
        let mut keep = |found: Found| {
            let patterns = found.vms.into_iter().map(|vm| Column::pattern(instance, vm));
            columns.extend(patterns.filter(|column| self.surplus(column) > self.noise));
            (found.most_profit + vm_gain, !columns.is_empty())
        };

        let most_surplus = if let Target::Total { .. } = instance.target {
            Some(keep(by_response_time(&offer, time_cost, meter)).0).filter(|surplus| surplus.is_finite())
        } else {
            match keep(offer.best_queue(Lateness::Forbidden, beam, meter)) {
                (surplus, _) if !lateness_can_pay(&offer) => Some(surplus),
                (_, true) if !prove => None,
                _ => {
                    let (mut surplus, mut found) = keep(offer.best_queue(Lateness::CutOff, beam, meter));
                    let is_ordered = one_order_is_best(&offer);
                    if surplus > self.noise && !is_ordered {
                        let free = keep(any_order::best_queue(&offer, 16 * beam, meter));
                        (surplus, found) = (surplus.min(free.0), free.1);
                    }
                    if surplus > self.noise && (is_ordered || !found) {
                        let in_order = keep(offer.best_queue(Lateness::InOrder, beam, meter)).0;
                        surplus = if is_ordered { surplus.min(in_order) } else { surplus };
                    }
                    Some(surplus)
                }
            }
        };
        Priced { columns, most_surplus }
    }
}

fn lateness_can_pay(offer: &Offer) -> bool {
    let instance = offer.instance;
    matches!(instance.target, Target::Each { .. })
        && !has_tails(instance)
        && offer.candidates().any(|class| instance.charge(class, 1.0).or_infinite() < offer.gains[class])
}

/// Whether shortest first is the best order for any set of these queries, and is deadline order.
fn one_order_is_best(offer: &Offer) -> bool {
    let (instance, Target::Each { deadlines }) = (offer.instance, &offer.instance.target) else { return false };
    let mut keys: Vec<(Micros, Micros, Micros)> = offer
        .candidates()
        .map(|class| (instance.due(class), instance.latency(class, offer.vm_type), deadlines[class]))
        .collect();
    keys.sort_unstable();
    let misses_are_free = instance.penalty.charge(0.0, 1.0) == Score::ZERO;
    keys.windows(2)
        .all(|pair| pair[0].1 <= pair[1].1 && (pair[0].2 == pair[1].2 || (misses_are_free && pair[0].2 < pair[1].2)))
}

/// For an average goal. The bill is the larger of two linear ones, the minimum and the metered, so
/// any blend of the two understates it, and the best blend gives the tightest bound.
fn by_response_time(offer: &Offer, time_cost: f64, meter: &mut Meter) -> Found {
    let vm = &offer.instance.vm_types[offer.vm_type];
    let mut found = Found { vms: Vec::new(), most_profit: f64::INFINITY };
    let (mut low, mut high, mut metered) = (0.0, 1.0, 1.0);
    for round in 0..8 {
        let Some((queue, profit)) = greedy_queue(offer, time_cost, metered * vm.price_per_micro(), meter) else {
            break;
        };
        let fixed =
            metered * vm.overhead() + (1.0 - metered) * (vm.startup_cost + vm.price_per_micro() * vm.min_billed as f64);
        found.most_profit = found.most_profit.min(profit - fixed);
        let is_short = queue.end(offer.instance) < vm.min_billed;
        if !found.vms.contains(&queue) {
            found.vms.push(queue);
        }
        *(if is_short { &mut high } else { &mut low }) = metered;
        if low == high || found.most_profit <= offer.least_profit {
            break;
        }
        metered = if round == 0 { 0.0 } else { (low + high) / 2.0 };
    }
    found
}

/// Adds the query that profits most until none does. The sum of response times is convex in nested
/// sums of the counts, and for such a function this greedy choice is exact.
fn greedy_queue(offer: &Offer, time_cost: f64, running_cost: f64, meter: &mut Meter) -> Option<(Vm, f64)> {
    let (instance, vm_type) = (offer.instance, offer.vm_type);
    let classes: Vec<usize> = offer.candidates().collect();
    let delays: Vec<f64> = classes.iter().map(|&class| time_cost * instance.latency(class, vm_type) as f64).collect();
    let first_profit = |&class: &usize| {
        offer.gains[class]
            - running_cost * instance.latency(class, vm_type) as f64
            - time_cost * instance.alone(class, vm_type) as f64
    };
    let mut margins: Vec<f64> = classes.iter().map(first_profit).collect();
    let (mut counts, mut profit) = (vec![0; classes.len()], 0.0);
    loop {
        let (next, margin) = margins
            .iter()
            .enumerate()
            .fold((0, 0.0), |best, (index, &margin)| if margin > best.1 { (index, margin) } else { best });
        if margin <= 0.0 {
            break;
        }
        meter.spend(1 + classes.len() / 8);
        if meter.is_spent() {
            return None;
        }
        profit += margin;
        counts[next] += 1;
        let delay = delays[next];
        margins.iter_mut().zip(&delays).for_each(|(margin, &own)| *margin -= if own < delay { own } else { delay });
        if counts[next] == offer.demand[classes[next]] {
            margins[next] = f64::NEG_INFINITY;
        }
    }
    let mut vm = Vm::new(vm_type);
    classes.iter().zip(counts).for_each(|(&class, count)| vm.push(class, count));
    Some((vm, profit))
}
