//! Learning latencies from the real pg_stat_statements, from the queue and from files.

use crate::cluster::{Cluster, Db, NIGHTLY};
use crate::queue::{drain, place};
use crate::releases::install_release;

pub const RECORD: &str = "SELECT template, status, calls FROM wisedb.record_latencies('node')";

pub fn measured(settings: &[&str]) -> (Cluster, Db) {
    let cluster = Cluster::new(&[&["shared_preload_libraries = pg_stat_statements"], settings].concat());
    let mut db = cluster.connect();
    db.run(
        "CREATE EXTENSION pg_stat_statements;
            CREATE TABLE t (a int, b text, d date, \"Mixed\" numeric, flag boolean);
            INSERT INTO wisedb.vm_types VALUES ('node', 1), ('other', 2);
            INSERT INTO wisedb.templates VALUES ('nap', 'select PG_SLEEP($1)')",
    );
    (cluster, db)
}

fn nap(db: &mut Db, times: usize, seconds: f64) {
    (0..times).for_each(|_| db.run(&format!("SELECT pg_sleep({seconds})")));
}

#[test]
fn a_template_matches_however_it_was_typed_and_different_queries_do_not_merge() {
    let (_cluster, mut db) = measured(&[]);
    // The template's text, and what is really run.
    let pairs = [
        ("SELECT a FROM t WHERE a = $1", "select A\n  from T /* why */ where a=-5 -- so\n;"),
        ("SELECT a FROM t WHERE a <> 1", "SELECT \"a\" FROM t WHERE a != 2"),
        ("SELECT a FROM t WHERE a IN (1)", "SELECT a FROM t WHERE a IN (1, 2, -3, 4, 5, 6)"),
        ("SELECT d FROM t WHERE a NOT IN ($1, $2)", "SELECT d FROM t WHERE a NOT IN (7)"),
        (
            "SELECT a FROM t WHERE d IN (date '2020-01-01')",
            "SELECT a FROM t WHERE d IN ('2020-01-01'::date, '2020-01-02'::date)",
        ),
        ("SELECT b FROM t WHERE a = ANY (ARRAY[1])", "SELECT b FROM t WHERE a = ANY (ARRAY[1, 2, 3])"),
        ("SELECT a FROM t WHERE (a, b) IN ((1, 'x'))", "SELECT a FROM t WHERE (a, b) IN ((1, 'x'), (2, 'y'))"),
        ("SELECT a - 1 FROM t", "SELECT a -2 FROM t"),
        ("SELECT a + 1 FROM t", "SELECT a + -2 FROM t"),
        ("SELECT b FROM t WHERE b = 'it''s; -- no comment'", "SELECT b FROM t WHERE b = $x$ IN (1, 2) $x$"),
        (
            "SELECT b FROM t WHERE b LIKE 'x' AND a BETWEEN 1 AND 2",
            "SELECT b FROM t WHERE b LIKE E'\\n' AND a BETWEEN -1 AND -2",
        ),
        (
            "SELECT d + interval '1' day FROM t WHERE d < date '1998-12-01'",
            "SELECT d + INTERVAL '90' DAY FROM t WHERE d < DATE'1999-01-01'",
        ),
        ("SELECT extract(year FROM d) FROM t", "SELECT EXTRACT(YEAR FROM d) FROM t"),
        ("SELECT a FROM t WHERE flag = $1", "SELECT a FROM t WHERE flag = true"),
        ("SELECT a FROM t WHERE flag IS TRUE", "SELECT a FROM t WHERE flag IS TRUE"),
        ("SELECT a FROM t WHERE flag IS NULL", "SELECT a FROM t WHERE flag IS NULL"),
        ("SELECT a FROM t WHERE flag IS NOT NULL", "SELECT a FROM t WHERE flag IS NOT NULL"),
        ("SELECT coalesce(b, 'none') FROM t", "SELECT coalesce(b, NULL) FROM t"),
        ("SELECT a, b FROM t ORDER BY 1 LIMIT 5", "SELECT a, b FROM t ORDER BY 1 LIMIT ALL"),
        ("SELECT a, b FROM t ORDER BY 2 LIMIT 5", "SELECT a, b FROM t ORDER BY 2 LIMIT 9"),
        (
            "SELECT a, count(*) FROM t GROUP BY 1 ORDER BY round(a, 1), 2 DESC",
            "SELECT a, count(*) FROM t GROUP BY 1 ORDER BY round(a, 3), 2 DESC",
        ),
        (
            "SELECT sum(a) OVER (ORDER BY a ROWS 1 PRECEDING) FROM t",
            "SELECT sum(a) OVER (ORDER BY a ROWS 3 PRECEDING) FROM t",
        ),
        ("SELECT \"Mixed\"::numeric(9, 2) * 1.5 FROM t", "SELECT \"Mixed\"::NUMERIC(9,2) * 1e3 FROM t"),
        ("SELECT a FROM t WHERE a IN (SELECT 1)", "SELECT a FROM t WHERE a IN (SELECT 2)"),
        ("SELECT max(a) FROM t WHERE a > 1", "EXECUTE prepared (4)"),
    ];
    db.run("DELETE FROM wisedb.templates");
    db.run("PREPARE prepared (int) AS SELECT max(a) FROM t WHERE a > $1");
    for (index, (template, run)) in pairs.iter().enumerate() {
        db.query("INSERT INTO wisedb.templates VALUES ($1, $2)", &[&index.to_string(), template]);
        db.run(run);
    }
    db.expect("SELECT template, detail, calls FROM wisedb.record_latencies('node') WHERE calls <> 1", "");
    db.expect("SELECT count(DISTINCT wisedb.fingerprint(query)) = count(*) FROM wisedb.templates", "t");
    db.expect("SELECT count(DISTINCT wisedb.fingerprint(q)) FROM unnest(ARRAY['SELECT Mixed', 'SELECT \"Mixed\"', 'SELECT user', 'SELECT \"user\"', 'SELECT \"a b\"', 'SELECT a b', 'SELECT \"?\"', 'SELECT 1', 'SELECT a::char(1)', 'SELECT a::char(2)']) q", "10");
    db.expect("SELECT count(wisedb.fingerprint(q)) FROM unnest(ARRAY['', '-- x', 'SELECT ''open', 'SELECT \"\"', '/* open', 'SELECT E''\\u00''']) q", "0");
}

#[test]
fn differences_show_a_slowdown_and_count_nothing_twice() {
    let (_cluster, mut db) = measured(&[]);
    db.run("INSERT INTO wisedb.templates VALUES ('absent', 'SELECT b FROM t'), ('textless', NULL)");
    nap(&mut db, 40, 0.001);
    db.expect(RECORD, "absent|unmatched|0\nnap|recorded|40\ntextless|unmatched|0");
    let before = db.text("SELECT * FROM wisedb.latencies");
    db.expect(&format!("{RECORD} WHERE template = 'nap'"), "nap|unchanged|0");
    db.expect("SELECT status FROM wisedb.record_latencies('other') WHERE template = 'nap'", "unchanged");
    db.expect("SELECT * FROM wisedb.latencies", &before);
    nap(&mut db, 1, 0.1);
    db.expect("SELECT status FROM wisedb.record_latencies('node', min_calls => 2) WHERE template = 'nap'", "unchanged");
    nap(&mut db, 1, 0.5);
    db.run(RECORD);
    db.expect("SELECT calls, latency >= '300 ms', stddev > '50 ms', measured_at > now() - interval '1 min' FROM wisedb.latencies", "2|t|t|t");
    db.expect("SELECT calls FROM pg_stat_statements WHERE query = 'SELECT pg_sleep($1)'", "42");
}

#[test]
fn resets_evictions_and_recreated_tables_lose_and_invent_nothing() {
    let (_cluster, mut db) = measured(&["pg_stat_statements.max = 100"]);
    db.run("UPDATE wisedb.templates SET query = 'SELECT count(*) FROM t'");
    let count = |db: &mut Db, times| (0..times).for_each(|_| db.run("SELECT count(*) FROM t"));
    for calls in [5, 2, 2, 9] {
        db.run("SELECT pg_stat_statements_reset()");
        count(&mut db, calls);
        db.expect(RECORD, &format!("nap|recorded|{calls}"));
    }
    db.run("DROP TABLE t; CREATE TABLE t (a int)");
    count(&mut db, 3);
    db.expect(RECORD, "nap|recorded|3");
    for columns in 1..400 {
        (0..30).for_each(|_| db.run(&format!("SELECT {}1", "1, ".repeat(columns))));
    }
    db.expect(RECORD, "nap|unmatched|0");
    count(&mut db, 20);
    db.expect(RECORD, "nap|recorded|20");
}

#[test]
fn users_and_databases_add_up_and_nested_or_hidden_calls_do_not_count() {
    let (cluster, mut db) = measured(&["pg_stat_statements.track = all"]);
    db.run("CREATE ROLE ops LOGIN; SELECT wisedb.grant_access('ops', 'admin')");
    db.run("CREATE DATABASE elsewhere");
    let mut ops = cluster.connect_to("postgres", "ops");
    nap(&mut db, 2, 0.001);
    nap(&mut ops, 3, 0.001);
    nap(&mut cluster.connect_to("elsewhere", "postgres"), 4, 0.001);
    db.run("DO $$ BEGIN EXECUTE 'SELECT pg_sleep(0.001)'; END $$");
    ops.expect(RECORD, "nap|recorded|3");
    assert!(
        ops.messages().contains("statements that this role may not see") && cluster.log().contains("pg_read_all_stats")
    );
    db.run("GRANT pg_read_all_stats TO ops");
    ops.expect("SELECT calls FROM wisedb.record_latencies('node', dbid => (SELECT oid FROM pg_database WHERE datname = 'elsewhere'))", "4");
    ops.expect(RECORD, "nap|recorded|2");
}

#[test]
fn foreign_tables_and_exports_are_sources() {
    let ((remote, mut there), (_cluster, mut db)) = (measured(&[]), measured(&[]));
    nap(&mut there, 3, 0.001);
    db.run(&format!(
        "CREATE EXTENSION postgres_fdw; CREATE SCHEMA \"Far Away\";
         CREATE SERVER remote FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'postgres');
         CREATE USER MAPPING FOR postgres SERVER remote;
         IMPORT FOREIGN SCHEMA public LIMIT TO (pg_stat_statements) FROM SERVER remote INTO \"Far Away\"",
        remote.data.display()
    ));
    let foreign = "SELECT status, calls FROM wisedb.record_latencies('other', '\"Far Away\".pg_stat_statements')";
    db.expect(foreign, "recorded|3");
    db.expect(foreign, "unchanged|0");

    // An old server's columns, all loaded as text.
    db.run("CREATE TABLE monday (queryid text, query text, calls text, total_time text, stddev_time text);
            INSERT INTO monday VALUES ('-7', E'SELECT\\n pg_sleep($1)', '10', '1000', '0'), ('8', 'SELECT ''cut sho', '1', '1', ''), ('9', 'CREATE TABLE x ()', '1', '5', '0');
            CREATE TABLE tuesday AS SELECT '-7' AS queryid, 'SELECT pg_sleep($1)' AS query, 12 AS calls, 1800 AS total_time, sqrt(440000 / 12.0 - 150 ^ 2) AS stddev_time");
    db.expect("SELECT calls, latency, stddev FROM wisedb.record_latencies('node', 'monday')", "10|00:00:00.1|00:00:00");
    db.expect(
        "SELECT calls, latency, stddev FROM wisedb.record_latencies('node', 'tuesday')",
        "2|00:00:00.4|00:00:00.1",
    );
    db.run("INSERT INTO monday VALUES ('queryid', 'query', 'calls', 'total_time', 'stddev_time')");
    db.refuses("SELECT wisedb.record_latencies('node', 'monday')", "22P02", "monday");
    db.refuses("SELECT wisedb.record_latencies('node', 't')", "42703", "calls");
    db.refuses("SELECT wisedb.record_latencies('node', 't; DROP TABLE t')", "42P01", "DROP TABLE");
    db.refuses("SELECT wisedb.record_latencies('nope')", "42704", "nope");
}

#[test]
fn an_export_without_users_adds_their_rows_and_one_with_them_drops_copies() {
    let (_cluster, mut db) = measured(&[]);
    db.run(
        "CREATE TABLE keyed (userid, dbid, queryid, query, calls, total_exec_time, stddev_exec_time) AS VALUES
             (10, 5, 7, 'SELECT pg_sleep($1)', 3, 300, 0), (11, 5, 7, 'SELECT pg_sleep($1)', 1, 500, 0);
         CREATE TABLE bare AS SELECT queryid, query, calls, total_exec_time, stddev_exec_time FROM keyed;
         INSERT INTO keyed SELECT * FROM keyed",
    );
    for source in ["bare", "keyed"] {
        let record = format!(
            "SELECT calls, latency, stddev FROM wisedb.record_latencies('node', '{source}', server => '{source}')"
        );
        db.expect(&record, "4|00:00:00.2|00:00:00.173205");
        db.expect(&record, "0||");
    }
}

#[test]
fn planning_time_counts() {
    let (_cluster, mut db) = measured(&["pg_stat_statements.track_planning = on"]);
    // The planner folds this call, so all of its time is planning.
    db.run("CREATE FUNCTION folded() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.05); RETURN 1; END'");
    db.run("SELECT folded()");
    let server_mean = "(SELECT (mean_plan_time + mean_exec_time) * interval '1 ms' FROM pg_stat_statements
                        WHERE query = 'SELECT folded()' AND total_plan_time > 0)";
    db.expect(
        &format!("SELECT mean_time = {server_mean} FROM wisedb.discover_templates() WHERE query = 'SELECT folded()'"),
        "t",
    );
    db.run("UPDATE wisedb.templates SET query = 'SELECT folded()'");
    db.expect(&format!("SELECT latency = {server_mean} FROM wisedb.record_latencies('node')"), "t");
}

#[test]
fn an_upgrade_counts_nothing_twice_and_needs_no_new_grant() {
    let cluster = Cluster::bare(&[]);
    let mut db = cluster.connect();
    install_release(&mut db, "0.1.0");
    db.run(
        "CREATE ROLE ops LOGIN; SELECT wisedb.grant_access('ops', 'admin');
         INSERT INTO wisedb.vm_types VALUES ('node', 1);
         INSERT INTO wisedb.templates VALUES ('job', 'CALL job(1)');
         CREATE TABLE export (queryid, query, calls, total_exec_time, total_plan_time) AS
         VALUES (7, 'CALL job($1)', 100, 10000, 5000);
         GRANT SELECT ON export TO ops",
    );
    let record = "SELECT calls, latency FROM wisedb.record_latencies('node', 'export')";
    db.expect(record, "100|00:00:00.1");
    db.run("ALTER EXTENSION wisedb UPDATE");
    let mut ops = cluster.connect_to("postgres", "ops");
    ops.expect(record, "0|");
    ops.expect("SELECT count(*) FROM wisedb.discover_templates('export')", "0");
    db.run("UPDATE export SET calls = 102, total_exec_time = 10400, total_plan_time = 5100");
    ops.expect(record, "2|00:00:00.25");
    db.run("UPDATE export SET calls = 103, total_exec_time = 10600, total_plan_time = 5400");
    ops.expect(record, "1|00:00:00.5");
    db.run("UPDATE wisedb.templates SET name = 'renamed'");
    ops.expect(record, "0|");
}

#[test]
fn a_text_in_a_foreign_encoding_stops_nothing() {
    let (cluster, mut db) = measured(&[]);
    db.run("CREATE ROLE ops LOGIN; SELECT wisedb.grant_access('ops', 'admin')");
    let mut readers = Vec::new();
    // The last of these texts has a UTF-8 form, but none in WIN1252.
    for (encoding, name) in [("SQL_ASCII", r"\351"), ("WIN1252", r"\201"), ("LATIN2", r"\350")] {
        db.run(&format!("CREATE DATABASE \"{encoding}\" ENCODING '{encoding}' TEMPLATE template0"));
        cluster.psql(
            encoding,
            &format!(
                "CREATE EXTENSION wisedb; CREATE EXTENSION pg_stat_statements;
                 INSERT INTO wisedb.vm_types VALUES ('node', 1);
                 INSERT INTO wisedb.templates VALUES ('nap', 'SELECT pg_sleep(1)');
                 SET client_encoding = '{encoding}';
                 SELECT E'VALUES (1, 2) ORDER BY 1, (SELECT 1 AS x{name})' \\gexec"
            ),
        );
        readers.push(cluster.connect_to(encoding, "postgres"));
    }
    nap(&mut db, 2, 0.001);
    readers.push(db);
    for reader in &mut readers {
        reader.expect(RECORD, "nap|recorded|2");
        assert!(reader.text("SELECT query FROM wisedb.discover_templates(top => 100)").contains("SELECT $"));
    }
    let db = readers.last_mut().unwrap();
    assert!(db.messages().contains("skipped the texts of 2 statements"));
    db.expect("SELECT count(*), length('č') FROM wisedb.discover_templates(top => 100) WHERE query LIKE '%xč%'", "1|1");
    db.run("CREATE VIEW mine AS SELECT * FROM pg_stat_statements");
    db.refuses("SELECT wisedb.record_latencies('node', 'mine')", "22023", "encoding");

    // A role that sees only its own statements is still told so.
    cluster.connect_to("WIN1252", "postgres").run("SELECT wisedb.grant_access('ops', 'admin')");
    cluster.connect_to("LATIN2", "ops").run("SELECT 1 AS č");
    let mut ops = cluster.connect_to("WIN1252", "ops");
    ops.expect(RECORD, "nap|unmatched|0");
    let messages = ops.messages();
    assert!(messages.contains("texts of 1 statements") && messages.contains("may not see"), "{messages}");
}

#[test]
fn a_missing_or_unloaded_module_gets_the_steps_to_fix_it() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    assert!(
        db.error("SELECT wisedb.record_latencies('medium')")
            .hint()
            .unwrap()
            .contains("CREATE EXTENSION pg_stat_statements")
    );
    db.run("CREATE SCHEMA stats; CREATE EXTENSION pg_stat_statements SCHEMA stats");
    assert!(db.error("SELECT wisedb.record_latencies('medium')").hint().unwrap().contains("shared_preload_libraries"));
}

#[test]
fn discovered_templates_can_be_named_by_their_text() {
    let (_cluster, mut db) = measured(&[]);
    db.run("DELETE FROM wisedb.templates");
    db.run("SELECT pg_stat_statements_reset()");
    nap(&mut db, 2, 0.05);
    for sql in [
        "SELECT a FROM t WHERE a IN (1, 2)",
        "SELECT a FROM t WHERE a IN (1, 2, 3)",
        "CREATE TABLE u (a int)",
        "SELECT * FROM wisedb.status",
    ] {
        db.run(sql);
    }
    db.expect(
        "SELECT left(query, 21), calls FROM wisedb.discover_templates()",
        "SELECT pg_sleep($1)|2\nSELECT a FROM t WHERE|2",
    );
    db.run("INSERT INTO wisedb.templates SELECT name, query FROM wisedb.discover_templates(top => 1)");
    db.expect("SELECT count(*) FROM wisedb.discover_templates()", "1");
    db.run(
        "SELECT wisedb.record_latencies('node'); SELECT FROM wisedb.train('m', wisedb.max_goal('1 min'), samples => 5)",
    );

    let name = db.text("SELECT name FROM wisedb.templates");
    db.expect(r#"SELECT template FROM wisedb.schedule('m', '[{"query": "select pg_sleep(3);"}]')"#, &name);
    db.refuses(r#"SELECT * FROM wisedb.schedule('m', '[{"query": "SELECT 1"}]')"#, "42704", "SELECT 1");
    db.run("INSERT INTO wisedb.queue (model, query, latency) VALUES ('m', 'select pg_sleep(3)', NULL), ('m', 'SELECT ''', NULL), ('m', 'SELECT 1', '1 s')");
    db.wait_for("SELECT state, template FROM wisedb.queue ORDER BY id", &format!("placed|{name}\nplaced|\nplaced|"));
}

#[test]
fn finished_rows_refine_latencies_and_drift_names_the_model_until_it_is_retrained() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    db.run("SELECT FROM wisedb.train('narrow', wisedb.max_goal('9 min'), '{rollup}', samples => 7, seed => 5, headroom => 1)");
    db.run("UPDATE wisedb.latencies SET latency = latency * 1.05");
    db.expect("SELECT count(*) FROM wisedb.drift", "0");
    db.expect(
        "SET wisedb.drift_tolerance = 0.01; SELECT count(*) FROM wisedb.drift; RESET wisedb.drift_tolerance",
        "2",
    );

    (0..5).for_each(|_| _ = place(&mut db));
    drain(&mut db);
    db.run("UPDATE wisedb.queue SET started_at = finished_at - id * interval '2 min'");
    db.expect("SELECT status FROM wisedb.record_queue_latencies(min_calls => 6)", "unchanged");
    db.expect(
        "SELECT template, vm_type, calls, latency FROM wisedb.record_queue_latencies()",
        "report|medium|5|00:06:00",
    );
    db.expect("SELECT count(*) FROM wisedb.record_queue_latencies(1)", "0");
    db.expect("SELECT * FROM wisedb.drift", "nightly|1|0.5|report on medium: latency 00:06:00, trained on 00:04:00");
    db.run(
        "UPDATE wisedb.vm_types SET price_per_hour = 0.06; INSERT INTO wisedb.templates VALUES ('not measured yet')",
    );
    db.expect("SELECT r.model FROM wisedb.drift d, wisedb.retrain(d.model) r ORDER BY 1", "narrow\nnightly");
    db.expect("SELECT count(*) FROM wisedb.drift", "0");
    db.expect(
        "SELECT templates, settings, snapshot->'headroom' FROM wisedb.models WHERE name = 'narrow'",
        r#"{rollup}|{"seed": 5, "samples": 7, "sample_size": 18}|1.0"#,
    );
}

#[test]
fn a_file_is_imported_whole_or_not_at_all() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run("INSERT INTO wisedb.vm_types VALUES ('big', 1), ('small', 1)");
    let import = |contents: &[u8]| {
        format!(
            "SELECT * FROM wisedb.import_latencies(pg_read_binary_file('{}'))",
            cluster.file("l.csv", contents).display()
        )
    };
    db.refuses(&import(b"template;big\nfine;1,5\nbad;soon"), "22P04", "line 3");
    db.expect("SELECT count(*) FROM wisedb.templates", "0");
    db.expect(&import(b"Query;Big;Small\r\ncaf\xE9;1,5;250 ms\r\n"), "café|big|00:00:01.5\ncafé|small|00:00:00.25");
    assert!(db.messages().contains("windows-1252"));
    db.run(&import("template,vm_type,latency_s,stddev\ncafé,big,2,0.5".as_bytes()));
    db.expect("SELECT latency, stddev FROM wisedb.latencies ORDER BY vm_type", "00:00:02|00:00:00.5\n00:00:00.25|");
}
