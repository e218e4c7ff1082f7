//! What users stored: dumps, standbys, rollbacks, damage and encodings.

use crate::cluster::{Cluster, NIGHTLY, succeed};
use crate::queue::{drain, place};
use crate::releases::fixture;

const GRANTS: &str = "
    SELECT relname || relacl::text FROM pg_class WHERE relnamespace = 'wisedb'::regnamespace AND relacl::text LIKE '%app%'
    UNION ALL SELECT attname || attacl::text FROM pg_attribute WHERE attacl::text LIKE '%app%'
    UNION ALL SELECT proname || proacl::text FROM pg_proc WHERE pronamespace = 'wisedb'::regnamespace
    UNION ALL SELECT nspacl::text FROM pg_namespace WHERE nspname = 'wisedb' ORDER BY 1";
const BATCH: &str = r#"'nightly', '{"report": 2, "export": 2, "rollup": 2}'"#;

#[test]
fn plain_and_parallel_restores_keep_everything_and_run_nothing_twice() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(&fixture("populate.sql"));
    db.run("CREATE ROLE app; SELECT wisedb.grant_access('app', level) FROM unnest('{read, submit, execute}'::text[]) level");
    let (contents, grants) = (db.text(&fixture("contents.sql")), db.text(GRANTS));
    let archive = cluster.data.join("archive");
    succeed(cluster.client("pg_dump").args(["-Fc", "-f"]).arg(&archive));
    for name in ["plain", "parallel"] {
        db.run(&format!("CREATE DATABASE {name}"));
    }
    cluster.psql("plain", &succeed(&mut cluster.client("pg_dump")));
    succeed(cluster.client("pg_restore").args(["--exit-on-error", "-j", "4", "-d", "parallel"]).arg(&archive));

    for name in ["plain", "parallel"] {
        let mut restored = cluster.connect_to(name, "postgres");
        restored.expect(&fixture("contents.sql"), &contents);
        restored.expect(GRANTS, &grants);
        restored.expect(
            "SELECT status FROM wisedb.record_latencies('medium', 'export') WHERE template = 'report'",
            "unchanged",
        );
        restored.expect("INSERT INTO wisedb.queue (model, template) VALUES ('mean', 'report') RETURNING id", "7");
        drain(&mut restored);
        restored.expect(
            "SELECT state, count(*), max(attempts) FROM wisedb.queue GROUP BY 1 ORDER BY 1",
            "cancelled|1|0\ndone|5|1\nfailed|1|1",
        );
    }
}

#[test]
fn planning_works_on_a_standby_and_in_a_read_only_transaction() {
    let primary = Cluster::new(&[]);
    let mut db = primary.connect();
    db.run(NIGHTLY);
    let standby = primary.standby();
    db.run("SET default_transaction_read_only = on");
    for mut db in [db, standby.connect()] {
        db.expect(&format!("SELECT vms FROM wisedb.schedule_cost({BATCH})"), "2");
        db.run(&format!("SELECT wisedb.report({BATCH}), wisedb.estimate_cost({BATCH}), wisedb.fit_budget({BATCH}, 1), wisedb.explain({BATCH})"));
        db.run(r#"SELECT wisedb.simulate('nightly', '[{"at": 0, "template": "report"}]'); SELECT FROM wisedb.status, wisedb.fleet, wisedb.drift"#);
        db.messages();
        assert_eq!(db.error("SELECT wisedb.train('new', wisedb.max_goal('1 h'))").code().code(), "25006");
        assert_eq!(db.messages(), "", "it is refused before any training");
    }
}

#[test]
fn a_model_is_never_stale_after_a_retrain_or_a_rollback() {
    let cluster = Cluster::new(&[]);
    let (mut db, mut other) = (cluster.connect(), cluster.connect());
    db.run(NIGHTLY);
    let vms = format!("SELECT vms FROM wisedb.schedule_cost({BATCH})");
    let loosen = "SELECT FROM wisedb.train('nightly', wisedb.max_goal('1 h'), samples => 5, replace => true)";
    other.expect(&vms, "2");
    db.expect(
        &format!("BEGIN; SAVEPOINT before; {loosen}; {vms}; ROLLBACK TO before; {vms}; {loosen}; {vms}"),
        "1\n2\n1",
    );
    other.expect(&vms, "2");
    db.run("COMMIT");
    other.expect(&vms, "1");
}

#[test]
fn a_damaged_or_newer_model_gives_an_error_and_fails_only_its_own_rows() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    let split = |then: &str| {
        format!(
            r#"tree = '[{{"split": {{"feature": "wait_time", "at_most": 1, "then": {then}, "otherwise": 1}}}}, {{"leaf": {{"actions": [], "decisions": 0}}}}]'"#
        )
    };
    for (damage, call) in [
        (split("0"), "schedule"),
        (split("99"), "schedule"),
        ("tree = '[]'".into(), "schedule"),
        (r#"tree = '[{"leaf": {"actions": [{"rent": 7}], "decisions": 0}}]'"#.into(), "explain"),
        ("snapshot = '7'".into(), "schedule_cost"),
        ("snapshot = jsonb_set(snapshot, '{templates,0,latencies,0}', '0')".into(), "schedule"),
        ("snapshot = jsonb_set(snapshot, '{vm_types,0,price_per_hour}', '\"free\"')".into(), "schedule"),
        ("snapshot = jsonb_set(snapshot, '{group_of,0}', '4000000000')".into(), "report"),
        ("costs = '[]'".into(), "estimate_cost"),
    ] {
        db.run(&format!("BEGIN; UPDATE wisedb.models SET {damage}; SELECT FROM wisedb.status; SELECT * FROM wisedb.fleet; SELECT * FROM wisedb.drift"));
        db.refuses(&format!("SELECT wisedb.{call}({BATCH})"), "22000", "damaged");
        db.run("ROLLBACK");
    }
    db.refuses(
        "UPDATE wisedb.models SET samples = '[[true, [[0, 9]]]]'; SELECT wisedb.shift('nightly', 'new', 0.1)",
        "22000",
        "samples",
    );

    db.run("SELECT FROM wisedb.shift('nightly', 'newer', 0.1); UPDATE wisedb.models SET format_version = 2, tree = '{}' WHERE name = 'newer'");
    db.refuses("SELECT wisedb.explain('newer')", "0A000", "format version 2");
    db.run("INSERT INTO wisedb.queue (model, template) VALUES ('newer', 'report')");
    place(&mut db);
    db.expect("SELECT state, error LIKE '%format version 2%' FROM wisedb.queue WHERE model = 'newer'", "failed|t");
}

#[test]
fn names_with_quotes_accents_and_other_scripts_work_in_any_encoding() {
    let cluster = Cluster::bare(&[]);
    for (encoding, name) in [("UTF8", "l'été \"夜間\" \\ отчёт, {x}"), ("LATIN1", "l'été \"größer\" \\ ñ, {x}")]
    {
        cluster.connect().run(&format!("CREATE DATABASE \"{encoding}\" ENCODING '{encoding}' TEMPLATE template0"));
        let mut db = cluster.connect_to(encoding, "postgres");
        let literal = format!("'{}'", name.replace('\'', "''"));
        let with_name = |sql: &str| sql.replace("NAME", &literal);
        db.run(&with_name(
            "CREATE EXTENSION wisedb;
             INSERT INTO wisedb.vm_types VALUES (NAME, 1);
             INSERT INTO wisedb.templates VALUES (NAME, format('SELECT %I FROM t WHERE a = 1', NAME));
             SELECT FROM wisedb.import_latencies(convert_to(format(E'template,vm_type,latency\\n\"%s\",\"%1$s\",60', replace(NAME, '\"', '\"\"')), 'UTF8'));
             SELECT FROM wisedb.train(NAME, wisedb.per_query_goal(deadlines => jsonb_build_object(NAME, 200)), ARRAY[NAME], ARRAY[NAME], samples => 5);
             SELECT FROM wisedb.retrain(NAME), wisedb.recommend(NAME);
             INSERT INTO wisedb.queue (model, query) VALUES (NAME, format('select %I from t where a = 2', NAME));
             INSERT INTO wisedb.queue (model, template) VALUES (NAME, 'où')",
        ));
        db.expect(
            &with_name("SELECT vm_type, template FROM wisedb.schedule(NAME, jsonb_build_object(NAME, 1))"),
            &format!("{name}|{name}"),
        );
        db.expect(&with_name("SELECT bool_or(strpos(action, NAME) > 0), wisedb.report(NAME, '{}') LIKE '%l&#39;&#233;t%' FROM wisedb.explain(NAME)"), "t|t");
        db.refuses(&with_name("SELECT wisedb.explain(NAME || '!')"), "42704", name);
        db.wait_for(
            "SELECT v.vm_type, left(error, 13) FROM wisedb.queue q LEFT JOIN wisedb.vms v ON v.id = vm ORDER BY q.id",
            &format!("{name}|\n|template \"où\""),
        );
    }
    let mut db = cluster.connect_to("LATIN1", "postgres");
    let foreign =
        "SELECT wisedb.import_latencies('template,vm_type,latency\nq,'::bytea || '\\xe5a49c'::bytea || ',1'::bytea)";
    db.refuses(foreign, "42704", "line 2");
}
