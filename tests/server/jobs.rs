//! Measuring and discovering what nightly jobs are made of: blocks, scripts and utility commands.

use crate::cluster::Db;
use crate::latencies::{RECORD, measured};

fn define(db: &mut Db, templates: &[(&str, &str)]) {
    db.run("DELETE FROM wisedb.templates; SELECT pg_stat_statements_reset()");
    for (name, query) in templates {
        db.query("INSERT INTO wisedb.templates VALUES ($1, $2)", &[name, query]);
    }
}

/// The template's latency is the sum of the server's own means for these patterns.
#[track_caller]
fn expect_sum(db: &mut Db, template: &str, patterns: &[&str]) {
    let means: Vec<String> = patterns
        .iter()
        .map(|like| format!("(SELECT mean_exec_time FROM pg_stat_statements WHERE query LIKE '{like}')"))
        .collect();
    let difference = format!("extract(epoch FROM latency) * 1000 - ({})", means.join(" + "));
    db.expect(&format!("SELECT abs({difference}) < 0.002 FROM wisedb.latencies WHERE template = '{template}'"), "t");
}

#[test]
fn each_block_has_its_own_latency() {
    let (_cluster, mut db) = measured(&[]);
    let (short, long) = ("DO $$BEGIN PERFORM pg_sleep(0.001); END$$", "DO $$BEGIN PERFORM pg_sleep(0.05); END$$");
    define(
        &mut db,
        &[("short", short), ("long", "do language plpgsql 'begin /* why */ perform PG_SLEEP(0.05); end;'")],
    );
    for sql in [short, short, long, "DO $$BEGIN DELETE FROM t; END$$"] {
        db.run(sql);
    }
    db.expect(RECORD, "long|recorded|1\nshort|recorded|2");
    expect_sum(&mut db, "long", &["DO %0.05%"]);
    expect_sum(&mut db, "short", &["DO %0.001%"]);
}

#[test]
fn a_script_is_the_sum_of_its_statements() {
    let (_cluster, mut db) = measured(&[]);
    let script = "START TRANSACTION; SET LOCAL enable_sort TO off; SAVEPOINT s; TRUNCATE t;
        INSERT INTO t (b) VALUES ('; '); INSERT INTO t (b) VALUES ('x'); SELECT pg_sleep(0.01) AS \"a ; b\";
        DO $$ BEGIN NULL; NULL; END $$; RELEASE s; END";
    define(&mut db, &[("script", script), ("partial", "BEGIN; TRUNCATE t; DELETE FROM t; COMMIT")]);
    db.run("BEGIN; SET LOCAL enable_sort = on; TRUNCATE t; COMMIT");
    db.run(script);
    db.run(script);
    db.expect(
        "SELECT status, calls, detail FROM wisedb.record_latencies('node')",
        "unmatched|0|no top-level statement has the text of its statement 3\nrecorded|2|",
    );
    expect_sum(&mut db, "script", &["TRUNCATE t", "INSERT INTO t %", "INSERT INTO t %", "SELECT pg_sleep%", "DO %"]);
    db.run("BEGIN; TRUNCATE t; COMMIT");
    db.expect(RECORD, "partial|unmatched|0\nscript|unchanged|0");
    db.expect("SELECT query FROM wisedb.discover_templates()", "");
}

#[test]
fn a_frequent_job_does_not_use_up_the_calls_of_a_statement_that_it_shares() {
    let (_cluster, mut db) = measured(&[]);
    let (hourly, nightly) = ("ANALYZE t; SELECT a FROM t", "ANALYZE t; SELECT b FROM t");
    define(&mut db, &[("hourly", hourly), ("nightly", nightly)]);
    let record = "SELECT status, calls FROM wisedb.record_latencies('node', min_calls => 2)";
    for sql in [nightly, hourly, hourly] {
        db.run(sql);
    }
    db.expect(record, "recorded|2\nunchanged|0");
    db.run(nightly);
    db.expect(record, "unchanged|0\nrecorded|2");
}

#[test]
fn commands_that_do_work_are_proposed_once_and_can_be_measured() {
    let (_cluster, mut db) = measured(&[]);
    db.run("CREATE PROCEDURE load(int) LANGUAGE sql AS 'SELECT 1'");
    define(&mut db, &[]);
    let mut work = [
        "CREATE UNLOGGED TABLE copied AS (SELECT a FROM t)",
        "SELECT b INTO selected FROM t",
        "CREATE MATERIALIZED VIEW totals AS SELECT count(*) FROM t",
        "REFRESH MATERIALIZED VIEW totals",
        "CALL load(length(current_user))",
        "DO $$ BEGIN DELETE FROM t; END $$",
        "COPY t TO '/dev/null'",
        "CREATE INDEX ON t (a)",
        "VACUUM t",
    ];
    let rest = ["BEGIN", "SET jit = off", "CREATE TABLE g (a int GENERATED ALWAYS AS (1) STORED)", "COMMIT"];
    for sql in work.iter().chain(&rest) {
        db.run(sql);
    }
    work.sort_unstable();
    db.expect("SELECT query FROM wisedb.discover_templates() ORDER BY 1", &work.join("\n"));
    db.run("INSERT INTO wisedb.templates SELECT name, query FROM wisedb.discover_templates()");
    db.expect("SELECT status, sum(calls) FROM wisedb.record_latencies('node') GROUP BY 1", "recorded|9");
    db.run(
        "UPDATE wisedb.templates t SET query = NULL, queryid = s.queryid FROM pg_stat_statements s
         WHERE s.query = t.query AND t.query = 'VACUUM t'",
    );
    db.expect("SELECT query FROM wisedb.discover_templates()", "");
}
