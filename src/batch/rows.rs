//! A plan as one row for each query.

use crate::problem::whole_vm::Start;
use crate::problem::{Catalog, Goal, Instance, Micros, Plan, Workload, whole_vms};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row {
    /// VMs, their queries in order of start, and their slots count from 1.
    pub vm: u32,
    pub vm_type: usize,
    pub seq: u32,
    pub slot: u32,
    pub id: Option<i64>,
    pub kind: usize,
    pub start: Micros,
    pub finish: Micros,
    pub late: bool,
}

/// Calls `emit` in order of VM and start. Queries given as counts are numbered by template.
pub fn rows(
    catalog: &Catalog,
    goal: &Goal,
    workload: &Workload,
    instance: &Instance,
    plan: &Plan,
    mut emit: impl FnMut(Row),
) {
    let deadlines: Vec<Micros> = workload.kinds.iter().map(|kind| kind.allowed(catalog, goal)).collect();
    let mut first_ids = vec![1];
    workload.counts.iter().for_each(|&count| first_ids.push(first_ids[first_ids.len() - 1] + count as i64));
    let mut emitted = vec![0; workload.counts.len()];
    let mut numbers = 1..;
    for (whole_vm, copies) in whole_vms(instance, plan) {
        let (vm_type, starts) = (whole_vm.vm_type, whole_vm.starts(instance));
        for vm in numbers.by_ref().take(copies as usize) {
            for (&Start { at: start, slot, kind }, seq) in starts.iter().zip(1..) {
                let finish = start + instance.latency(kind, vm_type);
                let id = workload
                    .ids
                    .as_ref()
                    .map_or(Some(first_ids[kind] + emitted[kind] as i64), |ids| ids[kind][emitted[kind]]);
                let late = finish > deadlines[kind];
                emit(Row { vm, vm_type, seq, slot: slot as u32 + 1, id, kind, start, finish, late });
                emitted[kind] += 1;
            }
        }
    }
}
