//! How long jobs take, and what their delay costs. All of it is asked through the [`Estimator`].
//!
//! - `distribution` holds one duration, and `durations` learns one for each template on each VM type.
//! - `pace` says whether everything runs slowly just now.
//! - `delay` adds up the lateness that is expected of some jobs, and `ledger` prices that by how the goal stands.
//! - `cost` sets rent and delay side by side, which is how every choice is made.

mod cost;
mod delay;
mod distribution;
mod durations;
mod ledger;
mod pace;

use std::sync::Arc;

pub use self::cost::{Comparison, Cost};
pub use self::delay::{DelayPrice, Delays, Rates, delays};
pub use self::distribution::{Estimate, FEWEST_SCENARIOS, STRATA, UNLUCKY_WEIGHT, shuffle, stratum};
pub use self::durations::Durations;
use self::ledger::Ledger;
use self::pace::Pace;
use crate::learn::Model;
use crate::online::job::Job;
use crate::online::options::{Knobs, Options};
use crate::problem::{Micros, VmType};

pub struct Estimator {
    pub model: Arc<Model>,
    pub durations: Arc<Durations>,
    pub ledger: Ledger,
    pub options: Options,
    pub knobs: Knobs,
    pub pace: Pace,
}

impl Estimator {
    pub fn new(model: Arc<Model>, options: Options) -> Self {
        let durations = Arc::new(Durations::new(&model.catalog));
        Self {
            ledger: Ledger::new(&model, options.goal_window),
            durations,
            options,
            pace: Pace::default(),
            knobs: Knobs::default(),
            model,
        }
    }

    pub fn vm_types(&self) -> &[VmType] {
        &self.model.catalog.vm_types
    }

    /// `None` if the type cannot run the job.
    pub fn estimate(&self, job: &Job, vm_type: usize) -> Option<Estimate<'_>> {
        self.durations.estimate(&self.model.catalog, job, vm_type)
    }

    /// Enters a finished job in the ledger. `run` is its VM's type and how long it took there, if those are known.
    pub fn finish(&mut self, job: &Job, finished: Micros, run: Option<(usize, Micros)>) {
        self.ledger.finish(finished - job.arrival, job.allowed());
        if let Some((vm_type, took)) = run.filter(|&(_, took)| took > 0)
            && let Some(duration) = self.durations.estimate(&self.model.catalog, job, vm_type)
        {
            self.pace.record(took as f64, duration);
        }
    }

    /// Prices for a queue of this length, whose own `pledged` entries are left out.
    pub fn delay_price(&self, queued: usize, pledged: f64) -> DelayPrice {
        let mut price = self.ledger.delay_price(queued, pledged);
        price.rates.miss *= self.knobs.urgency;
        price.rates.lateness *= self.knobs.urgency;
        price
    }

    /// While jobs keep coming, a longer queue in a lane that cannot grow gets no more done, and delays
    /// every one of them. So an overdraft there is charged as if each query had made it.
    pub fn fixed_lane_price(&self, queued: usize, pledged: f64) -> DelayPrice {
        let delay_price = self.ledger.delay_price(queued, pledged);
        DelayPrice { overdraft: delay_price.overdraft * self.ledger.queries(queued + 1) as f64, ..delay_price }
    }
}
