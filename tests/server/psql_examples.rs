//! Types a page of the manual into psql, on a cluster of its own.

use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::cluster::Cluster;
use crate::manual::{Examples, code_with};
use crate::runner::Program;

/// Puts the log of `make demo` in the cluster's directory.
pub fn write_made_up_log(cluster: &Cluster) {
    let view = std::fs::read_to_string("examples/made-up-log.sql").unwrap();
    cluster.psql("postgres", &format!("{view} TABLE made_up_log \\g (format=unaligned tuples_only=on) postgresql.log"));
}

/// Keeps an executor going until it is dropped.
struct Supervisor(Option<(Sender<()>, JoinHandle<()>)>);

impl Supervisor {
    fn start(cluster: &Cluster) -> Self {
        let (server, (alive, ended)) = (format!("host={} user=postgres", cluster.data.display()), channel());
        let thread = std::thread::spawn(move || {
            let mut executor = Program::executor(&server, &server, &[]);
            while ended.recv_timeout(Duration::from_millis(100)) == Err(RecvTimeoutError::Timeout) {
                if executor.has_exited() {
                    executor = Program::executor(&server, &server, &[]);
                }
            }
        });
        Self(Some((alive, thread)))
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        if let Some((alive, thread)) = self.0.take() {
            drop(alive);
            _ = thread.join();
        }
    }
}

pub fn follow(examples: Examples) {
    let cluster = Cluster::bare(&["shared_preload_libraries = pg_stat_statements"]);
    cluster.file("latencies.csv", "template;medium\nreport;4 min\n");
    if examples.mention("postgresql.log") {
        write_made_up_log(&cluster);
    }
    // Every page goes on from this example.
    cluster.psql("postgres", &code_with("README.md", "wisedb.train('nightly'"));
    let _executor = examples.mention("wisedb.wait(").then(|| Supervisor::start(&cluster));
    let this_host = format!("host '{}'", cluster.data.display());
    examples.check(|block| cluster.psql("postgres", &block.code.replace("host 'replica.internal'", &this_host)));
}
