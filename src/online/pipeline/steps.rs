//! Which jobs wait for which.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::online::job::{Job, QueryId};

struct Blocked {
    job: Job,
    parents: Vec<QueryId>,
}

/// A *step* is a job that was announced before it could start, or that such a job waits for.
#[derive(Default)]
pub struct Steps {
    unfinished: FxHashSet<QueryId>,
    blocked: FxHashMap<QueryId, Blocked>,
    /// The blocked children of each parent that is not done. It may be another scheduler's, or not have come yet.
    children: FxHashMap<QueryId, FxHashSet<QueryId>>,
}

impl Steps {
    pub fn is_empty(&self) -> bool {
        self.unfinished.is_empty() && self.children.is_empty()
    }

    pub fn contains(&self, id: QueryId) -> bool {
        self.unfinished.contains(&id) || self.children.contains_key(&id)
    }

    /// The job must not be blocked already.
    pub fn insert(&mut self, job: Job, after: &[QueryId]) {
        self.unfinished.insert(job.id);
        for &parent in after {
            self.children.entry(parent).or_default().insert(job.id);
        }
        if !after.is_empty() {
            self.blocked.insert(job.id, Blocked { job, parents: after.to_vec() });
        }
    }

    pub fn blocked(&self, id: QueryId) -> Option<Job> {
        self.blocked.get(&id).map(|blocked| blocked.job)
    }

    pub fn all_blocked(&self) -> impl Iterator<Item = Job> {
        self.blocked.values().map(|blocked| blocked.job)
    }

    pub fn children(&self, id: QueryId) -> impl Iterator<Item = QueryId> {
        self.children.get(&id).into_iter().flatten().copied()
    }

    /// Those that are not done.
    pub fn parents(&self, id: QueryId) -> impl Iterator<Item = QueryId> {
        let parents = self.blocked.get(&id).into_iter().flat_map(|blocked| &blocked.parents);
        parents.copied().filter(|parent| self.children.contains_key(parent))
    }

    /// Has a job wait for no parent any more. Returns it if it did.
    pub fn unblock(&mut self, id: QueryId) -> Option<Job> {
        let Blocked { job, parents } = self.blocked.remove(&id)?;
        for parent in parents {
            if self.children.get_mut(&parent).is_some_and(|children| children.remove(&id) && children.is_empty()) {
                self.children.remove(&parent);
            }
        }
        Some(job)
    }

    /// A job has ended. Unless it is done, its children stay blocked until they end too.
    pub fn end(&mut self, id: QueryId, is_done: bool) {
        self.unfinished.remove(&id);
        if is_done {
            self.children.remove(&id);
        }
    }
}
