//! What is said and refused when jobs are submitted, planned or simulated.

use crate::pipelines::{enqueue, jobs, minutes, one_vm};

#[test]
fn enqueue_translates_ids_and_times_and_takes_all_or_nothing() {
    let (_cluster, mut db) = one_vm(&["wisedb.paused = on"]);
    db.run("SELECT setval('wisedb.queue_id_seq', 100); SET TimeZone = 'Asia/Tokyo'");
    let list = r#"{"id": "b", "after": [7, "7"], "deadline": "2 h", "timeout": 90, "keep_result": true},
                  {"id": 7, "run_at": "10 min", "latency": 5, "deadline": "2033-01-01 06:00"}"#;
    db.expect(&format!("SELECT * FROM wisedb.enqueue('m', {})", jobs(list)), "101|\"b\"||\n102|7||");
    db.expect(
        "SELECT state, after, timeout, keep_result, latency, round(extract(epoch FROM run_at - arrived_at) / 60),
                CASE id WHEN 101 THEN round(extract(epoch FROM deadline - arrived_at) / 60)::text ELSE deadline::text END
         FROM wisedb.queue ORDER BY id",
        "waiting|{102}|00:01:30|t|||120\nwaiting|||f|00:00:05|10|2033-01-01 06:00:00+09",
    );
    for (list, code, named) in [
        (r#"{}, {"after": [101]}"#, "42704", "id 101"),
        (r#"{"id": "a", "after": ["b"]}, {"id": "b", "after": ["a"]}"#, "22023", r#""a" waits for "b" waits for "a""#),
        (r#"{}, {"dedline": 5}"#, "22023", "dedline"),
        (r#"{}, {"result_table": "nowhere"}"#, "42P01", "nowhere"),
    ] {
        db.refuses(&format!("SELECT wisedb.enqueue('m', {})", jobs(list)), code, named);
    }
    db.refuses(r#"SELECT wisedb.enqueue('nope', '{"jobs": []}')"#, "42704", "nope");
    db.expect(r#"SELECT FROM wisedb.enqueue('m', '{"jobs": null}'); SELECT count(*) FROM wisedb.queue"#, "2");
    db.expect(&format!("SELECT entry_id FROM wisedb.enqueue('m', {})", jobs(r#"{}, {"after": [1]}"#)), "1\n2");
    db.messages();
    db.run(r#"SELECT wisedb.enqueue('m', '[{"template": "job"}, {"template": "job", "after": [1]}]')"#);
    assert!(db.messages().contains(r#"a plain list ignores "after""#));
    db.run(r#"SELECT wisedb.schedule_cost('m', '[{"template": "job", "result_table": "totals"}]')"#);
    assert!(db.messages().contains(r#"a plain list ignores "result_table""#));
}

#[test]
fn days_and_months_from_now_follow_the_calendar_and_seconds_stay_seconds() {
    let (_cluster, mut db) = one_vm(&["wisedb.paused = on", "timezone = 'Europe/Berlin'"]);
    // Whatever the date, the clocks change within one of the first two.
    for (given, interval) in [
        (r#""120 days""#, "120 days"),
        (r#""240 days 2 h""#, "240 days 2 h"),
        (r#""17.5 weeks""#, "17.5 weeks"),
        (r#""7.5 months""#, "7.5 months"),
        (r#""P120DT1H""#, "P120DT1H"),
        (r#""2880 h""#, "2880 h"),
        (r#""06:00:00""#, "6 h"),
        (r#""3600""#, "1 h"),
        ("1830", "1830 s"),
    ] {
        let list = jobs(&format!(r#"{{"run_at": {given}}}, {{"at": {given}}}, {{"deadline": {given}}}"#));
        db.expect(
            &format!(
                "DELETE FROM wisedb.queue; SELECT FROM wisedb.enqueue('m', {list});
                 SELECT DISTINCT coalesce(run_at, deadline) - (statement_timestamp() + '{interval}') FROM wisedb.queue"
            ),
            "00:00:00",
        );
    }
    db.refuses(&format!("SELECT wisedb.enqueue('m', {})", jobs(r#"{"at": "0600"}"#)), "22023", "time of day");
    let cancelling = jobs(r#"{"run_at": "900000000 days -30000000 months"}"#);
    db.refuses(&format!("SELECT wisedb.enqueue('m', {cancelling})"), "22023", "3650 days");
}

#[test]
fn enqueue_finds_result_tables_on_the_callers_path_and_runs_nothing_from_it() {
    let (cluster, mut db) = one_vm(&["wisedb.paused = on"]);
    db.run("CREATE ROLE ops LOGIN; SELECT wisedb.grant_access('ops', 'admin'); CREATE SCHEMA AUTHORIZATION ops");
    let mut ops = cluster.connect_to("postgres", "ops");
    ops.run(
        r#"CREATE TABLE totals (n int); SET search_path = "$user", pg_catalog;
           CREATE FUNCTION trap(jsonb, text) RETURNS jsonb LANGUAGE sql RETURN (1 / (random() * 0)::int)::text::jsonb;
           CREATE OPERATOR -> (FUNCTION = trap, LEFTARG = jsonb, RIGHTARG = text);
           CREATE FUNCTION current_setting(text) RETURNS text LANGUAGE sql RETURN (1 / (random() * 0)::int)::text"#,
    );
    enqueue(&mut ops, r#"{"result_table": "totals"}"#);
    ops.expect("SELECT result_table, submitted_by FROM wisedb.queue", "ops.totals|ops");
}

#[test]
fn an_insert_with_a_bad_parent_or_time_is_refused_by_name() {
    let (cluster, mut db) = one_vm(&["wisedb.paused = on"]);
    db.run(
        "CREATE ROLE ann LOGIN; SELECT wisedb.grant_access('ann', 'submit');
         SELECT FROM wisedb.train('mean', wisedb.average_goal('1 h'), samples => 1);
         INSERT INTO wisedb.queue (model, template) VALUES ('m', 'job')",
    );
    let mut ann = cluster.connect_to("postgres", "ann");
    let insert = |column: &str, value: &str| {
        format!("INSERT INTO wisedb.queue (model, template, {column}) VALUES ('m', 'job', {value})")
    };
    ann.run(&insert("deadline, run_at, after", "now() + '2 h', now() + '1 h', '{}'"));
    ann.run(&insert("after", "'{2, 2}'"));
    ann.refuses(&insert("after", "ARRAY[currval('wisedb.queue_id_seq')]"), "22023", "4 waits for 4");
    ann.refuses(&insert("after", "'{6}'), ('m', 'job', '{5}'"), "22023", "5 waits for 6 waits for 5");
    for (column, value, code, named) in [
        ("after", "'{2, 1}'", "42704", "query 1, which does not exist or is another role's"),
        ("after", "'{999}'", "42704", "query 999"),
        ("after", "'{NULL}'", "42704", "query NULL"),
        ("run_at", "'infinity'", "22023", "run_at"),
        ("deadline", "'0026-01-01'", "22023", "deadline"),
    ] {
        ann.refuses(&insert(column, value), code, named);
    }
    ann.refuses(&insert("deadline", "now()").replace("'m'", "'mean'"), "22023", "average");
    db.refuses("UPDATE wisedb.queue SET after = '{3}' WHERE id = 2", "0A000", "query 2");
    db.expect("SELECT count(*) FROM wisedb.queue", "3");
    db.expect("SELECT count(*) FROM pg_attribute WHERE attrelid = 'wisedb.inbox'::regclass", "6");
}

#[test]
fn a_deadline_that_cannot_be_met_is_said_at_once_and_the_work_still_runs() {
    let (_cluster, mut db) = minutes(&[], "max_vms, boot_time", "2, '2 min'");
    enqueue(&mut db, r#"{}, {"after": [1]}, {"after": [2], "deadline": "6 min"}"#);
    assert!(!db.messages().contains("WARNING"));
    // The path to it was submitted earlier.
    db.run("INSERT INTO wisedb.queue (model, template, after, deadline) VALUES ('m', 'job', '{3}', now() + '4 min')");
    assert!(db.messages().starts_with("WARNING: the deadline of query 4 cannot be met: it will be late by"));
    db.run("INSERT INTO wisedb.queue (model, template, deadline) SELECT 'm', 'job', now() + '5 min' FROM generate_series(1, 9)");
    assert!(db.messages().contains("more work than max_vms allows"));
    db.run("INSERT INTO wisedb.queue (model, template, deadline) VALUES ('m', 'job', now() - interval '1 day')");
    assert!(db.messages().contains("query 14 cannot be met"));
    crate::queue::drain(&mut db);
    db.expect("SELECT count(*) FROM wisedb.queue WHERE state = 'done'", "14");
}

#[test]
fn plans_and_simulations_honour_what_they_can_and_refuse_the_rest() {
    let (_cluster, mut db) = minutes(&[], "boot_time", "'30 s'");
    let batch = jobs(r#"{}, {"deadline": 90}, {"deadline": 90}, {"deadline": 60}"#);
    db.expect(
        &format!("SELECT id, finish, late FROM wisedb.schedule('m', {batch}) ORDER BY id"),
        "1|00:02:30|f\n2|00:01:30|f\n3|00:01:30|f\n4|00:01:30|t",
    );
    assert!(db.messages().contains("cannot be met"));
    db.expect(&format!("SELECT vms, lower_bound <= total_cost FROM wisedb.schedule_cost('m', {batch})"), "3|t");
    db.refuses(&format!("SELECT wisedb.estimate_cost('m', {batch})"), "0A000", "deadline");
    db.refuses(&format!("SELECT wisedb.fit_budget('m', {batch}, 1)"), "0A000", "deadline");

    let pipeline =
        jobs(r#"{"run_at": "1 h"}, {"after": [1], "deadline": "62 min"}, {"after": [1], "deadline": "61 min"}"#);
    assert!(db.error(&format!("SELECT wisedb.schedule('m', {pipeline})")).hint().unwrap().contains("simulate"));
    db.messages();
    db.expect(
        &format!("SELECT id, start, late, start - vm_requested <= '90 s', vm_released FROM wisedb.simulate('m', {pipeline}) ORDER BY id"),
        "1|01:00:00|f|t|01:02:00\n2|01:01:00|f|t|01:02:00\n3|01:01:00|t|t|01:02:00",
    );
    assert!(db.messages().contains("query 3 cannot be met: it will be late by 1 min"));
}
