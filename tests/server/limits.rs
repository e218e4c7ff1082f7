//! At the limits things work; past them, and short of memory, the refusal is clean.

use std::process::Command;

use crate::batch::MIXED;
use crate::cluster::{Cluster, NIGHTLY, eventually, memory, succeed};

#[test]
fn a_thousand_templates_on_fifty_types_train_and_one_more_is_refused() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run("INSERT INTO wisedb.vm_types SELECT 'v' || v, 0.05 * v, 0.001 * v FROM generate_series(1, 50) v;
            INSERT INTO wisedb.latencies SELECT 't' || t, 'v' || v, make_interval(secs => (5 + t * 0.4) * (1 + (t + v) % 5 / 10.0) / v ^ 0.8)
            FROM generate_series(1, 1000) t, generate_series(1, 50) v WHERE (t + v) % 11 > 0;
            SELECT FROM wisedb.train('wide', wisedb.max_goal('5 min'), samples => 3)");
    db.expect("SELECT count(*), bool_and(finish - start = latency AND NOT late)
               FROM wisedb.schedule('wide', (SELECT jsonb_object_agg(name, 3) FROM wisedb.templates), 'tree') JOIN wisedb.latencies USING (template, vm_type)", "3000|t");
    let train = "SELECT wisedb.train('wider', wisedb.max_goal('5 min'))";
    db.refuses(&format!("INSERT INTO wisedb.templates VALUES ('one more'); {train}"), "54000", "1001");
    db.refuses(&format!("INSERT INTO wisedb.vm_types VALUES ('one more', 1); {train}"), "54000", "51");
}

#[test]
fn deep_nesting_and_huge_sizes_are_refused() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    let deep = "(repeat('[', 3000) || repeat(']', 3000))::jsonb";
    for workload in [
        deep.to_string(),
        format!("jsonb_build_object('report', {deep})"),
        format!("jsonb_build_array(jsonb_build_object('latency', {deep}))"),
    ] {
        db.refuses(&format!("SELECT wisedb.schedule('nightly', {workload})"), "22023", "[[[");
    }
    db.refuses(
        &format!("SELECT wisedb.per_query_goal(deadlines => jsonb_build_object('report', {deep}))"),
        "22023",
        "[[[",
    );
    db.expect("SELECT length(wisedb.fingerprint('SELECT ' || repeat('a IN (', 20000) || repeat(')', 20000))) > 0", "t");
    db.refuses(r#"SELECT wisedb.schedule('nightly', '{"report": 6000000, "export": 6000000}')"#, "54000", "12000000");
    db.refuses("SELECT wisedb.import_latencies(repeat('x', 40000000)::bytea)", "54000", "40000000");
}

#[test]
fn under_a_memory_cap_large_work_is_refused_and_the_server_lives() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    db.run(r#"SELECT wisedb.schedule_cost('nightly', '{"report": 20000}')"#);
    let pid = db.text("SELECT pg_backend_pid()");
    let cap = (memory(&pid, "VmSize") + 250_000) * 1024;
    let owner = std::os::unix::fs::MetadataExt::uid(&cluster.data.metadata().unwrap());
    succeed(std::os::unix::process::CommandExt::uid(
        Command::new("prlimit").args(["--pid", &pid, &format!("--as={cap}")]),
        owner,
    ));
    db.refuses(r#"SELECT wisedb.schedule_cost('nightly', '{"report": 10000000}')"#, "53200", "MB");
    db.refuses(
        "SELECT wisedb.train('big', wisedb.max_goal('9 min'), samples => 100000, sample_size => 50)",
        "53200",
        "MB",
    );
    db.expect(r#"SELECT vms FROM wisedb.schedule_cost('nightly', '{"report": 200000}')"#, "100000");
}

#[test]
fn every_long_function_can_be_cancelled() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(MIXED);
    db.run("SELECT FROM wisedb.train('m', wisedb.average_goal('6 min'), samples => 2000);
            CREATE TABLE inputs AS SELECT (SELECT jsonb_object_agg(name, 1600000) FROM wisedb.templates) AS batch,
                (SELECT jsonb_agg(jsonb_build_object('at', n / 9.0, 'latency', 30 + n % 977)) FROM generate_series(1, 40000) n) AS arrivals;
            SET statement_timeout = '80ms'");
    let pid = db.text("SELECT pg_backend_pid()");
    for call in [
        "schedule('m', batch)",
        "schedule_cost('m', batch, 'ffd')",
        "schedule_cost('m', arrivals, 'optimal')",
        "report('m', batch)",
        "fit_budget('m', batch, 1e6)",
        "simulate('m', arrivals)",
        "simulate_cost('m', arrivals, 'fixed')",
        "recommend('m', 20)",
        "shift('m', 'new', 0.9)",
        "retrain('m')",
    ] {
        assert_eq!(db.error(&format!("SELECT wisedb.{call} FROM inputs")).code().code(), "57014", "{call}");
        eventually("its threads to end", || std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().count() == 1);
    }
    assert!(!cluster.log().contains("panicked"));
}

#[test]
fn status_reads_the_queue_once_however_many_models_there_are() {
    let cluster = Cluster::new(&["max_parallel_workers_per_gather = 0", "wisedb.goal_window = 1"]);
    let mut db = cluster.connect();
    db.run(&format!(
        "{NIGHTLY} SELECT FROM generate_series(1, 30) n, wisedb.train('m' || n, wisedb.max_goal('1 h'), samples => 1);
         INSERT INTO wisedb.queue (model, template, state, finished_at)
         SELECT name, 'report', 'cancelled', now() FROM wisedb.models, generate_series(1, 100);
         ANALYZE"
    ));
    cluster.connect().expect(
        "SELECT count(*), sum(backlog) FROM wisedb.status;
         SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'queue'",
        "31|0\n3100",
    );
}

#[test]
fn the_queue_stores_no_oversized_name_or_list() {
    let (_cluster, mut db) = crate::runner::fleet(&[]);
    for table in ["queue", "inbox"] {
        for values in ["long, 'job', 'node'", "'m', long, 'node'", "'m', 'job', long"] {
            let sql = format!(
                "INSERT INTO wisedb.{table} (model, template, vm_type) SELECT {values} FROM repeat('x', 201) long"
            );
            db.refuses(&sql, "54000", "at most 200 characters");
        }
    }
    let insert = "INSERT INTO wisedb.queue (model, template, after) SELECT 'm',";
    db.expect(&format!("{insert} repeat('é', 200), NULL RETURNING length(template)"), "200");
    db.refuses(&format!("{insert} 'job', array_fill(1, '{{1000001}}')"), "54000", "at most 1000000");
}
