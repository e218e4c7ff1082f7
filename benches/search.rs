//! Times wisedb's search against A* as the paper describes it, on the same samples.
//! Prints one JSON object for each goal.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Instant;

use rustc_hash::FxHashSet;
use wisedb::learn::samples::{Purpose, Sampler, random};
use wisedb::problem::{Catalog, Control, Goal, Instance, Micros, SECOND, Target, Template, VmType};
use wisedb::search::astar::Guide;
use wisedb::search::small;

const SAMPLES: usize = 20;
const SAMPLE_SIZE: usize = 10;

/// All that the rest of a plan's cost depends on. Equal vertices are expanded once.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Vertex {
    left: [u8; 10],
    clock: Micros,
    /// For an average goal, the sum of response times; for a percentile goal, the two latest.
    measure: [Micros; 2],
}

/// The penalty of a partial schedule under an average or percentile goal.
fn shared_penalty(instance: &Instance, vertex: &Vertex) -> f64 {
    let (all, placed) = (
        instance.queries() as i64,
        instance.queries() as i64 - vertex.left.iter().map(|&left| i64::from(left)).sum::<i64>(),
    );
    let lateness = match instance.target {
        Target::Each { .. } => 0,
        Target::Total { budget } => vertex.measure[0] - budget as Micros / all * all.max(placed),
        Target::Rank { deadline, excused } => vertex.measure[excused as usize] - deadline,
    };
    instance.penalty.charge(lateness.max(0) as f64, 0.0).money
}

/// The paper's reduced graph and its heuristic, the running cost of what is left. The paper uses
/// no heuristic for average and percentile goals; giving it one there too only helps it.
fn paper_astar(instance: &Instance) -> (f64, u64) {
    let startup = instance.vm_types[0].startup_cost;
    let estimate = |vertex: &Vertex| {
        (0..10).map(|kind| f64::from(vertex.left[kind]) * instance.running_cost(kind, 0)).sum::<f64>()
    };
    let entry = |cost: f64, vertex: Vertex| {
        Reverse((
            ((cost + estimate(&vertex) + shared_penalty(instance, &vertex)) * 1e12).round() as u64,
            Reverse(cost.to_bits()),
            vertex,
        ))
    };
    let start = Vertex { left: std::array::from_fn(|kind| instance.counts[kind] as u8), clock: 0, measure: [0; 2] };
    let (mut open, mut closed) = (BinaryHeap::from([entry(startup, start)]), FxHashSet::default());
    while let Some(Reverse((_, Reverse(cost), vertex))) = open.pop() {
        let cost = f64::from_bits(cost);
        if vertex.left == [0; 10] {
            return (cost + shared_penalty(instance, &vertex), closed.len() as u64);
        }
        if !closed.insert(vertex.clone()) {
            continue;
        }
        if vertex.clock > 0 {
            open.push(entry(cost + startup, Vertex { clock: 0, ..vertex.clone() }));
        }
        for kind in (0..10).filter(|&kind| vertex.left[kind] > 0) {
            let (mut next, mut cost) = (vertex.clone(), cost + instance.running_cost(kind, 0));
            next.left[kind] -= 1;
            next.clock += instance.latency(kind, 0);
            match instance.target {
                Target::Each { .. } => cost += instance.charge(kind, (next.clock - instance.due(kind)) as f64).money,
                Target::Total { .. } => next.measure[0] += next.clock,
                Target::Rank { deadline, .. } if next.clock > deadline => {
                    next.measure =
                        [next.measure[0].max(next.clock), next.measure[1].max(next.measure[0].min(next.clock))];
                }
                Target::Rank { .. } => {}
            }
            open.push(entry(cost, next));
        }
    }
    unreachable!("a VM for each query is always a plan")
}

fn main() {
    let template = |index: i64| Template::new(&format!("q{index}"), vec![Some((1080 + 240 * index + 4) / 9 * SECOND)]);
    let catalog =
        Catalog::new(vec![VmType::new("medium", 0.052, 0.0008)], (0..10).map(template).collect(), 0.0).unwrap();
    for metric in ["max 15 min", "per-query factor 3", "average 10 min", "percentile 0.9 within 10 min"] {
        let goal: Goal = format!("{metric}, 0.01 per second").parse().unwrap();
        let sampler = Sampler::new(&catalog, &goal);
        let (mut seconds, mut vertices) = ([0.0; 2], [0; 2]);
        for index in 0..SAMPLES {
            let instance =
                sampler.instance(&goal, sampler.uniform(SAMPLE_SIZE, &mut random(0, Purpose::Training, index)));
            let started = Instant::now();
            let (best, outcome) = small::solve(&instance, None, Guide::default(), &mut Control::new(1).meter(u64::MAX));
            let (ours, started) = (started.elapsed(), Instant::now());
            let (cost, expanded) = paper_astar(&instance);
            seconds = [seconds[0] + ours.as_secs_f64(), seconds[1] + started.elapsed().as_secs_f64()];
            vertices = [vertices[0] + outcome.expanded, vertices[1] + expanded];
            assert!(outcome.proved && (cost - best.score.money).abs() < 1e-9, "the two searches disagree");
        }
        println!("{}", serde_json::json!({"goal": goal.metric.kind(), "seconds": seconds, "vertices": vertices}));
    }
}
