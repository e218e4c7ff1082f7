//! The most profitable queue when lateness can pay and no one running order is best: a longest
//! path through time. It lets a kind repeat without limit, so it bounds every real queue.

use super::knapsack::{Found, Knapsack};
use crate::problem::{Meter, Micros, Vm};

struct Label {
    clock: Micros,
    profit: f64,
    parent: usize,
    kind: usize,
}

/// Gives up, with no bound, after `most_labels`.
pub fn best_queue(knapsack: &Knapsack, most_labels: usize, meter: &mut Meter) -> Found {
    let (instance, vm_type) = (knapsack.instance, knapsack.vm_type);
    let boot = instance.vm_types[vm_type].boot_time;
    // Each label is later and more profitable than the one before; no other is worth extending.
    let mut labels = vec![Label { clock: boot, profit: -knapsack.bill.at(boot), parent: 0, kind: 0 }];
    let rate = instance.penalty.charge(1.0, 0.0).money;
    let terms = |kind: usize| {
        (
            instance.latency(kind, vm_type),
            instance.due(kind),
            instance.penalty.charge(0.0, instance.new_miss(kind)).money,
        )
    };
    let terms: Vec<(Micros, Micros, f64)> = (0..instance.kinds()).map(terms).collect();
    let extend = |labels: &[Label], parent: usize, kind: usize| {
        let (from, (latency, due, fee)) = (&labels[parent], terms[kind]);
        let clock = from.clock + latency;
        let penalty = if clock > due { rate * (clock - due) as f64 + fee } else { 0.0 };
        let rent = knapsack.bill.at(clock) - knapsack.bill.at(from.clock);
        Label { clock, profit: from.profit + knapsack.values[kind] - rent - penalty, parent, kind }
    };
    // For each kind that still pays, its extension of the first label it has not been tried on.
    let mut next: Vec<Label> = knapsack.candidates().map(|kind| extend(&labels, 0, kind)).collect();
    while labels.len() < most_labels {
        let (last, best) = (labels.len() - 1, labels[labels.len() - 1].profit);
        next.retain_mut(|label| {
            while label.profit <= best && label.profit > labels[label.parent].profit && label.parent < last {
                *label = extend(&labels, label.parent + 1, label.kind);
            }
            label.profit > best
        });
        meter.spend(1 + next.len());
        let Some(first) = next.iter().min_by(|a, b| a.clock.cmp(&b.clock).then(b.profit.total_cmp(&a.profit))) else {
            break;
        };
        labels.push(Label { ..*first });
    }

    let mut wanted = knapsack.demand.to_vec();
    let path = std::iter::successors(Some(labels.len() - 1), |&label| Some(labels[label].parent))
        .take_while(|&label| label > 0);
    let backwards: Vec<usize> = path.map(|label| labels[label].kind).collect();
    let in_demand = backwards
        .into_iter()
        .rev()
        .filter(|&kind| wanted[kind].checked_sub(1).map(|left| wanted[kind] = left).is_some());
    let most_profit = if labels.len() < most_labels { labels[labels.len() - 1].profit } else { f64::INFINITY };
    Found { vms: vec![Vm::holding(vm_type, in_demand)], most_profit }
}
