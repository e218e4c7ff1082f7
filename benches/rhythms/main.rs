//! Prints what each policy costs on streams with a rhythm, once the time for learning is over, as JSON lines.
//!
//! `cargo bench --no-default-features --bench rhythms -- [DATA] [--only=FAMILY+FAMILY] [--seed=N] [--policies=A,B]`
//!
//! The rivals are tuned in hindsight on the very weeks that are judged. `off` is wisedb without anticipation, and
//! `tree` is the paper's method.

mod streams;
mod tree;

use std::path::PathBuf;
use std::sync::Arc;

use wisedb::learn::{Settings, Trained, train};
use wisedb::online::{Agenda, Options};
use wisedb::problem::{Control, Result};
use wisedb::simulate::{Choice, Simulation, Tuning, WHOLE_RUN};

use self::streams::Stream;

/// Online, the tree only offers a rival plan now and then.
const SAMPLES: usize = 30;

fn measure(stream: &Stream, policies: &[&str]) -> Result<serde_json::Value> {
    let (control, (catalog, arrivals)) = (&Control::new(1), stream.catalog_and_arrivals());
    let settings = Settings { samples: SAMPLES, ..Settings::default() };
    let Trained { model, samples, .. } = train(&catalog, &stream.goal, settings, control)?;
    let simulation = Simulation { model: Arc::new(model), arrivals: &arrivals, agenda: &Agenda::default(), control };
    let goals = simulation.goals();
    let judged = [(&goals, simulation.learned_by()..WHOLE_RUN.end)];
    let mut line = serde_json::json!({"family": stream.family, "stream": stream.name, "arrivals": arrivals.len()});
    for &policy in policies {
        let outcome = match policy {
            "autoscaler" => simulation.with(Tuning::new(&simulation, &judged).autoscalers()?[0])?,
            "timetable" => simulation.with(Tuning::new(&simulation, &judged).timetables()?[0])?,
            "tree" => tree::best_run(&simulation, &samples)?,
            _ => {
                let options = Options { anticipates: policy != "off", ..Options::DEFAULT };
                simulation.run(Choice::Wisedb, samples.clone(), options)?
            }
        };
        line[policy] = simulation.price_within(&outcome, &goals, judged[0].1.clone()).total().into();
    }
    Ok(line)
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let value = |flag: &str| arguments.iter().find_map(|argument| argument.strip_prefix(flag));
    let seed = value("--seed=").map_or(0, |seed| seed.parse().expect("a seed is a number"));
    let policies: Vec<&str> =
        value("--policies=").unwrap_or("wisedb,off,autoscaler,timetable,tree").split(',').collect();
    let stopping = Stream { family: "stops", ..streams::stopping(seed) };
    let mut all = [streams::sharp(seed), streams::kept_aside(seed), streams::poisson(seed), vec![stopping]].concat();
    match arguments.iter().find(|argument| !argument.starts_with("--")).map(PathBuf::from) {
        Some(data) => all.extend(streams::real(&data)),
        None => eprintln!("No folder of reference data is named, so the real traces are left out."),
    }
    all.retain(|stream| value("--only=").is_none_or(|families| families.split('+').any(|each| each == stream.family)));
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    for line in Control::new(threads).map(&all, |stream| measure(stream, &policies))? {
        println!("{}", line?);
    }
    Ok(())
}
