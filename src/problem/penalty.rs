//! The one interface through which search and learning see what a missed goal costs.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Mul, Sub};

use super::SECOND;

/// What plans are ranked by: the violation of a hard goal first, then money.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Score {
    /// Whole microseconds, and zero under a goal with a penalty.
    pub violation: f64,
    pub money: f64,
}

impl Score {
    pub const ZERO: Self = Self::money(0.0);
    pub const WORST: Self = Self { violation: f64::MAX, money: f64::MAX };

    pub const fn money(money: f64) -> Self {
        Self { violation: 0.0, money }
    }

    /// Better by more than rounding error.
    pub fn beats(self, other: Self) -> bool {
        self.violation < other.violation
            || (self.violation == other.violation && self.money < other.money - 1e-11 * other.money.abs())
    }

    pub fn min(self, other: Self) -> Self {
        if other < self { other } else { self }
    }

    pub fn max(self, other: Self) -> Self {
        if other > self { other } else { self }
    }

    pub fn total_cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.violation.total_cmp(&other.violation).then(self.money.total_cmp(&other.money))
    }

    /// As money alone, where any violation is unaffordable.
    pub fn or_infinite(self) -> f64 {
        if self.violation > 0.0 { f64::INFINITY } else { self.money }
    }
}

impl Add for Score {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self { violation: self.violation + other.violation, money: self.money + other.money }
    }
}

impl AddAssign for Score {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Score {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self + other * -1.0
    }
}

impl Mul<f64> for Score {
    type Output = Self;
    fn mul(self, times: f64) -> Self {
        Self { violation: self.violation * times, money: self.money * times }
    }
}

impl Sum for Score {
    fn sum<I: Iterator<Item = Self>>(scores: I) -> Self {
        scores.fold(Self::ZERO, Add::add)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Penalty {
    per_micro: f64,
    per_miss: f64,
}

impl Penalty {
    pub const HARD: Self = Self { per_micro: 0.0, per_miss: 0.0 };

    pub fn new(per_second: f64, per_miss: f64) -> Self {
        Self { per_micro: per_second / SECOND as f64, per_miss }
    }

    pub fn is_hard(self) -> bool {
        self == Self::HARD
    }

    /// The price of `lateness` microseconds and `misses` missed deadlines.
    pub fn charge(self, lateness: f64, misses: f64) -> Score {
        if self.is_hard() {
            return Score { violation: lateness, money: 0.0 };
        }
        Score::money(self.per_micro * lateness + self.per_miss * misses)
    }

    /// The penalty on a sum of response times that equals this one on their mean.
    pub fn on_sum_of(self, queries: u64) -> Self {
        Self { per_micro: self.per_micro / queries.max(1) as f64, ..self }
    }

    /// Whether no violation costs less under `self` than under `other`.
    pub fn is_at_least(self, other: Self) -> bool {
        self.is_hard() == other.is_hard() && self.per_micro >= other.per_micro && self.per_miss >= other.per_miss
    }
}
