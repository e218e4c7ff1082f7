//! How long a statement will take.
//!
//! The first of these that knows gives the answer:
//!
//! 1. The last runs of its fingerprint, its [`Shape`], with plans of about the same cost.
//! 2. What the queue has measured: its template's latency, or its runs through any gateway. That comes with no plan,
//!    so it is passed over once the shape has run here with quite another.
//! 3. A [`tree`] that has learned, from all shapes, the seconds that a unit of plan cost takes in such a plan.
//!
//! Planning a statement twice would double the time of a quick one. So a shape whose runs are all quick is not planned
//! again, until one of them is not.

mod shape;
pub mod stopwatch;
mod tree;

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, RwLock};
use std::time::Duration;

pub use self::shape::Shape;
use self::tree::{Example, Tree};
use crate::sql::plan::Outline;
use crate::sql::skim::{Fingerprint, Skim};

/// Of each generation. Two take about 10 MB.
const MOST_SHAPES: usize = 20_000;
/// The tree learns from this many of the latest examples, in a few milliseconds.
const MOST_EXAMPLES: usize = 1000;
/// It is fitted again when one example in this many is new.
const REFIT_EVERY: usize = 10;
/// A run is quick if this many would fit in `--min-duration`, so that its shape is watched before it is heavy.
const QUICK_RUNS: f64 = 10.0;
/// In a shorter run the round trip outweighs the plan, so it teaches only if it was expected to take longer.
const SHORTEST_LESSON: f64 = 0.01;
/// The queue takes no other latencies.
const EXPECTED_SECONDS: (f64, f64) = (0.001, 86_400.0);

/// What a measured time says of a run.
#[derive(Clone, Copy)]
pub enum Reading {
    Exact,
    /// It was cut short.
    AtLeast,
    /// Other statements of a pipeline were answered with it.
    AtMost,
}

#[derive(Default)]
struct Shapes {
    young: HashMap<Fingerprint, Arc<Shape>>,
    /// Those that are not asked for again go when the young are full.
    old: HashMap<Fingerprint, Arc<Shape>>,
}

#[derive(Default)]
struct Lessons {
    examples: VecDeque<Example>,
    unfitted: usize,
}

#[derive(Default)]
pub struct Estimator {
    min_duration: Duration,
    shapes: Mutex<Shapes>,
    from_queue: RwLock<HashMap<Fingerprint, f64>>,
    lessons: Mutex<Lessons>,
    tree: RwLock<Tree>,
}

impl Estimator {
    pub fn new(min_duration: Duration) -> Self {
        Self { min_duration, ..Self::default() }
    }

    pub fn shape(&self, fingerprint: Fingerprint) -> Arc<Shape> {
        let mut shapes = self.shapes.lock().unwrap();
        if let Some(shape) = shapes.young.get(&fingerprint) {
            return shape.clone();
        }
        let shape = shapes.old.remove(&fingerprint).unwrap_or_else(|| Arc::new(Shape::new(fingerprint)));
        if shapes.young.len() >= MOST_SHAPES {
            shapes.old = std::mem::take(&mut shapes.young);
        }
        shapes.young.entry(fingerprint).or_insert(shape).clone()
    }

    /// The duration, and where that comes from.
    pub fn expect(&self, shape: &Shape, outline: &Outline) -> (Duration, &'static str) {
        let (seconds, source) = if let Some(seconds) = shape.expect(outline.cost) {
            (seconds, "by its last runs")
        } else if let Some(&seconds) = self.from_queue.read().unwrap().get(&shape.fingerprint)
            && !shape.has_run()
        {
            (seconds, "by what the queue has measured")
        } else {
            (self.tree.read().unwrap().expect(outline), "by its plan")
        };
        (Duration::from_secs_f64(seconds.clamp(EXPECTED_SECONDS.0, EXPECTED_SECONDS.1)), source)
    }

    pub fn is_heavy(&self, expected: Duration) -> bool {
        expected >= self.min_duration
    }

    /// Takes statements and their seconds.
    pub fn learn_from_queue(&self, runs: Vec<(String, f64)>) {
        let mut by_fingerprint: HashMap<Fingerprint, Vec<f64>> = HashMap::new();
        for (sql, seconds) in runs {
            if let Skim::Read { fingerprint, .. } = Skim::of(sql.as_bytes()) {
                by_fingerprint.entry(fingerprint).or_default().push(seconds);
            }
        }
        let medians =
            by_fingerprint.into_iter().filter_map(|(fingerprint, runs)| Some((fingerprint, shape::median(runs)?)));
        *self.from_queue.write().unwrap() = medians.collect();
    }

    fn record(&'static self, shape: &Shape, outline: Option<Outline>, took: Duration, reading: Reading) {
        let seconds = took.as_secs_f64();
        let is_quick = seconds * QUICK_RUNS < self.min_duration.as_secs_f64();
        match reading {
            Reading::AtLeast if !self.is_heavy(took) => return,
            Reading::AtMost if !is_quick => return shape.watch(),
            _ => {}
        }
        let is_news = shape.record(outline.as_ref().map(|outline| outline.cost), seconds, is_quick);
        if let Some(outline) = outline.filter(|_| is_news)
            && seconds.max(self.tree.read().unwrap().expect(&outline)) >= SHORTEST_LESSON
        {
            self.teach(Example::new(outline, seconds));
        }
    }

    fn teach(&'static self, example: Example) {
        let mut lessons = self.lessons.lock().unwrap();
        if lessons.examples.len() == MOST_EXAMPLES {
            lessons.examples.pop_front();
        }
        lessons.examples.push_back(example);
        lessons.unfitted += 1;
        if lessons.unfitted * REFIT_EVERY >= lessons.examples.len() {
            lessons.unfitted = 0;
            let examples = Vec::from_iter(lessons.examples.iter().cloned());
            tokio::task::spawn_blocking(move || {
                let tree = Tree::fit(&examples);
                *self.tree.write().unwrap() = tree;
            });
        }
    }
}
