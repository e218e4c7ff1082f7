//! What one policy did with a case, and what that is worth under a goal.

use std::ops::Range;

use super::Case;
use crate::problem::goal::percentile_rank;
use crate::problem::{Arrival, Catalog, Goals, Micros, Price};
use crate::simulate::Outcome;

/// A period is drawn in this many equal parts, which is about one for every two points of a chart's width.
pub const BUCKETS: usize = 420;

pub struct Replay {
    /// By arrival.
    pub responses: Vec<Micros>,
    pub rent: f64,
    /// The part of it that falls in the time for learning.
    pub early_rent: f64,
    pub most_vms: u64,
    /// The mean number of VMs in each bucket.
    pub sizes: Vec<f64>,
}

/// A replay without its responses, which are many.
#[derive(Clone, Debug)]
pub struct Summary {
    pub most_vms: u64,
    pub sizes: Vec<f64>,
    pub mean_response: Micros,
    pub p95_response: Micros,
    pub worst_response: Micros,
}

impl Replay {
    pub fn of(outcome: &Outcome, case: &Case, learned_by: Micros) -> Self {
        let mut responses = vec![0; case.arrivals.len()];
        for run in outcome.vms.iter().flat_map(|vm| &vm.runs) {
            responses[run.query] = run.finish - case.arrivals[run.query].at;
        }
        let leases = outcome.vms.iter().map(|vm| (vm.requested, vm.released));
        let (most_vms, sizes) = (most_at_once(leases.clone()), mean_by_bucket(leases, case.past.period()));
        let early_rent = outcome.rent_within(&case.catalog, Micros::MIN..learned_by);
        Self { responses, rent: outcome.price.rental, early_rent, most_vms, sizes }
    }

    pub fn price(&self, case: &Case, goals: &Goals) -> Price {
        let mut price = Price { rental: self.rent, ..judge(&case.catalog, goals, &case.arrivals, &self.responses) };
        price.score.money = price.total();
        price
    }

    /// The total cost before and after this time. A shared goal is judged on each part's arrivals alone.
    pub fn parts(&self, case: &Case, goals: &Goals, learned_by: Micros) -> [f64; 2] {
        let early = case.arrivals.partition_point(|arrival| arrival.at < learned_by);
        let penalty = |part: Range<usize>| {
            judge(&case.catalog, goals, &case.arrivals[part.clone()], &self.responses[part]).penalty
        };
        [self.early_rent + penalty(0..early), self.rent - self.early_rent + penalty(early..case.arrivals.len())]
    }

    pub fn summary(mut self) -> Summary {
        let count = self.responses.len();
        let sum: i128 = self.responses.iter().map(|&response| i128::from(response)).sum();
        let worst_response = self.responses.iter().copied().max().unwrap_or(0);
        let p95_response = *self.responses.select_nth_unstable(percentile_rank(0.95, count as u64) as usize - 1).1;
        let mean_response = (sum / count as i128) as Micros;
        Summary { most_vms: self.most_vms, sizes: self.sizes, mean_response, p95_response, worst_response }
    }
}

/// The penalty and the violation of these response times.
pub fn judge(catalog: &Catalog, goals: &Goals, arrivals: &[Arrival], responses: &[Micros]) -> Price {
    goals
        .judge(catalog, arrivals.iter().zip(responses).map(|(arrival, &response)| (arrival.kind, arrival.at, response)))
}

pub fn most_at_once(spans: impl Iterator<Item = (Micros, Micros)>) -> u64 {
    let mut changes: Vec<(Micros, i64)> = spans.flat_map(|(from, until)| [(from, 1), (until, -1)]).collect();
    changes.sort_unstable();
    let (mut open, mut most) = (0, 0);
    for (_, change) in changes {
        open += change;
        most = most.max(open);
    }
    most as u64
}

/// How many of the spans are open, on average, in each bucket of the period.
pub fn mean_by_bucket(spans: impl Iterator<Item = (Micros, Micros)>, period: Micros) -> Vec<f64> {
    // Each end of a span changes its own bucket by a part, and all the later ones by a whole.
    let (mut means, mut steps) = (vec![0.0; BUCKETS + 1], vec![0.0; BUCKETS + 1]);
    for (time, sign) in spans.flat_map(|(from, until)| [(from, 1.0), (until, -1.0)]) {
        let place = (time as f64 / period as f64).clamp(0.0, 1.0) * BUCKETS as f64;
        means[place as usize] += sign * (1.0 - place.fract());
        steps[place as usize] += sign;
    }
    let mut open = 0.0;
    for (mean, step) in means.iter_mut().zip(steps) {
        *mean = (*mean + open).max(0.0);
        open += step;
    }
    means.truncate(BUCKETS);
    means
}
