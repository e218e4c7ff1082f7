//! What a policy would cost on a list of arrivals: the worker's own, or one of its [`rivals`].
//!
//! Each runs in the online scheduler's simulator, and its responses are priced as a batch's are.

mod choice;
mod outcome;
pub mod rivals;
mod tuning;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::choice::Choice;
pub use self::outcome::{Outcome, WHOLE_RUN};
use self::rivals::timetable::Needs;
use self::rivals::{FirstFit, Paper, Script, Threshold, Thresholds, best_fixed_size, homes, run_fixed};
pub use self::tuning::{Objective, Setting, Tuning};
use crate::learn::{Model, Samples};
use crate::online::rhythm::Memory;
use crate::online::rhythm::main_home;
use crate::online::sim::{Faults, NoWorker, Record, Simulator, Submission};
use crate::online::{Adaptive, Agenda, Job, Options, Policy, QueryId};
use crate::problem::calendar::{MINUTES_A_DAY, day_of};
use crate::problem::classes::ClassId;
use crate::problem::duration::DAY;
use crate::problem::limits::WORK_YEARS;
use crate::problem::{Arrival, Control, Goals, Micros, NEVER, Price, Result, VmType};

/// Policies that learn are given this long, or two thirds of a shorter run.
const LEARNING: Micros = 21 * DAY;

pub struct Simulation<'a> {
    pub model: Arc<Model>,
    pub arrivals: &'a [Arrival],
    /// Only the policy `wisedb` follows its `min_fleet`.
    pub agenda: &'a Agenda,
    pub control: &'a Control,
}

impl Simulation<'_> {
    pub fn run(&self, choice: Choice, samples: Samples, options: Options) -> Result<Outcome> {
        self.check_size()?;
        let goals = self.goals();
        for arrival in self.arrivals.iter().filter(|arrival| arrival.kind.deadline.is_some()) {
            goals.check_own_deadline(arrival.kind, arrival.release())?;
        }

        match choice {
            Choice::Wisedb => Ok(self.run_with(&Faults::default(), &samples, options)?.0),
            Choice::Tree => {
                self.replay(&mut Paper::new(self.model.clone(), Arc::new(goals), samples, options), |policy| {
                    if let Some(Ok(model)) = policy.trees.take_training().map(|training| training.run(self.control)) {
                        policy.trees.add(model);
                    }
                    false
                })
            }
            Choice::Greedy => self.replay(&mut FirstFit::new(&self.model.catalog, homes(&self.model, None)), |_| false),
            Choice::Threshold(thresholds) => self.with(Setting { thresholds, timetable: None }),
            Choice::Autoscaler => self.with(Tuning::new(self, &[(&goals, WHOLE_RUN)]).autoscalers()?[0]),
            Choice::Timetable => Ok(self.timetables(&[goals])?.remove(0).1),
            Choice::Fixed => self.best_of(0..self.model.catalog.vm_types.len(), |vm_type| self.best_fixed(vm_type)),
        }
    }

    pub fn goals(&self) -> Goals {
        self.agenda.goals(&self.model)
    }

    /// Bounds every time in the run, even if one VM should run everything.
    fn check_size(&self) -> Result<()> {
        let catalog = &self.model.catalog;
        let slowest = |arrival: &Arrival| {
            let on =
                |vm_type| arrival.kind.planned_latency(catalog, vm_type).max(arrival.actual.latency(catalog, vm_type));
            (0..catalog.vm_types.len()).map(on).filter(|&latency| latency < NEVER).max().unwrap_or(0) as f64
        };
        WORK_YEARS.check((self.arrivals.iter().map(slowest).sum::<f64>() / (365 * DAY) as f64) as u64)
    }

    fn best_of<T>(&self, options: impl Iterator<Item = T>, run: impl Fn(T) -> Result<Outcome>) -> Result<Outcome> {
        let outcomes = options.map(run).collect::<Result<Vec<_>>>()?;
        Ok(outcomes.into_iter().min_by(|a, b| a.price.score.total_cmp(&b.price.score)).expect("there is a VM type"))
    }

    pub fn last_arrival(&self) -> Micros {
        self.arrivals.iter().map(Arrival::release).max().unwrap_or(0)
    }

    /// When the time for learning is over. That is a midnight, unless the run is short.
    pub fn learned_by(&self) -> Micros {
        let (calendar, end) = (&self.agenda.calendar, LEARNING.min(self.last_arrival() / 3 * 2));
        let midnight = calendar.time_of(calendar.utc(day_of(calendar.local(calendar.minute_at(end))) * MINUTES_A_DAY));
        if end >= 3 * DAY { midnight } else { end }
    }

    /// For each goal, the timetable that is best once it has learned, and a run of it. Until then, the run has
    /// whichever is best for that time.
    pub fn timetables(&self, goals: &[Goals]) -> Result<Vec<(Setting, Outcome)>> {
        let (since, needs) = (self.learned_by(), self.needs());
        let objectives: Vec<Objective> =
            goals.iter().flat_map(|goal| [(goal, WHOLE_RUN.start..since), (goal, since..WHOLE_RUN.end)]).collect();
        let mut best = Vec::new();
        for settings in Tuning::new(self, &objectives).timetables()?.chunks(2) {
            let (mut script, mut later) = (self.script(settings[0], &needs), self.script(settings[1], &needs));
            later.drain(..later.partition_point(|&(at, _)| at <= since) - 1);
            later[0].0 = since;
            script.retain(|&(at, _)| at < since);
            script.append(&mut later);
            best.push((settings[1], self.threshold(&script)?));
        }
        Ok(best)
    }

    fn needs(&self) -> Needs<'_> {
        let (catalog, goals, homes) = (&self.model.catalog, self.goals(), homes(&self.model, None));
        let main = main_home(&homes);
        let runs = self.arrivals.iter().filter(|arrival| homes[arrival.kind.template] == main).map(|arrival| {
            [
                arrival.release(),
                arrival.actual.latency(catalog, main),
                Job::new(0, arrival.kind, arrival.release(), &goals).allowed(),
            ]
        });
        Needs::new(runs, &catalog.vm_types[main], &self.agenda.calendar)
    }

    /// A minimum size lapses with the last arrival.
    fn script(&self, Setting { thresholds, timetable }: Setting, needs: &Needs) -> Script {
        let minimums = timetable.map_or(vec![(0, thresholds.min_vms)], |each| needs.minimums(each, self.learned_by()));
        let mut script: Script =
            minimums.into_iter().map(|(at, min_vms)| (at, Thresholds { min_vms, ..thresholds })).collect();
        if script.last().is_some_and(|(_, last)| last.min_vms > 0) {
            script.push((self.last_arrival() + 1, Thresholds { min_vms: 0, ..thresholds }));
        }
        script
    }

    pub fn with(&self, setting: Setting) -> Result<Outcome> {
        self.threshold(&self.script(setting, &self.needs()))
    }

    fn threshold(&self, script: &Script) -> Result<Outcome> {
        let (catalog, types) = (&self.model.catalog, self.model.catalog.vm_types.len());
        self.best_of((0..types).map(Some).chain((types > 1).then_some(None)), |preferred| {
            self.replay(&mut Threshold::new(catalog, script, homes(&self.model, preferred)), |_| false)
        })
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

    /// Runs the worker's own policy, while these things go wrong. Also gives the policy as it is at the end.
    pub fn run_with(&self, faults: &Faults, samples: &Samples, options: Options) -> Result<(Outcome, Adaptive)> {
        // A chore that fails leaves what is at hand in use, as it does in the worker.
        let do_chore = |policy: &mut Adaptive| {
            let done = policy.take_chore().and_then(|chore| chore.run(self.control).ok());
            done.is_some_and(|done| policy.adopt(done))
        };
        let (trace, agenda) = (self.trace(), Agenda { ends: self.last_arrival(), ..self.agenda.clone() });
        let start = |model: Arc<Model>, memory| Adaptive::new(model, samples.clone(), options, agenda.clone(), memory);
        let mut simulator = Simulator::new(&trace, &self.model.catalog, faults, self.control);
        let mut policy = start(self.model.clone(), Memory::default());
        for reload in &faults.reloads {
            simulator.run(&mut policy, reload.at, do_chore)?;
            simulator.run(&mut NoWorker, reload.at + reload.outage, |_| false)?;
            policy = start(Arc::new(reload.retrained(&self.model)), Memory::clone(&policy.rhythms.memory));
            simulator.load(&mut policy);
        }
        Ok((self.outcome(simulator.finish(&mut policy, do_chore)?), policy))
    }

    /// The worker's policy with a fleet for each class; `None` if there is only one. No job may wait for another.
    pub fn apart(&self, samples: &Samples, options: Options) -> Result<Option<Outcome>> {
        let mut by_class: BTreeMap<ClassId, Vec<usize>> = BTreeMap::new();
        for (query, arrival) in self.arrivals.iter().enumerate() {
            by_class.entry(arrival.kind.class).or_default().push(query);
        }
        if by_class.len() < 2 {
            return Ok(None);
        }
        let mut record = Record { vms: Vec::new(), placements: 0 };
        for queries in by_class.into_values() {
            let arrivals: Vec<Arrival> = queries.iter().map(|&query| self.arrivals[query].clone()).collect();
            let alone = Simulation { model: self.model.clone(), arrivals: &arrivals, ..*self };
            let (mut outcome, _) = alone.run_with(&Faults::default(), samples, options)?;
            for run in outcome.vms.iter_mut().flat_map(|vm| &mut vm.runs) {
                run.query = queries[run.query];
            }
            record.vms.append(&mut outcome.vms);
            record.placements += outcome.placements;
        }
        record.vms.sort_by_key(|vm| vm.requested);
        Ok(Some(self.outcome(record)))
    }

    fn replay<P: Policy>(&self, policy: &mut P, between: impl FnMut(&mut P) -> bool) -> Result<Outcome> {
        let (trace, faults) = (self.trace(), Faults::default());
        Ok(self.outcome(Simulator::new(&trace, &self.model.catalog, &faults, self.control).finish(policy, between)?))
    }

    pub fn trace(&self) -> Vec<Submission> {
        let goals = self.goals();
        let submission = |(arrival, id): (&Arrival, QueryId)| {
            let job = Job::new(id, arrival.kind, arrival.release(), &goals);
            Submission { job, actual: arrival.actual, submitted: arrival.at, after: arrival.after.clone() }
        };
        self.arrivals.iter().zip(0..).map(submission).collect()
    }
}
