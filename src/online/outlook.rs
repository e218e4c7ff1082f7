//! What the scheduler knows apart from its queue and its fleet: the model, what has been learned, and the settings.

use std::sync::Arc;

use super::durations::{Durations, Estimate};
use super::job::Job;
use super::ledger::Ledger;
use super::pace::Pace;
use super::settings::Settings;
use super::tariff::{Delays, Tariff};
use super::tuning::Options;
use crate::learn::Model;
use crate::problem::{Micros, VmType};

pub struct Outlook {
    pub model: Arc<Model>,
    pub durations: Arc<Durations>,
    pub ledger: Ledger,
    pub options: Options,
    pub settings: Settings,
    pub pace: Pace,
}

impl Outlook {
    pub fn new(model: Arc<Model>, options: Options) -> Self {
        let durations = Arc::new(Durations::new(&model.catalog));
        Self {
            ledger: Ledger::new(&model, options.goal_window),
            durations,
            options,
            pace: Pace::default(),
            settings: Settings::default(),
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

    pub fn tariff(&self, queued: usize, pledged: f64) -> Tariff {
        self.ledger.tariff(queued, pledged, self.settings.urgency)
    }

    /// While jobs keep coming, a longer queue in a lane that cannot grow gets no more done, and delays
    /// every one of them. So an overdraft there is charged as if each query had made it.
    pub fn fixed_lane_tariff(&self, queued: usize, pledged: f64) -> Tariff {
        let tariff = self.tariff(queued, pledged);
        Tariff { overdraft: tariff.overdraft * self.ledger.queries(queued + 1) as f64, ..tariff }
    }
}

/// The expected delays of a job that starts at `start`.
pub fn delays(job: &Job, duration: Estimate, start: Micros) -> Delays {
    let left = (job.deadline - start) as f64;
    let (misses, lateness) = if left >= duration.longest() { (0.0, 0.0) } else { duration.beyond(left) };
    Delays { queries: 1.0, response: (start - job.arrival) as f64 + duration.mean(), misses, lateness }
}
