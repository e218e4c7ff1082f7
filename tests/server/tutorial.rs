//! Types the README and the tutorial as a user would: into psql and bash, with no variable that they do not set.

use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use crate::cluster::{Cluster, program, succeed};
use crate::deadline::{PATIENCE, output, output_within};
use crate::manual::Examples;
use crate::psql_examples::write_made_up_log;
use crate::runner::{self, Program};
use crate::yard::wait_for_quiet;

/// One page after the other, on one host.
pub fn follow(pages: impl IntoIterator<Item = Examples>) {
    let host = Host::new();
    for examples in pages {
        let is_readme = examples.page == "README.md";
        let (printed, provisioner) = host.follow(examples);
        if is_readme {
            host.expect_what_the_readme_promises(&printed);
        }
        host.end(provisioner);
    }
}

/// A cluster set up as Debian does it, and an ordinary user who has the programs on the PATH.
struct Host {
    cluster: Cluster,
    port: u16,
    programs: PathBuf,
    queue_id: std::cell::OnceCell<String>,
}

impl Host {
    fn new() -> Self {
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let cluster = Cluster::unrelated();
        cluster.stop("fast");
        let rules = "local all postgres trust\nhost all all 127.0.0.1/32 scram-sha-256\n";
        cluster.file("pg_hba.conf", format!("{rules}host replication all 127.0.0.1/32 scram-sha-256\n"));
        succeed(&mut cluster.pg_ctl(&["start", "-o", &format!("-h 127.0.0.1 -p {port}")]));
        // The tests' own clients look for the socket of the usual port.
        symlink(format!(".s.PGSQL.{port}"), cluster.data.join(".s.PGSQL.5432")).unwrap();
        cluster.connect().run("CREATE DATABASE app");
        cluster.psql("app", "CREATE TABLE sales AS SELECT 'north' AS region, generate_series(1, 1000) AS amount");
        write_made_up_log(&cluster);

        let programs = cluster.data.with_extension("bin");
        std::fs::create_dir(&programs).unwrap();
        symlink(program("pg_ctl").get_program(), programs.join("pg_ctl")).unwrap();
        for name in ["wisedb-provisioner", "wisedb-executor", "wisedb-driver-local"] {
            std::fs::copy(runner::program(name).get_program(), programs.join(name)).unwrap();
        }
        Self { cluster, port, programs, queue_id: Default::default() }
    }

    fn user(&self) -> u32 {
        self.cluster.data.metadata().unwrap().uid()
    }

    /// `PGPORT` is the one difference from a user's shell, as a test cannot have port 5432.
    fn shell(&self, script: &str) -> Command {
        let mut bash = Command::new("/bin/bash");
        bash.args(["-ec", script]).uid(self.user()).current_dir("/").env_clear().env("PGPORT", self.port.to_string());
        bash.env("HOME", "/nonexistent").env("PATH", format!("{}:/usr/bin:/bin", self.programs.display()));
        bash
    }

    fn expect_what_the_readme_promises(&self, printed: &str) {
        assert!(printed.contains(r#"{"sum": 500500, "region": "north"}"#), "{printed}");
        assert!(std::fs::read_to_string(self.cluster.data.join("advice.html")).unwrap().contains("wisedb would save"));

        let mut db = self.cluster.connect_to("app", "postgres");
        db.expect("SELECT max_vms FROM wisedb.vm_types WHERE name = 'replica'", "2");
        db.run("CREATE ROLE alice; SELECT wisedb.grant_access('alice', 'submit'); SET ROLE alice");
        let id = db.text("INSERT INTO wisedb.queue (model, template, query) VALUES ('reports', 'revenue', 'TABLE wisedb.queue') RETURNING id");
        db.expect(&format!("SELECT state, left(error, 5) FROM wisedb.wait({id}, '1 min')"), "failed|42501");
    }

    /// Returns all that the SQL printed, and the provisioner, which is left running.
    fn follow(&self, examples: Examples) -> (String, Program) {
        let (mut exports, mut provisioner, mut all_printed) = (String::new(), None, String::new());
        let variables = self.cluster.file("variables", "");
        std::os::unix::fs::chown(&variables, Some(self.user()), None).unwrap();
        examples.check(|block| {
            if block.language == "sql" {
                let printed = self.psql(&block.code);
                all_printed += &printed;
                return printed;
            }
            let script = format!("{exports}{}", block.code.trim_end());
            exports.extend(block.code.split_inclusive('\n').filter(|line| line.starts_with("export ")));
            let (before, last) = script.rsplit_once('\n').unwrap_or(("", &script));
            if last.starts_with("wisedb-provisioner") && !last.contains("calibrate") {
                let started = Program::spawn(&mut self.shell(&format!("{before}\nexec {last}")));
                assert!(provisioner.replace(started).is_none(), "{}: a second provisioner", block.place());
            } else {
                let output = output(&mut self.shell(&script));
                let log = String::from_utf8_lossy(&output.stderr);
                assert!(output.status.success() && !log.contains("skipped"), "{}: {log}", block.place());
            }
            String::new()
        });
        (all_printed, provisioner.expect("the page starts no provisioner"))
    }

    fn psql(&self, code: &str) -> String {
        let code = code.replace("/var/log/postgresql/postgresql-15-main.log", "postgresql.log");
        // Each block gets a psql of its own, so the variable that a page may set is carried over.
        let script = format!(
            "\\i variables\n{code}\\if :{{?id}}\nSELECT '\\set id ' || :id \\g (tuples_only=on format=unaligned) variables\n\\endif"
        );
        let printed = self.cluster.psql("app", &script);
        self.queue_id.get_or_init(|| self.cluster.connect_to("app", "postgres").text("SELECT wisedb.queue_id()"));
        printed
    }

    fn end(&self, provisioner: Program) {
        wait_for_quiet(&mut self.cluster.connect_to("app", "postgres"));
        provisioner.signal("INT");
        let (has_succeeded, log) = provisioner.finish();
        assert!(has_succeeded && !log.to_lowercase().contains("warning"), "{log}");
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let Some(queue_id) = self.queue_id.get() else { return };
        let stop_all = "for vm in $(wisedb-driver-local list); do wisedb-driver-local stop $vm; done";
        output_within(PATIENCE, self.shell(stop_all).env("WISEDB_QUEUE_ID", queue_id));
        _ = std::fs::remove_dir_all(format!("/var/tmp/wisedb-{}/{queue_id}", self.user()));
    }
}
