//! The options that the user sets, and the knobs that the scheduler sets for itself.

use crate::problem::duration::MINUTE;
use crate::problem::{Micros, SECOND};

/// No timer is shorter, as a cycle of the worker takes a few milliseconds.
pub const SHORTEST_TIMER: Micros = SECOND / 50;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Options {
    /// The share of its queries' slack that a new VM may be put off by.
    pub patience: f64,
    /// The finished queries that an average or percentile goal is judged on.
    pub goal_window: usize,
    /// The most VMs of one type that may be requested and not yet ready, unless more are ready.
    pub most_booting: usize,
    /// How long past its boot time a VM is waited for.
    pub boot_timeout: Micros,
    /// Whether VMs are rented for work that a rhythm expects. Rhythms are learned either way.
    pub anticipates: bool,
}

impl Options {
    pub const DEFAULT: Self =
        Self { patience: 0.9, goal_window: 1000, most_booting: 100, boot_timeout: 5 * MINUTE, anticipates: true };
}

impl Default for Options {
    fn default() -> Self {
        Self::DEFAULT
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Knobs {
    /// Multiplies the penalty of a max or per-query goal in a forecast, which sees neither all the jobs that a VM will
    /// help nor the VMs that could still be rented later.
    pub urgency: f64,
    /// Multiplies the cost of delay when the spares are counted. Its model has every job that
    /// finds no VM wait for one of its own, which is too gloomy.
    pub readiness: f64,
    /// How long an idle VM is kept, as a share of the time that costs as much as starting another.
    pub idle: f64,
    /// Whether a growing backlog is rented for before it has grown. Where surges are brief, that only wastes rent.
    pub heeds_surges: bool,
}

impl Default for Knobs {
    fn default() -> Self {
        Self { urgency: 1.0, readiness: 0.3, idle: 0.03, heeds_surges: true }
    }
}
