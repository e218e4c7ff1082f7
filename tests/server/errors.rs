//! Bad input gets a SQLSTATE, the offending value and a hint.

use crate::cluster::{Cluster, NIGHTLY};

#[test]
fn bad_arguments_are_refused_and_change_nothing() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    let train = |more: &str| format!("train('new', wisedb.max_goal('9 min'), {more})");
    for (call, code, naming) in [
        ("max_goal('-1 s')".to_string(), "22023", "-1 s"),
        ("max_goal('0')".into(), "22023", "0 s"),
        ("max_goal('100 years')".into(), "22023", "3650 days"),
        ("max_goal(NULL)".into(), "22004", "deadline"),
        ("max_goal('1 min', 'NaN')".into(), "22023", "NaN"),
        ("average_goal('1 min', penalty_per_miss => 'Infinity')".into(), "22023", "inf"),
        ("percentile_goal(95, '1 min')".into(), "22023", "95"),
        ("per_query_goal()".into(), "22023", "factor"),
        ("per_query_goal(-2)".into(), "22023", "-2"),
        ("per_query_goal(deadlines => '[1]')".into(), "22023", "[1]"),
        (r#"per_query_goal(deadlines => '{"report": "soon"}')"#.into(), "22023", "soon"),
        (r#"train('new', wisedb.per_query_goal(deadlines => '{"report": 60}'))"#.into(), "22023", "export"),
        (r#"train('new', wisedb.per_query_goal(2, '{"nope": 60}'))"#.into(), "42704", "nope"),
        ("train('new', 'whenever')".into(), "22023", "whenever"),
        ("train('new', NULL)".into(), "22004", "goal"),
        ("train('', wisedb.max_goal('9 min'))".into(), "22023", "name"),
        ("train('nightly', wisedb.max_goal('9 min'))".into(), "42710", "nightly"),
        (train("templates => '{nope}'"), "42704", "nope"),
        (train("templates => '{NULL}'"), "42704", "NULL"),
        (train("templates => '{}'"), "22023", "no templates"),
        (train("vm_types => '{nope}'"), "42704", "nope"),
        (train("samples => 0"), "22023", "0"),
        (train("samples => 2000000000"), "54000", "2000000000"),
        (train("sample_size => 51"), "54000", "51"),
        (train("headroom => 'NaN'"), "22023", "NaN"),
        ("schedule('nope', '{}')".into(), "42704", "nope"),
        ("schedule(NULL, '{}')".into(), "22004", "model"),
        ("schedule('nightly', '{}', 'magic')".into(), "22023", "magic"),
        ("schedule('nightly', '\"report\"')".into(), "22023", "report"),
        ("schedule('nightly', '{\"report\": 2.5}')".into(), "22023", "2.5"),
        ("schedule_cost('nightly', '{\"nope\": 1}')".into(), "42704", "nope"),
        ("schedule_cost('nightly', '{\"report\": 1e30}')".into(), "54000", "10000000"),
        ("shift('nightly', 'new')".into(), "22023", "exactly one"),
        ("shift('nightly', 'new', 0.1, wisedb.max_goal('5 min'))".into(), "22023", "exactly one"),
        ("shift('nightly', 'new', 40)".into(), "22023", "40"),
        ("shift('nightly', 'new', goal => wisedb.average_goal('5 min'))".into(), "22023", "average"),
        ("recommend('nightly', 0)".into(), "22023", "0"),
        ("fit_budget('nightly', '{\"report\": 1}', -1)".into(), "22023", "-1"),
        ("fit_budget('nightly', '{\"report\": 9}', 0.001)".into(), "22023", "0.001"),
    ] {
        db.refuses(&format!("SELECT * FROM wisedb.{call}"), code, naming);
    }
    db.run("INSERT INTO wisedb.latencies (template, vm_type) VALUES ('homeless', 'medium')");
    db.refuses(&format!("SELECT * FROM wisedb.{}", train("samples => 1")), "22023", "homeless");
    db.expect("SELECT name FROM wisedb.models", "nightly");
}

#[test]
fn the_tables_reject_nonsense() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    for change in [
        "price_per_hour = -1",
        "price_per_hour = 'NaN'",
        "startup_cost = 'Infinity'",
        "boot_time = '-1 s'",
        "min_billed = '-1 s'",
        "max_vms = 0",
        "name = ''",
    ] {
        assert_eq!(db.error(&format!("UPDATE wisedb.vm_types SET {change}")).code().code(), "23514", "{change}");
    }
    for change in ["latency = '0'", "latency = '-1 s'", "stddev = '-1 s'", "calls = -1"] {
        assert_eq!(db.error(&format!("UPDATE wisedb.latencies SET {change}")).code().code(), "23514", "{change}");
    }
    db.refuses("INSERT INTO wisedb.latencies VALUES ('report', 'huge', '1 s')", "23503", "huge");
    db.expect(
        "UPDATE wisedb.templates SET name = 'summary' WHERE name = 'report'; SELECT count(*) FROM wisedb.templates",
        "3",
    );
    let templates = "SELECT string_agg(template, ' ' ORDER BY template) FROM wisedb.latencies";
    db.expect(&format!("DELETE FROM wisedb.templates WHERE name = 'export'; {templates}"), "rollup summary");
    db.expect(&format!("TRUNCATE wisedb.vm_types; {templates}"), "");
}

#[test]
fn optimal_says_when_it_cannot_prove_a_plan() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    let distinct = "(SELECT jsonb_agg(jsonb_build_object('latency', 136 + n * 0.334)) FROM generate_series(1, 400) n)";
    db.refuses(
        &format!("SELECT * FROM wisedb.schedule_cost('nightly', {distinct}, 'optimal')"),
        "54000",
        "400 queries",
    );
}
