//! Shifting, strategies, rules and reports through SQL.

use crate::cluster::{Cluster, NIGHTLY};

#[test]
fn a_model_shifts_after_a_restart_and_outlives_its_parent() {
    let cluster = Cluster::new(&[]);
    cluster.connect().run(NIGHTLY);
    cluster.stop("fast");
    cluster.start();
    let mut db = cluster.connect();
    db.run("UPDATE wisedb.latencies SET latency = '1 hour'");
    db.expect(
        "SELECT goal, samples_reused < 100, vertices_expanded > 0 FROM wisedb.shift('nightly', 'tight', 0.4)",
        "max 7 min, hard|t|t",
    );
    db.expect(
        "SELECT goal, samples_reused FROM wisedb.shift('nightly', 'loose', goal => wisedb.max_goal('18 min'))",
        "max 18 min, hard|0",
    );
    db.expect("SELECT samples_reused FROM wisedb.shift('tight', 'again', goal => wisedb.max_goal('7 min'))", "100");
    db.run("DELETE FROM wisedb.models WHERE name = 'nightly'");
    db.expect(r#"SELECT name, vms FROM wisedb.models, wisedb.schedule_cost(name, '{"report": 2, "export": 2, "rollup": 2}') ORDER BY 1"#, "again|3\nloose|1\ntight|3");
}

#[test]
fn recommending_twice_is_harmless_and_spares_other_models() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    let recommend = "SELECT * FROM wisedb.recommend('nightly', 4)";
    let models = "SELECT name, goal, trained_at FROM wisedb.models ORDER BY 1";
    let (first, stored) = (db.text(recommend), db.text(models));
    assert_eq!((first.lines().count(), stored.lines().count()), (4, 4));
    db.expect(recommend, &first);
    db.expect(models, &stored);
    db.expect(r#"SELECT bool_and(abs(total_cost / 3000 / cost_per_query - 1) < 0.01 AND makespan <= worst_response + '3 min')
                 FROM wisedb.recommend('nightly', 4) r, wisedb.schedule_cost(r.model, '{"report": 1000, "export": 1000, "rollup": 1000}')"#, "t");
    db.expect(r#"SELECT wisedb.report('nightly', '{"report": 5}') LIKE '%Cost against goal%'"#, "t");

    let taken = db.text("SELECT min(name) FROM wisedb.models WHERE strategy_of = 'nightly'");
    db.run(&format!(
        "SELECT FROM wisedb.train('{taken}', wisedb.average_goal('1 hour'), samples => 1, replace => true); {recommend}"
    ));
    db.expect(&format!("SELECT goal FROM wisedb.models WHERE name = '{taken}'"), "average 1 h, hard");
}

#[test]
fn estimates_budgets_and_explanations() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    let (large, small) = (
        r#"'nightly', '{"report": 700, "export": 690, "rollup": 710}'"#,
        r#"'nightly', '{"report": 2, "export": 2, "rollup": 2}'"#,
    );
    db.expect(
        &format!(
            "SELECT abs(wisedb.estimate_cost({large}) / total_cost - 1) < 0.02 FROM wisedb.schedule_cost({large})"
        ),
        "t",
    );
    db.expect("SELECT wisedb.estimate_cost('nightly', '{}')", "0");
    db.expect(&format!("SELECT goal, vms FROM wisedb.fit_budget({small}, 0.018)"), "max 6 min, hard|3");
    db.expect(&format!("SELECT action, count(*), bool_and(e.condition = (SELECT condition FROM wisedb.explain('nightly') r WHERE r.rule = e.rule))
                        FROM wisedb.explain({small}) e GROUP BY 1 ORDER BY 1"), "place|6|t\nrent|2|t");
    db.expect(
        "SELECT round(sum(share)::numeric, 6), bool_or(action LIKE '%place report%') FROM wisedb.explain('nightly')",
        "1.000000|t",
    );
}
