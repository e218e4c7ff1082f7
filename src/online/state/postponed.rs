//! Jobs that wait only for the clock: for their start time, or for a retry.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::online::job::{Job, QueryId};
use crate::problem::{Micros, NEVER};

#[derive(Default)]
pub struct Postponed {
    jobs: BTreeMap<(Micros, QueryId), Job>,
    releases: FxHashMap<QueryId, Micros>,
}

impl Postponed {
    /// The job must not be here already.
    pub fn insert(&mut self, job: Job) {
        self.releases.insert(job.id, job.release);
        self.jobs.insert((job.release, job.id), job);
    }

    pub fn get(&self, id: QueryId) -> Option<Job> {
        self.jobs.get(&(*self.releases.get(&id)?, id)).copied()
    }

    pub fn remove(&mut self, id: QueryId) -> Option<Job> {
        self.jobs.remove(&(self.releases.remove(&id)?, id))
    }

    /// In order of release.
    pub fn due_by(&self, time: Micros) -> impl Iterator<Item = &Job> {
        self.jobs.range(..=(time, QueryId::MAX)).map(|(_, job)| job)
    }

    pub fn take_due(&mut self, now: Micros) -> Option<Job> {
        let id = self.due_by(now).next()?.id;
        self.remove(id)
    }

    /// The first release that is later than this time.
    pub fn next_after(&self, time: Micros) -> Micros {
        self.jobs.range((time + 1, QueryId::MIN)..).next().map_or(NEVER, |(&(release, _), _)| release)
    }
}
