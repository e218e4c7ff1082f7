//! The slots of one type that long jobs must leave to more urgent ones.

use crate::online::estimate::Estimate;
use crate::online::job::{Job, TIERS, Tier, tier_of};
use crate::problem::Micros;

/// A job is in nobody's way who is allowed this many times its duration.
const BRIEF: f64 = 4.0;
/// For that, its duration is the one that this share of its runs exceed.
const LONG_RUNS: f64 = 0.1;

/// A job's *reach* is how many tiers it would hold up: those that are more urgent than its own, and cannot sit it out.
pub fn reach(job: &Job, duration: Estimate) -> Tier {
    if job.tier == 0 {
        return 0;
    }
    let sat_out_by = (BRIEF * duration.exceeded_by(LONG_RUNS)) as Micros;
    job.tier.min(tier_of(sat_out_by) + 1)
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Kept {
    /// By tier, the slots for it and the more urgent ones together.
    pub slots: [usize; TIERS],
    /// The VMs that would be up even if no job waited, so that it costs nothing to fill their other slots.
    pub paid_vms: usize,
}

impl Kept {
    /// The slots that jobs of this reach must leave.
    pub fn from(&self, reach: Tier) -> usize {
        reach.checked_sub(1).map_or(0, |tier| self.slots[tier])
    }
}
