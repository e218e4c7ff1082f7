//! `advise`, `advise_report` and `find_templates`.

use crate::cluster::{Cluster, Db};
use crate::cron::has_pg_cron;

/// Five nights of loads and of reports whose durations vary, among many trivial statements.
const HISTORY: &str = "
    INSERT INTO wisedb.vm_types (name, price_per_hour, boot_time) VALUES ('replica', 2, '1 min');
    CREATE TABLE runs (at timestamptz, duration interval, query text);
    INSERT INTO runs
    SELECT timestamptz '2024-01-01 02:00+00' + n / 12 * interval '1 day' + n % 12 * interval '7 s',
           CASE WHEN n % 2 = 0 THEN interval '5 min' ELSE (40 + n % 3 * 20) * interval '1 s' END,
           format(CASE WHEN n % 2 = 0 THEN 'CALL load(%s)' ELSE 'SELECT sum(x) FROM t WHERE y = %s' END, n)
    FROM generate_series(0, 59) n;
    INSERT INTO runs
    SELECT timestamptz '2024-01-01 02:00+00' + n * interval '1 min', '2 ms', 'SELECT ' || n FROM generate_series(1, 940) n";
const ADVISE: &str = "wisedb.advise('runs', 'replica', wisedb.max_goal('20 min', 0.01), 3)";

fn with_history(cluster: &Cluster) -> Db {
    let mut db = cluster.connect();
    db.run(HISTORY);
    db
}

#[test]
fn advice_is_what_the_simulator_finds_from_each_templates_mean_and_deviation() {
    let cluster = Cluster::new(&[]);
    let mut db = with_history(&cluster);
    db.run("INSERT INTO wisedb.templates VALUES ('load', 'call LOAD($1)'); INSERT INTO runs VALUES (now(), NULL, '')");
    db.run(&format!("CREATE TABLE advice AS SELECT * FROM {ADVISE}"));
    let said = db.messages();
    for remark in ["60 queries of 2 templates", "940 trivial statements", "left out 1 row ", "wisedb would save"] {
        assert!(said.contains(remark), "{said}");
    }
    // A second machine that is always up would cost more than the penalty.
    db.expect("SELECT policy, goal_met FROM advice", "current|t\nfixed|f\nthreshold|t\ntimetable|t\nwisedb|t");
    db.expect(
        "SELECT bool_and(abs(learning_cost + settled_cost - total_cost) < 1e-9 AND settled_from > (SELECT min(at) FROM runs))
         FROM advice",
        "t",
    );
    db.expect("SELECT round(monthly_cost), vms FROM advice WHERE policy = 'current'", "4320|3");
    db.expect(
        "SELECT left(name, 4) = 'load', calls, latency, date_trunc('second', stddev) FROM wisedb.find_templates('runs')",
        "t|30|00:05:00|00:00:00\nf|30|00:01:00|00:00:16",
    );

    db.run(
        "INSERT INTO wisedb.templates SELECT name, query FROM wisedb.find_templates('runs') ON CONFLICT DO NOTHING;
         INSERT INTO wisedb.latencies SELECT name, 'replica', latency, stddev FROM wisedb.find_templates('runs');
         SELECT FROM wisedb.train('m', wisedb.max_goal('20 min', 0.01), samples => 300);
         CREATE TABLE trace AS SELECT jsonb_agg(jsonb_build_object('at', at, 'query', query, 'actual', duration)) AS list
         FROM runs WHERE duration > '1 s'",
    );
    db.expect(
        "SELECT a.total_cost = s.total_cost FROM advice a, trace, wisedb.simulate_cost('m', list) s WHERE policy = 'wisedb'",
        "t",
    );
    db.expect(
        "SELECT bool_and(a.total_cost <= s.total_cost)
         FROM advice a, trace, generate_series(1, 3) length, wisedb.simulate_cost('m', list, 'threshold', length) s
         WHERE policy = 'threshold'",
        "t",
    );
}

#[test]
fn a_reader_gets_advice_on_a_standby_and_only_on_rows_that_it_may_see() {
    let cluster = Cluster::new(&[]);
    let mut db = with_history(&cluster);
    db.run(
        r#"CREATE ROLE dba LOGIN; SELECT wisedb.grant_access('dba', 'read');
           CREATE SCHEMA dba AUTHORIZATION dba;
           CREATE VIEW dba."my; runs" AS SELECT at::timestamp, duration, query::varchar FROM runs ORDER BY query DESC;
           GRANT SELECT ON dba."my; runs" TO dba"#,
    );
    let standby = cluster.standby();
    let mut reader = standby.connect_to("postgres", "dba");
    let mine = ADVISE.replace("'runs'", r#"'"my; runs"'"#);
    reader.expect(&format!("SELECT * FROM {mine}"), &db.text(&format!("SELECT * FROM {ADVISE}")));
    assert!(reader.text(r#"SELECT wisedb.advise_report('"my; runs"')"#).contains("Cost against goal"));
    assert_eq!(reader.error(&format!("SELECT FROM {ADVISE}")).code().code(), "42501");
}

#[test]
fn the_table_of_pg_cron_is_a_history() {
    if !has_pg_cron(&mut Cluster::bare(&[]).connect()) {
        return;
    }
    let cluster = Cluster::new(&["shared_preload_libraries = pg_cron"]);
    let mut db = with_history(&cluster);
    db.run(
        "CREATE EXTENSION pg_cron;
         INSERT INTO cron.job_run_details (command, start_time, end_time) SELECT query, at, at + duration FROM runs;
         INSERT INTO cron.job_run_details (command, start_time) VALUES ('CALL still_running()', now())",
    );
    let expected = db.text(&format!("SELECT * FROM {ADVISE}"));
    db.expect(&format!("SELECT * FROM {}", ADVISE.replace("runs", "cron.job_run_details")), &expected);
}

#[test]
fn failed_runs_of_pg_cron_are_left_out() {
    let cluster = Cluster::new(&[]);
    let mut db = with_history(&cluster);
    db.run(
        "CREATE VIEW details AS
         SELECT 'CALL load(1)' AS command, status, at AS start_time, at + took AS end_time
         FROM (SELECT at FROM runs WHERE query LIKE 'CALL%') loads,
              (VALUES ('succeeded', interval '5 min'), ('failed', '8 ms')) AS outcomes (status, took)",
    );
    db.expect("SELECT calls, latency FROM wisedb.find_templates('details')", "30|00:05:00");
    db.run("SELECT FROM wisedb.advise('details')");
    assert!(db.messages().contains("left out 30 rows that pg_cron marks as failed"));
}

#[test]
fn bad_histories_and_arguments_are_refused() {
    let cluster = Cluster::new(&[]);
    let mut db = with_history(&cluster);
    for (view, code, naming) in [
        ("SELECT at, query FROM runs", "42703", "duration"),
        ("SELECT at, 5 AS duration, query FROM runs", "42804", "integer"),
        ("SELECT * FROM runs WHERE false", "22023", "no row"),
        ("SELECT timestamptz 'infinity' AS at, -duration AS duration, query FROM runs", "22023", "no row"),
        ("SELECT * FROM runs WHERE duration < '1 s'", "22023", "would save nothing: all 940 statements are trivial"),
        ("SELECT * FROM runs WHERE duration > '1 s' LIMIT 4", "22023", "too short"),
        ("TABLE runs UNION ALL SELECT 'epoch', '1 min', 'CALL load(1)'", "22023", "spans more than"),
    ] {
        db.run(&format!("DROP VIEW IF EXISTS bad; CREATE VIEW bad AS {view}"));
        db.refuses("SELECT FROM wisedb.advise('bad')", code, naming);
    }
    for (arguments, code, naming) in [
        ("'no such'", "42P01", "no such"),
        ("'runs', 'huge'", "42704", "huge"),
        ("'runs', vms => 0", "22023", "vms"),
        ("'runs', vms => NULL", "22004", "vms"),
        ("'runs', min_duration => '-1 s'", "22023", "min_duration"),
    ] {
        db.refuses(&format!("SELECT FROM wisedb.advise({arguments})"), code, naming);
        db.refuses(&format!("SELECT wisedb.advise_report({arguments})"), code, naming);
    }
    db.run("INSERT INTO wisedb.vm_types (name, price_per_hour) VALUES ('second', 1)");
    db.refuses("SELECT FROM wisedb.advise('runs')", "22023", "vm_type");
}
