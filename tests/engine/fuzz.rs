//! Mutates valid inputs of each reader at random. Whatever a reader accepts must then plan without
//! a panic. WISEDB_SOAK multiplies the rounds.

use std::sync::Arc;

use rand::Rng;
use rand::seq::SliceRandom;
use serde_json::Value;
use wisedb::advise::estimate::Costs;
use wisedb::advise::{report, rules};
use wisedb::batch::{Method, Planner};
use wisedb::learn::model::Stored;
use wisedb::learn::{Model, Samples};
use wisedb::online::{Agenda, Options};
use wisedb::problem::spreadsheet::{self, Hints};
use wisedb::problem::{Arrival, Control, Goal, Workload};
use wisedb::simulate::{Choice, Simulation};

use crate::cases::{rng, seeds};
use crate::{log_wrappers, logs};

const FRAGMENTS: [&str; 30] = [
    "0",
    "1",
    "-1",
    "9",
    "0.5",
    "1e-9",
    "1e11",
    "1e308",
    "315360000",
    "315360000000000",
    "4294967296",
    "18446744073709551615",
    "null",
    "NaN",
    "\"",
    ",",
    ";",
    ":",
    "{",
    "}",
    "[",
    "]",
    "\n",
    " ",
    ".",
    "é",
    "\u{FEFF}",
    "\0",
    " min",
    " per miss",
];

fn mutated(seed: u64, valid: &str) -> Vec<u8> {
    let (mut rng, mut bytes) = (rng(seed), valid.as_bytes().to_vec());
    for _ in 0..rng.gen_range(1..=3) {
        let (at, fragment) = (rng.gen_range(0..=bytes.len()), FRAGMENTS.choose(&mut rng).unwrap().bytes());
        let number = bytes[at..].iter().position(u8::is_ascii_digit).map_or(bytes.len(), |offset| at + offset);
        let digits = bytes[number..].iter().take_while(|byte| byte.is_ascii_digit() || **byte == b'.').count();
        match rng.gen_range(0..8) {
            0 => _ = bytes.splice(at..at, fragment),
            1 => _ = bytes.drain(at..(at + rng.gen_range(1..9)).min(bytes.len())),
            2 => bytes.insert(at, rng.r#gen()),
            _ => _ = bytes.splice(number..number + digits, FRAGMENTS[rng.gen_range(0..13)].bytes()),
        }
    }
    bytes
}

fn fuzz(rounds: u64, valid: &[&str], accepts: impl Fn(&[u8]) -> bool + std::panic::RefUnwindSafe) {
    let mut accepted = 0;
    for seed in seeds(rounds) {
        let input = mutated(seed, valid[seed as usize % valid.len()]);
        let outcome = std::panic::catch_unwind(|| accepts(&input));
        accepted += u64::from(outcome.unwrap_or_else(|_| panic!("seed {seed}: {}", String::from_utf8_lossy(&input))));
    }
    assert!(
        (seeds(rounds).end / 50..seeds(rounds).end).contains(&accepted),
        "{accepted} accepted: the mutations are too wild or too tame"
    );
}

fn released() -> Value {
    serde_json::from_str(include_str!("../fixtures/releases/0.1.0/model.json")).unwrap()
}

fn stored(row: &Value) -> Stored {
    let format_version = row["format_version"].as_i64().unwrap_or(0) as i32;
    let [settings, snapshot, tree] = ["settings", "snapshot", "tree"].map(|column| row[column].to_string());
    Stored { format_version, goal: row["goal"].as_str().unwrap_or("").into(), settings, snapshot, tree }
}

fn plans(model: &Model, workload: &Workload) -> bool {
    let control = Control::new(1);
    let Some(planner) = Planner::new(model, workload, &control).ok().filter(|_| workload.queries() < 5000) else {
        return false;
    };
    let planned = planner.plan(Method::Best).unwrap();
    assert!(
        planned.plan.is_valid_for(planner.instance())
            && planned.price.total().is_finite()
            && planned.lower_bound.unwrap().is_finite()
    );
    true
}

#[test]
fn format_1_reads_and_writes_back_the_same_documents() {
    let row = released();
    let model = Model::load(&stored(&row)).unwrap();
    let written = model.store();
    let costs = Costs::load(&row["costs"].to_string(), &model.catalog).unwrap().store();
    let samples = Samples::load(&row["samples"].to_string(), &model, usize::MAX).unwrap().store();
    assert_eq!(written.goal, row["goal"]);
    for (column, json) in [
        ("settings", written.settings),
        ("snapshot", written.snapshot),
        ("tree", written.tree),
        ("costs", costs),
        ("samples", samples),
    ] {
        assert_eq!(serde_json::from_str::<Value>(&json).unwrap(), row[column], "{column}");
    }
}

#[test]
fn workloads_and_arrivals() {
    let model = Arc::new(Model::load(&stored(&released())).unwrap());
    let list = r#"[{"id": 1, "at": 0, "template": "report", "actual": 250}, {"id": 2, "at": "30 s", "latency": "1 min 35 s", "vm_type": "medium"}, {"at": 31, "latency": 12.5}]"#;
    let stamped = r#"[{"at": 1706724000.5, "template": "report"}, {"at": "1706724060", "template": "rollup"}]"#;
    let linked = r#"{"jobs": [{"id": 1, "template": "report", "run_at": 60}, {"id": 2, "template": "export", "after": [1]}, {"id": 9, "latency": 40, "after": [1, 2], "deadline": 900}]}"#;
    let due = r#"{"jobs": [{"template": "report", "deadline": "10 min"}, {"template": "rollup", "deadline": 700}]}"#;
    fuzz(2100, &[r#"{"report": 3, "export": 20, "rollup": 1}"#, list, list, stamped, linked, due], |bytes| {
        let json = String::from_utf8_lossy(bytes);
        if let Ok((arrivals, _)) = Arrival::parse_all(&json, &model.catalog, &mut ()) {
            let samples = Samples::load(&released()["samples"].to_string(), &model, 1).unwrap();
            let simulation = Simulation {
                model: model.clone(),
                arrivals: &arrivals,
                agenda: &Agenda::default(),
                control: &Control::new(1),
            };
            assert!(simulation.run(Choice::Wisedb, samples, Options::default()).unwrap().price.total().is_finite());
        }
        Workload::parse(&json, &model.catalog, &mut ()).is_ok_and(|workload| plans(&model, &workload))
    });
}

#[test]
fn goals() {
    let model = Model::load(&stored(&released())).unwrap();
    let valid = [
        "max 9 min, 0.01 per second",
        "average 400, 2 per miss",
        "percentile 0.9 within 500 s, 1 per second",
        r#"per-query factor 3 deadlines {"rollup": 300}, hard"#,
    ];
    fuzz(1000, &valid, |bytes| {
        let Some(goal) = String::from_utf8_lossy(bytes)
            .parse::<Goal>()
            .ok()
            .filter(|goal| goal.check_against(&model.catalog).is_ok())
        else {
            return false;
        };
        assert_eq!(goal.to_string().parse().as_ref(), Ok(&goal));
        plans(&Model { goal, ..model.clone() }, &Workload::of_counts(&[20, 9, 15]))
    });
}

#[test]
fn stored_models() {
    let row = released();
    for column in ["snapshot", "tree", "samples", "costs"] {
        fuzz(300, &[&row[column].to_string()], |bytes| {
            let mut row = row.clone();
            let Ok(value) = serde_json::from_slice(bytes) else { return false };
            row[column] = value;
            let Ok(model) = Model::load(&stored(&row)) else { return false };
            let workload = Workload::of_counts(&vec![8; model.catalog.templates.len()]);
            assert!(
                !rules::rules(&model).is_empty()
                    && report::report("m", &model, &workload, &[], &Control::new(1)).is_ok()
            );
            let estimate = Costs::load(&row["costs"].to_string(), &model.catalog)
                .map(|costs| costs.estimate(&model.catalog, &workload));
            estimate.is_ok()
                && Samples::load(&row["samples"].to_string(), &model, usize::MAX).is_ok()
                && plans(&model, &workload)
        });
    }
}

#[test]
fn latency_files() {
    let valid = [
        "Title\n\ntemplate,vm_type,latency (ms),stddev\nq1,big,250,3\n\"q 2\",small,1.5 s,\n",
        "query;big;small\r\nq1;1,5;00:01:30\r\nq2;1.234,5;n/a\r\n",
    ];
    fuzz(20_000, &valid, |bytes| {
        let sheet = spreadsheet::read(bytes, &["big".into(), "small".into()], &Hints::default());
        sheet
            .inspect(|sheet| {
                assert!(sheet.measurements.iter().all(|row| row.latency.is_none_or(|latency| latency > 0)))
            })
            .is_ok()
    });
}

#[test]
fn server_logs() {
    let wrapped = log_wrappers::samples();
    let logs: Vec<&str> = logs::FORMATS.into_iter().chain(wrapped.iter().map(|(_, log)| &log[..])).collect();
    fuzz(40_000, &logs, |bytes| {
        let Ok(log) = logs::read(bytes) else { return false };
        let text: usize = log.statements.iter().map(|statement| statement.text.len()).sum();
        assert!(text <= 3 * bytes.len() && log.statements.iter().all(|statement| statement.duration >= 0));
        log.statements.len() == 2
    });
}
