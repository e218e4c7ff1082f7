//! Types the tutorial's steps, both the SQL and the commands.

use crate::cluster::Cluster;
use crate::docs::tidy;
use crate::drivers::Standbys;
use crate::yard::wait_for_quiet;

#[test]
fn the_tutorial_ends_with_the_results_that_it_shows() {
    let cluster = Cluster::bare(&[]);
    cluster.connect().run("CREATE DATABASE app");
    let page = std::fs::read_to_string("docs/tutorial.md").unwrap();
    let page = page.replace("host=localhost", &format!("host={}", cluster.data.display()));
    let (standbys, mut exports, mut provisioner) = (Standbys::of(&cluster), Vec::new(), None);
    let (mut printed, mut has_compared) = (String::new(), false);
    for (language, block) in page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()) {
        match language {
            "sql" => printed = cluster.psql("app", block),
            "text" => {
                assert_eq!(tidy(&printed), tidy(block));
                has_compared = true;
            }
            _ => {
                for line in block.lines() {
                    if let Some((name, value)) = line.strip_prefix("export ").and_then(|rest| rest.split_once('=')) {
                        exports.push((name, value.trim_matches('\'')));
                        continue;
                    }
                    let words: Vec<&str> = line.split(' ').map(|word| word.trim_matches('\'')).collect();
                    provisioner = Some(standbys.launch(words[0], &exports, &words[1..]));
                    if let Some(calibration) = provisioner.take_if(|_| words[1] == "calibrate") {
                        let (has_succeeded, log) = calibration.finish();
                        assert!(has_succeeded && !log.contains("skipped"), "{log}");
                    }
                }
            }
        }
    }
    wait_for_quiet(&mut cluster.connect_to("app", "postgres"));
    assert!(has_compared && provisioner.is_some());
}
