//! What a policy would cost on a list of arrivals.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::adaptive::Adaptive;
use super::autoscale::Reason;
use super::job::Job;
use super::options::Options;
use super::policy::Policy;
use super::rivals::{Baseline, Paper, Rival};
use super::sim::{Record, Rental, Submission, replay};
use crate::learn::{Model, Samples};
use crate::problem::duration::DAY;
use crate::problem::error::quoted;
use crate::problem::limits::{WORK_YEARS, check_delay};
use crate::problem::precedence::{earliest_finishes, topological_order};
use crate::problem::reach::{Promise, Reach};
use crate::problem::{
    Arrival, Catalog, Class, Control, Error, Goal, Instance, Micros, NEVER, Plan, Price, Result, Vm, VmType, price,
};
use crate::search::bound;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Choice {
    Wisedb,
    Tree,
    Greedy,
    Threshold { queue_length: usize, idle: Micros },
    Fixed,
}

impl Choice {
    /// The last two are the threshold policy's settings.
    pub fn new(name: &str, queue_length: i64, idle: Micros) -> Result<Self> {
        Ok(match name.to_lowercase().as_str() {
            "wisedb" => Self::Wisedb,
            "tree" => Self::Tree,
            "greedy" => Self::Greedy,
            "fixed" => Self::Fixed,
            "threshold" if queue_length < 1 => {
                return Err(Error::invalid(
                    format!("queue_length must be at least 1, not {queue_length}"),
                    "1 adds a VM as soon as a query waits.",
                ));
            }
            "threshold" => Self::Threshold { queue_length: queue_length as usize, idle: check_delay("idle", idle)? },
            _ => {
                return Err(Error::invalid(
                    format!("unknown policy {}", quoted(name)),
                    "Use wisedb, tree, greedy, threshold or fixed.",
                ));
            }
        })
    }
}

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
    /// The share of the VMs that were rented on the tree's plan; `None` if there were none at all.
    pub fn tree_share(&self) -> Option<f64> {
        let by_tree = self.vms.iter().filter(|vm| vm.reason == Reason::TreePlan).count();
        (!self.vms.is_empty()).then(|| by_tree as f64 / self.vms.len() as f64)
    }
}

pub struct Simulation<'a> {
    pub model: Arc<Model>,
    pub arrivals: &'a [Arrival],
    pub control: &'a Control,
}

impl Simulation<'_> {
    pub fn run(&self, choice: Choice, samples: Samples, options: Options) -> Result<Outcome> {
        self.check_size()?;
        if self.arrivals.iter().any(|arrival| arrival.class.deadline.is_some()) {
            self.model.goal.check_own_deadline()?;
        }
        let on_any_type = |rule| {
            let types = self.model.catalog.vm_types.len();
            let choices = (0..types).map(Some).chain((types > 1).then_some(None));
            self.best_of(choices, |preferred| self.baseline(rule, preferred))
        };
        match choice {
            Choice::Wisedb => self.replay(&mut Adaptive::new(self.model.clone(), samples, options), |policy| {
                // A chore that fails leaves what is at hand in use, as it does in the worker.
                if let Some(Ok(done)) = policy.take_chore().map(|chore| chore.run(self.control)) {
                    policy.adopt(done);
                }
            }),
            Choice::Tree => self.replay(&mut Paper::new(self.model.clone(), samples, options), |policy| {
                if let Some(Ok(model)) = policy.trees.take_training().map(|training| training.run(self.control)) {
                    policy.trees.add(model);
                }
            }),
            Choice::Greedy => self.baseline(Rival::FirstFit, None),
            Choice::Threshold { queue_length, idle } => on_any_type(Rival::Threshold { queue_length, idle }),
            Choice::Fixed => self.best_of(0..self.model.catalog.vm_types.len(), |vm_type| self.best_fixed(vm_type)),
        }
    }

    /// Bounds every time in the run, even if one VM should run everything.
    fn check_size(&self) -> Result<()> {
        let catalog = &self.model.catalog;
        let slowest = |arrival: &Arrival| {
            let on =
                |vm_type| arrival.class.planned_latency(catalog, vm_type).max(arrival.actual.latency(catalog, vm_type));
            (0..catalog.vm_types.len()).map(on).filter(|&latency| latency < NEVER).max().unwrap_or(0) as f64
        };
        WORK_YEARS.check((self.arrivals.iter().map(slowest).sum::<f64>() / (365 * DAY) as f64) as u64)
    }

    fn best_of<T>(&self, options: impl Iterator<Item = T>, run: impl Fn(T) -> Result<Outcome>) -> Result<Outcome> {
        let outcomes = options.map(run).collect::<Result<Vec<_>>>()?;
        Ok(outcomes.into_iter().min_by(|a, b| a.price.score.total_cmp(&b.price.score)).expect("there is a VM type"))
    }

    fn baseline(&self, rule: Rival, preferred: Option<usize>) -> Result<Outcome> {
        self.replay(&mut Baseline::new(self.model.clone(), rule, preferred), |_| {})
    }

    /// Lateness falls and rent rises with the fleet's size, so the search doubles and then narrows.
    fn best_fixed(&self, vm_type: usize) -> Result<Outcome> {
        let boot = self.model.catalog.vm_types[vm_type].lead_time();
        let first = self.arrivals.iter().map(Arrival::release).min().unwrap_or(0);
        let (from, queries) = ((first - boot).max(0), self.arrivals.len());
        let with = |vms: usize| self.baseline(Rival::Fixed { vms, from, queries }, Some(vm_type));
        let (mut vms, mut best, mut step) = (1_usize, with(1)?, 1);
        let mut tried = BTreeSet::from([vms]);
        while step > 0 {
            let mut has_moved = false;
            for size in [vms + step, vms.saturating_sub(step)].into_iter().filter(|size| (1..=queries).contains(size)) {
                if !tried.insert(size) {
                    continue;
                }
                let outcome = with(size)?;
                if outcome.price.score.beats(best.price.score) {
                    (vms, best, has_moved) = (size, outcome, true);
                    break;
                }
            }
            step = if has_moved { step * 2 } else { step / 2 };
        }
        Ok(best)
    }

    fn replay<P: Policy>(&self, policy: &mut P, between: impl FnMut(&mut P)) -> Result<Outcome> {
        let submission = |(id, arrival): (usize, &Arrival)| {
            let job = Job::new(id as i64, arrival.class, arrival.release(), &self.model);
            Submission { job, actual: arrival.actual, submitted: arrival.at, after: arrival.after.clone() }
        };
        let trace: Vec<Submission> = self.arrivals.iter().enumerate().map(submission).collect();
        let history = replay(policy, &trace, &self.model.catalog, self.control, between)?;
        Ok(self.outcome(history, &trace))
    }

    fn outcome(&self, history: Record, trace: &[Submission]) -> Outcome {
        let Self { model, arrivals, .. } = self;
        let classes: Vec<Class> =
            arrivals.iter().map(|arrival| Class { deadline: arrival.class.deadline, ..arrival.actual }).collect();
        let mut price = judge(&model.catalog, &model.goal, &classes, history.responses(trace));
        let vm_types = &model.catalog.vm_types;
        price.vms = history.vms.len() as u64;
        price.startup =
            history.vms.iter().map(|vm| vm_types[vm.vm_type].startup_cost).fold(0.0, |sum, cost| sum + cost);
        price.rental = history.rent(&model.catalog, Micros::MAX);
        price.makespan = history.last_finish();
        price.score.money = price.total();

        let least_running = |class: &Class| {
            let costs = vm_types
                .iter()
                .enumerate()
                .map(|(vm_type, vm)| (class.latency(&model.catalog, vm_type), vm.slot_price_per_micro()));
            costs
                .filter(|&(latency, _)| latency < NEVER)
                .map(|(latency, price)| price * latency as f64)
                .fold(f64::INFINITY, f64::min)
        };
        let lower_bound = if arrivals.is_empty() {
            0.0
        } else {
            bound::one_vm_or_more(vm_types, classes.iter().map(least_running).sum())
        };
        Outcome { vms: history.vms, lower_bound: lower_bound.min(price.total()), price, placements: history.placements }
    }
}

/// The penalty for these response times. They are priced as a batch is, on free VMs that each
/// take one of them.
pub fn judge(catalog: &Catalog, goal: &Goal, classes: &[Class], responses: Vec<Micros>) -> Price {
    let (target, penalty) = Instance::target_of(catalog, goal, classes, classes.len() as u64);
    let judged = Instance::new([VmType::new("", 0.0, 0.0)].into(), responses, vec![1; classes.len()], target, penalty);
    price(&judged, &Plan { vms: (0..classes.len()).map(|query| (Vm::holding(0, [query]), 1)).collect() })
}

/// Says which job, of those with a deadline, a start time or parents, no policy could finish in time.
pub fn hopeless_deadline(model: &Model, arrivals: &[Arrival]) -> Option<String> {
    let Model { catalog, goal, .. } = model;
    let is_step =
        |arrival: &Arrival| arrival.class.deadline.is_some() || arrival.run_at.is_some() || !arrival.after.is_empty();
    if goal.is_shared() || !arrivals.iter().any(is_step) {
        return None;
    }
    let reach = Reach::new(catalog, arrivals[0].at);
    let parents: Vec<&[usize]> = arrivals.iter().map(|arrival| arrival.after.as_slice()).collect();
    let finish = |job: usize, ready: Micros| reach.finish(arrivals[job].class, ready.max(arrivals[job].release()));
    let finishes = earliest_finishes(&topological_order(&parents).ok()?, &parents, finish);
    let promise = |((arrival, finish), place): ((&Arrival, Micros), i64)| {
        let deadline = arrival.release() + arrival.class.allowed(catalog, goal);
        is_step(arrival).then_some(Promise { id: arrival.id.unwrap_or(place), class: arrival.class, finish, deadline })
    };
    reach.warning(arrivals.iter().zip(finishes).zip(1..).filter_map(promise).collect())
}
