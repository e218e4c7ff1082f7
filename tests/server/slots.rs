//! VMs with several slots, a slowdown and a warm-up, through SQL and the worker.

use crate::cluster::{Cluster, Db};
use crate::queue::drain;

/// A minute alone is a minute and a half on a full VM, which is up after 10 s and warm after 30 s.
const WIDE: &str = "
    INSERT INTO wisedb.vm_types (name, price_per_hour, boot_time, slots, slowdown, warm_up)
    VALUES ('wide', 3.6, '10 s', 3, 1.5, '20 s');
    INSERT INTO wisedb.latencies (template, vm_type, latency) VALUES ('job', 'wide', '1 min');
    SELECT FROM wisedb.train('m', wisedb.max_goal('4 min'), samples => 5);";

fn wide(settings: &[&str]) -> (Cluster, Db) {
    let cluster = Cluster::new(settings);
    let mut db = cluster.connect();
    db.run(WIDE);
    (cluster, db)
}

fn submit(db: &mut Db, queries: usize) {
    db.run(&format!("INSERT INTO wisedb.queue (model, template) SELECT 'm', 'job' FROM generate_series(1, {queries})"));
    db.wait_for("SELECT count(*) FROM wisedb.queue WHERE state = 'waiting'", "0");
}

const CLAIM_FOUR: &str = "SELECT (SELECT id FROM wisedb.claim(1 + 0 * n)) FROM generate_series(1, 4) n";
const STATES: &str = "SELECT string_agg(state, ' ' ORDER BY id) FROM wisedb.queue";

#[test]
fn plans_and_simulations_show_slots_and_bill_until_the_last_ends() {
    let (_cluster, mut db) = wide(&[]);
    let expected = "1|1|1|00:00:30|00:02:00\n1|2|2|00:00:30|00:02:00\n1|3|3|00:00:30|00:02:00\n\
                    1|4|1|00:02:00|00:03:30\n1|5|2|00:02:00|00:03:30";
    for method in ["best", "optimal", "tree", "ffd", "ffi", "pack9"] {
        let arguments = format!(r#"'m', '{{"job": 5}}', '{method}'"#);
        db.expect(&format!("SELECT vm, seq, slot, start, finish FROM wisedb.schedule({arguments})"), expected);
        db.expect(
            &format!("SELECT vms, total_cost::numeric(9, 6) FROM wisedb.schedule_cost({arguments})"),
            "1|0.210000",
        );
    }
    let arrivals = r#"(SELECT jsonb_agg('{"at": 0, "template": "job"}'::jsonb) FROM generate_series(1, 5))"#;
    for policy in ["wisedb", "tree", "greedy", "fixed"] {
        let rows = format!("SELECT vm, slot, start, finish FROM wisedb.simulate('m', {arrivals}, '{policy}')");
        db.expect(
            &format!("SELECT max(vm), count(DISTINCT slot), min(start), max(finish) FROM ({rows}) rows"),
            "1|3|00:00:30|00:03:30",
        );
    }
    db.expect(
        r#"SELECT finish - start FROM wisedb.simulate('m', '[{"at": 0, "template": "job", "actual": 10}]')"#,
        "00:00:15",
    );
    db.expect(r#"SELECT finish - start FROM wisedb.schedule('m', '[{"latency": 20}]')"#, "00:00:30");
}

#[test]
fn a_per_query_deadline_does_not_move_with_the_slowdown() {
    let (_cluster, mut db) = wide(&[]);
    db.run("SELECT FROM wisedb.train('tight', wisedb.per_query_goal(1.9), samples => 2)");
    db.run("SELECT FROM wisedb.train('loose', wisedb.per_query_goal(2), samples => 2)");
    db.expect(r#"SELECT late FROM unnest('{tight, loose}'::text[]) m, wisedb.schedule(m, '{"job": 1}')"#, "t\nf");
}

#[test]
fn advice_counts_whole_vms() {
    let (_cluster, mut db) = wide(&[]);
    let batch = r#"'m', '{"job": 6000}'"#;
    db.expect(&format!("SELECT vms, round(total_cost) FROM wisedb.schedule_cost({batch})"), "1000|210");
    db.expect(&format!("SELECT round(wisedb.estimate_cost({batch}))"), "210");
    db.expect(&format!("SELECT goal, vms FROM wisedb.fit_budget({batch}, 241)"), "max 2 min, hard|2000");
    db.expect("SELECT round(cost_per_query::numeric, 3) FROM wisedb.recommend('m') WHERE model = 'm'", "0.035");
    db.expect("SELECT bool_or(action LIKE '%rent a slot of wide%') FROM wisedb.explain('m')", "t");
    let page = db.text(r#"SELECT wisedb.report('m', '{"job": 12}')"#);
    assert!(page.contains("2 &#215; wide") && page.contains("<title>warming up</title>"), "{page}");
    assert_eq!(page.matches("<title>job: 30 s to 2 min</title>").count(), 3, "{page}");

    db.run("UPDATE wisedb.vm_types SET max_vms = 2; SELECT FROM wisedb.retrain('m')");
    db.expect(r#"SELECT vms, goal_met FROM wisedb.schedule_cost('m', '{"job": 13}')"#, "2|f");
    assert!(db.messages().contains("at its max_vms of 2"));
}

#[test]
fn bad_values_are_refused_by_name_and_changes_are_drift() {
    let (_cluster, mut db) = wide(&[]);
    for change in
        ["slots = 0", "slots = 1025", "slowdown = 0.99", "slowdown = 'NaN'", "slowdown = 'inf'", "warm_up = '-1 s'"]
    {
        let error = db.error(&format!("UPDATE wisedb.vm_types SET {change}"));
        assert!(error.constraint().unwrap().starts_with(change.split(' ').next().unwrap()), "{error}");
    }
    for change in ["slots = 4", "slowdown = 1.1", "warm_up = '0'"] {
        db.expect("SELECT count(*) FROM wisedb.drift", "0");
        db.run(&format!("UPDATE wisedb.vm_types SET {change}"));
        db.expect("SELECT reason FROM wisedb.drift", "wide: its prices or terms have changed");
        db.run("SELECT FROM wisedb.retrain('m')");
    }
    db.run("UPDATE wisedb.models SET snapshot = jsonb_set(snapshot, '{vm_types, 0, slots}', '0')");
    db.refuses(r#"SELECT wisedb.schedule('m', '{"job": 1}')"#, "22000", "slots");
}

#[test]
fn a_retry_gives_back_its_own_query_and_a_lost_vm_all_of_them() {
    let (_cluster, mut db) = wide(&[]);
    submit(&mut db, 4);
    db.expect(CLAIM_FOUR, "1\n2\n3\n");
    db.expect("SELECT wanted, ready, slots, busy_slots FROM wisedb.fleet", "1|1|3|3");
    db.expect(&format!("SELECT wisedb.fail(2, 1, 'again', true); {STATES}"), "t\nrunning waiting running placed");
    db.wait_for("SELECT id FROM wisedb.claim(1)", "4");
    db.expect("SELECT wisedb.complete(1, 1), wisedb.release_vm(1)", "t|t");
    db.expect("SELECT id FROM wisedb.queue WHERE error = 'VM 1 was lost' AND started_at IS NULL ORDER BY id", "3\n4");
    drain(&mut db);
    db.expect("SELECT string_agg(attempts::text, ' ' ORDER BY id) FROM wisedb.queue WHERE state = 'done'", "1 2 2 2");
}

#[test]
fn a_query_that_its_executor_no_longer_names_is_given_back_alone() {
    let (_cluster, mut db) = wide(&["wisedb.lease = 1500"]);
    submit(&mut db, 3);
    db.expect(
        &format!("{CLAIM_FOUR}; SELECT wisedb.renew(1, '{{3, 1, 99}}'); {STATES}"),
        "1\n2\n3\n\n{1,3}\nrunning running running",
    );
    db.wait_for(
        "SELECT wisedb.renew(1, '{3, 1}'); SELECT id FROM wisedb.queue WHERE error LIKE '%dropped it'",
        "{1,3}\n2",
    );
    db.refuses("SELECT wisedb.renew(1, NULL)", "22004", "running");
    db.wait_for("SELECT state FROM wisedb.vms WHERE id = 1", "lost");
    db.expect("SELECT wisedb.renew(1, '{1, 3}') IS NULL, count(*) FROM wisedb.queue WHERE state = 'running'", "t|0");
}

#[test]
fn a_vm_is_released_only_when_its_last_slot_is_free() {
    let (_cluster, mut db) = wide(&[]);
    db.run("UPDATE wisedb.vm_types SET boot_time = '0', warm_up = '0'; SELECT FROM wisedb.retrain('m')");
    submit(&mut db, 2);
    db.expect(CLAIM_FOUR, "1\n2\n\n");
    db.run("SELECT wisedb.complete(1, 1)");
    submit(&mut db, 1);
    db.expect("SELECT vm, planned_start < now() FROM wisedb.queue WHERE id = 3", "1|t");
    db.expect("SELECT wisedb.cancel(3), wisedb.heartbeat(1), wisedb.complete(2, 1)", "t|t|t");
    db.wait_for("SELECT id, state FROM wisedb.vms", "1|released");
}

#[test]
fn a_retrain_changes_the_slots_of_shared_vms_but_not_those_of_a_batch() {
    let (_cluster, mut db) = wide(&[]);
    db.expect(r#"SELECT count(DISTINCT vm) FROM wisedb.enqueue('m', '{"job": 6}')"#, "1");
    submit(&mut db, 1);
    db.run("SELECT wisedb.heartbeat(2); UPDATE wisedb.vm_types SET slots = 2; SELECT FROM wisedb.retrain('m')");
    db.wait_for("SELECT pinned, slots FROM wisedb.vms WHERE id <= 2 ORDER BY id", "t|3\nf|2");
    db.expect(&format!("SELECT count(id) FROM ({CLAIM_FOUR}) claims"), "3");
}

/// Finished runs on VM 1, which began work at time 0. Each is its start and its finish in seconds.
fn have_run(db: &mut Db, runs: &str) {
    db.run(&format!(
        "TRUNCATE wisedb.queue, wisedb.vms;
         INSERT INTO wisedb.vms (id, model, vm_type, state, released_at, price_per_hour, startup_cost, min_billed, working_since)
         VALUES (1, 'm', 'wide', 'released', now(), 1, 0, '0', current_date);
         INSERT INTO wisedb.queue (model, template, state, vm, started_at, finished_at)
         SELECT 'm', 'job', 'done', 1, current_date + start * interval '1 s', current_date + finish * interval '1 s'
         FROM (VALUES {runs}) AS runs (start, finish)"
    ));
}

#[test]
fn latencies_from_the_queue_count_neither_slowdown_nor_warm_up_again() {
    let (_cluster, mut db) = wide(&[]);
    for (runs, expected) in [
        ("(100, 160), (100, 160), (100, 160)", "3|00:00:40"),
        ("(100, 150), (100, 150), (200, 240)", "3|00:00:40"),
        ("(0, 500), (0, 500), (0, 500), (500, 540), (540, 580), (600, 640)", "3|00:00:40"),
        ("(0, 80), (0, 80), (0, 80), (80, 120)", "4|00:00:40"),
        ("(0, 5), (5, 10), (10, 15)", "0|"),
    ] {
        have_run(&mut db, runs);
        db.expect("SELECT calls, latency FROM wisedb.record_queue_latencies(3)", expected);
        db.expect("SELECT count(*) FROM wisedb.record_queue_latencies(3) WHERE status = 'recorded'", "0");
    }
}

#[test]
fn statistics_from_a_busy_server_are_recorded_as_times_alone() {
    let (_cluster, mut db) = wide(&[]);
    db.run(
        "UPDATE wisedb.templates SET query = 'SELECT 1'; CREATE ROLE boss; SELECT wisedb.grant_access('boss', 'admin');
         CREATE TABLE stats AS SELECT 1::bigint AS queryid, 'SELECT $1' AS query, 10::bigint AS calls, 30000::float8 AS total_exec_time;
         GRANT ALL ON stats TO boss; SET ROLE boss",
    );
    db.refuses("SELECT wisedb.record_latencies('wide', busy_slots => 0.5, source => 'stats')", "22023", "busy_slots");
    db.expect(
        "SELECT latency, detail FROM wisedb.record_latencies('wide', busy_slots => 3, source => 'stats')",
        "00:00:02|",
    );
    db.expect("SELECT latency FROM wisedb.latencies", "00:00:02");
    db.run("UPDATE stats SET calls = 20, total_exec_time = 50000");
    db.expect("SELECT latency, detail LIKE '%busy_slots%' FROM wisedb.record_latencies('wide', 'stats')", "00:00:02|t");
}

#[test]
fn the_worker_fills_owned_machines_before_it_rents() {
    let cluster = Cluster::new(&["wisedb.patience = 0"]);
    let mut db = cluster.connect();
    db.run(
        "INSERT INTO wisedb.vm_types (name, price_per_hour, max_vms, slots) VALUES ('owned', 0, 2, 4), ('cloud', 1, NULL, 4);
         INSERT INTO wisedb.latencies VALUES ('job', 'owned', '10 min'), ('job', 'cloud', '8 min');
         SELECT FROM wisedb.train('m', wisedb.max_goal('25 min'), samples => 5)",
    );
    let fleet = "SELECT vm_type, wanted FROM wisedb.fleet ORDER BY 1";
    for _ in 0..16 {
        submit(&mut db, 1);
    }
    db.expect(fleet, "cloud|0\nowned|2");
    submit(&mut db, 8);
    db.wait_for("SELECT planned_type, count(*) FROM wisedb.queue GROUP BY 1 ORDER BY 1", "cloud|8\nowned|16");
}
