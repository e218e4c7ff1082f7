//! Which texts are one template, and that a text matches what pg_stat_statements makes of it.

use crate::cluster::{Cluster, Db};
use crate::latencies::{RECORD, measured};

/// Texts that the server rewrites in unusual ways.
const REWRITTEN: &[&str] = &[
    "SELECT'x'AS y FROM t WHERE b ILIKE'%y'AND'z'<>b LIMIT'3'",
    "SELECT jsonb'{}', uuid'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', timetz'10:00', n'x', text'y' FROM t",
    "SELECT U&'x#0041' UESCAPE '#', x'ff', 7., a AS part$1 FROM t",
    "DELETE FROM t WHERE a IN (CAST('7' AS bigint), ((8)), 9.0::numeric(3, 1)::int, int4('1'))",
    "DELETE FROM t WHERE d NOT IN (timestamp(0) without time zone '2030-05-06', pg_catalog.date '2030-05-07')",
    "DELETE FROM t WHERE now() - d IN (interval '1:2' hour to minute, interval '3' second(2))",
    "DELETE FROM t WHERE a = ALL (ARRAY[[[1], [2]], [[3], [4]]]) OR a = ANY (ARRAY[ARRAY[5, 6], ARRAY[7, 8]])",
    "DELETE FROM t WHERE (a, b) IN ((1, 'x'::text), (2, NULL)) OR a IN (3, a * 2, 4)",
    "SELECT abs(-(7)), -( 8 ), (-(2.5)), - - 9, - -(3), -(-(4)), -(6)::int8, -(a), -(1 + a) FROM t",
    "SELECT abs(-(1234567890)), round(a, 2) FROM t WHERE a IN (-(1), 2) ORDER BY 2",
    "SELECT DISTINCT ON (1) -1, a OPERATOR(pg_catalog.*) -2 FROM t ORDER BY (1)",
    "SELECT array_agg(a ORDER BY 2, b), mode() WITHIN GROUP (ORDER BY 3) FROM t",
    "SELECT rank() OVER win FROM t GROUP BY a WINDOW win AS (PARTITION BY 4 ORDER BY 5 DESC) ORDER BY 1",
    "SELECT a, d FROM t GROUP BY DISTINCT 1, CUBE ((1, 2), 2), (a + 3)",
    "SELECT normalize(b, NFKD), b IS NOT NFD NORMALIZED, b IS NORMALIZED, localtime(1) FROM t",
    "INSERT INTO t (a, flag) VALUES (1, true), (DEFAULT, NULL), (-2, false) ON CONFLICT DO NOTHING",
    "SELECT * FROM (VALUES (1, 'x'), (2, 'y') ORDER BY 2) v, (VALUES (3)) w",
    "CREATE TABLE made AS SELECT -1 AS n, true AS f FROM t WHERE b IN ('x', 'y') GROUP BY 1",
    "COPY (SELECT -(1) FROM t WHERE flag = false) TO '/dev/null' (HEADER true, FORMAT csv)",
    "CALL load(-3, note => NULL)",
    "EXPLAIN (ANALYZE) SELECT a + 1 FROM t",
    "SET search_path TO public, pg_catalog",
    "SET enable_sort = off",
    "SET ROLE postgres",
];

#[test]
fn a_text_matches_what_the_server_makes_of_it() {
    let (_cluster, mut db) = measured(&[]);
    db.run("CREATE PROCEDURE load(n int, note text) LANGUAGE sql AS 'SELECT 1'");
    for text in REWRITTEN {
        db.query("UPDATE wisedb.templates SET query = $1", &[text]);
        db.run("SELECT pg_stat_statements_reset()");
        db.run(text);
        let seen = db.text("SELECT query, wisedb.fingerprint(query) FROM pg_stat_statements");
        assert_eq!(db.text(RECORD), "nap|recorded|1", "{}\n{seen}", fingerprint(&mut db, text));
    }
}

fn fingerprint(db: &mut Db, text: &str) -> String {
    db.query("SELECT wisedb.fingerprint($1)", &[&text])[0].get(0)
}

#[test]
fn lengths_suffixes_and_dates_in_blocks_do_not_matter() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    for (one, other) in [
        ("SELECT a IN (CAST($1 AS uuid))", "SELECT a IN (CAST($1 AS uuid), CAST($2 AS uuid))"),
        ("SELECT ARRAY[time with time zone '1:00']", "SELECT ARRAY[time with time zone '1:00', '2:00']"),
        ("SELECT b IN (lower('X'))", "SELECT b IN (lower('X'), lower('Y'))"),
        ("SELECT a IN (VALUES (1))", "SELECT a IN (VALUES (1), (2), (3))"),
        ("SELECT ARRAY[[1]]", "SELECT ARRAY[[1, 2], [3, 4]]"),
        (
            "INSERT INTO t VALUES (1::int, now()) RETURNING a",
            "INSERT INTO t VALUES (1::int, now()), (2, now()) RETURNING a",
        ),
        ("TABLE orders__dbt_tmp", "TABLE orders__dbt_tmp101530"),
        ("TABLE load_2024_01_31", "TABLE load_2024_02_01"),
        ("TABLE \"Orders__dbt_tmp101530\"", "TABLE \"Orders__dbt_tmp231502998877\""),
        ("TABLE load_20300506_010000", "TABLE load_20300507_020000"),
        ("TABLE s_a0eebc99_9c0b_4ef8_bb6d_6bb9bd380a11", "TABLE s_123e4567e89b12d3a456426614174000"),
        ("DO $$BEGIN CALL p('2030-05-06'); END$$", "DO $x$ begin call p('2030-05-07 01:00'); end $x$"),
        ("BEGIN WORK;; TABLE t; END;", "START TRANSACTION; TABLE t; COMMIT"),
    ] {
        assert_eq!(fingerprint(&mut db, one), fingerprint(&mut db, other));
    }
}

#[test]
fn different_work_stays_apart() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    for (one, other) in [
        ("TABLE sales_2029", "TABLE sales_2030"),
        ("TABLE a__dbt_tmp1", "TABLE b__dbt_tmp1"),
        ("TABLE a__dbt_tmp1", "TABLE a"),
        ("TABLE part$1", "TABLE part$2"),
        ("INSERT INTO t VALUES (1)", "INSERT INTO t VALUES (1, 2)"),
        ("SELECT a IN (1)", "SELECT a IN (f(1))"),
        ("SELECT a IN (1)", "SELECT a IN ((SELECT 1))"),
        ("SELECT a IN ((1, b))", "SELECT a IN ((1, c))"),
        ("SELECT a, b GROUP BY (1)", "SELECT a, b GROUP BY (2)"),
        ("DO $$BEGIN EXECUTE 'ANALYZE a'; END$$", "DO $$BEGIN EXECUTE 'ANALYZE b'; END$$"),
        ("DO 'run(a)' LANGUAGE plpython3u", "DO 'run(A)' LANGUAGE plpython3u"),
    ] {
        assert_ne!(fingerprint(&mut db, one), fingerprint(&mut db, other));
    }
    let function = "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; SELECT 2; END; TABLE t";
    assert_eq!(fingerprint(&mut db, function).split(" ; ").count(), 2);
}

#[test]
fn no_setting_changes_a_fingerprint() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    for setting in ["backslash_quote = off", "standard_conforming_strings = off", "client_encoding = SJIS"] {
        db.run(&format!("SET {setting}"));
        assert_eq!(fingerprint(&mut db, r"SELECT E'\'', '\'"), "select ? , ?", "{setting}");
        db.run("RESET ALL");
    }
}
