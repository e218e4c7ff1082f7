//! Choosing the scheduler's knobs by replaying its recent arrivals.
//!
//! A forecast sees only the jobs that wait. What its decisions are worth to those that come later
//! depends on the stream, so the few settings that weigh this are found by trial. Each round replays
//! the recent arrivals, with the durations that they turned out to have, under the present settings and
//! under each that differs by one step in one setting. It takes each step that gains enough.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::steps::Knob;
use crate::learn::Model;
use crate::online::estimate::{Delays, Durations, Estimator, Rates};
use crate::online::job::{Job, QueryId};
use crate::online::options::{Knobs, Options};
use crate::online::scheduler::Scheduler;
use crate::online::sim::{Faults, Simulator, Submission};
use crate::problem::{Class, Control, Micros, Result, VmType};

/// The arrivals that are replayed. With the next three, this bounds the work for an arrival.
pub const ARRIVALS_REPLAYED: usize = 1500;
/// The arrivals that one round may replay in all, which sets how many knobs get a turn.
const ARRIVALS_A_ROUND: usize = 6000;
/// A round is due when the arrivals so far have grown by this share.
const ROUND_GROWTH: f64 = 0.35;
/// The fewest and the most arrivals between rounds.
const ROUND_GAPS: (usize, usize) = (6, 10_000);
/// The arrivals must span this many times their deadline and a boot.
const LEAST_SPAN: f64 = 5.0;
/// A change must gain this share of the cost, over the root of the number of arrivals.
const LEAST_GAIN: f64 = 0.6;

/// The recent arrivals, and how long those that have finished took.
#[derive(Default)]
pub struct Tuner {
    submissions: VecDeque<(Job, Class)>,
    /// How many arrivals there have been, and the number of each that is unfinished and remembered.
    arrivals: usize,
    unfinished: FxHashMap<QueryId, usize>,
    /// How many there had been at the last round.
    tuned_after: usize,
    /// How many knobs have had their turn.
    turns: usize,
}

/// One round. It takes a while, so its owner runs it aside.
pub struct Trial {
    model: Arc<Model>,
    durations: Arc<Durations>,
    options: Options,
    knobs: Knobs,
    /// What delay costs: the penalty, or the usual price of a shared goal's allowance.
    rates: Rates,
    turns: Vec<Knob>,
    trace: Vec<Submission>,
}

impl Tuner {
    pub fn arrive(&mut self, job: Job) {
        if self.unfinished.contains_key(&job.id) {
            return;
        }
        if self.submissions.len() == ARRIVALS_REPLAYED
            && let Some((oldest, _)) = self.submissions.pop_front()
        {
            self.unfinished.remove(&oldest.id);
        }
        self.submissions.push_back((job, job.class));
        self.unfinished.insert(job.id, self.arrivals);
        self.arrivals += 1;
    }

    /// `alone` is its duration without the slowdown, which a replay puts back.
    pub fn finish(&mut self, id: QueryId, vm_type: usize, alone: Micros) {
        if let Some(number) = self.unfinished.remove(&id) {
            let index = self.submissions.len() - (self.arrivals - number);
            let (job, actual) = &mut self.submissions[index];
            *actual = Class { own: Some((alone.max(1), vm_type)), ..job.class };
        }
    }

    /// The next round, if it is due. Rounds grow rarer as more is known, so they cost little in all.
    pub fn take_trial(&mut self, estimator: &Estimator) -> Option<Trial> {
        let gap = (ROUND_GROWTH * self.tuned_after as f64) as usize;
        if self.arrivals < self.tuned_after + gap.clamp(ROUND_GAPS.0, ROUND_GAPS.1) {
            return None;
        }
        self.tuned_after = self.arrivals;
        let mut trace: Vec<(Job, Class)> = self.submissions.iter().copied().collect();
        trace.sort_by_key(|(job, _)| job.arrival);
        let first = trace[0].0.arrival;
        // A stream must outlast its deadlines and its boots a few times over to show what pays.
        let boot = estimator.vm_types().iter().map(VmType::lead_time).min().unwrap_or(0);
        let allowed = trace.iter().map(|(job, _)| job.allowed() as f64).sum::<f64>() / trace.len() as f64;
        if ((trace[trace.len() - 1].0.arrival - first) as f64) < LEAST_SPAN * (allowed + boot as f64) {
            return None;
        }
        let from_zero = |((job, actual), id): ((Job, Class), QueryId)| {
            let (arrival, deadline) = (job.arrival - first, job.deadline - first);
            let job = Job { id, arrival, release: arrival, deadline, ..job };
            Submission { job, actual, submitted: arrival, after: Vec::new() }
        };
        let trace: Vec<Submission> = trace.into_iter().zip(0..).map(from_zero).collect();
        let Estimator { model, durations, options, knobs, .. } = estimator;
        // A long record is dear to replay, so the knobs take turns. After a restart, none has had one.
        let all = Knob::all(model, estimator.ledger.is_shared());
        let turns =
            if self.turns == 0 { all.len() } else { (ARRIVALS_A_ROUND / (2 * trace.len())).clamp(1, all.len()) };
        let due = all.iter().cycle().skip(self.turns % all.len()).take(turns).copied().collect();
        self.turns += turns;
        Some(Trial {
            model: model.clone(),
            durations: durations.clone(),
            options: *options,
            knobs: *knobs,
            rates: estimator.ledger.usual_rates(),
            turns: due,
            trace,
        })
    }
}

impl Trial {
    pub fn run(&self, control: &Control) -> Result<Knobs> {
        let mut knobs = self.knobs;
        let mut cost = self.cost(knobs, control)?;
        // A gain within the noise of so many arrivals is none.
        let noise = LEAST_GAIN / (self.trace.len() as f64).sqrt();
        for &knob in &self.turns {
            let neighbours = knobs.neighbours(knob);
            let costs = control.map(&neighbours, |&neighbour| self.cost(neighbour, control))?;
            let mut to_beat = cost * (1.0 - noise);
            for (other, neighbour) in costs.into_iter().zip(neighbours) {
                let other = other?;
                if other < to_beat {
                    (cost, to_beat, knobs) = (other, other, neighbour);
                }
            }
        }
        Ok(knobs)
    }

    fn cost(&self, knobs: Knobs, control: &Control) -> Result<f64> {
        let estimator =
            Estimator { durations: self.durations.clone(), knobs, ..Estimator::new(self.model.clone(), self.options) };
        let mut scheduler = Scheduler::new(estimator, None);
        let record = Simulator::new(&self.trace, &self.model.catalog, &Faults::default(), control)
            .finish(&mut scheduler, |_| {})?;
        // The stream has not really ended, so nothing is charged for the idling after it.
        let rent = record.rent(&self.model.catalog, record.last_finish());
        let mut delays = Delays::default();
        let jobs = self.trace.iter().map(|submission| &submission.job);
        for (response, job) in record.responses(jobs.clone().map(|job| job.arrival)).into_iter().zip(jobs) {
            delays += Delays::of(response, job.allowed());
        }
        Ok(knobs.handicap() * (rent + self.rates.of(delays)))
    }
}
