//! How long jobs take, and what their delay costs. All of it is asked through the [`Estimator`].
//!
//! - `distribution` holds one duration, and `durations` learns one for each template on each VM type.
//! - `pace` says whether everything runs slowly just now.
//! - `delay` adds up the lateness that is expected of some jobs, and `ledger` prices that by how a goal stands.
//! - `tab` does both for jobs that have different goals.
//! - `cost` sets rent and delay side by side, which is how every choice is made.

mod cost;
mod delay;
mod distribution;
mod durations;
mod ledger;
mod pace;
mod tab;

use std::sync::Arc;

pub use self::cost::{Comparison, Cost};
pub use self::delay::{DelayPrice, Delays, Rates, delays};
pub use self::distribution::{Estimate, FEWEST_SCENARIOS, STRATA, UNLUCKY_WEIGHT, shuffle, stratum};
pub use self::durations::Durations;
use self::ledger::Ledger;
use self::pace::Pace;
pub use self::tab::Tab;
use crate::learn::Model;
use crate::online::job::Job;
use crate::online::options::{Knobs, Options};
use crate::problem::classes::OWN_GOAL;
use crate::problem::{Goals, Micros, VmType};

pub struct Estimator {
    pub model: Arc<Model>,
    pub goals: Arc<Goals>,
    pub durations: Arc<Durations>,
    /// By goal.
    pub ledgers: Vec<Ledger>,
    pub options: Options,
    pub knobs: Knobs,
    pub pace: Pace,
}

impl Estimator {
    pub fn new(model: Arc<Model>, goals: Arc<Goals>, options: Options) -> Self {
        let ledger = |goal: usize| {
            Ledger::new(&model.catalog, goals.goal(goal), goals.shortest_deadline(goal), options.goal_window)
        };
        Self {
            ledgers: (0..goals.rows().len()).map(ledger).collect(),
            durations: Arc::new(Durations::new(&model.catalog)),
            options,
            pace: Pace::default(),
            knobs: Knobs::default(),
            model,
            goals,
        }
    }

    pub fn vm_types(&self) -> &[VmType] {
        &self.model.catalog.vm_types
    }

    /// `None` if the type cannot run the job.
    pub fn estimate(&self, job: &Job, vm_type: usize) -> Option<Estimate<'_>> {
        self.durations.estimate(&self.model.catalog, job, vm_type)
    }

    /// The goal whose ledger counts on a job before it has finished: the first of its shared ones, if it has any.
    pub fn counting_on(&self, job: &Job) -> usize {
        let mut goals = job.goals.iter();
        goals.clone().find(|&goal| self.ledgers[goal].is_shared()).or(goals.next()).unwrap_or(OWN_GOAL)
    }

    /// What a job that starts at `start` is expected to add to that ledger.
    pub fn entry(&self, job: &Job, duration: Estimate, start: Micros) -> f64 {
        let goal = self.counting_on(job);
        self.ledgers[goal].entry(delays(&job.seen_by(goal, &self.goals), duration, start))
    }

    pub fn ledger_counting_on(&mut self, job: &Job) -> &mut Ledger {
        let goal = self.counting_on(job);
        &mut self.ledgers[goal]
    }

    /// Enters a finished job in its ledgers. `run` is its VM's type and how long it took there, if those are known.
    pub fn finish(&mut self, job: &Job, finished: Micros, run: Option<(usize, Micros)>) {
        for goal in job.goals.iter() {
            self.ledgers[goal].finish(finished - job.arrival, job.seen_by(goal, &self.goals).allowed());
        }
        if let Some((vm_type, took)) = run.filter(|&(_, took)| took > 0)
            && let Some(duration) = self.durations.estimate(&self.model.catalog, job, vm_type)
        {
            self.pace.record(took as f64, duration);
        }
    }

    /// A goal's prices for this many of its jobs, whose own `pledged` entries are left out.
    pub fn delay_price(&self, goal: usize, queued: usize, pledged: f64) -> DelayPrice {
        let mut price = self.ledgers[goal].delay_price(queued, pledged);
        price.rates.miss *= self.knobs.urgency;
        price.rates.lateness *= self.knobs.urgency;
        price
    }

    /// While jobs keep coming, a longer queue in a lane that cannot grow gets no more done, and delays
    /// every one of them. So an overdraft there is charged as if each query had made it.
    pub fn fixed_lane_price(&self, goal: usize, queued: usize, pledged: f64) -> DelayPrice {
        let (ledger, delay_price) = (&self.ledgers[goal], self.ledgers[goal].delay_price(queued, pledged));
        DelayPrice { overdraft: delay_price.overdraft * ledger.queries(queued + 1) as f64, ..delay_price }
    }

    /// What it costs that a job starts at `start`, at these rates for each of its goals.
    pub fn harm(&self, job: &Job, duration: Estimate, start: Micros, rates: impl Fn(usize) -> Rates) -> f64 {
        job.goals.iter().map(|goal| rates(goal).of(delays(&job.seen_by(goal, &self.goals), duration, start))).sum()
    }
}
