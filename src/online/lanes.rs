//! The state that the scheduler's parts read together.

use super::dispatch::SharedQueue;
use super::fleet::Fleet;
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

    /// The jobs and VMs that a forecast of the lane has to read.
    pub fn size(&self, lane: usize) -> usize {
        self.queue.lane(lane).len() + self.fleet.pool(lane).serving_count()
    }

    pub fn may_rent(&self, lane: usize) -> usize {
        self.fleet.pool(lane).may_rent(&self.outlook.options)
    }
}
