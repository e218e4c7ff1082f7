//! Types the steps of the README and the tutorial, both the SQL and the commands.

use crate::cluster::Cluster;
use crate::docs::{BATCH_HEADING, tidy, write_made_up_log};
use crate::drivers::Standbys;
use crate::yard::wait_for_quiet;

#[test]
fn the_tutorial_ends_with_the_results_that_it_shows() {
    let cluster = Cluster::bare(&[]);
    cluster.connect().run("CREATE DATABASE app");
    let page = std::fs::read_to_string("docs/tutorial.md").unwrap();
    assert!(page.contains("```text"));
    follow(&cluster, &page);
}

#[test]
fn the_readme_leads_from_a_log_to_results() {
    let cluster = Cluster::bare(&[]);
    cluster.connect().run("CREATE DATABASE app");
    cluster.psql("app", "CREATE TABLE sales AS SELECT 'north' AS region, generate_series(1, 1000) AS amount");
    write_made_up_log(&cluster);
    let readme = std::fs::read_to_string("README.md").unwrap();
    let steps = &readme[readme.find("### 1.").unwrap()..readme.find(BATCH_HEADING).unwrap()];
    // Each block gets a psql of its own, which would not have the last one's variable.
    let steps = steps.replace("/var/log/postgresql/postgresql-15-main.log", "postgresql.log").replace(":id", "1");
    let printed = follow(&cluster, &steps.replace("10min", "20s"));
    assert!(printed.contains(r#"{"sum": 500500, "region": "north"}"#), "{printed}");
    assert!(std::fs::read_to_string(cluster.data.join("advice.html")).unwrap().contains("wisedb would save"));
}

/// Returns what the last SQL printed.
fn follow(cluster: &Cluster, page: &str) -> String {
    let page = page.replace("host=localhost", &format!("host={}", cluster.data.display()));
    let (standbys, mut exports, mut provisioner) = (Standbys::of(cluster), Vec::new(), None);
    let mut printed = String::new();
    for (language, block) in page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()) {
        match language {
            "sql" => printed = cluster.psql("app", block),
            "text" => assert_eq!(tidy(&printed), tidy(block)),
            _ => {
                for line in block.lines() {
                    if let Some((name, value)) = line.strip_prefix("export ").and_then(|rest| rest.split_once('=')) {
                        exports.push((name, value.trim_matches('\'')));
                        continue;
                    }
                    let words: Vec<&str> = line.split(' ').map(|word| word.trim_matches('\'')).collect();
                    provisioner = Some(standbys.launch(words[0], &exports, &words[1..]));
                    if let Some(calibration) = provisioner.take_if(|_| words.get(1) == Some(&"calibrate")) {
                        let (has_succeeded, log) = calibration.finish();
                        assert!(has_succeeded && !log.contains("skipped"), "{log}");
                    }
                }
            }
        }
    }
    wait_for_quiet(&mut cluster.connect_to("app", "postgres"));
    assert!(provisioner.is_some());
    printed
}
