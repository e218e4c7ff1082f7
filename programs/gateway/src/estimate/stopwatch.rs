//! Timing one run, which may come in several fetches.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::{Estimator, Reading, Shape};
use crate::sql::plan::Outline;

/// The run is learned from when this is dropped.
pub struct Stopwatch {
    estimator: &'static Estimator,
    shape: Arc<Shape>,
    outline: Option<Box<Outline>>,
    measured: Mutex<Option<(Duration, Reading)>>,
}

impl Stopwatch {
    pub fn new(estimator: &'static Estimator, shape: Arc<Shape>, outline: Option<Box<Outline>>) -> Arc<Self> {
        Arc::new(Self { estimator, shape, outline, measured: Mutex::new(None) })
    }

    pub fn add(&self, took: Duration, reading: Reading) {
        let mut measured = self.measured.lock().unwrap();
        *measured = Some(match (*measured, reading) {
            (None, _) => (took, reading),
            (Some((before, earlier)), Reading::Exact) => (before + took, earlier),
            (Some((before, _)), _) => (before + took, reading),
        });
    }
}

impl Drop for Stopwatch {
    fn drop(&mut self) {
        if let Ok(&mut Some((took, reading))) = self.measured.get_mut() {
            self.estimator.record(&self.shape, self.outline.take().map(|outline| *outline), took, reading);
        }
    }
}
