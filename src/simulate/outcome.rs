//! What a simulated run cost, as a whole and in part.

use std::ops::Range;

use super::Simulation;
use crate::online::autoscale::Reason;
use crate::online::sim::{Record, Rental};
use crate::problem::{Arrival, Catalog, Goals, Kind, Micros, NEVER, Price};
use crate::search::bound;

/// The span that holds all of a run.
pub const WHOLE_RUN: Range<Micros> = Micros::MIN..Micros::MAX;

#[derive(Clone, Debug)]
pub struct Outcome {
    /// In order of request.
    pub vms: Vec<Rental>,
    pub price: Price,
    pub lower_bound: f64,
    /// Decisions that placed a query or moved one.
    pub placements: u64,
}

impl Outcome {
    /// A VM's bill is spread evenly over its life.
    pub fn rent_within(&self, catalog: &Catalog, span: Range<Micros>) -> f64 {
        let part = |vm: &Rental| {
            let held = vm.released - vm.requested;
            let within = vm.released.clamp(span.start, span.end) - vm.requested.clamp(span.start, span.end);
            catalog.vm_types[vm.vm_type].bill(held) * (within as f64 / held.max(1) as f64)
        };
        self.vms.iter().map(part).fold(0.0, |sum, part| sum + part)
    }

    /// Each query's kind, arrival and response time.
    pub fn finished<'a>(&'a self, arrivals: &'a [Arrival]) -> impl Iterator<Item = (Kind, Micros, Micros)> + 'a {
        self.vms.iter().flat_map(|vm| &vm.runs).map(|run| arrivals[run.query].finishing(run.finish))
    }

    /// The share of the VMs that were rented on the tree's plan; `None` if there were none at all.
    pub fn tree_share(&self) -> Option<f64> {
        let by_tree = self.vms.iter().filter(|vm| vm.reason == Reason::TreePlan).count();
        (!self.vms.is_empty()).then(|| by_tree as f64 / self.vms.len() as f64)
    }
}

impl Simulation<'_> {
    /// The goals judged on the arrivals of a span, and the rent of that span.
    pub fn price_within(&self, outcome: &Outcome, goals: &Goals, span: Range<Micros>) -> Price {
        if span == WHOLE_RUN && *goals == self.goals() {
            return outcome.price;
        }
        let (catalog, queries) = (&self.model.catalog, outcome.finished(self.arrivals));
        let lateness = goals.judge(catalog, queries.filter(|(_, arrival, _)| span.contains(arrival)));
        let mut price = Price { rental: outcome.rent_within(catalog, span), ..lateness };
        price.score.money = price.total();
        price
    }

    pub fn outcome(&self, record: Record) -> Outcome {
        let Self { model, arrivals, .. } = self;
        let responses = arrivals.iter().zip(record.responses(arrivals.iter().map(Arrival::release)));
        let queries = responses.map(|(arrival, response)| (arrival.kind, arrival.release(), response));
        let mut price = self.goals().judge(&model.catalog, queries);
        let vm_types = &model.catalog.vm_types;
        price.vms = record.vms.len() as u64;
        price.startup = record.vms.iter().map(|vm| vm_types[vm.vm_type].startup_cost).fold(0.0, |sum, cost| sum + cost);
        price.rental = record.rent(&model.catalog, Micros::MAX);
        price.makespan = record.last_finish();
        price.score.money = price.total();

        let least_running = |kind: &Kind| {
            let costs = vm_types
                .iter()
                .enumerate()
                .map(|(vm_type, vm)| (kind.latency(&model.catalog, vm_type), vm.slot_price_per_micro()));
            costs
                .filter(|&(latency, _)| latency < NEVER)
                .map(|(latency, price)| price * latency as f64)
                .fold(f64::INFINITY, f64::min)
        };
        let lower_bound = if arrivals.is_empty() {
            0.0
        } else {
            bound::one_vm_or_more(vm_types, arrivals.iter().map(|arrival| least_running(&arrival.actual)).sum())
        };
        Outcome { vms: record.vms, lower_bound: lower_bound.min(price.total()), price, placements: record.placements }
    }
}
