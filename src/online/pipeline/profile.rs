//! How many VMs of one type a plan wants, through time.

use super::leases::Lease;
use crate::problem::{Micros, NEVER};

/// Each time at which the number changes, and the number from then on. A VM counts from its request.
pub struct Profile(Vec<(Micros, usize)>);

impl Profile {
    /// At each time, the median over the scenarios' leases.
    pub fn median(scenarios: &[&[Lease]]) -> Self {
        let mut changes = Vec::new();
        for (scenario, leases) in scenarios.iter().enumerate() {
            for lease in leases.iter().filter(|lease| lease.end > lease.requested) {
                changes.extend([(lease.requested, scenario, 1), (lease.end, scenario, -1)]);
            }
        }
        changes.sort_unstable();
        let (mut counts, mut steps) = (vec![0_isize; scenarios.len()], Vec::new());
        for together in changes.chunk_by(|a, b| a.0 == b.0) {
            for &(_, scenario, change) in together {
                counts[scenario] += change;
            }
            let median = *counts.clone().select_nth_unstable(scenarios.len() / 2).1 as usize;
            if median != steps.last().map_or(0, |&(_, before)| before) {
                steps.push((together[0].0, median));
            }
        }
        Self(steps)
    }

    /// The number at this time, and when it next changes.
    pub fn at(&self, now: Micros) -> (usize, Micros) {
        let next = self.0.partition_point(|&(at, _)| at <= now);
        (next.checked_sub(1).map_or(0, |last| self.0[last].1), self.0.get(next).map_or(NEVER, |&(at, _)| at))
    }
}
