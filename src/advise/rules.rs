//! The tree as rules, in the user's own names and in units of time.

use crate::learn::Model;
use crate::learn::features::{Feature, IMPOSSIBLE};
use crate::learn::tree::{Action, Node};
use crate::problem::duration::{self, from_seconds};

pub const FALLBACK: &str = "place the longest query that fits, else rent a VM for the longest one left";

#[derive(Clone, Debug)]
pub struct Rule {
    pub leaf: usize,
    /// Of the decisions that the tree was trained on.
    pub share: f64,
    pub condition: String,
    pub action: String,
}

/// A feature lies above the first number and at or below the second.
type Range = (Feature, f32, f32);

/// One rule for each leaf, most used first.
pub fn rules(model: &Model) -> Vec<Rule> {
    let words = Words::new(model);
    let mut rules = Vec::new();
    let mut pending: Vec<(usize, Vec<Range>)> = vec![(0, Vec::new())];
    while let Some((index, ranges)) = pending.pop() {
        match &model.tree.nodes[index] {
            &Node::Split { feature, at_most, then, otherwise } => {
                pending.push((otherwise, narrowed(&ranges, (feature, at_most, f32::MAX))));
                pending.push((then, narrowed(&ranges, (feature, f32::MIN, at_most))));
            }
            Node::Leaf { actions, decisions } => {
                let conditions: Vec<String> = ranges.iter().map(|&range| words.condition(range)).collect();
                let actions: Vec<String> = actions.iter().map(|&action| words.action(action)).collect();
                rules.push(Rule {
                    leaf: index,
                    share: f64::from(*decisions),
                    condition: if conditions.is_empty() { "always".into() } else { conditions.join(" and ") },
                    action: if actions.is_empty() { FALLBACK.into() } else { actions.join(", else ") },
                });
            }
        }
    }
    let total = rules.iter().map(|rule| rule.share).sum::<f64>().max(1.0);
    rules.iter_mut().for_each(|rule| rule.share /= total);
    rules.sort_by(|a, b| b.share.total_cmp(&a.share));
    rules
}

fn narrowed(ranges: &[Range], (feature, above, at_most): Range) -> Vec<Range> {
    let mut ranges = ranges.to_vec();
    match ranges.iter_mut().find(|range| range.0 == feature) {
        Some(range) => *range = (feature, range.1.max(above), range.2.min(at_most)),
        None => ranges.push((feature, above, at_most)),
    }
    ranges
}

struct Words<'a> {
    model: &'a Model,
    groups: Vec<String>,
}

impl<'a> Words<'a> {
    fn new(model: &'a Model) -> Self {
        let name = |group: usize| {
            let members = model.catalog.templates.iter().zip(&model.group_of).filter(|(_, of)| **of == group);
            match members.map(|(template, _)| template.name.as_str()).collect::<Vec<_>>()[..] {
                [only] => only.into(),
                [first, second] => format!("({first} or {second})"),
                [first, ref others @ ..] => format!("({first} or {} like it)", others.len()),
                [] => "nothing".into(),
            }
        };
        Self { model, groups: (0..model.groups()).map(name).collect() }
    }

    fn action(&self, action: Action) -> String {
        match action {
            Action::Place(group) => format!("place {}", self.groups[group]),
            Action::Rent(vm_type) => match &self.model.catalog.vm_types[vm_type] {
                vm if vm.slots > 1 => format!("rent a slot of {}", vm.name),
                vm => format!("rent {}", vm.name),
            },
        }
    }

    fn condition(&self, (feature, above, at_most): Range) -> String {
        let name = |group: usize| &self.groups[group];
        let either = |yes: String, no: String| if above >= 0.0 { yes } else { no };
        let span = |show: &dyn Fn(f32) -> String| match (above >= 0.0, at_most < IMPOSSIBLE / 4.0) {
            (true, true) => format!("between {} and {}", show(above), show(at_most)),
            (true, false) => format!("over {}", show(above)),
            (false, _) => format!("at most {}", show(at_most)),
        };
        let time = |seconds: f32| duration::format(duration::rounded(from_seconds(seconds.into()), 3));
        let vm = if self.model.catalog.vm_types.iter().any(|vm| vm.slots > 1) { "slot" } else { "VM" };
        let percent = |share: f32| format!("{:.1}%", 100.0 * share);
        match feature {
            Feature::WaitTime => format!("the wait on the {vm} is {}", span(&time)),
            Feature::Backlog => format!("the work left is {}", span(&time)),
            Feature::Held if at_most < 1.0 => format!("the {vm} is empty"),
            Feature::Held => {
                format!("the number of queries on the {vm} is {}", span(&|count| count.floor().to_string()))
            }
            Feature::OnType(vm_type) => {
                let name = &self.model.catalog.vm_types[vm_type].name;
                either(format!("the VM is {name}"), format!("the VM is not {name}"))
            }
            Feature::Have(group) => {
                either(format!("some {} is left", name(group)), format!("no {} is left", name(group)))
            }
            Feature::Fits(group) => either(format!("{} fits", name(group)), format!("no {} fits", name(group))),
            Feature::Supports(group) => either(
                format!("the {vm} can run a waiting {}", name(group)),
                format!("the {vm} can run no waiting {}", name(group)),
            ),
            Feature::SpareAfter(group) if at_most < 0.0 => format!("no {} fits", name(group)),
            Feature::SpareAfter(group) if above < 0.0 && at_most == f32::MAX => format!("{} fits", name(group)),
            Feature::SpareAfter(group) if above == f32::MIN => {
                format!("no {} fits with over {} to spare", name(group), time(at_most))
            }
            Feature::SpareAfter(group) => format!("{} fits with {} to spare", name(group), span(&time)),
            Feature::ShareOf(group) => format!("{} is {} of the queries left", name(group), span(&percent)),
            Feature::ProportionOf(group) => format!("{} is {} of the {vm}'s queries", name(group), span(&percent)),
            Feature::CostOf(group) if above >= IMPOSSIBLE / 4.0 => format!("no {} can be placed", name(group)),
            Feature::CostOf(group) if above < 0.0 && at_most >= IMPOSSIBLE / 4.0 => {
                format!("{} can be placed", name(group))
            }
            Feature::CostOf(group) => {
                format!("placing {} costs {}", name(group), span(&|cost| super::charts::money(cost.into())))
            }
        }
    }
}
