//! Results that are kept with their query: as objects, as CSV, and within their limit.

use crate::cluster::{memory, succeed};
use crate::results::{expect_failure, with_submitter};
use crate::runner::{HELD, Program, fleet, gate, insert, keep, local, run_all, submit, with_slots};

#[test]
fn a_kept_result_has_its_rows_order_rights_and_retention() {
    let (cluster, mut db, mut app) = with_submitter(&["wisedb.max_result_size = 2MB"]);
    let many = keep(&mut app, "SELECT n, md5(n::text) FROM generate_series(30000, 1, -1) n");
    let (none, endless) = (keep(&mut app, "SELECT 1 WHERE false"), keep(&mut app, "SELECT generate_series(1, 1e15)"));
    let discarded = insert(&mut app, "query", "'SELECT 1'");
    app.refuses(&format!("SELECT wisedb.result({many})"), "55000", "placed");
    run_all(&cluster, &cluster, &[]);
    let in_order = format!(
        "SELECT count(*), every((r->>'n')::int + place = 30001) FROM wisedb.result({many}) WITH ORDINALITY AS rows (r, place)"
    );
    app.expect(&in_order, "30000|t");
    app.expect(&format!("SELECT count(*) FROM wisedb.result({none})"), "0");
    expect_failure(&mut app, &endless, "wisedb.max_result_size, which is 2097152 bytes. Use result_table");
    app.refuses(&format!("SELECT wisedb.result({endless})"), "55000", "failed");
    app.refuses(&format!("SELECT wisedb.result({discarded})"), "55000", "does not keep");

    let mut other = cluster.connect_to("postgres", "other");
    other.refuses(&in_order, "42704", "another role");
    other.expect("SELECT count(*) FROM wisedb._results", "0");
    db.run("SELECT wisedb.grant_access('other', 'read')");
    other.expect(&in_order, "30000|t");

    db.run("CREATE DATABASE restored");
    cluster.psql("restored", &succeed(cluster.client("pg_dump").arg("postgres")));
    cluster.connect_to("restored", "app").expect(&in_order, "30000|t");
    db.run("ALTER SYSTEM SET wisedb.retention = 0");
    db.run("SELECT pg_reload_conf()");
    db.wait_for("SELECT count(*) FROM wisedb._results", "0");
}

#[test]
fn an_executor_of_ones_own_can_keep_rows_within_the_limit() {
    let (_cluster, mut db) = fleet(&["wisedb.max_result_size = 1kB"]);
    let (first, second) = (keep(&mut db, "SELECT 1"), keep(&mut db, "SELECT 2"));
    db.wait_for("SELECT id, attempt, sql, is_template, keep_bytes FROM wisedb.claim_job(1)", "1|1|SELECT 1|f|1024");
    let keep_rows = |attempt: u32, word: &str| {
        format!("SELECT wisedb.keep_rows(1, {attempt}, '{{n, word}}', '{{23, 25}}', '[[\"7\", \"{word}\"]]')")
    };
    db.run(&keep_rows(1, &"a".repeat(600)));
    db.refuses(&keep_rows(1, &"b".repeat(600)), "54000", "max_result_size");
    db.refuses(&keep_rows(2, "c"), "55000", "attempt 2");
    db.expect(&format!("SELECT wisedb.complete(1, 1, 1); SELECT wisedb.result({first})->'n'"), "t\n7");
    db.expect(&format!("SELECT type FROM wisedb.result_columns({first})"), "integer\ntext");
    crate::queue::drain(&mut db);
    db.refuses(&format!("SELECT wisedb.result({second})"), "55000", "did not store");
}

#[test]
fn as_csv_it_is_what_copy_writes() {
    let (cluster, _db, mut app) = with_submitter(&[]);
    let queries = [
        r#"SELECT 1.50 AS z, '' AS "a,b", NULL AS "q""", 'x"y' AS " s ", E'1\n2' AS n, E'\r' AS r, E'\\.' AS dot, ' ' AS sp,
                  'é' AS e, true AS t, 0.1::float8 + 0.2 AS f, '{"b": 1,  "a": 2}'::json AS j, ARRAY['a', NULL] AS l,
                  '\x00'::bytea AS y, timestamptz '2024-02-03 04:05+02' AS at, ROW(1, 'a b') AS c, interval '-1 day 2 h' AS i"#,
        r#"SELECT unnest(ARRAY[E'\\.', NULL, '', E'\\N']) AS "\.""#,
        "SELECT sum(n), sum(2 * n), 7 AS sum_2 FROM generate_series(1, 3) n",
        "SELECT 1 AS b, 2 AS a WHERE false",
        "SELECT FROM generate_series(1, 2)",
        "SELECT n, md5(n::text) FROM generate_series(30000, 1, -1) n",
    ];
    let ids = queries.map(|sql| keep(&mut app, sql));
    run_all(&cluster, &cluster, &[]);
    for (sql, id) in queries.into_iter().zip(ids) {
        let copy = format!("COPY ({sql}) TO STDOUT CSV HEADER");
        let copied = app.with_client(&copy, |client| std::io::read_to_string(client.copy_out(&copy).unwrap()).unwrap());
        assert_eq!(app.text(&format!("SELECT * FROM wisedb.result_csv({id})")) + "\n", copied);
    }
    let mut other = cluster.connect_to("postgres", "other");
    other.refuses("SELECT wisedb.result_csv(1)", "42704", "another role");
    other.refuses("SELECT wisedb.result_columns(1)", "42704", "another role");
}

#[test]
fn its_columns_keep_their_order_and_types_and_may_share_a_name() {
    let ((queue, mut db), (target, mut there)) = (fleet(&[]), fleet(&[]));
    there.run("CREATE TYPE mood AS ENUM ('glad')");
    let empty = keep(&mut db, "SELECT 1::numeric(5, 2) AS b, 'glad'::mood AS a, '{}'::int[] AS c WHERE false");
    let sums = keep(&mut db, "SELECT sum(1), sum(2), 3 AS sum_2, sum(4)");
    let long = "é".repeat(31);
    let cut = keep(&mut db, &format!("SELECT 1 AS {long}, 2 AS {long}, 3 AS {long}"));
    run_all(&queue, &target, &[]);
    db.expect(
        &format!("SELECT * FROM wisedb.result_columns({empty})"),
        "1|b|numeric(5,2)|b\n2|a|mood|a\n3|c|integer[]|c",
    );
    db.expect(&format!("SELECT wisedb.result({sums})"), r#"{"sum": 1, "sum_2": 3, "sum_3": 2, "sum_4": 4}"#);
    db.expect(
        &format!("SELECT r->key FROM wisedb.result_columns({cut}), wisedb.result({cut}) r ORDER BY place"),
        "1\n2\n3",
    );

    db.run("UPDATE wisedb._results SET fields = NULL, columns = NULL, types = NULL");
    db.refuses(&format!("SELECT wisedb.result_csv({sums})"), "55000", "kept by wisedb 0.2.0");
    db.expect(&format!("SELECT wisedb.result({sums})->'sum'"), "1");
}

#[test]
fn the_limit_counts_the_names_that_each_row_repeats() {
    let (cluster, mut db) = fleet(&["wisedb.max_result_size = 100kB"]);
    let [short, long] =
        [1, 60].map(|n| keep(&mut db, &format!("SELECT generate_series(1, 5000) AS {}", "n".repeat(n))));
    run_all(&cluster, &cluster, &[]);
    db.expect(&format!("SELECT count(*) FROM wisedb.result({short})"), "5000");
    expect_failure(&mut db, &long, "54000: the result is larger than wisedb.max_result_size");
}

#[test]
fn one_huge_value_costs_the_executor_little_more_than_the_limit() {
    let (cluster, mut db) = fleet(&["wisedb.max_result_size = 8MB"]);
    with_slots(&mut db, 2);
    let held = gate(&cluster);
    submit(&mut db, &[HELD]);
    let executor = Program::executor(&local(&cluster), &local(&cluster), &[]);
    let huge = keep(&mut db, "SELECT repeat('x', 150000000)");
    db.run(&format!("SELECT FROM wisedb.wait({huge})"));
    expect_failure(&mut db, &huge, "54000: the result is larger than wisedb.max_result_size");
    let peak = memory(&executor.pid(), "VmHWM");
    assert!(peak < 50_000, "{peak} kB");
    // Only what is kept counts, and not what earlier statements returned.
    let fits = keep(&mut db, &"SELECT repeat('x', 3000000) AS x;".repeat(6));
    db.expect(&format!("SELECT FROM wisedb.wait({fits}); SELECT length(wisedb.result({fits})->>'x')"), "3000000");
    drop(held);
    assert!(executor.finish().0);
}
