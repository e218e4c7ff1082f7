//! Online scheduling as a pure state machine: events and a clock in, decisions out.
//! The background worker and the simulator both drive it.

mod baselines;
mod batches;
mod demand;
mod fleet;
mod forecast;
mod idling;
mod ledger;
mod replan;
mod scheduler;
pub mod simulate;
pub mod waits;
mod window;

pub use scheduler::{MOST_ARRIVALS, Options, Scheduler};

use crate::problem::{Class, Micros};

pub type QueryId = i64;
pub type VmId = i64;

/// What the world reports. Each event states a whole fact, so repeating one does no harm.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    Query {
        id: QueryId,
        class: Class,
        arrival: Micros,
        stage: Stage,
    },
    /// The query ran to its end.
    Finished {
        id: QueryId,
        started: Micros,
        finished: Micros,
    },
    /// The query failed, or was cancelled or deleted.
    Dropped {
        id: QueryId,
    },
    /// A `pinned` VM keeps the queries it has and gets no others.
    Vm {
        id: VmId,
        vm_type: usize,
        requested: Micros,
        ready: Option<Micros>,
        pinned: bool,
    },
    VmGone {
        id: VmId,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Waiting,
    Placed { vm: VmId, position: i64 },
    Running { vm: VmId, started: Micros },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decision {
    /// Request a VM at this time. Until that time comes, a later decision may change it.
    Request {
        vm: VmId,
        vm_type: usize,
        at: Micros,
    },
    /// A VM runs its queries in order of position.
    Place {
        query: QueryId,
        vm: VmId,
        position: i64,
        start: Micros,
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

    /// Returns when it next wants to decide if no event comes first.
    fn decide(&mut self, now: Micros, output: &mut Output) -> Option<Micros>;
}
