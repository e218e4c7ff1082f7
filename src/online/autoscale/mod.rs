//! How many VMs each lane has, and why. Every choice to rent, wait or release is made here, as a [`Scaling`] that
//! carries its [`Reason`] and the costs that were compared (`decision`).
//!
//! In its turn a lane's [`Autoscaler`] does three things:
//!
//! 1. It rents for work that is not in the queue yet, up to its `floors`: `spares` for what `demand` says is likely to
//!    come, the plan for the pipelines, the user's `min_fleet`, and what the rhythms expect.
//! 2. If a `review` is due, it rents for the `backlog`, by a `forecast` of what that costs with each number of VMs.
//! 3. It lets the VMs of an empty lane go (`release`), down to the floors, which now also count retries.
//!
//! # Adding a reason to rent
//!
//! Add it to [`Reason`], with its word for `vms.planned_by`, which the manual lists. Then add a floor for it in
//! `floors.rs`, which says how many VMs it wants and when that changes. Renting, keeping, the caps, the lane's timer
//! and recording the decision all follow from that. If it learns from arrivals, keep that in `demand.rs`, which also
//! hears the past ones after a restart.
//!
//! A floor that follows the calendar must lapse when the agenda ends, as a simulation runs until no timer is left. The
//! worker must also load its model at start, which `pg/worker/fleets.rs` decides.

mod backlog;
mod decision;
mod demand;
mod floors;
mod forecast;
mod release;
mod review;
mod spares;
mod surge;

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
use crate::online::rhythm::Outlook;
use crate::online::state::{Queued, State};
use crate::problem::{Micros, NEVER};

/// What is kept for one lane between its turns.
pub struct Autoscaler {
    pub timer: ReviewTimer,
    pub outlook: Outlook,
    demand: Demand,
    has_arrivals: bool,
}

impl Autoscaler {
    pub fn new(lane: usize) -> Self {
        Self {
            timer: ReviewTimer::new(lane),
            outlook: Outlook::default(),
            demand: Demand::default(),
            has_arrivals: false,
        }
    }

    /// Takes note of a job that nobody knew was coming.
    pub fn arrive(&mut self, queued: Queued, state: &State) {
        self.demand.arrive(queued, state);
        if state.queue.lane(queued.place.lane).len() <= state.fleet.pool(queued.place.lane).free_slots() {
            self.demand.backlog = (queued.job.arrival, 0);
        }
        self.demand.backlog.1 += 1;
        self.has_arrivals = true;
    }

    /// Rents up to the floors. Returns when one of them next changes.
    pub fn rent_ahead(&mut self, pipelines: &Pipelines, turn: &mut Turn) -> Micros {
        self.demand.ahead = self.outlook.ahead(turn.pool().lead_time(), turn.pool().break_even_idle(), turn.now);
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
