//! One round of tuning.

use std::sync::Arc;

use crate::learn::Model;
use crate::online::agenda::Agenda;
use crate::online::estimate::{Delays, Durations, Estimator, Rates};
use crate::online::options::{Knobs, Options};
use crate::online::rhythm::{Outlooks, Planning};
use crate::online::scheduler::Scheduler;
use crate::online::sim::{Faults, Simulator, Submission};
use crate::problem::{Control, Goals, Micros, Result};

/// The values that each knob may take.
const URGENCIES: [f64; 7] = [0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0];
const READINESSES: [f64; 7] = [0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0];
const IDLES: [f64; 4] = [0.03, 0.125, 0.375, 1.0];
/// A change must gain this share of the cost, over the root of the number of arrivals, or it is noise.
const LEAST_GAIN: f64 = 0.6;
/// A short past may lack the bad spell that caution is for, or hold one that will not recur. So each step away from
/// the first knobs must also gain this share.
const STEP_GAIN: f64 = 0.025;
/// The surge that matters is rare, so ignoring surges counts as this many steps.
const STEPS_TO_IGNORE_SURGES: usize = 2;

/// It takes a while, so its owner runs it aside.
pub struct Trial {
    pub model: Arc<Model>,
    pub goals: Arc<Goals>,
    pub durations: Arc<Durations>,
    pub options: Options,
    pub knobs: Knobs,
    pub agenda: Agenda,
    /// The replays have the floors that the rhythms gave at the time.
    pub planning: Option<Planning>,
    /// By goal, what delay costs: the penalty, or the price of a shared goal's allowance.
    pub rates: Vec<Rates>,
    pub trace: Vec<Submission>,
}

/// How many of a ladder's steps lie between two values.
fn steps(ladder: &[f64], a: f64, b: f64) -> usize {
    ladder.iter().filter(|step| (a.min(b)..a.max(b)).contains(step)).count()
}

fn beside(ladder: &[f64], value: f64) -> impl Iterator<Item = f64> {
    ladder.iter().copied().filter(move |&other| steps(ladder, value, other) == 1)
}

impl Trial {
    pub fn run(&self, control: &Control) -> Result<Knobs> {
        let outlooks = match &self.planning {
            Some(planning) => planning.outlooks(self.start()..=self.agenda.ends, control)?.0,
            None => Outlooks::new(),
        };
        let cost = |knobs: Knobs| self.cost(knobs, &outlooks, control);
        let (mut best, mut tried) = ((self.knobs, cost(self.knobs)?), vec![self.knobs]);
        let noise = LEAST_GAIN / (self.trace.len() as f64).sqrt();
        loop {
            let (from, mut to_beat) = (best.0, best.1 * (1.0 - noise));
            // A short time-out can gain nothing where a long one gains much, so all are tried.
            let mut others = IDLES.map(|idle| Knobs { idle, ..from }).to_vec();
            if self.model.catalog.vm_types.iter().any(|vm| vm.lead_time() > 0) {
                others.extend(beside(&READINESSES, from.readiness).map(|readiness| Knobs { readiness, ..from }));
            }
            // Under a shared goal the ledger does the work of urgency.
            if self.trace.iter().any(|each| !self.goals.are_all_shared(each.job.goals)) {
                others.extend(beside(&URGENCIES, from.urgency).map(|urgency| Knobs { urgency, ..from }));
                others.push(Knobs { heeds_surges: !from.heeds_surges, ..from });
            }
            others.retain(|other| !tried.contains(other));
            for (cost, &other) in control.map(&others, |&other| cost(other))?.into_iter().zip(&others) {
                let cost = cost?;
                if cost < to_beat {
                    (best, to_beat) = ((other, cost), cost);
                }
            }
            if best.0 == from {
                return Ok(from);
            }
            tried.extend(others);
        }
    }

    fn start(&self) -> Micros {
        self.trace.first().map_or(0, |first| first.submitted)
    }

    fn cost(&self, knobs: Knobs, outlooks: &Outlooks, control: &Control) -> Result<f64> {
        let (catalog, first, faults) = (&self.model.catalog, Knobs::default(), Faults::default());
        let estimator = Estimator {
            durations: self.durations.clone(),
            knobs,
            ..Estimator::new(self.model.clone(), self.goals.clone(), self.options)
        };
        let mut scheduler = Scheduler::new(estimator, self.agenda.clone(), None);
        scheduler.anticipate(outlooks.clone());
        let simulator = Simulator::new(&self.trace, catalog, &faults, control).starting_at(self.start());
        let record = simulator.finish(&mut scheduler, |_| false)?;
        let (jobs, mut delays) =
            (self.trace.iter().map(|submission| &submission.job), vec![Delays::default(); self.rates.len()]);
        for (response, job) in record.responses(jobs.clone().map(|job| job.arrival)).into_iter().zip(jobs) {
            for goal in job.goals.iter() {
                delays[goal] += Delays::of(response, job.seen_by(goal, &self.goals).allowed());
            }
        }
        // The stream has not really ended, so nothing is charged for the idling after it.
        let cost = record.rent(catalog, record.last_finish())
            + self.rates.iter().zip(delays).map(|(rates, delays)| rates.of(delays)).sum::<f64>();
        let distance = steps(&URGENCIES, first.urgency, knobs.urgency)
            + steps(&READINESSES, first.readiness, knobs.readiness)
            + steps(&IDLES, first.idle, knobs.idle)
            + if knobs.heeds_surges { 0 } else { STEPS_TO_IGNORE_SURGES };
        Ok(cost * (1.0 + distance as f64 * STEP_GAIN))
    }
}
