//! One round of the worker, in one transaction: read what changed, decide, write.

use std::thread::JoinHandle;

use super::background::POLL;
use super::fleets::Fleets;
use super::sweep::Sweeper;
use super::waits;
use super::writes::Written;
use crate::online::QueryId;
use crate::online::adaptive::Done;
use crate::pg::compute::{Running, spawn};
use crate::pg::datum::now;
use crate::pg::spi;
use crate::problem::{Control, Micros, Result};

/// How soon a write that met a lock is tried again.
const RETRY: Micros = POLL / 25;

/// A model's chore, being done on another thread.
struct Aside {
    model: String,
    thread: JoinHandle<Result<Done>>,
    _cancels_when_dropped: Running,
}

#[derive(Default)]
pub struct Worker {
    /// `None` until the first cycle.
    sweeper: Option<Sweeper>,
    fleets: Fleets,
    written: Written,
    /// The last waiting row read, while there are more than one cycle takes.
    cursor: Option<QueryId>,
    next_sweep: Micros,
    aside: Option<Aside>,
}

impl Worker {
    /// Returns when the next cycle is due.
    pub fn cycle(&mut self) -> Micros {
        let sweeper = self.sweeper.get_or_insert_with(|| {
            spi::run("INSERT INTO wisedb._changes DEFAULT VALUES", &[]);
            Sweeper::new()
        });
        if now() >= self.next_sweep {
            sweeper.sweep();
            self.next_sweep = now() + POLL;
        }
        self.read_changes();
        self.cursor = self.fleets.see_waiting(self.cursor.unwrap_or(QueryId::MIN), now());
        let wanted = self.fleets.act(&mut self.written, now());
        self.do_chores();
        let has_skipped = !self.written.skipped_queries.is_empty() || !self.written.skipped_vms.is_empty();
        let due = [wanted, self.cursor.map(|_| now()), has_skipped.then(|| now() + RETRY)];
        due.into_iter().flatten().fold(self.next_sweep, Micros::min)
    }

    fn read_changes(&mut self) {
        let Written { skipped_queries: mut queries, skipped_vms: mut vms, .. } = std::mem::take(&mut self.written);
        let (mut models, mut departures, mut children) = (Vec::new(), Vec::new(), Vec::new());
        for mut row in spi::run("DELETE FROM wisedb._changes RETURNING child, query, vm, model", &[]) {
            match (row.take(), row.take(), row.take()) {
                (Some(child), ..) => children.push(child),
                (None, Some(query), vm) => {
                    queries.push(query);
                    departures.extend(vm);
                }
                (None, None, Some(vm)) => vms.push(vm),
                (None, None, None) => models.push(row.take::<Option<String>>()),
            }
        }
        if !children.is_empty() {
            children.sort_unstable();
            children.dedup();
            queries.extend(waits::freed(&children));
        }
        models.sort_unstable();
        models.dedup();
        if models.first() == Some(&None) {
            models.truncate(1);
        }
        for model in models {
            self.aside.take_if(|aside| model.as_ref().is_none_or(|model| *model == aside.model));
            self.fleets.reload(model.as_deref(), now());
        }
        if !vms.is_empty() {
            self.fleets.see_vms(vms, now());
        }
        if !queries.is_empty() {
            self.fleets.see_queries(queries, now());
            self.fleets.see_departures(&departures);
        }
    }

    /// One at a time, at low priority. If one fails, what is at hand goes on being used.
    fn do_chores(&mut self) {
        let mut last = String::new();
        if let Some(Aside { model, thread, .. }) = self.aside.take_if(|aside| aside.thread.is_finished()) {
            if let (Ok(Ok(done)), Some((_, live))) =
                (thread.join(), self.fleets.live().find(|(name, _)| **name == model))
            {
                live.policy.adopt(done);
            }
            last = model;
        }
        if self.aside.is_some() {
            return;
        }
        // The models take turns, so that a busy one does not keep the others from learning.
        let mut models: Vec<_> = self.fleets.live().collect();
        models.sort_by_key(|(name, _)| **name <= last);
        let wanted = models.into_iter().find_map(|(name, live)| Some((name.clone(), live.policy.take_chore()?)));
        self.aside = wanted.and_then(|(model, chore)| {
            let running = Running(Control::new(1).into());
            let control = running.0.clone();
            let thread = spawn(move || {
                // SAFETY: takes no pointers; on Linux it affects this thread alone.
                unsafe { libc::nice(10) };
                chore.run(&control)
            });
            Some(Aside { model, thread: thread.ok()?, _cancels_when_dropped: running })
        });
    }
}
