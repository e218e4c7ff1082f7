//! How long queries take, as distributions that start from the model and learn from finished runs.
//!
//! What is learned is the ratio of a run's duration to its latency in the model, for each template on
//! each VM type. A distribution is a table of quantiles with straight lines between them, so that
//! each question about it costs a short search. It starts as the log-normal distribution with the
//! recorded mean and standard deviation. As runs finish, those moments are updated, and each quantile
//! moves towards that of the recent runs as far as enough of them lie beyond it. So the body soon
//! takes any shape, and the tail stays wider than what has been seen.

use std::collections::VecDeque;
use std::sync::OnceLock;

use super::job::Job;
use super::tuning::TUNING;
use crate::problem::{Catalog, Micros, NEVER};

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

#[derive(Clone, Debug)]
struct Distribution {
    quantiles: [f64; LEVELS.len()],
    /// At each level, the part of the mean that comes from the runs above it.
    tail_sums: [f64; LEVELS.len()],
    /// The mean of each stratum, the longest first.
    strata: [f64; STRATA],
    stddev: f64,
}

impl Distribution {
    /// `runs` are in rising order.
    fn new(mean: f64, stddev: f64, runs: &[f64]) -> Self {
        let sigma = (stddev / mean).powi(2).ln_1p().sqrt();
        let mut quantiles = [0.0; LEVELS.len()];
        let mut least = 0.0_f64;
        for (quantile, (above, score)) in quantiles.iter_mut().zip(LEVELS) {
            let mut value = mean * (sigma * (score - sigma / 2.0)).exp();
            if let Some(last) = runs.len().checked_sub(1) {
                let seen = runs[(((1.0 - above) * runs.len() as f64) as usize).min(last)];
                let evidence = above * runs.len() as f64;
                let weight = evidence / (evidence + TUNING.durations.runs_beyond_quantile);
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
    latency: f64,
    ratio: &'a Distribution,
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

#[derive(Clone)]
struct Learner {
    /// The recorded standard deviation, over the latency.
    recorded_stddev: f64,
    runs: VecDeque<f64>,
    unfitted: usize,
    distribution: Distribution,
}

impl Learner {
    fn new(recorded_stddev: f64) -> Self {
        let distribution = Distribution::new(1.0, recorded_stddev, &[]);
        Self { recorded_stddev, runs: VecDeque::new(), unfitted: 0, distribution }
    }

    fn record(&mut self, ratio: f64) {
        if self.runs.len() == TUNING.durations.runs_remembered {
            self.runs.pop_front();
        }
        self.runs.push_back(ratio);
        self.unfitted += 1;
        // Fitting sorts the runs, so it waits until a fair share of them are new.
        if self.unfitted as f64 >= TUNING.durations.refit_share * self.runs.len() as f64 {
            self.fit();
        }
    }

    fn fit(&mut self) {
        let prior = if self.recorded_stddev > 0.0 { TUNING.durations.runs_in_prior } else { 1.0 };
        let count = prior + self.runs.len() as f64;
        let mean = (prior + self.runs.iter().sum::<f64>()) / count;
        let prior_squares = prior * (self.recorded_stddev.powi(2) + (1.0 - mean).powi(2));
        let squares = prior_squares + self.runs.iter().map(|run| (run - mean).powi(2)).sum::<f64>();
        let mut runs: Vec<f64> = self.runs.iter().copied().collect();
        runs.sort_unstable_by(f64::total_cmp);
        (self.distribution, self.unfitted) = (Distribution::new(mean, (squares / count).sqrt(), &runs), 0);
    }
}

/// Queries are learned apart if they came in a burst, and if they gave a latency of their own.
const KINDS: usize = 3;

#[derive(Clone)]
pub struct Durations {
    /// By template, VM type and kind.
    learners: Vec<OnceLock<Box<Learner>>>,
    /// All templates that have no recorded deviation. It speaks for each until that has run a few times.
    pooled: Learner,
    /// How much longer than expected each spell of consecutive runs took, all together.
    spells: Learner,
    /// The spell that is under way: its runs, their time, and the time that was expected of them.
    spell: (usize, f64, f64),
}

impl Durations {
    pub fn new(catalog: &Catalog) -> Self {
        let learners = vec![OnceLock::new(); KINDS * catalog.templates.len() * catalog.vm_types.len()];
        let (mut stddevs, mut latencies) = (0.0, 0.0);
        for template in &catalog.templates {
            for (latency, stddev) in template.latencies.iter().zip(&template.stddevs) {
                if let Some(latency) = latency {
                    (stddevs, latencies) = (stddevs + *stddev as f64, latencies + *latency as f64);
                }
            }
        }
        let spells = Learner::new(TUNING.durations.spell_stddev * stddevs / latencies);
        Self { learners, pooled: Learner::new(0.0), spells, spell: (0, 0.0, 0.0) }
    }

    fn index(catalog: &Catalog, job: &Job, vm_type: usize) -> usize {
        let kind = if job.class.own.is_some() { 2 } else { usize::from(job.is_in_burst) };
        KINDS * (job.class.template * catalog.vm_types.len() + vm_type) + kind
    }

    fn learner(&self, catalog: &Catalog, job: &Job, vm_type: usize) -> &Learner {
        self.learners[Self::index(catalog, job, vm_type)].get_or_init(|| {
            let template = &catalog.templates[job.class.template];
            let latency = template.latencies[vm_type].unwrap_or(NEVER);
            Box::new(Learner::new(template.stddevs[vm_type] as f64 / latency as f64))
        })
    }

    /// `None` if the type cannot run the query.
    pub fn estimate(&self, catalog: &Catalog, job: &Job, vm_type: usize) -> Option<Estimate<'_>> {
        let latency = Some(job.class.latency(catalog, vm_type)).filter(|&latency| latency < NEVER)?;
        let own = self.learner(catalog, job, vm_type);
        let is_unknown = own.recorded_stddev == 0.0 && (own.runs.len() as f64) < TUNING.durations.runs_in_prior;
        Some(Estimate {
            latency: latency as f64,
            ratio: if is_unknown { &self.pooled.distribution } else { &own.distribution },
        })
    }

    /// The factor by which a spell of runs is slower than expected.
    pub fn spell(&self) -> Estimate<'_> {
        Estimate { latency: 1.0, ratio: &self.spells.distribution }
    }

    pub fn record(&mut self, catalog: &Catalog, job: &Job, vm_type: usize, took: Micros) {
        let Some(expected) = self.estimate(catalog, job, vm_type) else { return };
        let (ratio, mean) = (took.max(1) as f64 / expected.latency, expected.mean());
        self.spell = (self.spell.0 + 1, self.spell.1 + took.max(1) as f64, self.spell.2 + mean);
        if self.spell.0 == TUNING.durations.spell_runs {
            let (_, took, expected) = std::mem::take(&mut self.spell);
            self.spells.record(took / expected);
        }
        if self.learner(catalog, job, vm_type).recorded_stddev == 0.0 {
            self.pooled.record(ratio);
        }
        if let Some(learner) = self.learners[Self::index(catalog, job, vm_type)].get_mut() {
            learner.record(ratio);
        }
    }
}
