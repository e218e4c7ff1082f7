//! One query, as every part of the online scheduler sees it.

use crate::problem::classes::{GoalSet, Goals};
use crate::problem::{Kind, Micros, SECOND};

pub type QueryId = i64;

/// How urgent a job is, from 0: each tier is allowed four times as long as the one before. The steps fall at 4 s, 16 s,
/// 64 s, about 4 min, 17 min and so on, which keeps the round numbers that people choose well inside them.
pub type Tier = usize;
pub const TIERS: usize = 10;

pub fn tier_of(allowed: Micros) -> Tier {
    ((allowed / SECOND).max(1).ilog2() as usize / 2).min(TIERS - 1)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Job {
    pub id: QueryId,
    pub kind: Kind,
    /// Those that it must meet.
    pub goals: GoalSet,
    /// Its response time runs from here.
    pub arrival: Micros,
    /// It starts no sooner than this.
    pub release: Micros,
    /// It is late if it finishes after this, under the tightest of its goals.
    pub deadline: Micros,
    /// In a model with no classes, every job has the first.
    pub tier: Tier,
}

impl Job {
    /// A job that may start at once.
    pub fn new(id: QueryId, kind: Kind, arrival: Micros, all: &Goals) -> Self {
        Self::under(all.applying(kind, arrival), id, kind, arrival, all)
    }

    /// The same, with these goals whatever the time.
    pub fn under(goals: GoalSet, id: QueryId, kind: Kind, arrival: Micros, all: &Goals) -> Self {
        let allowed = all.allowed(goals, kind);
        let tier = if all.has_classes() { tier_of(allowed) } else { 0 };
        Self { id, kind, goals, arrival, release: arrival, deadline: arrival + allowed, tier }
    }

    /// The job as one of its goals sees it, which is with that goal's deadline.
    pub fn seen_by(&self, goal: usize, all: &Goals) -> Self {
        Self { deadline: self.arrival + all.allowed_by(goal, self.kind), ..*self }
    }

    /// The response time that it is allowed. Much is scaled by this, so it is positive even if the deadline had passed.
    pub fn allowed(&self) -> Micros {
        (self.deadline - self.arrival).max(1)
    }
}
