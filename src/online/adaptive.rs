//! The scheduler that learns: the worker's policy.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::autotune::{ARRIVALS_REPLAYED, Trial, Tuner};
use super::estimate::Estimator;
use super::event::{Event, PastRun};
use super::job::{Job, QueryId};
use super::options::{Knobs, Options};
use super::pipeline::Expectation;
use super::policy::{Output, Policy};
use super::scheduler::Scheduler;
use super::state::State;
use super::tree::{Training, TreeCache, WaitedTree};
use crate::learn::{Model, Samples};
use crate::problem::duration::scale;
use crate::problem::{Control, Micros, Result};

pub struct Adaptive {
    scheduler: Scheduler,
    tuner: Tuner,
}

/// Work that is too slow for the path of a placement. Until it is done, what is at hand stands in.
pub enum Chore {
    Tune(Trial),
    Train(Training),
}

pub enum Done {
    Tuned(Knobs),
    Trained(WaitedTree),
}

impl Chore {
    pub fn run(&self, control: &Control) -> Result<Done> {
        match self {
            Self::Tune(trial) => trial.run(control).map(Done::Tuned),
            Self::Train(training) => training.run(control).map(Done::Trained),
        }
    }
}

impl Adaptive {
    pub fn new(model: Arc<Model>, samples: Samples, options: Options) -> Self {
        let trees = TreeCache::new(model.clone(), samples);
        Self { scheduler: Scheduler::new(Estimator::new(model, options), Some(trees)), tuner: Tuner::default() }
    }

    pub fn model(&self) -> &Model {
        &self.scheduler.state.estimator.model
    }

    pub(super) fn state(&self) -> &State {
        &self.scheduler.state
    }

    pub fn knows(&self, id: QueryId) -> bool {
        self.scheduler.job(id).is_some()
    }

    pub fn is_step(&self, id: QueryId) -> bool {
        self.scheduler.is_step(id)
    }

    /// See [`Scheduler::expect`].
    pub fn expect(&self, elsewhere: &dyn Fn(QueryId) -> Option<Micros>, now: Micros) -> Vec<Expectation> {
        self.scheduler.expect(elsewhere, now)
    }

    /// How many of the last runs [`Policy::remember`] has a use for.
    pub fn runs_to_remember(&self) -> usize {
        self.state().estimator.options.goal_window.max(ARRIVALS_REPLAYED)
    }

    pub fn set_options(&mut self, options: Options) {
        let estimator = &mut self.scheduler.state.estimator;
        (estimator.options, estimator.ledger.window) = (options, options.goal_window);
    }

    /// A run that ended before its VM was thought to be warm has a negative time, and teaches nothing.
    fn learn(&mut self, job: &Job, vm_type: usize, took: Micros) {
        if took >= 0 && self.scheduler.state.estimator.estimate(job, vm_type).is_some() {
            self.scheduler.learn(job, vm_type, took);
            let alone = scale(took, 1.0 / self.model().catalog.vm_types[vm_type].slowdown);
            self.tuner.finish(job.id, vm_type, alone);
        }
    }

    pub fn take_chore(&mut self) -> Option<Chore> {
        let trial = self.tuner.take_trial(&self.scheduler.state.estimator).map(Chore::Tune);
        trial.or_else(|| self.take_training())
    }

    /// Only a chore that waiting jobs have a use for.
    pub fn take_training(&mut self) -> Option<Chore> {
        self.scheduler.trees.as_mut()?.take_training().map(Chore::Train)
    }

    pub fn adopt(&mut self, done: Done) {
        match (done, &mut self.scheduler.trees) {
            (Done::Tuned(knobs), _) => self.scheduler.state.estimator.knobs = knobs,
            (Done::Trained(model), Some(trees)) => trees.add(model),
            (Done::Trained(_), None) => {}
        }
    }
}

impl Policy for Adaptive {
    /// Brings back all that those runs taught: durations, the goal's balance, boot times and demand.
    fn remember(&mut self, mut runs: Vec<PastRun>) {
        runs.sort_by_key(|run| run.finished);
        runs.drain(..runs.len().saturating_sub(self.runs_to_remember()));
        let mut vms = BTreeMap::new();
        for &PastRun { job, vm, started, finished, was_step } in &runs {
            if !was_step {
                self.tuner.arrive(job);
            }
            let run = vm.map(|vm| (vm.vm_type, finished - vm.warm.unwrap_or(started).max(started)));
            if let Some((vm_type, took)) = run {
                self.learn(&job, vm_type, took);
            }
            self.scheduler.state.estimator.finish(&job, finished, run);
            vms.extend(vm.map(|vm| (vm.id, vm)));
        }
        for vm in vms.into_values() {
            self.scheduler.state.fleet.learn_boot(vm);
        }
        runs.sort_by_key(|run| run.job.arrival);
        for PastRun { job, vm, .. } in runs.into_iter().filter(|run| !run.was_step) {
            if let Some(vm) = vm {
                self.scheduler.count_arrival(job, vm.vm_type);
            }
        }
    }

    fn observe(&mut self, event: Event, now: Micros) {
        if let Event::Waiting(job) | Event::Queued(job, _) = event
            && !self.knows(job.id)
            && !self.is_step(job.id)
        {
            self.tuner.arrive(job);
        }
        if let Event::Finished { job, vm, started, at } = event
            && let Some((job, vm_type)) = self.scheduler.job(job.id).zip(self.state().fleet.type_of(vm))
        {
            self.learn(&job, vm_type, at - self.state().fleet.warm_by(vm, started));
        }
        self.scheduler.observe(event, now);
    }

    fn announce(&mut self, job: Job, after: &[QueryId], now: Micros) {
        self.scheduler.announce(job, after, now);
    }

    fn decide(&mut self, now: Micros, output: &mut Output) -> Option<Micros> {
        self.scheduler.decide(now, output)
    }
}
