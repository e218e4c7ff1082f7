//! From a fractional solution to VMs with queries on them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::draft::{Draft, Job};
use super::program::Solution;
use crate::problem::{Instance, Micros, Target};

/// `relaxation` is the instance that was solved.
pub fn draft(relaxation: &Instance, solution: &Solution) -> Draft {
    let counts = whole_counts(relaxation, solution);
    let excused = excused_counts(relaxation, solution, &counts);
    let mut draft = Draft { vms: Vec::new(), percentile: relaxation.due(0) };
    for vm_type in 0..relaxation.types() {
        let mut jobs = Vec::new();
        for kind in relaxation.present() {
            let job = |copy: u64| Job { kind, is_deferred: copy < excused[vm_type][kind] };
            jobs.extend((0..counts[vm_type][kind]).map(job));
        }
        if !jobs.is_empty() {
            let width = relaxation.slots(vm_type) as usize;
            let vms = (fleet(relaxation, solution, vm_type) as usize).min(jobs.len().div_ceil(width));
            let slots = deal(relaxation, vm_type, jobs, vms * width);
            draft.vms.extend(slots.chunks(width).map(|slots| (vm_type, slots.to_vec())));
        }
    }
    draft
}

/// Tight deadlines on short queries need more VMs than fluid ones would, so a type whose VMs cost nothing gets more.
pub fn fleet(instance: &Instance, solution: &Solution, vm_type: usize) -> u64 {
    let is_free = instance.vm_types[vm_type].bill(instance.vm_types[vm_type].boot_time) == 0.0;
    let margin = if is_free && instance.deadlines_differ() { 2.0 } else { 1.0 };
    ((margin * solution.vms[vm_type]).round() as u64).clamp(1, instance.whole_cap(vm_type))
}

/// By type and then kind. Each kind is rounded by largest remainders.
pub fn whole_counts(instance: &Instance, solution: &Solution) -> Vec<Vec<u64>> {
    let mut counts = vec![vec![0; instance.kinds()]; instance.types()];
    for kind in instance.present() {
        let mut left = instance.counts[kind];
        for vm_type in instance.types_running(kind) {
            counts[vm_type][kind] = (solution.queries[vm_type][kind] as u64).min(left);
            left -= counts[vm_type][kind];
        }
        for _ in 0..left {
            let remainder = |vm_type: usize| solution.queries[vm_type][kind] - counts[vm_type][kind] as f64;
            let vm_type = instance.types_running(kind).max_by(|&a, &b| remainder(a).total_cmp(&remainder(b)));
            counts[vm_type.expect("some type runs each kind")][kind] += 1;
        }
    }
    counts
}

/// Likewise the queries that a percentile goal lets be late. Each type gets its share of them, and uses it on its longest.
pub fn excused_counts(instance: &Instance, solution: &Solution, counts: &[Vec<u64>]) -> Vec<Vec<u64>> {
    let mut excused = vec![vec![0; instance.kinds()]; instance.types()];
    let Target::Rank { excused: mut left, .. } = instance.reachable else { return excused };
    let mut types: Vec<usize> = (0..instance.types()).collect();
    types.sort_by(|&a, &b| solution.delays[b].fract().total_cmp(&solution.delays[a].fract()));
    let mut excuse = |vm_type: usize, most: u64| {
        let mut kinds: Vec<usize> = instance.present().filter(|&kind| counts[vm_type][kind] > 0).collect();
        kinds.sort_by_key(|&kind| Reverse(instance.latency(kind, vm_type)));
        for kind in kinds {
            let used: u64 = most.saturating_sub(excused[vm_type].iter().sum());
            let more = (counts[vm_type][kind] - excused[vm_type][kind]).min(used).min(left);
            if used == 0 {
                break;
            }
            excused[vm_type][kind] += more;
            left -= more;
        }
    };
    for round in [f64::floor, f64::ceil, |_| f64::MAX] {
        for &vm_type in &types {
            excuse(vm_type, round(solution.delays[vm_type]) as u64);
        }
    }
    excused
}

/// List scheduling by deadline, and longest first among equals (Graham, 1969). For an average goal each slot gets one
/// query of each round, which gives the least sum of response times.
fn deal(instance: &Instance, vm_type: usize, mut jobs: Vec<Job>, slots: usize) -> Vec<Vec<Job>> {
    jobs.sort_by_key(|job| (job.is_deferred, instance.due(job.kind), Reverse(instance.latency(job.kind, vm_type))));
    let in_rounds = matches!(instance.target, Target::Total { .. });
    let mut queues = vec![Vec::new(); slots];
    let mut next: BinaryHeap<Reverse<(usize, Micros, usize)>> = (0..slots).map(|slot| Reverse((0, 0, slot))).collect();
    for job in jobs {
        if let Some(mut first) = next.peek_mut() {
            let Reverse((round, work, slot)) = *first;
            queues[slot].push(job);
            *first = Reverse((round + usize::from(in_rounds), work + instance.latency(job.kind, vm_type), slot));
        }
    }
    queues
}
