//! What a policy may decide, and how it is driven.

use super::event::{Event, Place, VmId};
use super::job::{Job, QueryId};
use crate::problem::Micros;

/// Why a VM was rented.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    /// For the queries that wait, in the order that they stood.
    Forecast,
    /// For the queries that wait, on the tree's plan.
    Tree,
    /// For queries that have not come yet.
    Spare,
    /// For the steps of a pipeline, and queries with a start time.
    Pipeline,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decision {
    /// Request a VM at this time. Until that time comes, a later decision may change it.
    Request {
        vm: VmId,
        vm_type: usize,
        at: Micros,
        origin: Origin,
    },
    /// Put a job in the shared queue, or move it there.
    Queue {
        job: Job,
        place: Place,
    },
    /// Give a job the place that it is to take the moment that its last parent is done.
    Reserve {
        query: QueryId,
        place: Place,
    },
    /// Bind a job to one slot, which runs its own jobs in order of position.
    Bind {
        query: QueryId,
        vm: VmId,
        slot: usize,
        position: i64,
    },
    Release {
        vm: VmId,
    },
    /// The VM took too long to boot.
    GiveUp {
        vm: VmId,
    },
}

/// Where decisions go, and where new VMs get their ids.
pub struct Output<'a> {
    pub decisions: Vec<Decision>,
    pub new_vm_id: &'a mut dyn FnMut() -> VmId,
}

pub trait Policy {
    fn observe(&mut self, event: Event, now: Micros);

    /// Tells of a job that must wait for its release, or for these parents. It is `Waiting` once they are done.
    fn announce(&mut self, _job: Job, _after: &[QueryId], _now: Micros) {}

    /// Returns when it next wants to decide if no event comes first.
    fn decide(&mut self, now: Micros, output: &mut Output) -> Option<Micros>;
}
