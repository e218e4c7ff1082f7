//! The decision tree, as a flat array.

use serde::{Deserialize, Serialize};

use super::features::Feature;
use crate::problem::{Error, Result};

pub const MOST_DEPTH: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Put a query of this group of templates on the newest VM.
    Place(usize),
    /// Rent a VM of this type.
    Rent(usize),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Node {
    /// Goes to `then` if the feature is at most `at_most`. Children come after their parent.
    Split { feature: Feature, at_most: f32, then: usize, otherwise: usize },
    /// The first possible action is taken. `decisions` counts the training rows that end here.
    Leaf { actions: Vec<Action>, decisions: u32 },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Tree {
    pub nodes: Vec<Node>,
}

impl Tree {
    /// The leaf that these features lead to, and its actions.
    pub fn decide(&self, value: impl Fn(Feature) -> f32) -> (usize, &[Action]) {
        let mut index = 0;
        loop {
            match self.nodes[index] {
                Node::Split { feature, at_most, then, otherwise } => {
                    index = if value(feature) <= at_most { then } else { otherwise }
                }
                Node::Leaf { ref actions, .. } => return (index, actions),
            }
        }
    }

    pub fn leaves(&self) -> usize {
        self.nodes.iter().filter(|node| matches!(node, Node::Leaf { .. })).count()
    }

    pub fn depth(&self) -> usize {
        let mut depths = vec![0; self.nodes.len()];
        for (index, node) in self.nodes.iter().enumerate() {
            if let Node::Split { then, otherwise, .. } = *node {
                (depths[then], depths[otherwise]) = (depths[index] + 1, depths[index] + 1);
            }
        }
        depths.into_iter().max().unwrap_or(0)
    }

    /// The same decisions without unreachable nodes, or splits whose two sides agree.
    pub fn compacted(&self) -> Self {
        fn copy(from: &[Node], index: usize, to: &mut Vec<Node>) -> usize {
            let at = to.len();
            to.push(from[index].clone());
            if let Node::Split { feature, at_most, then, otherwise } = from[index] {
                let (then, otherwise) = (copy(from, then, to), copy(from, otherwise, to));
                to[at] = match (&to[then], &to[otherwise]) {
                    (Node::Leaf { actions, decisions }, Node::Leaf { actions: others, decisions: more })
                        if actions == others =>
                    {
                        let leaf = Node::Leaf { actions: actions.clone(), decisions: decisions + more };
                        to.truncate(at + 1);
                        leaf
                    }
                    _ => Node::Split { feature, at_most, then, otherwise },
                };
            }
            at
        }
        let mut nodes = Vec::new();
        copy(&self.nodes, 0, &mut nodes);
        Self { nodes }
    }

    /// Refuses anything but a tree of bounded depth over this many groups and VM types.
    pub fn check(&self, groups: usize, vm_types: usize) -> Result<()> {
        let mut parents = vec![0; self.nodes.len()];
        for (index, node) in self.nodes.iter().enumerate() {
            let is_sound = match *node {
                Node::Split { feature, at_most, then, otherwise } => {
                    let mut adopt =
                        |child: usize| child > index && parents.get_mut(child).map(|count| *count += 1).is_some();
                    adopt(then) && adopt(otherwise) && at_most.is_finite() && feature.exists(groups, vm_types)
                }
                Node::Leaf { ref actions, .. } => {
                    actions.len() <= groups + vm_types
                        && actions.iter().all(|action| match *action {
                            Action::Place(group) => group < groups,
                            Action::Rent(vm_type) => vm_type < vm_types,
                        })
                }
            };
            if !is_sound {
                return Err(Error::damaged(format_args!("node {index} of its tree is not valid")));
            }
        }
        if self.nodes.is_empty() || parents[1..].iter().any(|&count| count != 1) || self.depth() > MOST_DEPTH {
            return Err(Error::damaged("its nodes do not form a tree"));
        }
        Ok(())
    }
}
