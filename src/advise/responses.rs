//! Statistics of a plan's response times.

use crate::problem::goal::percentile_rank;
use crate::problem::price::threshold;
use crate::problem::{Instance, Micros, Plan};

pub fn mean(instance: &Instance, plan: &Plan) -> Micros {
    let mut sum = 0_u128;
    for (vm, copies) in &plan.vms {
        for (run, start, latency) in vm.timed(instance) {
            let first_and_last = 2 * start + latency * (run.count as Micros + 1);
            sum += u128::from(run.count * copies) * first_and_last as u128;
        }
    }
    sum.div_ceil(2 * u128::from(instance.queries().max(1))) as Micros
}

pub fn worst(instance: &Instance, plan: &Plan) -> Micros {
    plan.vms.iter().map(|(vm, _)| vm.end(instance)).max().unwrap_or(0)
}

pub fn percentile(instance: &Instance, plan: &Plan, fraction: f64) -> Micros {
    let excused = instance.queries() - percentile_rank(fraction, instance.queries());
    threshold(instance, plan.vms.iter().map(|(vm, copies)| (vm, *copies)), excused, 0, worst(instance, plan))
}
