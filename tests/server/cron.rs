//! Retraining unattended, and the manual's recipes on the real pg_cron.

use std::io::Write;

use crate::cluster::{Cluster, Db, NIGHTLY};
use crate::docs::examples;

/// Leaves two drifted models, of which the first by name has lost its only template.
fn drift(db: &mut Db) {
    db.run(NIGHTLY);
    db.run(
        "SELECT FROM wisedb.train('lost', wisedb.max_goal('9 min'), '{export}', samples => 5);
         SELECT FROM wisedb.train('steady', wisedb.max_goal('9 min'), '{rollup}', samples => 5);
         DELETE FROM wisedb.templates WHERE name = 'export';
         CREATE ROLE ops LOGIN; SELECT wisedb.grant_access('ops', 'admin')",
    );
}

#[test]
fn a_model_that_cannot_retrain_stops_no_other() {
    let cluster = Cluster::new(&[]);
    drift(&mut cluster.connect());
    let mut ops = cluster.connect_to("postgres", "ops");
    ops.expect(
        "SELECT model, status, reason LIKE 'export on medium%', training_time IS NULL, error IS NULL
         FROM wisedb.retrain_drifted()",
        "lost|failed|t|t|f\nnightly|retrained|t|f|t",
    );
    assert!(ops.messages().contains("WARNING: model \"lost\" was not retrained"));
    ops.expect("SELECT model FROM wisedb.drift", "lost");
}

#[test]
fn the_recipes_work_from_another_database() {
    let cluster = Cluster::bare(&[]);
    let mut home = cluster.connect();
    if home.text("SELECT name FROM pg_available_extensions WHERE name = 'pg_cron'").is_empty() {
        let version = home.text("SHOW server_version");
        assert!(!version.contains("Debian") && !version.contains("Ubuntu"), "pg_cron is missing; run `make setup`");
        writeln!(std::io::stderr(), "skipped: PostgreSQL {version} comes without pg_cron").unwrap();
        return;
    }
    let mut settings = std::fs::File::options().append(true).open(cluster.data.join("postgresql.conf")).unwrap();
    writeln!(settings, "shared_preload_libraries = pg_cron\ncron.host = '{}'", cluster.data.display()).unwrap();
    home.run("CREATE DATABASE analytics");
    let mut db = cluster.connect_to("analytics", "postgres");
    db.run("CREATE EXTENSION wisedb");
    drift(&mut db);
    let restart = || {
        cluster.stop("fast");
        cluster.start();
        cluster.connect()
    };
    restart().run("CREATE EXTENSION pg_cron");

    let page = std::fs::read_to_string("docs/latencies.md").unwrap();
    let (recipes, _) = examples(&page).into_iter().find(|(sql, _)| sql.contains("cron.schedule")).unwrap();
    // Run at the next start, so that the test need not wait for the hour.
    cluster.psql("postgres", &format!("BEGIN; {recipes} UPDATE cron.job SET schedule = '@reboot'; COMMIT;"));
    restart().wait_for("SELECT count(DISTINCT jobid) FROM cron.job_run_details WHERE status = 'succeeded'", "2");
    cluster.connect_to("analytics", "postgres").expect("SELECT model FROM wisedb.drift", "lost");
    assert!(cluster.log().contains("model \"lost\" was not retrained"));
}
