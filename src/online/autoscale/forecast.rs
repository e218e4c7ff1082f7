//! What one lane is expected to cost, with the VMs that it has and with more.
//!
//! The lane is played out as dispatch would run it: whenever a slot is free, it takes the first job of
//! those that have come. That is done in a few scenarios, in which every job and every running query
//! takes the mean of one stratum of its distribution, and each stratum once (a Latin hypercube). Runs
//! are slow or fast in spells, so each scenario also stretches all its jobs by a common factor. One
//! more scenario, with a small weight, has everything run long together, since a steep penalty makes
//! that rare case count. A scenario gives only a job's start. Its own duration is then taken as a
//! whole distribution. A job that must leave slots to urgent classes passes over those that are free first.
//!
//! The scenarios are the same for every fleet that is asked about, so comparisons carry no noise.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::online::estimate::{
    Cost, Estimate, Estimator, FEWEST_SCENARIOS, STRATA, Tab, UNLUCKY_WEIGHT, shuffle, stratum,
};
use crate::online::event::Role;
use crate::online::job::{Job, QueryId, TIERS, Tier};
use crate::online::state::{Kept, Phase, Pool, Priority, Queued, expected_finish, expected_ready};
use crate::problem::classes::OWN_GOAL;
use crate::problem::{Micros, NEVER, Timeline};

/// In the unlucky scenario a running query takes as long as only this share do, as all are seldom slow at once.
const UNLUCKY_REMAINDER: f64 = 0.1;
/// In it, the work up to each job is this many standard deviations above its mean.
const UNLUCKY_STDDEVS: f64 = 2.5;
/// The jobs that a spell's pace holds for in full.
const SPELL_REACH: f64 = 24.0;
/// Scenarios times jobs and slots, which bounds the work of a small forecast.
const SCENARIO_BUDGET: usize = 64;
/// The scenario in which everything runs long comes after the strata.
const UNLUCKY: usize = STRATA;
type ByScenario = [Micros; STRATA + 1];

/// VMs that would be requested together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    pub vms: usize,
    pub at: Micros,
}

struct Entry<'a> {
    job: Job,
    /// Its id is its place among the entries.
    priority: Priority,
    duration: Estimate<'a>,
    /// How much of a spell's pace holds for it. The further back it waits, the less.
    in_spell: f64,
    /// Its duration in the unlucky scenario, apart from the spell.
    unlucky: f64,
    reach: Tier,
    /// Decides which stratum it is in for each scenario.
    shuffle: usize,
}

/// Memory that each play uses again: the VMs, and the expected jobs that have come, by rank.
type Scratch = (Timeline, BinaryHeap<Reverse<Priority>>);

pub struct Forecast<'a> {
    pool: &'a Pool,
    now: Micros,
    tab: RefCell<Tab<'a>>,
    /// The VMs whose rent does not depend on these jobs.
    paid_vms: usize,
    /// The slots that long jobs must leave to more urgent ones.
    pub kept: Kept,
    /// When each VM was requested.
    vms: Vec<Micros>,
    /// When each of their slots is free, VM by VM.
    slots: Vec<ByScenario>,
    /// The jobs that wait, in order of rank, and then the expected ones, in order of arrival.
    entries: Vec<Entry<'a>>,
    waiting: usize,
    /// How many of the strata's scenarios are played. None are if nothing is uncertain.
    scenarios: usize,
    /// By scenario, how much longer than usual the coming runs take, as a share.
    stretches: [f64; STRATA + 1],
    scratch: RefCell<Scratch>,
}

/// Each goal is priced for the jobs of it that wait.
fn open_tab<'a>(
    pool: &Pool,
    waiting: impl Iterator<Item = Queued> + Clone,
    expected: &[Queued],
    estimator: &'a Estimator,
    now: Micros,
) -> Tab<'a> {
    let is_fixed = estimator.vm_types().len() > 1 && pool.is_fixed(&estimator.options, now);
    let price = |goal: usize| {
        let (mut queued, mut pledged) = (0, 0.0);
        for each in waiting.clone().filter(|each| each.job.goals.iter().any(|its| its == goal)) {
            queued += 1;
            pledged += if estimator.counting_on(&each.job) == goal { each.pledge } else { 0.0 };
        }
        // Arrangements that are only tried have no known length, which gives them all the same prices.
        let queued = queued.min(waiting.size_hint().0);
        if is_fixed {
            estimator.fixed_lane_price(goal, queued, pledged)
        } else {
            estimator.delay_price(goal, queued, pledged)
        }
    };
    let (mut tab, jobs) = (Tab::new(&estimator.goals), waiting.clone().chain(expected.iter().copied()));
    for goal in jobs.flat_map(|queued| queued.job.goals.iter()).chain([OWN_GOAL]) {
        tab.open(goal, || price(goal));
    }
    tab
}

impl<'a> Forecast<'a> {
    /// `waiting` are in order of rank, and `expected` are jobs that may come, in order of arrival.
    pub fn new(
        pool: &'a Pool,
        waiting: impl Iterator<Item = Queued> + Clone,
        expected: &[Queued],
        estimator: &'a Estimator,
        now: Micros,
    ) -> Self {
        let mut forecast = Self {
            pool,
            now,
            tab: open_tab(pool, waiting.clone(), expected, estimator, now).into(),
            paid_vms: pool.kept.paid_vms.min(pool.serving_count()),
            kept: pool.kept,
            vms: Vec::with_capacity(pool.serving_count() + 1),
            slots: Vec::with_capacity(pool.serving_slots() + pool.slots()),
            entries: Vec::with_capacity(waiting.size_hint().0 + expected.len()),
            waiting: 0,
            scenarios: 0,
            stretches: [0.0; STRATA + 1],
            scratch: RefCell::default(),
        };
        let is_uncertain = forecast.add_rented(estimator);
        let mut variance = 0.0;
        forecast.add_jobs(waiting, &mut variance, estimator);
        forecast.waiting = forecast.entries.len();
        forecast.add_jobs(expected.iter().copied(), &mut variance, estimator);
        if is_uncertain || variance > 0.0 {
            forecast.choose_scenarios(estimator);
        }
        forecast
    }

    /// Says whether it is uncertain when any slot is free.
    fn add_rented(&mut self, estimator: &Estimator) -> bool {
        let (pool, now) = (self.pool, self.now);

        let mut is_uncertain = false;
        for (_, machine) in pool.by_precedence(Role::Serving).into_iter().filter(|(_, vm)| vm.phase != Phase::Deferred)
        {
            for run in machine.busy_slots(&pool.terms) {
                let Some(duration) =
                    estimator.estimate(&run.job, pool.vm_type).filter(|duration| duration.stddev() > 0.0)
                else {
                    self.slots.push([expected_finish(run, pool, estimator, now); STRATA + 1]);
                    continue;
                };
                let elapsed = (now - run.started).max(0) as f64;
                let (strata, unlucky) = duration.remaining(elapsed, UNLUCKY_REMAINDER);

                is_uncertain = true;
                self.slots.push(std::array::from_fn(|scenario| {
                    let left =
                        if scenario == UNLUCKY { unlucky } else { strata[stratum(shuffle(run.job.id), scenario)] };
                    now.max(run.started) + (left as Micros).min(NEVER)
                }));
            }
            self.vms.push(machine.requested);
            self.slots.resize(self.vms.len() * pool.slots(), [expected_ready(machine, pool, now); STRATA + 1]);
        }
        is_uncertain
    }

    /// `variance` is that of all the work so far.
    fn add_jobs(&mut self, jobs: impl Iterator<Item = Queued>, variance: &mut f64, estimator: &'a Estimator) {
        let (mut stddev, pace) = (variance.sqrt(), estimator.pace.factor());
        for Queued { job, place, reach, .. } in jobs {
            let Some(usual) = estimator.estimate(&job, self.pool.vm_type) else { continue };
            // Over several spells the stretch of the whole grows only as the root of their number.
            let spells = (self.entries.len() + 1) as f64 / SPELL_REACH;
            let in_spell = if spells <= 1.0 { 1.0 } else { 0.5 / spells.sqrt() };
            let duration = usual.times(1.0 + in_spell * (pace - 1.0));
            // The work up to each job is as many standard deviations above its mean.
            *variance += duration.stddev().powi(2);
            let more = variance.sqrt() - std::mem::replace(&mut stddev, variance.sqrt());
            let unlucky = duration.mean() + UNLUCKY_STDDEVS * more;
            let priority = Priority { rank: place.rank, id: self.entries.len() as QueryId };
            self.entries.push(Entry { job, priority, duration, in_spell, unlucky, reach, shuffle: shuffle(job.id) });
        }
    }

    fn choose_scenarios(&mut self, estimator: &Estimator) {
        // A long queue averages its own luck, and needs fewer scenarios.
        let size = self.slots.len() + self.entries.len();
        self.scenarios = (SCENARIO_BUDGET / size.max(1)).clamp(FEWEST_SCENARIOS, STRATA);
        let spell = estimator.durations.spell();
        let stretch = |factor: f64| factor / spell.mean() - 1.0;
        for scenario in 0..self.scenarios {
            self.stretches[scenario] = stretch(spell.stratum((2 * scenario + 1) * STRATA / (2 * self.scenarios + 1)));
        }
        self.stretches[UNLUCKY] = stretch(spell.exceeded_by(UNLUCKY_WEIGHT));
    }

    pub fn vms(&self) -> usize {
        self.vms.len()
    }

    pub fn jobs(&self) -> impl ExactSizeIterator<Item = &Job> {
        self.entries.iter().map(|entry| &entry.job)
    }

    /// The most slots that any of its jobs must leave.
    pub fn most_kept(&self) -> usize {
        self.entries.iter().map(|entry| self.kept.from(entry.reach)).max().unwrap_or(0)
    }

    /// Runs one scenario, tells `visit` each job's start, and returns the rent.
    fn play(&self, scenario: usize, request: Request, mut visit: impl FnMut(&Entry, Micros)) -> f64 {
        let (timeline, come) = &mut *self.scratch.borrow_mut();
        timeline.clear();
        for (&requested, slots) in self.vms.iter().zip(self.slots.chunks(self.pool.slots())) {
            timeline.add_vm(requested, slots.iter().map(|free_at| free_at[scenario]));
        }
        for _ in 0..request.vms {
            timeline.add_vm(request.at, std::iter::repeat_n(request.at + self.pool.lead_time(), self.pool.slots()));
        }
        come.clear();
        let (mut next_waiting, mut next_expected) = (0, self.waiting);
        for _ in 0..self.entries.len() {
            timeline.set_aside(
                self.entries[..self.waiting].get(next_waiting).map_or(0, |entry| self.kept.from(entry.reach)),
            );
            let Some(first_free) = timeline.first_free() else { return f64::INFINITY };
            while let Some(entry) = self.entries.get(next_expected)
                && (entry.job.release <= first_free.max(self.now) || (next_waiting == self.waiting && come.is_empty()))
            {
                come.push(Reverse(entry.priority));
                next_expected += 1;
            }
            let first_waiting = self.entries[..self.waiting].get(next_waiting).map(|entry| entry.priority);
            let first = first_waiting.into_iter().chain(come.peek().map(|first| first.0)).min().expect("a job is left");
            if Some(first) == first_waiting {
                next_waiting += 1;
            } else {
                come.pop();
            }
            let entry = &self.entries[first.id as usize];
            let own = if scenario == UNLUCKY {
                entry.unlucky
            } else {
                entry.duration.stratum(stratum(entry.shuffle, scenario))
            };
            let took = own + entry.in_spell * self.stretches[scenario] * entry.duration.mean();
            timeline.set_aside(self.kept.from(entry.reach));
            let Some(booking) = timeline.run(entry.job.release, (took.max(0.0) + 0.5) as Micros) else {
                return f64::INFINITY;
            };
            visit(entry, booking.start);
        }
        timeline.bill_beyond(self.paid_vms, &self.pool.terms)
    }

    fn cost_in(&self, scenario: usize, request: Request) -> Cost {
        let tab = &mut *self.tab.borrow_mut();
        let rent = self.play(scenario, request, |entry, start| tab.add(&entry.job, entry.duration, start));
        let delay = tab.settle();
        Cost { vms: self.vms() + request.vms, rent, delay: if rent.is_finite() { delay } else { f64::INFINITY } }
    }

    /// What waiting would cost with no more VMs if everything ran long. It is quick to find, and seldom exceeded.
    pub fn unlucky_waiting(&self) -> f64 {
        let unlucky = self.cost_in(UNLUCKY, Request { vms: 0, at: self.now }).delay;
        let tab = &mut *self.tab.borrow_mut();
        for entry in &self.entries {
            tab.add(&entry.job, entry.duration, self.now.max(entry.job.release));
        }
        unlucky - tab.settle()
    }

    pub fn cost(&self, request: Request) -> Cost {
        let unlucky = self.cost_in(UNLUCKY, request);
        if self.scenarios == 0 {
            return unlucky;
        }
        let mut cost = Cost { rent: UNLUCKY_WEIGHT * unlucky.rent, delay: UNLUCKY_WEIGHT * unlucky.delay, ..unlucky };
        let weight = (1.0 - UNLUCKY_WEIGHT) / self.scenarios as f64;
        for scenario in 0..self.scenarios {
            let Cost { rent, delay, .. } = self.cost_in(scenario, request);
            cost.rent += weight * rent;
            cost.delay += weight * delay;
        }
        cost
    }

    /// By how much the jobs would together pass the deadlines that `deadline` gives them, if everything ran long.
    pub fn unlucky_lateness(&self, request: Request, deadline: impl Fn(&Job) -> Option<Micros>) -> f64 {
        let mut lateness = 0.0;
        self.play(UNLUCKY, request, |Entry { job, duration, .. }, start| {
            lateness += deadline(job).map_or(0.0, |due| ((start - due) as f64 + duration.mean()).max(0.0));
        });
        lateness
    }

    /// How much later the jobs that wait for these VMs could all start, with `patience` as the
    /// share of each one's slack that may be used. Also gives the tier of the job that has least.
    pub fn slack(&self, request: Request, patience: f64) -> (Micros, Tier) {
        let (lead_time, mut least) = (self.pool.lead_time(), (NEVER, TIERS));
        let middling = if self.scenarios == 0 { UNLUCKY } else { self.scenarios / 2 };
        self.play(middling, request, |Entry { job, duration, .. }, start| {
            let took = duration.mean() as Micros;
            let reserve = (1.0 - patience) * (job.allowed() - took - lead_time).max(0) as f64;
            if start >= request.at + lead_time {
                least = least.min((job.deadline - reserve as Micros - took - start, job.tier));
            }
        });
        least
    }
}
