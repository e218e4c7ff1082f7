//! What a row of the queue says of its query: what it is, and when it is wanted.

use super::spi;
use crate::learn::Model;
use crate::problem::limits::LONGEST_DURATION;
use crate::problem::{Error, Kind, Micros, Result};

/// A time that someone wrote by hand must not overflow the scheduler's sums.
pub fn sane(time: Micros, now: Micros) -> Micros {
    time.clamp(now - LONGEST_DURATION, now + LONGEST_DURATION)
}

pub struct Description {
    template: Option<String>,
    latency: Option<Micros>,
    vm_type: Option<String>,
    /// It starts no sooner, and its response time runs from here.
    pub release: Micros,
    pub has_run_at: bool,
    pub deadline: Option<Micros>,
}

impl Description {
    /// Takes the row's `template`, `latency`, `vm_type`, `arrived_at`, `run_at` and `deadline`.
    pub fn read(row: &mut spi::Row, now: Micros) -> Self {
        let (template, latency, vm_type) = (row.take(), row.take(), row.take());
        let [arrived, run_at, deadline] = [(); 3].map(|()| row.take::<Option<Micros>>().map(|time| sane(time, now)));
        let release = arrived.map(|arrived| arrived.min(now)).max(run_at).unwrap_or(now);
        Self { template, latency, vm_type, release, has_run_at: run_at.is_some(), deadline }
    }

    /// An error says why the model cannot run it.
    pub fn kind(&self, model: &Model) -> Result<Kind> {
        if self.template.is_none() && self.latency.is_none() {
            return Err(Error::invalid(
                "its query matches no template",
                "Store its text in wisedb.templates.query, or give a latency.",
            ));
        }
        // Its text may match a template that only other models have.
        let template = self.template.as_deref();
        let template = template.filter(|name| self.latency.is_none() || model.catalog.template(name).is_ok());
        let kind = Kind::resolve(&model.catalog, template, self.latency, self.vm_type.as_deref())?;
        Ok(self.with_deadline(kind, model))
    }

    /// A model that has been given an average or percentile goal since has no use for the row's deadline.
    pub fn with_deadline(&self, kind: Kind, model: &Model) -> Kind {
        let deadline = self.deadline.filter(|_| !model.goal.is_shared());
        Kind { deadline: deadline.map(|deadline| deadline - self.release), ..kind }
    }
}
