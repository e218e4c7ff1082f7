//! What each template costs on average, so that a batch can be costed without planning it.

use serde::{Deserialize, Serialize};

use super::plan_without_tree;
use crate::batch::refine::{Effort, refine};
use crate::learn::model::{from_json, to_json};
use crate::problem::{Catalog, Control, Error, Goal, Instance, Kind, Plan, Result, Target, Workload, price, whole_vms};
use crate::search::Incumbent;

const SMALLEST_BATCH: u64 = 1000;
const LARGEST_BATCH: u64 = 300_000;

/// Average costs at several batch sizes. They differ with size where a batch rents few VMs, where
/// caps bind, and where one penalty is shared by the whole batch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Costs(Vec<AtSize>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct AtSize {
    queries: u64,
    by_template: Vec<f64>,
}

/// About `queries` queries, with as many of each template as of any other.
pub fn even_mix(catalog: &Catalog, queries: u64) -> Workload {
    let templates = catalog.templates.len();
    Workload::of_counts(&vec![queries.div_ceil(templates as u64); templates])
}

/// Each kind's average share of the plan's cost. A VM's bill is split by running time, and the
/// penalty evenly.
pub fn attribute(instance: &Instance, plan: &Plan) -> Vec<f64> {
    let mut costs = vec![0.0; instance.kinds()];
    for (whole_vm, alike) in whole_vms(instance, plan) {
        let per_micro = whole_vm.bill(instance) * alike as f64 / whole_vm.work(instance) as f64;
        for &(slot, copies) in &whole_vm.slots {
            for (run, _, latency) in slot.timed(instance) {
                costs[run.kind] += per_micro * latency as f64 * (run.count * copies) as f64;
            }
        }
    }
    let penalty = price(instance, plan).penalty / instance.queries() as f64;
    costs.iter().zip(&instance.counts).map(|(cost, &count)| cost / count.max(1) as f64 + penalty).collect()
}

impl Costs {
    pub fn measure(catalog: &Catalog, goal: &Goal, control: &Control) -> Result<Self> {
        control.begin("pricing the templates", 0);
        let mut workload = even_mix(catalog, SMALLEST_BATCH);
        let mut instance = workload.instance(catalog, goal)?;
        let mut best = plan_without_tree(&instance, Effort::Rough, control)?.0;
        let mut sizes = Vec::new();
        loop {
            sizes.push(AtSize { queries: instance.queries(), by_template: attribute(&instance, &best.plan) });
            let shares_penalty = !instance.penalty.is_hard() && !matches!(instance.target, Target::Each { .. });
            let is_capped = catalog.vm_types.iter().any(|vm| vm.max_vms.is_some());
            let is_settled = price(&instance, &best.plan).vms >= 300 && !shares_penalty && !is_capped;
            if is_settled || instance.queries() >= LARGEST_BATCH {
                return Ok(Self(sizes));
            }
            workload.counts.iter_mut().for_each(|count| *count *= 3);
            let Ok(larger) = workload.instance(catalog, goal) else { return Ok(Self(sizes)) };
            instance = larger;
            best.plan.vms.iter_mut().for_each(|(_, copies)| *copies *= 3);
            if best.plan.is_valid_for(&instance) {
                best = Incumbent::new(&instance, best.plan);
                refine(&instance, &mut best, Effort::Brief, control);
                control.check()?;
            } else {
                best = plan_without_tree(&instance, Effort::Brief, control)?.0;
            }
        }
    }

    pub fn estimate(&self, catalog: &Catalog, workload: &Workload) -> f64 {
        let cost_at = |size: &AtSize| {
            let of_kind = |(kind, &count): (&Kind, &u64)| {
                let usual = |on: usize| catalog.templates[kind.template].latencies[on];
                let scale = kind.own.and_then(|(own, on)| Some(own as f64 / usual(on)? as f64)).unwrap_or(1.0);
                size.by_template[kind.template] * scale * count as f64
            };
            workload.kinds.iter().zip(&workload.counts).map(of_kind).fold(0.0, |sum, cost| sum + cost)
        };
        let queries = workload.queries();
        let above = self.0.partition_point(|size| size.queries <= queries);
        match (self.0[..above].last(), self.0.get(above)) {
            (Some(low), Some(high)) => {
                let way = (queries as f64 / low.queries as f64).log(high.queries as f64 / low.queries as f64);
                cost_at(low).powf(1.0 - way) * cost_at(high).powf(way)
            }
            (low, high) => low.or(high).map_or(0.0, cost_at),
        }
    }

    pub fn store(&self) -> String {
        to_json(self)
    }

    pub fn load(json: &str, catalog: &Catalog) -> Result<Self> {
        let Self(sizes) = from_json("costs", json)?;
        let is_sound = |size: &AtSize| {
            size.queries > 0
                && size.by_template.iter().all(|&cost| cost >= 0.0)
                && size.by_template.len() == catalog.templates.len()
        };
        if sizes.is_empty() || !sizes.iter().all(is_sound) || !sizes.is_sorted_by(|a, b| a.queries < b.queries) {
            return Err(Error::damaged("its average costs do not match its templates"));
        }
        Ok(Self(sizes))
    }
}
