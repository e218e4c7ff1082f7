//! A history on a fleet that never changes its size.
//!
//! Such a fleet is up and warm before the history begins, so it pays for no start. It is paid for the history's
//! period, as its bill does not grow with its backlog.

use super::Case;
use super::replay::{BUCKETS, Replay, most_at_once};
use crate::problem::{Control, Goals, Micros, Result};
use crate::simulate::rivals::{best_fixed_size, run_fixed};

pub fn replay(case: &Case, vms: usize, learned_by: Micros) -> Replay {
    let homes = vec![0; case.catalog.templates.len()];
    let record = run_fixed(&case.catalog, &case.arrivals, &homes, &[vms], -case.vm_type().lead_time());
    let responses = record.responses(case.arrivals.iter().map(|arrival| arrival.at));
    let early_rent = rent(case, vms) * learned_by as f64 / case.past.period() as f64;
    Replay { responses, rent: rent(case, vms), early_rent, most_vms: vms as u64, sizes: vec![vms as f64; BUCKETS] }
}

fn rent(case: &Case, vms: usize) -> f64 {
    vms as f64 * case.vm_type().price_per_micro() * case.past.period() as f64
}

/// A smaller fleet would fall further behind with every period.
fn least_size(case: &Case) -> usize {
    let work: u128 = case.durations().map(|duration| duration as u128).sum();
    work.div_ceil(case.past.period() as u128 * u128::from(case.vm_type().slots)) as usize
}

pub fn best_size(case: &Case, goals: &Goals, control: &Control) -> Result<usize> {
    let vm_type = case.vm_type();
    let spans =
        case.arrivals.iter().zip(case.durations()).map(|(arrival, duration)| (arrival.at, arrival.at + duration));
    let without_waits = most_at_once(spans).div_ceil(vm_type.slots.into());
    let most = without_waits.min(vm_type.cap().max(case.current_vms as u64)) as usize;
    best_fixed_size(
        least_size(case)..=most,
        |vms| replay(case, vms, 0).price(case, goals),
        |vms, _| rent(case, vms),
        control,
    )
}
