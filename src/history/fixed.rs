//! Fleets that never change their size.
//!
//! Such a fleet is up and warm before the history begins, so it pays for no start. It runs queries in order of
//! arrival, and is paid for the history's period, as its bill does not grow with its backlog.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Case;
use super::replay::{BUCKETS, Replay, most_at_once};
use crate::problem::{Control, Goal, Price, Result, Score};

pub fn replay(case: &Case, vms: usize) -> Replay {
    let slots = vms * case.vm_type().slots as usize;
    let (mut busy_until, mut responses) = (BinaryHeap::new(), Vec::new());
    for (arrival, duration) in case.arrivals.iter().zip(case.durations()) {
        let first_free = if busy_until.len() == slots { busy_until.pop() } else { None };
        let finish = first_free.map_or(0, |Reverse(free)| free).max(arrival.at) + duration;
        busy_until.push(Reverse(finish));
        responses.push(finish - arrival.at);
    }
    Replay { responses, rent: rent(case, vms), most_vms: vms as u64, sizes: vec![vms as f64; BUCKETS] }
}

fn rent(case: &Case, vms: usize) -> f64 {
    vms as f64 * case.vm_type().price_per_micro() * case.past.period() as f64
}

/// A smaller fleet would fall further behind with every period.
fn least_size(case: &Case) -> usize {
    let work: u128 = case.durations().map(|duration| duration as u128).sum();
    work.div_ceil(case.past.period() as u128 * u128::from(case.vm_type().slots)) as usize
}

/// The size with the best score, found by branch and bound. A larger fleet makes no query later, so no size in a range
/// can beat the lateness of the largest together with the rent of the smallest.
pub fn best_size(case: &Case, goal: &Goal, control: &Control) -> Result<usize> {
    let vm_type = case.vm_type();
    let spans =
        case.arrivals.iter().zip(case.durations()).map(|(arrival, duration)| (arrival.at, arrival.at + duration));
    let without_waits = most_at_once(spans).div_ceil(vm_type.slots.into());
    let most = without_waits.min(vm_type.cap().max(case.current_vms as u64)) as usize;
    let price = |vms: usize| replay(case, vms).price(case, goal);

    let largest = price(most);
    let (mut best, mut best_score) = (most, largest.score);
    // Each is the sizes that are still open, and the price of the one just above them.
    let mut ranges: Vec<(std::ops::Range<usize>, Price)> = vec![(least_size(case)..most, largest)];
    while let Some((sizes, above)) = ranges.pop() {
        control.check()?;
        let bound = Score { money: above.penalty + rent(case, sizes.start), ..above.score };
        if sizes.is_empty() || best_score.beats(bound) {
            continue;
        }
        let middle = sizes.start.midpoint(sizes.end);
        let found = price(middle);
        if found.score.beats(best_score) || (middle < best && !best_score.beats(found.score)) {
            (best, best_score) = (middle, found.score);
        }
        ranges.extend([(middle + 1..sizes.end, above), (sizes.start..middle, found)]);
    }
    Ok(best)
}
