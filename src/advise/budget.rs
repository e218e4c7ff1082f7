//! The tightest goal that a sum of money buys.

use super::tighten::scaled;
use super::{plan_without_tree, responses};
use crate::batch::refine::{Effort, SEARCHABLE, refine};
use crate::problem::limits::{LONGEST_DURATION, check_amount};
use crate::problem::{
    Catalog, Control, Error, Fault, Goal, Instance, Metric, Micros, Plan, Price, Result, Vm, Workload, price,
};
use crate::search::Tolerance;

/// The search ends when its two deadlines are this close, as a ratio.
const PRECISION: f64 = 1.0005;
const MOST_ROUNDS: usize = 40;

pub struct Bought {
    /// Of the model's kind, and hard: with a penalty, a plan might pay that and not meet it.
    pub goal: Goal,
    pub price: Price,
}

struct Search<'a> {
    catalog: &'a Catalog,
    /// The model's goal, made hard. Every other goal is a multiple of it.
    goal: Goal,
    workload: &'a Workload,
    budget: f64,
    control: &'a Control,
}

pub fn fit_budget(
    catalog: &Catalog,
    goal: &Goal,
    workload: &Workload,
    budget: f64,
    control: &Control,
) -> Result<Bought> {
    check_amount("budget", budget)?;
    if workload.queries() == 0 {
        return Err(Error::invalid("an empty workload meets any goal for nothing", "Give at least one query."));
    }
    let search = Search { catalog, goal: Goal::new(goal.metric.clone(), 0.0, 0.0)?, workload, budget, control };
    let instance = workload.instance(catalog, &search.goal)?;
    let deadlines = || catalog.templates.iter().map(|template| goal.deadline_of(template).max(1) as f64);
    let slowest = |kind| instance.types_running(kind).map(|vm_type| instance.alone(kind, vm_type)).max().unwrap_or(0);
    let all_on_one: f64 = instance.present().map(|kind| slowest(kind) as f64 * instance.counts[kind] as f64).sum();
    let loosest = (2.0 * all_on_one / deadlines().fold(f64::MAX, f64::min))
        .min(0.999 * LONGEST_DURATION as f64 / deadlines().fold(1.0, f64::max));

    let (mut best, cost) = search.attempt(loosest)?;
    if cost.is_infinite() {
        let message = "no goal within the limit of 3650 days can be met";
        return Err(Error::new(Fault::Limit, message, "Raise max_vms, or run fewer queries."));
    }
    if cost > budget * (1.0 + 1e-9) {
        return Err(Error::invalid(
            format!("a budget of {budget} buys no plan: the cheapest found, with no deadline, costs {cost:.6}"),
            "Raise the budget, or run fewer queries.",
        ));
    }
    let fastest = |kind| instance.types_running(kind).min_by_key(|&vm_type| instance.alone(kind, vm_type)).unwrap_or(0);
    let alone = instance.present().map(|kind| (Vm::holding(fastest(kind), [kind]), instance.counts[kind]));
    let mut low = search.achieved(&instance, &Plan { vms: alone.collect() });
    let mut high = search.achieved(&instance, &best);
    let mut next = low;
    for _ in 0..MOST_ROUNDS {
        let (plan, cost) = search.attempt(next)?;
        if cost <= budget * (1.0 + 1e-9) {
            (high, best) = (search.achieved(&instance, &plan).min(next), plan);
        } else {
            low = next;
        }
        if high <= low * PRECISION {
            break;
        }
        next = (low * high).sqrt();
    }
    let goal = search.goal_at(high)?;
    Ok(Bought { price: price(&workload.instance(catalog, &goal)?, &best), goal })
}

impl Search<'_> {
    fn goal_at(&self, multiple: f64) -> Result<Goal> {
        scaled(&self.goal, multiple)
    }

    /// A plan under a multiple of the goal, and what to allow for it: infinite if it misses.
    fn attempt(&self, multiple: f64) -> Result<(Plan, f64)> {
        let instance = self.workload.instance(self.catalog, &self.goal_at(multiple)?)?;
        let (mut best, bound) = plan_without_tree(&instance, Effort::Rough, self.control)?;
        // Planning the same goal again may stop anywhere within the tolerance.
        let allowance = |cost: f64| {
            cost + if instance.queries() > SEARCHABLE { Tolerance::CLOSE.gap(&instance, cost) } else { 0.0 }
        };
        if bound <= self.budget && allowance(best.score.money) > self.budget {
            refine(&instance, &mut best, Effort::Best, self.control);
            self.control.check()?;
        }
        let cost = if best.score.violation > 0.0 { f64::INFINITY } else { allowance(best.score.money) };
        Ok((best.plan, cost))
    }

    /// The least multiple of the goal that a plan meets.
    fn achieved(&self, instance: &Instance, plan: &Plan) -> f64 {
        let ratio = |response: Micros, deadline: Micros| response as f64 / deadline as f64;
        match self.goal.metric {
            Metric::Average { deadline } => ratio(responses::mean(instance, plan), deadline),
            Metric::Percentile { fraction, deadline } => {
                ratio(responses::percentile(instance, plan, fraction), deadline)
            }
            Metric::Max { .. } | Metric::PerQuery { .. } => {
                let deadline =
                    |kind: usize| self.goal.deadline_of(&self.catalog.templates[self.workload.kinds[kind].template]);
                let runs = plan.vms.iter().flat_map(|(vm, _)| vm.timed(instance));
                let worst = runs.map(|(run, start, latency)| {
                    ratio(start + latency * run.count as Micros, deadline(run.kind).max(1))
                });
                let worst = worst.fold(0.0, f64::max);
                // A factor is rounded up, so that it reads well and its deadlines still hold.
                match self.goal.metric {
                    Metric::PerQuery { factor: Some(factor), .. } => {
                        (worst * factor * 1e4 - 1e-7).ceil().max(1.0) / 1e4 / factor
                    }
                    _ => worst,
                }
            }
        }
    }
}
