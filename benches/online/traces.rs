//! Cases from the reference data. The scheduler is told each template's mean and deviation, and no run's duration.

use std::collections::BTreeMap;
use std::path::Path;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use wisedb::problem::duration::MINUTE;
use wisedb::problem::{Arrival, Catalog, Kind, Micros, SECOND, Template, VmType};

use crate::cases::{Case, log_normal, micros};

/// The arrivals in each half of a trace.
const ARRIVALS: usize = 1350;

type Row = BTreeMap<String, String>;

struct Run {
    at: f64,
    template: String,
    seconds: f64,
}

fn read(data: &Path, name: &str) -> Vec<Row> {
    let mut reader = csv::Reader::from_path(data.join(name)).unwrap_or_else(|error| panic!("{name}: {error}"));
    reader.deserialize().map(|row| row.expect("a row")).collect()
}

fn number(row: &Row, column: &str) -> f64 {
    row[column].parse().expect("a number")
}

/// One VM type, and each template as these runs would have it recorded.
fn describe(runs: &[Run], vm_type: VmType) -> Catalog {
    let mut by_template: BTreeMap<&str, Vec<f64>> = BTreeMap::new();
    for run in runs {
        by_template.entry(&run.template).or_default().push(run.seconds);
    }
    let mut templates = Vec::new();
    for (name, all) in by_template {
        let mean = all.iter().sum::<f64>() / all.len() as f64;
        let variance = all.iter().map(|seconds| (seconds - mean).powi(2)).sum::<f64>() / all.len() as f64;
        let stddevs = vec![(variance.sqrt() * 1e6) as Micros];
        templates.push(Template { name: name.into(), latencies: vec![Some(micros(mean))], stddevs });
    }
    Catalog::new(vec![vm_type], templates, 0.0).expect("a catalog")
}

fn arrivals(runs: &[Run], catalog: &Catalog) -> Vec<Arrival> {
    let arrival = |run: &Run| {
        let kind = Kind::of_template(catalog.template(&run.template).expect("a known template"));
        let actual = Kind { own: Some((micros(run.seconds), 0)), ..kind };
        Arrival { actual, ..Arrival::new(kind, ((run.at - runs[0].at) * 1e6) as Micros) }
    };
    runs.iter().map(arrival).collect()
}

pub fn real(data: &Path, half: u64) -> Vec<Case> {
    let rng = &mut ChaCha8Rng::seed_from_u64(0);
    let redshift = |row: &Row| Run {
        at: number(row, "start_s"),
        template: row["template"].clone(),
        seconds: number(row, "exec_s"),
    };
    let snowset =
        |row: &Row| Run { at: number(row, "arrival_s"), template: "any".into(), seconds: number(row, "duration_s") };
    // This trace has no durations, so its 22 templates get means of 10 to 62.5 s.
    let cab = |row: &Row| {
        let index = row["template"][1..].parse::<u32>().expect("a template's number") - 1;
        let seconds = (10.0 + f64::from(index * 7 % 22) * 2.5) * log_normal(rng, 0.5);
        Run { at: number(row, "arrival_s"), template: row["template"].clone(), seconds }
    };
    let traces: [(&str, &str, Vec<Run>); 3] = [
        ("redshift", "max 20 min", read(data, "arrivals_redshift_tpch.csv").iter().map(redshift).collect()),
        ("snowset", "max 90 min", read(data, "arrivals_snowset.csv").iter().map(snowset).collect()),
        ("cab", "max 5 min", read(data, "arrivals_cab_tpch.csv").iter().map(cab).collect()),
    ];
    let mut cases = workflows(data, half);
    for (trace, max_goal, mut runs) in traces {
        runs.sort_by(|a, b| a.at.total_cmp(&b.at));
        let part = &runs[half as usize * ARRIVALS..][..ARRIVALS];
        for (family, boot, minimum, slots) in
            [("real traces", 1, 1, 1), ("real traces", 5, 10, 1), ("real traces, 8 slots", 1, 1, 8)]
        {
            let vm_type = VmType::new("v", 0.052 * f64::from(slots), 0.0);
            let vm_type = VmType { boot_time: boot * MINUTE, min_billed: minimum * MINUTE, slots, ..vm_type };
            let catalog = describe(&runs, vm_type);
            let (name, streams) = (format!("{half}, {trace}, boot {boot} min"), [arrivals(part, &catalog)]);
            let max_goal = format!("{max_goal}, 0.0001");
            for goal in
                [&max_goal, "per-query factor 10, 0.0001", "average 2 min, 0.01", "percentile 0.95 within 5 min, 0.01"]
            {
                cases.push(Case::new(family, name.clone(), &catalog, &format!("{goal} per second"), &streams));
            }
            if slots == 1 {
                cases.push(Case::new("steep penalties", name, &catalog, "max 10 min, 0.003 per second", &streams));
            }
        }
    }
    cases
}

/// Every second workflow, due at 1.6 times its critical path.
fn workflows(data: &Path, half: u64) -> Vec<Case> {
    let (tasks, edges) = (read(data, "dag_tasks.csv"), read(data, "dag_edges.csv"));
    let mut cases = Vec::new();
    for tasks in tasks.chunk_by(|a, b| a["workflow"] == b["workflow"]).skip(half as usize).step_by(2) {
        let name = &tasks[0]["workflow"];
        let run = |row: &Row| Run { at: 0.0, template: row["template"].clone(), seconds: number(row, "seconds") };
        let runs: Vec<Run> = tasks.iter().map(run).collect();
        let catalog = describe(&runs, VmType { boot_time: 30 * SECOND, ..VmType::new("v", 0.052, 0.0) });
        let mut steps = arrivals(&runs, &catalog);
        let place = |task: &String| tasks.iter().position(|row| row["task"] == *task).expect("a known task");
        for edge in edges.iter().filter(|edge| edge["workflow"] == *name) {
            steps[place(&edge["child"])].after.push(place(&edge["parent"]));
        }
        let parents: Vec<&[usize]> = steps.iter().map(|step| step.after.as_slice()).collect();
        let order = wisedb::problem::precedence::topological_order(&parents).expect("no cycle");
        let finish = |step: usize, ready: Micros| ready + micros(runs[step].seconds);
        let path = wisedb::problem::precedence::earliest_finishes(&order, &parents, finish).into_iter().max();
        for step in &mut steps {
            step.kind.deadline = Some(30 * SECOND + path.unwrap_or(0) * 16 / 10);
        }
        cases.push(Case::new(
            "real workflows",
            format!("{half}, {name}"),
            &catalog,
            "max 1 day, 0.0001 per second",
            &[steps],
        ));
    }
    cases
}
