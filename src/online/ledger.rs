//! Where an average or percentile goal stands over its window: the last finished queries, and all
//! that are unfinished.

use std::collections::VecDeque;

use crate::problem::{Metric, Micros};

/// The shares of an average goal's deadline, and of a percentile goal's excuses, that are kept
/// back for queries that will be slow whatever the plan.
const AVERAGE_RESERVE: f64 = 0.02;
const PERCENTILE_RESERVE: f64 = 0.2;
/// A further share of the deadline is a cushion, which may be spent at a rising price. Without it a
/// small overrun would have to be mended at once, however many VMs that took.
const AVERAGE_CUSHION: f64 = 0.2;
/// An average goal makes up for at most this many deadlines at once, lest it rent without end.
const MOST_DEBT: f64 = 10.0;

#[derive(Clone, Copy, Default)]
struct Sum {
    queries: i64,
    responses: i128,
    misses: i64,
}

/// What some queries may take, together, with the goal still met.
#[derive(Clone, Copy, Debug)]
pub enum Allowance {
    /// Each has its own deadline.
    Each,
    ResponseSum(f64),
    Misses(f64),
}

pub struct Ledger {
    metric: Metric,
    pub window: usize,
    finished: VecDeque<Micros>,
    past: Sum,
    /// What queries that have left the window went over by, until later ones make it up.
    debt: f64,
    promised: Sum,
}

impl Ledger {
    pub fn new(metric: Metric, window: usize) -> Self {
        Self { metric, window, finished: VecDeque::new(), past: Sum::default(), debt: 0.0, promised: Sum::default() }
    }

    fn counted(&self, sum: Sum, response: Micros, sign: i64) -> Sum {
        let is_late = matches!(self.metric, Metric::Percentile { deadline, .. } if response > deadline);
        Sum {
            queries: sum.queries + sign,
            responses: sum.responses + i128::from(sign * response),
            misses: sum.misses + sign * i64::from(is_late),
        }
    }

    pub fn finish(&mut self, response: Micros) {
        self.finished.push_back(response);
        self.past = self.counted(self.past, response, 1);
        while let Some(oldest) = self.finished.front().copied().filter(|_| self.finished.len() > self.window) {
            self.finished.pop_front();
            self.past = self.counted(self.past, oldest, -1);
            self.debt = (self.debt - self.slack(self.counted(Sum::default(), oldest, 1)))
                .clamp(0.0, self.slack(Sum { queries: self.window as i64, ..Sum::default() }));
        }
    }

    /// Counts an unfinished query's expected response time, or with a `sign` of -1 takes it back.
    pub fn promise(&mut self, response: Micros, sign: i64) {
        self.promised = self.counted(self.promised, response, sign);
    }

    /// The number of queries that the goal is judged on, once `more` are added.
    pub fn queries(&self, more: usize) -> u64 {
        (self.past.queries + self.promised.queries) as u64 + more as u64
    }

    /// How far these queries are within the goal, in microseconds or in misses.
    fn slack(&self, sum: Sum) -> f64 {
        match self.metric {
            Metric::Max { .. } | Metric::PerQuery { .. } => 0.0,
            Metric::Average { deadline } => (i128::from(sum.queries) * i128::from(deadline) - sum.responses) as f64,
            Metric::Percentile { fraction, .. } => (1.0 - fraction) * sum.queries as f64 - sum.misses as f64,
        }
    }

    /// The slack that the finished queries would have left had they taken no time.
    fn earned(&self) -> f64 {
        self.slack(Sum { queries: self.past.queries, ..Sum::default() })
    }

    /// The slack that is left, once every promise is kept.
    fn balance(&self) -> f64 {
        self.slack(self.past) + self.slack(self.promised) - self.debt
    }

    /// The allowance of `more` queries that have no promise counted.
    pub fn allowance(&self, more: usize) -> Allowance {
        let carried = |reserve: f64| self.balance() - reserve * self.earned();
        match self.metric {
            Metric::Max { .. } | Metric::PerQuery { .. } => Allowance::Each,
            Metric::Average { deadline } => Allowance::ResponseSum(
                carried(AVERAGE_RESERVE).max(-MOST_DEBT * deadline as f64) + more as f64 * deadline as f64,
            ),
            Metric::Percentile { fraction, .. } => Allowance::Misses(
                (carried(PERCENTILE_RESERVE) + (1.0 - fraction) * more as f64 + 1e-9).floor().max(0.0),
            ),
        }
    }

    /// The last part of an average goal's allowance, which is better left unspent.
    pub fn cushion(&self) -> f64 {
        AVERAGE_CUSHION * self.earned()
    }

    /// Whether one more late query would miss the goal.
    pub fn has_no_slack(&self) -> bool {
        self.balance() <= 0.0
    }
}
