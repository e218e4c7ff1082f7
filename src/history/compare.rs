//! Replays a case under each policy.
//!
//! The rivals are tuned in hindsight, each for every goal, while wisedb learns as it goes. It and the timetable know
//! only what came earlier, so the cost of each policy is also given for the time of learning and for the rest.

use std::sync::Arc;

use super::past::MONTH;
use super::replay::Replay;
pub use super::replay::Summary;
use super::{Case, fixed};
use crate::learn::{self, Settings, Trained};
use crate::online::rhythm::Line;
use crate::online::sim::Faults;
use crate::online::tree::CACHED_TREE_SAMPLES;
use crate::online::{Agenda, Options};
use crate::problem::limits::check_memory;
use crate::problem::{Control, Goal, Micros, Price, Result};
use crate::simulate::rivals::Thresholds;
use crate::simulate::{Objective, Outcome, Setting, Simulation, Tuning, WHOLE_RUN};

/// Online, the tree only offers a rival plan now and then, so a tenth of the usual training does as well.
const SAMPLES: usize = 300;
/// What two replays at once take, with some to spare.
const BYTES_A_QUERY: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Policy {
    Current { vms: usize },
    Fixed { vms: usize },
    Threshold(Thresholds),
    Timetable(Setting),
    Wisedb,
}

impl Policy {
    pub fn name(self) -> &'static str {
        match self {
            Self::Current { .. } => "current",
            Self::Fixed { .. } => "fixed",
            Self::Threshold(_) => "threshold",
            Self::Timetable(_) => "timetable",
            Self::Wisedb => "wisedb",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Row {
    pub policy: Policy,
    pub price: Price,
    pub summary: Summary,
    /// The total cost while policies learn, and afterwards.
    pub parts: [f64; 2],
}

pub struct Comparison {
    pub goal: Goal,
    pub current: Row,
    pub fixed: Row,
    pub threshold: Row,
    pub timetable: Row,
    pub wisedb: Row,
    /// When the time for learning is over.
    pub learned_by: Micros,
    /// What wisedb had learned by the end. Only the case's own goal has it.
    pub rhythms: Vec<Line>,
}

impl Comparison {
    pub fn rows(&self) -> [&Row; 5] {
        [&self.current, &self.fixed, &self.threshold, &self.timetable, &self.wisedb]
    }

    /// What a row would cost a month if it went on as it did once the time for learning was over.
    pub fn settled_monthly(&self, case: &Case, row: &Row) -> f64 {
        row.parts[1] * MONTH as f64 / (case.past.period() - self.learned_by).max(1) as f64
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

    let agenda = &Agenda { calendar: case.past.calendar.clone(), ..Agenda::default() };
    let rivals = Simulation { model: models[0].0.clone(), arrivals: &case.arrivals, agenda, control };
    let objectives: Vec<Objective> = goals.iter().map(|goal| (goal, WHOLE_RUN)).collect();
    let (autoscalers, timetables) = (Tuning::new(&rivals, &objectives).autoscalers()?, rivals.timetables(goals)?);
    let learned_by = rivals.learned_by();
    let row = |policy: Policy, replay: Replay, goal: &Goal| Row {
        policy,
        price: replay.price(case, goal),
        parts: replay.parts(case, goal, learned_by),
        summary: replay.summary(),
    };

    control.begin("replaying the history under wisedb", goals.len());
    let places: Vec<usize> = (0..goals.len()).collect();
    let comparisons = control.map(&places, |&place| {
        let (goal, today, (model, samples)) = (&goals[place], case.current_vms, &models[place]);
        let simulated = |policy: Policy, outcome: &Outcome| row(policy, Replay::of(outcome, case, learned_by), goal);
        let fixed = |policy: Policy, vms: usize| row(policy, fixed::replay(case, vms, learned_by), goal);
        let simulation = Simulation { model: model.clone(), control: &quiet, ..rivals };
        let (outcome, mut policy) = simulation.run_with(&Faults::default(), samples, options)?;
        let is_own = *goal == case.goal;
        // The quiet after the last query is part of the history too.
        let end = case.past.period().max(rivals.last_arrival());
        policy.rhythms.watch(agenda.calendar.minute_at(end));
        let lines = if is_own { policy.planning().lines(end, &quiet)? } else { Vec::new() };
        control.advance();
        let (best, autoscaler) = (fixed::best_size(case, goal, control)?, autoscalers[place]);
        Ok(Comparison {
            goal: goal.clone(),
            current: fixed(Policy::Current { vms: today }, today),
            fixed: fixed(Policy::Fixed { vms: best }, best),
            threshold: simulated(Policy::Threshold(autoscaler.thresholds), &rivals.with(autoscaler)?),
            timetable: simulated(Policy::Timetable(timetables[place].0), &timetables[place].1),
            wisedb: simulated(Policy::Wisedb, &outcome),
            learned_by,
            rhythms: lines.into_iter().map(|(_, line)| line).collect(),
        })
    })?;
    comparisons.into_iter().collect()
}
