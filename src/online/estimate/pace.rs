//! Whether queries are running slower than usual just now.
//!
//! Real durations come in spells: a busy storage system slows everything, and one client sends many
//! like queries. A run's *surprise* is the logarithm of its duration over its median. The pace is a
//! moving average of surprises. How much of that average carries over to the next run is found by least
//! squares, so the pace stays at 1 where runs are independent.

use super::distribution::Estimate;

/// The runs that the moving average spans.
const RUNS_AVERAGED: f64 = 4.0;
/// The runs that the regression spans.
const REGRESSION_RUNS: f64 = 1000.0;
/// How much of the average is taken to carry over, until that has been measured.
const PRIOR_PERSISTENCE: f64 = 0.5;
/// Limits on a surprise, so that one freak run does not set the pace.
const SURPRISES: (f64, f64) = (-2.0, 3.0);

#[derive(Clone, Copy, Default)]
pub struct Pace {
    /// The weighted sum of the latest surprises, and of their weights.
    surprises: f64,
    weight: f64,
    /// Sums for the regression of each surprise on the average before it.
    products: f64,
    squares: f64,
}

fn surprise(took: f64, duration: Estimate) -> f64 {
    (took.max(1.0) / duration.median()).ln().clamp(SURPRISES.0, SURPRISES.1)
}

impl Pace {
    pub fn record(&mut self, took: f64, duration: Estimate) {
        let (surprise, average) = (surprise(took, duration), self.average());
        let kept = 1.0 - 1.0 / REGRESSION_RUNS;
        (self.products, self.squares) =
            (kept * self.products + surprise * average, kept * self.squares + average * average);
        let kept = 1.0 - 1.0 / RUNS_AVERAGED;
        (self.surprises, self.weight) = (kept * self.surprises + surprise, kept * self.weight + 1.0);
    }

    /// The factor on the coming runs.
    pub fn factor(&self) -> f64 {
        let persistence = ((self.products + PRIOR_PERSISTENCE) / (self.squares + 1.0)).clamp(0.0, 1.0);
        (persistence * self.average()).exp()
    }

    /// As if one more run had held no surprise, so that a single one does not set the pace.
    fn average(&self) -> f64 {
        self.surprises / (self.weight + 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::online::estimate::distribution::Distribution;

    /// The pace after a slow run, where slow and fast runs come this many at a time.
    fn pace_after_spells_of(runs: usize) -> f64 {
        let (ratio, mut pace) = (&Distribution::new(1.0, 0.0, &[]), Pace::default());
        for run in 0..21 * runs {
            pace.record([2000.0, 500.0][run / runs % 2], Estimate { latency: 1000.0, ratio });
        }
        pace.factor()
    }

    #[test]
    fn a_slow_run_carries_over_only_where_runs_come_in_spells() {
        assert!(pace_after_spells_of(30) > 1.5 && pace_after_spells_of(1) < 1.01);
    }
}
