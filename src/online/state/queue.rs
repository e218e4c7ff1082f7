//! The shared queue: a lane of waiting jobs for each VM type.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use super::dispatch::{Priority, next_job};
use crate::online::event::Place;
use crate::online::job::{Job, QueryId, TIERS, Tier};
use crate::problem::Micros;

#[derive(Clone, Copy)]
pub struct Queued {
    pub job: Job,
    pub place: Place,
    /// Its mean duration when it was queued.
    pub work: f64,
    /// After a change of lanes it stays until this time, so that two lanes cannot pass it back and forth.
    pub movable_at: Micros,
    /// What it is expected to add to a shared goal's balance, if it waits where no further VM can change that.
    pub pledge: f64,
    /// Whether its place comes from the plan for the pipelines, which then also rents for it.
    pub is_planned: bool,
    /// See [`reach`](super::reach).
    pub reach: Tier,
    /// Whether no VM may take it yet, as it would take a slot that is kept.
    pub is_held: bool,
    /// How far its rank has been moved back for dearer classes.
    pub given_way: Micros,
}

impl Queued {
    /// For a queue that only hands jobs out.
    pub fn unweighed(job: Job, place: Place) -> Self {
        let (work, pledge, is_planned, reach, is_held, given_way) = Default::default();
        Self { job, place, work, movable_at: Micros::MIN, pledge, is_planned, reach, is_held, given_way }
    }

    fn priority(&self) -> Priority {
        Priority { rank: self.place.rank, id: self.job.id }
    }
}

/// Some jobs, and the sum of their mean durations.
#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub jobs: usize,
    pub work: f64,
}

impl Amount {
    fn add(&mut self, queued: &Queued) {
        (self.jobs, self.work) = (self.jobs + 1, self.work + queued.work);
    }

    fn remove(&mut self, queued: &Queued) {
        self.jobs -= 1;
        self.work = if self.jobs == 0 { 0.0 } else { self.work - queued.work };
    }

    fn sum(amounts: &[Self]) -> Self {
        Self { jobs: amounts.iter().map(|each| each.jobs).sum(), work: amounts.iter().map(|each| each.work).sum() }
    }
}

#[derive(Clone, Default)]
pub struct Lane {
    jobs: BTreeMap<Priority, Queued>,
    by_tier: [Amount; TIERS],
    planned: usize,
    /// By reach: the jobs that are held, and the amount of those that are not.
    held: [BTreeSet<Priority>; TIERS],
    open: [Amount; TIERS],
}

impl Lane {
    /// In order of rank.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Queued> + Clone {
        self.jobs.values()
    }

    /// Those that are not held, in the order that they will be taken.
    pub fn iter_open(&self) -> impl Iterator<Item = &Queued> {
        self.iter().filter(|queued| !queued.is_held).take(self.open().jobs)
    }

    pub fn len(&self) -> usize {
        self.jobs.len()
    }

    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    pub fn work(&self) -> f64 {
        self.up_to(TIERS - 1).work
    }

    /// The jobs of this tier and the more urgent ones.
    pub fn up_to(&self, tier: Tier) -> Amount {
        Amount::sum(&self.by_tier[..=tier])
    }

    pub fn open(&self) -> Amount {
        Amount::sum(&self.open)
    }

    /// How many jobs of this reach are not held.
    pub fn open_with(&self, reach: Tier) -> usize {
        self.open[reach].jobs
    }

    pub fn has_held(&self) -> bool {
        self.held.iter().any(|held| !held.is_empty())
    }

    pub fn first_held(&self, reach: Tier) -> Option<&Queued> {
        self.jobs.get(self.held[reach].first()?)
    }

    pub fn is_all_planned(&self) -> bool {
        self.planned == self.jobs.len()
    }

    fn insert(&mut self, queued: Queued) {
        self.jobs.insert(queued.priority(), queued);
        self.by_tier[queued.job.tier].add(&queued);
        self.planned += usize::from(queued.is_planned);
        if queued.is_held {
            self.held[queued.reach].insert(queued.priority());
        } else {
            self.open[queued.reach].add(&queued);
        }
    }

    fn remove(&mut self, priority: Priority) -> Option<Queued> {
        let queued = self.jobs.remove(&priority)?;
        self.by_tier[queued.job.tier].remove(&queued);
        self.planned -= usize::from(queued.is_planned);
        if queued.is_held {
            self.held[queued.reach].remove(&priority);
        } else {
            self.open[queued.reach].remove(&queued);
        }
        Some(queued)
    }
}

pub struct SharedQueue {
    lanes: Vec<Lane>,
    /// Each job's lane and rank.
    index: FxHashMap<QueryId, (usize, i64)>,
}

impl SharedQueue {
    pub fn new(vm_types: usize) -> Self {
        Self { lanes: vec![Lane::default(); vm_types], index: FxHashMap::default() }
    }

    /// Takes out the job that a free slot of this type is to run.
    pub fn take(&mut self, vm_type: usize) -> Option<Job> {
        let lanes = self.lanes.iter().map(|lane| lane.iter().map(|queued| (queued.job.id, queued.place)));
        self.remove(next_job(vm_type, lanes)?).map(|queued| queued.job)
    }

    pub fn lane(&self, vm_type: usize) -> &Lane {
        &self.lanes[vm_type]
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// How many jobs of this tier wait, in any lane.
    pub fn len_of(&self, tier: Tier) -> usize {
        self.lanes.iter().map(|lane| lane.by_tier[tier].jobs).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    pub fn get(&self, id: QueryId) -> Option<&Queued> {
        let &(lane, rank) = self.index.get(&id)?;
        self.lanes[lane].jobs.get(&Priority { rank, id })
    }

    /// Adds a job, or moves it.
    pub fn insert(&mut self, queued: Queued) {
        let Queued { job, place, .. } = queued;
        self.remove(job.id);
        self.index.insert(job.id, (place.lane, place.rank));
        self.lanes[place.lane].insert(queued);
    }

    pub fn remove(&mut self, id: QueryId) -> Option<Queued> {
        let (lane, rank) = self.index.remove(&id)?;
        let queued = self.lanes[lane].remove(Priority { rank, id })?;
        // Gives back the memory of a backlog that has drained.
        if self.index.is_empty() {
            self.index.shrink_to_fit();
        }
        Some(queued)
    }
}
