//! The executor binary, against real servers.

use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command, Stdio};

use crate::cluster::{Cluster, Db, eventually, kill, succeed};
use crate::queue::placed_on;

const PASSWORD: &str = "hunter2-secret";

struct Executor(Child);

impl Executor {
    fn start(queue: &str, target: &str, arguments: &[&str]) -> Self {
        let program = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("wisedb-executor");
        let mut command = Command::new(program);
        command.env("WISEDB_QUEUE", queue).env("WISEDB_TARGET", target).args(["--heartbeat-ms", "50"]).args(arguments);
        Self(command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap())
    }

    /// Whether it succeeded, and its log.
    fn finish(mut self) -> (bool, String) {
        eventually("the executor to exit", || self.0.try_wait().unwrap().is_some());
        let log = std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap();
        assert!(!log.contains(PASSWORD), "{log}");
        (self.0.wait().unwrap().success(), log)
    }

    fn terminate(&self) {
        kill(&self.0.id().to_string(), "TERM");
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// One VM at a time, which is released as soon as it is idle.
fn fleet(settings: &[&str]) -> (Cluster, Db) {
    let cluster = Cluster::new(settings);
    let mut db = cluster.connect();
    db.run(&format!(
        "INSERT INTO wisedb.vm_types (name, price_per_hour, max_vms) VALUES ('node', 1, 1);
         INSERT INTO wisedb.latencies VALUES ('job', 'node', '1 s');
         SELECT FROM wisedb.train('m', wisedb.max_goal('1 h'), samples => 1);
         CREATE ROLE runner LOGIN PASSWORD '{PASSWORD}'; SELECT wisedb.grant_access('runner', 'execute');
         CREATE TABLE trace (n int, note text, who name DEFAULT current_user); GRANT INSERT ON trace TO runner"
    ));
    (cluster, db)
}

fn local(cluster: &Cluster) -> String {
    format!("host={} dbname=postgres user=runner password={PASSWORD}", cluster.data.display())
}

/// Returns the VM of the last one.
fn submit(db: &mut Db, payloads: &[&str]) -> String {
    db.client
        .execute(
            "INSERT INTO wisedb.queue (model, template, payload) SELECT 'm', 'job', unnest($1::text[])::jsonb",
            &[&payloads],
        )
        .unwrap();
    let last = db.text("SELECT max(id) FROM wisedb.queue");
    placed_on(db, &last)
}

/// A job that runs until the [`gate`] is dropped.
const HELD: &str = r#"{"sql": "SELECT pg_advisory_lock(1)"}"#;
const IS_HELD: &str = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted";

fn gate(cluster: &Cluster) -> Db {
    let mut gate = cluster.connect();
    gate.run("SELECT pg_advisory_lock(1)");
    gate
}

#[test]
fn it_runs_payloads_under_its_own_role_and_leaves_when_released() {
    let (cluster, mut db) = fleet(&[]);
    submit(
        &mut db,
        &[
            r#"{"sql": "SET search_path = nowhere"}"#,
            r#"{"sql": "INSERT INTO trace VALUES ($1, $2)", "params": [7, "'); DROP TABLE trace; --"]}"#,
            r#"{"sql": "SELECT 1 / 0"}"#,
            r#"{"sql": "SELECT * FROM wisedb.models"}"#,
            r#"{"sql": "BEGIN; INSERT INTO trace VALUES (8)"}"#,
            r#"{"nothing": true}"#,
        ],
    );
    assert!(Executor::start(&local(&cluster), &local(&cluster), &["--vm-type", "node"]).finish().0);
    db.expect("SELECT * FROM trace", "7|'); DROP TABLE trace; --|runner");
    db.expect(
        "SELECT state, left(error, 14) FROM wisedb.queue ORDER BY id",
        "done|\ndone|\nfailed|22012: divisio\nfailed|42501: permiss\nfailed|the query left\nfailed|there is nothi",
    );
    assert_eq!(Executor::start(&local(&cluster), &local(&cluster), &[]).finish(), (true, "no VM is wanted\n".into()));
}

#[test]
fn it_heartbeats_through_a_long_query_and_drains_on_sigterm() {
    let (cluster, mut db) = fleet(&["wisedb.lease = 1500"]);
    let gate = gate(&cluster);
    submit(&mut db, &[HELD, HELD]);
    let executor = Executor::start(&local(&cluster), &local(&cluster), &["--vm", "1"]);
    db.wait_for(IS_HELD, "1");
    executor.terminate();
    db.wait_for("SELECT seen_at > ready_at + '2.5 s' FROM wisedb.vms WHERE id = 1", "t");
    drop(gate);
    assert!(executor.finish().0);
    db.expect("SELECT state FROM wisedb.vms WHERE id = 1", "released");
    db.wait_for("SELECT state, attempts, vm FROM wisedb.queue ORDER BY id", "done|1|1\nplaced|0|2");
}

#[test]
fn it_outlives_restarts_of_either_server_and_stops_a_query_it_has_lost() {
    let ((queue, mut db), (target, mut there)) = (fleet(&[]), fleet(&[]));
    let held = gate(&target);
    submit(&mut db, &[HELD, HELD, HELD]);
    let executor = Executor::start(&local(&queue), &local(&target), &["--vm", "1"]);
    there.wait_for(IS_HELD, "1");
    queue.stop("immediate");
    drop(held);
    there.wait_for(IS_HELD, "0");
    there.run("SELECT pg_advisory_lock(1)");
    queue.start();
    let mut db = queue.connect();
    db.wait_for("SELECT state, attempts FROM wisedb.queue WHERE id < 3 ORDER BY id", "done|1\nrunning|1");

    there.wait_for(IS_HELD, "1");
    target.stop("fast");
    db.wait_for("SELECT count(*) FROM wisedb.queue WHERE state = 'placed'", "2");
    target.start();
    assert!(executor.finish().0);
    db.expect("SELECT state, attempts FROM wisedb.queue ORDER BY id", "done|1\ndone|2\ndone|1");

    let mut held = gate(&target);
    let vm = submit(&mut db, &[HELD]);
    let executor = Executor::start(&local(&queue), &local(&target), &["--vm", &vm]);
    held.wait_for(IS_HELD, "1");
    db.run(&format!("SELECT wisedb.release_vm({vm})"));
    assert!(executor.finish().1.contains("did not take the report"));
    held.expect(IS_HELD, "0");
}

#[test]
fn it_speaks_tls_checks_certificates_and_logs_no_password() {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let (cluster, mut db) = fleet(&[]);
    submit(&mut db, &[r#""INSERT INTO trace SELECT 1, ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()""#]);
    for name in ["server", "stranger"] {
        let (key, certificate) = (format!("{name}.key"), format!("{name}.crt"));
        let request =
            "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=wisedb-test -addext subjectAltName=IP:127.0.0.1"
                .split(' ');
        succeed(Command::new("openssl").current_dir(&cluster.data).args(request).args([
            "-keyout",
            &key,
            "-out",
            &certificate,
        ]));
        std::os::unix::fs::chown(cluster.data.join(key), Some(cluster.data.metadata().unwrap().uid()), None).unwrap();
    }
    cluster.file("pg_hba.conf", "local all all trust\nhostssl all runner 127.0.0.1/32 scram-sha-256\n");
    cluster.file("postgresql.auto.conf", format!("ssl = on\nlisten_addresses = '127.0.0.1'\nport = {port}\n"));
    cluster.stop("fast");
    cluster.start();
    let url = |password: &str, root: &str| {
        format!(
            "postgresql://runner:{password}@127.0.0.1:{port}/postgres?sslmode=verify-full&sslrootcert={}/{root}.crt",
            cluster.data.display()
        )
    };
    let good = url(PASSWORD, "server");

    let mut distrustful = Executor::start(&good, &url(PASSWORD, "stranger"), &["--vm", "1"]);
    let mut log = std::io::BufRead::lines(std::io::BufReader::new(distrustful.0.stderr.take().unwrap()));
    assert!(log.nth(1).unwrap().unwrap().contains("certificate verify failed"));
    drop(distrustful);
    for (queue, arguments) in [
        (url(&format!("{PASSWORD}!"), "server"), &[][..]),
        (format!("password={PASSWORD} nonsense"), &[]),
        (good.clone(), &[PASSWORD]),
    ] {
        assert!(!Executor::start(&queue, &good, arguments).finish().0);
    }
    assert!(Executor::start(&good, &good, &["--vm", "1"]).finish().0);
    assert_eq!(
        succeed(cluster.client("psql").args(["-XAtp", &port.to_string(), "-c", "SELECT note FROM trace"])),
        "true\n"
    );
}
