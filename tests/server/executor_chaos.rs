//! Kills executors, their backends and the server while results are delivered. WISEDB_SOAK lengthens the run.

use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::cluster::eventually;
use crate::runner::{Program, fleet, local};

const ROWS: usize = 6000;

#[test]
fn no_result_row_is_lost_or_doubled() {
    let (cluster, mut db) =
        fleet(&["shared_preload_libraries = wisedb", "wisedb.lease = 600", "wisedb.max_attempts = 1000"]);
    db.run(
        "UPDATE wisedb.vm_types SET slots = 2, max_vms = 3; SELECT FROM wisedb.train('m', wisedb.max_goal('1 s'), samples => 1, replace => true);
         CREATE TABLE landed (job int, n int, filler text)",
    );
    let (mut rng, mut executors, mut frozen) = (ChaCha8Rng::seed_from_u64(0), Vec::<Program>::new(), Vec::new());
    let provide = |executors: &mut Vec<Program>| {
        executors.retain_mut(|executor| !executor.has_exited());
        if executors.len() < 3 {
            executors.push(Program::executor(&local(&cluster), &local(&cluster), &[]));
        }
    };
    let refill = format!(
        "INSERT INTO wisedb.queue (id, model, template, query, result_table, keep_result)
         SELECT id, 'm', 'job', format('SELECT %s AS job, n, md5(n::text) AS filler FROM generate_series(1, {ROWS}) n', id), 'landed', id % 3 = 0
         FROM (SELECT nextval('wisedb.queue_id_seq') AS id
               FROM generate_series(1, 12 - (SELECT count(*) FROM wisedb.queue WHERE finished_at IS NULL))) ids"
    );
    let delivering = "FROM pg_stat_activity WHERE usename = 'runner' AND xact_start IS NOT NULL AND query ~ 'deliver|keep_rows|complete'";
    for round in 0..20 * std::env::var("WISEDB_SOAK").map_or(1, |times| times.parse().unwrap()) {
        eventually("a delivery to be under way", || {
            provide(&mut executors);
            db.text(&format!("{refill}; SELECT count(*) > 0 {delivering}")) == "t"
        });
        std::thread::sleep(Duration::from_micros(rng.gen_range(0..20_000)));
        let victim = rng.gen_range(0..executors.len());
        match round % 10 {
            0 | 3 | 6 | 8 => executors[victim].signal("KILL"),
            1 | 5 => db.run(&format!("SELECT pg_terminate_backend(pid) {delivering}")),
            2 => db.run(
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'runner' AND random() < 0.5",
            ),
            // It wakes some rounds later, with attempts that have gone stale.
            4 => {
                executors[victim].signal("STOP");
                frozen.push(executors.swap_remove(victim));
            }
            7 => frozen.iter().for_each(|executor| executor.signal("CONT")),
            _ => {
                frozen.retain_mut(|executor| !executor.has_exited());
                cluster.stop("immediate");
                cluster.start();
                db = cluster.connect();
            }
        }
    }
    eventually("the queue to drain", || {
        provide(&mut executors);
        db.text("SELECT count(*) FROM wisedb.queue WHERE finished_at IS NULL") == "0"
    });
    db.expect(
        &format!(
            "SELECT id, state, error, rows FROM wisedb.queue
             FULL JOIN (SELECT job AS id, count(*) AS rows, count(DISTINCT n) AS different FROM landed GROUP BY 1) l USING (id)
             WHERE (state, row_count, rows, different) IS DISTINCT FROM ('done', {ROWS}, {ROWS}, {ROWS})"
        ),
        "",
    );
    db.expect(
        "SELECT DISTINCT (SELECT count(*) FROM wisedb.result(id)) FROM wisedb.queue WHERE keep_result",
        &ROWS.to_string(),
    );
    db.expect("SELECT sum(attempts - 1) >= 10 FROM wisedb.queue", "t");
    assert!(!cluster.log().contains("deadlock"));
}
