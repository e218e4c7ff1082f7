//! Whatever one row makes go wrong, that row alone fails.

use crate::cluster::{Cluster, NIGHTLY};
use crate::queue::{drain, place};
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
        db.wait_for("SELECT state FROM wisedb.queue ORDER BY id", "failed\nfailed\nfailed\nplaced\nplaced");
        let reason = db.text("SELECT error FROM wisedb.queue WHERE id = 1");
        assert!(reason.starts_with(&format!("template \"odd{byte}\" is not in the model")), "{reason}");

        // This client reads UTF-8, so it could never be sent the fourth row.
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
