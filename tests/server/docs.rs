//! Runs the SQL in the README and the manual. A `text` block straight after a `sql` block is its
//! output, and must match.

use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::cluster::Cluster;
use crate::runner::Program;

/// The README's example under this heading is the one that the manual goes on from.
pub const BATCH_HEADING: &str = "## Planning a batch";

/// Puts the log of `make demo` in the cluster's directory.
pub fn write_made_up_log(cluster: &Cluster) {
    let view = std::fs::read_to_string("examples/made-up-log.sql").unwrap();
    cluster.psql("postgres", &format!("{view} TABLE made_up_log \\g (format=unaligned tuples_only=on) postgresql.log"));
}

/// Each SQL block, with its output if that is shown.
pub fn examples(page: &str) -> Vec<(&str, Option<&str>)> {
    let parts: Vec<&str> = page.split("```").collect();
    let output =
        |index: usize| parts.get(index + 2).filter(|_| parts[index + 1].trim().is_empty())?.strip_prefix("text\n");
    (1..parts.len()).step_by(2).filter_map(|index| Some((parts[index].strip_prefix("sql\n")?, output(index)))).collect()
}

pub fn tidy(output: &str) -> Vec<&str> {
    output
        .lines()
        .map(str::trim_end)
        .filter(|line| !line.is_empty() && !line.ends_with(" rows)") && *line != "(1 row)")
        .collect()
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

#[test]
fn the_sql_in_the_docs_runs_and_prints_what_they_show() {
    let readme = std::fs::read_to_string("README.md").unwrap();
    let readme = &readme[readme.find(BATCH_HEADING).unwrap()..];
    let mut pages: Vec<_> = std::fs::read_dir("docs").unwrap().map(|entry| entry.unwrap().path()).collect();
    pages.retain(|path| path.extension().is_some_and(|extension| extension == "md"));
    // `tutorial.rs` runs that page and the rest of the README, with its commands.
    pages.retain(|path| !path.ends_with("tutorial.md"));
    let mut compared = 0;
    for path in pages {
        let page = std::fs::read_to_string(&path).unwrap();
        if examples(&page).is_empty() {
            continue;
        }
        let cluster = Cluster::bare(&["shared_preload_libraries = pg_stat_statements"]);
        cluster.file("latencies.csv", "template;medium\nreport;4 min\n");
        if page.contains("postgresql.log") {
            write_made_up_log(&cluster);
        }
        let _executor = page.contains("FROM wisedb.wait(").then(|| Supervisor::start(&cluster));
        for (sql, shown) in examples(readme).into_iter().chain(examples(&page)) {
            // `cron.rs` runs these, on the real pg_cron.
            if sql.contains("cron.schedule") {
                continue;
            }
            let printed = cluster.psql(
                "postgres",
                &sql.replace("host 'replica.internal'", &format!("host '{}'", cluster.data.display())),
            );
            if let Some(shown) = shown {
                assert_eq!(tidy(&printed), tidy(shown), "{path:?}: {sql}\n{printed}");
                compared += 1;
            }
        }
    }
    assert!(compared >= 5);
}
