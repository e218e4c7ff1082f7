//! When a lane's capacity is reviewed.
//!
//! A review reads the whole lane. So that the work for an arrival does not grow with the backlog, a
//! long lane is reviewed only once a fair share of it is new, or once a job's slack is running out.

use crate::online::options::SHORTEST_TIMER;
use crate::online::state::{Queued, State};
use crate::problem::duration::scale;
use crate::problem::{Micros, NEVER, SECOND};

/// A deferred VM is reviewed this long before its time, while no provisioner has acted on it.
pub const NOTICE: Micros = SECOND / 10;
/// Each arrival pays for reading this many jobs and slots.
pub const JOBS_PER_ARRIVAL: usize = 8;
/// Other reviews are this far apart for each of those, which keeps them to a few percent of a core.
const GAP_PER_JOB: Micros = 50;
/// A new job is reviewed within this share of its slack.
const SLACK_SHARE: f64 = 0.5;
/// With no news, a lane is reviewed after this share of the response that is allowed.
const GAP_SHARE: f64 = 0.2;
/// The jobs at its head that this is judged on.
const JOBS_WATCHED: usize = 8;
/// More jobs than this at one time are a burst, for which its plan is refined as a batch's is.
const BURST_SIZE: usize = 12;

#[derive(Clone)]
pub struct ReviewTimer {
    lane: usize,
    /// Jobs queued since the last review.
    new_jobs: usize,
    /// When the latest of them were queued, and how many were at that very time.
    together: (Micros, usize),
    reviewed_at: Micros,
    review_at: Micros,
}

/// How long a job could still wait before a VM had to be requested for it.
fn slack(queued: &Queued, state: &State, now: Micros) -> Micros {
    queued.job.deadline - now - queued.work as Micros - state.fleet.pool(queued.place.lane).lead_time()
}

impl ReviewTimer {
    pub fn new(lane: usize) -> Self {
        Self { lane, new_jobs: 0, together: (0, 0), reviewed_at: -NEVER, review_at: NEVER }
    }

    pub fn review_at(&self) -> Micros {
        self.review_at
    }

    pub fn is_burst(&self) -> bool {
        self.together.1.min(self.new_jobs) > BURST_SIZE
    }

    /// Asks for a review at this time, or as soon after it as the lane's size allows.
    pub fn review_by(&mut self, at: Micros, state: &State) {
        let soonest = self.reviewed_at + state.size(self.lane) as Micros * GAP_PER_JOB;
        self.review_at = self.review_at.min(at.max(soonest));
    }

    pub fn add(&mut self, queued: &Queued, state: &State, now: Micros) {
        self.new_jobs += 1;
        self.together = (now, if self.together.0 == now { self.together.1 + 1 } else { 1 });
        self.review_by(now + scale(slack(queued, state, now), SLACK_SHARE), state);
    }

    pub fn is_due(&self, state: &State, now: Micros) -> bool {
        let pool = state.fleet.pool(self.lane);
        let is_unserved = pool.serving_count() + pool.deferred().len() == 0 && state.may_rent(self.lane) > 0;
        is_unserved || self.review_at <= now || self.new_jobs * JOBS_PER_ARRIVAL >= state.size(self.lane)
    }

    pub fn clear(&mut self) {
        (self.new_jobs, self.review_at) = (0, NEVER);
    }

    /// Sets the next review. A query that overruns sends no event, so the lane is looked at again
    /// several times within the response that its first jobs are allowed.
    pub fn reviewed(&mut self, state: &State, now: Micros) {
        // The longer a job has been late, the less one more look can mend.
        let gap = |queued: &Queued| scale(queued.job.allowed().max(-slack(queued, state, now)), GAP_SHARE);
        let gap = state.queue.lane(self.lane).iter().take(JOBS_WATCHED).map(gap).min().unwrap_or(NEVER);
        self.clear();
        self.reviewed_at = now;
        self.review_by(now + gap.max(SHORTEST_TIMER), state);
        if let Some((requested, _)) = state.fleet.pool(self.lane).deferred().first() {
            self.review_at = self.review_at.min(requested - NOTICE);
        }
    }
}
