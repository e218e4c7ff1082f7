//! The cost model and the optimum by the plainest means, sharing no logic with the engine.

use wisedb::problem::{Metric, Plan, Score};

use crate::cases::Case;

/// Each VM's type and its templates in running order.
type Queues = Vec<(usize, Vec<usize>)>;

pub fn score_of(case: &Case, plan: &Plan) -> Score {
    let classes = case.workload().classes;
    score(
        case,
        &plan.each_vm().map(|vm| (vm.vm_type, vm.classes().map(|class| classes[class].template).collect())).collect(),
    )
}

fn score(case: &Case, queues: &Queues) -> Score {
    let (mut rent, mut finishes) = (0.0, Vec::new());
    for (vm_type, queue) in queues {
        let vm = &case.catalog.vm_types[*vm_type];
        let mut clock = vm.boot_time;
        for &template in queue {
            clock += case.catalog.templates[template].latencies[*vm_type].unwrap();
            finishes.push((clock, template));
        }
        rent += vm.startup_cost + vm.price_per_hour * clock.max(vm.min_billed) as f64 / 3.6e9;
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

/// Tries every query in every place on every VM.
pub fn optimum(case: &Case) -> Score {
    fn extend(case: &Case, queues: &mut Queues, left: &[usize]) -> Score {
        let Some((&template, left)) = left.split_first() else { return score(case, queues) };
        let runs_on = |vm_type: usize| case.catalog.templates[template].latencies[vm_type].is_some();
        let mut best = Score::WORST;
        for vm in 0..queues.len() {
            for place in 0..(queues[vm].1.len() + 1) * usize::from(runs_on(queues[vm].0)) {
                queues[vm].1.insert(place, template);
                best = best.min(extend(case, queues, left));
                queues[vm].1.remove(place);
            }
        }
        for (vm_type, vm) in case.catalog.vm_types.iter().enumerate() {
            if runs_on(vm_type) && (queues.iter().filter(|queue| queue.0 == vm_type).count() as u64) < vm.cap() {
                queues.push((vm_type, vec![template]));
                best = best.min(extend(case, queues, left));
                queues.pop();
            }
        }
        best
    }
    let queries: Vec<usize> =
        case.counts.iter().enumerate().flat_map(|(template, &count)| vec![template; count as usize]).collect();
    extend(case, &mut Vec::new(), &queries)
}
