//! Whatever one row makes go wrong, that row alone fails.

use crate::cluster::{Cluster, NIGHTLY, succeed};
use crate::queue::{QUICK, drain, place};
use crate::releases::install_release;
use crate::worker::{wait_for_cycles, worker_pid};

#[test]
fn text_with_no_utf8_form_fails_only_its_own_row() {
    let cluster = Cluster::bare(&[]);
    for (encoding, byte) in [("SQL_ASCII", r"\xe9"), ("WIN1252", r"\x81"), ("EUC_JP", r"\xa9\xa1")] {
        cluster.connect().run(&format!("CREATE DATABASE \"{encoding}\" ENCODING '{encoding}' TEMPLATE template0"));
        let mut db = cluster.connect_to(encoding, "postgres");
        db.run(&format!("CREATE EXTENSION wisedb; {NIGHTLY}"));
        db.run(&format!(
            "INSERT INTO wisedb.queue (model, template, vm_type, query, payload) VALUES
             ('nightly', E'odd{byte}', NULL, NULL, NULL), ('nightly', 'report', E'{byte}', NULL, NULL),
             ('nightly', NULL, NULL, E'SELECT x{byte}', NULL), ('nightly', 'report', NULL, NULL, to_jsonb(E'{byte}'::text)),
             ('nightly', 'report', NULL, NULL, NULL)"
        ));
        db.wait_for("SELECT state FROM wisedb.queue ORDER BY id", "failed\nfailed\nplaced\nplaced\nplaced");
        let reason = db.text("SELECT error FROM wisedb.queue WHERE id = 1");
        assert!(reason.starts_with(&format!("template \"odd{byte}\" is not in the model")), "{reason}");

        // This client reads UTF-8, so it could never be sent the third row or the fourth.
        db.expect("SELECT id, payload FROM wisedb.claim(1)", "5|");
        db.expect("SELECT state, error LIKE '%UTF8%' FROM wisedb.queue WHERE id = 4", "failed|t");
    }
    assert!(!cluster.log().contains("ERROR"));
}

#[test]
fn a_row_that_cannot_be_written_fails_alone_or_is_passed_over() {
    let cluster = Cluster::new(&["wisedb.retention = 0"]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    db.run(
        r#"ALTER TABLE wisedb.queue ADD CONSTRAINT no_place CHECK (payload <> '"no place"' OR state <> 'placed'),
                                    ADD CONSTRAINT frozen CHECK (payload <> '"frozen"' OR state = 'waiting');
           INSERT INTO wisedb.queue (model, template, payload)
           SELECT 'nightly', 'report', CASE n WHEN 3 THEN '"no place"' WHEN 7 THEN '"frozen"' END::jsonb
           FROM generate_series(1, 20) n;
           CREATE TABLE referring (id bigint REFERENCES wisedb.queue); INSERT INTO referring VALUES (3)"#,
    );
    let worker = worker_pid(&mut db);
    db.wait_for(
        "SELECT id, state, error LIKE '%no_place%' FROM wisedb.queue WHERE state <> 'placed' ORDER BY id",
        "3|failed|t\n7|waiting|",
    );
    db.run("SELECT wisedb.cancel(id) FROM wisedb.queue WHERE state = 'placed'");
    db.wait_for("SELECT id FROM wisedb.queue ORDER BY id", "3\n7");
    place(&mut db);
    wait_for_cycles(&mut db);
    assert_eq!(worker_pid(&mut db), worker);
    assert!(cluster.log().matches("frozen").count() <= 6 && cluster.log().contains("cannot delete 1 old rows"));
    db.run("ALTER TABLE wisedb.queue DROP CONSTRAINT frozen");
    drain(&mut db);
}

const AGES: &str =
    "INSERT INTO wisedb.queue (model, latency) SELECT 'quick', '3650 days' FROM generate_series(1, 30000)";

#[test]
fn ages_of_work_overflow_no_time() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(&format!("{QUICK}; UPDATE wisedb.vm_types SET max_vms = 1; SELECT wisedb.retrain('quick'); {AGES}"));
    db.run("INSERT INTO wisedb.queue (model, template, arrived_at) VALUES ('quick', 'short', '-infinity')");
    db.wait_for("SELECT placed FROM wisedb.status", "30001");
    db.expect(
        "SELECT count(*) FROM wisedb.queue WHERE planned_start NOT BETWEEN now() - interval '1 h' AND '9999-01-01'",
        "0",
    );
    succeed(&mut cluster.client("pg_dump"));
    for policy in ["wisedb", "tree", "greedy", "threshold", "autoscaler", "fixed"] {
        for key in ["latency", "actual"] {
            let simulate = |count: u32| {
                format!(
                    "SELECT round(extract(epoch FROM makespan) / 86400) FROM wisedb.simulate_cost('quick', (
                         SELECT jsonb_agg(jsonb_build_object('at', 0, 'template', 'long', '{key}', '3650 days'))
                         FROM generate_series(1, {count})), '{policy}')"
                )
            };
            db.expect(&simulate(999), &(999 * 3650).to_string());
            db.refuses(&simulate(30000), "54000", "years of work");
        }
    }
}

#[test]
fn the_upgrade_repairs_times_that_overflowed() {
    let cluster = Cluster::bare(&[]);
    let mut db = cluster.connect();
    install_release(&mut db, "0.1.0");
    db.run(&format!(
        r#"{NIGHTLY}; SELECT wisedb.enqueue('nightly', '{{"report": 3}}');
           CREATE CAST (bigint AS timestamptz) WITHOUT FUNCTION;
           UPDATE wisedb.queue SET planned_start = ('{{-9000000000000000000, 9223372000000000000}}'::bigint[])[id]::timestamptz
           WHERE id < 3"#
    ));
    assert_eq!(db.error("SELECT planned_start FROM wisedb.queue").code().code(), "22008");
    db.run("ALTER EXTENSION wisedb UPDATE");
    db.expect("SELECT count(*) FROM wisedb.queue WHERE planned_start BETWEEN arrived_at AND '9999-01-01'", "3");
    succeed(&mut cluster.client("pg_dump"));
}
