//! The executor's connections: libpq's settings, TLS, and PgBouncer.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::cluster::{Cluster, eventually, free_port, succeed};
use crate::runner::{HELD, IS_HELD, PASSWORD, Program, fleet, gate, insert, local, submit, with_slots};

#[track_caller]
fn expect_error(executor: Program, words: &str) {
    let (has_succeeded, log) = executor.finish();
    assert!(!has_succeeded && log.contains(words), "{words}: {log}");
}

fn private_file(cluster: &Cluster, name: &str, contents: &str) -> String {
    let path = cluster.file(name, contents);
    std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o600)).unwrap();
    path.display().to_string()
}

#[test]
fn it_takes_its_settings_from_wherever_psql_does() {
    let (cluster, mut db) = fleet(&[]);
    db.run("CREATE DATABASE elsewhere OWNER runner");
    cluster.file("pg_hba.conf", "local all runner scram-sha-256\nlocal all all trust\n");
    db.run("SELECT pg_reload_conf()");
    let host = cluster.data.display().to_string();
    let passwords = private_file(&cluster, "pgpass", &format!("*:*:*:runner:{PASSWORD}\n"));
    let services = private_file(&cluster, "services", "[queue]\ndbname=postgres\n");
    let variables = [
        ("PGHOST", &*host),
        ("PGUSER", "runner"),
        ("PGDATABASE", "elsewhere"),
        ("PGPASSFILE", &passwords),
        ("PGSERVICEFILE", &services),
        ("PGOPTIONS", "-c work_mem=77kB"),
    ];
    // The first host accepts and says nothing, so only a time-out leads to the second.
    let mute = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let two_hosts = format!(
        "host=127.0.0.1,{host} port={},5432 connect_timeout=2 service=queue",
        mute.local_addr().unwrap().port()
    );
    for (queue, target) in [
        ("service=queue target_session_attrs=primary keepalives_count=3", ""),
        ("postgres", "postgresql://"),
        (&two_hosts, ""),
    ] {
        let id = insert(
            &mut db,
            "query",
            "$$SELECT 1 / (current_database() || current_setting('work_mem') = 'elsewhere77kB')::int$$",
        );
        assert!(Program::executor_with(&variables, queue, target, &[]).finish().0);
        db.expect(&format!("SELECT state FROM wisedb.queue WHERE id = {id}"), "done");
    }

    submit(&mut db, &[HELD]);
    let good = local(&cluster);
    for (wrong, words) in [
        (format!("password={PASSWORD}!"), "password authentication failed"),
        ("password=''".into(), "no password supplied"),
        ("dbname=nowhere".into(), "does not exist"),
        ("sslmode=nonsense".into(), "invalid sslmode"),
        ("service=unknown".into(), "service"),
        ("colour=blue".into(), "invalid connection option \"colour\""),
        (PASSWORD.into(), "not a valid connection string"),
    ] {
        let bad = format!("{good} {wrong}");
        expect_error(Program::executor(&bad, &good, &[]), words);
        expect_error(Program::executor(&good, &bad, &["--vm", "4"]), words);
    }
    expect_error(Program::executor(&format!("postgresql://runner:{PASSWORD}@[::1"), &good, &[]), "not a valid");
    expect_error(Program::executor(&good, &good, &[PASSWORD]), "unexpected argument");
    expect_error(Program::executor(&format!("{good} dbname=elsewhere"), &good, &[]), "grant_access");
    db.expect("SELECT state FROM wisedb.vms WHERE id = 4", "requested");

    db.run("ALTER ROLE runner CONNECTION LIMIT 0");
    let executor = Program::executor(&good, &good, &["--vm", "4"]);
    executor.wait_for("too many connections");
    db.run("ALTER ROLE runner CONNECTION LIMIT -1");
    assert!(executor.finish().0);
}

#[test]
fn it_checks_certificates_as_psql_does_and_never_falls_back_to_plaintext() {
    let (port, (cluster, mut db)) = (free_port(), fleet(&[]));
    submit(&mut db, &[r#""INSERT INTO trace SELECT 1, client_dn FROM pg_stat_ssl WHERE pid = pg_backend_pid()""#]);
    for (name, subject) in [("server", "wisedb-test"), ("client", "runner")] {
        let request = format!(
            "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={subject} -addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.crt"
        );
        succeed(Command::new("openssl").current_dir(&cluster.data).args(request.split(' ')));
    }
    std::os::unix::fs::chown(cluster.data.join("server.key"), Some(cluster.data.metadata().unwrap().uid()), None)
        .unwrap();
    cluster.file(
        "pg_hba.conf",
        "local all all trust\nhostssl all runner 127.0.0.1/32 cert\nhost all all 127.0.0.1/32 trust\n",
    );
    let settings = format!("ssl = on\nssl_ca_file = 'client.crt'\nlisten_addresses = '127.0.0.1'\nport = {port}\n");
    cluster.file("postgresql.auto.conf", settings);
    cluster.stop("fast");
    cluster.start();
    let folder = cluster.data.display();
    let with = |options: &str| {
        format!(
            "host=127.0.0.1 port={port} user=runner dbname=postgres sslcert={folder}/client.crt sslkey={folder}/client.key {options}"
        )
    };
    let good = with(&format!("sslmode=verify-full sslrootcert={folder}/server.crt"));
    for (options, words) in [
        (format!("sslmode=verify-full sslrootcert={folder}/client.crt"), "certificate verify failed"),
        (
            format!("sslmode=verify-full sslrootcert={folder}/server.crt host=other.invalid hostaddr=127.0.0.1"),
            "does not match",
        ),
        ("sslmode=verify-ca".into(), "root certificate file"),
        ("sslmode=disable sslmode=verify-ca".into(), "root certificate file"),
        // libpq 16 and later verify this, and earlier ones must not get the chance to skip that.
        ("sslrootcert=system".into(), "verify"),
    ] {
        expect_error(Program::executor(&good, &with(&options), &["--vm", "1"]), words);
    }
    assert!(Program::executor(&good, &good, &["--vm", "1"]).finish().0);
    let note = succeed(cluster.client("psql").args(["-XAtp", &port.to_string(), "-c", "SELECT note FROM trace"]));
    assert_eq!(note, "/CN=runner\n");
}

struct Bouncer {
    _program: Program,
    address: String,
}

impl Bouncer {
    /// In transaction mode, with fewer server connections than the executor has clients.
    fn start(cluster: &Cluster) -> Self {
        let folder = cluster.data.display();
        let users = cluster.file("users.txt", format!("\"runner\" \"{PASSWORD}\"\n"));
        let settings = cluster.file(
            "pgbouncer.ini",
            format!(
                "[databases]\npostgres = host={folder}\n[pgbouncer]\nlisten_port = 6432\nunix_socket_dir = {folder}\n\
                 auth_type = scram-sha-256\nauth_file = {}\npool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n",
                users.display()
            ),
        );
        // The server's user may have no way into the folder that holds the program.
        let program = cluster.data.join("pgbouncer");
        succeed(Command::new("cp").arg(std::env::var("PGBOUNCER").unwrap()).arg(&program));
        let program = Program::spawn(Command::new(program).arg(settings).uid(cluster.data.metadata().unwrap().uid()));
        eventually("PgBouncer to listen", || cluster.data.join(".s.PGSQL.6432").exists());
        Self { _program: program, address: format!("{} port=6432", local(cluster)) }
    }
}

#[test]
fn it_works_through_pgbouncer_to_the_queue_and_refuses_it_before_the_target() {
    let (cluster, mut db) = fleet(&[]);
    with_slots(&mut db, 3);
    let (bouncer, _held) = (Bouncer::start(&cluster), gate(&cluster));
    submit(&mut db, &[HELD]);
    expect_error(Program::executor(&local(&cluster), &bouncer.address, &[]), "behind a connection pooler");
    expect_error(
        Program::executor(&format!("{} password=wrong", bouncer.address), &local(&cluster), &[]),
        "authentication failed",
    );
    expect_error(
        Program::executor(&format!("{} dbname=nowhere", bouncer.address), &local(&cluster), &[]),
        "no such database",
    );

    let executor = Program::executor(&bouncer.address, &local(&cluster), &[]);
    db.wait_for(IS_HELD, "1");
    db.run(
        "INSERT INTO wisedb.queue (model, template, query, result_table, keep_result)
         SELECT 'm', 'job', format('SELECT generate_series(1, 20000) AS n, %s AS note', n), 'trace', n % 2 = 0 FROM generate_series(1, 12) n",
    );
    db.wait_for("SELECT count(*) FROM wisedb.queue WHERE state = 'done' AND attempts = 1", "12");
    db.expect(
        "SELECT count(*), count(DISTINCT note), (SELECT count(*) FROM wisedb.result(3)) FROM trace",
        "240000|12|20000",
    );
    db.run("SELECT wisedb.cancel(1, running => true)");
    assert!(executor.finish().0);
    db.expect(IS_HELD, "0");
}
