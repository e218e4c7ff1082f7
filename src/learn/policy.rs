//! Following a tree through the scheduling graph.
//!
//! An action is possible if it keeps the goal on pace, or pays a penalty smaller than a VM of its
//! own would cost. A leaf's first possible action is taken. If it has none, the [`fallback`] decides.
//! Every new VM gets a query, so a walk takes at most two decisions for each query.

use super::fallback;
use super::features::{Grouped, State};
use super::tree::{Action, Tree};
use crate::problem::plan::Folder;
use crate::problem::{Control, Micros, Plan, Vm};
use crate::search::overflow;

#[derive(Clone, Copy, PartialEq)]
pub enum Rules {
    Obeyed,
    /// The fallback takes every decision.
    Ignored,
}

#[derive(Clone, Copy, Debug)]
pub struct Decision {
    pub leaf: usize,
    pub action: Action,
    /// The kind that was placed.
    pub kind: Option<usize>,
    pub is_fallback: bool,
}

/// A cancelled walk returns an incomplete plan.
pub fn walk(tree: &Tree, grouped: &Grouped, control: &Control, observe: impl FnMut(Decision)) -> Plan {
    walk_onto(tree, grouped, control, |_, _| None, observe)
}

/// As [`walk`], where some VMs are rented already. Given a type and the latest useful time, `reuse`
/// may answer with when such a VM is free, and that VM stands in for a new one.
pub fn walk_onto(
    tree: &Tree,
    grouped: &Grouped,
    control: &Control,
    reuse: impl FnMut(usize, Micros) -> Option<Micros>,
    observe: impl FnMut(Decision),
) -> Plan {
    let (plan, capped_out) = walk_within_caps(tree, Rules::Obeyed, grouped, control, reuse, observe);
    overflow::complete(&grouped.instance, plan, &capped_out, &grouped.excused)
}

/// As [`walk_onto`], but the plan is not arranged. It lacks the excused queries, and those that the caps left no VM for,
/// which are counted by kind.
pub fn walk_within_caps(
    tree: &Tree,
    rules: Rules,
    grouped: &Grouped,
    control: &Control,
    mut reuse: impl FnMut(usize, Micros) -> Option<Micros>,
    mut observe: impl FnMut(Decision),
) -> (Plan, Vec<u64>) {
    let mut state = State::new(grouped);
    let (mut vm, mut folder) = (Vm::new(0), Folder::default());
    let mut capped_out = vec![0; grouped.instance.kinds()];
    // The group that the newest VM was rented for, should the tree find nothing to put on it.
    let mut opener = 0;
    while state.left > 0 && !control.is_cancelled() {
        let (leaf, actions) = tree.decide(|feature| state.value(feature));
        let chosen = actions
            .iter()
            .filter(|_| rules == Rules::Obeyed)
            .find_map(|&action| Some((action, group_served(&state, action)?)));
        let Some((action, group)) = chosen.or_else(|| fallback::decide(&state, opener)) else {
            let run = fallback::longest(&state, |_| true).and_then(|group| state.set_aside(group));
            if let Some(run) = run {
                capped_out[run.kind] += run.count;
            }
            continue;
        };
        let kind = match action {
            Action::Place(_) => Some(state.place(group)),
            Action::Rent(vm_type) => {
                folder.add(&vm, 1);
                vm.queue.clear();
                (vm.vm_type, opener) = (vm_type, group);
                state.rent(vm_type);
                if let Some(free_at) = reuse(vm_type, state.clock + state.spare(group)) {
                    state.clock = free_at;
                }
                None
            }
        };
        if let Some(kind) = kind {
            vm.push(kind, 1);
        }
        observe(Decision { leaf, action, kind, is_fallback: chosen.is_none() });
    }
    folder.add(&vm, 1);
    (folder.plan(), capped_out)
}

/// The group that a possible action places, or rents a VM for.
fn group_served(state: &State, action: Action) -> Option<usize> {
    let instance = &state.grouped.instance;
    match action {
        Action::Place(group) => state.is_placeable(group).then_some(group),
        Action::Rent(_) if state.vm_type.is_some() && state.held == 0 => None,
        Action::Rent(vm_type) if state.rented[vm_type] >= instance.vm_types[vm_type].cap() => None,
        Action::Rent(vm_type) => state.groups().find(|&group| {
            state.next_kind(group).is_some_and(|kind| {
                instance.runs(kind, vm_type)
                    && instance.alone(kind, vm_type) <= state.pace.latest(kind)
                    && instance.running_cost(kind, vm_type) <= state.grouped.alone[kind].money
            })
        }),
    }
}
