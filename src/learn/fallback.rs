//! The decision that is taken where a tree's leaf has no possible action.
//!
//! It places the longest query that fits, or else rents a VM for the longest query left, which is first-fit decreasing.
//! In an allotment it places the most urgent instead.

use std::cmp::Reverse;

use super::features::State;
use super::tree::Action;
use crate::problem::{Micros, Score, Target};

/// In an allotment a group may run ahead of an even share by this factor, without which VMs would be left with gaps. One
/// that has fallen behind may be late, at a penalty of up to this share of what one more VM adds.
const SHARE_ALLOWED: f64 = 1.15;
const PENALTY_ALLOWED: f64 = 0.07;
/// With this many queries a VM there are always short ones to fill its gaps, and shares only get in their way.
const MOST_TO_SHARE_EVENLY: u64 = 20;

/// The action and its group; `None` if the caps leave no VM for the longest query. An empty VM takes its `opener`.
pub fn decide(state: &State, opener: usize) -> Option<(Action, usize)> {
    let is_empty = state.vm_type.is_some() && state.held == 0;
    if let Some(group) = next_to_place(state).or(is_empty.then_some(opener)) {
        return Some((Action::Place(group), group));
    }
    let group = longest(state, |_| true)?;
    let vm_type = state.pace.opening_type(state.next_kind(group)?, state.left - 1, &state.rented)?;
    Some((Action::Rent(vm_type), group))
}

pub fn longest(state: &State, is_candidate: impl Fn(usize) -> bool) -> Option<usize> {
    let mut longest = None;
    for group in state.groups().rev() {
        let key = state.next_kind(group).map(|kind| (state.fastest(kind), group));
        if key > longest && is_candidate(group) {
            longest = key;
        }
    }
    longest.map(|(_, group)| group)
}

fn next_to_place(state: &State) -> Option<usize> {
    match (&state.grouped.pace, state.vm_type) {
        (Some(pace), Some(vm_type)) => most_urgent(state, pace, vm_type),
        _ => longest(state, |group| state.is_placeable(group)),
    }
}

/// An allotment keeps its pace only if its queries run in that order. Under deadlines the first VMs would then take all
/// the queries that pack well, so groups that have not had more than their share go first.
fn most_urgent(state: &State, pace: &[Micros], vm_type: usize) -> Option<usize> {
    let (instance, vm) = (&state.grouped.instance, &state.grouped.instance.vm_types[vm_type]);
    let is_average = matches!(instance.target, Target::Total { .. });
    let keeps_shares = !is_average && state.queries < MOST_TO_SHARE_EVENLY * vm.cap();
    let progress = (SHARE_ALLOWED * state.rented[vm_type] as f64 / vm.cap() as f64).min(1.0);
    let priority = |group: usize| {
        let kind = state.next_kind(group)?;
        let latency = instance.latency(kind, vm_type);
        let owed = if keeps_shares { state.shortfall(group, progress) } else { 0.0 };
        let is_cheap =
            |cost: Score| cost.money < instance.running_cost(kind, vm_type) + PENALTY_ALLOWED * vm.overhead();
        let may_run = state.fits(group) || (owed > 1.0 && state.cost(group).is_some_and(is_cheap));
        let latest_start = pace[kind] - if is_average { 0 } else { latency };
        may_run.then_some((owed > 0.0, Reverse(latest_start), latency, group))
    };
    state.groups().filter_map(priority).max().map(|(.., group)| group)
}
