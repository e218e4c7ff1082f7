//! When a lane's capacity is reviewed.
//!
//! A review reads the whole lane. So that the work for an arrival does not grow with the backlog, a
//! long lane is reviewed only once a fair share of it is new, or once a job's slack is running out.

use super::dispatch::Queued;
use super::lanes::Lanes;
use super::tuning::TUNING;
use crate::problem::duration::scale;
use crate::problem::{Micros, NEVER};

#[derive(Clone)]
pub struct Agenda {
    lane: usize,
    /// Jobs queued since the last review.
    new_jobs: usize,
    /// When the latest of them were queued, and how many were at that very time.
    together: (Micros, usize),
    reviewed_at: Micros,
    review_at: Micros,
}

/// How long a job could still wait before a VM had to be requested for it.
fn slack(queued: &Queued, lanes: &Lanes, now: Micros) -> Micros {
    queued.job.deadline - now - queued.work as Micros - lanes.fleet.pool(queued.place.lane).lead_time()
}

impl Agenda {
    pub fn new(lane: usize) -> Self {
        Self { lane, new_jobs: 0, together: (0, 0), reviewed_at: -NEVER, review_at: NEVER }
    }

    pub fn review_at(&self) -> Micros {
        self.review_at
    }

    pub fn is_burst(&self) -> bool {
        self.together.1.min(self.new_jobs) > TUNING.tree.burst
    }

    /// Asks for a review at this time, or as soon after it as the lane's size allows.
    pub fn review_by(&mut self, at: Micros, lanes: &Lanes) {
        let soonest = self.reviewed_at + lanes.size(self.lane) as Micros * TUNING.review.gap_per_job;
        self.review_at = self.review_at.min(at.max(soonest));
    }

    pub fn add(&mut self, queued: &Queued, lanes: &Lanes, now: Micros) {
        self.new_jobs += 1;
        self.together = (now, if self.together.0 == now { self.together.1 + 1 } else { 1 });
        self.review_by(now + scale(slack(queued, lanes, now), TUNING.review.slack_share), lanes);
    }

    pub fn is_due(&self, lanes: &Lanes, now: Micros) -> bool {
        let pool = lanes.fleet.pool(self.lane);
        let is_unserved = pool.serving_count() + pool.deferred().len() == 0 && lanes.may_rent(self.lane) > 0;
        is_unserved || self.review_at <= now || self.new_jobs * TUNING.review.jobs_per_arrival >= lanes.size(self.lane)
    }

    pub fn clear(&mut self) {
        (self.new_jobs, self.review_at) = (0, NEVER);
    }

    /// Sets the next review. A query that overruns sends no event, so the lane is looked at again
    /// several times within the response that its first jobs are allowed.
    pub fn reviewed(&mut self, lanes: &Lanes, now: Micros) {
        let review = &TUNING.review;
        // The longer a job has been late, the less one more look can mend.
        let gap = |queued: &Queued| scale(queued.job.allowed().max(-slack(queued, lanes, now)), review.gap_share);
        let gap = lanes.queue.lane(self.lane).iter().take(review.jobs_watched).map(gap).min().unwrap_or(NEVER);
        self.clear();
        self.reviewed_at = now;
        self.review_by(now + gap.max(review.shortest_gap), lanes);
        if let Some((requested, _)) = lanes.fleet.pool(self.lane).deferred().first() {
            self.review_at = self.review_at.min(requested - TUNING.capacity.notice);
        }
    }
}
