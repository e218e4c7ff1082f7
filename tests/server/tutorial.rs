//! Types the README and the tutorial as a user would: into psql and bash, with no variable that they do not set.

use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use crate::cluster::{Cluster, free_port, program, succeed};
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
        let (printed, servers) = host.follow(examples);
        if is_readme {
            host.expect_what_the_readme_promises(&printed);
        }
        host.end(servers);
    }
}

/// A cluster set up as Debian does it, and an ordinary user who has the programs on the PATH.
struct Host {
    cluster: Cluster,
    port: u16,
    gateway_port: u16,
    programs: PathBuf,
    queue_id: std::cell::OnceCell<String>,
}

impl Host {
    fn new() -> Self {
        let (port, gateway_port) = (free_port(), free_port());
        let cluster = Cluster::unrelated();
        cluster.stop("fast");
        let rules = "local all postgres trust\nhost all all 127.0.0.1/32 scram-sha-256\n";
        cluster.file("pg_hba.conf", format!("{rules}host replication all 127.0.0.1/32 scram-sha-256\n"));
        succeed(&mut cluster.pg_ctl(&["start", "-o", &format!("-h 127.0.0.1 -p {port}")]));
        // The tests' own clients look for the socket of the usual port.
        symlink(format!(".s.PGSQL.{port}"), cluster.data.join(".s.PGSQL.5432")).unwrap();
        cluster.connect().run("CREATE DATABASE app");
        write_made_up_log(&cluster);

        let programs = cluster.data.with_extension("bin");
        std::fs::create_dir(&programs).unwrap();
        for name in ["pg_ctl", "psql"] {
            symlink(program(name).get_program(), programs.join(name)).unwrap();
        }
        for name in ["wisedb-provisioner", "wisedb-executor", "wisedb-driver-local", "wisedb-gateway"] {
            std::fs::copy(runner::program(name).get_program(), programs.join(name)).unwrap();
        }
        Self { cluster, port, gateway_port, programs, queue_id: Default::default() }
    }

    fn user(&self) -> u32 {
        self.cluster.data.metadata().unwrap().uid()
    }

    /// The ports are the one difference from a user's shell, as a test cannot have 5432 or 6543.
    fn shell(&self, script: &str) -> Command {
        let (mut bash, script) = (Command::new("/bin/bash"), script.replace("6543", &self.gateway_port.to_string()));
        bash.args(["-ec", &script]).uid(self.user()).current_dir("/").env_clear().env("PGPORT", self.port.to_string());
        bash.env("HOME", "/nonexistent").env("PATH", format!("{}:/usr/bin:/bin", self.programs.display()));
        bash.env("WISEDB_LISTEN", format!("127.0.0.1:{}", self.gateway_port));
        bash
    }

    fn expect_what_the_readme_promises(&self, printed: &str) {
        let words = printed.split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(words.contains("- f (1 row)") && words.contains("- t | 200000010000000 (1 row)"), "{printed}");
        assert!(std::fs::read_to_string(self.cluster.data.join("advice.html")).unwrap().contains("wisedb would save"));

        let mut db = self.cluster.connect_to("app", "postgres");
        db.expect("SELECT max_vms FROM wisedb.vm_types WHERE name = 'replica'", "2");
        db.run("CREATE ROLE alice; SELECT wisedb.grant_access('alice', 'submit'); SET ROLE alice");
        let id =
            db.text("INSERT INTO wisedb.queue (model, query) VALUES ('reports', 'TABLE wisedb.queue') RETURNING id");
        db.expect(&format!("SELECT state, left(error, 5) FROM wisedb.wait({id}, '1 min')"), "failed|42501");
    }

    /// Returns all that was printed, and the programs that are left running.
    fn follow(&self, examples: Examples) -> (String, Vec<Program>) {
        let (mut exports, mut servers, mut all_printed) = (String::new(), Vec::new(), String::new());
        examples.check(|block| {
            if block.language == "sql" {
                return self.psql(&block.code);
            }
            for line in block.code.lines() {
                if line.starts_with("export ") {
                    exports += &format!("{line}\n");
                } else if line.ends_with('&') || line.starts_with("wisedb-provisioner --") {
                    let server =
                        Program::spawn(&mut self.shell(&format!("{exports}exec env {}", line.trim_end_matches('&'))));
                    if line.contains("wisedb-gateway") {
                        server.wait_for("listening on");
                    }
                    servers.push(server);
                } else {
                    let output = output(&mut self.shell(&format!("{exports}{line}")));
                    let log = String::from_utf8_lossy(&output.stderr);
                    assert!(output.status.success() && !log.contains("skipped"), "{}: {log}", block.place());
                    all_printed += &String::from_utf8_lossy(&output.stdout);
                }
            }
            String::new()
        });
        (all_printed, servers)
    }

    fn psql(&self, code: &str) -> String {
        let code = code.replace("/var/log/postgresql/postgresql-15-main.log", "postgresql.log");
        let printed = self.cluster.psql("app", &code);
        self.queue_id.get_or_init(|| self.cluster.connect_to("app", "postgres").text("SELECT wisedb.queue_id()"));
        printed
    }

    fn end(&self, servers: Vec<Program>) {
        wait_for_quiet(&mut self.cluster.connect_to("app", "postgres"));
        for server in servers {
            server.signal("INT");
            let (has_succeeded, log) = server.finish();
            assert!(has_succeeded && !log.to_lowercase().contains("warning"), "{log}");
        }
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
