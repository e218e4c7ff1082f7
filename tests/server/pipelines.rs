//! Rows with a deadline, a start time or parents, as the worker runs them.

use crate::cluster::{Cluster, Db, succeed};
use crate::queue::{drain, placed_on};
use crate::runner::{Program, fleet, local};
use crate::worker::wait_for_cycles;

/// Jobs of a minute, on VMs with these further values.
pub fn minutes(settings: &[&str], columns: &str, values: &str) -> (Cluster, Db) {
    let cluster = Cluster::new(&[&["wisedb.lease = '10 min'"], settings].concat());
    let mut db = cluster.connect();
    db.run(&format!(
        "INSERT INTO wisedb.vm_types (name, price_per_hour, {columns}) VALUES ('node', 1, {values});
         INSERT INTO wisedb.latencies VALUES ('job', 'node', '1 min');
         SELECT FROM wisedb.train('m', wisedb.max_goal('1 day'), samples => 1)"
    ));
    (cluster, db)
}

pub fn one_vm(settings: &[&str]) -> (Cluster, Db) {
    minutes(settings, "max_vms, min_billed", "1, '1 h'")
}

/// Each job is of the one template, and they are numbered from 1.
pub fn jobs(list: &str) -> String {
    format!(r#"'{{"jobs": [{}]}}'"#, list.replace('{', r#"{"template": "job", "#).replace(", }", "}"))
}

pub fn enqueue(db: &mut Db, list: &str) {
    db.run(&format!("SELECT FROM wisedb.enqueue('m', {})", jobs(list)));
}

const STATES: &str = "SELECT string_agg(state, ' ' ORDER BY id) FROM wisedb.queue";
const RUN: &str = "SELECT id FROM wisedb.claim(1) WHERE wisedb.complete(id, attempts);";

#[test]
fn a_step_waits_for_all_its_parents_and_for_its_start_time() {
    let (_cluster, mut db) = one_vm(&[]);
    enqueue(&mut db, r#"{}, {}, {"after": [1, 2]}, {"after": [3], "run_at": "1 h"}"#);
    db.wait_for(STATES, "placed placed waiting waiting");
    db.expect(RUN, "1");
    wait_for_cycles(&mut db);
    db.expect(STATES, "done placed waiting waiting");
    db.expect("SELECT waits_for FROM wisedb.forecast ORDER BY id", "{}\n{2}\n{3}");
    db.expect(RUN, "2");
    db.wait_for(RUN, "3");
    wait_for_cycles(&mut db);
    db.expect(&format!("{RUN} SELECT oldest_wait IS NULL, waiting FROM wisedb.status"), "t|1");
    db.run("UPDATE wisedb.queue SET run_at = clock_timestamp() + '300 ms' WHERE id = 4");
    db.wait_for(RUN, "4");
    db.expect("SELECT started_at >= run_at FROM wisedb.queue WHERE id = 4; SELECT count(*) FROM wisedb._waits", "t\n0");
}

#[test]
fn the_critical_path_goes_first_even_before_the_worker_hears_that_a_parent_is_done() {
    let (_cluster, mut db) = one_vm(&[]);
    enqueue(&mut db, r#"{"deadline": "30 min"}, {}, {"after": [2], "deadline": "10 min"}, {"deadline": "20 min"}"#);
    db.wait_for(STATES, "placed placed waiting placed");
    db.expect("SELECT id FROM wisedb.claim(1)", "2");
    db.wait_for("SELECT planned_type, state FROM wisedb.queue WHERE id = 3", "node|waiting");
    wait_for_cycles(&mut db);
    db.expect(&format!("SELECT FROM wisedb.complete(2, 1); {}", RUN.repeat(3)), "3\n4\n1");
}

#[test]
fn a_vm_is_booted_in_time_for_known_work_and_none_is_held_until_then() {
    let (_cluster, mut db) = minutes(&[], "boot_time", "'10 min'");
    enqueue(&mut db, r#"{}, {"after": [1], "run_at": "5 h"}, {"run_at": "6 h"}"#);
    placed_on(&mut db, "1");
    db.expect(RUN, "1");
    db.wait_for("SELECT wanted, deferred FROM wisedb.fleet", "0|0");
    db.run("UPDATE wisedb.queue SET run_at = clock_timestamp() + '10 min 2 s' WHERE id = 3");
    db.wait_for("SELECT wanted FROM wisedb.fleet", "1");
    db.expect(
        "SELECT planned_by, run_at - requested_at BETWEEN '9 min' AND '10 min', q.state
         FROM wisedb.vms v, wisedb.queue q WHERE released_at IS NULL AND q.id = 3",
        "pipeline|t|waiting",
    );
    // It is kept although it has nothing to run yet, and goes when nothing is coming.
    db.run("SELECT wisedb.take_vm()");
    wait_for_cycles(&mut db);
    db.expect("SELECT ready FROM wisedb.fleet; SELECT wisedb.cancel(3)", "1\nt");
    db.wait_for("SELECT wanted FROM wisedb.fleet", "0");
}

#[test]
fn what_waits_for_a_row_that_will_never_be_done_ends_and_names_it() {
    let (_cluster, mut db) = one_vm(&[]);
    let family = r#"{}, {"after": [1]}, {"after": [2, 4]}, {"run_at": "1 h"}"#;
    let ends = |first: u32| {
        format!("SELECT state, error FROM wisedb.queue WHERE id BETWEEN {first} + 1 AND {first} + 3 ORDER BY id")
    };
    enqueue(&mut db, family);
    placed_on(&mut db, "1");
    db.run("SELECT wisedb.fail(id, attempts, 'busy', retry => true) FROM wisedb.claim(1)");
    db.expect(&ends(1), "waiting|\nwaiting|\nwaiting|");
    db.wait_for("SELECT wisedb.fail(id, attempts, 'no disk') FROM wisedb.claim(1)", "t");
    db.expect(
        &ends(1),
        "failed|it waited for query 1, which failed
failed|it waited for query 2, which could not run as query 1 failed\nwaiting|",
    );
    for (first, end, outcome) in
        [(5, "SELECT wisedb.cancel(5)", "cancelled"), (9, "DELETE FROM wisedb.queue WHERE id = 9", "deleted")]
    {
        enqueue(&mut db, family);
        db.run(end);
        let (text, child) =
            (db.text(&ends(first)), format!("cancelled|it waited for query {first}, which was {outcome}\n"));
        assert!(text.starts_with(&child) && text.ends_with(&format!("{first} was {outcome}\nwaiting|")), "{text}");
    }
    // A parent that has failed already, and one that the worker cannot place.
    db.run("INSERT INTO wisedb.queue (model, template, after) VALUES ('m', 'job', '{1}'), ('m', 'nope', NULL), ('m', 'job', '{14}')");
    db.wait_for(
        "SELECT error FROM wisedb.queue WHERE id IN (13, 15) ORDER BY id",
        "it waited for query 1, which failed\nit waited for query 14, which failed",
    );
    db.expect("SELECT count(*) FROM wisedb._waits", "0");
}

#[test]
fn no_child_is_stranded_by_a_race_a_lock_or_retention() {
    let (cluster, mut db) = minutes(&["wisedb.retention = 0"], "max_vms, min_billed, slots", "1, '1 h', 4");
    let mut other = cluster.connect();
    enqueue(&mut db, r#"{}, {}, {}, {}, {"after": [1, 2]}"#);
    db.wait_for(STATES, "placed placed placed placed waiting");
    db.expect(&"SELECT count(*) FROM wisedb.claim(1);".repeat(4), "1\n1\n1\n1");

    // Two parents end at once, and neither sees the other done.
    other.run("BEGIN; UPDATE wisedb.queue SET state = 'done', finished_at = now() WHERE id = 1");
    db.run("SELECT wisedb.complete(2, 1)");
    wait_for_cycles(&mut db);
    other.run("COMMIT");
    placed_on(&mut db, "5");

    // Parents end, and are due to be trimmed, while their children are not committed.
    other.run(
        "BEGIN; INSERT INTO wisedb.queue (model, template, after) VALUES ('m', 'job', '{3}'), ('m', 'job', '{4}')",
    );
    db.run("SELECT wisedb.complete(3, 1), wisedb.fail(4, 1, 'no disk')");
    wait_for_cycles(&mut db);
    other.run("COMMIT");
    placed_on(&mut db, "6");
    db.wait_for("SELECT id FROM wisedb.queue ORDER BY id", "5\n6");

    // A child is locked when its parent is cancelled.
    db.run("INSERT INTO wisedb.queue (model, template, after) VALUES ('m', 'job', '{5}')");
    other.run("BEGIN; SELECT FROM wisedb.queue WHERE id = 8 FOR UPDATE");
    db.run("SELECT wisedb.cancel(5)");
    wait_for_cycles(&mut db);
    db.expect(STATES, "cancelled placed waiting");
    other.run("COMMIT");
    db.wait_for("SELECT id, state FROM wisedb.queue", "6|placed");
    db.expect("SELECT count(*), sum(attempts) FROM wisedb.queue", "1|0");
}

#[test]
fn a_pipeline_survives_a_crash_a_retrain_and_a_dump() {
    let (cluster, mut db) = one_vm(&[]);
    enqueue(&mut db, r#"{}, {"after": [1]}, {"after": [1, 2]}, {"after": [3]}"#);
    placed_on(&mut db, "1");
    db.expect(RUN, "1");
    cluster.stop("immediate");
    cluster.start();
    db = cluster.connect();
    db.run("SELECT FROM wisedb.retrain('m')");
    db.wait_for(STATES, "done placed waiting waiting");
    for (database, options) in [("copied", &[][..]), ("inserted", &["--inserts"])] {
        db.run(&format!("CREATE DATABASE {database}"));
        cluster.psql(database, &succeed(cluster.client("pg_dump").args(options).arg("postgres")));
        let mut copy = cluster.connect_to(database, "postgres");
        copy.run("SELECT wisedb.start_worker()");
        wait_for_cycles(&mut copy);
        copy.expect(STATES, "done placed waiting waiting");
        drain(&mut copy);
        copy.expect("SELECT array_agg(id ORDER BY started_at) FROM wisedb.queue WHERE state = 'done'", "{1,2,3,4}");
    }
}

#[test]
fn a_row_can_wait_for_one_of_another_model_or_of_a_batch() {
    let (_cluster, mut db) = minutes(&[], "min_billed", "'1 h'");
    db.run(
        r#"SELECT FROM wisedb.train('mean', wisedb.average_goal('1 h'), samples => 1);
           SELECT FROM wisedb.enqueue('m', '{"job": 1}');
           INSERT INTO wisedb.queue (model, template, after) VALUES ('mean', 'job', '{1}'), ('m', 'job', '{2}')"#,
    );
    db.expect(
        "SELECT round(extract(epoch FROM expected_finish - now()) / 60) FROM wisedb.forecast ORDER BY id",
        "1\n2\n3",
    );
    wait_for_cycles(&mut db);
    db.expect(&format!("{STATES}; SELECT count(*) FROM wisedb.vms"), "placed waiting waiting\n1");
    drain(&mut db);
    db.expect("SELECT array_agg(id ORDER BY started_at) FROM wisedb.queue WHERE state = 'done'", "{1,2,3}");
}

#[test]
fn the_forecast_counts_the_boot_the_cap_and_the_steps_that_follow() {
    let (cluster, mut db) = minutes(&["wisedb.paused = on"], "max_vms, boot_time", "1, '2 min'");
    db.run("CREATE ROLE ann LOGIN; CREATE ROLE eve LOGIN; SELECT wisedb.grant_access('ann', 'submit'), wisedb.grant_access('eve', 'read')");
    enqueue(&mut db, r#"{}, {"after": [1], "deadline": "10 min"}, {"after": [1], "deadline": "4 min 6 s"}"#);
    let mut ann = cluster.connect_to("postgres", "ann");
    ann.run("INSERT INTO wisedb.queue (model, template, run_at) VALUES ('m', 'job', now() + '1 h')");
    let in_minutes = |time: &str| format!("round(extract(epoch FROM {time}) / 60)");
    let columns = ["expected_start - now()", "expected_finish - now()", "needed_by - now()", "slack"].map(in_minutes);
    let sql = format!("SELECT id, waits_for, {} FROM wisedb.forecast ORDER BY id", columns.join(", "));
    let all = "1|{}|2|3|3|0\n2|{1}|4|5|10|5\n3|{1}|3|4|4|0\n4|{}|60|61|1500|1439";
    db.expect(&sql, all);
    cluster.connect_to("postgres", "eve").expect(&sql, all);
    cluster.standby().connect().expect(&sql, all);
    ann.expect(&sql, all.lines().last().unwrap());
}

#[test]
fn a_row_is_judged_by_its_own_deadline_and_from_its_start_time() {
    let (_cluster, mut db) = one_vm(&["wisedb.retention = -1"]);
    let attainment = |db: &mut Db, arrived: &str, run_at: &str, deadline: &str| {
        db.text(&format!(
            "TRUNCATE wisedb.queue;
             INSERT INTO wisedb.queue (model, template, state, finished_at, arrived_at, run_at, deadline)
             VALUES ('m', 'job', 'done', now(), now() - '{arrived}'::interval, now() - {run_at}::interval, now() - {deadline}::interval);
             SELECT attainment, goal_met FROM wisedb.status"
        ))
    };
    assert_eq!(attainment(&mut db, "2 days", "NULL", "NULL"), "0|f");
    assert_eq!(attainment(&mut db, "2 days", "'1 h'", "NULL"), "1|t");
    assert_eq!(attainment(&mut db, "2 days", "NULL", "'-1 s'"), "1|t");
    assert_eq!(attainment(&mut db, "1 min", "NULL", "'1 s'"), "0|f");
    assert_eq!(attainment(&mut db, "1 min", "NULL", "'1 h'"), "0|f");
}

#[test]
fn a_step_on_a_replica_reads_what_its_parent_delivered() {
    let (queue, mut db) = fleet(&["synchronous_commit = off"]);
    db.run("GRANT SELECT ON trace TO runner; UPDATE wisedb.vm_types SET min_billed = '1 h'; SELECT FROM wisedb.retrain('m')");
    let standby = queue.standby();
    let mut there = standby.connect();
    there.run("ALTER SYSTEM SET recovery_min_apply_delay = '300 ms'");
    there.run("SELECT pg_reload_conf()");
    db.run(
        r#"SELECT FROM wisedb.enqueue('m', '{"jobs": [
             {"id": "sum", "template": "job", "after": ["load"], "keep_result": true, "timeout": "1 min",
              "payload": {"sql": "SELECT sum(n) FROM trace"}},
             {"id": "load", "template": "job", "result_table": "trace",
              "payload": {"sql": "SELECT generate_series(1, 100) AS n"}}]}')"#,
    );
    placed_on(&mut db, "2");
    let _executor = Program::executor(&local(&queue), &local(&standby), &[]);
    db.wait_for(STATES, "done done");
    db.expect("SELECT wisedb.result(1)", r#"{"sum": 5050}"#);
}

#[test]
fn a_long_chain_and_a_wide_join_are_taken_in_and_ended() {
    let (_cluster, mut db) = one_vm(&[]);
    db.run(
        "SELECT FROM wisedb.enqueue('m', (
             SELECT jsonb_build_object('jobs', jsonb_agg(jsonb_build_object('id', n, 'latency', 1, 'after',
                 CASE n WHEN 1 THEN '{}' WHEN 10001 THEN ARRAY(SELECT generate_series(1, 10000)) ELSE ARRAY[n - 1] END)))
             FROM generate_series(1, 10001) n))",
    );
    db.wait_for("SELECT count(position) FROM wisedb.queue", "10001");
    db.expect("SELECT count(expected_finish), max(cardinality(waits_for)) FROM wisedb.forecast", "10001|10000");
    db.wait_for(RUN, "1");
    db.wait_for("SELECT wisedb.fail(id, attempts, 'no disk') FROM wisedb.claim(1)", "t");
    db.wait_for("SELECT count(*) FROM wisedb.queue WHERE state = 'failed' AND error LIKE '%query 2%failed'", "9999");
}
