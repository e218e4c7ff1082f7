//! Deadlines that no schedule could meet, because of the path to a job or because of the caps on VMs.

use super::precedence::{earliest_finishes, topological_order};
use super::{Arrival, Catalog, Goals, Kind, Micros, NEVER, VmType, duration};

/// What a catalog's VMs could do at best.
pub struct Reach<'a> {
    catalog: &'a Catalog,
    /// By type, the earliest that a VM can take a query.
    pub up_at: Vec<Micros>,
}

/// A job whose deadline is to be judged. `finish` is its earliest if it never waits for a VM.
#[derive(Clone, Copy)]
pub struct Promise {
    pub id: i64,
    pub kind: Kind,
    pub finish: Micros,
    pub deadline: Micros,
}

pub const HINT: &str = "It runs all the same. Give it more time, or add VMs that are faster or boot sooner. \
    A query with no deadline of its own has the goal's, which counts from its submission or its run_at.";

impl<'a> Reach<'a> {
    /// Where no VM is requested before `start`.
    pub fn new(catalog: &'a Catalog, start: Micros) -> Self {
        Self { catalog, up_at: catalog.vm_types.iter().map(|vm| start + vm.lead_time()).collect() }
    }

    /// The earliest finish of a job that may start at `ready`.
    pub fn finish(&self, kind: Kind, ready: Micros) -> Micros {
        let on = |(vm_type, &up_at): (usize, &Micros)| ready.max(up_at) + kind.latency(self.catalog, vm_type);
        self.up_at.iter().enumerate().map(on).fold(NEVER, Micros::min)
    }

    /// Says which promise is sure to be broken, if any is.
    pub fn warning(&self, mut promises: Vec<Promise>) -> Option<String> {
        let mut late = promises.iter().filter(|promise| promise.finish > promise.deadline);
        if let Some(Promise { id, finish, deadline, .. }) = late.next() {
            let others = match late.count() {
                0 => String::new(),
                1 => ", and so will 1 other".into(),
                others => format!(", and so will {others} others"),
            };
            let by = duration::format(finish - deadline);
            return Some(format!("the deadline of query {id} cannot be met: it will be late by {by} or more{others}"));
        }
        if self.catalog.vm_types.iter().any(|vm| vm.max_vms.is_none()) {
            return None;
        }
        promises.sort_by_key(|promise| promise.deadline);
        let mut work = 0.0;
        for Promise { id, kind, deadline, .. } in promises {
            work += (0..self.up_at.len()).map(|vm_type| kind.latency(self.catalog, vm_type)).min()? as f64;
            let time = |(vm, up_at): (&VmType, &Micros)| {
                vm.cap() as f64 * f64::from(vm.slots) * (deadline - up_at).max(0) as f64
            };
            if work > self.catalog.vm_types.iter().zip(&self.up_at).map(time).sum() {
                return Some(format!(
                    "the deadlines up to that of query {id} cannot be met: they need more work than max_vms allows by then"
                ));
            }
        }
        None
    }
}

/// Says which job, of those with a deadline, a start time or parents, no policy could finish in time.
pub fn hopeless_deadline(catalog: &Catalog, goals: &Goals, arrivals: &[Arrival]) -> Option<String> {
    let is_step =
        |arrival: &Arrival| arrival.kind.deadline.is_some() || arrival.run_at.is_some() || !arrival.after.is_empty();
    if !arrivals.iter().any(is_step) {
        return None;
    }
    let reach = Reach::new(catalog, arrivals[0].at);
    let parents: Vec<&[usize]> = arrivals.iter().map(|arrival| arrival.after.as_slice()).collect();
    let finish = |job: usize, ready: Micros| reach.finish(arrivals[job].kind, ready.max(arrivals[job].release()));
    let finishes = earliest_finishes(&topological_order(&parents).ok()?, &parents, finish);
    let promise = |((arrival, finish), place): ((&Arrival, Micros), i64)| {
        let deadline = arrival.release() + goals.promised(arrival.kind, arrival.release())?;
        is_step(arrival).then_some(Promise { id: arrival.id.unwrap_or(place), kind: arrival.kind, finish, deadline })
    };
    reach.warning(arrivals.iter().zip(finishes).zip(1..).filter_map(promise).collect())
}
