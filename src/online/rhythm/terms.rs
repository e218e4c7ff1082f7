//! What the past is replayed with: one class on one VM type, the price of delay, and queries like those that were counted.

use std::sync::Arc;

use super::memory::Load;
use crate::online::estimate::{Delays, Rates};
use crate::online::job::{Job, Tier};
use crate::problem::classes::{ClassId, GoalSet};
use crate::problem::duration::{MINUTE, from_seconds, scale};
use crate::problem::{Catalog, Goals, Kind, Micros, SECOND, VmType};

/// A minute with more arrivals than this is replayed as if only these had come, each that much longer.
const MOST_QUERIES: u32 = 20_000;
/// A query that can wait for this many boots has no use for a VM that is rented ahead.
const PATIENT_BOOTS: Micros = 5;

/// In a model with classes, no VM is held for *patient* queries, which are better off in the slots that others pay for.
pub fn is_patient(goals: &Goals, allowed: Micros, duration: Micros, lead_time: Micros) -> bool {
    goals.has_classes() && allowed - duration > PATIENT_BOOTS * lead_time
}

#[derive(Clone)]
pub struct Terms {
    /// Its lead time is the one that has been measured.
    pub vm_type: VmType,
    /// The slots of the machines that cost nothing.
    pub owned_slots: usize,
    pub class: ClassId,
    pub goals: Arc<Goals>,
    /// By goal.
    pub rates: Vec<Rates>,
    pub patience: f64,
    /// Of each template that it can run, in order: its latency alone, its deviation as a share of that, and its number.
    pub templates: Vec<(Micros, f64, usize)>,
}

#[derive(Clone, Copy)]
pub struct Query {
    pub arrival: Micros,
    pub duration: Micros,
    pub allowed: Micros,
    kind: Kind,
    goals: GoalSet,
}

impl Terms {
    pub fn templates_of(catalog: &Catalog, vm_type: usize) -> Vec<(Micros, f64, usize)> {
        let mut templates = Vec::new();
        for (number, template) in catalog.templates.iter().enumerate() {
            if let Some(latency) = template.latencies[vm_type] {
                templates.push((latency, template.stddevs[vm_type] as f64 / latency as f64, number));
            }
        }
        templates.sort_by_key(|&(latency, ..)| latency);
        templates
    }

    /// What a VM costs before it runs anything.
    pub fn start_up(&self) -> f64 {
        self.vm_type.bill(self.vm_type.lead_time())
    }

    pub fn price_per_minute(&self) -> f64 {
        self.vm_type.price_per_micro() * MINUTE as f64
    }

    /// What it costs that a query waits this long.
    pub fn harm(&self, query: &Query, wait: Micros) -> f64 {
        let harm = |goal: usize| {
            let allowed = self.goals.allowed_by(goal, query.kind).max(1);
            let cost = |response: Micros| self.rates[goal].of(Delays::of(response, allowed));
            cost(wait + query.duration) - cost(query.duration)
        };
        query.goals.iter().map(harm).sum()
    }

    /// A job of the template that is nearest in length to those of a load, that length, and its deviation. `at` is when
    /// the load's minute began.
    fn typical(&self, load: &Load, at: Micros) -> (Job, Micros, f64) {
        let mean = from_seconds(f64::from(load.work) / f64::from(load.queries.min(MOST_QUERIES)));
        let after = self.templates.partition_point(|&(latency, ..)| latency < mean);
        let near = &self.templates[after.saturating_sub(1)..(after + 1).min(self.templates.len())];
        let (_, deviation, template) =
            near.iter().copied().min_by_key(|(latency, ..)| (latency - mean).abs()).unwrap_or_default();
        (Job::new(0, Kind { class: load.class, ..Kind::of_template(template) }, at, &self.goals), mean, deviation)
    }

    /// `None` if the load is another class's, or patient.
    pub fn tier(&self, load: &Load, at: Micros) -> Option<Tier> {
        if load.class != self.class {
            return None;
        } else if !self.goals.has_classes() {
            return Some(0);
        }
        let (job, mean, _) = self.typical(load, at);
        (!is_patient(&self.goals, job.allowed(), mean, self.vm_type.lead_time())).then_some(job.tier)
    }

    /// A minute's queries from `start` on, half shorter and half longer than their mean.
    pub fn queries(&self, start: Micros, load: &Load, at: Micros) -> impl Iterator<Item = Query> {
        let (count, (job, mean, deviation)) = (load.queries.min(MOST_QUERIES), self.typical(load, at));
        let (first, span) = (start + Micros::from(load.first) * SECOND, Micros::from(load.last - load.first) * SECOND);
        (0..count).map(move |number| {
            let sign = if number % 2 == 1 { -1.0 } else { f64::from(number + 1 < count) };
            let duration = scale(mean, self.vm_type.slowdown * (1.0 + sign * deviation.min(1.0) / 2.0));
            let arrival = first + span * Micros::from(number) / Micros::from(count.max(2) - 1);
            Query { arrival, duration, allowed: job.allowed(), kind: job.kind, goals: job.goals }
        })
    }
}
