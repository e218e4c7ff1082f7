//! One query, as every part of the online scheduler sees it.

use crate::learn::Model;
use crate::problem::{Class, Micros};

pub type QueryId = i64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Job {
    pub id: QueryId,
    pub class: Class,
    /// Its response time runs from here.
    pub arrival: Micros,
    /// It starts no sooner than this.
    pub release: Micros,
    /// It is late if it finishes after this.
    pub deadline: Micros,
    /// Whether it came hard on the heels of another. The scheduler sets this.
    pub is_in_burst: bool,
}

impl Job {
    /// A job that may start at once, with the deadline that the model's goal gives it.
    pub fn new(id: QueryId, class: Class, arrival: Micros, model: &Model) -> Self {
        let allowed = model.goal.deadline_of(&model.catalog.templates[class.template]);
        Self { id, class, arrival, release: arrival, deadline: arrival + allowed, is_in_burst: false }
    }

    /// The response time that it is allowed.
    pub fn allowed(&self) -> Micros {
        self.deadline - self.arrival
    }
}
