//! Replays a case under each policy.
//!
//! The rivals are tuned in hindsight, each for every goal, while wisedb learns as it goes. A threshold autoscaler knows
//! of no goal, so each of its settings is replayed once and judged under all of them.

use std::sync::Arc;

use super::replay::Replay;
pub use super::replay::Summary;
use super::{Case, fixed};
use crate::learn::{self, Settings, Trained};
use crate::online::Options;
use crate::online::tree::CACHED_TREE_SAMPLES;
use crate::problem::limits::check_memory;
use crate::problem::{Control, Goal, Micros, Price, Result};
use crate::simulate::rivals::Thresholds;
use crate::simulate::{Choice, Simulation};

/// Online, the tree only offers a rival plan now and then, so a tenth of the usual training does as well.
const SAMPLES: usize = 300;
/// What two replays at once take, with some to spare.
const BYTES_A_QUERY: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Policy {
    Current { vms: usize },
    Fixed { vms: usize },
    Threshold { queue_length: usize, idle: Micros },
    Wisedb,
}

impl Policy {
    pub fn name(self) -> &'static str {
        match self {
            Self::Current { .. } => "current",
            Self::Fixed { .. } => "fixed",
            Self::Threshold { .. } => "threshold",
            Self::Wisedb => "wisedb",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Row {
    pub policy: Policy,
    pub price: Price,
    pub summary: Summary,
}

pub struct Comparison {
    pub goal: Goal,
    pub current: Row,
    pub fixed: Row,
    pub threshold: Row,
    pub wisedb: Row,
}

impl Comparison {
    pub fn rows(&self) -> [&Row; 4] {
        [&self.current, &self.fixed, &self.threshold, &self.wisedb]
    }
}

/// One comparison for each goal, in their order.
pub fn compare(case: &Case, goals: &[Goal], options: Options, control: &Control) -> Result<Vec<Comparison>> {
    check_memory(BYTES_A_QUERY * case.arrivals.len() as u64)?;
    let quiet = control.without_progress();
    control.begin("training", goals.len());
    let mut models = Vec::new();
    for goal in goals {
        let settings = Settings { samples: SAMPLES, ..Settings::default() };
        let Trained { model, mut samples, .. } = learn::train(&case.catalog, goal, settings, &quiet)?;
        samples.0.truncate(CACHED_TREE_SAMPLES);
        models.push((Arc::new(model), samples));
        control.advance();
    }

    let row = |policy: Policy, replay: Replay, goal: &Goal| Row {
        policy,
        price: replay.price(case, goal),
        summary: replay.summary(),
    };

    let simulation = Simulation { model: models[0].0.clone(), arrivals: &case.arrivals, control };
    let tried = simulation.each_threshold(|Thresholds { queue_length, idle }, outcome| {
        let replay = Replay::of(outcome, case);
        let prices: Vec<Price> = goals.iter().map(|goal| replay.price(case, goal)).collect();
        (Policy::Threshold { queue_length, idle }, prices, replay.summary())
    })?;
    let best_threshold = |goal: usize| {
        let best = tried.iter().min_by(|a, b| a.1[goal].score.total_cmp(&b.1[goal].score));
        let (policy, prices, summary) = best.expect("there are settings");
        Row { policy: *policy, price: prices[goal], summary: summary.clone() }
    };

    control.begin("replaying the history under wisedb", goals.len());
    let places: Vec<usize> = (0..goals.len()).collect();
    let comparisons = control.map(&places, |&place| {
        let (goal, today) = (&goals[place], case.current_vms);
        let (model, samples) = models[place].clone();
        let outcome =
            Simulation { model, arrivals: &case.arrivals, control: &quiet }.run(Choice::Wisedb, samples, options)?;
        let wisedb = row(Policy::Wisedb, Replay::of(&outcome, case), goal);
        control.advance();
        let best = fixed::best_size(case, goal, control)?;
        Ok(Comparison {
            goal: goal.clone(),
            current: row(Policy::Current { vms: today }, fixed::replay(case, today), goal),
            fixed: row(Policy::Fixed { vms: best }, fixed::replay(case, best), goal),
            threshold: best_threshold(place),
            wisedb,
        })
    })?;
    comparisons.into_iter().collect()
}
