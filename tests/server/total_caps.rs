//! `max_total_vms`, the cap on a VM type over all models.

use crate::cluster::{Cluster, Db};
use crate::worker::wait_for_cycles;

const LIVE: &str = "SELECT model, count(*) FROM wisedb.vms WHERE released_at IS NULL GROUP BY 1 ORDER BY 1";

/// Three models, each of which would rent a VM for every query. A trigger notes any moment at which the cap is passed.
fn capped(cap: u32) -> (Cluster, Db) {
    let cluster = Cluster::new(&["wisedb.patience = 0"]);
    let mut db = cluster.connect();
    db.run(&format!(
        "INSERT INTO wisedb.vm_types (name, price_per_hour) VALUES ('node', 1);
         INSERT INTO wisedb.latencies (template, vm_type, latency) VALUES ('report', 'node', '1 min');
         SELECT FROM unnest('{{a, b, c}}'::text[]) name, wisedb.train(name, 'max 90 s', samples => 5);
         UPDATE wisedb.vm_types SET max_total_vms = {cap};
         CREATE TABLE peaks (vms bigint);
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO public.peaks SELECT count(*) FROM wisedb.vms WHERE released_at IS NULL OR machine <> 'stopped';
             RETURN NULL;
         END $$;
         CREATE TRIGGER note AFTER INSERT ON wisedb.vms EXECUTE FUNCTION note()"
    ));
    (cluster, db)
}

fn insert(db: &mut Db, models: &str, rows: u32) {
    db.run(&format!(
        "INSERT INTO wisedb.queue (model, template) SELECT name, 'report' FROM unnest('{{{models}}}'::text[]) name, generate_series(1, {rows})"
    ));
}

#[test]
fn more_models_than_places_all_get_their_work_done() {
    let (_cluster, mut db) = capped(1);
    insert(&mut db, "a, b, c", 5);
    crate::queue::drain(&mut db);
    db.expect("SELECT max(vms), (SELECT count(DISTINCT model) FROM wisedb.vms) FROM peaks", "1|3");
}

#[test]
fn a_large_fleet_makes_way_once_its_queries_and_machines_have_ended() {
    let (_cluster, mut db) = capped(4);
    insert(&mut db, "a", 20);
    db.wait_for(LIVE, "a|4");
    db.run("UPDATE wisedb.vms SET machine = 'running'");
    db.wait_for(
        "SELECT FROM wisedb.vms v, wisedb.claim(v.id); SELECT count(*) FROM wisedb.queue WHERE state = 'running'",
        "4",
    );
    insert(&mut db, "b", 20);
    db.wait_for("SELECT count(*) FROM wisedb.vms WHERE retiring", "1");
    db.run("SELECT wisedb.complete(q.id, attempts) FROM wisedb.queue q JOIN wisedb.vms v ON v.id = vm WHERE retiring AND q.state = 'running'");
    db.wait_for(LIVE, "a|3");
    wait_for_cycles(&mut db);
    db.expect(LIVE, "a|3");
    db.wait_for(
        &format!(
            "UPDATE wisedb.vms SET machine = 'stopped' WHERE released_at IS NOT NULL;
             SELECT FROM wisedb.vms, wisedb.heartbeat(id) WHERE released_at IS NULL;
             SELECT FROM wisedb.queue q JOIN wisedb.vms v ON v.id = vm, wisedb.complete(q.id, attempts) WHERE retiring AND q.state = 'running';
             {LIVE}"
        ),
        "a|2\nb|2",
    );
    wait_for_cycles(&mut db);
    db.expect(
        "SELECT max(vms), (SELECT count(*) FROM wisedb.vms), (SELECT max(attempts) FROM wisedb.queue) FROM peaks",
        "4|6|1",
    );

    db.run("UPDATE wisedb.vm_types SET max_total_vms = 2");
    db.wait_for(
        "SELECT model, count(*) FROM wisedb.vms WHERE released_at IS NULL AND NOT retiring GROUP BY 1 ORDER BY 1",
        "a|1\nb|1",
    );
    db.run("UPDATE wisedb.vm_types SET max_total_vms = NULL");
    db.wait_for("SELECT count(*) > 20 FROM wisedb.vms WHERE released_at IS NULL", "t");
}

#[test]
fn a_vm_that_is_only_kept_or_planned_makes_way_for_a_model_that_has_none() {
    let (_cluster, mut db) = capped(1);
    db.run("INSERT INTO wisedb.min_fleet VALUES ('a', 'node', 3)");
    db.wait_for(LIVE, "a|1");
    insert(&mut db, "b", 1);
    db.wait_for(LIVE, "b|1");
    crate::queue::drain(&mut db);
    db.wait_for(LIVE, "a|1");

    db.run(
        "DELETE FROM wisedb.min_fleet; UPDATE wisedb.vm_types SET startup_cost = 1;
         SELECT FROM wisedb.train('patient', 'max 5 h', samples => 5); UPDATE wisedb.models SET patience = 0.9 WHERE name = 'patient';
         INSERT INTO wisedb.queue (model, template, arrived_at) VALUES ('patient', 'report', now() - interval '1 h')",
    );
    let planned = "SELECT FROM wisedb.vms, wisedb.heartbeat(id) WHERE model = 'a'; SELECT model FROM wisedb.fleet WHERE deferred > 0";
    db.wait_for(planned, "patient");
    insert(&mut db, "b", 1);
    db.wait_for(LIVE, "b|1");
    db.expect("SELECT max(vms) FROM peaks", "1");
}

#[test]
fn plans_and_simulations_keep_to_it_with_no_retrain() {
    let (_cluster, mut db) = capped(2);
    db.expect(r#"SELECT vms FROM wisedb.schedule_cost('a', '{"report": 9}')"#, "2");
    let burst = "(SELECT jsonb_agg('{\"at\": 0, \"template\": \"report\"}'::jsonb) FROM generate_series(1, 9))";
    db.expect(&format!("SELECT vms FROM wisedb.simulate_cost('a', {burst})"), "2");
    db.run(r#"SELECT wisedb.enqueue('a', '{"report": 1}')"#);
    db.refuses(r#"SELECT wisedb.enqueue('b', '{"report": 2}')"#, "53400", "max_total_vms");
}

#[test]
fn the_forecast_counts_on_what_the_cap_and_the_other_models_leave() {
    let (_cluster, mut db) = capped(2);
    let minutes =
        "SELECT round(extract(epoch FROM max(expected_finish) - now()) / 60) FROM wisedb.forecast WHERE model = 'a'";
    insert(&mut db, "a", 20);
    db.expect(minutes, "10");
    insert(&mut db, "b", 20);
    db.wait_for(LIVE, "a|1\nb|1");
    db.expect(minutes, "20");
}

#[test]
fn a_cap_cannot_be_lost_by_a_rename_or_a_delete_while_a_model_has_the_type() {
    let (_cluster, mut db) = capped(2);
    db.refuses("UPDATE wisedb.vm_types SET name = 'small'", "55006", "max_total_vms");
    db.refuses("DELETE FROM wisedb.vm_types", "55006", "max_total_vms");
    db.run("DELETE FROM wisedb.models; UPDATE wisedb.vm_types SET name = 'small'");
}
