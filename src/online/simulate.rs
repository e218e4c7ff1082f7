//! Replays arrivals through a policy on a virtual clock. The policy learns of an arrival only when
//! it comes, and of a query's real latency only when it ends.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::baselines::{Baseline, Rule};
use super::{Decision, Event, Options, Output, Policy, Scheduler, Stage, VmId};
use crate::learn::{Model, Samples};
use crate::problem::duration::DAY;
use crate::problem::error::quoted;
use crate::problem::limits::{WORK_YEARS, check_delay};
use crate::problem::{Arrival, Class, Control, Error, Instance, Micros, NEVER, Plan, Price, Result, Vm, VmType, price};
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

#[derive(Clone, Debug, PartialEq)]
pub struct Rented {
    pub vm_type: usize,
    pub requested: Micros,
    pub released: Micros,
    /// In running order: each query's place among the arrivals, its start and its finish.
    pub runs: Vec<(usize, Micros, Micros)>,
}

#[derive(Clone, Debug)]
pub struct Outcome {
    /// In order of request.
    pub vms: Vec<Rented>,
    pub price: Price,
    pub lower_bound: f64,
    /// Decisions that placed a query or moved one.
    pub placements: u64,
}

pub struct Simulation<'a> {
    pub model: Arc<Model>,
    pub arrivals: &'a [Arrival],
    pub control: &'a Control,
}

impl Simulation<'_> {
    pub fn run(&self, choice: Choice, samples: Samples, options: Options) -> Result<Outcome> {
        self.check_size()?;
        let on_any_type = |rule| {
            self.best_of((0..self.model.catalog.vm_types.len()).map(Some).chain([None]), |preferred| {
                self.baseline(rule, preferred)
            })
        };
        match choice {
            Choice::Wisedb | Choice::Tree => {
                // Simulated VMs always boot.
                let options = Options {
                    refines: choice == Choice::Wisedb,
                    most_booting: u64::MAX,
                    boot_timeout: NEVER / 4,
                    ..options
                };
                let prepare = |scheduler: &mut Scheduler| {
                    let prepared =
                        scheduler.waits.take_preparation().and_then(|preparation| preparation.run(self.control).ok());
                    prepared.into_iter().for_each(|model| scheduler.waits.add(model));
                };
                self.replay(&mut Scheduler::new(self.model.clone(), samples, options), prepare)
            }
            Choice::Greedy => self.baseline(Rule::FirstFit, None),
            Choice::Threshold { queue_length, idle } => on_any_type(Rule::Threshold { queue_length, idle }),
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

    fn baseline(&self, rule: Rule, preferred: Option<usize>) -> Result<Outcome> {
        self.replay(&mut Baseline::new(self.model.clone(), rule, preferred), |_| {})
    }

    /// Lateness falls and rent rises with the fleet's size, so the search doubles and then narrows.
    fn best_fixed(&self, vm_type: usize) -> Result<Outcome> {
        let boot = self.model.catalog.vm_types[vm_type].boot_time;
        let (from, queries) = (self.arrivals.first().map_or(0, |first| (first.at - boot).max(0)), self.arrivals.len());
        let with = |vms: usize| self.baseline(Rule::Fixed { vms, from, queries }, Some(vm_type));
        let (mut vms, mut best, mut step) = (1_usize, with(1)?, 1);
        while step > 0 {
            let mut has_moved = false;
            for size in [vms + step, vms.saturating_sub(step)].into_iter().filter(|size| (1..=queries).contains(size)) {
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

    fn replay<P: Policy>(&self, policy: &mut P, mut between: impl FnMut(&mut P)) -> Result<Outcome> {
        let mut world = World {
            simulation: self,
            vms: Vec::new(),
            agenda: BTreeSet::new(),
            places: vec![None; self.arrivals.len()],
            placements: 0,
        };
        let (mut arrived, mut wake, mut now, mut last_vm) = (0, Some(0), 0, -1);
        loop {
            self.control.check()?;
            let times =
                [self.arrivals.get(arrived).map(|arrival| arrival.at), world.agenda.first().map(|&(at, _)| at), wake];
            let Some(next) = times.into_iter().flatten().min() else { break };
            now = next.max(now);
            let mut stirred = world.advance(now, policy);
            while let Some(arrival) = self.arrivals.get(arrived).filter(|arrival| arrival.at <= now) {
                policy.observe(
                    Event::Query {
                        id: arrived as i64,
                        class: arrival.class,
                        arrival: arrival.at,
                        stage: Stage::Waiting,
                    },
                    now,
                );
                arrived += 1;
            }
            let mut new_vm_id = || {
                last_vm += 1;
                last_vm
            };
            let mut output = Output { decisions: Vec::new(), new_vm_id: &mut new_vm_id };
            wake = policy.decide(now, &mut output);
            stirred.extend(output.decisions.into_iter().filter_map(|decision| world.carry_out(decision, now)));
            if stirred.into_iter().filter(|&vm| world.claim(vm, now, policy)).count() > 0 {
                wake = Some(now);
            }
            between(policy);
        }
        Ok(world.outcome())
    }
}

/// The penalty for these response times. They are priced as a batch is, on free VMs that each
/// take one of them.
pub fn judge(model: &Model, classes: &[Class], responses: Vec<Micros>) -> Price {
    let (target, penalty) = Instance::target_of(&model.catalog, &model.goal, classes, classes.len() as u64);
    let judged = Instance::new([VmType::new("", 0.0, 0.0)].into(), responses, vec![1; classes.len()], target, penalty);
    price(&judged, &Plan { vms: (0..classes.len()).map(|query| (Vm::holding(0, [query]), 1)).collect() })
}

struct Machine {
    rented: Rented,
    is_ready: bool,
    is_running: bool,
    is_released: bool,
    queue: BTreeMap<i64, usize>,
}

struct World<'a> {
    simulation: &'a Simulation<'a>,
    vms: Vec<Machine>,
    /// When a VM becomes ready, or finishes a query.
    agenda: BTreeSet<(Micros, usize)>,
    places: Vec<Option<(usize, i64)>>,
    placements: u64,
}

impl World<'_> {
    fn ready_at(&self, vm: usize) -> Micros {
        let Rented { vm_type, requested, .. } = self.vms[vm].rented;
        requested + self.simulation.model.catalog.vm_types[vm_type].boot_time
    }

    /// Returns the VMs that have become free.
    fn advance(&mut self, now: Micros, policy: &mut impl Policy) -> Vec<usize> {
        let mut freed = Vec::new();
        while let Some((at, vm)) = self.agenda.first().copied().filter(|&(at, _)| at <= now) {
            self.agenda.pop_first();
            let machine = &mut self.vms[vm];
            let Rented { vm_type, requested, .. } = machine.rented;
            let event = match machine.rented.runs.last() {
                Some(&(query, started, finished)) => Event::Finished { id: query as i64, started, finished },
                None => Event::Vm { id: vm as VmId, vm_type, requested, ready: Some(at), pinned: false },
            };
            (machine.is_ready, machine.is_running) = (true, false);
            policy.observe(event, now);
            freed.push(vm);
        }
        freed
    }

    /// Returns a VM that may now have something to start.
    fn carry_out(&mut self, decision: Decision, now: Micros) -> Option<usize> {
        match decision {
            Decision::Request { vm, vm_type, at } => {
                let vm = vm as usize;
                if vm == self.vms.len() {
                    let rented = Rented { vm_type, requested: at, released: at, runs: Vec::new() };
                    self.vms.push(Machine {
                        rented,
                        is_ready: false,
                        is_running: false,
                        is_released: false,
                        queue: BTreeMap::new(),
                    });
                }
                // A VM whose request has come may be confirmed, but by then it cannot be moved.
                if self.vms[vm].rented.requested >= now && !self.vms[vm].is_ready {
                    self.agenda.remove(&(self.ready_at(vm), vm));
                    self.vms[vm].rented.requested = at;
                    self.agenda.insert((self.ready_at(vm), vm));
                }
            }
            Decision::Place { query, vm, position, .. } => {
                let (query, vm) = (query as usize, vm as usize);
                if let Some((before, position)) = self.places[query].replace((vm, position)) {
                    assert!(self.vms[before].queue.remove(&position).is_some(), "a query that has started was moved");
                }
                self.vms[vm].queue.insert(position, query);
                self.placements += 1;
                return Some(vm);
            }
            Decision::Release { vm } | Decision::GiveUp { vm } => {
                let vm = vm as usize;
                assert!(!self.vms[vm].is_running && self.vms[vm].queue.is_empty(), "a VM with work was released");
                self.agenda.remove(&(self.ready_at(vm), vm));
                (self.vms[vm].rented.released, self.vms[vm].is_released) = (now, true);
            }
        }
        None
    }

    /// Starts the VM's next query if it can, and says whether it did.
    fn claim(&mut self, vm: usize, now: Micros, policy: &mut impl Policy) -> bool {
        let machine = &mut self.vms[vm];
        let Some((_, query)) = (machine.is_ready && !machine.is_running).then(|| machine.queue.pop_first()).flatten()
        else {
            return false;
        };
        let arrival = &self.simulation.arrivals[query];
        let finish = now + arrival.actual.latency(&self.simulation.model.catalog, machine.rented.vm_type);
        machine.is_running = true;
        machine.rented.runs.push((query, now, finish));
        self.agenda.insert((finish, vm));
        let stage = Stage::Running { vm: vm as VmId, started: now };
        policy.observe(Event::Query { id: query as i64, class: arrival.class, arrival: arrival.at, stage }, now);
        true
    }

    fn outcome(self) -> Outcome {
        let Simulation { model, arrivals, .. } = self.simulation;
        assert!(self.vms.iter().all(|machine| machine.is_released), "a VM was never released");
        // A VM that was dropped before its request came was never rented.
        let mut vms: Vec<Rented> =
            self.vms.into_iter().map(|machine| machine.rented).filter(|vm| vm.released > vm.requested).collect();
        vms.sort_by_key(|vm| vm.requested);
        let mut responses = vec![0; arrivals.len()];
        vms.iter()
            .flat_map(|vm| &vm.runs)
            .for_each(|&(query, _, finish)| responses[query] = finish - arrivals[query].at);
        assert!(!responses.contains(&0), "a query never ran");

        let classes: Vec<Class> = arrivals.iter().map(|arrival| arrival.actual).collect();
        let mut price = judge(model, &classes, responses);
        let vm_types = &model.catalog.vm_types;
        price.vms = vms.len() as u64;
        price.startup = vms.iter().map(|vm| vm_types[vm.vm_type].startup_cost).fold(0.0, |sum, cost| sum + cost);
        price.rental = vms
            .iter()
            .map(|vm| vm_types[vm.vm_type].bill(vm.released - vm.requested))
            .fold(0.0, |sum, cost| sum + cost);
        price.makespan = vms.iter().filter_map(|vm| vm.runs.last()).map(|&(_, _, finish)| finish).max().unwrap_or(0);
        price.score.money = price.total();

        let least_running = |class: &Class| {
            let costs = vm_types
                .iter()
                .enumerate()
                .map(|(vm_type, vm)| (class.latency(&model.catalog, vm_type), vm.price_per_micro()));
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
        Outcome { vms, lower_bound: lower_bound.min(price.total()), price, placements: self.placements }
    }
}
