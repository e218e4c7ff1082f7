//! The state that the scheduler's parts read together.

use super::dispatch::{Queued, SharedQueue};
use super::fleet::{Fleet, Pool};
use super::job::QueryId;
use super::outlook::Outlook;

pub struct Lanes {
    pub queue: SharedQueue,
    pub fleet: Fleet,
    pub outlook: Outlook,
}

impl Lanes {
    pub fn new(outlook: Outlook) -> Self {
        Self { queue: SharedQueue::new(outlook.vm_types().len()), fleet: Fleet::new(outlook.vm_types()), outlook }
    }

    pub fn count(&self) -> usize {
        self.fleet.pools().len()
    }

    /// Adds a job or moves it, and keeps the ledger in step.
    pub fn insert(&mut self, queued: Queued) {
        let replaced = self.queue.get(queued.job.id).map_or(0.0, |earlier| earlier.pledge);
        self.outlook.ledger.pledged += queued.pledge - replaced;
        self.queue.insert(queued);
    }

    pub fn remove(&mut self, id: QueryId) -> Option<Queued> {
        let queued = self.queue.remove(id)?;
        self.outlook.ledger.pledged -= queued.pledge;
        Some(queued)
    }

    /// The jobs and slots that a forecast of the lane has to read.
    pub fn size(&self, lane: usize) -> usize {
        self.queue.lane(lane).len() + self.fleet.pool(lane).serving_slots()
    }

    /// Whether the user's own machines could take another job at once, or as soon as one is started.
    pub fn has_owned_room(&self) -> bool {
        let has_room = |pool: &Pool| {
            let slots = pool.free_slots() + (pool.booting().len() + self.may_rent(pool.vm_type)) * pool.slots();
            slots > self.queue.lane(pool.vm_type).len()
        };
        self.fleet.pools().iter().any(|pool| pool.is_owned() && has_room(pool))
    }

    pub fn may_rent(&self, lane: usize) -> usize {
        self.fleet.pool(lane).may_rent(&self.outlook.options)
    }
}
