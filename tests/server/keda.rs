//! The manifest for KEDA.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::cluster::{Cluster, eventually, program, succeed, try_connect};
use crate::deadline::{PATIENCE, output_within};
use crate::runner::{HELD, IS_HELD, Program, fleet, gate, local, submit};
use crate::yard::with_cap;

fn scaled_job() -> Value {
    let read = "import json, sys, yaml; print(json.dumps(list(yaml.safe_load_all(open(sys.argv[1])))))";
    let json =
        succeed(Command::new(std::env::var("PYTHON").unwrap()).args(["-c", read, "examples/keda/scaledjob.yaml"]));
    let manifests: Vec<Value> = serde_json::from_str(&json).unwrap();
    manifests.iter().find(|manifest| manifest["kind"] == "ScaledJob").unwrap()["spec"].clone()
}

/// Plays KEDA's default strategy, which starts as many jobs as are wanted less those that have not ended.
#[test]
fn the_keda_manifests_query_and_arguments_run_a_fleet() {
    let job = scaled_job();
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

/// The standby's container. As in a pod, all its processes end with it.
struct Container(Program);

impl Container {
    /// The folder `pod` stands for its volumes, and comes first on its PATH.
    fn start(primary: &Cluster, pod: &Path) -> Self {
        let container = &scaled_job()["jobTargetRef"]["template"]["spec"]["initContainers"][0];
        let words: Vec<&str> = container["command"].as_array().unwrap().iter().flat_map(Value::as_str).collect();
        assert!(words.iter().all(|word| !word.contains("$$") && !word.contains("$(")), "Kubernetes would rewrite it");
        let (mut command, pod) = (program("/bin/bash"), pod.to_str().unwrap());
        for variable in container["env"].as_array().unwrap() {
            let value = variable["value"].as_str().unwrap_or("secret").replace("/data", pod).replace("/socket", pod);
            command.env(variable["name"].as_str().unwrap(), value);
        }
        let path = format!("{pod}:{}:/usr/bin:/bin", std::env::var("WISEDB_PG_BIN").unwrap());
        Self(Program::spawn(command.env("PGHOST", &primary.data).env("PATH", path).args(&words[1..]).process_group(0)))
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        output_within(PATIENCE, Command::new("bash").args(["-c", r#"kill -s KILL -- "-$0""#, &self.0.pid()]));
    }
}

#[test]
fn the_keda_manifests_standby_streams_although_a_checkpoint_follows_its_copy() {
    let (cluster, mut db) = fleet(&["min_wal_size = 32MB", "primary_slot_name = inherited"]);
    db.run("CREATE ROLE replicator LOGIN; CREATE ROLE analyst LOGIN");
    db.run("CREATE DATABASE app");
    let pod = cluster.data.with_extension("pod");
    succeed(program("/bin/mkdir").arg(&pod));
    let mut refused = Container::start(&cluster, &pod);
    eventually("it to give up without a slot", || refused.0.has_exited());
    assert!(!pod.join("standby").exists());

    db.run("ALTER ROLE replicator REPLICATION");
    let late_server = r#"#!/bin/bash
        echo copied; until [[ -e $SOCKET/go ]]; do sleep 0.02; done; exec "$WISEDB_PG_BIN/postgres" "$@""#;
    succeed(Command::new("install").arg(cluster.file("postgres", late_server)).arg(&pod));
    let container = Container::start(&cluster, &pod);
    container.0.wait_for("copied");
    for _ in 0..3 {
        db.run("INSERT INTO trace VALUES (1); SELECT pg_switch_wal()");
        db.run("CHECKPOINT");
    }
    std::fs::write(pod.join("go"), "").unwrap();
    eventually("the standby to answer", || try_connect(&pod, "postgres", "postgres").is_ok());
    let mut standby = try_connect(&pod, "postgres", "postgres").unwrap();
    standby.wait_for("SELECT count(*) FROM trace", "3");
    standby.expect("SELECT setting FROM pg_settings WHERE name ~ '^max_standby|_feedback' ORDER BY name", "on\n-1\n-1");
    db.wait_for("SELECT slot_name ~ '^pg_walreceiver' FROM pg_replication_slots", "t");
    drop(container);
    db.wait_for("SELECT count(*) FROM pg_replication_slots", "0");
}
