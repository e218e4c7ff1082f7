//! Holds long jobs back from the slots that are kept for more urgent ones.
//!
//! This is trunk reservation, as telephone networks have it: jobs that would hold up a tier may together take all the
//! slots but those that are [`Kept`] for it. A held job stays in its lane, so that VMs are rented for it as for any
//! other, but no VM is told of it. Each time that there is room, the first in rank of those that fit is let through. So
//! a claim needs to know nothing of classes, and while no slot is kept the gate stands open and costs nothing.

use crate::online::job::{QueryId, TIERS, Tier};
use crate::online::state::{Queued, State};
use crate::problem::duration::MINUTE;
use crate::problem::{Micros, NEVER};

/// Opening and closing rewrite every long job's row, so the gate stays closed this long after it was last needed.
const LINGERING: Micros = 5 * MINUTE;

#[derive(Clone)]
pub struct Gate {
    lane: usize,
    /// The least reach that is held, and until when. It is [`TIERS`] while the gate is open.
    least_held: Tier,
    closed_until: Micros,
}

impl Gate {
    pub fn new(lane: usize) -> Self {
        Self { lane, least_held: TIERS, closed_until: NEVER }
    }

    pub fn holds(&self, reach: Tier) -> bool {
        reach >= self.least_held
    }

    /// Holds the jobs that must be, and lets through those that fit. Returns the jobs that this changed.
    pub fn admit(&mut self, state: &mut State, now: Micros) -> Vec<QueryId> {
        let kept = state.fleet.pool(self.lane).kept;
        let wanted = (0..TIERS).find(|&reach| kept.from(reach) > 0).unwrap_or(TIERS);
        let mut changed = Vec::new();
        if wanted <= self.least_held || self.closed_until <= now {
            self.closed_until = now + LINGERING;
            if std::mem::replace(&mut self.least_held, wanted) != wanted {
                let lane = state.queue.lane(self.lane).iter();
                for queued in
                    lane.filter(|queued| queued.is_held != self.holds(queued.reach)).copied().collect::<Vec<_>>()
                {
                    state.insert(Queued { is_held: !queued.is_held, ..queued });
                    changed.push(queued.job.id);
                }
            }
        }
        while let Some(queued) = self.next_that_fits(state) {
            state.insert(Queued { is_held: false, ..queued });
            changed.push(queued.job.id);
        }
        changed
    }

    fn next_that_fits(&self, state: &State) -> Option<Queued> {
        let (lane, pool) = (state.queue.lane(self.lane), state.fleet.pool(self.lane));
        let taken = |least: Tier| (least..TIERS).map(|reach| pool.running_with(reach) + lane.open_with(reach));
        let has_room = |&reach: &Tier| taken(reach).sum::<usize>() + pool.kept.from(reach) < pool.ready_slots();
        let fitting = (self.least_held..TIERS).take_while(has_room).filter_map(|reach| lane.first_held(reach));
        fitting.min_by_key(|queued| (queued.place.rank, queued.job.id)).copied()
    }
}
