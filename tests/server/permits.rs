//! Limiting a model, a class and the use of deadlines to certain roles.

use crate::classes::team;

fn insert(class: &str, deadline: &str) -> String {
    format!("INSERT INTO wisedb.queue (model, template, class, deadline) VALUES ('bi', 'glance', {class}, {deadline})")
}

#[test]
fn a_permit_keeps_other_roles_out_and_lets_its_members_in() {
    let (cluster, mut db) = team();
    db.run(
        "CREATE ROLE team; CREATE ROLE alice LOGIN IN ROLE team; CREATE ROLE bob LOGIN; CREATE ROLE boss LOGIN;
         SELECT wisedb.grant_access(name, 'submit') FROM unnest('{alice, bob}'::name[]) name;
         SELECT wisedb.grant_access('boss', 'admin')",
    );
    let [mut alice, mut bob, mut boss] = ["alice", "bob", "boss"].map(|role| cluster.connect_to("postgres", role));
    let (plain, urgent, hurried) =
        (insert("NULL", "NULL"), insert("'dashboards'", "NULL"), insert("NULL", "now() + '1 h'"));
    bob.run(&[&plain, &urgent, &hurried].map(String::as_str).join(";"));
    bob.refuses("INSERT INTO wisedb.queue (model, template, class) VALUES ('bi', 'glance', 'mine')", "42704", "mine");
    for table in ["permits", "classes", "class_rules"] {
        assert_eq!(bob.error(&format!("DELETE FROM wisedb.{table}")).code().code(), "42501");
    }

    boss.run("INSERT INTO wisedb.permits (model, role, class) VALUES ('bi', 'team', 'dashboards')");
    bob.refuses(&urgent, "42501", r#"role "bob" may not use class "dashboards" of model "bi""#);
    boss.refuses(
        r#"SELECT wisedb.enqueue('bi', '{"jobs": [{"template": "glance", "class": "dashboards"}]}')"#,
        "42501",
        "boss",
    );
    boss.run("INSERT INTO wisedb.permits (model, role, deadline) SELECT 'bi', rolname, true FROM pg_roles WHERE rolname = 'alice'");
    bob.refuses(&hurried, "42501", "deadlines of its own");
    bob.run(&format!("{plain}; {}", insert("'pipeline'", "NULL")));
    boss.run("INSERT INTO wisedb.permits (model, role) VALUES ('bi', 'team')");
    for sql in [&plain, "INSERT INTO wisedb.inbox (model, template) VALUES ('bi', 'glance')"] {
        bob.refuses(sql, "42501", r#"may not use model "bi""#);
    }
    for permitted in [&mut alice, &mut db] {
        permitted.run(&insert("'dashboards'", "now() + '1 h'"));
    }

    // A permit follows its role's new name, and passes to no later role of the old one.
    db.run("ALTER ROLE team RENAME TO crew; CREATE ROLE team ROLE bob");
    alice.run(&urgent);
    bob.refuses(&plain, "42501", "bob");
    db.run("DROP ROLE crew");
    alice.refuses(&plain, "42501", "alice");
    boss.refuses("INSERT INTO wisedb.permits (model, role) VALUES ('bi', 'crew')", "42704", "role does not exist");
    boss.refuses("INSERT INTO wisedb.permits VALUES ('bi', 'bob', 'nope')", "42704", r#"class "nope""#);
    boss.run("DELETE FROM wisedb.permits WHERE role::text = ''");
    bob.run(&urgent);
}
