//! What the linear programs share: the cases that a goal is split into, and their unit of money.
//!
//! A fee for missing an average goal is not linear, and neither is a percentile. But all plans can be divided into cases,
//! in each of which that part of the penalty is fixed or bounded, and the rest is linear.

use super::bound;
use crate::problem::{Instance, Micros, Penalty, Plan, Score, Target, price};

/// The solver's tolerances are absolute, so money is counted in units in which a typical VM costs this.
const TYPICAL_VM: f64 = 10.0;
/// In those units, the cost of falling one short on a row that allows none. More would drown real costs in rounding error.
pub const FORBIDDEN: f64 = 1e4;

pub fn money_unit(instance: &Instance, known: &Plan) -> f64 {
    let cost = price(instance, known).total() - instance.unavoidable.money;
    (if cost > 0.0 { cost / known.vm_count() as f64 } else { 1.0 }) / TYPICAL_VM
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Case {
    Any,
    /// The average goal is met, or its miss is paid for.
    Met,
    Missed,
    /// The percentile lies in this range.
    Between(Micros, Micros),
}

impl Case {
    /// These cover every plan that scores no worse than `known`. Every finish time is a multiple of `grain`.
    pub fn all(instance: &Instance, known: Score, grain: Micros) -> Vec<Self> {
        match instance.reachable {
            Target::Total { .. } if instance.charge(0, 1.0).money > instance.penalty.charge(1.0, 0.0).money => {
                vec![Self::Met, Self::Missed]
            }
            Target::Rank { deadline, .. } => {
                let slowest =
                    |kind| instance.types_running(kind).map(|vm_type| instance.alone(kind, vm_type)).max().unwrap_or(0);
                let all_on_one = instance
                    .present()
                    .map(|kind| slowest(kind).saturating_mul(instance.counts[kind] as Micros))
                    .fold(0, Micros::saturating_add);
                let last = bound::latest_percentile(instance, deadline, known).min(all_on_one) / grain * grain;
                let first = (deadline / grain + 1) * grain;
                let missed = (first <= last).then_some(Self::Between(first, last));
                std::iter::once(Self::Between(deadline, deadline)).chain(missed).collect()
            }
            _ => vec![Self::Any],
        }
    }

    /// The instance whose program bounds the case, once [`Self::fixed_cost`] is added.
    pub fn relaxation(self, instance: &Instance) -> Instance {
        match (self, &instance.target) {
            (Self::Between(_, deadline), &Target::Rank { excused, .. }) => {
                instance.with(instance.counts.clone(), Target::Rank { deadline, excused }).with_penalty(Penalty::HARD)
            }
            (Self::Met, _) => instance.with_penalty(Penalty::HARD),
            _ => instance.clone(),
        }
    }

    pub fn fixed_cost(self, instance: &Instance) -> f64 {
        let penalty = match self {
            Self::Any | Self::Met => Score::ZERO,
            Self::Missed => instance.penalty.charge(0.0, 1.0),
            Self::Between(first, _) => instance.charge(0, (first - instance.due(0)) as f64),
        };
        instance.unavoidable.money + penalty.money
    }

    /// How much more than [`Self::fixed_cost`] the latest percentile in its range pays.
    pub fn penalty_range(self, instance: &Instance) -> f64 {
        let Self::Between(_, last) = self else { return 0.0 };
        Self::Between(last, last).fixed_cost(instance) - self.fixed_cost(instance)
    }

    /// The lower and the upper half of a range of percentiles.
    pub fn halves(self, grain: Micros) -> Option<[Self; 2]> {
        let Self::Between(first, last) = self else { return None };
        let middle = first + (last - first) / grain / 2 * grain;
        (first < last).then_some([Self::Between(first, middle), Self::Between(middle + grain, last)])
    }
}
