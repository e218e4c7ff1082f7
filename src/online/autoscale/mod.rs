//! How many VMs to have, and when.

mod backlog;
mod decision;
mod demand;
mod floors;
mod forecast;
mod release;
mod review;
mod spares;

pub use self::backlog::best_size;
use self::backlog::{Growth, grow, growth};
pub use self::decision::{Action, Reason, Scaling, Scalings, Turn};
use self::demand::Demand;
use self::floors::{Purpose, floors};
pub use self::forecast::Forecast;
use self::release::release_idle;
pub use self::release::{release_overdue, release_unfit};
pub use self::review::JOBS_PER_ARRIVAL;
use self::review::ReviewTimer;
use crate::online::pipeline::Pipelines;
use crate::online::state::{Queued, State};
use crate::problem::{Micros, NEVER};

/// What is kept for one lane between its turns.
pub struct Autoscaler {
    pub timer: ReviewTimer,
    demand: Demand,
    has_arrivals: bool,
}

impl Autoscaler {
    pub fn new(lane: usize) -> Self {
        Self { timer: ReviewTimer::new(lane), demand: Demand::default(), has_arrivals: false }
    }

    /// Takes note of a job that nobody knew was coming.
    pub fn arrive(&mut self, queued: Queued, state: &State) {
        self.demand.arrive(queued, state);
        self.has_arrivals = true;
    }

    /// Rents up to the floors. Returns when one of them next changes.
    pub fn rent_ahead(&mut self, pipelines: &Pipelines, turn: &mut Turn) -> Micros {
        let purpose = Purpose::Rent { has_arrivals: std::mem::take(&mut self.has_arrivals) };
        let floors = floors(purpose, &self.demand, pipelines, turn);
        for floor in &floors {
            while turn.pool().serving_count() < floor.vms && turn.state.may_rent(turn.lane) > 0 {
                turn.rent_now(floor.reason, floor.costs);
            }
        }
        floors.iter().map(|floor| floor.changes_at).min().unwrap_or(NEVER)
    }

    /// What the jobs that wait are worth. Nothing is rented until it is given to [`Self::grow`].
    pub fn growth(&self, turn: &Turn) -> Growth {
        growth(turn.lane, &self.demand, turn.state, turn.now)
    }

    pub fn grow(&mut self, growth: Growth, reason: Reason, turn: &mut Turn) {
        grow(growth, reason, turn);
        self.timer.reviewed(turn.state, turn.now);
    }

    /// Lets an empty lane shrink. Returns when the lane should have its next turn.
    pub fn shrink(&mut self, pipelines: &Pipelines, turn: &mut Turn) -> Micros {
        let mut next = self.timer.review_at();
        if turn.state.queue.lane(turn.lane).is_empty() {
            self.timer.clear();
            next = release_idle(&self.demand, pipelines, turn);
        }
        turn.pool().next_time_out(&turn.state.estimator.options).map_or(next, |(at, _)| at.min(next))
    }
}
