//! The few settings that the scheduler chooses for itself, and the values that each may take.

use super::tuning::TUNING;
use crate::learn::Model;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    /// Multiplies the cost of delay in a forecast, which sees neither all the jobs that a VM will
    /// help nor the VMs that could still be rented later.
    pub urgency: f64,
    /// Multiplies the cost of delay when the standing fleet is sized. Its model has every job that
    /// finds no VM wait for one of its own, which is too gloomy.
    pub readiness: f64,
    /// How long an idle VM is kept, as a share of the time that costs as much as starting another.
    pub idle: f64,
    /// A type that gets every job that it can run, where mixing types would leave each a thin stream.
    pub favoured_type: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Knob {
    Urgency,
    Idle,
    Readiness,
    FavouredType,
}

const URGENCIES: [f64; 7] = [0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0];
const READINESSES: [f64; 7] = [0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0];
const IDLES: [f64; 4] = [0.03, 0.125, 0.375, 1.0];

impl Default for Settings {
    fn default() -> Self {
        Self { urgency: 1.0, readiness: 0.3, idle: IDLES[0], favoured_type: None }
    }
}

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
        if model.catalog.vm_types.len() > 1 {
            knobs.push(Self::FavouredType);
        }
        knobs
    }
}

impl Settings {
    /// The settings that are one step away in this respect. `types` are the ones worth favouring.
    pub fn neighbours(self, knob: Knob, types: &[usize]) -> Vec<Self> {
        match knob {
            Knob::Urgency => beside(&URGENCIES, self.urgency).map(|urgency| Self { urgency, ..self }).collect(),
            // A short time-out can gain nothing where a long one gains much, so all are tried.
            Knob::Idle => {
                IDLES.into_iter().filter(|&idle| idle != self.idle).map(|idle| Self { idle, ..self }).collect()
            }
            Knob::Readiness => {
                beside(&READINESSES, self.readiness).map(|readiness| Self { readiness, ..self }).collect()
            }
            Knob::FavouredType => {
                let choices =
                    types.iter().copied().map(Some).chain([None]).filter(|&choice| choice != self.favoured_type);
                choices.map(|favoured_type| Self { favoured_type, ..self }).collect()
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
        1.0 + steps as f64 * TUNING.tuner.step_gain
    }
}
