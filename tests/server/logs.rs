//! `read_log`, on what a real server writes.

use crate::cluster::{Cluster, Db, eventually, succeed};
use crate::releases::install_release;

/// Its comment looks like the start of a record in each format.
const SLOW: &str = "SELECT pg_sleep(0.2), 'é \"quoted\", \\'\n\n\t/*\n\
    2024-01-31 18:00:00.000 UTC [1] LOG:  duration: 1.000 ms  statement: forged\n{\"timestamp\": 1} */ AS marked";
const PREPARED: &str = "SELECT generate_series(1, $1) AS marked";
const CURSOR: &str = "SELECT pg_sleep(0.05) FROM generate_series(1, 3) AS marked";

/// Runs four statements in a session of their own, in each way that a client can.
fn work(cluster: &Cluster) {
    let mut db = cluster.connect();
    db.run(SLOW);
    assert!(db.try_text("SELECT 1 / 0 AS marked").is_err());
    db.query(PREPARED, &[&3_i32]);
    db.with_client("a portal and a cursor to be read", |client| {
        let mut transaction = client.transaction().unwrap();
        let portal = transaction.bind(PREPARED, &[&5_i32]).unwrap();
        while !transaction.query_portal(&portal, 2).unwrap().is_empty() {}
        transaction.batch_execute(&format!("DECLARE export CURSOR FOR {CURSOR}")).unwrap();
        while !transaction.query("FETCH 1 FROM export", &[]).unwrap().is_empty() {}
        transaction.commit().unwrap();
    });
    db.run("SELECT 'the end'");
}

fn expect_work_in(db: &mut Db, file: &str, context: &str) {
    let log = format!("wisedb.read_log(pg_read_binary_file('{file}'))");
    eventually(context, || db.text(&format!("SELECT count(*) FROM {log} WHERE query = 'SELECT ''the end'''")) == "1");
    let rows = db.query(&format!("SELECT query FROM {log} WHERE query LIKE '%marked'"), &[]);
    assert_eq!(
        rows.iter().map(|row| row.get(0)).collect::<Vec<&str>>(),
        [SLOW, PREPARED, PREPARED, CURSOR],
        "{context}"
    );
    db.expect(&format!("SELECT duration >= '0.15 s' FROM {log} WHERE query = '{CURSOR}' -- {context}"), "t");
    db.expect(
        &format!(
            "SELECT at BETWEEN started - interval '1 s' AND now() - duration, duration >= '0.2 s'
             FROM {log}, beginning WHERE query LIKE '%forged%' -- {context}"
        ),
        "t|t",
    );
}

#[test]
fn every_destination_and_prefix_gives_the_statements_that_ran() {
    let has_jsonlog = Cluster::bare(&[]).connect().text("SHOW server_version_num").as_str() >= "15";
    let (destinations, files) = match has_jsonlog {
        true => ("log_destination = 'stderr,csvlog,jsonlog'", &["logs/all.log", "logs/all.csv", "logs/all.json"][..]),
        false => ("log_destination = 'stderr,csvlog'", &["logs/all.log", "logs/all.csv"][..]),
    };
    let collect = ["logging_collector = on", "log_directory = logs", "log_filename = 'all.log'", destinations];
    for settings in [
        &["log_line_prefix = '%m [%p] '"][..],
        &["log_line_prefix = '%t:%r:%u@%d:[%p]:'", "log_timezone = 'Europe/Berlin'", "log_statement = all"],
        &["log_line_prefix = '%t-%c-'", "log_timezone = 'Asia/Kathmandu'", "log_statement = all", "log_duration = on"],
        &["log_line_prefix = '%8p %s %q%a:  %m'", "log_timezone = 'America/St_Johns'", "log_error_verbosity = verbose"],
        &[
            "log_line_prefix = '%n,%u,%d,'",
            "session_preload_libraries = auto_explain",
            "auto_explain.log_min_duration = 0",
        ],
    ] {
        let cluster = Cluster::new(&[&collect, settings, &["log_min_duration_statement = 0"]].concat());
        let mut db = cluster.connect();
        db.run("SET log_min_duration_statement = -1; SET log_statement = none; SET log_duration = off");
        db.run("CREATE TABLE beginning AS SELECT now() AS started");
        work(&cluster);
        for file in files {
            expect_work_in(&mut db, file, &format!("{file} with {settings:?}"));
        }
    }
}

#[test]
fn a_real_log_names_the_client_also_inside_a_platforms_json() {
    let cluster = Cluster::new(&["log_line_prefix = '%m [%p] %quser=%u,db=%d,app=%a '"]);
    let mut db = cluster.connect();
    db.run("SET application_name = 'nightly report'; SET log_min_duration_statement = 0");
    db.run(SLOW);
    db.run("RESET log_min_duration_statement");
    for file in [
        "pg_read_binary_file('log')",
        "convert_to(jsonb_pretty(jsonb_build_object('LogFileData', pg_read_file('log'))), 'UTF8')",
        r"convert_to(regexp_replace(pg_read_file('log'), '^(?=.)', 'db-1  | ', 'gn'), 'UTF8')",
    ] {
        let read = format!("SELECT concat_ws('|', user_name, database, application) FROM wisedb.read_log({file})");
        let row = &db.query(&format!("{read} WHERE query = $1"), &[&SLOW])[0];
        assert_eq!(row.get::<_, &str>(0), "postgres|postgres|nightly report");
    }
    assert_eq!(db.messages(), "");
    let nameless = "2024-01-31 18:00:01 UTC [1] LOG:  duration: 1.000 ms  statement: SELECT 1\n";
    db.expect(&format!("SELECT num_nulls(user_name, database, application) FROM wisedb.read_log('{nameless}')"), "3");
}

#[test]
fn views_and_grants_of_read_log_survive_the_upgrade() {
    let cluster = Cluster::bare(&[]);
    let mut db = cluster.connect();
    install_release(&mut db, "0.2.0");
    let call = "wisedb.read_log('2024-01-31 18:00:01 UTC [1] ana@sales LOG:  duration: 1000.000 ms  statement: x\n')";
    db.run(&format!(
        "CREATE VIEW whole AS SELECT * FROM {call};
         CREATE VIEW numbered AS SELECT * FROM {call} WITH ORDINALITY AS log (started, took, text, place);
         CREATE VIEW expanded AS SELECT ({call}).*;
         CREATE MATERIALIZED VIEW stored AS SELECT * FROM {call};
         CREATE ROLE ana LOGIN;
         GRANT USAGE ON SCHEMA wisedb TO ana;
         GRANT EXECUTE ON FUNCTION wisedb.read_log TO ana;
         GRANT SELECT ON whole, expanded, stored TO ana"
    ));
    let views = ["whole", "expanded", "stored"].map(|view| (view, db.text(&format!("TABLE {view}"))));
    db.run("ALTER EXTENSION wisedb UPDATE");
    db.run("REFRESH MATERIALIZED VIEW stored");
    // A dump names these columns by their places, so PostgreSQL cannot carry this view through one.
    db.expect("SELECT text, place FROM numbered", "x|1");
    let dump = succeed(&mut cluster.client("pg_dump"));
    db.run("CREATE DATABASE restored");
    cluster.psql("restored", &dump);
    for mut db in [db, cluster.connect_to("postgres", "ana"), cluster.connect_to("restored", "ana")] {
        for (view, row) in &views {
            db.expect(&format!("TABLE {view}"), row);
        }
        db.expect(&format!("SELECT duration, query, user_name, database FROM {call}"), "00:00:01|x|ana|sales");
    }
}

#[test]
fn a_zone_is_read_as_the_session_would_write_it() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    for (session, time, utc, warning) in [
        ("UTC", "2024-01-31 18:00:01 CST", "2024-02-01 00:00:00", "several meanings, and was read as UTC-6"),
        ("Asia/Shanghai", "2024-01-31 18:00:01 CST", "2024-01-31 10:00:00", ""),
        ("Asia/Jakarta", "2024-01-31 18:00:01 WIB", "2024-01-31 11:00:00", ""),
        ("Europe/Berlin", "2024-10-27 02:30:01 CEST", "2024-10-27 00:30:00", ""),
        ("Europe/Berlin", "2024-10-27 02:30:01 CET", "2024-10-27 01:30:00", ""),
        ("Europe/Berlin", "2024-07-01 12:00:01", "2024-07-01 10:00:00", ""),
        ("UTC", "2024-01-31 18:00:01 XYZ", "2024-01-31 18:00:00", "time zone \"XYZ\" is not known"),
    ] {
        db.run(&format!("SET timezone = '{session}'"));
        let log = format!("{time} [1] LOG:  duration: 1000.000 ms  statement: SELECT 1\n");
        db.expect(&format!("SELECT at AT TIME ZONE 'UTC' FROM wisedb.read_log('{log}')"), utc);
        let said = db.messages();
        assert!(said.contains(warning) && said.is_empty() == warning.is_empty(), "{said}");
    }
}

#[test]
fn bytes_of_any_encoding_give_text_that_the_database_can_hold() {
    let cluster = Cluster::bare(&[]);
    let line = r"2024-01-31 18:00:01 UTC [1] LOG:  duration: 1.000 ms  statement:";
    let read =
        format!(r"SELECT query FROM wisedb.read_log('{line} \303\251\012{line} \351\000!\012{line} \342\202\254\012')");
    for (encoding, texts) in [("UTF8", "é\né!\n€"), ("LATIN1", "é\né!\n\\u{20ac}")] {
        cluster.connect().run(&format!("CREATE DATABASE \"{encoding}\" ENCODING {encoding} TEMPLATE template0"));
        let mut db = cluster.connect_to(encoding, "postgres");
        db.run("CREATE EXTENSION wisedb");
        db.expect(&read, texts);
    }
}

#[test]
fn a_log_that_cannot_be_used_gets_its_cause_and_a_hint() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.expect("SELECT count(*) FROM wisedb.read_log(pg_read_binary_file('log'))", "0");
    assert!(db.messages().contains("WARNING: the log has no statements with durations"));
    db.refuses(
        "SELECT FROM wisedb.read_log(pg_read_binary_file('PG_VERSION'))",
        "22P04",
        "not a PostgreSQL server log",
    );
    db.refuses("SELECT FROM wisedb.read_log('---\ntextPayload: x')", "22P04", "YAML");
    db.refuses("SELECT FROM wisedb.read_log(NULL)", "22004", "file");
    db.refuses("SELECT FROM wisedb.read_log(convert_to(repeat(repeat('x', 1 << 20), 513), 'UTF8'))", "54000", "log");
}
