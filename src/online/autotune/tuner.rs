//! The recent arrivals, and when to replay them.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::trial::Trial;
use crate::online::estimate::Estimator;
use crate::online::job::{Job, QueryId};
use crate::online::sim::Submission;
use crate::problem::{Class, Micros, VmType};

/// The arrivals that are replayed. With the next two, this bounds the work for an arrival.
pub const ARRIVALS_REPLAYED: usize = 1500;
/// A round is due when the arrivals so far have grown by this share.
const ROUND_GROWTH: f64 = 0.35;
/// The fewest and the most arrivals between rounds.
const ROUND_GAPS: (usize, usize) = (6, 10_000);
/// The arrivals must span this many times their deadline and a boot.
const LEAST_SPAN: f64 = 5.0;

/// The recent arrivals, and how long those that have finished took.
#[derive(Default)]
pub struct Tuner {
    submissions: VecDeque<(Job, Class)>,
    /// How many arrivals there have been, and the number of each that is unfinished and remembered.
    arrivals: usize,
    unfinished: FxHashMap<QueryId, usize>,
    /// How many there had been at the last round.
    tuned_after: usize,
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
        let Estimator { model, durations, options, knobs, ledger, .. } = estimator;
        let rates = ledger.delay_price(0, 0.0).rates;
        Some(Trial {
            model: model.clone(),
            durations: durations.clone(),
            options: *options,
            knobs: *knobs,
            rates,
            trace,
        })
    }
}
