//! A user's open transaction holds up its own rows, and nothing else.

use crate::cluster::{Cluster, Db};
use crate::queue::drain;
use crate::runner::{HELD, IS_HELD, Program, fleet, gate, insert, local, submit, with_slots};

/// A session of a submitter that has cancelled these queries, and not committed.
fn cancelling(cluster: &Cluster, db: &mut Db, ids: &str) -> Db {
    db.run("CREATE ROLE alice LOGIN; GRANT INSERT ON trace TO alice; SELECT wisedb.grant_access('alice', 'submit')");
    db.run(&format!("UPDATE wisedb.queue SET submitted_by = 'alice' WHERE id IN ({ids})"));
    let mut alice = cluster.connect_to("postgres", "alice");
    alice.run("BEGIN; SELECT wisedb.cancel(id, running => true) FROM wisedb.queue");
    alice
}

#[track_caller]
fn expect_heartbeats(db: &mut Db) {
    let until = db.text("SELECT now() + 1.5 * current_setting('wisedb.lease')::interval");
    db.wait_for(&format!("SELECT state, seen_at > '{until}' FROM wisedb.vms WHERE id = 1"), "ready|t");
}

#[test]
fn an_open_cancel_keeps_only_the_slots_of_its_own_queries() {
    let (cluster, mut db) = fleet(&["wisedb.lease = 2000"]);
    with_slots(&mut db, 4);
    let held = gate(&cluster);
    // They end in each way there is: done, failed, and delivered.
    submit(&mut db, &[HELD, r#""SELECT pg_advisory_lock_shared(1); SELECT 1 / 0""#]);
    insert(&mut db, "query, result_table", "'SELECT 1 AS n FROM pg_advisory_lock_shared(1)', 'trace'");
    let executor = Program::executor(&local(&cluster), &local(&cluster), &[]);
    db.wait_for(IS_HELD, "3");
    let mut alice = cancelling(&cluster, &mut db, "1, 2, 3");
    drop(held);
    executor.wait_for("query 1 has ended, but keeps its slot");
    expect_heartbeats(&mut db);
    let other = insert(&mut db, "query", "'SELECT 1'");
    db.expect(&format!("SELECT state, vm, attempts FROM wisedb.wait({other}, '1 min')"), "done|1|1");

    alice.run("ROLLBACK");
    assert!(executor.finish().0);
    db.expect(
        "SELECT string_agg(state || attempts, ' ' ORDER BY id), (SELECT count(*) FROM trace) FROM wisedb.queue",
        "done1 failed1 done1 done1|1",
    );
}

#[test]
fn a_silent_vm_is_lost_although_a_query_on_it_is_locked() {
    let (cluster, mut db) = fleet(&["wisedb.lease = 1500"]);
    with_slots(&mut db, 2);
    let _held = gate(&cluster);
    submit(&mut db, &[HELD, HELD]);
    let executor = Program::executor(&local(&cluster), &local(&cluster), &[]);
    db.wait_for(IS_HELD, "2");
    let mut alice = cancelling(&cluster, &mut db, "1");
    executor.signal("KILL");
    let rows = "SELECT string_agg(state || vm, ' ' ORDER BY id) FROM wisedb.queue";
    db.wait_for(rows, "running1 placed2");
    alice.run("ROLLBACK");
    db.wait_for(&format!("{rows} WHERE id = 1 AND error = 'VM 1 was lost'"), "placed2");
    drain(&mut db);
}

#[test]
fn a_locked_table_that_only_claims_read_stops_no_heartbeat() {
    let (cluster, mut db) = fleet(&["wisedb.lease = 2000"]);
    with_slots(&mut db, 2);
    db.run("UPDATE wisedb.templates SET query = 'SELECT 1'");
    let held = gate(&cluster);
    submit(&mut db, &[HELD]);
    let executor = Program::executor(&local(&cluster), &local(&cluster), &[]);
    db.wait_for(IS_HELD, "1");
    let mut admin = cluster.connect();
    admin.run("BEGIN; LOCK wisedb.templates");
    insert(&mut db, "timeout", "'1 min'");
    expect_heartbeats(&mut db);
    admin.run("COMMIT");
    drop(held);
    assert!(executor.finish().0);
    db.expect("SELECT string_agg(state || attempts, ' ') FROM wisedb.queue", "done1 done1");
}
