//! Work that comes by the clock, on a real worker.

use crate::cluster::{Cluster, Db, succeed};
use crate::drivers::Standbys;
use crate::queue::{QUICK, drain};
use crate::runner::fleet;
use crate::worker::{PRELOAD, wait_for_cycles, worker_pid};

/// A report cannot wait for a boot.
const REPORTS: &str = "
    INSERT INTO wisedb.vm_types (name, price_per_hour, boot_time, slots, max_vms) VALUES ('replica', 1, '10 min', 8, 15);
    INSERT INTO wisedb.templates (name, query) VALUES ('report', 'SELECT 1');
    INSERT INTO wisedb.latencies (template, vm_type, latency) VALUES ('report', 'replica', '1 min');
    SELECT FROM wisedb.train('bi', 'max 5 min, 0.002 per second', samples => 5);";
const LIVE: &str = "SELECT planned_by, count(*) FROM wisedb.vms WHERE released_at IS NULL GROUP BY 1";
/// A VM that is not wanted goes only once it has booted.
const BOOT: &str = "SELECT FROM wisedb.vms, wisedb.heartbeat(id) WHERE released_at IS NULL";
const LINES: &str = "SELECT rhythm FROM wisedb.rhythms";

/// Makes `history`: 90 reports at this local time, on each of the last 21 days that meets a condition.
fn log_bursts(db: &mut Db, time: &str, days: &str) {
    db.run(&format!(
        "CREATE TABLE history AS
         SELECT (day + {time})::timestamptz + n * interval '1 s' AS at, interval '1 min' AS duration, 'SELECT 1' AS query
         FROM generate_series(1, 21) ago, LATERAL (SELECT current_date - ago AS day) d, generate_series(0, 89) n
         WHERE {days}"
    ));
}

/// A server on whose clock it is noon, so that no test meets a midnight.
fn at_noon(settings: &[&str]) -> (Cluster, Db) {
    let cluster = Cluster::new(settings);
    let mut db = cluster.connect();
    let hours = db.text("SELECT 12 - extract(hour FROM now() AT TIME ZONE 'UTC')");
    db.run(&format!("ALTER DATABASE postgres SET TimeZone = {hours}; SET TimeZone = {hours}; {REPORTS}"));
    (cluster, db)
}

/// Teaches a burst that is next due in five minutes, when its VMs should be booting.
fn teach_burst_that_is_near(db: &mut Db) {
    log_bursts(db, "(localtime + '5 min')", "true");
    db.expect("SELECT wisedb.learn_demand('bi', 'history')", "1890");
}

#[test]
fn a_taught_and_restarted_worker_has_a_standby_up_before_a_burst_that_nobody_has_queued() {
    let (cluster, mut db) = fleet(&[PRELOAD]);
    db.run(
        "ALTER ROLE runner REPLICATION; CREATE ROLE analyst LOGIN;
         INSERT INTO wisedb.vm_types (name, price_per_hour, boot_time, slots, max_vms) VALUES ('replica', 1, '30 s', 8, 1);
         INSERT INTO wisedb.templates (name, query) VALUES ('report', 'SELECT pg_is_in_recovery()');
         INSERT INTO wisedb.latencies (template, vm_type, latency) VALUES ('report', 'replica', '1 s');
         SELECT FROM wisedb.train('bi', 'max 10 s, 0.01 per second', '{report}', '{replica}', samples => 5)",
    );
    let due = db.text("SELECT date_trunc('second', now()) + '50 s'");
    db.run(&format!(
        "CREATE TABLE history AS
         SELECT timestamptz '{due}' - ago * interval '1 day' AS at, interval '1 s' AS duration,
                'SELECT pg_is_in_recovery()' AS query
         FROM generate_series(1, 7) ago, generate_series(1, 20);
         SELECT wisedb.learn_demand('bi', 'history'); DROP TABLE history"
    ));
    cluster.stop("fast");
    cluster.start();

    let (mut db, standbys) = (cluster.connect(), Standbys::of(&cluster));
    let _provisioner = standbys.launch("wisedb-provisioner", &[("WISEDB_TARGET", "user=analyst")], &[]);
    db.wait_for("SELECT planned_by, state FROM wisedb.vms", "rhythm|ready");
    db.expect("SELECT count(*) FROM pg_stat_replication", "1");
    db.expect(&format!("SELECT '{due}' - requested_at BETWEEN '0 s' AND '36 s' FROM wisedb.vms"), "t");
    db.expect("SELECT count(*) FROM wisedb.queue", "0");
    // The worker loads the model again, and must not let the VM go while it plans.
    db.run("INSERT INTO wisedb.holidays VALUES ('2000-01-01')");

    db.run("INSERT INTO wisedb.queue (model, template, keep_result) SELECT 'bi', 'report', true FROM generate_series(1, 20)");
    db.wait_for("SELECT DISTINCT state, vm FROM wisedb.queue", "done|1");
    db.expect("SELECT DISTINCT wisedb.result(id) FROM wisedb.queue", r#"{"pg_is_in_recovery": true}"#);
}

#[test]
fn a_rhythm_reads_as_a_line_and_outlasts_a_retrain_a_rename_a_dump_and_a_failover() {
    let (cluster, mut db) = at_noon(&[]);
    log_bursts(&mut db, "time '07:45'", "extract(isodow FROM day) < 6");
    db.expect("SELECT wisedb.learn_demand('bi', 'history')", "1350");
    let line = db.text(LINES);
    assert_eq!(line, "Mon–Fri 07:45, about 90 queries, seen on 14 of 14 days: 2 VMs from 07:34");
    db.expect(
        "SELECT model, vm_type, queries, vms, next_at::time, extract(isodow FROM next_at) < 6,
                next_at - now() BETWEEN '0 s' AND '3 days' FROM wisedb.rhythms",
        "bi|replica|90|2|07:45:00|t|t",
    );
    // Teaching the same days again does not count them twice.
    db.run("SELECT wisedb.learn_demand('bi', 'history'); SELECT wisedb.retrain('bi')");
    db.run("SELECT wisedb.train('bi', 'max 5 min, 0.002 per second', samples => 5, replace => true)");
    db.run("UPDATE wisedb.models SET name = 'reports'");
    db.expect(LINES, &line);

    db.run("CREATE DATABASE copy");
    let zone = db.text("SHOW TimeZone");
    db.run(&format!("ALTER DATABASE copy SET TimeZone = '{zone}'"));
    cluster.psql("copy", &succeed(cluster.client("pg_dump").arg("postgres")));
    cluster.connect_to("copy", "postgres").expect(LINES, &line);

    let standby = cluster.standby();
    cluster.stop("immediate");
    let mut db = standby.connect();
    db.expect(LINES, &line);
    db.run("SELECT pg_promote()");
    db.expect(LINES, &line);
    db.run("DELETE FROM wisedb.models");
    db.expect("SELECT count(*) FROM wisedb._demand", "0");
}

#[test]
fn queued_rows_are_remembered_once_through_restarts_and_beyond_their_retention() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(QUICK);
    // The count is the fourth byte of each minute's eleven.
    let remembered =
        "SELECT sum(get_byte(loads, at)) FROM wisedb._demand, generate_series(3, length(loads) - 1, 11) at";
    for total in ["7", "14"] {
        db.run("INSERT INTO wisedb.queue (model, template) SELECT 'quick', 'short' FROM generate_series(1, 7)");
        drain(&mut db);
        db.wait_for(remembered, total);
        let worker = worker_pid(&mut db);
        db.run(&format!("SELECT pg_terminate_backend({worker}, 60000)"));
    }
    db.run("ALTER SYSTEM SET wisedb.retention = '1s'");
    db.run("SELECT pg_reload_conf(); SELECT wisedb.retrain('quick')");
    db.wait_for("SELECT count(*) FROM wisedb.queue", "0");
    db.expect(remembered, "14");
}

#[test]
fn anticipation_can_be_turned_off_for_the_server_or_a_model_and_a_rhythm_forgotten() {
    let (_cluster, mut db) = at_noon(&["wisedb.anticipate = off"]);
    teach_burst_that_is_near(&mut db);
    wait_for_cycles(&mut db);
    db.expect(LIVE, "");
    assert!(db.text(LINES).ends_with(", if anticipation were on"));

    db.run("UPDATE wisedb.models SET anticipate = true");
    db.wait_for(LIVE, "rhythm|2");
    db.run("SELECT wisedb.forget_demand('bi')");
    db.expect(LINES, "");
    db.run(BOOT);
    db.wait_for(LIVE, "");
}

#[test]
fn nothing_is_rented_on_a_holiday_for_what_comes_on_some_days_only() {
    let (_cluster, mut db) = at_noon(&[]);
    log_bursts(&mut db, "(localtime + '5 min')", "ago % 7 = 0");
    db.run("INSERT INTO wisedb.holidays VALUES (current_date); SELECT wisedb.learn_demand('bi', 'history')");
    wait_for_cycles(&mut db);
    db.expect(LIVE, "");
    // So few repeats get a third VM, in case the next is heavier.
    db.expect("SELECT next_at::date - current_date, vms FROM wisedb.rhythms", "7|3");
    db.run("DELETE FROM wisedb.holidays");
    db.wait_for(LIVE, "rhythm|3");
}

#[test]
fn a_minimum_fleet_follows_its_window_in_the_databases_time_zone() {
    let (_cluster, mut db) = at_noon(&[]);
    db.run(
        "INSERT INTO wisedb.min_fleet (model, vms, during) VALUES ('bi', 2, '11:00-15:00'), ('bi', 5, '17:00-21:00')",
    );
    db.wait_for(LIVE, "min_fleet|2");
    let later = db.text("SELECT extract(timezone_hour FROM now()) + 6");
    db.run(&format!("ALTER DATABASE postgres SET TimeZone = {later}"));
    db.wait_for(LIVE, "min_fleet|5");
    db.run("UPDATE wisedb.min_fleet SET vms = 1, during = NULL");
    db.run(BOOT);
    db.wait_for(LIVE, "min_fleet|1");
    db.run("TRUNCATE wisedb.min_fleet");
    db.wait_for(LIVE, "");
}

#[test]
fn each_model_has_its_own_patience() {
    let (_cluster, mut db) = at_noon(&[]);
    for model in ["prompt", "thrifty"] {
        db.run(&format!("SELECT FROM wisedb.train('{model}', wisedb.max_goal('4 h'), samples => 5)"));
    }
    db.run("UPDATE wisedb.models SET patience = 0 WHERE name = 'prompt'; SELECT wisedb.retrain('prompt')");
    let first_request = |db: &mut Db, model: &str| {
        let stream =
            "(SELECT jsonb_agg(jsonb_build_object('at', n * 3600, 'template', 'report')) FROM generate_series(1, 9) n)";
        db.text(&format!("SELECT max(start - arrival) FROM wisedb.simulate('{model}', {stream})"))
    };
    assert_eq!(first_request(&mut db, "prompt"), "00:10:00");
    assert!(first_request(&mut db, "thrifty").as_str() > "01:00:00");
    assert_eq!(db.error("UPDATE wisedb.models SET patience = 2").constraint(), Some("patience_is_from_0_to_1"));
}

#[test]
fn bad_windows_fleets_and_histories_are_refused_with_a_hint() {
    let (_cluster, mut db) = at_noon(&[]);
    for window in ["weekdays", "Mon-Fri 9-12", "25:00-26:00", "", "Mon-Fri 09:00"] {
        let error = db.error(&format!("INSERT INTO wisedb.min_fleet VALUES ('bi', 'replica', 1, '{window}')"));
        assert!(error.code().code() == "22023" && error.hint().unwrap().contains("Mon-Fri 09:00-12:00"), "{error:?}");
    }
    db.refuses("INSERT INTO wisedb.min_fleet VALUES ('none', 'replica', 1)", "42704", "none");
    db.refuses("INSERT INTO wisedb.min_fleet VALUES ('bi', 'other', 1)", "42704", "other");
    assert_eq!(db.error("INSERT INTO wisedb.min_fleet VALUES ('bi', 'replica', -1)").code().code(), "23514");
    log_bursts(&mut db, "time '07:45'", "false");
    db.refuses("SELECT wisedb.learn_demand('bi', 'history')", "22023", "no row");
    db.refuses("SELECT wisedb.learn_demand('none', 'history')", "42704", "none");
    db.refuses("SELECT wisedb.forget_demand('none')", "42704", "none");
    db.expect("SELECT (SELECT count(*) FROM wisedb.min_fleet), count(*) FROM wisedb._demand", "0|0");
}
