//! Stopping queries and executors: timeouts, cancels, lost claims and signals.

use crate::cluster::kill;
use crate::deadline::eventually;
use crate::runner::{HELD, IS_HELD, Program, fleet, gate, insert, local, submit, with_slots};

/// It undoes every setting that would stop it, and shrugs off a cancel.
const STUBBORN: &str = "$q$SET statement_timeout = 0; SET client_connection_check_interval = 0;
    DO 'BEGIN LOOP BEGIN PERFORM pg_advisory_lock_shared(1); EXIT; EXCEPTION WHEN query_canceled THEN END; END LOOP; END';
    INSERT INTO trace VALUES (1)$q$";

#[test]
fn a_timeout_or_a_cancel_stops_only_its_own_query_whatever_that_does() {
    let (cluster, mut db) = fleet(&[]);
    with_slots(&mut db, 3);
    let held = gate(&cluster);
    let timed = insert(&mut db, "query, timeout", &format!("{STUBBORN}, '300 ms'"));
    let [cancelled, spared] = [(); 2].map(|()| insert(&mut db, "query", STUBBORN));
    // With heartbeats this rare, only a notification can bring the news in time.
    db.run("ALTER ROLE runner SET wisedb.lease = '1 h'");
    let executor = Program::executor(&local(&cluster), &local(&cluster), &["--heartbeat-ms", "600000"]);
    let ending = format!("SELECT state, attempts, error FROM wisedb.wait({timed})");
    db.expect(&ending, "failed|1|57014: it ran past its timeout of 0.3 s");
    db.wait_for(IS_HELD, "2");
    db.expect(&format!("SELECT wisedb.cancel({cancelled}), wisedb.cancel({cancelled}, running => false)"), "f|f");
    db.expect(&format!("SELECT wisedb.cancel({cancelled}, running => true)"), "t");
    db.wait_for(IS_HELD, "1");
    drop(held);
    assert!(executor.finish().0);
    db.expect(
        "SELECT string_agg(state, ' ' ORDER BY id), (SELECT count(*) FROM trace) FROM wisedb.queue",
        "failed cancelled done|1",
    );
    db.expect(&format!("SELECT wisedb.cancel({spared}, running => true)"), "f");
    assert!(db.error("UPDATE wisedb.queue SET timeout = '0'").message().contains("timeout_is_positive"));
}

#[test]
fn the_worker_ends_an_attempt_whose_executor_ignores_the_timeout() {
    let (_cluster, mut db) = fleet(&[]);
    insert(&mut db, "timeout", "'1 min'");
    db.wait_for("SELECT id FROM wisedb.claim(1)", "1");
    db.run("UPDATE wisedb.queue SET started_at = started_at - interval '2 min'");
    db.expect("SELECT state, error LIKE '%timeout%' FROM wisedb.wait(1, '1 min')", "failed|t");
}

#[test]
fn a_query_dies_with_its_executor() {
    let (cluster, mut db) = fleet(&[]);
    let _held = gate(&cluster);
    submit(&mut db, &[HELD]);
    let executor = Program::executor(&local(&cluster), &local(&cluster), &[]);
    db.wait_for(IS_HELD, "1");
    executor.signal("KILL");
    db.wait_for(IS_HELD, "0");
    db.expect("SELECT state FROM wisedb.queue", "running");
}

#[test]
fn a_retry_ends_the_attempt_of_a_frozen_executor_before_it_starts() {
    let (cluster, mut db) = fleet(&["wisedb.lease = 1500"]);
    let held = gate(&cluster);
    insert(&mut db, "query", STUBBORN);
    let frozen = Program::executor(&local(&cluster), &local(&cluster), &[]);
    db.wait_for(IS_HELD, "1");
    let first = db.text("SELECT pid FROM pg_locks WHERE NOT granted");
    frozen.signal("STOP");
    db.wait_for("SELECT state, vm FROM wisedb.queue", "placed|2");
    let second = Program::executor(&local(&cluster), &local(&cluster), &[]);
    db.wait_for(&format!("SELECT pid <> {first} FROM pg_locks WHERE objid = 1 AND NOT granted"), "t");
    frozen.signal("CONT");
    assert!(frozen.finish().0);
    drop(held);
    assert!(second.finish().0);
    db.expect("SELECT state, attempts, (SELECT count(*) FROM trace) FROM wisedb.queue", "done|2|1");
}

#[test]
fn it_sits_out_a_short_lock_and_stops_its_queries_before_the_lease_ends_in_a_long_one() {
    let (cluster, mut db) = fleet(&["wisedb.lease = 4000", "lock_timeout = 100"]);
    let held = gate(&cluster);
    submit(&mut db, &[r#""SET lock_timeout = 0; SELECT pg_advisory_lock_shared(1)""#]);
    let executor = Program::executor(&local(&cluster), &local(&cluster), &[]);
    db.wait_for(IS_HELD, "1");
    let mut locker = cluster.connect();
    locker.run("SET lock_timeout = 0; BEGIN; LOCK wisedb.vms");
    executor.wait_for("55P03");
    locker.run("COMMIT");
    db.wait_for("SELECT seen_at > now() - interval '50 ms' FROM wisedb.vms", "t");
    db.expect(&format!("SELECT attempts, ({IS_HELD}) FROM wisedb.queue"), "1|1");

    locker.run("BEGIN; LOCK wisedb.vms");
    db.wait_for(IS_HELD, "0");
    db.expect("SELECT state, attempts FROM wisedb.queue", "running|1");
    locker.run("COMMIT");
    drop(held);
    assert!(executor.finish().0);
}

#[test]
fn it_exits_when_its_vm_is_lost_although_its_target_is_down() {
    let ((queue, mut db), (target, mut there)) =
        (fleet(&["wisedb.lease = 1000", "wisedb.boot_timeout = 1500"]), fleet(&[]));
    let _held = gate(&target);
    submit(&mut db, &[HELD]);
    let executor = Program::executor(&local(&queue), &local(&target), &[]);
    there.wait_for(IS_HELD, "1");
    target.stop("immediate");
    assert!(executor.finish().1.contains("VM 1 is no longer wanted"));
    db.expect("SELECT state FROM wisedb.vms WHERE id = 1", "lost");
    // One that never got as far as taking a VM must not be counted as a machine for ever either.
    db.wait_for("SELECT wanted FROM wisedb.fleet", "1");
    assert!(Program::executor(&local(&queue), &local(&target), &[]).finish().1.ends_with("no VM is wanted\n"));
    db.expect("SELECT attempts FROM wisedb.queue", "1");
}

#[test]
fn two_signals_stop_it_whatever_the_servers_do() {
    let (cluster, mut db) = fleet(&[]);
    let stop = |executor: Program| {
        executor.terminate();
        executor.wait_for("draining");
        executor.terminate();
        executor.finish().0
    };
    let _held = gate(&cluster);
    insert(&mut db, "query", STUBBORN);
    let executor = Program::executor(&local(&cluster), &local(&cluster), &[]);
    db.wait_for(IS_HELD, "1");
    stop(executor);
    db.wait_for(&format!("SELECT state, attempts, ({IS_HELD}) FROM wisedb.queue"), "placed|1|0");

    let mute = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    mute.set_nonblocking(true).unwrap();
    let silent = format!("host=127.0.0.1 port={} user=runner connect_timeout=0", mute.local_addr().unwrap().port());
    for (queue, target) in [(&silent, &local(&cluster)), (&local(&cluster), &silent)] {
        let executor = Program::executor(queue, target, &[]);
        let mut accepted = None;
        eventually("the executor to connect", || {
            accepted = mute.accept().ok();
            accepted.is_some()
        });
        stop(executor);
    }

    let executor = Program::executor(&local(&cluster), &local(&cluster), &[]);
    db.wait_for(IS_HELD, "1");
    let backends = db.text("SELECT pid FROM pg_stat_activity WHERE usename = 'runner'");
    backends.lines().for_each(|pid| assert!(kill(pid, "STOP")));
    assert!(!stop(executor));
    backends.lines().for_each(|pid| assert!(kill(pid, "CONT")));
}

#[test]
fn it_gives_up_on_a_queue_that_stays_down_and_sooner_once_it_is_draining() {
    for (lease, is_draining) in [("wisedb.lease = 500", false), ("wisedb.lease = 5000", true)] {
        let ((queue, mut db), (target, mut there)) = (fleet(&[lease]), fleet(&[]));
        let _held = gate(&target);
        submit(&mut db, &[HELD]);
        let executor = Program::executor(&local(&queue), &local(&target), &[]);
        there.wait_for(IS_HELD, "1");
        queue.stop("fast");
        if is_draining {
            executor.terminate();
        }
        let (has_succeeded, log) = executor.finish();
        assert!(!has_succeeded && log.contains("the queue: it has been unreachable for 5 s"), "{log}");
        there.expect(IS_HELD, "0");
    }
}
