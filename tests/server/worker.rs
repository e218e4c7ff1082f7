//! The worker as a process among a server's others.

use crate::cluster::{Cluster, Db, NIGHTLY, eventually, kill, memory, succeed};
use crate::queue::{QUICK, drain, place, placed_on};

pub const WORKERS: &str = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'wisedb worker'";
pub const PRELOAD: &str = "shared_preload_libraries = wisedb";

pub fn worker_pid(db: &mut Db) -> String {
    let sql = "SELECT pid FROM wisedb._worker() JOIN pg_stat_activity USING (pid)";
    eventually("a worker", || !db.text(sql).is_empty());
    db.text(sql)
}

/// Waits until the worker has had time to do whatever it is going to do.
pub fn wait_for_cycles(db: &mut Db) {
    let now = db.text("SELECT clock_timestamp()");
    db.wait_for(&format!("SELECT seen_at > '{now}'::timestamptz + '1.5 s' FROM wisedb._worker()"), "t");
}

/// Leaves a waiting row of which no worker has heard, as a restore does.
fn insert_unheard(db: &mut Db) -> String {
    db.text(
        "BEGIN; SET LOCAL row_security = off; SET LOCAL check_function_bodies = off;
             INSERT INTO wisedb.queue (model, template) VALUES ('nightly', 'report') RETURNING id; COMMIT",
    )
}

#[test]
fn it_works_in_any_database_and_blocks_no_drop_or_shutdown() {
    let cluster = Cluster::bare(&[]);
    let mut admin = cluster.connect();
    for name in ["one", "two", "three"] {
        admin.run(&format!("CREATE DATABASE {name}"));
        let mut db = cluster.connect_to(name, "postgres");
        db.run(&format!("CREATE EXTENSION wisedb; {NIGHTLY}; INSERT INTO wisedb.queue (model, template) VALUES ('nightly', 'report')"));
        placed_on(&mut db, "1");
    }
    admin.expect(WORKERS, "3");
    admin.run("DROP DATABASE one");
    admin.run("DROP DATABASE two WITH (FORCE)");
    admin.run("CREATE DATABASE copy TEMPLATE three");

    let mut db = cluster.connect_to("three", "postgres");
    worker_pid(&mut db);
    db.run(&format!("DROP EXTENSION wisedb; CREATE EXTENSION wisedb; {NIGHTLY}"));
    assert_eq!(place(&mut db), ("1".into(), "1".into()));
    db.run("DROP EXTENSION wisedb");
    admin.wait_for(WORKERS, "0");
    place(&mut cluster.connect_to("copy", "postgres"));
    assert!(cluster.log().matches("does not exist").count() <= 4 && !cluster.log().contains("ERROR"));
    cluster.stop("fast");
}

#[test]
fn it_returns_after_being_terminated_and_exits_with_the_postmaster() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    let (_, vm) = place(&mut db);
    let first = worker_pid(&mut db);
    db.run(&format!("SELECT pg_terminate_backend({first}, 60000)"));
    let id = insert_unheard(&mut db);
    assert_eq!(placed_on(&mut db, &id), vm, "it remembers its fleet");

    let second = worker_pid(&mut db);
    drop(db);
    kill(std::fs::read_to_string(cluster.data.join("postmaster.pid")).unwrap().lines().next().unwrap(), "KILL");
    eventually("the worker to exit", || {
        std::fs::read_to_string(format!("/proc/{second}/stat")).map_or(true, |stat| stat.contains(") Z "))
    });
}

#[test]
fn when_preloaded_it_resumes_after_a_crash_and_after_a_promotion() {
    let primary = Cluster::new(&[PRELOAD]);
    primary.connect().run(NIGHTLY);
    primary.stop("immediate");
    primary.start();
    let mut db = primary.connect();
    let id = insert_unheard(&mut db);
    placed_on(&mut db, &id);

    // A stopped worker leaves the next row for the standby's.
    let pid = worker_pid(&mut db);
    db.run("BEGIN; LOCK wisedb._changes");
    let id = insert_unheard(&mut primary.connect());
    let standby = primary.standby();
    let mut promoted = standby.connect();
    promoted.expect(WORKERS, "0");
    promoted.expect("SELECT worker, waiting, wisedb.start_worker() FROM wisedb.status", "standby|1|f");
    assert_eq!(worker_pid(&mut db), pid, "a lock is no reason to die");
    succeed(&mut standby.pg_ctl(&["promote"]));
    placed_on(&mut promoted, &id);
}

#[test]
fn it_sees_rows_only_at_commit_and_catches_prepared_transactions() {
    let cluster = Cluster::new(&["max_prepared_transactions = 2"]);
    let (mut db, mut other) = (cluster.connect(), cluster.connect());
    db.run(NIGHTLY);
    let insert =
        "BEGIN; INSERT INTO wisedb.queue (model, template) SELECT 'nightly', 'report' FROM generate_series(1, 9)";
    other.run(&format!("{insert}; ROLLBACK; {insert}; PREPARE TRANSACTION 'later'"));
    place(&mut db);
    db.expect("SELECT count(*) FROM wisedb.vms", "1");
    other.run("COMMIT PREPARED 'later'");
    db.wait_for("SELECT count(*) FROM wisedb.queue WHERE state = 'placed'", "10");
}

#[test]
fn it_reloads_settings_reports_statistics_and_is_quiet_when_idle() {
    let cluster = Cluster::new(&["autovacuum = off"]);
    let mut db = cluster.connect();
    db.run(QUICK);
    db.run("INSERT INTO wisedb.queue (model, template) VALUES ('quick', 'short')");
    placed_on(&mut db, "1");
    db.wait_for("SELECT n_tup_upd > 0 FROM pg_stat_user_tables WHERE relname = 'queue'", "t");
    drain(&mut db);
    db.wait_for("SELECT state, (SELECT count(*) FROM wisedb._changes) FROM wisedb.vms", "released|0");

    let activity = "SELECT pg_snapshot_xmax(pg_current_snapshot())";
    let before = (db.text(activity), cluster.log());
    wait_for_cycles(&mut db);
    assert_eq!((db.text(activity), cluster.log()), before);

    db.run("ALTER SYSTEM SET wisedb.retention = 0");
    db.wait_for("SELECT FROM pg_reload_conf(); SELECT count(*) FROM wisedb.queue", "0");
}

#[test]
fn with_no_free_slot_it_says_so_and_keeps_the_rows() {
    let cluster = Cluster::new(&["max_worker_processes = 0"]);
    let mut db = cluster.connect();
    db.run(&format!("{NIGHTLY}; INSERT INTO wisedb.queue (model, template) VALUES ('nightly', 'report')"));
    assert!(db.messages().contains("no background worker slot is free"));
    db.expect("SELECT worker, waiting FROM wisedb.status", "stopped|1");
    db.run("ALTER SYSTEM SET max_worker_processes = 4");
    cluster.stop("fast");
    cluster.start();
    let mut db = cluster.connect();
    db.expect("SELECT wisedb.start_worker()", "t");
    placed_on(&mut db, "1");
}

#[test]
fn its_memory_stays_flat() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(QUICK);
    let mut after = |rounds: u32| {
        for _ in 0..rounds {
            db.run("INSERT INTO wisedb.queue (model, template) SELECT 'quick', 'short' FROM generate_series(1, 5)");
            db.run("SELECT FROM wisedb.vms v, generate_series(1, 6) n, wisedb.claim(v.id + 0 * n) q, wisedb.complete(q.id, q.attempts) WHERE v.released_at IS NULL");
        }
        drain(&mut db);
        memory(&worker_pid(&mut db), "RssAnon")
    };
    let (warm, later) = (after(300), after(2500));
    assert!(later < warm + 2000, "{warm} kB, then {later} kB");
}

#[test]
fn a_retrain_or_a_new_worker_keeps_the_spare_that_recent_queries_call_for() {
    let cluster = Cluster::new(&["wisedb.lease = '10 min'"]);
    let mut db = cluster.connect();
    // A query has come every minute, and none could have waited for a boot. The model does not know that boots are slow.
    db.run(
        "INSERT INTO wisedb.vm_types (name, price_per_hour) VALUES ('node', 1);
         INSERT INTO wisedb.latencies VALUES ('job', 'node', '1 s');
         SELECT FROM wisedb.train('m', wisedb.max_goal('5 s'), samples => 5);
         INSERT INTO wisedb.vms (model, vm_type, price_per_hour, startup_cost, min_billed, state, requested_at, ready_at, seen_at, released_at)
         SELECT 'm', 'node', 1, 0, '0', state, now() - '30 min'::interval, now() - '29 min 55 s'::interval, now(), ended
         FROM (VALUES ('released', now()), ('ready', NULL)) vms (state, ended);
         INSERT INTO wisedb.queue (model, template, state, vm, arrived_at, started_at, finished_at)
         SELECT 'm', 'job', 'done', 1 + n % 2, at, at, at + '1 s'
         FROM generate_series(1, 20) n, LATERAL (SELECT now() - n * '1 min'::interval) times (at)",
    );
    for disturb in ["SELECT FROM wisedb.retrain('m')", "SELECT pg_terminate_backend(pid) FROM wisedb._worker()"] {
        db.run("SELECT wisedb.heartbeat(2)");
        worker_pid(&mut db);
        db.run(disturb);
        db.run("SELECT wisedb.heartbeat(2)");
        for _ in 0..2 {
            wait_for_cycles(&mut db);
        }
        db.expect("SELECT id FROM wisedb.vms WHERE released_at IS NULL ORDER BY id LIMIT 1", "2");
    }
}
