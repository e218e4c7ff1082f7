//! Choosing the scheduler's settings by replaying its recent arrivals.
//!
//! A forecast sees only the jobs that wait. What its decisions are worth to those that come later
//! depends on the stream, so the few settings that weigh this are found by trial. Each round replays
//! the recent arrivals, with the durations that they turned out to have, under the present settings and
//! under each that differs by one step in one setting. It takes each step that gains enough.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::durations::Durations;
use super::job::{Job, QueryId};
use super::outlook::Outlook;
use super::scheduler::Scheduler;
use super::settings::{Knob, Settings};
use super::tariff::{Delays, Rates};
use super::tuning::{Options, TUNING};
use super::world::{Visit, replay};
use crate::learn::Model;
use crate::problem::{Class, Control, Micros, Result, VmType};

/// The recent arrivals, and how long those that have finished took.
#[derive(Default)]
pub struct Tuner {
    visits: VecDeque<(Job, Class)>,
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
    settings: Settings,
    /// What delay costs: the penalty, or the usual price of a shared goal's allowance.
    rates: Rates,
    knobs: Vec<Knob>,
    trace: Vec<Visit>,
}

impl Tuner {
    pub fn arrive(&mut self, job: Job) {
        if self.unfinished.contains_key(&job.id) {
            return;
        }
        if self.visits.len() == TUNING.tuner.arrivals_replayed
            && let Some((oldest, _)) = self.visits.pop_front()
        {
            self.unfinished.remove(&oldest.id);
        }
        self.visits.push_back((job, job.class));
        self.unfinished.insert(job.id, self.arrivals);
        self.arrivals += 1;
    }

    /// `alone` is its duration without the slowdown, which a replay puts back.
    pub fn finish(&mut self, id: QueryId, vm_type: usize, alone: Micros) {
        if let Some(number) = self.unfinished.remove(&id) {
            let index = self.visits.len() - (self.arrivals - number);
            let (job, actual) = &mut self.visits[index];
            *actual = Class { own: Some((alone.max(1), vm_type)), ..job.class };
        }
    }

    /// The next round, if it is due. Rounds grow rarer as more is known, so they cost little in all.
    pub fn take_trial(&mut self, outlook: &Outlook) -> Option<Trial> {
        let gap = (TUNING.tuner.round_growth * self.tuned_after as f64) as usize;
        if self.arrivals < self.tuned_after + gap.clamp(TUNING.tuner.round_gaps.0, TUNING.tuner.round_gaps.1) {
            return None;
        }
        self.tuned_after = self.arrivals;
        let mut trace: Vec<(Job, Class)> = self.visits.iter().copied().collect();
        trace.sort_by_key(|(job, _)| job.arrival);
        let first = trace[0].0.arrival;
        // A stream must outlast its deadlines and its boots a few times over to show what pays.
        let boot = outlook.vm_types().iter().map(VmType::lead_time).min().unwrap_or(0);
        let allowed = trace.iter().map(|(job, _)| job.allowed() as f64).sum::<f64>() / trace.len() as f64;
        if ((trace[trace.len() - 1].0.arrival - first) as f64) < TUNING.tuner.least_span * (allowed + boot as f64) {
            return None;
        }
        let from_zero = |((job, actual), id): ((Job, Class), QueryId)| {
            let (arrival, deadline) = (job.arrival - first, job.deadline - first);
            let job = Job { id, arrival, release: arrival, deadline, ..job };
            Visit { job, actual, submitted: arrival, after: Vec::new() }
        };
        let trace: Vec<Visit> = trace.into_iter().zip(0..).map(from_zero).collect();
        let Outlook { model, durations, options, settings, .. } = outlook;
        // A long history is dear to replay, so the knobs take turns. After a restart, none has had one.
        let all = Knob::all(model, outlook.ledger.is_shared());
        let turns = if self.turns == 0 {
            all.len()
        } else {
            (TUNING.tuner.arrivals_a_round / (2 * trace.len())).clamp(1, all.len())
        };
        let knobs = all.iter().cycle().skip(self.turns % all.len()).take(turns).copied().collect();
        self.turns += turns;
        Some(Trial {
            model: model.clone(),
            durations: durations.clone(),
            options: *options,
            settings: *settings,
            rates: outlook.ledger.usual_rates(),
            knobs,
            trace,
        })
    }
}

impl Trial {
    pub fn run(&self, control: &Control) -> Result<Settings> {
        let (mut settings, types) = (self.settings, self.cheapest_types());
        let mut cost = self.cost(settings, control)?;
        // A gain within the noise of so many arrivals is none.
        let noise = TUNING.tuner.least_gain / (self.trace.len() as f64).sqrt();
        for &knob in &self.knobs {
            let neighbours = settings.neighbours(knob, &types);
            let costs = control.map(&neighbours, |&neighbour| self.cost(neighbour, control))?;
            let mut to_beat = cost * (1.0 - noise);
            for (other, neighbour) in costs.into_iter().zip(neighbours) {
                let other = other?;
                if other < to_beat {
                    (cost, to_beat, settings) = (other, other, neighbour);
                }
            }
        }
        Ok(settings)
    }

    /// The few types on which the whole trace would cost least to run.
    fn cheapest_types(&self) -> Vec<usize> {
        let catalog = &self.model.catalog;
        let cost = |vm_type: usize| {
            let time: f64 = self.trace.iter().map(|visit| visit.job.class.latency(catalog, vm_type) as f64).sum();
            time * catalog.vm_types[vm_type].slot_price_per_micro()
        };
        let mut types: Vec<(f64, usize)> =
            (0..catalog.vm_types.len()).map(|vm_type| (cost(vm_type), vm_type)).collect();
        types.sort_by(|a, b| a.0.total_cmp(&b.0));
        types.into_iter().take(TUNING.tuner.types_tried).map(|(_, vm_type)| vm_type).collect()
    }

    fn cost(&self, settings: Settings, control: &Control) -> Result<f64> {
        let outlook =
            Outlook { durations: self.durations.clone(), settings, ..Outlook::new(self.model.clone(), self.options) };
        let mut scheduler = Scheduler::new(outlook, None);
        let history = replay(&mut scheduler, &self.trace, &self.model.catalog, control, |_| {})?;
        // The stream has not really ended, so nothing is charged for the idling after it.
        let rent = history.rent(&self.model.catalog, history.last_finish());
        let mut delays = Delays::default();
        for (response, Visit { job, .. }) in history.responses(&self.trace).into_iter().zip(&self.trace) {
            delays += Delays::of(response, job.allowed());
        }
        Ok(settings.handicap() * (rent + self.rates.of(delays)))
    }
}
