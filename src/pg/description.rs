//! What a row of the queue says of its query: what it is, and when it is wanted.

use super::spi;
use crate::learn::Model;
use crate::problem::classes::NO_CLASS;
use crate::problem::limits::LONGEST_DURATION;
use crate::problem::{Error, Goals, Kind, Micros, Result};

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
    class: Option<String>,
}

impl Description {
    /// Takes the row's `template`, `latency`, `vm_type`, `arrived_at`, `run_at`, `deadline` and `class`.
    pub fn read(row: &mut spi::Row, now: Micros) -> Self {
        let (template, latency, vm_type) = (row.take(), row.take(), row.take());
        let [arrived, run_at, deadline] = [(); 3].map(|()| row.take::<Option<Micros>>().map(|time| sane(time, now)));
        let release = arrived.map(|arrived| arrived.min(now)).max(run_at).unwrap_or(now);
        Self { template, latency, vm_type, release, has_run_at: run_at.is_some(), deadline, class: row.take() }
    }

    /// An error says why the model cannot run it.
    pub fn kind(&self, model: &Model, goals: &Goals) -> Result<Kind> {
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
        Ok(Kind { template: kind.template, own: kind.own, ..self.of_any_template(goals) })
    }

    /// What is known of it without its template. If its class has been deleted, it has the model's own goal.
    pub fn of_any_template(&self, goals: &Goals) -> Kind {
        let class = self.class.as_deref().and_then(|name| goals.class(name)).unwrap_or(NO_CLASS);
        Kind { deadline: self.deadline.map(|deadline| deadline - self.release), class, ..Kind::of_template(0) }
    }
}
