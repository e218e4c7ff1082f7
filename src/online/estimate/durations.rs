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

use super::distribution::{Distribution, Estimate};
use crate::online::job::Job;
use crate::problem::{Catalog, Micros, NEVER};

/// How many runs the recorded mean and deviation count for.
const RUNS_IN_PRIOR: f64 = 10.0;
/// Enough to see a run that comes once in a hundred, and few enough to follow a change.
const RUNS_REMEMBERED: usize = 256;
/// The share of new runs at which a distribution is fitted again.
const REFIT_SHARE: f64 = 0.06;
/// The runs in a spell: about as many as wait in a short queue.
const SPELL_RUNS: usize = 12;
/// Until spells have been seen, they are taken to vary by this share of what single runs do.
const SPELL_STDDEV: f64 = 0.5;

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
        if self.runs.len() == RUNS_REMEMBERED {
            self.runs.pop_front();
        }
        self.runs.push_back(ratio);
        self.unfitted += 1;
        // Fitting sorts the runs, so it waits until a fair share of them are new.
        if self.unfitted as f64 >= REFIT_SHARE * self.runs.len() as f64 {
            self.fit();
        }
    }

    fn fit(&mut self) {
        let prior = if self.recorded_stddev > 0.0 { RUNS_IN_PRIOR } else { 1.0 };
        let count = prior + self.runs.len() as f64;
        let mean = (prior + self.runs.iter().sum::<f64>()) / count;
        let prior_squares = prior * (self.recorded_stddev.powi(2) + (1.0 - mean).powi(2));
        let squares = prior_squares + self.runs.iter().map(|run| (run - mean).powi(2)).sum::<f64>();
        let mut runs: Vec<f64> = self.runs.iter().copied().collect();
        runs.sort_unstable_by(f64::total_cmp);
        (self.distribution, self.unfitted) = (Distribution::new(mean, (squares / count).sqrt(), &runs), 0);
    }
}

/// Queries are learned apart if they gave a latency of their own.
const SOURCES: usize = 2;

#[derive(Clone)]
pub struct Durations {
    /// By template, VM type and the source of the latency.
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
        let learners = vec![OnceLock::new(); SOURCES * catalog.templates.len() * catalog.vm_types.len()];
        let (mut stddevs, mut latencies) = (0.0, 0.0);
        for template in &catalog.templates {
            for (latency, stddev) in template.latencies.iter().zip(&template.stddevs) {
                if let Some(latency) = latency {
                    (stddevs, latencies) = (stddevs + *stddev as f64, latencies + *latency as f64);
                }
            }
        }
        let spells = Learner::new(SPELL_STDDEV * stddevs / latencies);
        Self { learners, pooled: Learner::new(0.0), spells, spell: (0, 0.0, 0.0) }
    }

    fn index(catalog: &Catalog, job: &Job, vm_type: usize) -> usize {
        let source = usize::from(job.kind.own.is_some());
        SOURCES * (job.kind.template * catalog.vm_types.len() + vm_type) + source
    }

    fn learner(&self, catalog: &Catalog, job: &Job, vm_type: usize) -> &Learner {
        self.learners[Self::index(catalog, job, vm_type)].get_or_init(|| {
            let template = &catalog.templates[job.kind.template];
            let latency = template.latencies[vm_type].unwrap_or(NEVER);
            Box::new(Learner::new(template.stddevs[vm_type] as f64 / latency as f64))
        })
    }

    /// `None` if the type cannot run the query.
    pub fn estimate(&self, catalog: &Catalog, job: &Job, vm_type: usize) -> Option<Estimate<'_>> {
        let latency = Some(job.kind.latency(catalog, vm_type)).filter(|&latency| latency < NEVER)?;
        let own = self.learner(catalog, job, vm_type);
        let is_unknown = own.recorded_stddev == 0.0 && (own.runs.len() as f64) < RUNS_IN_PRIOR;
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
        if self.spell.0 == SPELL_RUNS {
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
