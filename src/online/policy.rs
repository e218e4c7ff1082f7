//! What a policy is told, and what it may decide.

use super::job::{Job, QueryId};
use crate::problem::Micros;

pub type VmId = i64;

/// What the world reports. Each event states a whole fact, so repeating one does no harm.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    /// The job has no place: it is new, or was given back.
    Waiting(Job),
    /// An earlier scheduler gave the job this place.
    Queued(Job, Place),
    Started {
        job: Job,
        vm: VmId,
        at: Micros,
    },
    Finished {
        job: Job,
        vm: VmId,
        started: Micros,
        at: Micros,
    },
    /// The job failed, or was cancelled or deleted.
    Dropped(QueryId),
    /// Others no longer wait for this query, which may be another scheduler's.
    Cleared(QueryId),
    Vm(VmState),
    VmGone(VmId),
    /// Its provisioner gave up on it before it was ready.
    BootFailed(VmId),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct VmState {
    pub id: VmId,
    pub vm_type: usize,
    pub requested: Micros,
    pub ready: Option<Micros>,
    /// When its caches are warm; `None` while it has run nothing to warm them.
    pub warm: Option<Micros>,
    pub role: Role,
}

/// Every VM counts towards its type's cap, but only a serving one is counted on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Serving,
    /// It keeps failing queries, and it is not yet known whose fault that is.
    Suspect,
    /// It finishes what it is running, and goes.
    Retiring,
    /// It runs a batch plan of its own.
    Pinned,
}

/// Where a job stands in the shared queue.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    /// The VM type that is to run it.
    pub lane: usize,
    /// A lane is taken in order of this, and then of id.
    pub rank: i64,
    /// A bit for each other type that may take it when its own lane is empty.
    pub stand_ins: u64,
}

/// Why a VM was rented.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    /// For the queries that wait, in the order that they stood.
    Forecast,
    /// For the queries that wait, on the tree's plan.
    Tree,
    /// For queries that have not come yet.
    Standby,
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
