//! The queue as clients and executors see it.

use crate::cluster::{Cluster, Db, NIGHTLY};

/// With no start-up cost, an idle VM is released at once.
pub const QUICK: &str = "
    INSERT INTO wisedb.vm_types (name, price_per_hour) VALUES ('node', 1);
    INSERT INTO wisedb.latencies (template, vm_type, latency) VALUES ('short', 'node', '20 ms'), ('long', 'node', '50 ms');
    SELECT FROM wisedb.train('quick', wisedb.max_goal('1 min'), samples => 5);";

/// Queues a report and returns its id and VM once it is placed.
pub fn place(db: &mut Db) -> (String, String) {
    let id = db.text("INSERT INTO wisedb.queue (model, template) VALUES ('nightly', 'report') RETURNING id");
    (id.clone(), placed_on(db, &id))
}

pub fn placed_on(db: &mut Db, id: &str) -> String {
    db.wait_for(&format!("SELECT state FROM wisedb.queue WHERE id = {id}"), "placed");
    db.text(&format!("SELECT vm FROM wisedb.queue WHERE id = {id}"))
}

/// Acts as every VM's executor until no query is unfinished.
pub fn drain(db: &mut Db) {
    db.wait_for(
        "SELECT FROM wisedb.vms v, wisedb.claim(v.id) q, wisedb.complete(q.id, q.attempts) WHERE v.released_at IS NULL;
         SELECT count(*) FROM wisedb.queue WHERE finished_at IS NULL",
        "0",
    );
}

fn nightly(settings: &[&str]) -> (Cluster, Db) {
    let cluster = Cluster::new(settings);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    (cluster, db)
}

#[test]
fn a_query_is_placed_claimed_and_completed() {
    let (_cluster, mut db) = nightly(&[]);
    db.expect("SELECT * FROM wisedb.fleet", "nightly|medium|0|0|0|0|0");
    db.expect("SELECT worker, backlog, spend FROM wisedb.status", "stopped|0|0");
    db.run("LISTEN wisedb_vm_1");
    let (id, vm) = place(&mut db);
    assert_eq!(db.next_notification(), "wisedb_vm_1");
    db.expect("SELECT wanted, ready FROM wisedb.fleet", "1|0");
    db.expect("SELECT wisedb.take_vm('medium'), wisedb.take_vm()", &format!("{vm}|"));
    db.refuses("SELECT wisedb.take_vm('other')", "42704", "other");
    let (second, _) = place(&mut db);
    db.expect("SELECT count(DISTINCT vm), max(planned_start) - min(planned_start) BETWEEN '3 min' AND '5 min' FROM wisedb.queue", "1|t");

    db.expect(
        &format!("SELECT id, state, attempts, started_at IS NOT NULL FROM wisedb.claim({vm})"),
        &format!("{id}|running|1|t"),
    );
    db.expect(&format!("SELECT count(*) FROM wisedb.claim({vm})"), "0");
    db.expect(&format!("SELECT wisedb.cancel({id}), wisedb.heartbeat({vm})"), "f|t");
    db.refuses(&format!("SELECT wisedb.complete({id}, 2)"), "55000", "attempt 2");
    db.expect(&format!("SELECT wisedb.complete({id}, 1), wisedb.complete({id}, 1)"), "t|f");
    db.refuses(&format!("SELECT wisedb.fail({id}, 1, 'too late')"), "55000", "done");
    db.expect(
        &format!("SELECT id, wisedb.fail(id, attempts, 'out of disk') FROM wisedb.claim({vm})"),
        &format!("{second}|t"),
    );
    db.expect("SELECT state, error FROM wisedb.queue ORDER BY id", "done|\nfailed|out of disk");
    db.expect(
        "SELECT worker, backlog, done, failed, attainment, goal_met, spend > 0.0008 FROM wisedb.status",
        "running|0|1|1|0.5|f|t",
    );
    for call in ["claim(99)", "heartbeat(NULL)", "complete(99, 1)", "cancel(99)"] {
        db.refuses(&format!("SELECT wisedb.{call}"), "42704", "does not exist");
    }
}

#[test]
fn status_counts_a_failed_query_as_missed_and_judges_each_model_on_its_own_rows() {
    let (_cluster, mut db) = nightly(&[]);
    db.run(
        "SELECT FROM wisedb.train('each', wisedb.per_query_goal(3), samples => 5);
         SELECT FROM wisedb.train('mean', wisedb.average_goal('10 min'), samples => 5);
         SELECT FROM wisedb.train('most', wisedb.percentile_goal(0.9, '10 min'), samples => 5)",
    );
    let finish = |models: &str, state: &str, template: &str, count: u32| {
        format!(
            "INSERT INTO wisedb.queue (model, template, state, finished_at)
             SELECT name, '{template}', '{state}', clock_timestamp() FROM wisedb.models, generate_series(1, {count})
             WHERE name LIKE '{models}'"
        )
    };
    let status = "SELECT model, attainment, goal_met FROM wisedb.status ORDER BY 1";
    db.run(&[finish("%", "done", "report", 9), finish("%", "cancelled", "report", 5)].join(";"));
    db.expect(status, "each|1|t\nmean|1|t\nmost|1|t\nnightly|1|t");
    db.run(&finish("%", "failed", "unknown", 1));
    db.expect(status, "each|0.9|f\nmean|0.9|f\nmost|0.9|t\nnightly|0.9|f");
    db.run(&[finish("most", "failed", "report", 10), finish("nightly", "done", "report", 201_000)].join(";"));
    db.expect(status, "each|0.9|f\nmean|0.9|f\nmost|0.45|f\nnightly|1|t");
}

#[test]
fn a_bad_row_fails_with_a_reason_and_the_rest_go_on() {
    let (_cluster, mut db) = nightly(&[]);
    db.refuses("INSERT INTO wisedb.queue (model, template) VALUES ('nope', 'report')", "42704", "nope");
    db.refuses("INSERT INTO wisedb.queue (model) VALUES ('nightly')", "23514", "template");
    db.refuses("INSERT INTO wisedb.queue (model, template, payload) VALUES ('nightly', 'report', to_jsonb(repeat('x', 2000000)))", "54000", "2000002");
    db.run("INSERT INTO wisedb.queue (model, template, latency, arrived_at) VALUES
            ('nightly', 'nope''); DROP TABLE wisedb.vms; --', NULL, now()), ('nightly', NULL, '95 s', now()), ('nightly', 'report', NULL, '-infinity')");
    db.wait_for(
        "SELECT state, error LIKE 'template \"nope''%is not in the model%' FROM wisedb.queue ORDER BY id",
        "failed|t\nplaced|\nplaced|",
    );
}

#[test]
fn copied_rows_of_several_models_get_fleets_of_their_own_within_the_caps() {
    let (_cluster, mut db) = nightly(&[]);
    db.run(
        "UPDATE wisedb.vm_types SET max_vms = 4;
            SELECT FROM wisedb.train('each', wisedb.per_query_goal(3), samples => 5);
            SELECT FROM wisedb.train('mean', wisedb.average_goal('10 min'), samples => 5);
            SELECT FROM wisedb.train('most', wisedb.percentile_goal(0.9, '10 min'), samples => 5)",
    );
    let rows = "nightly\treport\neach\texport\nmean\trollup\nmost\treport\n".repeat(40);
    db.copy_in("COPY wisedb.queue (model, template) FROM STDIN", &rows);
    db.wait_for("SELECT count(*) FROM wisedb.queue q JOIN wisedb.vms v ON (v.id, v.model) = (q.vm, q.model)", "160");
    db.expect("SELECT model, wanted FROM wisedb.fleet ORDER BY 1", "each|4\nmean|4\nmost|4\nnightly|20");
    drain(&mut db);
    db.expect("SELECT count(*), max(attempts) FROM wisedb.queue WHERE state = 'done'", "160|1");
}

#[test]
fn a_silent_vm_is_lost_and_its_query_gets_a_limited_number_of_attempts() {
    let (_cluster, mut db) = nightly(&["wisedb.lease = 300", "wisedb.max_attempts = 2"]);
    let (id, first) = place(&mut db);
    db.run(&format!("SELECT wisedb.claim({first})"));
    db.wait_for(&format!("SELECT state FROM wisedb.vms WHERE id = {first}"), "lost");
    let second = placed_on(&mut db, &id);
    db.expect(&format!("SELECT wisedb.heartbeat({first}), (SELECT count(*) FROM wisedb.claim({first}))"), "f|0");
    db.refuses(&format!("SELECT wisedb.complete({id}, 1)"), "55000", "stale");
    db.expect(&format!("SELECT attempts FROM wisedb.claim({second})"), "2");
    db.refuses(&format!("SELECT wisedb.complete({id}, 1)"), "55000", "stale");
    db.wait_for("SELECT state, error FROM wisedb.queue", &format!("failed|VM {second} was lost, on attempt 2"));
}

#[test]
fn a_query_that_its_executor_dropped_is_run_again() {
    let (_cluster, mut db) = nightly(&["wisedb.lease = 1500"]);
    let (_, vm) = place(&mut db);
    db.expect(&format!("SELECT attempts FROM wisedb.claim({vm})"), "1");
    db.wait_for("SELECT attempts FROM wisedb.vms v, wisedb.claim(v.id) WHERE v.released_at IS NULL", "2");
    db.expect("SELECT wisedb.fail(1, 2, 'deadlock', retry => true)", "t");
    drain(&mut db);
    db.expect("SELECT state, attempts FROM wisedb.queue", "done|3");
}

#[test]
fn an_idle_vm_is_released_but_never_one_that_is_running_a_query() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(QUICK);
    db.run("INSERT INTO wisedb.queue (model, template) VALUES ('quick', 'short')");
    let vm = placed_on(&mut db, "1");
    db.run(&format!("SELECT wisedb.claim({vm})"));
    db.wait_for("SELECT clock_timestamp() > started_at + '1.5 s' FROM wisedb.queue", "t");
    db.expect("SELECT state, wisedb._end_vm(id, 'released') FROM wisedb.vms", "ready|f");
    db.run("SELECT wisedb.complete(1, 1)");
    db.wait_for("SELECT state, wanted FROM wisedb.vms, wisedb.fleet", "released|0");
}

#[test]
fn cancelled_and_deleted_queries_free_their_vms_and_old_rows_are_trimmed() {
    let cluster = Cluster::new(&["wisedb.retention = 2"]);
    let mut db = cluster.connect();
    db.run(QUICK);
    for removal in ["SELECT wisedb.cancel(id) FROM wisedb.queue", "DELETE FROM wisedb.queue", "TRUNCATE wisedb.queue"] {
        db.run("INSERT INTO wisedb.queue (model, template) SELECT 'quick', 'long' FROM generate_series(1, 3)");
        db.wait_for("SELECT count(*) FROM wisedb.queue WHERE state = 'placed'", "3");
        db.refuses("DELETE FROM wisedb.models", "55006", "quick");
        db.run(removal);
        db.wait_for("SELECT (SELECT count(*) FROM wisedb.queue), (SELECT count(*) FROM wisedb.vms)", "0|0");
    }
}

#[test]
fn a_fleet_that_never_boots_is_bounded() {
    let (_cluster, mut db) = nightly(&["wisedb.max_booting_vms = 5", "wisedb.boot_timeout = 400"]);
    db.run("INSERT INTO wisedb.queue (model, template) SELECT 'nightly', 'report' FROM generate_series(1, 300)");
    db.wait_for("SELECT count(*) >= 7 FROM wisedb.vms WHERE state = 'lost'", "t");
    db.wait_for(
        "SELECT count(*), count(DISTINCT vm), max(attempts) FROM wisedb.queue WHERE state = 'placed'",
        "300|1|0",
    );
    db.expect("SELECT count(*) <= 10 FROM wisedb.vms", "t");
}

#[test]
fn a_row_that_another_transaction_holds_stalls_nothing() {
    let (cluster, mut db) = nightly(&[]);
    let (held, vm) = place(&mut db);
    let mut holder = cluster.connect();
    holder.run(&format!("BEGIN; SELECT FROM wisedb.queue WHERE id = {held} FOR UPDATE"));
    db.run(&format!("SELECT wisedb.release_vm({vm})"));
    place(&mut db);
    holder.run("COMMIT");
    db.wait_for(&format!("SELECT count(*) FROM wisedb.queue WHERE state = 'placed' AND vm <> {vm}"), "2");
}

#[test]
fn retraining_keeps_the_queue_live_even_when_a_vm_type_goes() {
    let (_cluster, mut db) = nightly(&[]);
    let ((running, old), (waiting, _)) = (place(&mut db), place(&mut db));
    db.run(&format!("SELECT wisedb.claim({old})"));
    db.run("UPDATE wisedb.vm_types SET name = 'newer'; SELECT FROM wisedb.retrain('nightly')");
    db.wait_for(
        &format!("SELECT v.vm_type FROM wisedb.queue q JOIN wisedb.vms v ON v.id = q.vm WHERE q.id = {waiting}"),
        "newer",
    );
    db.expect("SELECT vm_type, wanted FROM wisedb.fleet ORDER BY 1", "medium|1\nnewer|1");
    db.expect(&format!("SELECT wisedb.complete({running}, 1)"), "t");
    db.wait_for(&format!("SELECT state FROM wisedb.vms WHERE id = {old}"), "released");
    drain(&mut db);
}

#[test]
fn an_enqueued_batch_keeps_its_placement() {
    let (_cluster, mut db) = nightly(&[]);
    let batch = "(SELECT jsonb_agg(jsonb_build_object('id', 'job ' || n, 'template', ('{report,export,rollup}'::text[])[1 + n % 3], 'payload', n))
                  FROM generate_series(1, 6) n)";
    db.run(&format!("CREATE TABLE plan AS SELECT * FROM wisedb.enqueue('nightly', {batch})"));
    let (_, online) = place(&mut db);
    db.expect(&format!("SELECT count(DISTINCT vm), bool_and(vm <> {online}) FROM plan"), "2|t");
    drain(&mut db);
    db.expect("SELECT q.vm, string_agg(template, ' ' ORDER BY started_at), bool_and(p.vm = q.vm AND entry_id #>> '{}' = 'job ' || payload::text)
               FROM wisedb.queue q JOIN plan p USING (id) GROUP BY 1 ORDER BY 1", "1|rollup export report|t\n2|rollup export report|t");
    db.wait_for("SELECT count(*) FROM wisedb.vms WHERE pinned AND state = 'released'", "2");
    db.expect(r#"SELECT count(*) FROM wisedb.enqueue('nightly', '{"report": 3}')"#, "3");
}

#[test]
fn simulated_rows_reprice_to_the_reported_cost() {
    let (_cluster, mut db) = nightly(&[]);
    db.run("UPDATE wisedb.vm_types SET boot_time = '30 s', min_billed = '5 min';
            SELECT FROM wisedb.train('m', wisedb.max_goal('9 min', 0.001), samples => 20);
            CREATE TABLE arrivals AS SELECT n AS id, n * n * 7 % 3000 AS at, 'export' AS template, 150 + n * 13 % 90 AS actual FROM generate_series(1, 60) n");
    for policy in ["wisedb", "tree", "greedy", "threshold", "fixed"] {
        let arguments = format!("'m', (SELECT jsonb_agg(arrivals) FROM arrivals), '{policy}'");
        db.expect(&format!("
            WITH run AS (SELECT * FROM wisedb.simulate({arguments}) JOIN arrivals USING (id))
            SELECT (SELECT count(*) FROM run WHERE extract(epoch FROM finish - start) = actual AND extract(epoch FROM arrival) = at
                                               AND late = (finish - arrival > '9 min')),
                   abs(penalty - (SELECT sum(0.001 * greatest(0, extract(epoch FROM finish - arrival) - 540)) FROM run)) < 1e-9,
                   abs(rental_cost - (SELECT sum(0.0008 + 0.052 / 3600 * greatest(300, extract(epoch FROM vm_released - vm_requested)))
                                             + (vms - count(*)) * (0.0008 + 0.052 / 12) -- those that ran nothing have no row
                                      FROM (SELECT DISTINCT vm, vm_requested, vm_released FROM run) used)) < 1e-9
            FROM wisedb.simulate_cost({arguments})"), "60|t|t");
        db.expect(&format!("SELECT queries, total_cost FROM wisedb.simulate_cost('m', '[]', '{policy}')"), "0|0");
    }
    db.refuses("SELECT * FROM wisedb.simulate('m', '[]', 'magic')", "22023", "magic");
    db.refuses(r#"SELECT * FROM wisedb.simulate('m', '[{"template": "export"}]')"#, "22023", "\"at\"");
}

#[test]
fn a_live_fleet_follows_a_lower_cap_and_a_latency_that_is_gone() {
    let (_cluster, mut db) = nightly(&[]);
    db.run(r#"SELECT wisedb.enqueue('nightly', '{"report": 6}')"#);
    db.run("UPDATE wisedb.vm_types SET max_vms = 1; SELECT FROM wisedb.retrain('nightly')");
    db.wait_for("SELECT wanted FROM wisedb.fleet", "1");
    db.run("INSERT INTO wisedb.vm_types VALUES ('other', 1);
            UPDATE wisedb.latencies SET vm_type = 'other' WHERE template = 'report'; SELECT FROM wisedb.retrain('nightly')");
    db.wait_for(
        "SELECT v.vm_type, count(*) FROM wisedb.queue q JOIN wisedb.vms v ON v.id = q.vm GROUP BY 1",
        "other|6",
    );
}

#[test]
fn another_type_is_tried_when_one_does_not_boot() {
    let cluster = Cluster::new(&["wisedb.boot_timeout = 300"]);
    let mut db = cluster.connect();
    db.run(
        "INSERT INTO wisedb.vm_types VALUES ('dead', 1), ('dearer', 1.1);
            INSERT INTO wisedb.latencies SELECT 'job', name, '1 s' FROM wisedb.vm_types;
            SELECT FROM wisedb.train('m', wisedb.max_goal('1 min'), samples => 5);
            INSERT INTO wisedb.queue (model, template) VALUES ('m', 'job')",
    );
    db.wait_for("SELECT vm_type FROM wisedb.vms ORDER BY id LIMIT 2", "dead\ndearer");
}

#[test]
fn sql_that_matches_no_template_runs_under_a_learned_latency() {
    let (_cluster, mut db) = nightly(&[]);
    let expected = |db: &mut Db, sql: &str| {
        db.text(&format!("INSERT INTO wisedb.queue (model, query) VALUES ('nightly', '{sql}') RETURNING latency"))
    };
    let finish_last_in = |db: &mut Db, time: &str| {
        drain(db);
        db.run(&format!(
            "UPDATE wisedb.queue SET started_at = finished_at - interval '{time}'
             WHERE id = (SELECT max(id) FROM wisedb.queue)"
        ));
    };
    assert_eq!(expected(&mut db, "SELECT 1 FROM a"), "00:03:00");
    finish_last_in(&mut db, "10 s");
    assert_eq!(expected(&mut db, "SELECT 1 FROM b"), "00:00:10");
    finish_last_in(&mut db, "30 s");
    assert_eq!(expected(&mut db, "select 2 from b"), "00:00:30");
    assert_eq!(expected(&mut db, "SELECT 1 FROM c"), "00:00:20");
    drain(&mut db);
    db.expect("SELECT DISTINCT state, template FROM wisedb.queue", "done|");
}
