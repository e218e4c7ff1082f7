//! Which VM gets which query: late binding, retries, and VMs that keep failing.

use crate::cluster::{Cluster, Db, eventually};
use crate::queue::{drain, placed_on};
use crate::worker::{wait_for_cycles, worker_pid};

/// Three prepaid VMs, with these many one-minute queries waiting for them.
fn three_vms(queries: u32) -> (Cluster, Db) {
    let cluster = Cluster::new(&["wisedb.lease = '10 min'"]);
    let mut db = cluster.connect();
    db.run(&format!(
        "INSERT INTO wisedb.vm_types (name, price_per_hour, min_billed, max_vms) VALUES ('node', 1, '1 h', 3);
         INSERT INTO wisedb.latencies VALUES ('job', 'node', '1 min'), ('urgent', 'node', '1 min');
         SELECT FROM wisedb.train('m', wisedb.per_query_goal(deadlines => '{{\"job\": 130, \"urgent\": 61}}'), samples => 5);
         INSERT INTO wisedb.queue (model, template) SELECT 'm', 'job' FROM generate_series(1, {queries})"
    ));
    db.wait_for(
        "SELECT count(*), count(DISTINCT vm) FROM wisedb.queue WHERE state = 'placed'",
        &format!("{queries}|3"),
    );
    (cluster, db)
}

fn run_on(vm: u32) -> String {
    format!("SELECT id FROM wisedb.claim({vm}) WHERE wisedb.complete(id, attempts)")
}

fn fail_on(vm: u32) -> String {
    format!("SELECT id FROM wisedb.claim({vm}) WHERE wisedb.fail(id, attempts, 'disk full', retry => true)")
}

#[test]
fn a_claim_waits_for_the_first_query_while_the_worker_rewrites_its_forecast() {
    let (cluster, mut db) = three_vms(6);
    let mut gate = cluster.connect();
    gate.run("SELECT pg_advisory_lock(1)");
    db.run(
        "CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS
             $$BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END$$;
         CREATE TRIGGER stall AFTER UPDATE OF planned_start ON wisedb.queue FOR EACH ROW
             WHEN (NEW.id = 1) EXECUTE FUNCTION stall()",
    );
    // Urgent queries push the first one back, and the worker stalls on writing that.
    db.run("INSERT INTO wisedb.queue (model, template) SELECT 'm', 'urgent' FROM generate_series(1, 3)");
    db.wait_for("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted", "1");
    // A worker that is stuck holds no VM up for long.
    db.expect("BEGIN; SELECT count(*) FROM wisedb.claim(1) WHERE id = 1; ROLLBACK", "0");
    let claim = std::thread::spawn(move || db.text("SELECT template FROM wisedb.claim(1)"));
    // A claim that has only just begun could read the old order and find the row free, without ever having to wait.
    gate.wait_for(
        "SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'SELECT template%' AND query_start < now() - '50 ms'::interval",
        "1",
    );
    gate.run("SELECT pg_advisory_unlock(1)");
    assert_eq!(claim.join().unwrap(), "urgent");
}

#[test]
fn a_vm_that_asks_gets_the_most_urgent_query_wherever_that_was_forecast_to_run() {
    let (_cluster, mut db) = three_vms(6);
    let urgent = db.text("INSERT INTO wisedb.queue (model, template) VALUES ('m', 'urgent') RETURNING id");
    placed_on(&mut db, &urgent);
    // In one transaction, so that the worker moves nothing in between.
    let order = db.text(&vec![run_on(2); 8].join(";"));
    assert_eq!(order, "7\n1\n2\n3\n4\n5\n6");
    db.expect("SELECT DISTINCT vm, planned_start IS NOT NULL FROM wisedb.queue", "2|t");
}

#[test]
fn a_vm_takes_another_types_query_only_if_it_can_run_it_as_well() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(
        "INSERT INTO wisedb.vm_types (name, price_per_hour, startup_cost) VALUES ('x', 1, 0.0001), ('y', 1.05, 0.0001);
         INSERT INTO wisedb.latencies VALUES ('either', 'x', '1 min'), ('either', 'y', '1 min'), ('only x', 'x', '1 min'),
             ('slow on y', 'x', '1 min'), ('slow on y', 'y', '20 min'), ('only y', 'y', '1 min');
         SELECT FROM wisedb.train('m', wisedb.max_goal('1 h'), samples => 5);
         SELECT FROM wisedb.train('other', wisedb.max_goal('1 h'), samples => 5);
         INSERT INTO wisedb.queue (model, template)
         VALUES ('m', 'only x'), ('m', 'slow on y'), ('m', 'either'), ('m', 'only y'), ('other', 'only y')",
    );
    db.wait_for("SELECT planned_type, other_types FROM wisedb.queue ORDER BY id", "x|\nx|\nx|{y}\ny|\ny|");
    let vm = db.text("SELECT id FROM wisedb.vms WHERE model = 'm' AND vm_type = 'y'").parse().unwrap();
    db.expect(&vec![run_on(vm); 4].join(";"), "4\n3");
}

#[test]
fn a_retry_waits_and_goes_to_another_vm() {
    let (_cluster, mut db) = three_vms(6);
    db.expect(&format!("{}; SELECT state, failed_on FROM wisedb.queue WHERE id = 1", fail_on(1)), "1\nwaiting|{1}");
    assert_ne!(placed_on(&mut db, "1"), "1");
    db.expect(
        "SELECT clock_timestamp() >= retry_at AND retry_at > arrived_at + '0.5 s' FROM wisedb.queue WHERE id = 1",
        "t",
    );
    db.expect(&[run_on(1), run_on(2)].join(";"), "2\n1");
    db.expect("SELECT state, retiring FROM wisedb.vms WHERE id = 1", "ready|f");
}

#[test]
fn a_vm_that_fails_what_others_can_run_is_retired_and_loses_no_query() {
    let (_cluster, mut db) = three_vms(36);
    db.run("SELECT wisedb.heartbeat(id) FROM wisedb.vms");
    eventually("the sick VM to go", || {
        db.run(&vec![fail_on(1); 4].join(";"));
        db.run(&run_on(2));
        db.text("SELECT state FROM wisedb.vms WHERE id = 1") == "released"
    });
    drain(&mut db);
    db.expect("SELECT state, count(*), count(failed_on), max(attempts) FROM wisedb.queue GROUP BY 1", "done|36|3|2");
    db.expect("SELECT id FROM wisedb.vms WHERE retiring", "1");
}

#[test]
fn a_query_that_fails_twice_on_the_only_vm_gets_another() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(
        "INSERT INTO wisedb.vm_types (name, price_per_hour, min_billed) VALUES ('node', 1, '1 h');
         INSERT INTO wisedb.latencies VALUES ('job', 'node', '1 min');
         SELECT FROM wisedb.train('m', wisedb.max_goal('1 h'), samples => 5);
         INSERT INTO wisedb.queue (model, template) VALUES ('m', 'job')",
    );
    for _ in 0..2 {
        db.wait_for("SELECT vm FROM wisedb.queue", "1");
        db.expect(&fail_on(1), "1");
    }
    db.wait_for("SELECT vm FROM wisedb.queue", "2");
    db.expect(&[run_on(1), run_on(2)].join(";"), "1");
    db.expect("SELECT state, vm, attempts FROM wisedb.queue", "done|2|3");
}

#[test]
fn queries_that_fail_everywhere_retire_no_vm() {
    let (_cluster, mut db) = three_vms(12);
    let round = [1, 2, 3].map(fail_on).join(";");
    eventually("every query to fail", || {
        db.run(&round);
        db.text("SELECT count(*) FROM wisedb.queue WHERE state = 'failed' AND attempts = 3") == "12"
    });
    db.expect("SELECT count(*), bool_or(retiring) FROM wisedb.vms", "3|f");
}

/// The rows of the queue that have been read so far, by anyone.
fn rows_read(db: &mut Db) -> u64 {
    wait_for_cycles(db);
    db.text("SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_user_tables WHERE relname = 'queue'").parse().unwrap()
}

#[test]
fn neither_a_batch_nor_a_full_cap_makes_the_worker_read_the_backlog_again() {
    let cluster = Cluster::new(&["autovacuum = off", "wisedb.lease = '10 min'"]);
    let mut db = cluster.connect();
    db.run(
        r#"INSERT INTO wisedb.vm_types (name, price_per_hour, max_vms) VALUES ('one', 1, 1), ('many', 1, NULL);
           INSERT INTO wisedb.latencies VALUES ('capped', 'one', '1 s'), ('free', 'many', '1 s');
           SELECT FROM wisedb.train('m', wisedb.max_goal('10 h'), samples => 5);
           SELECT wisedb.enqueue('m', '{"capped": 1}')"#,
    );
    // A session's own reads are counted once it has ended.
    let in_new_session = |sql: &str| cluster.connect().run(sql);
    in_new_session(
        "INSERT INTO wisedb.queue (model, template) SELECT 'm', t FROM unnest('{capped, free}'::text[]) t, generate_series(1, 3000)",
    );
    cluster.connect().wait_for("SELECT count(*) FROM wisedb.queue WHERE position IS NULL", "0");
    let before = rows_read(&mut db);
    for _ in 0..5 {
        in_new_session("INSERT INTO wisedb.queue (model, template) VALUES ('m', 'capped')");
        in_new_session(r#"SELECT wisedb.enqueue('m', '{"free": 1}')"#);
    }
    let read = rows_read(&mut db) - before;
    assert!((5..1000).contains(&read), "{read}");

    // A new worker finds the rows that wait, and places them once the batch has left a VM free.
    let worker = worker_pid(&mut db);
    db.run(&format!("SELECT pg_terminate_backend({worker}, 60000); {}", run_on(1)));
    db.wait_for("SELECT count(*) FROM wisedb.queue WHERE state = 'waiting'", "0");
    db.expect(
        "SELECT state, planned_by FROM wisedb.vms WHERE vm_type = 'one' ORDER BY id",
        "released|batch\nrequested|forecast",
    );
}

#[test]
fn the_worker_learns_from_finished_queries_and_keeps_that_through_a_batch_and_a_restart() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(
        "INSERT INTO wisedb.vm_types (name, price_per_hour, min_billed, max_vms) VALUES ('node', 1, '1 h', 2), ('other', 1, '0', 1);
         INSERT INTO wisedb.latencies VALUES ('job', 'node', '1 h'), ('batch', 'other', '1 h');
         SELECT FROM wisedb.train('m', wisedb.max_goal('1000 h'), samples => 5)",
    );
    // The model says an hour, and the queries take no time.
    let gap = |db: &mut Db| {
        db.run("INSERT INTO wisedb.queue (model, template) SELECT 'm', 'job' FROM generate_series(1, 60)");
        db.wait_for("SELECT waiting FROM wisedb.status", "0");
        let hours = "SELECT extract(epoch FROM max(planned_start) - min(planned_start)) / 3600
                     FROM wisedb.queue WHERE state = 'placed' AND planned_type IS NOT NULL";
        let hours: f64 = db.text(hours).parse().unwrap();
        drain(db);
        hours
    };
    assert_eq!(gap(&mut db).round(), 29.0);
    db.run(r#"SELECT wisedb.enqueue('m', '{"batch": 1}')"#);
    assert!(gap(&mut db) < 5.0);
    let worker = worker_pid(&mut db);
    db.run(&format!("SELECT pg_terminate_backend({worker}, 60000)"));
    assert!(gap(&mut db) < 5.0);
}

#[test]
fn status_counts_the_vms_that_the_tree_planned() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(crate::cluster::NIGHTLY);
    db.run(
        "UPDATE wisedb.latencies SET latency = latency * 0.99; SELECT FROM wisedb.retrain('nightly');
         CREATE TABLE burst AS SELECT 0 AS at, template FROM (VALUES ('report', 6), ('export', 9)) t (template, n), generate_series(1, n);
         INSERT INTO wisedb.queue (model, template) SELECT 'nightly', template FROM burst",
    );
    db.wait_for("SELECT vms, tree_share FROM wisedb.status", "6|1");
    db.expect(
        "SELECT vms, tree_share FROM wisedb.simulate_cost('nightly', (SELECT jsonb_agg(burst) FROM burst))",
        "6|1",
    );
}
