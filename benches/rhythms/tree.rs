//! The paper's method, applied to rhythms: solve the past for its cheapest fleets, and learn a tree from the answers.
//!
//! Each minute of the time for learning is labelled with the floor that was cheapest in hindsight. A tree learns that
//! from the calendar, and from the load that could be seen when the VMs had to be requested. Its floors then take the
//! place of the rhythms and the reserve, under the same scheduler. Its depth and caution are chosen in hindsight.

use std::sync::Arc;

use linfa::prelude::{Dataset, Fit};
use linfa_trees::DecisionTree;
use ndarray::{Array1, Array2};
use wisedb::learn::Samples;
use wisedb::online::rhythm::{Memory, Outlook, Prospect, Reserve, Season, notice};
use wisedb::online::sim::{Faults, Simulator};
use wisedb::online::{Adaptive, Agenda, Done, Options};
use wisedb::problem::Result;
use wisedb::problem::duration::MINUTE;
use wisedb::simulate::{Outcome, Simulation, WHOLE_RUN};

const DEPTHS: [usize; 2] = [6, 14];
/// A leaf's floor is this quantile of its labels. Lateness costs more than idling, so none is under the median.
const CAUTIONS: [f64; 3] = [0.5, 0.8, 0.95];
const FEWEST_IN_LEAF: f32 = 3.0;
/// The load is counted over each of these last minutes.
const SPANS: [usize; 3] = [10, 30, 120];

type Features = [f64; 3 + SPANS.len()];

enum Node {
    /// Its labels, in order.
    Leaf(Vec<usize>),
    Split(usize, f64, Box<[Node; 2]>),
}

impl Node {
    /// Each split is a linfa tree of one level, as in the planner's own tree.
    fn grow(rows: Vec<(Features, usize)>, depth: usize) -> Self {
        let mean = rows.iter().map(|row| row.1).sum::<usize>() as f64 / rows.len() as f64;
        let values = Array2::from_shape_fn((rows.len(), rows[0].0.len()), |(row, feature)| rows[row].0[feature]);
        let is_high: Array1<bool> = rows.iter().map(|row| row.1 as f64 > mean).collect();
        // Busy minutes are few, and would be ignored if both sides did not weigh the same.
        let highs = is_high.iter().filter(|&&is_high| is_high).count();
        let weights = is_high.map(|&is_high| if is_high { (rows.len() - highs) as f32 / highs as f32 } else { 1.0 });
        if depth > 0 && highs > 0 {
            let stump = DecisionTree::params().max_depth(Some(1)).min_weight_leaf(FEWEST_IN_LEAF);
            let stump = stump.fit(&Dataset::new(values, is_high).with_weights(weights)).expect("a tree");
            let (feature, at_most, gain) = stump.root_node().split();
            let (low, high): (Vec<_>, Vec<_>) = rows.iter().partition(|row| row.0[feature] <= at_most);
            if gain > 0.0 && !low.is_empty() && !high.is_empty() {
                return Self::Split(feature, at_most, Box::new([low, high].map(|rows| Self::grow(rows, depth - 1))));
            }
        }
        let mut labels: Vec<usize> = rows.iter().map(|row| row.1).collect();
        labels.sort_unstable();
        Self::Leaf(labels)
    }

    fn floor(&self, features: &Features, caution: f64) -> usize {
        match self {
            Self::Leaf(labels) => labels[(caution * labels.len() as f64) as usize],
            Self::Split(feature, at_most, sides) => {
                sides[usize::from(features[*feature] > *at_most)].floor(features, caution)
            }
        }
    }
}

/// By minute of the run.
fn features(simulation: &Simulation) -> Vec<Features> {
    let minutes = (simulation.last_arrival() / MINUTE + 1) as usize;
    let before = |minute: usize| simulation.arrivals.partition_point(|arrival| arrival.at < minute as i64 * MINUTE);
    let lag = (notice(simulation.model.catalog.vm_types[0].lead_time()) / MINUTE + 1) as usize;
    let of = |minute: usize| {
        let seen = minute.saturating_sub(lag);
        let [a, b, c] = SPANS.map(|span| before(seen) - before(seen.saturating_sub(span)));
        [minute % 1440, minute % 60, minute / 1440 % 7, a, b, c].map(|value| value as f64)
    };
    (0..minutes).map(of).collect()
}

fn policy(simulation: &Simulation, samples: &Samples, memory: Memory) -> Adaptive {
    let agenda = Agenda { ends: simulation.last_arrival(), ..simulation.agenda.clone() };
    let options = Options { anticipates: false, ..Options::DEFAULT };
    Adaptive::new(simulation.model.clone(), samples.clone(), options, agenda, memory)
}

/// The cheapest floor of each minute of the time for learning.
fn labels(simulation: &Simulation, samples: &Samples) -> Result<Vec<usize>> {
    let (calendar, catalog, mut memory) = (&simulation.agenda.calendar, &simulation.model.catalog, Memory::default());
    let minutes = calendar.minute_at(0)..calendar.minute_at(simulation.learned_by());
    memory.watch(minutes.start..=minutes.end);
    for arrival in simulation.arrivals.iter().filter(|arrival| arrival.at < simulation.learned_by()) {
        memory.arrive(0, arrival.kind.class, calendar.zero + arrival.at, arrival.actual.latency(catalog, 0));
    }
    let mut policy = policy(simulation, samples, Memory::default());
    policy.rhythms.memory = Arc::new(memory);
    policy.planning().in_hindsight((0, 0), minutes, simulation.control)
}

fn run(simulation: &Simulation, samples: &Samples, floors: impl Iterator<Item = usize>) -> Result<Outcome> {
    let mut prospects = Vec::new();
    for floor in floors {
        prospects.push_mut(Prospect::default()).vms = floor;
    }
    // An outlook with no season at all is taken for an empty one.
    prospects[0].season = Season::Weekly;
    let mut policy = policy(simulation, samples, Memory::default());
    policy
        .adopt(Done::Planned(([((0, 0), Outlook::new(0, prospects, Reserve::default()))].into(), Default::default())));
    let do_chore = |policy: &mut Adaptive| {
        policy.take_chore().and_then(|chore| chore.run(simulation.control).ok()).is_some_and(|done| policy.adopt(done))
    };
    let (trace, faults) = (simulation.trace(), Faults::default());
    let simulator = Simulator::new(&trace, &simulation.model.catalog, &faults, simulation.control);
    Ok(simulation.outcome(simulator.finish(&mut policy, do_chore)?))
}

/// The run that is cheapest once the time for learning is over.
pub fn best_run(simulation: &Simulation, samples: &Samples) -> Result<Outcome> {
    let features = features(simulation);
    let rows: Vec<(Features, usize)> = features.iter().copied().zip(labels(simulation, samples)?).collect();
    let mut outcomes = Vec::new();
    for tree in DEPTHS.map(|depth| Node::grow(rows.clone(), depth)) {
        for caution in CAUTIONS {
            outcomes.push(run(simulation, samples, features.iter().map(|each| tree.floor(each, caution)))?);
        }
    }
    let judged = simulation.learned_by()..WHOLE_RUN.end;
    let cost = |outcome: &Outcome| simulation.price_within(outcome, &simulation.goals(), judged.clone()).total();
    Ok(outcomes.into_iter().min_by(|a, b| cost(a).total_cmp(&cost(b))).expect("there are depths"))
}
