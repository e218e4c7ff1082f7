//! What a policy may decide, and how it is driven.

use super::autoscale::Scalings;
use super::event::{Event, PastRun, Place, VmId};
use super::job::{Job, QueryId};
use crate::problem::Micros;

/// A decision about a job. One about VMs is a [`Scaling`](super::autoscale::Scaling).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decision {
    /// Put a job in the shared queue, or move it there.
    Queue { job: Job, place: Place },
    /// Keep a job out of the shared queue for now, or take it back from there.
    Hold { query: QueryId },
    /// Give a job the place that it is to take the moment that its last parent is done.
    Reserve { query: QueryId, place: Place },
    /// Bind a job to one slot, which runs its own jobs in order of position. Only rivals do this.
    Bind { query: QueryId, vm: VmId, slot: usize, position: i64 },
}

/// What a policy has decided. Its driver rents first, then places the jobs, and releases last.
pub struct Output<'a> {
    pub decisions: Vec<Decision>,
    pub scalings: Scalings<'a>,
}

impl<'a> Output<'a> {
    pub fn new(new_vm_id: &'a mut dyn FnMut() -> VmId) -> Self {
        Self { decisions: Vec::new(), scalings: Scalings { made: Vec::new(), new_vm_id } }
    }
}

pub trait Policy {
    /// Tells of what went before, ahead of any event.
    fn remember(&mut self, _runs: Vec<PastRun>, _now: Micros) {}

    fn observe(&mut self, event: Event, now: Micros);

    /// Tells of a job that must wait for its release, or for these parents. It is `Waiting` once they are done.
    fn announce(&mut self, _job: Job, _after: &[QueryId], _now: Micros) {}

    /// Returns when it next wants to decide if no event comes first.
    fn decide(&mut self, now: Micros, output: &mut Output) -> Option<Micros>;
}
