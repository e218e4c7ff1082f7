//! A plan that is being worked on, with one entry for each query.

use crate::problem::Micros;

#[derive(Clone, Copy)]
pub struct Job {
    pub kind: usize,
    /// It runs after all that are not. Under a percentile goal these are the queries that may be late, and where a miss
    /// has a fee they are the ones that were given up on.
    pub is_deferred: bool,
}

impl Job {
    pub fn flipped(self) -> Self {
        Self { is_deferred: !self.is_deferred, ..self }
    }
}

#[derive(Clone)]
pub struct Draft {
    /// Each real VM's type, and the jobs of each of its slots.
    pub vms: Vec<(usize, Vec<Vec<Job>>)>,
    /// Under a percentile goal, when the jobs that are not deferred should be done.
    pub percentile: Micros,
}
