//! The scheduler chooses its own [`Knobs`] by replaying its recent arrivals.
//!
//! A forecast sees only the jobs that wait. What a VM is worth to later ones depends on the stream, so the
//! knobs that weigh this are found by trial. The [`Tuner`] keeps the recent arrivals, with the durations that they
//! turned out to have, and says when a round is due. A [`Trial`] replays them in the simulator under the present knobs
//! and their neighbours, and takes each step that gains enough.

mod trial;

use std::collections::BTreeMap;

pub use self::trial::Trial;
use crate::online::agenda::Agenda;
use crate::online::estimate::{Estimator, shuffle};
use crate::online::job::{Job, QueryId};
use crate::online::rhythm::Rhythms;
use crate::online::sim::Submission;
use crate::online::state::State;
use crate::problem::{Kind, Micros, VmType};

/// The arrivals that are kept. With the next two, this bounds the work for an arrival.
pub const ARRIVALS_REPLAYED: usize = 1500;
/// A round is due when the arrivals so far have grown by this share, so rounds grow rarer as more is known.
const ROUND_GROWTH: f64 = 0.35;
/// The fewest and the most arrivals between rounds.
const ROUND_GAPS: (usize, usize) = (6, 10_000);
/// To show what pays, the arrivals must span this many times their deadline and a boot.
const LEAST_SPAN: f64 = 5.0;
/// At this many times that span, twice as many are kept again. They then still span twice what they must.
const THICKEN_AT: f64 = 4.0;

#[derive(Default)]
pub struct Tuner {
    /// Each job, and the query as it turned out if it has finished.
    kept: BTreeMap<QueryId, (Job, Kind)>,
    /// One arrival in two to this power is kept, at random. So a dense stream is tuned on a thinner one like it.
    thinning: u32,
    /// How many have been kept in all, and how many had been at the last round.
    arrivals: usize,
    tuned_after: usize,
}

fn is_kept(id: QueryId, thinning: u32) -> bool {
    shuffle(id).trailing_zeros() >= thinning
}

impl Tuner {
    pub fn arrive(&mut self, job: Job) {
        if is_kept(job.id, self.thinning) && self.kept.insert(job.id, (job, job.kind)).is_none() {
            self.arrivals += 1;
        }
        if self.kept.len() > ARRIVALS_REPLAYED {
            self.kept.pop_first();
        }
    }

    /// `alone` is its duration without the slowdown, which a replay puts back.
    pub fn finish(&mut self, id: QueryId, vm_type: usize, alone: Micros) {
        if let Some((_, actual)) = self.kept.get_mut(&id) {
            actual.own = Some((alone.max(1), vm_type));
        }
    }

    /// The next round, if it is due.
    pub fn take_trial(&mut self, state: &State, rhythms: &Rhythms) -> Option<Trial> {
        let estimator = &state.estimator;
        let gap = (ROUND_GROWTH * self.tuned_after as f64) as usize;
        if self.arrivals < self.tuned_after + gap.clamp(ROUND_GAPS.0, ROUND_GAPS.1) {
            return None;
        }
        self.tuned_after = self.arrivals;
        let mut kept: Vec<(Job, Kind)> = self.kept.values().copied().collect();
        kept.sort_by_key(|(job, _)| job.arrival);
        let (first, last) = (kept.first()?.0.arrival, kept.last()?.0.arrival);
        let boot = estimator.vm_types().iter().map(VmType::lead_time).min().unwrap_or(0);
        let allowed = kept.iter().map(|(job, _)| job.allowed() as f64).sum::<f64>() / kept.len() as f64;
        // How many times over they span what they must.
        let spans = (last - first) as f64 / (LEAST_SPAN * (allowed + boot as f64));
        if spans < 1.0 {
            if kept.len() == ARRIVALS_REPLAYED {
                self.thinning += 1;
                self.kept.retain(|&id, _| is_kept(id, self.thinning));
                (self.arrivals, self.tuned_after) = (self.kept.len(), self.kept.len());
            }
            return None;
        } else if spans > THICKEN_AT {
            self.thinning = self.thinning.saturating_sub(1);
        }
        let submission = |((job, actual), id): ((Job, Kind), QueryId)| {
            let job = Job { id, release: job.arrival, ..job };
            Submission { job, actual, submitted: job.arrival, after: Vec::new() }
        };
        // Floors that were drawn for the whole stream would swamp a thinned one.
        let is_whole = self.thinning == 0;
        let min_fleet = if is_whole { state.agenda.min_fleet.clone() } else { Vec::new() };
        let Estimator { model, goals, durations, options, knobs, ledgers, .. } = estimator;
        let rates = ledgers.iter().map(|ledger| ledger.delay_price(0, 0.0).rates).collect();
        let trace = kept.into_iter().zip(0..).map(submission).collect();
        Some(Trial {
            model: model.clone(),
            goals: goals.clone(),
            durations: durations.clone(),
            options: *options,
            knobs: *knobs,
            agenda: Agenda { calendar: state.agenda.calendar.clone(), min_fleet, ends: last, ..Agenda::default() },
            planning: (is_whole && options.anticipates).then(|| rhythms.planning(state)),
            rates,
            trace,
        })
    }
}
