//! What delay costs at one moment, in money.

use std::ops::AddAssign;

use super::distribution::Estimate;
use crate::online::job::Job;
use crate::problem::Micros;

/// The expected delays of some queries, added up. Times are microseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Delays {
    pub queries: f64,
    pub response: f64,
    pub misses: f64,
    pub lateness: f64,
}

impl Delays {
    /// Those of one query that has finished.
    pub fn of(response: Micros, allowed: Micros) -> Self {
        let lateness = (response - allowed).max(0) as f64;
        Self { queries: 1.0, response: response as f64, misses: f64::from(response > allowed), lateness }
    }

    /// This share of the way to `other`.
    pub fn towards(self, other: Self, share: f64) -> Self {
        let blend = |from: f64, to: f64| from + share * (to - from);
        Self {
            queries: blend(self.queries, other.queries),
            response: blend(self.response, other.response),
            misses: blend(self.misses, other.misses),
            lateness: blend(self.lateness, other.lateness),
        }
    }
}

impl AddAssign for Delays {
    fn add_assign(&mut self, other: Self) {
        self.queries += other.queries;
        self.response += other.response;
        self.misses += other.misses;
        self.lateness += other.lateness;
    }
}

/// A weight for each part of [`Delays`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Rates {
    pub query: f64,
    pub response: f64,
    pub miss: f64,
    pub lateness: f64,
}

impl Rates {
    pub fn of(&self, delays: Delays) -> f64 {
        self.query * delays.queries
            + self.response * delays.response
            + self.miss * delays.misses
            + self.lateness * delays.lateness
    }
}

#[derive(Clone, Copy, Default)]
pub struct DelayPrice {
    /// The price of delays that are small, or far ahead.
    pub rates: Rates,
    /// Under a shared goal: what queries add to its balance, how much there is to spare, and the
    /// further price of each unit that they take beyond that.
    pub entries: Rates,
    pub spare: f64,
    pub overdraft: f64,
}

impl DelayPrice {
    /// For the delays of a whole queue.
    pub fn cost(&self, delays: Delays) -> f64 {
        self.rates.of(delays) + self.overdraft * (-self.entries.of(delays) - self.spare).max(0.0)
    }
}

/// The expected delays of a job that starts at `start`.
pub fn delays(job: &Job, duration: Estimate, start: Micros) -> Delays {
    let left = (job.deadline - start) as f64;
    let (misses, lateness) = if left >= duration.longest() { (0.0, 0.0) } else { duration.beyond(left) };
    Delays { queries: 1.0, response: (start - job.arrival) as f64 + duration.mean(), misses, lateness }
}
