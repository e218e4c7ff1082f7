//! A regression tree for the *pace* of a plan: the logarithm of the seconds that a unit of its cost takes.
//!
//! With no examples it is one leaf, the rule that a cost of 100,000 takes a second. linfa-trees only classifies, and
//! misses splits below its root. So each node asks it for one split between the slower and the faster half of its
//! examples. A node's pace is its examples' median, drawn towards its parent's, so that a few odd runs move it little.

use linfa::prelude::{Dataset, Fit};
use linfa_trees::DecisionTree;
use ndarray::{Array1, Array2};

use super::shape::median;
use crate::sql::plan::{FEATURES, Outline};

/// Seconds for a unit of cost. PostgreSQL itself takes a query of 100,000 to be long, and compiles it.
const FIRST_RULE: f64 = 1e-5;
/// A parent's pace counts for this many examples.
const PARENT_WEIGHT: f64 = 3.0;
const SMALLEST_LEAF: usize = 4;
const MOST_DEPTH: u32 = 4;
/// Less of a fall in Gini impurity, of at most 0.5, is taken for noise.
const LEAST_GAIN: f64 = 0.05;

#[derive(Clone)]
pub struct Example {
    features: [f64; FEATURES],
    pace: f64,
}

impl Example {
    pub fn new(outline: Outline, seconds: f64) -> Self {
        Self { features: outline.features, pace: (seconds / outline.cost).ln() }
    }
}

pub enum Tree {
    Leaf { pace: f64 },
    Split { feature: usize, at_most: f64, sides: Box<[Tree; 2]> },
}

impl Default for Tree {
    fn default() -> Self {
        Self::Leaf { pace: FIRST_RULE.ln() }
    }
}

impl Tree {
    pub fn fit(examples: &[Example]) -> Self {
        Self::grow(examples.iter().collect(), FIRST_RULE.ln(), 0)
    }

    fn grow(examples: Vec<&Example>, parent: f64, depth: u32) -> Self {
        let middle = median(examples.iter().map(|example| example.pace).collect()).unwrap_or(parent);
        let weight = examples.len() as f64;
        let pace = (middle * weight + parent * PARENT_WEIGHT) / (weight + PARENT_WEIGHT);
        let may_split = depth < MOST_DEPTH && examples.len() >= 2 * SMALLEST_LEAF;
        let Some((feature, at_most)) = may_split.then(|| best_split(&examples, middle)).flatten() else {
            return Self::Leaf { pace };
        };
        let (low, high) = examples.into_iter().partition(|example| example.features[feature] <= at_most);
        Self::Split { feature, at_most, sides: Box::new([low, high].map(|side| Self::grow(side, pace, depth + 1))) }
    }

    /// In seconds.
    pub fn expect(&self, outline: &Outline) -> f64 {
        match self {
            Self::Leaf { pace } => outline.cost * pace.exp(),
            Self::Split { feature, at_most, sides } => {
                sides[usize::from(outline.features[*feature] > *at_most)].expect(outline)
            }
        }
    }
}

fn best_split(examples: &[&Example], middle: f64) -> Option<(usize, f64)> {
    let records = Array2::from_shape_fn((examples.len(), FEATURES), |(row, column)| examples[row].features[column]);
    let is_slower: Array1<bool> = examples.iter().map(|example| example.pace > middle).collect();
    let stump = DecisionTree::params().max_depth(Some(1)).min_weight_leaf(SMALLEST_LEAF as f32);
    let stump = stump.min_impurity_decrease(LEAST_GAIN).fit(&Dataset::new(records, is_slower)).ok()?;
    let (feature, at_most, gain) = stump.root_node().split();
    (gain > 0.0).then_some((feature, at_most))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outline(cost: f64, subplans: f64, workers: f64) -> Outline {
        let mut features = [0.0; FEATURES];
        (features[0], features[3], features[4]) = (cost, subplans, workers);
        Outline { cost, features }
    }

    #[test]
    fn it_starts_from_the_rule_and_learns_what_the_rule_gets_wrong() {
        assert!((Tree::default().expect(&outline(1e5, 0.0, 0.0)) - 1.0).abs() < 1e-9);
        let truth =
            |cost: f64, subplans: f64, workers: f64| cost * 2e-6 * (1.0 + 99.0 * subplans) / (1.0 + 4.0 * workers);
        let examples = (0..200).map(|n| {
            let (cost, subplans, workers) = (1e4 * f64::from(1 + n % 7), f64::from(n % 2), f64::from(n / 2 % 2));
            Example::new(outline(cost, subplans, workers), truth(cost, subplans, workers))
        });
        let tree = Tree::fit(&examples.collect::<Vec<_>>());
        for (subplans, workers) in [(0.0, 0.0), (1.0, 0.0), (0.0, 1.0), (1.0, 1.0)] {
            let ratio = tree.expect(&outline(3e5, subplans, workers)) / truth(3e5, subplans, workers);
            assert!((0.8..1.25).contains(&ratio), "{subplans} {workers}: {ratio}");
        }
    }
}
