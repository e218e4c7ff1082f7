//! One VM through time: when each query given to it would finish, and what it is billed.

use crate::problem::limits::LONGEST_RUN;
use crate::problem::{Micros, VmType};

/// Timelines sort by when they are free.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timeline {
    free_at: Micros,
    requested: Micros,
}

impl Timeline {
    /// A VM that can start its next query at `free_at`.
    pub fn new(requested: Micros, free_at: Micros) -> Self {
        Self { free_at, requested }
    }

    /// When a query that is released at `release` would start.
    pub fn start(&self, release: Micros) -> Micros {
        self.free_at.max(release)
    }

    /// Adds a query, and returns its start and its finish.
    pub fn run(&mut self, release: Micros, duration: Micros) -> (Micros, Micros) {
        let start = self.start(release);
        self.free_at = start.saturating_add(duration).min(self.requested + LONGEST_RUN);
        (start, self.free_at)
    }

    /// Until this time, keeping the VM costs nothing more.
    pub fn paid_until(&self, terms: &VmType) -> Micros {
        self.requested + terms.min_billed
    }

    /// What the VM costs if it is released as soon as its last query ends.
    pub fn bill(&self, terms: &VmType) -> f64 {
        terms.bill(self.free_at - self.requested)
    }
}
