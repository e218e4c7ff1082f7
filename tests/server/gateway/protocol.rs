//! The corners of the protocol, with statements on a replica.

use super::site::{ALL, Site, WHERE, running};

const SCHEMA: &str = "
    CREATE TABLE t AS SELECT n FROM generate_series(1, 9) n;
    CREATE FUNCTION loud(n int) RETURNS int STABLE LANGUAGE plpgsql AS $$BEGIN RAISE NOTICE 'at %', n; RETURN n; END$$";
const ROWS: &str = "SELECT pg_is_in_recovery(), n FROM t WHERE n > $1 ORDER BY n";
const CANCELLED: &str = "ERROR 57014 canceling statement due to user request";

#[test]
fn a_portal_is_read_from_the_replica_a_fetch_at_a_time() {
    let mut site = Site::new(SCHEMA);
    let gateway = site.gateway(&ALL);
    let mut client = gateway.connect();
    client.extended("BEGIN", &[]).parse("s", ROWS).bind("c", "s", &["2"], false).execute("c", 2).sync();
    assert_eq!(client.lines()[4..], ["1", "2", "row t|3", "row t|4", "s", "ready T"]);
    // It does not wait for a second slot while it holds one.
    client.expect(WHERE, "f");
    client.run("DELETE FROM t");
    client.run("MOVE 2 IN c");
    assert_eq!(client.execute("c", 1).sync().answer(), "t|7");
    site.db.expect("SELECT state FROM wisedb.queue", "running");
    assert_eq!(client.execute("c", 5).sync().lines(), ["row t|8", "row t|9", "C SELECT 2", "ready T"]);
    assert_eq!(site.rows("state, row_count"), "done|5");
    assert_eq!(client.execute("c", 0).sync().lines(), ["C SELECT 0", "ready T"]);
    client.run("ROLLBACK");

    for end in ["COMMIT", "ROLLBACK", "COMMIT AND CHAIN"] {
        client.run("BEGIN");
        assert_eq!(client.bind("c", "s", &["0"], false).execute("c", 1).sync().answer(), "t|1");
        client.run(end);
        assert!(site.rows("state, row_count").ends_with("done|1"));
        assert_eq!(client.execute("c", 1).sync().answer(), r#"ERROR 34000 portal "c" does not exist"#);
        client.run("ROLLBACK");
    }
}

#[test]
fn a_setting_that_changes_between_fetches_shapes_the_later_rows() {
    let site = Site::new(SCHEMA);
    let gateway = site.gateway(&ALL);
    let mut client = gateway.connect();
    client.run("BEGIN");
    client.parse("", "SELECT pg_is_in_recovery(), date '2020-01-01' + n FROM t").bind("c", "", &[], false);
    assert_eq!(client.execute("c", 1).sync().answer(), "t|2020-01-02");
    for (command, row) in [("SAVEPOINT s; SET DateStyle = German", "t|03.01.2020"), ("ROLLBACK TO s", "t|2020-01-04")] {
        client.run(command);
        assert_eq!(client.execute("c", 1).sync().answer(), row);
    }
}

#[test]
fn a_name_always_means_the_statement_that_home_has() {
    let site = Site::new(SCHEMA);
    let gateway = site.gateway(&ALL);
    let mut client = gateway.connect();
    let run = |client: &mut super::raw::Raw, name| client.bind("", name, &[], false).execute("", 0).sync().answer();
    client.parse("s", "SELECT pg_is_in_recovery(), 'first'").sync().answer();
    assert!(client.parse("s", "SELECT 'refused'").sync().answer().starts_with("ERROR 42P05"));
    assert_eq!(run(&mut client, "s"), "t|first");
    assert!(run(&mut gateway.connect(), "s").starts_with("ERROR 26000"));
    client.run("DEALLOCATE s; PREPARE s AS SELECT 'second'");
    assert_eq!(run(&mut client, "s"), "second");
    client.parse("", "SELECT 'kept'").execute("none", 0).parse("", "SELECT 'skipped'").sync().answer();
    assert_eq!(run(&mut client, ""), "kept");
    client.expect("SELECT name FROM pg_prepared_statements UNION ALL SELECT name FROM pg_cursors", "s");
}

#[test]
fn a_pipeline_keeps_its_order_and_its_one_transaction() {
    let site = Site::new(SCHEMA);
    let gateway = site.gateway(&ALL);
    let mut client = gateway.connect();
    let count = "SELECT pg_is_in_recovery(), count(*) FROM t";
    client.extended(count, &[]).extended("DELETE FROM t", &[]).extended(count, &[]).extended("SELECT 1 / 0", &[]);
    client.extended(count, &[]).sync().extended(count, &[]).sync().query(count);
    assert_eq!([(); 3].map(|()| client.answer()), ["t|9\nf|0\nERROR 22012 division by zero", "t|9", "t|9"]);
    client.extended("SELECT loud(1) / (n - 1) FROM t", &[]).extended("DELETE FROM t", &[]).sync();
    assert_eq!(client.answer(), "NOTICE 00000 at 1\nERROR 22012 division by zero");
    client.expect(count, "t|9");
}

#[test]
fn large_messages_and_copies_pass_both_ways() {
    let site = Site::new("CREATE TABLE t (line text)");
    let gateway = site.gateway(&ALL);
    let (mut client, long) = (gateway.connect(), "x".repeat(5 << 20));
    assert_eq!(client.extended("SELECT length($1)", &[&long]).sync().answer(), long.len().to_string());
    client.extended("COPY t FROM STDIN", &[]).sync().message(b'd', &long).message(b'd', "\nshort\n");
    assert_eq!(client.message(b'c', "").sync().lines()[4..], ["C COPY 2", "ready I"]);
    assert!(client.ask("SELECT pg_is_in_recovery(), line FROM t") == format!("t|{long}\nt|short"));
    assert!(client.ask("COPY t TO STDOUT") == format!("{long}\\n\nshort\\n"));
    client.query("COPY t FROM STDIN").message(b'f', "no more\0");
    assert!(client.answer().starts_with("ERROR 57014"));
    client.expect(WHERE, "t");
}

#[test]
fn notifications_come_while_idle_and_around_a_moved_statement() {
    let site = Site::new(SCHEMA);
    let gateway = site.gateway(&ALL);
    let (mut client, mut gate) = (gateway.connect(), site.standby.connect());
    client.run("LISTEN news");
    site.app().run("NOTIFY news, 'idle'");
    assert_eq!(client.line(), "notification news idle");
    client.query("SELECT pg_sleep(600)").send();
    gate.wait_for(&running("pg_sleep"), "1");
    site.app().run("NOTIFY news, 'busy'");
    assert_eq!(client.line(), "notification news busy");
}

#[test]
fn a_cancel_stops_its_statement_wherever_that_is_and_no_other() {
    let mut site = Site::without_vms(SCHEMA, &[]);
    let gateway = site.gateway(&ALL);
    let (mut client, mut home, mut standby) = (gateway.connect(), site.app(), site.standby.connect());
    client.run("BEGIN");
    client.query("SELECT 'queued'").send();
    site.db.wait_for("SELECT count(*) FROM wisedb.queue", "1");
    client.cancel();
    assert_eq!(client.lines(), [CANCELLED, "ready E"]);
    client.run("ROLLBACK");
    client.extended("SELECT 'by an admin'", &[]).sync().send();
    site.db.wait_for("SELECT wisedb.cancel(id) FROM wisedb.queue WHERE finished_at IS NULL AND id = 2", "t");
    assert_eq!(client.answer(), CANCELLED);

    site.provision();
    client.extended("SELECT pg_sleep(600)", &[]).sync().send();
    standby.wait_for(&running("pg_sleep"), "1");
    client.cancel();
    assert_eq!(client.answer(), CANCELLED);
    standby.wait_for(&running("pg_sleep"), "0");
    assert_eq!(site.rows("state"), "cancelled\ncancelled\ncancelled");
    client.query("SELECT pg_sleep(600)").send();
    standby.wait_for(&running("pg_sleep"), "1");
    site.db.expect("SELECT wisedb.cancel(4, running => true)", "t");
    assert_eq!(client.answer(), CANCELLED);
    standby.wait_for(&running("pg_sleep"), "0");

    client.query("SELECT pg_sleep(600) -- wisedb: home").send();
    home.wait_for(&running("pg_sleep"), "1");
    client.cancel();
    assert_eq!(client.answer(), CANCELLED);
    home.run("BEGIN; LOCK t");
    client.query("SELECT 'being planned' FROM t").send();
    site.db.wait_for("SELECT count(*) FROM pg_locks WHERE NOT granted", "1");
    client.cancel();
    assert_eq!(client.answer(), CANCELLED);
    home.run("COMMIT");

    for round in 0..100 {
        let comment = ["", "-- wisedb: home"][round % 2];
        client.query(format!("SELECT 1 {comment}")).cancel();
        assert!(["1", CANCELLED].contains(&client.answer().as_str()));
        client.expect(&format!("SELECT 2 FROM pg_sleep(0.005) {comment}"), "2");
    }
}

#[test]
fn homes_time_limits_do_not_run_while_a_statement_is_away() {
    let mut site = Site::without_vms(SCHEMA, &[]);
    let gateway = site.gateway(&ALL);
    let [mut simple, mut in_block, mut extended] = [(); 3].map(|()| gateway.connect());
    simple.query("SET idle_session_timeout = '3s'").query(WHERE).query("RESET ALL").answer();
    in_block.query("BEGIN; SET idle_in_transaction_session_timeout = '3s'").query(WHERE).query("COMMIT").answer();
    extended.run("SET statement_timeout = '3s'");
    extended.extended(WHERE, &[]).sync().send();
    site.db.wait_for("SELECT count(*) FROM wisedb.queue WHERE arrived_at < now() - interval '6 s'", "3");
    site.provision();
    for client in [&mut simple, &mut in_block, &mut extended] {
        let answer = client.answer();
        let waited =
            "NOTICE 00000 this statement has waited 5 s, as a replica is wanted, but no provisioner has started it";
        assert!(answer.starts_with(waited) && answer.ends_with(" s\nt"), "{answer}");
    }
}
