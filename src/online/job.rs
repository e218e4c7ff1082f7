//! One query, as every part of the online scheduler sees it.

use crate::learn::Model;
use crate::problem::{Kind, Micros};

pub type QueryId = i64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Job {
    pub id: QueryId,
    pub kind: Kind,
    /// Its response time runs from here.
    pub arrival: Micros,
    /// It starts no sooner than this.
    pub release: Micros,
    /// It is late if it finishes after this.
    pub deadline: Micros,
}

impl Job {
    /// A job that may start at once, with its kind's deadline.
    pub fn new(id: QueryId, kind: Kind, arrival: Micros, model: &Model) -> Self {
        let allowed = kind.allowed(&model.catalog, &model.goal);
        Self { id, kind, arrival, release: arrival, deadline: arrival + allowed }
    }

    /// The response time that it is allowed. Much is scaled by this, so it is positive even if the deadline had passed.
    pub fn allowed(&self) -> Micros {
        (self.deadline - self.arrival).max(1)
    }
}
