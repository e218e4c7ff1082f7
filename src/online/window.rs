//! A few queries and VMs, planned again together. Its bounded size bounds the work of each event.

use super::ledger::Allowance;
use super::{QueryId, VmId};
use crate::problem::{Micros, NEVER, Penalty, Score};

/// Among plans of equal cost, prefer the one that leaves the most slack. This is that
/// preference's weight against the cost of running a query.
const TIE_BREAK: f64 = 1e-3;
/// With the whole cushion spent, a query's waiting costs this many times a VM's running.
const CUSHION_PRICE: f64 = 1.0;
const MOST_PASSES: usize = 5;
/// Where only a mean or a percentile counts, no query waits longer than this many deadlines.
const STARVATION: Micros = 4;

pub struct Job {
    pub id: QueryId,
    pub arrival: Micros,
    pub deadline: Micros,
    /// By VM type.
    pub latencies: Vec<Micros>,
    /// The slot it is on now.
    pub home: Option<usize>,
}

/// The end of one VM's queue.
#[derive(Clone)]
pub struct Slot {
    /// `None` for a VM that is yet to be asked for.
    pub vm: Option<VmId>,
    pub vm_type: usize,
    pub free_at: Micros,
    pub paid_until: Micros,
    pub price_per_micro: f64,
    /// What it costs to have any job on it; zero once that is committed.
    pub opening_cost: f64,
    /// Whether its VM would be put off, which leaves its jobs no more slack than they need.
    pub is_deferred: bool,
    pub jobs: Vec<usize>,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    score: Score,
    responses: f64,
    misses: f64,
}

impl Tally {
    fn plus(self, other: Self, sign: f64) -> Self {
        Self {
            score: self.score + other.score * sign,
            responses: self.responses + sign * other.responses,
            misses: self.misses + sign * other.misses,
        }
    }
}

pub struct Window {
    pub jobs: Vec<Job>,
    pub slots: Vec<Slot>,
    /// By type: an empty new VM, and how many more of them may be rented.
    spares: Vec<(Slot, u64)>,
    allowance: Allowance,
    /// See [`super::ledger::Ledger::cushion`].
    pub cushion: f64,
    penalty: Penalty,
    /// Money for a microsecond, for breaking ties.
    tie_break: f64,
    horizon: f64,
    /// Whether a job may go to a VM that costs something to open.
    may_open: bool,
    tallies: Vec<Tally>,
    total: Tally,
}

impl Window {
    pub fn new(
        jobs: Vec<Job>,
        slots: Vec<Slot>,
        spares: Vec<(Slot, u64)>,
        allowance: Allowance,
        penalty: Penalty,
    ) -> Self {
        let horizon = jobs.iter().map(|job| job.deadline).max().unwrap_or(1) as f64;
        let worths = spares.iter().map(|(spare, _)| spare.price_per_micro.max(spare.opening_cost / horizon));
        let tie_break = TIE_BREAK * worths.filter(|&worth| worth > 0.0).reduce(f64::min).unwrap_or(1e-15);
        let mut window = Self {
            jobs,
            slots,
            spares,
            allowance,
            cushion: 0.0,
            penalty,
            tie_break,
            horizon,
            may_open: true,
            tallies: Vec::new(),
            total: Tally::default(),
        };
        (0..window.spares.len()).for_each(|vm_type| window.open_spare(vm_type));
        window.retally();
        window
    }

    /// Keeps one empty new VM of the type on offer while more may be rented.
    fn open_spare(&mut self, vm_type: usize) {
        if self.spares[vm_type].1 > 0 && self.spare(vm_type).is_none() {
            let (spare, left) = &mut self.spares[vm_type];
            *left -= 1;
            self.slots.push(spare.clone());
            self.tallies.push(Tally::default());
        }
    }

    /// An empty new VM of the type, if one may be rented.
    pub fn spare(&self, vm_type: usize) -> Option<usize> {
        self.slots.iter().position(|slot| slot.vm.is_none() && slot.vm_type == vm_type && slot.jobs.is_empty())
    }

    fn retally(&mut self) {
        self.tallies =
            (0..self.slots.len()).map(|slot| self.tally(slot, self.slots[slot].jobs.iter().copied())).collect();
        self.total = self.tallies.iter().fold(Tally::default(), |total, &tally| total.plus(tally, 1.0));
    }

    pub fn can_run(&self, job: usize, slot: usize) -> bool {
        self.jobs[job].latencies[self.slots[slot].vm_type] < NEVER
    }

    fn tally(&self, index: usize, jobs: impl Iterator<Item = usize>) -> Tally {
        let slot = &self.slots[index];
        let (mut tally, mut clock, mut haste) = (Tally::default(), slot.free_at, 0.0);
        for job in jobs.map(|job| &self.jobs[job]) {
            let latency = job.latencies[slot.vm_type];
            clock += latency;
            let response = clock - job.arrival;
            let late = response - job.deadline;
            tally.responses += response as f64;
            if late > 0 {
                tally.misses += 1.0;
                let overdue = if let Allowance::Each = self.allowance {
                    late
                } else {
                    response - latency - job.deadline.saturating_mul(STARVATION)
                };
                if overdue > 0 {
                    tally.score += self.penalty.charge(overdue as f64, 1.0);
                }
            }
            let felt = if slot.is_deferred { late.max(0) + late / 16 } else { late };
            haste += match self.allowance {
                Allowance::ResponseSum(_) => (felt + job.deadline) as f64 / 4.0,
                _ => latency as f64 * (1.0 + (felt - latency / 2) as f64 / self.horizon).clamp(0.0, 4.0).powi(2),
            };
            // A move rewrites a row, so it must gain something.
            if job.home.is_some_and(|home| home != index) {
                haste += latency as f64 / 50.0;
            }
        }
        if clock > slot.free_at {
            let billed = clock.max(slot.paid_until) - slot.free_at.max(slot.paid_until);
            tally.score +=
                Score::money(slot.opening_cost + slot.price_per_micro * billed as f64 + self.tie_break * haste);
        }
        tally
    }

    fn value(&self, total: Tally) -> Score {
        let into_cushion = match self.allowance {
            Allowance::ResponseSum(allowed) => (total.responses - allowed + self.cushion).max(0.0),
            _ => 0.0,
        };
        let cushion_price =
            CUSHION_PRICE / TIE_BREAK * self.tie_break * into_cushion / self.cushion.max(into_cushion).max(1.0);
        total.score
            + Score::money(cushion_price * into_cushion / 2.0)
            + match self.allowance {
                Allowance::ResponseSum(allowed) if total.responses > allowed => {
                    self.penalty.charge((total.responses - allowed).ceil(), 1.0)
                }
                Allowance::Misses(allowed) if total.misses > allowed => {
                    // How late the percentile will be is not known yet; each miss too many stands for some.
                    self.penalty.charge((self.horizon / 16.0).ceil() * (total.misses - allowed), 1.0)
                }
                _ => Score::ZERO,
            }
    }

    pub fn score(&self) -> Score {
        self.value(self.total)
    }

    /// Under an average goal, how much longer the jobs could take in all.
    pub fn spare_response(&self) -> Option<f64> {
        if let Allowance::ResponseSum(allowed) = self.allowance {
            Some(allowed - self.cushion - self.total.responses)
        } else {
            None
        }
    }

    pub fn set_jobs(&mut self, slot: usize, jobs: Vec<usize>) {
        let tally = self.tally(slot, jobs.iter().copied());
        self.total = self.total.plus(self.tallies[slot], -1.0).plus(tally, 1.0);
        (self.slots[slot].jobs, self.tallies[slot]) = (jobs, tally);
        self.open_spare(self.slots[slot].vm_type);
    }

    pub fn arrangement(&self) -> Vec<Vec<usize>> {
        self.slots.iter().map(|slot| slot.jobs.clone()).collect()
    }

    pub fn restore(&mut self, arrangement: &[Vec<usize>]) {
        for (index, slot) in self.slots.iter_mut().enumerate() {
            slot.jobs = arrangement.get(index).cloned().unwrap_or_default();
        }
        self.retally();
    }

    /// Puts a job where it costs least, and says whether any slot can run it.
    pub fn insert(&mut self, job: usize) -> bool {
        let mut best: Option<(Score, usize, usize)> = None;
        let is_open = |slot: &Slot| self.may_open || slot.opening_cost == 0.0 || !slot.jobs.is_empty();
        for slot in (0..self.slots.len()).filter(|&slot| self.can_run(job, slot) && is_open(&self.slots[slot])) {
            let (jobs, others) = (&self.slots[slot].jobs, self.total.plus(self.tallies[slot], -1.0));
            for place in (0..=jobs.len()).rev() {
                let with_job = jobs[..place].iter().copied().chain([job]).chain(jobs[place..].iter().copied());
                let score = self.value(others.plus(self.tally(slot, with_job), 1.0));
                if best.is_none_or(|(least, ..)| score.beats(least)) {
                    best = Some((score, slot, place));
                }
            }
        }
        let Some((_, slot, place)) = best else { return false };
        let mut jobs = self.slots[slot].jobs.clone();
        jobs.insert(place, job);
        self.set_jobs(slot, jobs);
        true
    }

    pub fn improve(&mut self) {
        for _ in 0..MOST_PASSES {
            let before = self.score();
            self.relocate();
            self.swap();
            self.dissolve();
            if !self.score().beats(before) {
                return;
            }
        }
    }

    fn places(&self) -> Vec<(usize, usize)> {
        self.slots
            .iter()
            .enumerate()
            .flat_map(|(index, slot)| (0..slot.jobs.len()).map(move |place| (index, place)))
            .collect()
    }

    fn relocate(&mut self) {
        for job in 0..self.jobs.len() {
            let Some(slot) = self.slots.iter().position(|slot| slot.jobs.contains(&job)) else { continue };
            let (before, queue) = (self.score(), self.slots[slot].jobs.clone());
            self.set_jobs(slot, queue.iter().copied().filter(|&other| other != job).collect());
            let is_better = self.insert(job) && self.score().beats(before);
            if !is_better && self.slots[slot].jobs != queue {
                if let Some(moved_to) = self.slots.iter().position(|slot| slot.jobs.contains(&job)) {
                    self.set_jobs(
                        moved_to,
                        self.slots[moved_to].jobs.iter().copied().filter(|&other| other != job).collect(),
                    );
                }
                self.set_jobs(slot, queue);
            }
        }
    }

    fn swap(&mut self) {
        let places = self.places();
        for (index, &(a, in_a)) in places.iter().enumerate() {
            for &(b, in_b) in places[index..].iter().filter(|&&(b, _)| b != a) {
                let (from_a, from_b) = (self.slots[a].jobs[in_a], self.slots[b].jobs[in_b]);
                if !self.can_run(from_a, b) || !self.can_run(from_b, a) {
                    continue;
                }
                let swapped = |slot: usize| {
                    self.slots[slot].jobs.iter().map(|&job| {
                        if job == from_a {
                            from_b
                        } else if job == from_b {
                            from_a
                        } else {
                            job
                        }
                    })
                };
                let others = self.total.plus(self.tallies[a], -1.0).plus(self.tallies[b], -1.0);
                if self
                    .value(others.plus(self.tally(a, swapped(a)), 1.0).plus(self.tally(b, swapped(b)), 1.0))
                    .beats(self.score())
                {
                    let queues = [a, b].map(|slot| (slot, swapped(slot).collect()));
                    queues.into_iter().for_each(|(slot, jobs)| self.set_jobs(slot, jobs));
                }
            }
        }
    }

    /// Tries to do without each VM that is not paid for yet, or to rent another type in its place.
    fn dissolve(&mut self) {
        for slot in 0..self.slots.len() {
            if self.slots[slot].opening_cost == 0.0 || self.slots[slot].jobs.is_empty() {
                continue;
            }
            let (before, arrangement, jobs) = (self.score(), self.arrangement(), self.slots[slot].jobs.clone());
            let other_types = (0..self.spares.len()).filter(|&vm_type| vm_type != self.slots[slot].vm_type);
            let retyped = other_types
                .filter_map(|vm_type| self.spare(vm_type))
                .filter(|&spare| jobs.iter().all(|&job| self.can_run(job, spare)));
            for replacement in retyped.map(Some).chain([None]).collect::<Vec<_>>() {
                self.set_jobs(slot, Vec::new());
                let is_placed = match replacement {
                    Some(spare) => {
                        self.set_jobs(spare, jobs.clone());
                        true
                    }
                    None => self.squeeze_in(&jobs),
                };
                if is_placed && self.score().beats(before) {
                    break;
                }
                self.restore(&arrangement);
            }
        }
    }

    /// Puts jobs on the VMs that are in use, even if they are late there, and then repairs that.
    fn squeeze_in(&mut self, jobs: &[usize]) -> bool {
        self.may_open = false;
        let is_placed = jobs.iter().all(|&job| self.insert(job));
        if is_placed {
            self.swap();
            self.relocate();
        }
        self.may_open = true;
        is_placed
    }
}
