//! Retraining unattended, and the manual's recipes on the real pg_cron.

use std::io::Write;

use crate::cluster::{Cluster, Db, NIGHTLY, eventually};
use crate::manual::{Examples, code_with};
use crate::runner::Program;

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

pub fn has_pg_cron(db: &mut Db) -> bool {
    if db.text("SELECT name FROM pg_available_extensions WHERE name = 'pg_cron'").is_empty() {
        let version = db.text("SHOW server_version");
        assert!(!version.contains("Debian") && !version.contains("Ubuntu"), "pg_cron is missing; run `make setup`");
        #[expect(clippy::explicit_write, reason = "the test harness would hide what eprintln! prints")]
        writeln!(std::io::stderr(), "skipped: PostgreSQL {version} comes without pg_cron").unwrap();
        return false;
    }
    true
}

pub fn is_available() -> bool {
    has_pg_cron(&mut Cluster::bare(&[]).connect())
}

pub fn follow(recipes: Examples) {
    match recipes.page.as_str() {
        "docs/latencies.md" => expect_retraining(recipes),
        "docs/pipelines.md" => expect_the_nightly_pipeline(recipes),
        page => panic!("no test knows what the recipes in {page} should do"),
    }
}

/// Sets the database `analytics` up, and has the real pg_cron run a page's recipes once from another.
fn run_recipes(recipes: Examples, set_up: impl FnOnce(&mut Db)) -> Cluster {
    let cluster = Cluster::bare(&[]);
    let mut settings = std::fs::File::options().append(true).open(cluster.data.join("postgresql.conf")).unwrap();
    writeln!(settings, "shared_preload_libraries = pg_cron\ncron.host = '{}'", cluster.data.display()).unwrap();
    cluster.connect().run("CREATE DATABASE analytics");
    let mut db = cluster.connect_to("analytics", "postgres");
    db.run("CREATE EXTENSION wisedb");
    set_up(&mut db);
    let restart = || {
        cluster.stop("fast");
        cluster.start();
        cluster.connect()
    };
    restart().run("CREATE EXTENSION pg_cron");

    let mut jobs = 0;
    recipes.check(|block| {
        jobs += block.code.matches("cron.schedule").count();
        // Run at the next start, so that the test need not wait for the hour.
        cluster.psql("postgres", &format!("BEGIN; {} UPDATE cron.job SET schedule = '@reboot'; COMMIT;", block.code))
    });
    let succeeded = "SELECT count(DISTINCT jobid) FROM cron.job_run_details WHERE status = 'succeeded'";
    restart().wait_for(succeeded, &jobs.to_string());
    cluster
}

fn expect_retraining(recipes: Examples) {
    let cluster = run_recipes(recipes, drift);
    cluster.connect_to("analytics", "postgres").expect("SELECT model FROM wisedb.drift", "lost");
    assert!(cluster.log().contains("model \"lost\" was not retrained"));
}

fn expect_the_nightly_pipeline(recipes: Examples) {
    let set_up = |db: &mut Db| {
        db.run(&format!("{NIGHTLY} {}", code_with("docs/pipelines.md", "FUNCTION queue_the_night")));
        db.run("INSERT INTO receipts VALUES ('north', 1), ('south', 5), ('north', 2)");
        db.run("INSERT INTO daily_totals VALUES ('north', 99)");
    };
    let cluster = run_recipes(recipes, set_up);
    let mut db = cluster.connect_to("analytics", "postgres");
    db.expect(
        "SELECT DISTINCT deadline::time, deadline - arrived_at BETWEEN '0' AND '25 h' FROM wisedb.queue",
        "06:00:00|t",
    );
    let server = format!("host={} user=postgres dbname=analytics", cluster.data.display());
    eventually("the pipeline to end", || {
        db.wait_for("SELECT wanted > ready FROM wisedb.fleet", "t");
        assert!(Program::executor(&server, &server, &[]).finish().0);
        db.text("SELECT count(*) FROM wisedb.forecast") == "0"
    });
    db.expect("SELECT wisedb.result(2)->'total' UNION ALL SELECT wisedb.result(3)->'total'", "3\n5\n3");
}
