//! Results: delivered to a table or kept, with whose rights, and waiting for them.

use crate::cluster::{Cluster, Db};
use crate::runner::{HELD, IS_HELD, ONE_NODE, Program, fleet, gate, insert, keep, local, run_all, submit, with_slots};

/// A fleet, and a session of `app`, who may submit and owns the schema `mine`.
pub fn with_submitter(settings: &[&str]) -> (Cluster, Db, Db) {
    let (cluster, mut db) = fleet(settings);
    db.run(
        "CREATE ROLE app LOGIN; CREATE ROLE other LOGIN; CREATE SCHEMA mine AUTHORIZATION app;
         ALTER ROLE app SET search_path = mine, public;
         SELECT wisedb.grant_access('app', 'submit'), wisedb.grant_access('other', 'submit')",
    );
    let app = cluster.connect_to("postgres", "app");
    (cluster, db, app)
}

fn deliver(db: &mut Db, sql: &str, table: &str) -> String {
    insert(db, "query, result_table", &format!("$q${sql}$q$, $t${table}$t$"))
}

#[track_caller]
pub fn expect_failure(db: &mut Db, id: &str, words: &str) {
    let row = db.text(&format!("SELECT state, attempts, error FROM wisedb.queue WHERE id = {id}"));
    assert!(row.starts_with("failed|1|") && row.contains(words), "{row}");
}

#[test]
fn rows_are_appended_by_name_and_only_those_of_a_query_that_succeeds() {
    let (cluster, _db, mut app) = with_submitter(&[]);
    app.run(
        r#"CREATE TABLE "Out; put" (id serial, "A b" text, n int CHECK (n <> 70000), note text DEFAULT 'default')"#,
    );
    let table = r#""Out; put""#;
    let awkward = r#"SELECT 1 AS n, E'\\N\t\\.\r\n"''' AS "A b" UNION ALL SELECT 2, NULL UNION ALL SELECT 3, ''"#;
    let good = [
        (deliver(&mut app, awkward, table), 3),
        (deliver(&mut app, "SELECT generate_series(1, 50000) AS n; SELECT generate_series(11, 20) AS n", table), 10),
        (deliver(&mut app, "SELECT set_config('work_mem', '8MB', false); SELECT 1 AS n WHERE false", table), 0),
        (deliver(&mut app, "INSERT INTO trace VALUES (1)", table), 1),
    ];
    let bad = [
        ("SELECT generate_series(1, 99999) AS n", "23514"),
        ("SELECT 1 / (60000 - i) AS n FROM generate_series(1, 60000) i", "22012"),
        ("SELECT generate_series(1, 60000) AS n; DO 'BEGIN RAISE division_by_zero; END'", "22012"),
        ("BEGIN; SELECT 1 AS n", "left a transaction open"),
        ("SELECT 1 AS missing WHERE false", r#"has no column "missing". Columns are matched by name"#),
        ("SELECT 1 AS n, 2 AS n", "more than one column"),
        ("SELECT FROM generate_series(1, 2)", "no columns"),
        ("COPY (SELECT 1 AS n) TO STDOUT", "Give its SELECT alone"),
        ("SET DateStyle = German; SELECT current_date AS note", "changed DateStyle"),
        ("SET LOCAL DateStyle = 'SQL, DMY'; SELECT date '2024-02-03' AS note", "changed DateStyle"),
        ("SET DateStyle = Postgres; SELECT ARRAY[now()] AS note; SET DateStyle = ISO", "changed DateStyle"),
        ("SET LOCAL IntervalStyle = sql_standard; SELECT interval '-1 day -2 h' AS note", "changed DateStyle"),
        ("SELECT 2.5 AS n", "line 1, column n"),
    ];
    let bad = bad.map(|(sql, words)| (deliver(&mut app, sql, table), words));
    run_all(&cluster, &cluster, &[]);
    for (id, rows) in good {
        app.expect(
            &format!("SELECT state, row_count, result_table FROM wisedb.queue WHERE id = {id}"),
            &format!("done|{rows}|mine.{table}"),
        );
    }
    for (id, words) in bad {
        expect_failure(&mut app, &id, words);
    }
    app.expect(&format!("SELECT count(*), sum(n), min(note) FROM {table}"), "13|161|default");
    app.expect(&format!(r#"SELECT count(*) FROM ({awkward} INTERSECT SELECT n, "A b" FROM {table}) same"#), "3");
}

const VALUES: &str = r#"
    SELECT date '2024-02-03' AS day, timestamptz '2024-02-03 04:05:06.789+00' AS at, timestamp '0044-03-15 12:00 BC' AS old,
           interval '-1 year +2 days -3 s' AS mixed, -interval '1 day 2 h' AS negative, 0.1::float8 + 0.2 AS sum,
           'NaN'::float4 AS nan, 12345678901234567890.1230 AS exact, 'caf' || chr(233) AS word, '\x00ff'::bytea AS bytes,
           ARRAY[date '2024-01-02', NULL] AS days, ARRAY['a,b', 'NULL'] AS words, '{"a": [1.50, null]}'::jsonb AS doc,
           true AS yes, NULL::int AS nothing, 1 AS typed, 2 AS raw"#;

#[test]
fn values_arrive_unchanged_whatever_the_servers_encodings_and_styles() {
    let (cluster, mut db) = fleet(&[]);
    db.run("CREATE DATABASE target ENCODING 'LATIN1' TEMPLATE template0");
    db.run("CREATE DATABASE queue ENCODING 'WIN1252' TEMPLATE template0");
    db.run(
        "ALTER DATABASE target SET DateStyle = 'SQL, DMY'; ALTER DATABASE target SET IntervalStyle = sql_standard;
         ALTER DATABASE target SET TimeZone = 'Asia/Kolkata'; ALTER DATABASE target SET extra_float_digits = -5;
         ALTER DATABASE target SET bytea_output = escape; ALTER DATABASE queue SET DateStyle = 'Postgres, MDY';
         ALTER ROLE runner IN DATABASE queue SET array_nulls = off; ALTER ROLE runner IN DATABASE queue SET extra_float_digits = -5;
         ALTER ROLE runner SET default_transaction_isolation = 'repeatable read'",
    );
    let mut queue = cluster.connect_to("queue", "postgres");
    queue.run(&format!("CREATE EXTENSION wisedb; {ONE_NODE}; CREATE TABLE landed AS {VALUES} WITH NO DATA"));
    insert(&mut queue, "query, result_table, keep_result", &format!("$q${VALUES}$q$, 'landed', true"));
    let read_as_there = keep(&mut queue, "SELECT '01/02/2024'::date AS day");
    let unsendable = keep(&mut queue, "SELECT chr(129) AS odd");
    let unsayable = keep(&mut queue, "SELECT chr(129)::int");
    let on = |database: &str| format!("{} dbname={database} client_encoding=SJIS", local(&cluster));
    assert!(Program::executor(&on("queue"), &on("target"), &[]).finish().0);
    queue.expect(
        "SELECT landed::text FROM landed",
        &cluster.connect_to("queue", "postgres").text(&format!("SELECT v::text FROM ({VALUES}) v")),
    );
    queue.expect(&format!("SELECT wisedb.result(1) = to_jsonb(v) FROM ({VALUES}) v"), "t");
    queue.expect(&format!("SELECT wisedb.result({read_as_there})"), r#"{"day": "2024-02-01"}"#);
    expect_failure(&mut queue, &unsendable, "22P05");
    expect_failure(&mut queue, &unsayable, "22P02");
}

#[test]
fn bytes_of_no_known_encoding_pass_between_servers_that_allow_them() {
    let (cluster, mut db) = fleet(&[]);
    db.run("CREATE DATABASE raw ENCODING 'SQL_ASCII' TEMPLATE template0");
    let mut raw = cluster.connect_to("raw", "postgres");
    raw.run(&format!("CREATE EXTENSION wisedb; {ONE_NODE}; CREATE TABLE landed (word text)"));
    insert(&mut raw, "query, result_table, keep_result", r"E'SELECT ''caf\xe9'' AS word', 'landed', true");
    let on_raw = format!("{} dbname=raw", local(&cluster));
    assert!(Program::executor(&on_raw, &on_raw, &[]).finish().0);
    raw.expect(r"SELECT word = E'caf\xe9', word = (SELECT wisedb.result(1)->>'word') FROM landed", "t|t");
}

#[test]
fn the_submitter_must_be_allowed_to_insert_both_when_it_submits_and_when_rows_arrive() {
    let (cluster, mut db, mut app) = with_submitter(&[]);
    app.run("CREATE TEMP TABLE scratch (n int); CREATE SEQUENCE numbers");
    for (table, code) in [
        ("trace", "42501"),
        ("pg_authid", "42501"),
        ("nowhere", "42P01"),
        ("a b; c", "42P01"),
        ("a.b.c.d", "42P01"),
        ("x.y", "42P01"),
        ("", "42P01"),
        ("99999999999", "42P01"),
        ("scratch", "42809"),
        ("numbers", "42809"),
    ] {
        let sql = format!("INSERT INTO wisedb.queue (model, template, result_table) VALUES ('m', 'job', '{table}')");
        app.refuses(&sql, code, "result_table");
    }
    db.run(
        "CREATE TABLE revoked (n int); CREATE TABLE narrow (n int, secret int); CREATE TABLE guarded (n int, word varchar(3));
         CREATE VIEW shown AS SELECT n FROM trace; GRANT INSERT ON revoked, guarded, shown TO app; GRANT INSERT (n) ON narrow TO app;
         ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; CREATE POLICY small ON guarded WITH CHECK (n < 10)",
    );
    let refused = [
        (deliver(&mut app, "SELECT 1 AS n", "revoked"), "may not insert"),
        (deliver(&mut app, "SELECT 1 AS n, 2 AS secret", "narrow"), "42501"),
        (deliver(&mut app, "SELECT generate_series(1, 10) AS n", "guarded"), "row-level security"),
        (deliver(&mut app, "SELECT 1 AS n, 'too long' AS word", "guarded"), "22001"),
    ];
    for table in ["narrow", "guarded", "shown"] {
        deliver(&mut app, "SELECT generate_series(1, 3) AS n", table);
    }
    db.run("REVOKE INSERT ON revoked FROM app");
    run_all(&cluster, &cluster, &[]);
    for (id, words) in refused {
        expect_failure(&mut app, &id, words);
    }
    db.expect(
        "SELECT (SELECT count(*) FROM revoked), (SELECT sum(n) FROM narrow), (SELECT sum(n) FROM guarded)",
        "0|6|6",
    );
    db.expect("SELECT sum(n), min(who) FROM trace", "6|app");
}

#[test]
fn a_submitters_code_never_has_the_executors_rights() {
    let (cluster, mut db, mut app) = with_submitter(&[]);
    db.run("ALTER ROLE runner SUPERUSER; CREATE TABLE seen (what text, who text); GRANT INSERT ON seen TO app");
    app.run(
        "CREATE FUNCTION note(what text) RETURNS boolean LANGUAGE sql AS $$ INSERT INTO seen VALUES (what, current_user) RETURNING true $$
             SET search_path = public;
         CREATE FUNCTION noted() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO seen VALUES (TG_NAME, current_user); RETURN NEW; END $$;
         CREATE FUNCTION obey() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN EXECUTE NEW.command; RETURN NEW; END $$;
         CREATE DOMAIN checked AS int CHECK (note('domain'));
         CREATE TABLE watched (n checked CHECK (note('check')), filled boolean DEFAULT note('default'));
         CREATE TRIGGER before BEFORE INSERT ON watched FOR EACH ROW EXECUTE FUNCTION noted();
         CREATE TRIGGER statement AFTER INSERT ON watched EXECUTE FUNCTION noted();
         CREATE CONSTRAINT TRIGGER deferred AFTER INSERT ON watched INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION noted();
         CREATE TABLE commands (command text);
         CREATE TRIGGER obey BEFORE INSERT ON commands FOR EACH ROW EXECUTE FUNCTION obey()",
    );
    deliver(&mut app, "SELECT 1 AS n", "watched");
    let mut obey = |command: &str| deliver(&mut app, &format!("SELECT $c${command}$c$ AS command"), "commands");
    let refused = [
        (obey("RESET ROLE"), "42501"),
        (obey("SET SESSION AUTHORIZATION DEFAULT"), "42501"),
        (obey("CREATE TEMP TABLE queue ()"), "42501"),
        (obey("SET CONSTRAINTS ALL DEFERRED; INSERT INTO mine.watched VALUES (2)"), "deferred trigger"),
        (obey("SELECT wisedb.cancel(100)"), "another role"),
    ];
    obey("SET default_transaction_read_only = on");
    obey("INSERT INTO wisedb.queue (model, template, query) VALUES ('m', 'job', 'SELECT 42')");
    db.run("INSERT INTO wisedb.queue (id, model, template, query) VALUES (100, 'm', 'job', 'SELECT 1')");
    run_all(&cluster, &cluster, &[]);
    for (id, words) in refused {
        expect_failure(&mut db, &id, words);
    }
    db.expect(
        "SELECT string_agg(DISTINCT what, ' '), string_agg(DISTINCT who, ' ') FROM seen",
        "before check default deferred domain statement|app",
    );
    db.expect("SELECT submitted_by FROM wisedb.queue WHERE query = 'SELECT 42'", "app");
}

#[test]
fn a_stale_attempt_lands_nothing_even_if_its_executor_has_not_heard() {
    let (cluster, mut db) = fleet(&[]);
    db.run(
        "CREATE TABLE landed (n int);
         CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_lock_shared(1); RETURN NULL; END';
         CREATE TRIGGER hold AFTER INSERT ON landed EXECUTE FUNCTION hold()",
    );
    let held = gate(&cluster);
    insert(&mut db, "query, result_table, keep_result", "'SELECT generate_series(1, 100) AS n', 'landed', true");
    let executor = Program::executor(&local(&cluster), &local(&cluster), &["--heartbeat-ms", "60000"]);
    db.wait_for(IS_HELD, "1");
    db.run("UPDATE wisedb.queue SET attempts = 2");
    drop(held);
    executor.wait_for("did not take the report");
    db.expect("SELECT (SELECT count(*) FROM landed), (SELECT count(*) FROM wisedb._results)", "0|0");
}

#[test]
fn a_delivery_that_times_out_leaves_nothing_waiting_on_the_queue() {
    let (cluster, mut db, mut app) = with_submitter(&[]);
    app.run("CREATE TABLE locked (n int)");
    let ids = [1, 500_000].map(|rows| {
        insert(
            &mut app,
            "query, result_table, timeout",
            &format!("'SELECT generate_series(1, {rows}) n', 'locked', '0.5 s'"),
        )
    });
    app.run("BEGIN; LOCK locked");
    run_all(&cluster, &cluster, &[]);
    for id in ids {
        expect_failure(&mut db, &id, "past its timeout");
    }
    db.wait_for("SELECT count(*) FROM pg_stat_activity WHERE usename = 'runner'", "0");
}

#[test]
fn an_identity_column_takes_its_value_with_or_without_row_security() {
    let (cluster, _db, mut app) = with_submitter(&[]);
    app.run(
        "CREATE TABLE plain (id int GENERATED ALWAYS AS IDENTITY); CREATE TABLE guarded (LIKE plain INCLUDING ALL);
         ALTER TABLE guarded ENABLE ROW LEVEL SECURITY",
    );
    for table in ["plain", "guarded"] {
        deliver(&mut app, "SELECT 77 AS id", table);
    }
    run_all(&cluster, &cluster, &[]);
    app.expect("SELECT * FROM plain, guarded", "77|77");
}

#[test]
fn a_client_waits_for_its_row_or_is_notified() {
    let (cluster, mut db, mut app) = with_submitter(&[]);
    let held = gate(&cluster);
    submit(&mut app, &[HELD]);
    let mut listener = cluster.connect_to("postgres", "app");
    listener.run("LISTEN wisedb_query_1");
    let executor = Program::executor(&local(&cluster), &local(&cluster), &[]);
    db.wait_for(IS_HELD, "1");
    app.expect("SELECT state FROM wisedb.wait(1, '50 ms')", "running");
    cluster.connect_to("postgres", "other").refuses("SELECT wisedb.wait(1)", "42704", "another role");
    app.refuses("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT wisedb.wait(1)", "25000", "never see");
    app.run("ROLLBACK");
    let own = "INSERT INTO wisedb.queue (model, template) VALUES ('m', 'job'); SELECT wisedb.wait(currval('wisedb.queue_id_seq'))";
    app.refuses(own, "25000", "until this transaction commits");
    assert_eq!(app.error("SET statement_timeout = 50; SELECT wisedb.wait(1)").code().code(), "57014");

    let waiter = std::thread::spawn(move || app.text("SELECT state, row_count FROM wisedb.wait(1)"));
    db.wait_for("SELECT wait_event FROM pg_stat_activity WHERE query LIKE 'SELECT state, row_count%'", "Extension");
    let finishes = db.text("SELECT wisedb._await_finish(NULL, '0')");
    drop(held);
    assert_eq!(waiter.join().unwrap(), "done|1");
    db.wait_for(&format!("SELECT wisedb._await_finish(NULL, '0') > {finishes}"), "t");
    assert_eq!(listener.next_notification(), "wisedb_query_1");
    assert!(executor.finish().0);
}

#[test]
fn replace_rows_swaps_a_tables_rows_at_once_or_not_at_all() {
    let (cluster, mut db, mut app) = with_submitter(&[]);
    with_slots(&mut db, 2);
    db.run("GRANT INSERT ON trace TO app");
    let queue = "INSERT INTO wisedb.queue (model, template, replace_rows, result_table) VALUES ('m', 'job', true";
    app.refuses(&format!("{queue}, 'trace')"), "42501", "may not delete");
    app.refuses(&format!("{queue}, NULL)"), "23514", "needs a result_table");
    app.run(
        "CREATE TABLE totals AS SELECT 0 AS n; CREATE TABLE spared AS TABLE totals; CREATE TABLE emptied AS TABLE totals;
         CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_lock_shared(1); RETURN NULL; END';
         CREATE TRIGGER hold AFTER INSERT ON totals EXECUTE FUNCTION hold()",
    );
    let held = gate(&cluster);
    for (sql, table) in [
        ("SELECT generate_series(1, 3) AS n", "totals"),
        ("SELECT generate_series(1, 3) AS n", "totals"),
        ("SELECT 1 / (60000 - i) AS n FROM generate_series(1, 60000) i", "spared"),
        ("SELECT 1 AS n WHERE false", "emptied"),
    ] {
        insert(&mut app, "query, result_table, replace_rows", &format!("'{sql}', '{table}', true"));
    }
    let executor = Program::executor(&local(&cluster), &local(&cluster), &[]);
    db.wait_for("SELECT count(*) FROM pg_locks WHERE NOT granted", "2");
    app.expect("TABLE totals", "0");
    drop(held);
    assert!(executor.finish().0);
    app.expect("SELECT sum(n), (TABLE spared), (TABLE emptied) FROM totals", "6|0|");
}

#[test]
fn emptying_a_table_that_an_earlier_query_will_still_fill_is_warned_of() {
    let (_cluster, _db, mut app) = with_submitter(&[]);
    app.run("CREATE TABLE totals (n int)");
    let append = "INSERT INTO wisedb.queue (model, template, result_table) VALUES ('m', 'job', 'totals');";
    for (before, is_warned) in [
        ("DELETE FROM totals;", false),
        ("TABLE totals;", false),
        ("DELETE FROM totals;", true),
        ("TRUNCATE totals;", true),
    ] {
        app.run(&format!("{before} {append} {append}"));
        assert_eq!(app.messages().contains("WARNING: an earlier query has yet to append to mine.totals"), is_warned);
    }
}

#[test]
fn replace_rows_fails_and_keeps_the_old_rows_if_nothing_returns_rows() {
    let (cluster, mut db) = fleet(&[]);
    db.run("INSERT INTO trace VALUES (1)");
    insert(&mut db, "query, result_table, replace_rows", "'SET work_mem = 8192', 'trace', true");
    run_all(&cluster, &cluster, &[]);
    db.expect(
        "SELECT state, error ~ '^no statement returned rows' FROM wisedb.queue; SELECT n FROM trace",
        "failed|t\n1",
    );
}
