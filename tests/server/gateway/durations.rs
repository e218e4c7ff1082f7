//! How the gateway comes to know which reads are heavy.

use super::raw::Raw;
use super::site::{Site, WHERE};
use crate::cluster::eventually;

/// The planner takes `nap` to be cheap, and `bluff` to be dear.
const SCHEMA: &str = "
    CREATE FUNCTION nap(seconds float8) RETURNS int STABLE LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_sleep(seconds); RETURN 1; END';
    CREATE FUNCTION bluff(n int) RETURNS int STABLE COST 1e12 LANGUAGE plpgsql AS 'BEGIN RETURN n; END'";

/// Where it ran, and what its duration was taken from.
fn traced(client: &mut Raw, sql: &str) -> String {
    let answer = client.ask(sql);
    let (notice, row) = answer.split_once('\n').unwrap();
    format!("{} {}", &row[..1], notice.rsplit(", ").next().unwrap())
}

#[test]
fn a_statement_is_judged_by_its_plan_and_then_by_its_runs_through_any_gateway() {
    let mut site = Site::new(SCHEMA);
    let gateway = site.gateway(&[]);
    let mut client = gateway.connect();
    client.run("SET wisedb.trace = on");
    assert_eq!(traced(&mut client, &format!("{WHERE}, bluff(1)")), "t by its plan");
    assert_eq!(traced(&mut client, &format!("{WHERE}, nap(1.1)")), "f by its plan");
    assert_eq!(traced(&mut client, &format!("{WHERE}, nap(1.2)")), "t by its last runs");
    site.db.expect("SELECT latency > '1 s', query ~ 'nap.1.2' FROM wisedb.queue WHERE id = 2", "t|t");
    eventually("a quick statement to stay", || {
        traced(&mut client, &format!("{WHERE}, bluff(2)")) == "f by its last runs"
    });

    site.rows("id");
    site.db.run(&format!(
        "INSERT INTO wisedb.templates (name, query) VALUES ('known', '{WHERE}, 1 + 1');
         INSERT INTO wisedb.latencies VALUES ('known', 'node', '1 min')"
    ));
    let another = site.gateway(&[]);
    let mut client = another.connect();
    client.run("SET wisedb.trace = on");
    for sql in ["nap(0)", "2 + 3"] {
        assert_eq!(traced(&mut client, &format!("{WHERE}, {sql}")), "t by what the queue has measured");
    }
    assert!(site.rows("state, template").ends_with("done|known"));
}

#[test]
fn constants_that_make_a_heavy_statement_light_keep_it_at_home() {
    let mut site = Site::new(SCHEMA);
    let sql = |rows: u32| format!("{WHERE}, count(*) FROM generate_series(1, {rows})");
    site.db.run(&format!(
        "INSERT INTO wisedb.templates (name, query) VALUES ('known', '{}');
         INSERT INTO wisedb.latencies VALUES ('known', 'node', '1 min')",
        sql(1)
    ));
    let gateway = site.gateway(&[]);
    let mut client = gateway.connect();
    client.run("SET wisedb.trace = on");
    assert_eq!(traced(&mut client, &sql(1_000_000)), "t by what the queue has measured");
    assert_eq!(traced(&mut client, &sql(10)), "f by its plan");
}

#[test]
fn the_tree_learns_from_other_statements_what_plan_costs_mean() {
    let site = Site::new(SCHEMA);
    let gateway = site.gateway(&[]);
    let (mut client, mut count) = (gateway.connect(), 0);
    client.run("SET wisedb.trace = on");
    let mut unseen = || {
        count += 1;
        traced(&mut client, &format!("{WHERE}, bluff(1) AS column_{count}"))
    };
    assert_eq!(unseen(), "t by its plan");
    eventually("such a statement to stay at first sight", || unseen() == "f by its plan");
}
