//! Whose a row is, and whose rights its query runs with.

use crate::cluster::{Cluster, Db, succeed};
use crate::releases::install_release;
use crate::runner::{ONE_NODE, fleet, insert, keep, run_all};

const ROLES: &str = "
    CREATE ROLE alice LOGIN; CREATE ROLE bob LOGIN;
    SELECT wisedb.grant_access('alice', 'submit'), wisedb.grant_access('bob', 'submit')";
const REUSE_THE_NAMES: &str = "
    SELECT wisedb.revoke_access('bob'); DROP OWNED BY bob; DROP ROLE bob; ALTER ROLE alice RENAME TO alicia";
const MINE: &str = "SELECT string_agg(id::text, ' ' ORDER BY id) FROM wisedb.queue";

fn login(cluster: &Cluster, role: &str) -> Db {
    cluster.connect_to("postgres", role)
}

#[test]
fn rows_follow_a_role_and_not_its_name() {
    let (cluster, mut db) = fleet(&[]);
    db.run(&format!("{ROLES}; GRANT INSERT ON trace TO alice, bob"));
    for role in ["alice", "bob"] {
        insert(&mut login(&cluster, role), "query, result_table, keep_result", "'SELECT 1 AS n', 'trace', true");
    }
    db.run(&format!("{REUSE_THE_NAMES}; {ROLES}; GRANT INSERT ON trace TO alice, bob"));
    for (role, id) in [("alice", 1), ("bob", 2)] {
        let mut heir = login(&cluster, role);
        heir.expect(&format!("{MINE}; SELECT count(*) FROM wisedb.forecast"), "\n0");
        heir.refuses(&format!("SELECT wisedb.cancel({id})"), "42704", "another role");
        let child = format!("INSERT INTO wisedb.queue (model, template, after) VALUES ('m', 'job', '{{{id}}}')");
        heir.refuses(&child, "42704", "another role");
    }
    run_all(&cluster, &cluster, &[]);
    login(&cluster, "alicia").expect(&format!("{MINE}; SELECT wisedb.result(1)"), "1\n{\"n\": 1}");
    db.expect("SELECT who FROM trace", "alicia");
    db.expect(
        "SELECT submitted_by, submitter, state, left(error, 43) FROM wisedb.queue ORDER BY id",
        "alice|alicia|done|\nbob||failed|the role that submitted it has been dropped",
    );
    // A client that asks for every column in binary must still be served.
    assert_eq!(db.client.query("SELECT DISTINCT * FROM wisedb.queue", &[]).unwrap().len(), 2);

    db.run("UPDATE wisedb.queue SET submitted_by = 'alice' WHERE id = 2");
    let given = insert(&mut db, "submitted_by", "'alice'");
    login(&cluster, "alice").expect(MINE, &format!("2 {given}"));
}

#[test]
fn an_upgrade_and_a_dump_to_another_cluster_keep_each_row_with_its_role() {
    let old = Cluster::bare(&[]);
    let mut db = old.connect();
    install_release(&mut db, "0.2.0");
    db.run(&format!("CREATE ROLE runner; {ONE_NODE}; {ROLES}; CREATE ROLE absent"));
    db.run("INSERT INTO wisedb.queue (model, template, submitted_by) SELECT 'm', 'job', unnest('{alice, bob, absent}'::name[])");
    let old_dump = succeed(old.client("pg_dump").arg("--no-acl"));
    db.run("ALTER EXTENSION wisedb UPDATE");
    db.run(&format!("{REUSE_THE_NAMES}; {ROLES}"));
    let owners = "SELECT string_agg(submitter::text, ',' ORDER BY id) FROM wisedb.queue";
    db.expect(owners, "alicia,,absent");

    for (dump, expected) in [(old_dump, "alice,bob,"), (succeed(old.client("pg_dump").arg("--no-acl")), "alicia,,")] {
        let new = Cluster::bare(&[]);
        new.connect().run("CREATE ROLE bob; CREATE ROLE alice; CREATE ROLE alicia");
        new.psql("postgres", &dump);
        new.connect().expect(owners, expected);
    }
    db.run("CREATE TABLE copied (LIKE wisedb.queue)");
    let file = old.data.join("queue.bin").display().to_string();
    db.run(&format!("COPY wisedb.queue TO '{file}' BINARY; COPY copied FROM '{file}' BINARY"));
    db.expect(&owners.replace("wisedb.queue", "copied"), "alicia,,absent");
}

#[test]
fn a_query_on_a_standby_sees_no_more_of_the_queue_than_its_submitter() {
    let (cluster, mut db) = fleet(&[]);
    db.run(&format!("{ROLES}; SELECT wisedb.grant_access('runner', 'admin')"));
    let standby = cluster.standby();
    keep(&mut login(&cluster, "bob"), "SELECT 'only for bob' AS secret");
    run_all(&cluster, &standby, &[]);

    let bobs = "SELECT count(*) AS n FROM wisedb.queue WHERE submitted_by = 'bob'";
    let mut alice = login(&cluster, "alice");
    for sql in [
        bobs,
        &format!("RESET ALL; SET ROLE runner; SELECT wisedb._confine('bob'); {bobs}"),
        "SELECT count(*) AS n FROM wisedb._results WHERE query = 1",
        "SELECT count(*) AS n FROM wisedb.result(1)",
        "SELECT count(*) AS n FROM wisedb.wait(1)",
    ] {
        keep(&mut alice, sql);
    }
    keep(&mut db, bobs);
    run_all(&cluster, &standby, &[]);
    db.expect(
        "SELECT coalesce(left(error, 5), (SELECT r->>'n' FROM wisedb.result(id) r)) FROM wisedb.queue WHERE id > 1 ORDER BY id",
        "0\n0\n0\n42704\n42704\n1",
    );
}
