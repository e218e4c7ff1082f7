//! From plans to labelled rows, and from rows to a tree.

use std::cmp::Reverse;

use linfa::prelude::{Dataset, Fit};
use linfa_trees::DecisionTree;
use ndarray::{Array1, Array2};

use super::features::{Feature, Grouped, State};
use super::tree::{Action, MOST_DEPTH, Node, Tree};
use crate::problem::price::{overrun, price};
use crate::problem::{Control, Instance, Micros, Plan, Result, Target, Vm};

/// A split is chosen on at most this many of a node's rows, among this many features.
const ROWS_A_SPLIT: usize = 1500;
const SHORTLIST: usize = 5;
const ACTIONS_A_LEAF: usize = 6;

/// Decisions with the features of the vertices they were taken at.
#[derive(Default)]
pub struct Rows {
    values: Vec<f32>,
    labels: Vec<Action>,
}

impl Rows {
    /// Replays a plan whose kinds are groups, keeping one decision in `stride`.
    pub fn of(instance: &Instance, plan: &Plan, features: &[Feature], stride: usize) -> Self {
        let (vms, excused) = canonical(instance, plan);
        let grouped = Grouped::excusing(instance.clone(), (0..instance.kinds()).collect(), instance.kinds(), excused);
        let mut state = State::new(&grouped);
        let mut rows = Self::default();
        let decisions =
            vms.each_vm().flat_map(|vm| std::iter::once(Action::Rent(vm.vm_type)).chain(vm.kinds().map(Action::Place)));
        for (index, action) in decisions.enumerate() {
            // Scrambled, lest the stride fall in step with the VMs. Renting is rare, so it is kept.
            if matches!(action, Action::Rent(_)) || (index.wrapping_mul(0x9E37_79B9) >> 12).is_multiple_of(stride) {
                rows.values.extend(features.iter().map(|&feature| state.value(feature)));
                rows.labels.push(action);
            }
            match action {
                Action::Rent(vm_type) => state.rent(vm_type),
                Action::Place(group) => _ = state.place(group),
            }
        }
        rows
    }
}

/// One order for VMs and their queries, so that equal plans teach equal decisions. Queries that
/// a percentile goal excuses are taken out and counted.
fn canonical(instance: &Instance, plan: &Plan) -> (Plan, Vec<u64>) {
    let urgency = |kind: usize| (instance.due(kind), instance.fastest(kind), kind);
    let order_is_free = !instance.deadlines_differ() && !matches!(instance.target, Target::Total { .. });
    let percentile = match instance.target {
        Target::Rank { deadline, .. } => deadline + price(instance, plan).violation as Micros,
        _ => Micros::MAX,
    };
    let mut excused = vec![0; instance.kinds()];
    let mut vms = Vec::new();
    for (vm, copies) in &plan.vms {
        let mut counted = Vm::new(vm.vm_type);
        for (run, start, latency) in vm.timed(instance) {
            let late = overrun(start, latency, run.count, percentile).0;
            excused[run.kind] += late * copies;
            counted.push(run.kind, run.count - late);
        }
        if order_is_free {
            counted.queue.sort_by_key(|run| Reverse(urgency(run.kind)));
        }
        vms.extend((!counted.queue.is_empty()).then_some((counted, *copies)));
    }
    vms.sort_by_cached_key(|(vm, _)| {
        let mut runs: Vec<_> = vm.queue.iter().map(|run| (urgency(run.kind), run.count)).collect();
        runs.sort_by(|a, b| b.cmp(a));
        Reverse((runs, vm.vm_type))
    });
    (Plan { vms }, excused)
}

/// A tree, with what each of its nodes would decide as a leaf.
pub struct Fitted {
    pub tree: Tree,
    pub as_leaf: Vec<Node>,
}

#[derive(Clone, Copy)]
struct Row<'a> {
    values: &'a [f32],
    label: usize,
}

/// Grows the tree a level at a time. Each split is a one-level linfa tree on the node's own rows:
/// deeper linfa trees miss splits below the root, and cannot be cancelled.
pub fn fit(parts: &[Rows], features: &[Feature], control: &Control) -> Result<Fitted> {
    let mut actions: Vec<Action> = parts.iter().flat_map(|part| part.labels.iter().copied()).collect();
    actions.sort_unstable();
    actions.dedup();
    let rows = parts.iter().flat_map(|part| part.values.chunks(features.len()).zip(&part.labels));
    let rows: Vec<Row> =
        rows.map(|(values, action)| Row { values, label: actions.partition_point(|other| other < action) }).collect();
    let least_rows = (rows.len() / 1500).max(4);

    let (mut nodes, mut as_leaf) = (Vec::new(), Vec::new());
    let mut level = vec![rows];
    for depth in 0..=MOST_DEPTH {
        let grown = control.map(&level, |rows| {
            let split =
                (depth < MOST_DEPTH && rows.len() >= 2 * least_rows).then(|| best_split(rows, actions.len())).flatten();
            let sides = split.map(|(feature, at_most)| {
                let sides: (Vec<Row>, Vec<Row>) = rows.iter().partition(|row| row.values[feature] <= at_most);
                (features[feature], at_most, sides)
            });
            (leaf(rows, &actions), sides)
        })?;
        let first_child = nodes.len() + level.len();
        level = Vec::new();
        for (leaf, sides) in grown {
            nodes.push(sides.map_or(leaf.clone(), |(feature, at_most, (low, high))| {
                let then = first_child + level.len();
                level.extend([low, high]);
                Node::Split { feature, at_most, then, otherwise: then + 1 }
            }));
            as_leaf.push(leaf);
        }
    }
    Ok(Fitted { tree: Tree { nodes }, as_leaf })
}

fn label_counts(rows: &[Row], labels: usize) -> Vec<f64> {
    let mut counts = vec![0.0; labels];
    rows.iter().for_each(|row| counts[row.label] += 1.0);
    counts
}

fn leaf(rows: &[Row], actions: &[Action]) -> Node {
    let counts = label_counts(rows, actions.len());
    let mut ranked: Vec<usize> = (0..actions.len()).filter(|&label| counts[label] > 0.0).collect();
    ranked.sort_by(|&a, &b| counts[b].total_cmp(&counts[a]));
    Node::Leaf {
        actions: ranked.into_iter().take(ACTIONS_A_LEAF).map(|label| actions[label]).collect(),
        decisions: rows.len() as u32,
    }
}

fn best_split(all: &[Row], labels: usize) -> Option<(usize, f32)> {
    let rows: Vec<Row> = all.iter().step_by(all.len().div_ceil(ROWS_A_SPLIT)).copied().collect();
    let counts = label_counts(&rows, labels);
    if counts.iter().any(|&count| count >= 0.99 * rows.len() as f64) {
        return None;
    }
    let (shortlist, is_high) = screen(&rows, &counts)?;

    // linfa sees ranks, as it takes values within 1e-5 for equal. It sees two kinds, as it sums
    // over kinds in hash order, and only a sum of two is the same in any order.
    let distinct = |&feature: &usize| {
        let mut values: Vec<f32> = rows.iter().map(|row| row.values[feature]).collect();
        values.sort_unstable_by(f32::total_cmp);
        values.dedup();
        values
    };
    let scales: Vec<Vec<f32>> = shortlist.iter().map(distinct).collect();
    let rank = |(row, column): (usize, usize)| {
        scales[column].partition_point(|&value| value < rows[row].values[shortlist[column]]) as f64
    };
    let targets: Array1<bool> = rows.iter().map(|row| is_high[row.label]).collect();
    let dataset = Dataset::new(Array2::from_shape_fn((rows.len(), shortlist.len()), rank), targets);
    let stump = DecisionTree::params()
        .max_depth(Some(1))
        .min_weight_leaf(2.0)
        .min_impurity_decrease(1e-3)
        .fit(&dataset)
        .ok()?;
    let (column, between, gain) = stump.root_node().split();
    let (low, high) = (scales[column][between as usize], *scales[column].get(between as usize + 1)?);
    let middle = low + (high - low) / 2.0;
    (gain > 0.0).then_some((shortlist[column], if middle < high { middle } else { low }))
}

/// The features whose means differ most between labels, and a division of the labels in two by
/// their means on the best of them. This is what keeps the number of features affordable.
fn screen(rows: &[Row], counts: &[f64]) -> Option<(Vec<usize>, Vec<bool>)> {
    let width = rows[0].values.len();
    let (mut sums, mut squares) = (vec![0.0; counts.len() * width], vec![0.0; width]);
    for row in rows {
        let cells =
            sums[row.label * width..][..width].iter_mut().zip(&mut squares).zip(row.values.iter().zip(rows[0].values));
        for ((sum, square), (&value, &origin)) in cells {
            let offset = f64::from(value) - f64::from(origin);
            *sum += offset;
            *square += offset * offset;
        }
    }
    let size = rows.len() as f64;
    let deviations = |feature: usize| {
        let mean = (0..counts.len()).map(|label| sums[label * width + feature]).sum::<f64>() / size;
        let by_label: Vec<f64> =
            counts.iter().enumerate().map(|(label, count)| sums[label * width + feature] - count * mean).collect();
        (by_label, squares[feature] - size * mean * mean)
    };
    let strength = |feature: usize| {
        let (by_label, variation) = deviations(feature);
        (variation > 0.0)
            .then(|| (by_label.iter().map(|deviation| deviation * deviation).sum::<f64>() / variation, feature))
    };
    let mut ranked: Vec<(f64, usize)> =
        (0..width).filter(|&feature| squares[feature] > 0.0).filter_map(strength).collect();
    // Rounding first lets the plainer of two equivalent features win.
    ranked.sort_by_key(|&(strength, feature)| (Reverse((strength * 1e4) as u64), feature));
    ranked.dedup_by_key(|(strength, _)| (*strength * 1e4) as u64);
    let is_high = deviations(ranked.first()?.1).0.iter().map(|&deviation| deviation > 0.0).collect();
    Some((ranked.into_iter().take(SHORTLIST).map(|(_, feature)| feature).collect(), is_high))
}
