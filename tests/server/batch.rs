//! Training and batch plans through SQL.

use std::time::Duration;

use crate::cluster::{Cluster, NIGHTLY, eventually, kill, memory};

/// Three types with boot time, minimum billing and a cap; one cannot run every template.
pub const MIXED: &str = "
    INSERT INTO wisedb.vm_types VALUES
        ('big', 0.4, 0.004, '45 s', '1 min', NULL), ('mid', 0.11, 0.002, '20 s', '10 min', NULL), ('tiny', 0.03, 0.001, '0', '0', 3);
    INSERT INTO wisedb.latencies (template, vm_type, latency)
    SELECT 't' || t, v, make_interval(secs => (20 + 37.13 * t) * slower + t * t % 7 * 3)
    FROM generate_series(1, 6) t, (VALUES ('big', 1), ('mid', 2.1), ('tiny', 4.5)) types (v, slower) WHERE v <> 'tiny' OR t % 3 > 0;";

#[test]
fn the_readme_example_needs_two_vms() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    let batch = r#"'nightly', '{"report": 2, "export": 2, "rollup": 2}'"#;
    db.expect(&format!("SELECT vm, string_agg(template, ' ' ORDER BY seq), max(finish) FROM wisedb.schedule({batch}) GROUP BY 1 ORDER BY 1"),
        "1|rollup export report|00:09:00\n2|rollup export report|00:09:00");
    db.expect(&format!("SELECT queries, vms, round(total_cost::numeric, 9), round(lower_bound::numeric, 9), goal_met, makespan FROM wisedb.schedule_cost({batch})"),
        "6|2|0.017200000|0.017200000|t|00:09:00");
    db.expect(
        &format!("SELECT vms, round(lower_bound::numeric, 9) FROM wisedb.schedule_cost({batch}, 'ffd')"),
        "3|0.017200000",
    );
    db.expect("SELECT goal, format_version FROM wisedb.models", "max 9 min, hard|1");
}

#[test]
fn the_reported_cost_equals_a_repricing_of_the_rows() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(MIXED);
    let past = |finish: &str, deadline: &str| format!("greatest(0, extract(epoch FROM {finish} - {deadline}))");
    let fastest = "1.5 * (SELECT min(latency) FROM wisedb.latencies l WHERE l.template = plan.template)";
    for (goal, lateness) in [
        ("max_goal('5 min'", format!("SELECT {} FROM plan", past("finish", "'5 min'"))),
        ("per_query_goal(1.5", format!("SELECT {} FROM plan", past("finish", fastest))),
        ("average_goal('4 min'", format!("SELECT {} FROM plan", past("avg(finish)", "'4 min'"))),
        (
            "percentile_goal(0.8, '5 min'",
            format!("SELECT {} FROM plan", past("percentile_disc(0.8) WITHIN GROUP (ORDER BY finish)", "'5 min'")),
        ),
    ] {
        for (per_second, per_miss) in [(0.0, 0.0), (0.00005, 0.001)] {
            db.run(&format!("SELECT FROM wisedb.train('m', wisedb.{goal}, penalty_per_second => {per_second}, penalty_per_miss => {per_miss}), samples => 20, sample_size => 8, replace => true)"));
            let large = ["best", "tree", "ffd", "ffi", "pack9"].map(|method| (method, 40));
            for (method, each) in large.into_iter().chain([("optimal", 1)]) {
                let arguments =
                    format!("'m', (SELECT jsonb_object_agg(name, {each}) FROM wisedb.templates), '{method}'");
                db.expect(&format!("
                    WITH plan AS (SELECT * FROM wisedb.schedule({arguments})),
                    lateness (seconds) AS ({lateness}),
                    rented AS (SELECT vm_type, max(finish) AS ends FROM plan GROUP BY vm, vm_type),
                    timed AS (SELECT finish - start = latency
                                     AND start = coalesce(lag(finish) OVER (PARTITION BY vm ORDER BY seq), boot_time) AS is_right
                              FROM plan JOIN wisedb.latencies USING (template, vm_type) JOIN wisedb.vm_types ON name = vm_type)
                    SELECT queries = 6 * {each} AND queries = (SELECT count(DISTINCT id) FROM plan),
                           queries = (SELECT count(*) FROM timed WHERE is_right),
                           vms = (SELECT count(*) FROM rented) AND (SELECT count(*) FROM rented WHERE vm_type = 'tiny') <= 3,
                           abs(rental_cost - (SELECT sum(startup_cost + price_per_hour * extract(epoch FROM greatest(ends, min_billed)) / 3600)
                                              FROM rented JOIN wisedb.vm_types ON name = vm_type)) < 1e-9,
                           abs(penalty - (SELECT sum({per_second} * seconds + {per_miss} * sign(seconds)) FROM lateness)) < 1e-9,
                           goal_met = (SELECT sum(seconds) = 0 FROM lateness),
                           total_cost = rental_cost + penalty AND lower_bound <= total_cost AND makespan = (SELECT max(finish) FROM plan)
                    FROM wisedb.schedule_cost({arguments})"), "t|t|t|t|t|t|t");
            }
        }
    }
}

#[test]
fn a_jobs_table_is_a_workload() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    db.run(
        "CREATE TABLE jobs (id bigint, template text, latency interval, owner text);
            INSERT INTO jobs VALUES (7, 'report', NULL, 'ann'), (8, NULL, '95 s', NULL), (9, 'export', '200 s', NULL)",
    );
    for style in ["postgres", "iso_8601", "sql_standard", "postgres_verbose"] {
        db.expect(&format!("SET intervalstyle = {style};
            SELECT id, template, extract(epoch FROM finish - start)::int FROM wisedb.schedule('nightly', (SELECT jsonb_agg(jobs) FROM jobs)) ORDER BY id"),
            "7|report|240\n8|rollup|95\n9|export|200");
    }
    for empty in ["'{}'", "'[]'", r#"'{"report": 0}'"#, "(SELECT jsonb_agg(jobs) FROM jobs WHERE false)"] {
        db.expect(&format!("SELECT count(*) FROM wisedb.schedule('nightly', {empty})"), "0");
        db.expect(
            &format!(
                "SELECT queries, vms, total_cost, lower_bound, goal_met FROM wisedb.schedule_cost('nightly', {empty})"
            ),
            "0|0|0|0|t",
        );
    }
}

#[test]
fn a_goal_that_cannot_be_met_gets_a_plan_and_a_reason() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    db.run("SELECT FROM wisedb.train('rushed', wisedb.max_goal('3 min'), samples => 10)");
    db.messages();
    db.expect(
        r#"SELECT vms, penalty, goal_met FROM wisedb.schedule_cost('rushed', '{"report": 2, "rollup": 1}')"#,
        "3|0|f",
    );
    assert!(db.messages().contains("WARNING: the goal cannot be met: even with the fastest VM to each query, a query of template \"report\" takes 4 min"));
    db.run("UPDATE wisedb.vm_types SET max_vms = 2; SELECT FROM wisedb.retrain('nightly')");
    db.expect(
        r#"SELECT count(DISTINCT vm), count(*) FILTER (WHERE late) FROM wisedb.schedule('nightly', '{"report": 6}')"#,
        "2|2",
    );
    assert!(db.messages().contains("\"medium\" is at its max_vms of 2"));
}

/// It trains again and again, so that no machine is fast enough to finish before it is stopped.
const ENDLESS_TRAINING: &str = "DO $$ BEGIN LOOP
    PERFORM wisedb.train('slow', wisedb.average_goal('6 min'), samples => 100000, sample_size => 50, replace => true);
END LOOP; END $$";

/// What `/proc` says of each thread of a backend, other than its first.
fn engine_threads(pid: &str) -> Vec<String> {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let others = threads.filter(|thread| *thread.file_name() != *pid);
    others.filter_map(|thread| std::fs::read_to_string(thread.path().join("status")).ok()).collect()
}

#[test]
fn a_timeout_ends_training_and_its_threads() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(MIXED);
    let pid = db.text("SELECT pg_backend_pid()");
    // The setting ends with the failed transaction.
    let error = db.error(&format!("SET statement_timeout = '500ms'; {ENDLESS_TRAINING}"));
    assert!(error.code().code() == "57014" && error.message().contains("timeout"), "{error}");
    eventually("the threads to end", || engine_threads(&pid).is_empty());
    db.expect("SELECT count(*) FROM wisedb.models", "0");
}

#[test]
fn training_shows_progress_and_a_cancel_leaves_nothing() {
    let cluster = Cluster::new(&["log_min_messages = notice"]);
    let (mut db, mut watcher) = (cluster.connect(), cluster.connect());
    db.run(MIXED);
    let pid = db.text("SELECT pg_backend_pid()");
    let training = std::thread::spawn(move || (db.error(ENDLESS_TRAINING), db));

    // Progress is reported once a second. Freezing the backend makes a training last that long on any machine.
    let mut frozen_threads = Vec::new();
    eventually("a notice of progress, and a sight of the engine's threads", || {
        assert!(kill(&pid, "STOP"));
        std::thread::sleep(Duration::from_millis(500));
        frozen_threads.extend(engine_threads(&pid).into_iter().filter(|status| status.contains("State:\tT")));
        assert!(kill(&pid, "CONT"));
        !frozen_threads.is_empty() && cluster.log().contains("solving samples: ")
    });
    assert!(frozen_threads.iter().all(|status| status.contains("SigBlk:\tffff")), "{frozen_threads:?}");

    watcher.run(&format!("SELECT pg_cancel_backend({pid})"));
    let (error, mut db) = training.join().unwrap();
    assert_eq!(error.code().code(), "57014");
    assert!(db.messages().contains("NOTICE: solving samples: "));
    eventually("the threads to end", || engine_threads(&pid).is_empty());
    db.expect("SELECT count(*) FROM wisedb.models", "0");
}

#[test]
fn the_same_seed_gives_the_same_model_on_any_number_of_threads() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(MIXED);
    for threads in [1, 2] {
        db.run(&format!("SET wisedb.max_threads = {threads}; SELECT FROM wisedb.train('m{threads}', wisedb.max_goal('12 min'), samples => 60, seed => 3)"));
    }
    db.expect("SELECT count(*), count(DISTINCT (tree, samples::text, costs)), min(jsonb_array_length(tree)) > 5 FROM wisedb.models", "2|1|t");
}

#[test]
fn memory_stays_flat_over_many_calls_in_one_transaction() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    let pid = db.text("SELECT pg_backend_pid()");
    let mut after = |calls: u32| {
        db.run(&format!("SELECT count(*) FROM generate_series(1, {calls}) n, wisedb.schedule('nightly', jsonb_build_object('report', 1 + n % 9), 'tree')"));
        memory(&pid, "VmHWM")
    };
    let (warm, later) = (after(500), after(20_000));
    assert!(later < warm + 3000, "{warm} kB, then {later} kB");
}
