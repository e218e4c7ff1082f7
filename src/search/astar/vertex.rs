//! A vertex of the scheduling graph: the queries that are left, and the VM that is being filled.

use std::cell::Cell;

use crate::problem::{Micros, Score};

/// The `vm_type` of a vertex between two VMs.
pub const CLOSED: u8 = u8::MAX;

#[derive(Clone)]
pub struct Vertex {
    /// Queries left of each kind, then excuses left, then VMs left of each capped type.
    pub packed: u128,
    /// Rent and per-query penalties of the closed VMs, and the open VM's penalties.
    pub closed: Score,
    pub open_penalty: Score,
    /// When the open VM ends, and when its last query that is not excused does.
    pub end: Micros,
    pub clock: Micros,
    /// How much later the open VM's queries could all run and be on time.
    pub slack: Micros,
    /// The sum of response times for an average goal; the percentile for a percentile goal.
    pub measure: Micros,
    pub parent: u32,
    pub vm_type: u8,
    /// Twice the kind placed last, plus one if that query is excused.
    pub cursor: u8,
    pub held: u8,
    pub fleet_hint: Cell<u8>,
    /// The best estimate along its path, which holds for all that follow.
    pub estimate: Score,
}

impl Vertex {
    pub fn open_type(&self) -> Option<usize> {
        (self.vm_type != CLOSED).then_some(usize::from(self.vm_type))
    }

    pub fn first_kind(&self) -> usize {
        usize::from(self.cursor / 2)
    }
}
