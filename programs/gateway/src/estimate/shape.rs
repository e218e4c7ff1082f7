//! What is known of the statements that share a fingerprint.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::sql::skim::Fingerprint;

/// Plans count as alike within this factor of cost. Other constants can make a fingerprint far lighter or heavier.
const ALIKE: f64 = 2.0;
/// Beyond this factor, a run says less of another plan than the tree does.
const FARTHEST: f64 = 30.0;
/// The median of three passes over one run that waited for a lock.
const ALIKE_RUNS: usize = 3;
const MOST_RUNS: usize = 24;
/// After a run that was not quick, this many more are planned first.
const RUNS_WATCHED: u32 = 100;

struct Run {
    /// `None` if it was not planned first.
    cost: Option<f64>,
    seconds: f64,
}

impl Run {
    /// The factor between two costs, or 1 if either is unknown.
    fn distance(&self, cost: Option<f64>) -> f64 {
        self.cost.zip(cost).map_or(1.0, |(own, other)| own.max(other) / own.min(other))
    }
}

#[derive(Default)]
struct History {
    /// Oldest first.
    runs: Vec<Run>,
    to_watch: u32,
}

pub struct Shape {
    pub fingerprint: Fingerprint,
    is_quick: AtomicBool,
    is_homebound: AtomicBool,
    history: Mutex<History>,
}

/// Of an even number it is the lower, which errs towards home.
pub fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_unstable_by(f64::total_cmp);
    values.get(values.len().checked_sub(1)? / 2).copied()
}

impl Shape {
    pub fn new(fingerprint: Fingerprint) -> Self {
        Self { fingerprint, is_quick: false.into(), is_homebound: false.into(), history: Mutex::default() }
    }

    /// Whether it runs at home without another look.
    pub fn is_settled(&self) -> bool {
        self.is_quick.load(Relaxed) || self.is_homebound.load(Relaxed)
    }

    /// Its very text keeps it at home.
    pub fn bind_to_home(&self) {
        self.is_homebound.store(true, Relaxed);
    }

    pub(super) fn watch(&self) {
        self.history.lock().unwrap().to_watch = RUNS_WATCHED;
        self.is_quick.store(false, Relaxed);
    }

    pub(super) fn has_run(&self) -> bool {
        !self.history.lock().unwrap().runs.is_empty()
    }

    pub(super) fn expect(&self, cost: f64) -> Option<f64> {
        let runs = &self.history.lock().unwrap().runs;
        let alike = runs.iter().rev().filter(|run| run.distance(Some(cost)) <= ALIKE).take(ALIKE_RUNS);
        median(alike.map(|run| run.seconds).collect()).or_else(|| {
            let near = runs.iter().filter(|run| run.distance(Some(cost)) <= FARTHEST);
            median(near.filter_map(|run| Some(run.seconds * cost / run.cost?)).collect())
        })
    }

    /// Says whether no such plan had run before.
    pub(super) fn record(&self, cost: Option<f64>, seconds: f64, is_quick: bool) -> bool {
        if is_quick && cost.is_none() && self.is_settled() {
            return false;
        }
        let History { runs, to_watch } = &mut *self.history.lock().unwrap();
        *to_watch = if is_quick { to_watch.saturating_sub(1) } else { RUNS_WATCHED };
        self.is_quick.store(*to_watch == 0, Relaxed);
        let alike: Vec<usize> = (0..runs.len()).filter(|&place| runs[place].distance(cost) <= ALIKE).collect();
        let is_news = alike.iter().all(|&place| runs[place].cost.is_none());
        if alike.len() >= ALIKE_RUNS {
            runs.remove(alike[0]);
        } else if runs.len() == MOST_RUNS {
            runs.remove(0);
        }
        runs.push(Run { cost, seconds });
        is_news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_run_that_waited_for_a_lock_does_not_make_a_shape_heavy() {
        let shape = Shape::new(0);
        shape.record(Some(8.0), 0.001, true);
        assert!(shape.is_settled());
        shape.record(None, 5.0, false);
        assert_eq!((shape.is_settled(), shape.expect(8.0)), (false, Some(0.001)));
        shape.record(Some(8.0), 6.0, false);
        assert_eq!(shape.expect(8.0), Some(5.0));
        for _ in 0..RUNS_WATCHED {
            shape.record(Some(8.0), 0.001, true);
        }
        assert!(shape.is_settled());
    }

    #[test]
    fn light_and_heavy_constants_are_told_apart_by_their_plans() {
        let shape = Shape::new(0);
        assert!(shape.record(Some(1e6), 4.0, false));
        for run in 0..50 {
            assert_eq!(shape.record(Some(10.0), 0.001, true), run == 0);
        }
        let expected = [12.0, 1.5e6, 1e5, 3e3].map(|cost| shape.expect(cost));
        assert_eq!(expected, [Some(0.001), Some(4.0), Some(0.4), None]);
    }
}
