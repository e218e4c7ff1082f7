//! The drivers that are shipped, and the manifest for KEDA.

use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use crate::cluster::{Cluster, eventually, program, succeed, try_connect};
use crate::runner::{HELD, IS_HELD, PASSWORD, Program, fleet, gate, insert, local, submit};
use crate::yard::{wait_for_quiet, with_cap};

/// The local driver's folder. Its standbys are stopped with it.
pub struct Standbys(Vec<(&'static str, String)>, PathBuf);

impl Standbys {
    pub fn of(cluster: &Cluster) -> Self {
        let folder = cluster.data.with_extension("a b");
        // As on many hosts, the PATH has a link to pg_ctl, and none of PostgreSQL's other server programs.
        let links = cluster.data.with_extension("links");
        std::fs::create_dir_all(&links).unwrap();
        _ = symlink(program("pg_ctl").get_program(), links.join("pg_ctl"));
        let variables = vec![
            ("WISEDB_QUEUE", local(cluster)),
            ("WISEDB_LOCAL_DIR", folder.to_str().unwrap().into()),
            ("WISEDB_LOCAL_USER", "nobody".into()),
            ("PATH", format!("{}:/usr/bin:/bin", links.display())),
        ];
        Self(variables, folder)
    }

    pub fn launch(&self, program: &str, more: &[(&str, &str)], arguments: &[&str]) -> Program {
        let variables: Vec<_> =
            self.0.iter().map(|(name, value)| (*name, value.as_str())).chain(more.to_vec()).collect();
        Program::launch(program, &variables, arguments)
    }

    fn call(&self, queue_id: &str, more: &[(&str, &str)], arguments: &[&str]) -> (bool, String) {
        self.launch("wisedb-driver-local", &[&[("WISEDB_QUEUE_ID", queue_id)], more].concat(), arguments).finish()
    }
}

impl Drop for Standbys {
    fn drop(&mut self) {
        for queue in std::fs::read_dir(&self.1).into_iter().flatten().flatten() {
            let queue_id = queue.file_name().into_string().unwrap();
            for id in self.call(&queue_id, &[], &["list"]).1.lines() {
                self.call(&queue_id, &[], &["stop", id]);
            }
        }
    }
}

#[test]
fn by_default_queries_run_on_local_standbys() {
    let (cluster, mut db) = fleet(&["work_mem = 5MB", "max_connections = 123", "archive_command = false"]);
    let space = cluster.data.with_extension("space");
    succeed(
        Command::new("cp").args(["-a", "--attributes-only", "-T"]).arg(cluster.data.join("pg_twophase")).arg(&space),
    );
    db.run(&format!("CREATE TABLESPACE space LOCATION '{}'", space.display()));
    db.run(
        "ALTER ROLE runner REPLICATION; CREATE ROLE analyst LOGIN; CREATE TABLE data TABLESPACE space AS SELECT 7 AS n;
         GRANT SELECT ON data TO analyst",
    );
    // As on Debian, where a copy of the data has no configuration. This one names the primary's own folder, too.
    db.run("ALTER SYSTEM SET external_pid_file = '/nonexistent/pid'");
    let settings = std::fs::read_to_string(cluster.data.join("postgresql.conf")).unwrap();
    cluster.file("postgresql.conf", format!("{settings}\ndata_directory = '{}'\n", cluster.data.display()));
    cluster.file(
        "pg_hba.conf",
        "local all postgres trust\nlocal all all scram-sha-256\nlocal replication all scram-sha-256\n",
    );
    db.run("SELECT pg_reload_conf()");
    with_cap(&mut db, 2);

    let standbys = Standbys::of(&cluster);
    let provisioner = standbys.launch("wisedb-provisioner", &[("WISEDB_TARGET", "user=analyst")], &[]);
    let query =
        "$$SELECT n, pg_is_in_recovery() AS standby, current_user, current_setting('work_mem') AS work_mem FROM data$$";
    for _ in 0..2 {
        insert(&mut db, "query, keep_result", &format!("{query}, true"));
    }
    wait_for_quiet(&mut db);
    db.expect("SELECT DISTINCT state, machine_error FROM wisedb.vms", "released|");
    db.expect(
        "SELECT DISTINCT wisedb.result(id) FROM wisedb.queue",
        r#"{"n": 7, "standby": true, "work_mem": "5MB", "current_user": "analyst"}"#,
    );
    assert_eq!(standbys.call(&db.text("SELECT wisedb.queue_id()"), &[], &["list"]), (true, String::new()));
    db.wait_for("SELECT count(*) FROM pg_replication_slots", "0");
    assert!(!provisioner.log().contains(PASSWORD));
}

#[test]
fn each_call_of_the_local_driver_is_safe_to_repeat_and_touches_only_its_own_queues_standbys() {
    let (cluster, mut db) = fleet(&[]);
    let standbys = Standbys::of(&cluster);
    let (has_succeeded, complaint) = standbys.call("a", &[], &["start", "1", "node"]);
    assert!(!has_succeeded && complaint.contains("replication slots"), "{complaint}");
    db.run("ALTER ROLE runner REPLICATION");
    let pid = |queue_id: &str| {
        let file = std::fs::read_to_string(standbys.1.join(queue_id).join("1/data/postmaster.pid")).unwrap();
        file.lines().next().unwrap().to_owned()
    };
    let started = standbys.call("a", &[("WISEDB_LOCAL_CORES", "1")], &["start", "1", "node"]);
    let first = pid("a");
    assert!(started.0 && started.1.ends_with(&standbys.call("a", &[], &["start", "1", "node"]).1) && pid("a") == first);
    let status = std::fs::read_to_string(format!("/proc/{first}/status")).unwrap();
    assert!(
        status
            .lines()
            .any(|line| line.strip_prefix("Cpus_allowed_list:\t").is_some_and(|core| core.parse::<u32>().is_ok()))
    );
    assert!(standbys.call("b", &[], &["start", "1", "node"]).0);
    assert_eq!(standbys.call("a", &[], &["list"]).1, "1\n");
    for _ in 0..2 {
        assert!(standbys.call("a", &[], &["stop", "1"]).0);
    }
    assert_eq!([standbys.call("a", &[], &["list"]).1, standbys.call("b", &[], &["list"]).1], ["", "1\n"]);
    db.wait_for("SELECT count(*) FROM pg_stat_replication", "1");
    assert!(!standbys.call("b", &[], &["stop", ".."]).0);
}

#[test]
fn the_local_driver_passes_over_a_folder_that_lacks_a_program() {
    let (cluster, mut db) = fleet(&[]);
    db.run("ALTER ROLE runner REPLICATION");
    let (standbys, lone) = (Standbys::of(&cluster), cluster.data.with_extension("lone"));
    std::fs::create_dir(&lone).unwrap();
    succeed(Command::new("install").arg(program("pg_ctl").get_program()).arg(&lone));
    let pg_config = format!("#!/bin/sh\necho {}", std::env::var("WISEDB_PG_BIN").unwrap());
    succeed(Command::new("install").arg(cluster.file("pg_config", pg_config)).arg(&lone));
    let lone = lone.to_str().unwrap();
    let (has_succeeded, complaint) = standbys.call("a", &[("WISEDB_LOCAL_BINDIR", lone)], &["start", "1", "node"]);
    assert!(!has_succeeded && complaint.starts_with("WISEDB_LOCAL_BINDIR: "), "{complaint}");
    let (has_succeeded, log) = standbys.call("a", &[("PATH", &format!("{lone}:/bin"))], &["start", "1", "node"]);
    assert!(has_succeeded, "{log}");
}

#[test]
fn a_local_standby_streams_although_the_primary_keeps_removing_its_log() {
    let (cluster, mut db) = fleet(&["min_wal_size = 32MB"]);
    db.run("ALTER ROLE runner REPLICATION");
    let standbys = Standbys::of(&cluster);
    let mut start = standbys.launch("wisedb-driver-local", &[("WISEDB_QUEUE_ID", "a")], &["start", "1", "node"]);
    eventually("the start to end", || {
        db.run("INSERT INTO trace VALUES (1); SELECT pg_switch_wal()");
        db.run("CHECKPOINT");
        start.has_exited()
    });
    assert!(start.finish().0);
    let mut standby = try_connect(&standbys.1.join("a/1"), "postgres", "postgres").unwrap();
    standby.wait_for("SELECT count(*) FROM trace", &db.text("SELECT count(*) FROM trace"));
}

#[test]
fn replay_on_a_local_standby_waits_for_a_query_that_it_conflicts_with() {
    let (cluster, mut db) = fleet(&["max_standby_streaming_delay = 0"]);
    db.run("ALTER ROLE runner REPLICATION");
    let standbys = Standbys::of(&cluster);
    assert!(standbys.call("a", &[], &["start", "1", "node"]).0);
    let [mut report, mut onlooker] =
        [(); 2].map(|()| try_connect(&standbys.1.join("a/1"), "postgres", "postgres").unwrap());
    report.run("BEGIN; TABLE trace");
    db.run("ALTER TABLE trace ADD later int");
    onlooker.wait_for("SELECT count(*) FROM pg_locks WHERE mode = 'AccessExclusiveLock' AND NOT granted", "1");
    report.expect("SELECT setting FROM pg_settings WHERE name ~ '^max_standby|_feedback' ORDER BY name", "on\n-1\n-1");
    report.run("COMMIT");
    onlooker.wait_for("SELECT count(*) FROM pg_attribute WHERE attname = 'later'", "1");
}

#[test]
fn a_promoted_local_standby_is_neither_removed_nor_used_whether_or_not_it_runs() {
    let (cluster, mut db) = fleet(&[]);
    db.run("ALTER ROLE runner REPLICATION");
    let standbys = Standbys::of(&cluster);
    assert!(standbys.call("a", &[], &["start", "1", "node"]).0);
    let promoted = Cluster { data: standbys.1.join("a/1/data") };
    let mut there = try_connect(&standbys.1.join("a/1"), "postgres", "postgres").unwrap();
    there.expect("SELECT pg_promote()", "t");
    let expect_refusals = || {
        for arguments in [&["stop", "1"][..], &["start", "1", "node"]] {
            let (has_succeeded, complaint) = standbys.call("a", &[], arguments);
            assert!(!has_succeeded && complaint.contains("has been promoted"), "{complaint}");
        }
    };
    expect_refusals();
    there.run("INSERT INTO trace VALUES (1)");
    promoted.stop("fast");
    expect_refusals();
    std::fs::rename(standbys.1.join("a/1"), standbys.1.join("a/kept")).unwrap();
    assert!(standbys.call("a", &[], &["stop", "1"]).0 && standbys.1.join("a/kept/data/PG_VERSION").exists());
}

#[test]
fn a_queue_keeps_its_id_on_a_standby_and_no_other_database_has_it() {
    let cluster = Cluster::new(&[]);
    let (mut db, sql) = (cluster.connect(), "SELECT wisedb.queue_id()");
    db.run("CREATE DATABASE other");
    let mut other = cluster.connect_to("other", "postgres");
    other.run("CREATE EXTENSION wisedb");
    assert_ne!(db.text(sql), other.text(sql));
    cluster.standby().connect().expect(sql, &db.text(sql));
}

/// A mock of the RDS API on loopback, and the settings that keep the AWS client from looking anywhere else.
struct Moto(Child, Vec<(&'static str, String)>);

impl Moto {
    fn start() -> Self {
        let programs = PathBuf::from(std::env::var("PYTHON").unwrap()).with_file_name("");
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
        let variables = vec![
            ("PATH", programs.to_str().unwrap().into()),
            ("HOME", "/nonexistent".into()),
            ("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{port}")),
            // Should the client ever aim at the real service, that request too ends at the mock.
            ("HTTPS_PROXY", format!("http://127.0.0.1:{port}")),
            ("AWS_EC2_METADATA_DISABLED", "true".into()),
            ("AWS_ACCESS_KEY_ID", "dummy".into()),
            ("AWS_SECRET_ACCESS_KEY", "dummy".into()),
            ("AWS_DEFAULT_REGION", "us-east-1".into()),
        ];
        let mut server = Command::new(programs.join("moto_server"));
        server.args(["-H", "127.0.0.1", "-p", &port]).env_clear().envs(variables.clone());
        let child = server.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        eventually("moto to listen", || TcpStream::connect(format!("127.0.0.1:{port}")).is_ok());
        Self(child, variables)
    }

    fn aws(&self, arguments: &str) -> String {
        let setting = |name: &str| &self.1.iter().find(|(each, _)| *each == name).unwrap().1;
        let mut client = Command::new(PathBuf::from(setting("PATH")).join("aws"));
        client.args(["rds", "--endpoint-url", setting("AWS_ENDPOINT_URL")]).args(arguments.split(' '));
        succeed(client.env_clear().envs(self.1.clone()))
    }

    fn call(&self, more: &[(&str, &str)], arguments: &[&str]) -> (bool, String) {
        let mut variables: Vec<_> = self.1.iter().map(|(name, value)| (*name, value.as_str())).collect();
        let queue = "host=queue port=6432 dbname=app user=runner sslmode=require";
        variables.extend([("WISEDB_QUEUE", queue), ("WISEDB_QUEUE_ID", "abc"), ("WISEDB_RDS_SOURCE", "main")]);
        Program::launch("wisedb-driver-rds", &[&variables, more].concat(), arguments).finish()
    }
}

impl Drop for Moto {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

const CREATE: &str = "create-db-instance --engine postgres --db-instance-class db.t3.micro --allocated-storage 20 \
                      --master-username admin --master-user-password dummy-dummy --db-instance-identifier";

/// The mock's instances are available at once, so a wrapper changes the first status that the client gives.
#[test]
fn the_rds_driver_waits_for_a_replica_unless_that_is_stuck() {
    let (moto, folder) = (Moto::start(), tempfile::tempdir().unwrap());
    moto.aws(&format!("{CREATE} main"));
    let wrapper = r#"#!/bin/bash
        set -e; answer=$("$REAL/aws" "$@")
        if [[ $2 == describe* && ! -e $0-$STATUS ]]; then : >"$0-$STATUS"; answer=${answer//available/$STATUS}; fi
        echo "$answer""#;
    std::fs::write(folder.path().join("draft"), wrapper).unwrap();
    succeed(Command::new("install").args(["draft", "aws"]).current_dir(folder.path()));
    let call = |status: &str, arguments: &[&str]| {
        moto.call(&[("REAL", &moto.1[0].1), ("PATH", folder.path().to_str().unwrap()), ("STATUS", status)], arguments)
    };
    let (has_succeeded, log) = call("creating", &["start", "1", "r6g.large"]);
    assert!(has_succeeded && log.starts_with("wisedb-abc-1 is creating\nuser="), "{log}");
    let stuck = call("incompatible-network", &["start", "1", "r6g.large"]);
    assert_eq!(stuck, (false, "wisedb-abc-1 has the status incompatible-network\n".into()));
    assert_eq!(call("deleting", &["stop", "1"]), (true, "wisedb-abc-1 is deleting\n".into()));
    assert_eq!(moto.call(&[], &["list"]).1, "");
}

#[test]
fn the_rds_driver_starts_lists_and_deletes_only_its_own_queues_replicas() {
    let moto = Moto::start();
    moto.aws(&format!("{CREATE} main"));
    moto.aws(
        "create-db-instance-read-replica --db-instance-identifier wisedb-abc-9 --source-db-instance-identifier main",
    );
    let options = [("WISEDB_RDS_OPTIONS", "--no-multi-az --tags 'Key=team,Value=night shift'")];
    let (has_succeeded, line) = moto.call(&options, &["start", "1", "db.r6g.large"]);
    assert!(
        has_succeeded && line.starts_with("user='runner' dbname='app' sslmode='require' host='wisedb-abc-1."),
        "{line}"
    );
    assert_eq!(moto.call(&[], &["start", "1", "db.r6g.large"]).1, line);
    assert_eq!(
        moto.aws(
            "describe-db-instances --db-instance-identifier wisedb-abc-1 --output text --query \
             DBInstances[0].[DBInstanceClass,ReadReplicaSourceDBInstanceIdentifier,join(`/`,TagList[].Value)]"
        ),
        "db.r6g.large\tmain\tabc/night shift\n"
    );
    assert_eq!(moto.call(&[], &["list"]), (true, "1\n".into()));
    assert_eq!(moto.call(&[("WISEDB_QUEUE_ID", "other")], &["list"]), (true, String::new()));

    // RDS shows a promoted replica as an instance with no source. The mock's own promotion does not.
    moto.aws(&format!("{CREATE} wisedb-abc-2 --tags Key=wisedb-queue,Value=abc"));
    for (variables, arguments, words) in [
        (&[][..], &["stop", "9"][..], "not tagged as this queue's"),
        (&[], &["stop", "2"], "has been promoted"),
        (&[], &["start", "3", "file://a.b"], "named as an instance class"),
        (&[("WISEDB_RDS_SOURCE", "missing")], &["start", "3", "r6g.large"], "DBInstanceNotFound"),
    ] {
        let (has_succeeded, complaint) = moto.call(variables, arguments);
        assert!(!has_succeeded && complaint.contains(words), "{complaint}");
    }
    for _ in 0..2 {
        assert_eq!(moto.call(&[], &["stop", "1"]), (true, String::new()));
    }
    let left = moto.aws("describe-db-instances --output text --query DBInstances[].DBInstanceIdentifier");
    assert_eq!(left, "main\twisedb-abc-9\twisedb-abc-2\n");
}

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
