//! Cancellation, progress, threads and work limits for long computations.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::{Error, Fault, Result};

/// Shared by a computation and whoever waits for it.
pub struct Control {
    threads: usize,
    cancelled: Arc<AtomicBool>,
    stage: Mutex<(&'static str, usize)>,
    done: AtomicUsize,
}

pub struct Progress {
    pub stage: &'static str,
    pub done: usize,
    pub total: usize,
}

impl Control {
    pub fn new(threads: usize) -> Self {
        Self {
            threads: threads.max(1),
            cancelled: Arc::default(),
            stage: Mutex::new(("", 0)),
            done: AtomicUsize::new(0),
        }
    }

    /// For a part of the work whose own stages are not to be shown. It is cancelled with the whole.
    pub fn without_progress(&self) -> Self {
        Self { cancelled: self.cancelled.clone(), ..Self::new(self.threads) }
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }

    pub fn check(&self) -> Result<()> {
        if self.is_cancelled() {
            return Err(Error::new(Fault::Cancelled, "the computation was cancelled", "Nothing was stored."));
        }
        Ok(())
    }

    pub fn begin(&self, stage: &'static str, total: usize) {
        *self.stage.lock().unwrap_or_else(|poisoned| poisoned.into_inner()) = (stage, total);
        self.done.store(0, Relaxed);
    }

    pub fn advance(&self) {
        self.done.fetch_add(1, Relaxed);
    }

    pub fn progress(&self) -> Progress {
        let (stage, total) = *self.stage.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        Progress { stage, done: self.done.load(Relaxed).min(total), total }
    }

    pub fn meter(&self, steps: u64) -> Meter<'_> {
        Meter { control: self, left: steps, spent: 0 }
    }

    /// Applies `task` to every item on the allowed threads. Results keep the items' order.
    pub fn map<T: Sync, R: Send>(&self, items: &[T], task: impl Fn(&T) -> R + Sync) -> Result<Vec<R>> {
        let next = AtomicUsize::new(0);
        let work = || {
            let mut results = Vec::new();
            while !self.is_cancelled() {
                let index = next.fetch_add(1, Relaxed);
                let Some(item) = items.get(index) else { break };
                results.push((index, task(item)));
            }
            results
        };
        let mut results = std::thread::scope(|scope| {
            // A thread that the system refuses only makes the work slower.
            let helpers: Vec<_> = (1..self.threads.min(items.len()))
                .filter_map(|_| std::thread::Builder::new().spawn_scoped(scope, work).ok())
                .collect();
            let mut results = work();
            for helper in helpers {
                results.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            }
            results
        });
        self.check()?;
        results.sort_unstable_by_key(|&(index, _)| index);
        Ok(results.into_iter().map(|(_, result)| result).collect())
    }
}

/// A work limit in steps of roughly ten nanoseconds. Counting steps, not time, keeps results
/// repeatable. A cancelled computation has no steps left.
pub struct Meter<'a> {
    control: &'a Control,
    left: u64,
    spent: u64,
}

impl<'a> Meter<'a> {
    pub fn spend(&mut self, steps: usize) {
        self.left = self.left.saturating_sub(steps as u64);
        self.spent += steps as u64;
    }

    pub fn is_spent(&self) -> bool {
        self.left == 0 || self.control.is_cancelled()
    }

    pub fn spent(&self) -> u64 {
        self.spent
    }

    pub fn left(&self) -> u64 {
        self.left
    }

    /// Runs `task` on at most `steps` of what is left.
    pub fn within<R>(&mut self, steps: u64, task: impl FnOnce(&mut Meter<'a>) -> R) -> R {
        let mut part = self.control.meter(steps.min(self.left));
        let result = task(&mut part);
        self.spend(part.spent as usize);
        result
    }
}
