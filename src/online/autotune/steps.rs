//! The few knobs that the scheduler chooses for itself, and the values that each may take.

use crate::learn::Model;
use crate::online::options::Knobs;

/// Each step away from the first settings must also gain this share.
const STEP_GAIN: f64 = 0.025;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Knob {
    Urgency,
    Idle,
    Readiness,
}

const URGENCIES: [f64; 7] = [0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0];
const READINESSES: [f64; 7] = [0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0];
const IDLES: [f64; 4] = [0.03, 0.125, 0.375, 1.0];

/// The values on either side of `value`.
fn beside(ladder: &[f64], value: f64) -> impl Iterator<Item = f64> {
    let (below, above) = (ladder.iter().rfind(|&&step| step < value), ladder.iter().find(|&&step| step > value));
    [below, above].into_iter().flatten().copied()
}

impl Knob {
    /// Those that can make a difference. Under a shared goal the ledger does the work of urgency.
    pub fn all(model: &Model, is_shared: bool) -> Vec<Self> {
        let mut knobs = if is_shared { vec![Self::Idle] } else { vec![Self::Urgency, Self::Idle] };
        if model.catalog.vm_types.iter().any(|vm| vm.lead_time() > 0) {
            knobs.push(Self::Readiness);
        }

        knobs
    }
}

impl Knobs {
    /// The settings that are one step away in this respect.
    pub fn neighbours(self, knob: Knob) -> Vec<Self> {
        match knob {
            Knob::Urgency => beside(&URGENCIES, self.urgency).map(|urgency| Self { urgency, ..self }).collect(),
            // A short time-out can gain nothing where a long one gains much, so all are tried.
            Knob::Idle => {
                IDLES.into_iter().filter(|&idle| idle != self.idle).map(|idle| Self { idle, ..self }).collect()
            }
            Knob::Readiness => {
                beside(&READINESSES, self.readiness).map(|readiness| Self { readiness, ..self }).collect()
            }
        }
    }

    /// Multiplies a replay's cost. A short past may lack the bad spell that caution is for, or hold one
    /// that will not recur, so settings must earn each step away from the first ones.
    pub fn handicap(self) -> f64 {
        let first = Self::default();
        let steps =
            |ladder: &[f64], a: f64, b: f64| ladder.iter().filter(|step| (a.min(b)..a.max(b)).contains(step)).count();
        let steps = steps(&URGENCIES, first.urgency, self.urgency)
            + steps(&READINESSES, first.readiness, self.readiness)
            + steps(&IDLES, first.idle, self.idle);
        1.0 + steps as f64 * STEP_GAIN
    }
}
