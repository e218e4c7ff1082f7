//! When a search may stop.

use super::bound;
use crate::problem::Instance;

/// Past this many steps, half a second, a tolerance grows with the square of the work. It stops at this share.
const PATIENT_STEPS: u64 = 50_000_000;
const WIDEST: f64 = 3e-3;

/// How close to its bound a plan must be for the search to stop.
#[derive(Clone, Copy)]
pub struct Tolerance {
    /// As a share of the plan's cost, and of the part of it that any plan could avoid.
    pub of_total: f64,
    pub of_avoidable: f64,
}

impl Tolerance {
    pub const EXACT: Self = Self { of_total: 0.0, of_avoidable: 0.0 };
    pub const ROUGH: Self = Self { of_total: 2e-3, of_avoidable: 0.04 };
    pub const CLOSE: Self = Self { of_total: 2e-4, of_avoidable: 4e-3 };

    /// The same for a search that has taken this many steps, and that should not take seconds for a last fraction.
    pub fn after(self, steps: u64) -> Self {
        if self.of_total == 0.0 || steps <= PATIENT_STEPS {
            return self;
        }
        let grown = self.of_total * (steps as f64 / PATIENT_STEPS as f64).powi(2);
        Self { of_total: grown.min(WIDEST), of_avoidable: 1.0 }
    }

    /// The gap that is left unexplored under a plan costing `cost`; never less than rounding error.
    pub fn gap(self, instance: &Instance, cost: f64) -> f64 {
        (self.of_total * cost).min(self.of_avoidable * (cost - bound::floor(instance))).max(cost * 1e-8)
    }
}
