//! The shared queue: a lane of waiting jobs for each VM type.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::dispatch::{Priority, next_job};
use crate::online::event::Place;
use crate::online::job::{Job, QueryId};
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
}

impl Queued {
    /// For a queue that only hands jobs out.
    pub fn unweighed(job: Job, place: Place) -> Self {
        Self { job, place, work: 0.0, movable_at: Micros::MIN, pledge: 0.0, is_planned: false }
    }
}

#[derive(Clone, Default)]
pub struct Lane {
    jobs: BTreeMap<Priority, Queued>,
    work: f64,
    planned: usize,
}

impl Lane {
    /// In the order that they will be taken.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Queued> + Clone {
        self.jobs.values()
    }

    pub fn len(&self) -> usize {
        self.jobs.len()
    }

    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    pub fn work(&self) -> f64 {
        self.work
    }

    pub fn is_all_planned(&self) -> bool {
        self.planned == self.jobs.len()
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

    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    pub fn get(&self, id: QueryId) -> Option<&Queued> {
        let &(lane, rank) = self.index.get(&id)?;
        self.lanes[lane].jobs.get(&Priority { rank, id })
    }

    /// Adds a job, or moves it.
    pub fn insert(&mut self, queued: Queued) {
        let Queued { job, place, work, .. } = queued;
        self.remove(job.id);
        self.index.insert(job.id, (place.lane, place.rank));
        self.lanes[place.lane].jobs.insert(Priority { rank: place.rank, id: job.id }, queued);
        self.lanes[place.lane].work += work;
        self.lanes[place.lane].planned += usize::from(queued.is_planned);
    }

    pub fn remove(&mut self, id: QueryId) -> Option<Queued> {
        let (lane, rank) = self.index.remove(&id)?;
        let lane = &mut self.lanes[lane];
        let queued = lane.jobs.remove(&Priority { rank, id })?;
        lane.work = if lane.is_empty() { 0.0 } else { lane.work - queued.work };
        lane.planned -= usize::from(queued.is_planned);
        // Gives back the memory of a backlog that has drained.
        if self.index.is_empty() {
            self.index.shrink_to_fit();
        }
        Some(queued)
    }
}
