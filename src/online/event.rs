//! What a policy is told.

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

impl VmState {
    /// A new VM that is not ready yet.
    pub fn requested(id: VmId, vm_type: usize, at: Micros) -> Self {
        Self { id, vm_type, requested: at, ready: None, warm: None, role: Role::Serving }
    }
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
    /// The lowest goes first.
    pub rank: i64,
    /// A bit for each other type that may take it when its own lane is empty.
    pub stand_ins: u64,
}

/// A run that ended before the policy existed.
pub struct PastRun {
    pub job: Job,
    /// `None` if the model no longer has its type, or that is not known.
    pub vm: Option<VmState>,
    pub started: Micros,
    pub finished: Micros,
    /// Whether it was known before it could start.
    pub was_step: bool,
}
