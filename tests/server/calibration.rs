//! `wisedb-provisioner calibrate`. Sleeps and locks stand in for work, so no figure depends on the host's speed.

use crate::cluster::{Cluster, Db};
use crate::runner::{HELD, IS_HELD, Program, fleet, gate, submit};
use crate::yard::Yard;

fn with_templates(templates: &str) -> (Cluster, Db, Yard) {
    let (cluster, mut db) = fleet(&[]);
    db.run(&format!(
        "SELECT wisedb.grant_access('runner', 'admin'); INSERT INTO wisedb.templates (name, query) VALUES {templates}"
    ));
    let yard = Yard::new(&cluster, &cluster);
    (cluster, db, yard)
}

fn calibrate(yard: &Yard, more: &[&str]) -> Program {
    yard.provision(&[&["calibrate", "--vm-type", "node"], more].concat())
}

#[test]
fn it_records_the_boot_the_warm_up_the_latencies_and_the_slots() {
    let (cluster, mut db, yard) = with_templates(
        "('short', 'SELECT work(0.3)'), ('long', 'SELECT work($1), ''long'''), ('queued', 'SELECT work($1), 1, 2')",
    );
    // A machine of two cores, whose caches take a second to fill once the gate has been passed.
    db.run(
        "CREATE FUNCTION work(seconds float8) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
             PERFORM pg_advisory_xact_lock_shared(1);
             WHILE NOT (pg_try_advisory_xact_lock(2) OR pg_try_advisory_xact_lock(3)) LOOP PERFORM pg_sleep(0.005); END LOOP;
             PERFORM pg_sleep(seconds);
         END $$;
         INSERT INTO wisedb.queue (model, template, payload) VALUES ('m', 'queued', '{\"params\": [0.2]}');
         SELECT wisedb.cancel(1)",
    );
    yard.wait_for_quiet(&mut db);
    yard.on("start", "sleep 0.5");
    let mut cold = gate(&cluster);
    let calibration = calibrate(&yard, &["--params", "long=[0.5]"]);
    db.wait_for(IS_HELD, "1");
    cold.run("SELECT pg_sleep(1), pg_advisory_unlock(1)");
    let (has_succeeded, log) = calibration.finish();
    assert!(
        has_succeeded && log.contains("4 at once") && log.contains(r#"skipped "job": it has no query text"#),
        "{log}"
    );
    assert_eq!(yard.up(), "");
    db.expect("SELECT boot_time > '0.5 s', warm_up > '0.5 s', slots, slowdown < 1.5 FROM wisedb.vm_types", "t|t|2|t");
    db.expect(
        "SELECT template, latency >= least, stddev < latency, calls >= 5 FROM wisedb.latencies
         JOIN (VALUES ('queued', interval '0.2 s'), ('short', '0.3 s'), ('long', '0.5 s')) known (template, least) USING (template)
         ORDER BY latency",
        "queued|t|t|t\nshort|t|t|t\nlong|t|t|t",
    );
    db.expect(
        "SELECT latency, (SELECT count(*) FROM wisedb._calibrations) FROM wisedb.latencies WHERE template = 'job'",
        "00:00:01|0",
    );
}

#[test]
fn it_writes_nothing_keeps_to_its_budget_and_says_what_it_skipped() {
    let (_cluster, mut db, yard) = with_templates(
        "('endless', 'SELECT pg_sleep(600)'), ('fine', 'COPY (SELECT 1) TO STDOUT'), ('needy', 'SELECT $1::int'),
         ('broken', 'SELECT FROM missing'), ('writer', 'INSERT INTO trace VALUES (1)'),
         ('writer2', 'BEGIN READ WRITE; INSERT INTO trace VALUES (2); COMMIT'), ('writer4', 'COMMIT; BEGIN READ WRITE; INSERT INTO trace VALUES (4); COMMIT'),
         ('quoted', $q$SELECT ' $1', $$ $2 $$ -- $3$q$), ('subtle', '/* */ SELECT $1::int'), ('writer3', 'COMMIT; INSERT INTO trace VALUES (3)')",
    );
    let (has_succeeded, log) = calibrate(&yard, &["--budget", "8s", "--max-slots", "1"]).finish();
    for words in [
        r#""endless": it had not finished"#,
        r#""needy": it has parameters"#,
        r#""subtle": it has parameters"#,
        r#""broken": 42P01"#,
        r#""writer": it writes"#,
        r#"skipped "writer2""#,
        r#""writer3": it writes"#,
    ] {
        assert!(has_succeeded && log.contains(words), "{words}: {log}");
    }
    db.expect(
        "SELECT template, (SELECT count(*) FROM trace) FROM wisedb.latencies WHERE calls > 0 ORDER BY 1",
        "fine|0\nquoted|0",
    );
    db.expect("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'", "0");
}

#[test]
fn its_machine_is_stopped_however_it_ends_and_not_before() {
    let (cluster, mut db, yard) = with_templates("('held', 'SELECT pg_advisory_lock_shared(1)')");
    let _held = gate(&cluster);
    for signal in ["TERM", "INT", "KILL"] {
        let calibration = calibrate(&yard, &[]);
        db.wait_for(IS_HELD, "1");
        assert!(yard.provision(&["--dry-run"]).finish().1.contains("would do nothing"));
        calibration.signal(signal);
        assert!(!calibration.finish().0);
        yard.wait_for_up("");
        db.wait_for(&format!("SELECT count(*), ({IS_HELD}) FROM wisedb._calibrations"), "0|0");
    }
    // As if its host had failed.
    let abandon = |db: &mut Db| yard.add(&db.text("SELECT wisedb._hold_calibration(NULL, 'node', '0')"));
    abandon(&mut db);
    let provisioner = yard.provision(&[]);
    db.wait_for("SELECT count(*) FROM wisedb._calibrations", "0");
    assert_eq!(yard.up(), "");
    drop(provisioner);
    abandon(&mut db);

    for (code, words) in [
        ("exit 9", "status 9"),
        ("exit 69", "no capacity"),
        ("exit 75", "budget ran out"),
        ("sleep 600", "budget ran out"),
        ("", "no template could be measured"),
    ] {
        yard.on("start", code);
        let (has_succeeded, log) = calibrate(&yard, &["--budget", "1s"]).finish();
        assert!(!has_succeeded && log.contains(words) && yard.up().is_empty(), "{log}");
    }
    db.expect("SELECT boot_time FROM wisedb.vm_types", "00:00:00");
}

#[test]
fn it_repeats_a_call_that_says_to_try_again() {
    let (_cluster, _db, yard) = with_templates("('fine', 'SELECT 1')");
    for (verb, refusals) in [("start", 2), ("stop", 3)] {
        yard.on(verb, &format!(r#"(($(grep -c ^$1 "$FLEET/calls") > {refusals})) || exit 75"#));
    }
    let (has_succeeded, log) = calibrate(&yard, &["--max-slots", "1"]).finish();
    assert!(has_succeeded && yard.up().is_empty(), "{log}");
    assert_eq!([yard.calls("start 1").len(), yard.calls("stop 1").len()], [3, 4]);
}

#[test]
fn it_starts_no_machine_for_a_request_that_cannot_work() {
    let (cluster, mut db, yard) = with_templates("('fine', 'SELECT 1'), ('needy', 'SELECT ''a-b'' WHERE 1 = $1')");
    let refuses = |calibration: Program, words: &str| {
        let (has_succeeded, log) = calibration.finish();
        assert!(!has_succeeded && log.contains(words), "{log}");
    };
    refuses(yard.provision(&["calibrate", "--vm-type", "none"]), "does not exist");
    refuses(calibrate(&yard, &["--template", "none"]), "is not in wisedb.templates");
    refuses(calibrate(&yard, &["--template", "job"]), "no template to run");
    refuses(calibrate(&yard, &["--template", "needy"]), "give their values");
    refuses(calibrate(&yard, &["--params", "fine=[1"]), "--params");
    refuses(calibrate(&yard, &["--budget", "5"]), "write it like");
    assert!(calibrate(&yard, &["--dry-run"]).finish().1.contains(r#"and run ["fine"]"#));
    let _held = gate(&cluster);
    submit(&mut db, &[HELD]);
    db.run("SELECT wisedb.claim(1)");
    refuses(calibrate(&yard, &[]), "max_vms of 1");
    db.run("SELECT wisedb.revoke_access('runner'), wisedb.grant_access('runner', 'execute')");
    refuses(calibrate(&yard, &[]), "'admin' to calibrate");
    assert_eq!(yard.calls(""), [""; 0]);
}
