//! Each live model's scheduler, kept in step with the rows of `queue` and `vms`.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::background::with_new_snapshot;
use super::writes;
use crate::online::{Event, Policy, QueryId, Scheduler, Stage, VmId};
use crate::pg::attainment::{class_of, recent_responses};
use crate::pg::{messages, settings, spi, store};
use crate::problem::limits::LONGEST_DURATION;
use crate::problem::{Class, Micros, Result, SECOND};

/// The columns that [`Fleets::see_query`] reads. No name is longer than 200 characters, whatever a row says.
macro_rules! queries {
    ($rest:literal) => {
        concat!("SELECT id, model, state, vm, position, arrived_at, started_at, finished_at, left(template, 201), latency, left(vm_type, 201) FROM wisedb.queue ", $rest)
    };
}

macro_rules! vms {
    ($rest:literal) => {
        concat!(
            "SELECT id, model, vm_type, released_at IS NULL AND NOT retiring, requested_at, ready_at, pinned FROM wisedb.vms ",
            $rest
        )
    };
}

#[derive(Default)]
pub struct Fleets {
    /// By model: its scheduler, or why it has none.
    models: BTreeMap<String, Result<Scheduler>>,
    /// Rows that cannot be placed, and why.
    pub rejected: Vec<(QueryId, String)>,
    /// Rows that could not even be marked as failed, and when to try them again.
    passed_over: BTreeMap<QueryId, Micros>,
}

/// Seldom enough that a row which no write can change does not fill the server's log.
const PASS_OVER_FOR: Micros = 10 * SECOND;

impl Fleets {
    pub fn schedulers(&mut self) -> impl Iterator<Item = (&String, &mut Scheduler)> {
        self.models.iter_mut().filter_map(|(name, scheduler)| Some((name, scheduler.as_mut().ok()?)))
    }

    /// Drops what is known of one model or of all, and reads back those that have VMs.
    pub fn reload(&mut self, model: Option<&str>, now: Micros) {
        self.models.retain(|name, _| model.is_some_and(|model| model != name));
        for mut row in spi::run(
            "SELECT model FROM wisedb.vms WHERE released_at IS NULL UNION SELECT model FROM wisedb.queue WHERE state = 'placed'",
            &[],
        ) {
            _ = self.scheduler(&row.take::<String>(), now);
        }
    }

    fn scheduler(&mut self, name: &str, now: Micros) -> Result<&mut Scheduler> {
        if !self.models.contains_key(name) {
            self.load(name, now);
        }
        self.models.get_mut(name).expect("it was just loaded").as_mut().map_err(|error| error.clone())
    }

    fn load(&mut self, name: &str, now: Micros) {
        let scheduler = with_new_snapshot(|| {
            let model = store::load(name)?;
            let (samples, responses) = (store::load_wait_samples(name, &model)?, recent_responses(name, &model));
            let mut scheduler = Scheduler::new(Arc::new(model), samples, settings::online());
            // More VMs would not have saved a query that failed.
            for response in responses.into_iter().filter_map(|(_, response)| response) {
                scheduler.remember(response);
            }
            Ok(scheduler)
        });
        let is_live = scheduler.is_ok();
        // VMs that the model no longer allows finish what they are running, and get nothing more.
        spi::run("SELECT wisedb._retire_vms($1, $2)", &[&name, &is_live]);
        self.models.insert(name.into(), scheduler);
        if is_live {
            spi::run(vms!("WHERE model = $1 AND released_at IS NULL"), &[&name])
                .into_iter()
                .for_each(|row| self.see_vm(row, now));
            let running = spi::run(queries!("WHERE state = 'running' AND model = $1"), &[&name]);
            let placed = spi::run(queries!("WHERE state = 'placed' AND model = $1 ORDER BY vm, position"), &[&name]);
            running.into_iter().chain(placed).for_each(|row| _ = self.see_query(row, now));
        }
    }

    pub fn see_vms(&mut self, ids: Vec<VmId>, now: Micros) {
        spi::run(vms!("WHERE id = ANY ($1)"), &[&ids]).into_iter().for_each(|row| self.see_vm(row, now));
    }

    /// Reads these rows again. Those that are gone are dropped.
    pub fn see_queries(&mut self, ids: Vec<QueryId>, now: Micros) {
        let rows = spi::run(queries!("WHERE id = ANY ($1) ORDER BY finished_at, vm, position"), &[&ids]);
        let mut seen: Vec<QueryId> = rows.into_iter().map(|row| self.see_query(row, now)).collect();
        seen.sort_unstable();
        for id in ids.into_iter().filter(|id| seen.binary_search(id).is_err()) {
            self.schedulers().for_each(|(_, scheduler)| scheduler.observe(Event::Dropped { id }, now));
        }
    }

    pub fn fail_rejected(&mut self, now: Micros) {
        let rejected = std::mem::take(&mut self.rejected);
        for &(id, _) in &rejected {
            for (_, scheduler) in self.schedulers() {
                scheduler.observe(Event::Dropped { id }, now);
            }
        }
        for (id, error) in writes::reject(&rejected) {
            messages::warn(&format!("wisedb can neither place nor fail query {id}: {error}"), "It will try again.");
            self.passed_over.insert(id, now + PASS_OVER_FOR);
        }
    }

    /// Locks up to `most` waiting rows past `after`. Returns the last, if there may be more.
    pub fn see_waiting(&mut self, after: QueryId, most: usize, now: Micros) -> Option<QueryId> {
        self.passed_over.retain(|_, until| *until > now);
        let rows = spi::run(
            queries!(
                "WHERE state = 'waiting' AND id > $1 AND id <> ALL ($3) ORDER BY id LIMIT $2 FOR NO KEY UPDATE SKIP LOCKED"
            ),
            &[&after, &(most as i64), &self.passed_over.keys().copied().collect::<Vec<_>>()],
        );
        let ids: Vec<QueryId> = rows.into_iter().map(|row| self.see_query(row, now)).collect();
        ids.get(most - 1).copied()
    }

    fn see_vm(&mut self, mut row: spi::Row, now: Micros) {
        let (id, model, vm_type, is_live): (VmId, String, String, bool) =
            (row.take(), row.take(), row.take(), row.take());
        let (requested, ready, pinned) =
            (sane(row.take(), now), row.take::<Option<Micros>>().map(|ready| sane(ready, now)), row.take());
        let Ok(scheduler) = self.scheduler(&model, now) else { return };
        match scheduler.catalog().vm_type(&vm_type) {
            Ok(vm_type) if is_live => scheduler.observe(Event::Vm { id, vm_type, requested, ready, pinned }, now),
            _ => scheduler.observe(Event::VmGone { id }, now),
        }
    }

    fn see_query(&mut self, mut row: spi::Row, now: Micros) -> QueryId {
        let (id, model, state): (QueryId, String, String) = (row.take(), row.take(), row.take());
        let (vm, position): (Option<VmId>, Option<i64>) = (row.take(), row.take());
        let [arrival, started, finished] =
            [(); 3].map(|()| row.take::<Option<Micros>>().map_or(now, |time| sane(time, now)));
        let stage = match (state.as_str(), vm) {
            ("waiting", _) => Some(Stage::Waiting),
            ("placed", Some(vm)) => Some(Stage::Placed { vm, position: position.unwrap_or(0) }),
            ("running", Some(vm)) => Some(Stage::Running { vm, started }),
            _ => None,
        };
        let observed = self.scheduler(&model, now).and_then(|scheduler| {
            let event = match (stage, class_of(scheduler.catalog(), &mut row)) {
                (Some(stage), Ok(class)) => Event::Query { id, class, arrival, stage },
                // Its template has left the model, but its VM must still count as busy.
                (Some(stage @ Stage::Running { .. }), Err(_)) => {
                    Event::Query { id, class: Class::of_template(0), arrival, stage }
                }
                (Some(_), Err(error)) => return Err(error),
                (None, _) if state == "done" => Event::Finished { id, started, finished },
                (None, _) => Event::Dropped { id },
            };
            scheduler.observe(event, now);
            Ok(())
        });
        if let (Err(error), Some(Stage::Waiting | Stage::Placed { .. })) = (observed, stage) {
            self.rejected.push((id, format!("{}. {}", error.message, error.hint)));
        }
        id
    }
}

/// A time that someone wrote by hand must not overflow the scheduler's sums.
fn sane(time: Micros, now: Micros) -> Micros {
    time.clamp(now - LONGEST_DURATION, now + LONGEST_DURATION)
}
