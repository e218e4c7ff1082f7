//! Writes a scheduler's decisions to the tables.
//!
//! The worker waits for no row. A write that a claim or another transaction gets in the way of is
//! skipped and reported, and the scheduler then reads that row again.

use std::collections::BTreeMap;

use crate::online::{Decision, QueryId, VmId};
use crate::pg::datum::{Time, interval};
use crate::pg::encoding::printable;
use crate::pg::isolation::write_what_can_be;
use crate::pg::spi;
use crate::problem::{Catalog, Micros};

#[derive(Default)]
pub struct Skipped {
    pub queries: Vec<QueryId>,
    pub vms: Vec<VmId>,
    /// Queries whose placement raised an error, and that error.
    pub refused: Vec<(QueryId, String)>,
}

pub fn new_vm_id() -> VmId {
    spi::first(spi::run("SELECT nextval('wisedb.vms_id_seq')", &[])).expect("a sequence gives a value")
}

/// `new_vms` are the ids that were handed out for these decisions.
pub fn apply(model: &str, catalog: &Catalog, decisions: Vec<Decision>, new_vms: &[VmId], skipped: &mut Skipped) {
    let (mut requests, mut places, mut endings) = (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
    for decision in decisions {
        match decision {
            Decision::Request { vm, vm_type, at } => _ = requests.insert(vm, (vm_type, at)),
            Decision::Place { query, vm, position, start } => _ = places.insert(query, (vm, position, start)),
            Decision::Release { vm } => _ = endings.insert(vm, "released"),
            Decision::GiveUp { vm } => _ = endings.insert(vm, "lost"),
        }
    }
    for (&vm, &(vm_type, at)) in &requests {
        if new_vms.binary_search(&vm).is_ok() {
            let vm_type = &catalog.vm_types[vm_type];
            // A provisioner may act on the row at once, so a crash must not take it back.
            spi::run(
                "INSERT INTO wisedb.vms (id, model, vm_type, requested_at, price_per_hour, startup_cost, min_billed)
                 VALUES ($1, $2, $3, $4, $5, $6, $7) RETURNING wisedb._flush_at_commit()",
                &[
                    &vm,
                    &model,
                    &vm_type.name,
                    &Time(at),
                    &vm_type.price_per_hour,
                    &vm_type.startup_cost,
                    &interval(vm_type.min_billed),
                ],
            );
        } else {
            let moved = spi::run(
                "UPDATE wisedb.vms SET requested_at = $2 WHERE id = (
                     SELECT id FROM wisedb.vms WHERE id = $1 AND state = 'requested' AND requested_at > clock_timestamp()
                     FOR NO KEY UPDATE SKIP LOCKED) RETURNING id",
                &[&vm, &Time(at)],
            );
            if moved.is_empty() {
                skipped.vms.push(vm);
            }
        }
    }
    let places: Vec<Place> = places.into_iter().collect();
    for ((query, _), error) in write_what_can_be(&places, &mut |places| skipped.queries.extend(place(places))) {
        skipped.refused.push((*query, format!("it could not be placed: {error}")));
    }
    for (vm, state) in endings {
        if spi::first(spi::run("SELECT wisedb._end_vm($1, $2)", &[&vm, &state])) != Some(true) {
            skipped.vms.push(vm);
        }
    }
}

/// A query, with its VM, position and planned start.
type Place = (QueryId, (VmId, i64, Micros));

/// Returns the queries that were skipped.
fn place(places: &[Place]) -> Vec<QueryId> {
    let (ids, vms): (Vec<QueryId>, Vec<VmId>) = places.iter().map(|&(id, (vm, ..))| (id, vm)).unzip();
    let (positions, starts): (Vec<i64>, Vec<Time>) =
        places.iter().map(|&(_, (_, position, start))| (position, Time(start))).unzip();
    let missed = spi::run(
        "WITH wanted AS (SELECT * FROM unnest($1, $2, $3, $4) AS wanted (id, vm, position, start)),
         written AS (
             UPDATE wisedb.queue q SET state = 'placed', vm = w.vm, position = w.position, planned_start = w.start
             FROM wanted w, LATERAL (
                 SELECT id, state FROM wisedb.queue WHERE id = w.id FOR NO KEY UPDATE SKIP LOCKED
             ) free
             WHERE q.id = free.id AND free.state IN ('waiting', 'placed') RETURNING q.id
         ),
         told AS (SELECT count(pg_notify('wisedb_vm_' || vm, '')) FROM (SELECT DISTINCT vm FROM wanted) vms)
         SELECT id FROM wanted, told EXCEPT ALL SELECT id FROM written",
        &[&ids, &vms, &positions, &starts],
    );
    missed.into_iter().map(|mut row| row.take()).collect()
}

/// Fails each query with its reason. Returns those where that too raised an error.
pub fn reject(rejected: &[(QueryId, String)]) -> Vec<(QueryId, String)> {
    write_what_can_be(rejected, &mut mark_failed).into_iter().map(|((id, _), error)| (*id, error)).collect()
}

fn mark_failed(rejected: &[(QueryId, String)]) {
    let (ids, reasons): (Vec<QueryId>, Vec<String>) =
        rejected.iter().map(|(id, reason)| (*id, printable(reason))).unzip();
    spi::run(
        "UPDATE wisedb.queue q SET state = 'failed', error = r.reason, finished_at = clock_timestamp()
         FROM unnest($1, $2) AS r (id, reason), LATERAL (
             SELECT id, state FROM wisedb.queue WHERE id = r.id FOR NO KEY UPDATE SKIP LOCKED
         ) free
         WHERE q.id = free.id AND free.state IN ('waiting', 'placed')",
        &[&ids, &reasons],
    );
}
