//! Real clients must get the same through the gateway as directly. `tests/clients/` has their programs.

use std::process::Command;

use super::site::{ALL, Gateway, Site, open_port};
use crate::cluster::succeed;
use crate::runner::local;

const SCHEMA: &str = include_str!("../../clients/schema.sql");

/// The twin of the database is used directly. Some clients cannot use a socket.
fn compare(name: &str) {
    let mut site = Site::without_vms(SCHEMA, &[]);
    site.db.run("CREATE DATABASE twin TEMPLATE app OWNER carol");
    let port = open_port(&site.home, "host all all 127.0.0.1/32 scram-sha-256", "");
    site.db = site.home.connect();
    site.standby.file("pg_hba.conf", "local all postgres,runner trust\nlocal all all scram-sha-256");
    site.standby.connect().reload();
    site.provision();
    let gateway = Gateway::start(&format!("host=127.0.0.1 port={port}"), &local(&site.home), &ALL);
    let [direct, through] = [(port, "twin"), (gateway.port, "app")].map(|(port, database)| {
        let (mut command, home) = (Command::new("tests/clients/run.sh"), tempfile::tempdir().unwrap());
        gateway.aim(command.arg(name));
        succeed(command.env("HOME", home.path()).env("PGPORT", port.to_string()).env("PGDATABASE", database))
    });
    let expected = direct.lines().map(|line| match line.strip_suffix("false") {
        Some(start) if line.starts_with("where: moves") => format!("{start}true"),
        _ => line.into(),
    });
    assert_eq!(through.lines().count(), direct.lines().count(), "{through}");
    for (line, expected) in through.lines().zip(expected) {
        assert_eq!(line, expected);
    }
    let rows = site.rows("state, error");
    assert!(rows.contains("done") && !rows.contains("at home"), "{rows}");
}

#[test]
fn psycopg() {
    compare("psycopg");
}

#[test]
fn asyncpg() {
    compare("asyncpg");
}

#[test]
fn sqlalchemy() {
    compare("sqlalchemy");
}

#[test]
fn jdbc() {
    compare("jdbc");
}

#[test]
fn node_postgres() {
    compare("node");
}

#[test]
fn dbt() {
    compare("dbt");
}

#[test]
fn psql_and_pg_dump() {
    let mut site = Site::new(SCHEMA);
    let gateway = site.gateway(&ALL);
    let twice = |name: &str, arguments: &[&str]| {
        let [through, mut direct] = [(); 2].map(|()| gateway.client(name));
        direct.env("PGHOST", &site.home.data).env("PGPORT", "5432");
        // Newer versions of pg_dump put a random key on these lines.
        let [through, direct] = [through, direct].map(|mut command| {
            succeed(command.args(arguments))
                .lines()
                .filter(|line| !line.contains("restrict "))
                .collect::<Vec<_>>()
                .join("\n")
        });
        assert!(through == direct && direct.len() > 500, "{name}: {through}");
    };
    twice("pg_dump", &[]);
    twice("psql", &["-X", "-c", r"\d+ public.*", "-c", r"\df", "-c", r"\dp"]);
    // Only a gateway that takes every read to be heavy moves this one.
    site.db.expect("SELECT query FROM wisedb.queue", "SELECT pg_catalog.pg_is_in_recovery()");
    let read = "SELECT n, n / 7.0, date '2020-01-01' + n FROM generate_series(1, 100) n";
    twice("psql", &["-X", "-c", read, "-c", &format!(r"\copy ({read}) TO pstdout CSV HEADER")]);
    assert_eq!(site.rows("state, row_count"), "done|1\ndone|100\ndone|100");
}

#[test]
fn pgbench_in_its_three_modes() {
    let mut site = Site::new("");
    let (gateway, eager) = (site.gateway(&[]), site.gateway(&ALL));
    succeed(gateway.client("pgbench").args(["-i", "-q"]));
    for mode in ["simple", "extended", "prepared"] {
        let arguments = ["-n", "-M", mode, "-c", "4", "-t", "25"];
        for (gateway, script) in [(&gateway, "tpcb-like"), (&gateway, "select-only"), (&eager, "select-only")] {
            let report = succeed(gateway.client("pgbench").args(arguments).args(["-b", script]));
            assert!(report.contains("processed: 100/100"), "{report}");
        }
    }
    let rows = site.rows("state, query ~ 'abalance'");
    assert!(rows.matches("done|t").count() == 300 && !rows.contains("failed"), "{rows}");
    let sums = "SELECT sum(abalance) = (SELECT sum(delta) FROM pgbench_history) FROM pgbench_accounts";
    site.app().expect(sums, "t");
}
