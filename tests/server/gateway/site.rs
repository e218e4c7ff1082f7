//! A primary that is home and queue at once, a standby, a provisioner, and gateways in front of them.

use std::process::Command;

use super::raw::Raw;
use crate::cluster::{Cluster, Db, free_port, program};
use crate::runner::{self, PASSWORD, Program, fleet, local};
use crate::yard::Yard;

/// Tests' own clients can log in as `carol` directly too, as she is asked for her password in plain text.
const HBA: &str = "
    local all postgres,runner trust
    local replication postgres trust
    local all carol password
    local all dave md5
    local all trusted trust
    local all all scram-sha-256";

pub const WHERE: &str = "SELECT pg_is_in_recovery()";
/// With this flag every read is heavy.
pub const ALL: [&str; 2] = ["--min-duration", "0s"];

pub struct Site {
    /// It goes first, so that it does not see the servers go.
    pub provisioner: Option<Program>,
    pub yard: Yard,
    /// As a superuser, in the queue's database.
    pub db: Db,
    pub standby: Cluster,
    pub home: Cluster,
}

impl Site {
    /// `schema` is run in the database `app` by its owner, `carol`. One VM with two slots is kept up.
    pub fn new(schema: &str) -> Self {
        let mut site = Self::without_vms(schema, &[]);
        site.provision();
        site
    }

    pub fn without_vms(schema: &str, settings: &[&str]) -> Self {
        let (home, mut db) = fleet(
            &[&["wisedb.patience = 0", "autovacuum = off", "wal_retrieve_retry_interval = 100"], settings].concat(),
        );
        db.run(&format!(
            "CREATE ROLE alice LOGIN PASSWORD '{PASSWORD}'; CREATE ROLE carol LOGIN PASSWORD '{PASSWORD}';
             CREATE ROLE team; GRANT team TO alice, carol"
        ));
        db.run("CREATE DATABASE app OWNER carol");
        runner::with_slots(&mut db, 2);
        home.connect_to("app", "postgres").run(&format!("SET ROLE carol; {schema}"));
        home.file("pg_hba.conf", HBA);
        db.reload();
        let standby = home.standby();
        Self { provisioner: None, yard: Yard::new(&home, &standby), db, standby, home }
    }

    pub fn provision(&mut self) {
        self.db.run("INSERT INTO wisedb.min_fleet (model, vm_type, vms) VALUES ('m', 'node', 1)");
        self.provisioner = Some(self.yard.provision(&[]));
        self.db.wait_for("SELECT count(address) FROM wisedb.vms WHERE state = 'ready'", "1");
    }

    pub fn gateway(&self, arguments: &[&str]) -> Gateway {
        Gateway::start(&format!("host={}", self.home.data.display()), &local(&self.home), arguments)
    }

    pub fn app(&self) -> Db {
        self.home.connect_to("app", "postgres")
    }

    /// Once no row is unfinished, these columns of all the rows, in order.
    #[track_caller]
    pub fn rows(&mut self, columns: &str) -> String {
        self.db.wait_for("SELECT count(*) FROM wisedb.queue WHERE finished_at IS NULL", "0");
        self.db.text(&format!("SELECT {columns} FROM wisedb.queue ORDER BY id"))
    }
}

/// Restarts a cluster with a port on loopback, this line for `pg_hba.conf` and these settings.
pub fn open_port(cluster: &Cluster, rule: &str, settings: &str) -> u16 {
    let (port, file) = (free_port(), |name| std::fs::read_to_string(cluster.data.join(name)).unwrap());
    cluster.file("pg_hba.conf", format!("{HBA}\n{rule}"));
    let before = file("postgresql.auto.conf");
    cluster.file("postgresql.auto.conf", format!("{before}listen_addresses = '127.0.0.1'\nport = {port}\n{settings}"));
    cluster.stop("fast");
    cluster.start();
    // The tests' own clients look for the socket of the usual port.
    std::os::unix::fs::symlink(format!(".s.PGSQL.{port}"), cluster.data.join(".s.PGSQL.5432")).unwrap();
    port
}

pub struct Gateway {
    pub program: Program,
    pub port: u16,
}

impl Gateway {
    pub fn launch(home: &str, queue: &str, arguments: &[&str]) -> Program {
        let variables = [("WISEDB_LISTEN", "127.0.0.1:0"), ("WISEDB_MODEL", "m")];
        Program::launch("wisedb-gateway", &variables, &[&["--home", home, "--queue", queue], arguments].concat())
    }

    pub fn start(home: &str, queue: &str, arguments: &[&str]) -> Self {
        let program = Self::launch(home, queue, arguments);
        program.wait_for("listening on ");
        let port = program
            .log()
            .split("listening on ")
            .nth(1)
            .and_then(|rest| rest.lines().next()?.rsplit(':').next()?.parse().ok());
        Self { port: port.unwrap(), program }
    }

    pub fn connect(&self) -> Raw {
        self.connect_as("carol", &[])
    }

    /// The database is `app`, unless `parameters` say otherwise.
    #[track_caller]
    pub fn connect_as(&self, user: &str, parameters: &[(&str, &str)]) -> Raw {
        let mut client = Raw::at(self.port);
        assert_eq!(client.log_in(user, PASSWORD, parameters), "ready I");
        client
    }

    /// One of PostgreSQL's programs, as `carol`.
    pub fn client(&self, name: &str) -> Command {
        let mut command = program(name);
        self.aim(&mut command);
        command
    }

    pub fn aim(&self, command: &mut Command) {
        let login = [("PGHOST", "127.0.0.1"), ("PGUSER", "carol"), ("PGPASSWORD", PASSWORD), ("PGDATABASE", "app")];
        command.envs(login).env("PGPORT", self.port.to_string()).env("PGGSSENCMODE", "disable");
        command.env("HOME", "/nonexistent");
    }
}

/// How many statements with these words are running on a server.
pub fn running(words: &str) -> String {
    format!(
        "SELECT count(*) FROM pg_stat_activity
         WHERE state = 'active' AND strpos(query, '{words}') > 0 AND query !~ '^EXPLAIN' AND usename = 'carol'"
    )
}
