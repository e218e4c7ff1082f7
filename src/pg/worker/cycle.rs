//! One round of the worker, in one transaction: read what changed, decide, write.

use std::thread::JoinHandle;

use super::background::POLL;
use super::fleets::Fleets;
use super::sweep::Sweeper;
use super::writes::{self, Skipped};
use crate::online::waits::WaitModel;
use crate::online::{MOST_ARRIVALS, Output, Policy, QueryId};
use crate::pg::compute::{Running, spawn};
use crate::pg::datum::now;
use crate::pg::{settings, spi};
use crate::problem::{Control, Micros, Result};

/// A model for waiting queries, being made on another thread.
struct Aside {
    model: String,
    thread: JoinHandle<Result<WaitModel>>,
    _cancels_when_dropped: Running,
}

#[derive(Default)]
pub struct Worker {
    /// `None` until the first cycle.
    sweeper: Option<Sweeper>,
    fleets: Fleets,
    skipped: Skipped,
    /// The last waiting row read, while there are more than one cycle takes.
    cursor: Option<QueryId>,
    next_sweep: Micros,
    aside: Option<Aside>,
}

impl Worker {
    /// Returns when the next cycle is due.
    pub fn cycle(&mut self) -> Micros {
        let sweeper = self.sweeper.get_or_insert_with(|| {
            spi::run("DELETE FROM wisedb._changes", &[]);
            self.fleets.reload(None, now());
            Sweeper::new()
        });
        if now() >= self.next_sweep {
            sweeper.sweep();
            self.next_sweep = now() + POLL;
        }
        self.read_changes();
        self.cursor = self.fleets.see_waiting(self.cursor.unwrap_or(QueryId::MIN), MOST_ARRIVALS, now());
        let mut next = if self.cursor.is_some() { now() } else { self.next_sweep };
        for (model, scheduler) in self.fleets.schedulers() {
            let mut new_vms = Vec::new();
            let mut new_vm_id = || {
                new_vms.push(writes::new_vm_id());
                new_vms[new_vms.len() - 1]
            };
            let mut output = Output { decisions: Vec::new(), new_vm_id: &mut new_vm_id };
            scheduler.set_options(settings::online());
            next = next.min(scheduler.decide(now(), &mut output).unwrap_or(next));
            writes::apply(model, scheduler.catalog(), output.decisions, &new_vms, &mut self.skipped);
        }
        self.fleets.rejected.append(&mut self.skipped.refused);
        self.fleets.fail_rejected(now());
        self.prepare_wait_models();
        if self.skipped.queries.is_empty() && self.skipped.vms.is_empty() { next } else { next.min(now() + POLL / 25) }
    }

    fn read_changes(&mut self) {
        let Skipped { mut queries, mut vms, .. } = std::mem::take(&mut self.skipped);
        let mut models = Vec::new();
        for mut row in spi::run("DELETE FROM wisedb._changes RETURNING query, vm, model", &[]) {
            match (row.take(), row.take()) {
                (Some(query), _) => queries.push(query),
                (_, Some(vm)) => vms.push(vm),
                (None, None) => models.push(row.take::<Option<String>>()),
            }
        }
        models.sort_unstable();
        models.dedup();
        for model in models {
            self.aside = None;
            self.fleets.reload(model.as_deref(), now());
        }
        if !vms.is_empty() {
            self.fleets.see_vms(vms, now());
        }
        if !queries.is_empty() {
            self.fleets.see_queries(queries, now());
        }
    }

    /// One at a time, at low priority. If one fails, the nearest cached model goes on being used.
    fn prepare_wait_models(&mut self) {
        if let Some(Aside { model, thread, .. }) = self.aside.take_if(|aside| aside.thread.is_finished()) {
            let scheduler = self.fleets.schedulers().find(|(name, _)| **name == model);
            if let (Ok(Ok(prepared)), Some((_, scheduler))) = (thread.join(), scheduler) {
                scheduler.waits.add(prepared);
            }
        }
        if self.aside.is_some() {
            return;
        }
        let wanted = self
            .fleets
            .schedulers()
            .find_map(|(model, scheduler)| Some((model.clone(), scheduler.waits.take_preparation()?)));
        self.aside = wanted.and_then(|(model, preparation)| {
            let running = Running(Control::new(1).into());
            let control = running.0.clone();
            let thread = spawn(move || {
                // SAFETY: takes no pointers; on Linux it affects this thread alone.
                unsafe { libc::nice(10) };
                preparation.run(&control)
            });
            Some(Aside { model, thread: thread.ok()?, _cancels_when_dropped: running })
        });
    }
}
