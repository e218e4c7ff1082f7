//! Prints what the online scheduler costs on each of a wide set of cases, as one JSON object a line.
//!
//! `cargo bench --no-default-features --bench online -- [DATA] [--rivals] [--quick] [--retrains] [--against=FILE]`
//!
//! Costs are exactly repeatable. Save one run, and `--against` prints how far a change has moved each family from it.
//! That is also how to find what a mechanism earns: give its constant a value that switches it off. A single case
//! can move by a tenth on any change, so read the means. With `--retrains` the model is retrained every hour.

mod cases;
mod traces;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use wisedb::learn::{Settings, Trained, train};
use wisedb::online::sim::{Faults, Reload};
use wisedb::online::{Agenda, Options};
use wisedb::problem::duration::{HOUR, MINUTE};
use wisedb::problem::{Control, Result};
use wisedb::simulate::rivals::Thresholds;
use wisedb::simulate::{Choice, Simulation};

use self::cases::Case;

/// As many as `advise` trains with.
const SAMPLES: usize = 300;
/// Most of the time goes into training, and poor trees do as well to show that no cost has moved.
const QUICK_SAMPLES: usize = 3;
const RIVALS: [(&str, Choice); 5] = [
    ("tree", Choice::Tree),
    ("greedy", Choice::Greedy),
    ("threshold", Choice::Threshold(Thresholds::new(2, MINUTE))),
    ("autoscaler", Choice::Autoscaler),
    ("fixed", Choice::Fixed),
];

fn measure(case: &Case, policies: &[(&str, Choice)], samples: usize, retrains: bool) -> Result<String> {
    let (control, mut lines) = (Control::new(1), String::new());
    let settings = Settings { samples, ..Settings::default() };
    let Trained { model, samples, .. } = train(&case.catalog, &case.goal, settings, &control)?;
    let model = Arc::new(model);
    for &(policy, choice) in policies {
        let (mut cost, mut met) = (0.0, 0);
        for arrivals in &case.streams {
            let simulation =
                Simulation { model: model.clone(), arrivals, agenda: &Agenda::default(), control: &control };
            let price = if retrains && choice == Choice::Wisedb {
                let hours = 1..=arrivals.last().map_or(0, |last| last.at / HOUR);
                let reloads = hours.map(|hour| Reload { at: hour * HOUR, outage: 0, latencies: 1.0 }).collect();
                simulation.run_with(&Faults { reloads, ..Faults::default() }, &samples, Options::DEFAULT)?.0.price
            } else {
                simulation.run(choice, samples.clone(), Options::DEFAULT)?.price
            };
            cost += price.total();
            met += usize::from(price.goal_met());
        }
        let line = serde_json::json!({
            "family": case.family, "case": case.name, "policy": policy, "cost": cost, "goals met": met,
        });
        lines += &format!("{line}\n");
    }
    Ok(lines)
}

/// The mean change in cost from the lines of an earlier run, by policy and family.
fn print_changes(earlier: &str, lines: &str) {
    let costs = |lines: &str| -> BTreeMap<[String; 3], f64> {
        let rows = lines.lines().map(|line| line.parse::<serde_json::Value>().expect("a line of this benchmark"));
        let text = |value: &serde_json::Value| value.as_str().unwrap_or_default().to_string();
        rows.map(|row| {
            (["policy", "family", "case"].map(|key| text(&row[key])), row["cost"].as_f64().unwrap_or(f64::NAN))
        })
        .collect()
    };
    let (earlier, mut changes) = (costs(earlier), BTreeMap::<String, Vec<f64>>::new());
    for (key, cost) in costs(lines) {
        let Some(before) = earlier.get(&key) else { continue };
        for group in [key[0].clone(), format!("{}, {}", key[0], key[1])] {
            changes.entry(group).or_default().push(cost / before - 1.0);
        }
    }
    for (group, changes) in changes {
        let (mean, moved) =
            (changes.iter().sum::<f64>() / changes.len() as f64, changes.iter().filter(|&&change| change != 0.0));
        println!("{group}: {:+.2}%, with {} of {} cases moved", 100.0 * mean, moved.count(), changes.len());
    }
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let data = arguments.iter().find(|argument| !argument.starts_with("--")).map(PathBuf::from);
    let mut policies = vec![("wisedb", Choice::Wisedb)];
    let has_flag = |flag: &str| arguments.iter().any(|argument| argument == flag);
    let (samples, retrains) = (if has_flag("--quick") { QUICK_SAMPLES } else { SAMPLES }, has_flag("--retrains"));
    if has_flag("--rivals") {
        policies.extend(RIVALS);
    }
    let against = arguments.iter().find_map(|argument| argument.strip_prefix("--against="));
    let earlier = against.map(|path| std::fs::read_to_string(path).expect("the file of an earlier run"));
    let mut all = Vec::new();
    for half in 0..2 {
        all.extend(cases::made_up(half));
        match &data {
            Some(data) => all.extend(traces::real(data, half)),
            None => eprintln!("No folder of reference data is named, so the real traces are left out."),
        }
    }
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let lines = Control::new(threads).map(&all, |case| measure(case, &policies, samples, retrains))?;
    let lines = lines.into_iter().collect::<Result<String>>()?;
    match earlier {
        Some(earlier) => print_changes(&earlier, &lines),
        None => print!("{lines}"),
    }
    Ok(())
}
