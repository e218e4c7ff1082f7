//! Finding cheap plans and proving how cheap they are.

pub mod astar;
pub mod bound;
mod cases;
pub mod first_fit;
mod local;
pub mod overflow;
pub mod pace;
pub mod patterns;
mod remainder;
mod round_robin;
pub mod simplex;
pub mod slots;
pub mod small;
pub mod windows;

use crate::problem::{Instance, Plan, Score, price};

/// The best plan found so far for an instance.
#[derive(Clone, Debug)]
pub struct Incumbent {
    pub plan: Plan,
    pub score: Score,
}

impl Incumbent {
    pub fn new(instance: &Instance, plan: Plan) -> Self {
        Self { score: price(instance, &plan).score, plan }
    }

    /// Whether it costs no more than `money`, with no violation of a hard goal that might be avoided.
    pub fn costs_at_most(&self, instance: &Instance, money: f64) -> bool {
        self.score.violation <= instance.unavoidable.violation && self.score.money <= money
    }

    /// Takes `plan` if it is better, and says whether it was.
    pub fn offer(&mut self, instance: &Instance, plan: Plan) -> bool {
        debug_assert!(plan.is_valid_for(instance));
        let offered = Self::new(instance, plan);
        let better = offered.score.beats(self.score);
        if better {
            *self = offered;
        }
        better
    }
}

/// Every ordered pair of different numbers below `count`.
fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..count).flat_map(move |a| (0..count).filter(move |&b| b != a).map(move |b| (a, b)))
}
