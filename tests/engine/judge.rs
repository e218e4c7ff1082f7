//! The cost model and the optimum by the plainest means, sharing no logic with the engine.

use wisedb::problem::{Metric, Plan, Score, whole_vms};

use crate::cases::Case;

/// A VM's type, and for each slot its templates in running order.
type Machine = (usize, Vec<Vec<usize>>);

pub fn score_of(case: &Case, plan: &Plan) -> Score {
    let (kinds, mut fleet) = (case.workload().kinds, Vec::new());
    for (machine, copies) in whole_vms(&case.instance(), plan) {
        let slots = machine.each_slot().map(|slot| slot.kinds().map(|kind| kinds[kind].template).collect());
        fleet.extend(vec![(machine.vm_type, slots.collect()); copies as usize]);
    }
    for (vm_type, vm) in case.catalog.vm_types.iter().enumerate() {
        assert!(rented(&fleet, vm_type) <= vm.cap());
    }
    score(case, &fleet)
}

fn rented(fleet: &[Machine], vm_type: usize) -> u64 {
    fleet.iter().filter(|machine| machine.0 == vm_type).count() as u64
}

fn score(case: &Case, fleet: &[Machine]) -> Score {
    let (mut rent, mut finishes) = (0.0, Vec::new());
    for (vm_type, slots) in fleet {
        let vm = &case.catalog.vm_types[*vm_type];
        assert!(slots.len() <= vm.slots as usize);
        let mut billed = vm.min_billed;
        for queue in slots {
            let mut clock = vm.boot_time + vm.warm_up;
            for &template in queue {
                let alone = case.catalog.templates[template].latencies[*vm_type].unwrap();
                clock += (alone as f64 * vm.slowdown).round() as i64;
                finishes.push((clock, template));
            }
            billed = billed.max(clock);
        }
        rent += vm.startup_cost + vm.price_per_hour * billed as f64 / 3.6e9;
    }
    finishes.sort_unstable();
    let queries = finishes.len() as i64;
    let (late, divisor): (Vec<i64>, i64) = match &case.goal.metric {
        Metric::Max { deadline } => (finishes.iter().map(|(finish, _)| finish - deadline).collect(), 1),
        Metric::PerQuery { factor, deadlines } => {
            let deadline = |template: usize| {
                let template = &case.catalog.templates[template];
                let fastest = *template.latencies.iter().flatten().min().unwrap();
                deadlines
                    .get(&template.name)
                    .copied()
                    .unwrap_or_else(|| (factor.unwrap() * fastest as f64).round() as i64)
            };
            (finishes.iter().map(|&(finish, template)| finish - deadline(template)).collect(), 1)
        }
        Metric::Average { deadline } => (vec![finishes.iter().map(|(finish, _)| finish - deadline).sum()], queries),
        Metric::Percentile { fraction, deadline } => {
            let rank = ((fraction * 100.0).round() as i64 * queries + 99) / 100;
            (vec![finishes[rank as usize - 1].0 - deadline], 1)
        }
    };
    let lateness = late.iter().map(|late| late.max(&0)).sum::<i64>() as f64;
    let misses = late.iter().filter(|&&late| late > 0).count() as f64;
    match (case.goal.penalty_per_second, case.goal.penalty_per_miss) {
        (0.0, 0.0) => Score { violation: lateness, money: rent },
        (per_second, per_miss) => Score::money(rent + per_second * lateness / 1e6 / divisor as f64 + per_miss * misses),
    }
}

/// Tries every query in every place in every slot of every VM.
pub fn optimum(case: &Case) -> Score {
    fn extend(case: &Case, fleet: &mut Vec<Machine>, left: &[usize]) -> Score {
        let Some((&template, left)) = left.split_first() else { return score(case, fleet) };
        let runs_on = |vm_type: usize| case.catalog.templates[template].latencies[vm_type].is_some();
        let mut best = Score::WORST;
        for vm in 0..fleet.len() {
            if !runs_on(fleet[vm].0) {
                continue;
            }
            for slot in 0..fleet[vm].1.len() {
                for place in 0..=fleet[vm].1[slot].len() {
                    fleet[vm].1[slot].insert(place, template);
                    best = best.min(extend(case, fleet, left));
                    fleet[vm].1[slot].remove(place);
                }
            }
            if fleet[vm].1.len() < case.catalog.vm_types[fleet[vm].0].slots as usize {
                fleet[vm].1.push(vec![template]);
                best = best.min(extend(case, fleet, left));
                fleet[vm].1.pop();
            }
        }
        for (vm_type, vm) in case.catalog.vm_types.iter().enumerate() {
            if runs_on(vm_type) && rented(fleet, vm_type) < vm.cap() {
                fleet.push((vm_type, vec![vec![template]]));
                best = best.min(extend(case, fleet, left));
                fleet.pop();
            }
        }
        best
    }
    let queries: Vec<usize> =
        case.counts.iter().enumerate().flat_map(|(template, &count)| vec![template; count as usize]).collect();
    extend(case, &mut Vec::new(), &queries)
}
