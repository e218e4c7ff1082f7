//! Kills the worker, executors and the server at random under load. WISEDB_SOAK lengthens the run.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::cluster::{Cluster, Db, eventually, kill, try_connect};
use crate::queue::QUICK;

/// What clients were told had been committed.
#[derive(Default)]
struct Witness {
    inserted: Mutex<Vec<String>>,
    claims: Mutex<Vec<String>>,
    completions: Mutex<Vec<String>>,
    steps: AtomicUsize,
    is_calm: AtomicBool,
    is_over: AtomicBool,
}

/// Repeats `step`, connecting again after any error, until `stop` is set.
fn keep_at(cluster: &Cluster, stop: &AtomicBool, mut step: impl FnMut(&mut Db) -> Result<(), postgres::Error>) {
    let mut connection = None;
    while !stop.load(SeqCst) {
        connection = connection.or_else(|| try_connect(&cluster.data, "postgres", "postgres").ok());
        connection = connection.and_then(|mut db| step(&mut db).ok().map(|()| db));
        std::thread::sleep(Duration::from_millis(3));
    }
}

fn submit(cluster: &Cluster, witness: &Witness) {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    keep_at(cluster, &witness.is_calm, |db| {
        let rows = if rng.gen_bool(0.01) { 30 } else { 1 };
        let ids = db.try_text(&format!("INSERT INTO wisedb.queue (model, template) SELECT 'quick', 'long' FROM generate_series(1, {rows}) RETURNING id"))?;
        witness.inserted.lock().unwrap().extend(ids.lines().map(String::from));
        witness.steps.fetch_add(1, SeqCst);
        if rng.gen_bool(0.05) {
            db.try_text(&format!("SELECT wisedb.cancel({})", ids.lines().next().unwrap()))?;
        }
        Ok(())
    });
}

/// Serves random VMs. While the chaos lasts, it sometimes dies with a claim open, and reports it late.
fn execute(cluster: &Cluster, witness: &Witness, seed: u64) {
    let (mut rng, mut forgotten) = (ChaCha8Rng::seed_from_u64(seed), Vec::new());
    keep_at(cluster, &witness.is_over, |db| {
        let claim = db.try_text("SELECT q.id || ', ' || attempts FROM (SELECT id FROM wisedb.vms WHERE released_at IS NULL ORDER BY random() LIMIT 1) v, wisedb.claim(v.id) q")?;
        if claim.is_empty() {
            return Ok(());
        }
        witness.claims.lock().unwrap().push(claim.clone());
        if !witness.is_calm.load(SeqCst) && rng.gen_bool(0.03) {
            forgotten.push(claim);
            return Ok(());
        }
        let late = if forgotten.len() > 2 { Some(forgotten.remove(0)) } else { None };
        for claim in [Some(claim), late].into_iter().flatten() {
            if db.try_text(&format!("SELECT wisedb.complete({claim})"))? == "t" {
                witness.completions.lock().unwrap().push(claim);
            }
        }
        Ok(())
    });
}

#[test]
fn every_committed_row_ends_once() {
    let cluster = Cluster::new(&["shared_preload_libraries = wisedb", "wisedb.lease = 500"]);
    cluster.connect().run(&QUICK.replace("'1 min'", "'400 ms'"));
    let (witness, mut rng) = (Witness::default(), ChaCha8Rng::seed_from_u64(0));
    let ask = |sql: &str| {
        try_connect(&cluster.data, "postgres", "postgres").and_then(|mut db| db.try_text(sql)).unwrap_or_default()
    };
    std::thread::scope(|scope| {
        scope.spawn(|| submit(&cluster, &witness));
        for seed in 0..3 {
            let (cluster, witness) = (&cluster, &witness);
            scope.spawn(move || execute(cluster, witness, seed));
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for round in 0..8 * std::env::var("WISEDB_SOAK").map_or(1, |times| times.parse().unwrap()) {
                let until = witness.steps.load(SeqCst) + rng.gen_range(50..300);
                eventually("more inserts", || witness.steps.load(SeqCst) >= until);
                let worker = ask("SELECT pid FROM wisedb._worker()");
                match round % 4 {
                    0 => _ = kill(&worker, "TERM"),
                    1 => {
                        _ = ask(
                            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()",
                        )
                    }
                    2 => _ = kill(&worker, "KILL"),
                    _ => {
                        cluster.stop("immediate");
                        cluster.start();
                    }
                }
            }
            witness.is_calm.store(true, SeqCst);
            eventually("the queue to drain", || {
                ask("SELECT count(*) FROM wisedb.queue WHERE finished_at IS NULL") == "0"
            });
        }));
        [&witness.is_calm, &witness.is_over].iter().for_each(|flag| flag.store(true, SeqCst));
        outcome.unwrap();
    });

    let mut db = cluster.connect();
    crate::queue::drain(&mut db);
    let set = |text: String| text.lines().map(String::from).collect::<HashSet<String>>();
    let ended = set(db.text("SELECT id FROM wisedb.queue WHERE state IN ('done', 'failed', 'cancelled')"));
    let done = set(db.text("SELECT id || ', ' || attempts FROM wisedb.queue WHERE state = 'done'"));
    let [inserted, claims, completions] =
        [witness.inserted, witness.claims, witness.completions].map(|list| list.into_inner().unwrap());
    assert!(inserted.len() > 500 && inserted.iter().all(|id| ended.contains(id)));
    assert_eq!(claims.iter().collect::<HashSet<_>>().len(), claims.len(), "an attempt was claimed twice");
    assert_eq!(completions.iter().collect::<HashSet<_>>().len(), completions.len(), "a query was completed twice");
    assert!(completions.iter().all(|claim| done.contains(claim)) && done.len() * 10 > inserted.len() * 8);
    db.expect("SELECT count(*) > 0 FROM wisedb.queue WHERE attempts > 1", "t");
    assert!(!cluster.log().contains("deadlock") && !cluster.log().contains("src/"), "the worker failed by itself");
}
