//! Prints what mixes of classes cost on one fleet, and on a fleet for each, as JSON lines.
//!
//! `cargo bench --no-default-features --bench classes -- [DATA] [--only=TEXT] [--seed=N]`
//!
//! The rival is wisedb itself, with a model for each class that has that class's goal and templates. Both start cold,
//! and know each template's mean and deviation, but no run's duration.

mod mixes;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use serde_json::{Value, json};
use wisedb::learn::{Settings, Trained, train};
use wisedb::online::{Agenda, Options};
use wisedb::problem::classes::NO_CLASS;
use wisedb::problem::duration::{MINUTE, from_seconds};
use wisedb::problem::{Arrival, Catalog, ClassGoal, Control, Goal, Kind, Result, Template, VmType};
use wisedb::simulate::{Choice, Simulation};

use self::mixes::{Class, Mix};

/// Online, the tree only offers a rival plan now and then.
const SAMPLES: usize = 30;

/// What a fleet cost, and for each of its goals in turn whether it was met, the share on time and the penalty.
#[derive(Default)]
struct Measured {
    rent: f64,
    penalty: f64,
    goals: Vec<(bool, f64, f64)>,
    seconds: f64,
}

fn catalog(classes: &[Class], vm_type: &VmType) -> Result<Catalog> {
    let mut durations: BTreeMap<String, Vec<f64>> = BTreeMap::new();
    for (number, class) in classes.iter().enumerate() {
        for run in &class.runs {
            durations.entry(format!("{number} {}", run.template)).or_default().push(run.seconds);
        }
    }
    let template = |(name, all): (String, Vec<f64>)| {
        let mean = all.iter().sum::<f64>() / all.len() as f64;
        let stddev = (all.iter().map(|each| (each - mean).powi(2)).sum::<f64>() / all.len() as f64).sqrt();
        Template { name, latencies: vec![Some(from_seconds(mean))], stddevs: vec![from_seconds(stddev)] }
    };
    Catalog::new(vec![vm_type.clone()], durations.into_iter().map(template).collect(), 0.0)
}

/// Without `may_be_plain`, even a single goal is given as a class's.
fn one_fleet(classes: &[Class], vm_type: &VmType, may_be_plain: bool) -> Result<Measured> {
    let (control, catalog, mut agenda) = (&Control::new(1), catalog(classes, vm_type)?, Agenda::default());
    let (is_plain, own): (_, Goal) = (may_be_plain && classes[0].goals.len() == 1, classes[0].goals[0].0.parse()?);
    let mut arrivals = Vec::new();
    for (number, class) in classes.iter().enumerate() {
        for (goal, during) in class.goals.iter().filter(|_| !is_plain) {
            let (goal, during) = (goal.parse()?, during.map(str::parse).transpose()?);
            agenda.classes.push(ClassGoal { class: format!("{number:02}"), goal, during });
        }
        for run in &class.runs {
            let template = catalog.template(&format!("{number} {}", run.template))?;
            let kind =
                Kind { class: if is_plain { NO_CLASS } else { number as u16 + 1 }, ..Kind::of_template(template) };
            let actual = Kind { own: Some((from_seconds(run.seconds).max(1), 0)), ..kind };
            arrivals.push(Arrival { actual, ..Arrival::new(kind, from_seconds(run.at)) });
        }
    }
    arrivals.sort_by_key(|arrival| arrival.at);
    let Trained { model, samples, .. } =
        train(&catalog, &own, Settings { samples: SAMPLES, ..Settings::default() }, control)?;
    let simulation = Simulation { model: Arc::new(model), arrivals: &arrivals, agenda: &agenda, control };
    let began = Instant::now();
    let (outcome, goals) = (simulation.run(Choice::Wisedb, samples, Options::DEFAULT)?, simulation.goals());
    let mut measured = Measured {
        rent: outcome.price.rental,
        penalty: outcome.price.penalty,
        goals: Vec::new(),
        seconds: began.elapsed().as_secs_f64(),
    };
    let standings = goals.rows().iter().zip(goals.standings(outcome.finished(&arrivals), usize::MAX));
    for (row, standing) in standings.skip(usize::from(!is_plain)) {
        let on_time = standing.on_time as f64 / standing.kinds.len() as f64;
        let price = standing.judge(&catalog, &row.goal);
        measured.goals.push((price.goal_met(), on_time, price.penalty));
    }
    Ok(measured)
}

fn measure((mix, rival, boot_minutes): &(Mix, Mix, i64)) -> Result<Value> {
    let (boot_time, max_vms) = (boot_minutes * MINUTE, mix.max_vms);
    let vm_type = VmType { boot_time, min_billed: boot_time, slots: 8, max_vms, ..VmType::new("v", 1.0, 0.0) };
    let (shared, mut apart) = (one_fleet(&mix.classes, &vm_type, false)?, Measured::default());
    for class in rival.classes.chunks(1) {
        let alone = one_fleet(class, &vm_type, true)?;
        (apart.rent, apart.penalty) = (apart.rent + alone.rent, apart.penalty + alone.penalty);
        apart.seconds += alone.seconds;
        apart.goals.extend(alone.goals);
    }
    let figures = |each: Measured| json!({"rent": each.rent, "penalty": each.penalty, "goals": each.goals, "seconds": each.seconds});
    let goals: Vec<&String> = mix.classes.iter().flat_map(|class| &class.goals).map(|(goal, _)| goal).collect();
    Ok(json!({
        "family": mix.family, "mix": mix.name, "boot": boot_minutes, "goals": goals,
        "shared": figures(shared), "rival": figures(apart),
    }))
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let value = |flag: &str| arguments.iter().find_map(|argument| argument.strip_prefix(flag));
    let seed = value("--seed=").map_or(0, |seed| seed.parse().expect("a seed is a number"));
    let mut mixes = mixes::made_up(seed);
    match arguments.iter().find(|argument| !argument.starts_with("--")).map(PathBuf::from) {
        Some(data) => mixes.extend(mixes::real(&data, seed)),
        None => eprintln!("No folder of reference data is named, so the real traces are left out."),
    }
    let pairs = mixes.into_iter().map(|mix| (mix.clone(), mix)).chain(mixes::strict_hours(seed));
    let is_chosen =
        |mix: &Mix| value("--only=").is_none_or(|text| format!("{}: {}.", mix.family, mix.name).contains(text));
    let pairs = pairs.filter(|(mix, _)| is_chosen(mix));
    let cases: Vec<_> = pairs.flat_map(|(mix, rival)| [1, 5].map(|boot| (mix.clone(), rival.clone(), boot))).collect();
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    Control::new(threads).map(&cases, |case| measure(case).map(|line| println!("{line}")))?.into_iter().collect()
}
