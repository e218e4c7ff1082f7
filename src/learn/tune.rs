//! Prunes a tree and reorders its leaves by the cost of its plans on unseen workloads.
//!
//! Imitating optimal decisions is only a stand-in for cheap plans: many mistakes cost nothing, a
//! few cost a VM each, and the tree reaches states that no optimal plan does.

use super::allotted::{Allotted, Walker};
use super::features::Grouped;
use super::fit::Fitted;
use super::policy::Rules;
use super::tree::{Action, Node, Tree};
use crate::problem::{Control, Result, Score};

/// Changes are tried this many at a time, whatever the number of threads.
const BATCH: usize = 8;
/// Cutting a branch with more than this share of the decisions would end its improvement early.
const LARGEST_CUT: f64 = 0.3;

/// As shares of the trials' cost: rounding error, and the least gain that is worth a change.
const NO_CHANGE: f64 = 1e-12;
const LEAST_GAIN: f64 = 1e-6;
/// A leaf tries each of this many of its commonest actions in first place.
const RIVAL_ACTIONS: usize = 3;
/// A change is first tried on one trial in this many, and dropped if it makes those dearer, as most changes do.
const HEAT: usize = 5;
/// Setting up a walk takes about as long as this many decisions, and one more for each group.
const DECISIONS_A_WALK: usize = 30;

/// A workload, and how much its cost counts.
pub struct Trial {
    pub grouped: Grouped,
    /// Present if it is walked as allotted.
    pub allotted: Option<Allotted>,
    pub weight: f64,
}

#[derive(Clone)]
struct Outcome {
    score: Score,
    /// By node, the decisions that passed through it.
    visits: Vec<u32>,
}

struct Tuner<'a> {
    trials: &'a [Trial],
    control: &'a Control,
    tree: Tree,
    outcomes: Vec<Outcome>,
    /// By trial, the worth of one unit of money.
    worth: Vec<f64>,
    decisions_left: i64,
}

/// Walks about `decisions` decisions in all.
pub fn tune(fitted: Fitted, trials: &[Trial], vm_types: usize, decisions: i64, control: &Control) -> Result<Tree> {
    let Fitted { tree, as_leaf } = fitted;
    let outcomes: Vec<Outcome> = control.map(trials, |trial| run(&tree, trial, control))?;
    let worth =
        trials.iter().zip(&outcomes).map(|(trial, outcome)| trial.weight / outcome.score.money.max(1e-300)).collect();
    let mut tuner = Tuner { trials, control, tree, outcomes, worth, decisions_left: decisions };
    let mut improved = true;
    while improved && tuner.decisions_left > 0 {
        improved = false;
        for batch in tuner.changes(&as_leaf, vm_types).chunks(BATCH) {
            if tuner.decisions_left > 0 {
                improved |= tuner.try_batch(batch)?;
            }
        }
    }
    Ok(tuner.tree.compacted())
}

fn run(tree: &Tree, trial: &Trial, control: &Control) -> Outcome {
    let mut visits = vec![0; tree.nodes.len()];
    let walker = Walker { tree, control, keeps_decisions: true };
    let allotted =
        trial.allotted.as_ref().and_then(|allotted| walker.walk_allotted(&trial.grouped, allotted, Rules::Obeyed, 0));
    let walked = allotted.unwrap_or_else(|| walker.walk_plainly(&trial.grouped, Rules::Obeyed));
    for decision in &walked.decisions {
        visits[decision.leaf] += 1;
    }
    for (index, node) in tree.nodes.iter().enumerate().rev() {
        if let Node::Split { then, otherwise, .. } = *node {
            visits[index] = visits[then] + visits[otherwise];
        }
    }
    Outcome { score: walked.best.score, visits }
}

/// A node, and the leaf to put in its place.
type Change = (usize, Node);

impl Tuner<'_> {
    /// For the busiest nodes first: cut it back to a leaf, prefer another action, or leave the
    /// decision to the fallback.
    fn changes(&self, as_leaf: &[Node], vm_types: usize) -> Vec<Change> {
        let share = |node: usize| {
            let of_trial = |(trial, outcome): (&Trial, &Outcome)| {
                trial.weight * f64::from(outcome.visits[node]) / f64::from(outcome.visits[0].max(1))
            };
            self.trials.iter().zip(&self.outcomes).map(of_trial).sum::<f64>()
        };
        let mut busiest: Vec<(f64, usize)> =
            (0..as_leaf.len()).map(|node| (share(node), node)).filter(|(share, _)| *share > 0.0).collect();
        busiest.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut changes = Vec::new();
        for (share, node) in busiest {
            let Node::Leaf { actions: learned, decisions } = &as_leaf[node] else { continue };
            let mut options: Vec<Vec<Action>> = Vec::new();
            if let Node::Leaf { actions, .. } = &self.tree.nodes[node] {
                let rents =
                    (0..vm_types).map(Action::Rent).filter(|_| matches!(actions.first(), Some(Action::Rent(_))));
                for first in learned.iter().copied().take(RIVAL_ACTIONS).chain(rents) {
                    options.push(
                        std::iter::once(first).chain(actions.iter().copied().filter(|&other| other != first)).collect(),
                    );
                }
                options.push(Vec::new());
                options.retain(|option| option != actions);
            } else if share < LARGEST_CUT {
                options.extend([learned.clone(), Vec::new()]);
            }
            for (_, actions) in options.iter().enumerate().filter(|&(index, option)| !options[..index].contains(option))
            {
                changes.push((node, Node::Leaf { actions: actions.clone(), decisions: *decisions }));
            }
        }
        changes
    }

    /// The change in weighted cost, and the outcomes of the trials that pass through the node. If it is dearer, these may
    /// be only the first few.
    fn assess(&self, (node, leaf): &Change) -> (Score, Vec<(usize, Outcome)>) {
        let mut tree = self.tree.clone();
        tree.nodes[*node] = leaf.clone();
        let affected = (0..self.trials.len()).filter(|&trial| self.outcomes[trial].visits[*node] > 0);
        let (heat, rest): (Vec<usize>, Vec<usize>) = affected.partition(|trial| trial % HEAT == 0);
        let (mut change, mut outcomes) = (Score::ZERO, Vec::new());
        for trials in [heat, rest] {
            if change > Score::money(NO_CHANGE) {
                break;
            }
            for trial in trials {
                let outcome = run(&tree, &self.trials[trial], self.control);
                let difference = outcome.score - self.outcomes[trial].score;
                change += Score { money: difference.money * self.worth[trial], ..difference };
                outcomes.push((trial, outcome));
            }
        }
        (change, outcomes)
    }

    fn try_batch(&mut self, batch: &[Change]) -> Result<bool> {
        let mut assessed: Vec<_> =
            self.control.map(batch, |change| self.assess(change))?.into_iter().zip(batch).collect();
        assessed.sort_by(|a, b| a.0.0.total_cmp(&b.0.0));
        let mut improved = false;
        for ((mut gain, mut outcomes), change) in assessed {
            self.spend(&outcomes);
            if improved && self.is_worthwhile(change, gain) {
                (gain, outcomes) = self.assess(change);
                self.spend(&outcomes);
            }
            if !outcomes.is_empty() && self.is_worthwhile(change, gain) {
                self.tree.nodes[change.0] = change.1.clone();
                for (trial, outcome) in outcomes {
                    self.outcomes[trial] = outcome;
                }
                improved = true;
            }
        }
        Ok(improved)
    }

    /// A smaller tree need only be no dearer.
    fn is_worthwhile(&self, (node, _): &Change, change: Score) -> bool {
        let prunes = matches!(self.tree.nodes[*node], Node::Split { .. });
        change < Score::money(if prunes { NO_CHANGE } else { -LEAST_GAIN })
    }

    fn spend(&mut self, outcomes: &[(usize, Outcome)]) {
        let setting_up = (DECISIONS_A_WALK + self.trials[0].grouped.groups()) as i64;
        let walks = outcomes.iter().map(|(_, outcome)| setting_up + i64::from(outcome.visits[0]));
        // The tree is copied for each change.
        self.decisions_left -= self.tree.nodes.len() as i64 + walks.sum::<i64>();
    }
}
