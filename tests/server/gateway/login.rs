//! Who gets in, and TLS on both sides.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use super::raw::Raw;
use super::site::{ALL, Gateway, Site, WHERE, open_port};
use crate::cluster::{Cluster, free_port, succeed};
use crate::deadline::output;
use crate::runner::{PASSWORD, local};

const WHO: &str = "SELECT pg_is_in_recovery(), session_user, current_user";

fn certify(cluster: &Cluster, name: &str) -> [String; 2] {
    let request = format!(
        "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=db -addext subjectAltName=IP:127.0.0.1 \
         -keyout {name}.key -out {name}.crt"
    );
    succeed(Command::new("openssl").current_dir(&cluster.data).args(request.split_whitespace()));
    let files = ["crt", "key"].map(|kind| format!("{}/{name}.{kind}", cluster.data.display()));
    std::os::unix::fs::chown(&files[1], Some(cluster.data.metadata().unwrap().uid()), None).unwrap();
    files
}

#[test]
fn home_decides_who_gets_in_and_each_client_is_itself_on_a_replica() {
    let mut site = Site::new("");
    site.db.run(&format!(
        "SET password_encryption = md5; CREATE ROLE dave LOGIN PASSWORD '{PASSWORD}'; CREATE ROLE trusted LOGIN"
    ));
    let gateway = site.gateway(&ALL);
    for user in ["alice", "carol", "dave"] {
        gateway.connect_as(user, &[]).expect(WHO, &format!("t|{user}|{user}"));
        let refusal = Raw::at(gateway.port).log_in(user, "wrong-secret", &[]);
        assert_eq!(refusal, format!(r#"FATAL 28P01 password authentication failed for user "{user}""#));
    }
    assert_eq!(site.rows("submitter"), "alice\ncarol\ndave");
    assert!(Raw::at(gateway.port).log_in("nobody", PASSWORD, &[]).starts_with("FATAL 28P01"));
    assert!(Raw::at(gateway.port).log_in("alice", PASSWORD, &[("database", "none")]).starts_with("FATAL 3D000"));

    for user in ["trusted", "postgres"] {
        let refusal = Raw::at(gateway.port).log_in(user, PASSWORD, &[]);
        assert!(refusal.starts_with("FATAL 28000") && refusal.contains("no password"), "{refusal}");
    }
    site.gateway(&[ALL[0], ALL[1], "--allow-no-password"]).connect_as("trusted", &[]).expect(WHO, "t|trusted|trusted");
    assert!(!gateway.program.log().contains("secret"), "{}", gateway.program.log());
}

#[test]
fn a_replica_that_will_not_take_the_login_as_home_did_leaves_the_statement_at_home() {
    let mut site = Site::new("");
    let gateway = site.gateway(&ALL);
    let mut client = gateway.connect();
    site.db.run("ALTER ROLE carol PASSWORD 'another'");
    client.expect(WHERE, "f");
    client.expect(WHERE, "f");
    assert!(site.rows("state, error").starts_with("failed|it ran at home, as the replica says 28P01"));
    site.db.expect("SELECT count(*) FROM wisedb.queue", "1");

    let mut standby = site.standby.connect();
    site.standby.file("pg_hba.conf", "local all postgres,runner trust\nlocal all alice password");
    standby.reload();
    gateway.connect_as("alice", &[]).expect(WHERE, "f");
    assert!(site.rows("error").ends_with("it asks for the password in a less safe way than home does"));
}

#[test]
fn tls_works_towards_clients_home_and_replicas() {
    let mut site = Site::without_vms("", &[]);
    let [home_certificate, key] = certify(&site.home, "server");
    let [certificate, gateway_key] = certify(&site.home, "gateway");
    let settings = format!("ssl = on\nssl_cert_file = '{home_certificate}'\nssl_key_file = '{key}'\n");
    let rule = "hostssl all all 127.0.0.1/32 scram-sha-256";
    let [port, standby_port] = [&site.home, &site.standby].map(|cluster| open_port(cluster, rule, &settings));
    site.db = site.home.connect();
    site.yard.machine = format!("host=127.0.0.1 port={standby_port} dbname=postgres user=runner password={PASSWORD}");
    site.provision();

    let flags = [ALL[0], ALL[1], "--tls-cert", &certificate, "--tls-key", &gateway_key];
    let start = |options: &str| Gateway::start(&format!("port={port} {options}"), &local(&site.home), &flags);
    let psql = |gateway: &Gateway| {
        let mut psql = gateway.client("psql");
        psql.env("PGSSLMODE", "verify-full").env("PGSSLROOTCERT", &certificate);
        let output = output(psql.args(["-XAtc", "SELECT pg_is_in_recovery(), length(max(repeat('x', 9000000)))"]));
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned()
    };
    let verified = format!("sslmode=verify-full sslrootcert={home_certificate}");
    for options in ["", "sslmode=require", &verified] {
        assert_eq!(psql(&start(&format!("host=127.0.0.1 {options}"))), "t|9000000\n", "{options}");
    }
    for (options, words) in [
        (format!("host=127.0.0.1 sslmode=verify-ca sslrootcert={certificate}"), "invalid peer certificate"),
        (format!("host=other.invalid hostaddr=127.0.0.1 {verified}"), "not valid for name"),
    ] {
        let gateway = start(&options);
        assert!(psql(&gateway).contains("cannot log in to the database server"));
        gateway.program.wait_for(words);
    }
    assert!(psql(&start("host=127.0.0.1 sslmode=disable")).contains("no pg_hba.conf entry"));

    // Bytes that came before the handshake must not count as part of the session.
    let gateway = start("host=127.0.0.1");
    let mut client = Raw::at(gateway.port);
    assert_eq!(client.packet(&80877103_u32.to_be_bytes()).start("carol", &[]).byte(), Some(b'S'));
    assert_ne!(client.byte(), Some(b'R'));
}

#[test]
fn a_wrong_set_up_is_explained_at_the_start() {
    let site = Site::without_vms("", &[]);
    let (queue, folder) = (local(&site.home), site.home.data.display());
    let not_pem = format!("{folder}/PG_VERSION");
    let stranger = format!("host={folder} dbname=postgres user=alice password={PASSWORD}");
    for (home, queue, arguments, words) in [
        ("port=1", &queue, &[][..], "--home: name one host"),
        ("host=a,b", &queue, &[], "--home: name one host"),
        ("host=127.0.0.1 sslmode=verify-full", &queue, &[], "needs sslrootcert"),
        ("host=127.0.0.1 channel_binding=require", &queue, &[], "cannot honour channel_binding"),
        ("host=127.0.0.1", &queue, &["--model", "none"], r#"model "none" does not exist"#),
        ("host=127.0.0.1", &stranger, &[], "grant_access(role, 'execute')"),
        ("host=127.0.0.1", &queue, &["--listen", "6543"], "--listen: write an address and a port"),
        ("host=127.0.0.1", &queue, &["--max-wait", "5"], "write a time like 500ms"),
        ("host=127.0.0.1", &queue, &["--tls-cert", &not_pem, "--tls-key", &not_pem], "no certificate in PEM form"),
    ] {
        let (has_succeeded, log) = Gateway::launch(home, queue, arguments).finish();
        assert!(!has_succeeded && log.contains(words), "{words}: {log}");
    }
    let port = free_port();
    let (home, listen) = (format!("host=127.0.0.1 port={port}"), format!("127.0.0.1:{port}"));
    assert!(Gateway::launch(&home, &queue, &["--listen", &listen]).finish().1.contains("the gateway's own address"));
    Gateway::launch(&format!("host={folder}/none"), &queue, &[]).wait_for("warning: --home cannot be reached");
}
