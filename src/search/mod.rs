//! Finding cheap plans and proving how cheap they are.
//!
//! Every solver improves an [`Incumbent`] within a work limit, and most return a lower bound.
//!
//! - [`first_fit`] gives the first plan, and [`bound`] the first bound, both in closed form.
//! - [`small`] solves a few dozen queries exactly, with [`astar`].
//! - [`large`] solves any number, with column generation ([`patterns`]) where queues are short, and with cutting planes
//!   ([`fluid`]) where they are long. Both rest on [`simplex`].
//! - [`slots`] turns a plan for single slots into one for VMs that run several queries at once.

pub mod astar;
pub mod bound;
mod cases;
pub mod first_fit;
pub mod fluid;
pub mod large;
mod local;
pub mod overflow;
pub mod pace;
pub mod patterns;
pub mod remainder;
mod round_robin;
pub mod simplex;
pub mod slots;
pub mod small;
mod tolerance;
mod windows;

pub use tolerance::Tolerance;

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

    /// Whether it breaks a hard goal by more than every plan must.
    pub fn violates(&self, instance: &Instance) -> bool {
        self.score.violation > instance.unavoidable.violation
    }

    /// Whether it costs no more than `money`, and does not break a hard goal needlessly.
    pub fn costs_at_most(&self, instance: &Instance, money: f64) -> bool {
        !self.violates(instance) && self.score.money <= money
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
