//! One duration as a distribution: a table of quantiles with straight lines between them, so that each question about
//! it costs a short search.

/// With this many runs beyond a quantile, they weigh as much as the log-normal curve does.
const RUNS_BEYOND_QUANTILE: f64 = 3.0;
/// The chance, and so the weight, of the scenario in which everything runs long.
pub const UNLUCKY_WEIGHT: f64 = 0.01;
/// A slow, a middling and a fast spell.
pub const FEWEST_SCENARIOS: usize = 3;
/// The share of runs that lie above each quantile, and the standard normal score that has that
/// share above it. The two ends stand for the shortest and the longest run that is thought possible.
const LEVELS: [(f64, f64); 15] = [
    (1.0, -3.0),
    (0.95, -1.645),
    (0.85, -1.036),
    (0.7, -0.524),
    (0.5, 0.0),
    (0.3, 0.524),
    (0.15, 1.036),
    (0.08, 1.405),
    (0.04, 1.751),
    (0.02, 2.054),
    (0.01, 2.326),
    (0.004, 2.652),
    (0.001, 3.090),
    (0.0002, 3.540),
    (0.0, 4.2),
];

const MEDIAN: usize = 4;

const LAST: usize = LEVELS.len() - 1;

/// A distribution is cut into this many equally likely parts for a forecast's scenarios.
pub const STRATA: usize = 8;

/// Bits that differ from id to id, by Fibonacci hashing.
pub fn shuffle(id: i64) -> usize {
    ((id as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40) as usize
}

/// For any `shuffle`, the scenarios go through all the strata.
pub fn stratum(shuffle: usize, scenario: usize) -> usize {
    ((scenario * (shuffle | 1) + (shuffle >> 8)) ^ (shuffle >> 16)) % STRATA
}

#[derive(Clone, Debug)]
pub struct Distribution {
    quantiles: [f64; LEVELS.len()],
    /// At each level, the part of the mean that comes from the runs above it.
    tail_sums: [f64; LEVELS.len()],
    /// The mean of each stratum, the longest first.
    strata: [f64; STRATA],
    stddev: f64,
}

impl Distribution {
    /// `runs` are in rising order.
    pub fn new(mean: f64, stddev: f64, runs: &[f64]) -> Self {
        let sigma = (stddev / mean).powi(2).ln_1p().sqrt();
        let mut quantiles = [0.0; LEVELS.len()];
        let mut least = 0.0_f64;
        for (quantile, (above, score)) in quantiles.iter_mut().zip(LEVELS) {
            let mut value = mean * (sigma * (score - sigma / 2.0)).exp();
            if let Some(last) = runs.len().checked_sub(1) {
                let seen = runs[(((1.0 - above) * runs.len() as f64) as usize).min(last)];
                let evidence = above * runs.len() as f64;
                let weight = evidence / (evidence + RUNS_BEYOND_QUANTILE);
                value = if above == 0.0 { value.max(seen) } else { weight * seen + (1.0 - weight) * value };
            }
            least = least.max(value);
            *quantile = least;
        }
        let mut tail_sums = [0.0; LEVELS.len()];
        for level in (0..LAST).rev() {
            let share = LEVELS[level].0 - LEVELS[level + 1].0;
            tail_sums[level] = tail_sums[level + 1] + share * (quantiles[level] + quantiles[level + 1]) / 2.0;
        }
        let mut distribution = Self { quantiles, tail_sums, strata: [0.0; STRATA], stddev };
        distribution.strata = distribution.strata_above(1.0);
        distribution
    }

    /// The value that this share of the runs lie above, and their part of the mean.
    fn at_share(&self, above: f64) -> (f64, f64) {
        let level = (1..LAST).find(|&level| LEVELS[level].0 <= above).unwrap_or(LAST);
        let (share, next) = (above - LEVELS[level].0, self.quantiles[level]);
        let value = next - (next - self.quantiles[level - 1]) * share / (LEVELS[level - 1].0 - LEVELS[level].0);
        (value, self.tail_sums[level] + share * (value + next) / 2.0)
    }

    /// The share of runs that lie above `value`, and by how much on average over all runs.
    fn beyond(&self, value: f64) -> (f64, f64) {
        let level = self.quantiles.partition_point(|&quantile| quantile <= value);
        if level == 0 {
            return (1.0, self.tail_sums[0] - value);
        } else if level > LAST {
            return (0.0, 0.0);
        }
        let next = self.quantiles[level];
        let share = (LEVELS[level - 1].0 - LEVELS[level].0) * (next - value) / (next - self.quantiles[level - 1]);
        let above = LEVELS[level].0 + share;
        (above, (self.tail_sums[level] + share * (value + next) / 2.0 - above * value).max(0.0))
    }

    /// The strata of the longest runs, which make up this share of all.
    fn strata_above(&self, above: f64) -> [f64; STRATA] {
        let (width, mut before) = (above / STRATA as f64, 0.0);
        std::array::from_fn(|stratum| {
            let tail_sum = self.at_share(width * (stratum + 1) as f64).1;
            (tail_sum - std::mem::replace(&mut before, tail_sum)) / width
        })
    }
}

/// One query's duration on one VM type. All times are microseconds.
#[derive(Clone, Copy)]
pub struct Estimate<'a> {
    pub latency: f64,
    pub ratio: &'a Distribution,
}

impl Estimate<'_> {
    pub fn mean(&self) -> f64 {
        self.latency * self.ratio.tail_sums[0]
    }

    pub fn times(self, factor: f64) -> Self {
        Self { latency: self.latency * factor, ..self }
    }

    pub fn stddev(&self) -> f64 {
        self.latency * self.ratio.stddev
    }

    pub fn median(&self) -> f64 {
        self.latency * self.ratio.quantiles[MEDIAN]
    }

    pub fn longest(&self) -> f64 {
        self.latency * self.ratio.quantiles[LAST]
    }

    /// The duration that this share of runs exceed.
    pub fn exceeded_by(&self, share: f64) -> f64 {
        self.latency * self.ratio.at_share(share).0
    }

    pub fn stratum(&self, index: usize) -> f64 {
        self.latency * self.ratio.strata[index]
    }

    /// The chance that it takes longer than `time`, and the expected excess.
    pub fn beyond(&self, time: f64) -> (f64, f64) {
        // Rounding must not make a query late that fits exactly.
        let (chance, excess) = self.ratio.beyond((time + 0.5) / self.latency);
        (chance, self.latency * excess)
    }

    /// What is left of a run that has lasted `elapsed`: in each stratum, and in the case that only
    /// the share `unlucky` of such runs exceed.
    pub fn remaining(&self, elapsed: f64, unlucky: f64) -> ([f64; STRATA], f64) {
        let above = self.ratio.beyond(elapsed / self.latency).0;
        if above <= f64::EPSILON.sqrt() {
            return ([self.overrun(elapsed); STRATA], self.overrun(elapsed));
        }
        let left = |ratio: f64| (self.latency * ratio - elapsed).max(0.0);
        (self.ratio.strata_above(above).map(left), left(self.ratio.at_share(above * unlucky).0))
    }

    pub fn mean_remaining(&self, elapsed: f64) -> f64 {
        let (above, excess) = self.ratio.beyond(elapsed / self.latency);
        if above <= f64::EPSILON.sqrt() { self.overrun(elapsed) } else { self.latency * excess / above }
    }

    /// A run that has outlasted all that was thought possible is expected to overrun as much again.
    fn overrun(&self, elapsed: f64) -> f64 {
        (elapsed - self.longest()).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_strata_and_the_tail_add_up_to_the_mean() {
        let ratio = &Distribution::new(1.0, 0.8, &[]);
        let duration = Estimate { latency: 1000.0, ratio };
        let strata = (0..STRATA).map(|index| duration.stratum(index)).sum::<f64>() / STRATA as f64;
        assert!((duration.mean() / 1000.0 - 1.0).abs() < 0.03 && (strata - duration.mean()).abs() < 1e-6);
        assert!((duration.beyond(0.0).1 - duration.mean()).abs() < 1.0);
        assert!((duration.beyond(duration.exceeded_by(0.1)).0 - 0.1).abs() < 1e-3);
    }

    #[test]
    fn every_job_meets_each_stratum_once() {
        for id in -50..50 {
            let mut strata: [usize; STRATA] = std::array::from_fn(|scenario| stratum(shuffle(id), scenario));
            strata.sort_unstable();
            assert!(strata.into_iter().eq(0..STRATA), "{id}");
        }
    }
}
