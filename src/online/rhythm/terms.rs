//! What the past is replayed with: one VM type, the price of delay, and queries like those that were counted.

use super::memory::Load;
use crate::learn::Model;
use crate::online::estimate::{Delays, Rates};
use crate::online::job::Job;
use crate::problem::duration::{MINUTE, from_seconds, scale};
use crate::problem::{Kind, Micros, SECOND, VmType};

/// A minute with more arrivals than this is replayed as if only these had come, each that much longer.
const MOST_QUERIES: u32 = 20_000;

#[derive(Clone)]
pub struct Terms {
    /// Its lead time is the one that has been measured.
    pub vm_type: VmType,
    /// The slots of the machines that cost nothing.
    pub owned_slots: usize,
    pub rates: Rates,
    pub patience: f64,
    /// Of each template that it can run, in order: its latency alone, its deviation as a share of that, and the
    /// response that it is allowed.
    pub templates: Vec<(Micros, f64, Micros)>,
}

#[derive(Clone, Copy)]
pub struct Query {
    pub arrival: Micros,
    pub duration: Micros,
    pub allowed: Micros,
}

impl Terms {
    pub fn templates_of(model: &Model, vm_type: usize) -> Vec<(Micros, f64, Micros)> {
        let mut templates = Vec::new();
        for (number, template) in model.catalog.templates.iter().enumerate() {
            if let Some(latency) = template.latencies[vm_type] {
                let allowed = Job::new(0, Kind::of_template(number), 0, model).allowed();
                templates.push((latency, template.stddevs[vm_type] as f64 / latency as f64, allowed));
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
        let cost = |response: Micros| self.rates.of(Delays::of(response, query.allowed));
        cost(wait + query.duration) - cost(query.duration)
    }

    /// A minute's queries, taken to be of the template that is nearest in length, half shorter and half longer.
    pub fn queries(&self, start: Micros, load: &Load) -> impl Iterator<Item = Query> {
        let count = load.queries.min(MOST_QUERIES);
        let mean = from_seconds(f64::from(load.work) / f64::from(count));
        let after = self.templates.partition_point(|&(latency, ..)| latency < mean);
        let near = &self.templates[after.saturating_sub(1)..(after + 1).min(self.templates.len())];
        let (_, deviation, allowed) =
            near.iter().copied().min_by_key(|(latency, ..)| (latency - mean).abs()).unwrap_or_default();
        let (first, span) = (start + Micros::from(load.first) * SECOND, Micros::from(load.last - load.first) * SECOND);
        (0..count).map(move |number| {
            let sign = if number % 2 == 1 { -1.0 } else { f64::from(number + 1 < count) };
            let duration = scale(mean, self.vm_type.slowdown * (1.0 + sign * deviation.min(1.0) / 2.0));
            Query { arrival: first + span * Micros::from(number) / Micros::from(count.max(2) - 1), duration, allowed }
        })
    }
}
