//! Workloads: the queries to plan, sorted into kinds of identical ones.

use rustc_hash::FxHashMap;

use super::classes::{ClassId, NO_CLASS};
use super::duration::{self, DAY};
use super::error::quoted;
use super::limits::{self, LONGEST_DURATION, check_duration};
use super::{Catalog, Error, Goal, Instance, Micros, NEVER, Result};

/// Queries that no plan can tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Kind {
    pub template: usize,
    /// A latency of the query's own, and the VM type it refers to.
    pub own: Option<(Micros, usize)>,
    /// The response time that it is allowed, in place of the goal's. It may have run out already.
    pub deadline: Option<Micros>,
    pub class: ClassId,
}

impl Kind {
    pub fn of_template(template: usize) -> Self {
        Self { template, own: None, deadline: None, class: NO_CLASS }
    }

    /// The response time that it is allowed: its own, or else the goal's.
    pub fn allowed(&self, catalog: &Catalog, goal: &Goal) -> Micros {
        self.deadline.unwrap_or_else(|| goal.deadline_of(&catalog.templates[self.template]))
    }

    /// The kind of a query given by its template, its latency, or both.
    pub fn resolve(
        catalog: &Catalog,
        template: Option<&str>,
        latency: Option<Micros>,
        vm_type: Option<&str>,
    ) -> Result<Self> {
        let template = template.map(|name| catalog.template(name)).transpose()?;
        let vm_type = vm_type.map(|name| catalog.vm_type(name)).transpose()?;
        let Some(latency) = latency else {
            return template.map(Self::of_template).ok_or_else(|| {
                Error::invalid(
                    "the query has neither a template nor a latency",
                    r#"Write entries like {"template": "report"} or {"latency": "95 s"}."#,
                )
            });
        };
        check_duration("latency", latency)?;
        let vm_type = vm_type.unwrap_or_else(|| catalog.cheapest_type(template));
        template
            .or_else(|| catalog.nearest_template(latency, vm_type))
            .filter(|&template| catalog.templates[template].latencies[vm_type].is_some())
            .map(|template| Self { own: Some((latency, vm_type)), ..Self::of_template(template) })
            .ok_or_else(|| {
                Error::invalid(
                    format!("VM type {} cannot run the query", quoted(&catalog.vm_types[vm_type].name)),
                    "Give its latency on a VM type that can.",
                )
            })
    }

    pub fn runs_on(&self, catalog: &Catalog, vm_type: usize) -> bool {
        catalog.templates[self.template].latencies[vm_type].is_some()
    }

    /// The expected latency with all slots busy. On other VM types an own latency scales as its template's does.
    pub fn latency(&self, catalog: &Catalog, vm_type: usize) -> Micros {
        self.padded(catalog, vm_type, 0.0)
    }

    /// The expected latency plus the model's headroom.
    pub fn planned_latency(&self, catalog: &Catalog, vm_type: usize) -> Micros {
        self.padded(catalog, vm_type, catalog.headroom)
    }

    fn padded(&self, catalog: &Catalog, vm_type: usize, stddevs: f64) -> Micros {
        let template = &catalog.templates[self.template];
        let Some(latency) = template.latencies[vm_type] else { return NEVER };
        let padded = latency + duration::scale(template.stddevs[vm_type], stddevs);
        let scaled = match self.own.and_then(|(own, on)| Some((own, template.latencies[on]?))) {
            Some((own, usual)) => duration::scale(own, padded as f64 / usual as f64),
            None => padded,
        };
        let slowdown = catalog.vm_types[vm_type].slowdown;
        // Scaling rounds a time of many years, even by 1.
        let slowed = if slowdown == 1.0 { scaled } else { duration::scale(scaled, slowdown) };
        slowed.clamp(1, LONGEST_DURATION)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Workload {
    /// In sorted order, so that the order of a list's entries does not change its plan.
    pub kinds: Vec<Kind>,
    pub counts: Vec<u64>,
    /// For a list, the ids of each kind's queries.
    pub ids: Option<Vec<Vec<Option<i64>>>>,
}

impl Workload {
    /// From a count for each template.
    pub fn of_counts(counts: &[u64]) -> Self {
        let present = counts.iter().enumerate().filter(|(_, count)| **count > 0);
        let (kinds, counts) = present.map(|(template, &count)| (Kind::of_template(template), count)).unzip();
        Self { kinds, counts, ids: None }
    }

    pub fn of_list(entries: impl IntoIterator<Item = (Kind, Option<i64>)>) -> Self {
        let mut by_kind: FxHashMap<Kind, Vec<Option<i64>>> = FxHashMap::default();
        entries.into_iter().for_each(|(kind, id)| by_kind.entry(kind).or_default().push(id));
        let mut sorted: Vec<_> = by_kind.into_iter().collect();
        sorted.sort_unstable_by_key(|(kind, _)| *kind);
        let (kinds, ids): (_, Vec<_>) = sorted.into_iter().unzip();
        Self { kinds, counts: ids.iter().map(|ids| ids.len() as u64).collect(), ids: Some(ids) }
    }

    pub fn queries(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub fn has_deadlines(&self) -> bool {
        self.kinds.iter().any(|kind| kind.deadline.is_some())
    }

    pub fn instance(&self, catalog: &Catalog, goal: &Goal) -> Result<Instance> {
        if self.has_deadlines() {
            goal.check_own_deadline()?;
        }
        limits::LATENCY_CELLS.check((self.kinds.len() * catalog.vm_types.len()) as u64)?;
        if self.queries() > 50_000 {
            limits::check_memory(160 * self.queries() + 32 * (self.kinds.len() * catalog.vm_types.len()) as u64)?;
        }
        let instance = Instance::of(catalog, goal, &self.kinds, self.counts.clone());
        let slowest =
            |kind| instance.types_running(kind).map(|vm_type| instance.latency(kind, vm_type)).max().unwrap_or(0);
        let work: f64 = instance.present().map(|kind| slowest(kind) as f64 * self.counts[kind] as f64).sum();
        limits::WORK_YEARS.check((work / (365 * DAY) as f64) as u64)?;
        Ok(instance)
    }
}
