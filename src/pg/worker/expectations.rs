//! When each unfinished row is expected to run, for the view `wisedb.forecast`.
//!
//! The caller's session loads each model's scheduler as a new worker would, and has it plan all that is known. So the
//! answer is current without the worker rewriting every row, and it is there even while no worker runs.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::live::Live;
use super::quotas;
use super::rows::{QueryRow, VmRow};
use crate::online::QueryId;
use crate::online::pipeline::Expectation;
use crate::pg::call::{Call, check_for_interrupts};
use crate::pg::datum::{Time, now};
use crate::problem::limits::HORIZON;
use crate::problem::{Micros, Result};

pub fn expectations(call: &mut Call) -> Result<()> {
    let now = now();
    let (mut models, mut in_batches) = (BTreeMap::new(), Vec::new());
    for row in QueryRow::unfinished(now) {
        let live = models.entry(row.model.clone()).or_insert_with(|| load(&row.model, now));
        let Some(live) = live else { continue };
        match live.expect_in_batch(&row, now) {
            Some(expectation) => in_batches.push(expectation),
            // A row that the model cannot run is about to fail, and has no forecast.
            None => _ = live.see_query(row, now),
        }
    }

    let mut loaded: Vec<&mut Live> = models.values_mut().flatten().collect();
    quotas::foresee(&mut loaded, now);
    for live in loaded {
        live.policy.keep_slots(now);
    }

    let finish = |each: &Expectation| each.times.map(|(_, finish)| (each.job.id, finish));
    let mut finishes: FxHashMap<QueryId, Micros> = in_batches.iter().filter_map(finish).collect();
    let mut planned: Vec<Vec<Expectation>> = Vec::new();
    // A row may wait for one of another model, so they take turns until no further finish becomes known.
    loop {
        let known = finishes.len();
        for (number, live) in models.values().flatten().enumerate() {
            check_for_interrupts();
            if planned.get(number).is_some_and(|earlier| earlier.iter().all(|each| each.times.is_some())) {
                continue;
            }
            let expected = live.policy.expect(&|id| finishes.get(&id).copied(), now);
            finishes.extend(expected.iter().filter_map(finish));
            planned.resize_with(planned.len().max(number + 1), Vec::new);
            planned[number] = expected;
        }
        if finishes.len() == known {
            break;
        }
    }

    let (mut rows, time) = (call.rows(), |time: Micros| Time(time.clamp(now - HORIZON, now + HORIZON)));
    for Expectation { job, due, times } in planned.into_iter().flatten().chain(in_batches) {
        let (start, finish) = times.map(|(start, finish)| (time(start), time(finish))).unzip();
        rows.put(&[&job.id, &time(job.deadline), &time(due), &start, &finish]);
    }
    Ok(())
}

fn load(model: &str, now: Micros) -> Option<Live> {
    let mut live = Live::load(model, now).ok()?;
    for row in VmRow::live(model, now) {
        live.see_vm(&row, now);
    }
    Some(live)
}
