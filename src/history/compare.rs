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
use crate::online::Options;
use crate::online::rhythm::{Line, Source};
use crate::online::sim::Faults;
use crate::online::tree::CACHED_TREE_SAMPLES;
use crate::problem::limits::check_memory;
use crate::problem::{Control, Goal, Goals, Micros, Price, Result};
use crate::simulate::rivals::Thresholds;
use crate::simulate::{Objective, Outcome, Setting, Simulation, Tuning, WHOLE_RUN};

/// Online, the tree only offers a rival plan now and then, so a tenth of the usual training does as well.
const SAMPLES: usize = 300;
/// What two replays at once take, with some to spare.
const BYTES_A_QUERY: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Policy {
    Current {
        vms: usize,
    },
    Fixed {
        vms: usize,
    },
    Threshold(Thresholds),
    Timetable(Setting),
    Wisedb,
    /// wisedb with a fleet for each class.
    Apart,
}

impl Policy {
    pub fn name(self) -> &'static str {
        match self {
            Self::Current { .. } => "current",
            Self::Fixed { .. } => "fixed",
            Self::Threshold(_) => "threshold",
            Self::Timetable(_) => "timetable",
            Self::Wisedb => "wisedb",
            Self::Apart => "apart",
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
    /// On the case's deadlines, and the goal that this makes of its own.
    pub factor: f64,
    pub goal: Goal,
    pub current: Row,
    pub fixed: Row,
    pub threshold: Row,
    pub timetable: Row,
    pub wisedb: Row,
    /// Only for the case's own goals, and if it has several classes.
    pub apart: Option<Row>,
    /// When the time for learning is over.
    pub learned_by: Micros,
    /// What wisedb had learned by the end. Only the case's own goal has it.
    pub rhythms: Vec<Line>,
}

impl Comparison {
    pub fn rows(&self) -> [&Row; 5] {
        [&self.current, &self.fixed, &self.threshold, &self.timetable, &self.wisedb]
    }

    pub fn rows_with_apart(&self) -> impl Iterator<Item = &Row> + Clone {
        self.rows().into_iter().chain(&self.apart)
    }

    /// What a row would cost a month if it went on as it did once the time for learning was over.
    pub fn settled_monthly(&self, case: &Case, row: &Row) -> f64 {
        row.parts[1] * MONTH as f64 / (case.past.period() - self.learned_by).max(1) as f64
    }
}

/// One comparison for each of these factors on the case's deadlines, in their order.
pub fn compare(case: &Case, factors: &[f64], options: Options, control: &Control) -> Result<Vec<Comparison>> {
    check_memory(BYTES_A_QUERY * case.arrivals.len() as u64)?;
    let quiet = control.without_progress();
    control.begin("training", factors.len());
    let mut models = Vec::new();
    for &factor in factors {
        let ((goal, agenda), settings) = (case.scaled(factor)?, Settings { samples: SAMPLES, ..Settings::default() });
        let Trained { model, mut samples, .. } = learn::train(&case.catalog, &goal, settings, &quiet)?;
        samples.0.truncate(CACHED_TREE_SAMPLES);
        models.push((Arc::new(model), samples, agenda));
        control.advance();
    }

    let rivals = Simulation { model: models[0].0.clone(), arrivals: &case.arrivals, agenda: &models[0].2, control };
    let all_goals: Vec<Goals> = models.iter().map(|(model, _, agenda)| agenda.goals(model)).collect();
    let objectives: Vec<Objective> = all_goals.iter().map(|goals| (goals, WHOLE_RUN)).collect();
    let (autoscalers, timetables) = (Tuning::new(&rivals, &objectives).autoscalers()?, rivals.timetables(&all_goals)?);
    let learned_by = rivals.learned_by();
    let row = |policy: Policy, replay: Replay, goals: &Goals| Row {
        policy,
        price: replay.price(case, goals),
        parts: replay.parts(case, goals, learned_by),
        summary: replay.summary(),
    };

    control.begin("replaying the history under wisedb", factors.len());
    let places: Vec<usize> = (0..factors.len()).collect();
    let comparisons = control.map(&places, |&place| {
        let (goals, today, (model, samples, agenda)) = (&all_goals[place], case.current_vms, &models[place]);
        let simulated = |policy: Policy, outcome: &Outcome| row(policy, Replay::of(outcome, case, learned_by), goals);
        let fixed = |policy: Policy, vms: usize| row(policy, fixed::replay(case, vms, learned_by), goals);
        let simulation = Simulation { model: model.clone(), agenda, control: &quiet, ..rivals };
        let (outcome, mut policy) = simulation.run_with(&Faults::default(), samples, options)?;
        let is_own = factors[place] == 1.0;
        // The quiet after the last query is part of the history too.
        let end = case.past.period().max(rivals.last_arrival());
        policy.rhythms.watch(agenda.calendar.minute_at(end));
        let lines = if is_own { policy.planning().lines(end, &quiet)? } else { Vec::new() };
        let with_class = |((_, class), line): (Source, Line)| match goals.name(class) {
            Some(name) => Line { text: format!("{name}: {}", line.text), ..line },
            None => line,
        };
        let apart = if is_own { simulation.apart(samples, options)? } else { None };
        control.advance();
        let (best, autoscaler) = (fixed::best_size(case, goals, control)?, autoscalers[place]);
        Ok(Comparison {
            factor: factors[place],
            goal: model.goal.clone(),
            current: fixed(Policy::Current { vms: today }, today),
            fixed: fixed(Policy::Fixed { vms: best }, best),
            threshold: simulated(Policy::Threshold(autoscaler.thresholds), &rivals.with(autoscaler)?),
            timetable: simulated(Policy::Timetable(timetables[place].0), &timetables[place].1),
            wisedb: simulated(Policy::Wisedb, &outcome),
            apart: apart.map(|outcome| simulated(Policy::Apart, &outcome)),
            learned_by,
            rhythms: lines.into_iter().map(with_class).collect(),
        })
    })?;
    comparisons.into_iter().collect()
}
