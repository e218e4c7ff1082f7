//! What a policy would cost on a list of arrivals: the worker's own, or one of its [`rivals`].
//!
//! Each runs in the online scheduler's simulator, and its responses are priced as a batch's are.

pub mod rivals;

use std::sync::Arc;

use self::rivals::{
    FirstFit, IDLE_SECONDS, Paper, QUEUE_LENGTHS, Threshold, Thresholds, best_fixed_size, homes, run_fixed,
};
use crate::learn::{Model, Samples};
use crate::online::autoscale::Reason;
use crate::online::sim::{Faults, NoWorker, Record, Rental, Simulator, Submission};
use crate::online::{Adaptive, Job, Options, Policy, QueryId};
use crate::problem::duration::DAY;
use crate::problem::error::quoted;
use crate::problem::limits::{WORK_YEARS, check_delay};
use crate::problem::{Arrival, Class, Control, Error, Micros, NEVER, Price, Result, SECOND, VmType, judge};
use crate::search::bound;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Choice {
    Wisedb,
    Tree,
    Greedy,
    Threshold(Thresholds),
    /// The threshold policy with the settings that turn out best.
    Autoscaler,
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
            "autoscaler" => Self::Autoscaler,
            "threshold" if queue_length < 1 => {
                return Err(Error::invalid(
                    format!("queue_length must be at least 1, not {queue_length}"),
                    "1 adds a VM as soon as a query waits.",
                ));
            }
            "threshold" => {
                Self::Threshold(Thresholds { queue_length: queue_length as usize, idle: check_delay("idle", idle)? })
            }
            _ => {
                return Err(Error::invalid(
                    format!("unknown policy {}", quoted(name)),
                    "Use wisedb, tree, greedy, threshold, autoscaler or fixed.",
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

        match choice {
            Choice::Wisedb => self.run_with(&Faults::default(), &samples, options),
            Choice::Tree => self.replay(&mut Paper::new(self.model.clone(), samples, options), |policy| {
                if let Some(Ok(model)) = policy.trees.take_training().map(|training| training.run(self.control)) {
                    policy.trees.add(model);
                }
            }),
            Choice::Greedy => self.replay(&mut FirstFit::new(&self.model.catalog, homes(&self.model, None)), |_| {}),
            Choice::Threshold(thresholds) => self.threshold(thresholds),
            Choice::Autoscaler => {
                let tried = self.each_threshold(|thresholds, outcome| (thresholds, outcome.price.score))?;
                self.threshold(tried.into_iter().min_by(|a, b| a.1.total_cmp(&b.1)).expect("there are settings").0)
            }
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

    fn threshold(&self, thresholds: Thresholds) -> Result<Outcome> {
        let (catalog, types) = (&self.model.catalog, self.model.catalog.vm_types.len());
        self.best_of((0..types).map(Some).chain((types > 1).then_some(None)), |preferred| {
            self.replay(&mut Threshold::new(catalog, thresholds, homes(&self.model, preferred)), |_| {})
        })
    }

    /// What `measure` makes of each setting that the threshold policy is tuned over.
    pub fn each_threshold<T: Send>(&self, measure: impl Fn(Thresholds, &Outcome) -> T + Sync) -> Result<Vec<T>> {
        self.control.begin("tuning the threshold autoscaler", QUEUE_LENGTHS.len());
        let is_stream = self.arrivals.iter().all(|arrival| arrival.after.is_empty());
        let last_arrival = self.arrivals.iter().map(Arrival::release).max();
        let measures = self.control.map(&QUEUE_LENGTHS, |&queue_length| {
            let mut measures = Vec::new();
            for seconds in IDLE_SECONDS {
                let thresholds = Thresholds { queue_length, idle: seconds * SECOND };
                let outcome = self.threshold(thresholds)?;
                measures.push(measure(thresholds, &outcome));
                // Every VM stayed until all had arrived, so a longer idle time would only add rent.
                if is_stream && outcome.vms.iter().all(|vm| Some(vm.released) > last_arrival) {
                    break;
                }
            }
            self.control.advance();
            Ok(measures)
        })?;
        Ok(measures.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// The fleet is requested in time for the first arrival, as far as the start of the run allows.
    fn best_fixed(&self, preferred: usize) -> Result<Outcome> {
        let (catalog, homes) = (&self.model.catalog, homes(&self.model, Some(preferred)));
        let first = self.arrivals.iter().map(Arrival::release).min().unwrap_or(0);
        let from = (first - catalog.vm_types[preferred].lead_time()).max(0);
        let sizes = |vms: usize| -> Vec<usize> {
            let size = |(vm_type, terms): (usize, &VmType)| {
                if homes.contains(&vm_type) { vms.min(terms.cap() as usize) } else { 0 }
            };
            catalog.vm_types.iter().enumerate().map(size).collect()
        };
        let with = |vms: usize| self.outcome(run_fixed(catalog, self.arrivals, &homes, &sizes(vms), from));
        let least_rent = |vms: usize, larger: &Price| {
            catalog
                .vm_types
                .iter()
                .zip(sizes(vms))
                .map(|(terms, size)| size as f64 * terms.bill(larger.makespan - from))
                .sum()
        };
        let most = sizes(self.arrivals.len()).into_iter().max().unwrap_or(0);
        Ok(with(best_fixed_size(1..=most, |vms| with(vms).price, least_rent, self.control)?))
    }

    /// Runs the worker's own policy, while these things go wrong.
    pub fn run_with(&self, faults: &Faults, samples: &Samples, options: Options) -> Result<Outcome> {
        // A chore that fails leaves what is at hand in use, as it does in the worker.
        let do_chore = |policy: &mut Adaptive| {
            if let Some(Ok(done)) = policy.take_chore().map(|chore| chore.run(self.control)) {
                policy.adopt(done);
            }
        };
        let trace = self.trace();
        let mut simulator = Simulator::new(&trace, &self.model.catalog, faults, self.control);
        let mut policy = Adaptive::new(self.model.clone(), samples.clone(), options);
        for reload in &faults.reloads {
            simulator.run(&mut policy, reload.at, do_chore)?;
            simulator.run(&mut NoWorker, reload.at + reload.outage, |_| {})?;
            policy = Adaptive::new(Arc::new(reload.retrained(&self.model)), samples.clone(), options);
            simulator.load(&mut policy);
        }
        Ok(self.outcome(simulator.finish(&mut policy, do_chore)?))
    }

    fn replay<P: Policy>(&self, policy: &mut P, between: impl FnMut(&mut P)) -> Result<Outcome> {
        let (trace, faults) = (self.trace(), Faults::default());
        Ok(self.outcome(Simulator::new(&trace, &self.model.catalog, &faults, self.control).finish(policy, between)?))
    }

    pub fn trace(&self) -> Vec<Submission> {
        let submission = |(arrival, id): (&Arrival, QueryId)| {
            let job = Job::new(id, arrival.class, arrival.release(), &self.model);
            Submission { job, actual: arrival.actual, submitted: arrival.at, after: arrival.after.clone() }
        };
        self.arrivals.iter().zip(0..).map(submission).collect()
    }

    fn outcome(&self, record: Record) -> Outcome {
        let Self { model, arrivals, .. } = self;
        let classes: Vec<Class> =
            arrivals.iter().map(|arrival| Class { deadline: arrival.class.deadline, ..arrival.actual }).collect();
        let mut price =
            judge(&model.catalog, &model.goal, &classes, record.responses(arrivals.iter().map(Arrival::release)));
        let vm_types = &model.catalog.vm_types;
        price.vms = record.vms.len() as u64;
        price.startup = record.vms.iter().map(|vm| vm_types[vm.vm_type].startup_cost).fold(0.0, |sum, cost| sum + cost);
        price.rental = record.rent(&model.catalog, Micros::MAX);
        price.makespan = record.last_finish();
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
        Outcome { vms: record.vms, lower_bound: lower_bound.min(price.total()), price, placements: record.placements }
    }
}
