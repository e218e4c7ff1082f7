//! The manifest for KEDA.

use std::process::Command;

use crate::cluster::{eventually, succeed};
use crate::runner::{HELD, IS_HELD, Program, fleet, gate, local, submit};
use crate::yard::with_cap;

/// Plays KEDA's default strategy, which starts as many jobs as are wanted less those that have not ended.
#[test]
fn the_keda_manifests_query_and_arguments_run_a_fleet() {
    let read = "import json, sys, yaml; print(json.dumps(list(yaml.safe_load_all(open(sys.argv[1])))))";
    let json =
        succeed(Command::new(std::env::var("PYTHON").unwrap()).args(["-c", read, "examples/keda/scaledjob.yaml"]));
    let manifests: Vec<serde_json::Value> = serde_json::from_str(&json).unwrap();
    let job = &manifests.iter().find(|manifest| manifest["kind"] == "ScaledJob").unwrap()["spec"];
    let query = job["triggers"][0]["metadata"]["query"].as_str().unwrap();
    let arguments = job["jobTargetRef"]["template"]["spec"]["containers"][0]["args"].as_array().unwrap();
    let arguments: Vec<&str> = arguments.iter().map(|argument| argument.as_str().unwrap()).collect();

    let (cluster, mut db) = fleet(&[]);
    db.run("UPDATE wisedb.vm_types SET name = 'medium'");
    with_cap(&mut db, 3);
    let (mut keda, mut held) = (cluster.connect_to("postgres", "runner"), Some(gate(&cluster)));
    keda.expect(query, "0");
    db.run("SELECT FROM wisedb.train('nightly', wisedb.max_goal('1 s'), samples => 1)");
    db.run(&format!("INSERT INTO wisedb.queue (model, template, payload) SELECT 'nightly', 'job', '{HELD}' FROM generate_series(1, 3)"));
    submit(&mut db, &[HELD]);
    let (mut pods, mut started) = (Vec::<Program>::new(), 0);
    eventually("the jobs to end", || {
        pods.retain_mut(|pod| !pod.has_exited());
        for _ in pods.len()..keda.text(query).parse().unwrap() {
            pods.push(Program::executor(&local(&cluster), &local(&cluster), &arguments));
            started += 1;
        }
        held.take_if(|_| db.text(IS_HELD) == "3");
        held.is_none() && pods.is_empty()
    });
    assert_eq!(started, 3);
    db.expect("SELECT model, state, count(*) FROM wisedb.queue GROUP BY 1, 2 ORDER BY 1", "m|placed|1\nnightly|done|3");
}
