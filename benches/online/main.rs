//! Prints what the online scheduler costs on each of a wide set of cases, as one JSON object a line.
//!
//! Costs are exactly repeatable, so two runs of this show whether a change to `src/online/` moved any of them.
//!
//! `cargo bench --no-default-features --bench online -- [DATA] [--rivals] [--quick] [--retrains]`
//!
//! With `--retrains` the model is retrained every hour.

mod cases;
mod traces;

use std::path::PathBuf;
use std::sync::Arc;

use wisedb::learn::{Settings, Trained, train};
use wisedb::online::Options;
use wisedb::online::sim::{Faults, Reload};
use wisedb::problem::duration::{HOUR, MINUTE};
use wisedb::problem::{Control, Result};
use wisedb::simulate::rivals::Thresholds;
use wisedb::simulate::{Choice, Simulation};

use self::cases::Case;

/// As many as `advise` trains with.
const SAMPLES: usize = 300;
/// Most of the time goes into training, and poor trees do as well to show that no cost has moved.
const QUICK_SAMPLES: usize = 3;
const RIVALS: [(&str, Choice); 4] = [
    ("tree", Choice::Tree),
    ("greedy", Choice::Greedy),
    ("threshold", Choice::Threshold(Thresholds { queue_length: 2, idle: MINUTE })),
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
            let simulation = Simulation { model: model.clone(), arrivals, control: &control };
            let price = if retrains && choice == Choice::Wisedb {
                let hours = 1..=arrivals.last().map_or(0, |last| last.at / HOUR);
                let reloads = hours.map(|hour| Reload { at: hour * HOUR, outage: 0, latencies: 1.0 }).collect();
                simulation.run_with(&Faults { reloads, ..Faults::default() }, &samples, Options::DEFAULT)?.price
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

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let data = arguments.iter().find(|argument| !argument.starts_with("--")).map(PathBuf::from);
    let mut policies = vec![("wisedb", Choice::Wisedb)];
    let has_flag = |flag: &str| arguments.iter().any(|argument| argument == flag);
    let (samples, retrains) = (if has_flag("--quick") { QUICK_SAMPLES } else { SAMPLES }, has_flag("--retrains"));
    if has_flag("--rivals") {
        policies.extend(RIVALS);
    }
    let mut all = Vec::new();
    for half in 0..2 {
        all.extend(cases::made_up(half));
        match &data {
            Some(data) => all.extend(traces::real(data, half)),
            None => eprintln!("No folder of reference data is named, so the real traces are left out."),
        }
    }
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    for lines in Control::new(threads).map(&all, |case| measure(case, &policies, samples, retrains))? {
        print!("{}", lines?);
    }
    Ok(())
}
