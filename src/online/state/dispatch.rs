//! The one rule for which job a free slot takes, and which VM goes first.
//!
//! The simulator runs it, and each forecast plays it out. `wisedb.claim` follows it in SQL, by an index of the queue's
//! table, so that a claim needs nothing from the worker. A server test holds the two to each other. SQL alone adds
//! that a VM passes over a job that has failed on it, and that a suspect or pinned VM takes only its own rows.

use crate::online::event::{Place, VmId};
use crate::online::job::QueryId;

/// How far down another lane a VM looks for a job that it may take.
const STAND_IN_DEPTH: usize = 100;

/// A lane is taken in this order, the least first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Priority {
    pub rank: i64,
    pub id: QueryId,
}

/// Of the VMs with a free slot, the greatest goes first: the fullest, and then the newest, so that the others can
/// drain and go.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Precedence {
    pub running: usize,
    pub vm: VmId,
}

/// The first job of the type's own lane. If that is empty, the first that the type may stand in for, lane by lane.
/// `lanes` are in order of type, which is that of their names' bytes, and each is in order of [`Priority`].
pub fn next_job<Jobs>(vm_type: usize, lanes: impl Iterator<Item = Jobs> + Clone) -> Option<QueryId>
where
    Jobs: Iterator<Item = (QueryId, Place)>,
{
    let own = lanes.clone().nth(vm_type)?.next();
    let mut others = lanes.flat_map(|lane| lane.take(STAND_IN_DEPTH));
    own.or_else(|| others.find(|(_, place)| place.stand_ins >> vm_type & 1 == 1)).map(|(id, _)| id)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each lane is its jobs' stand-ins, and a job's id is 1000 times its lane plus its place there.
    fn next(vm_type: usize, lanes: &[Vec<u64>]) -> Option<QueryId> {
        let jobs = lanes.iter().enumerate().map(|(lane, jobs)| {
            jobs.iter().zip(1000 * lane as i64..).map(move |(&stand_ins, id)| (id, Place { lane, rank: id, stand_ins }))
        });
        next_job(vm_type, jobs)
    }

    #[test]
    fn a_slot_stands_in_only_when_its_own_lane_is_empty() {
        assert_eq!(next(1, &[vec![0b10], vec![0]]), Some(1000));
        assert_eq!(next(1, &[vec![0b100, 0b10], vec![], vec![0b10]]), Some(1));
        assert_eq!(next(1, &[vec![0b100], vec![]]), None);
    }

    #[test]
    fn a_stand_in_looks_only_so_far() {
        let behind = |others: usize| next(1, &[[vec![0; others], vec![0b10]].concat(), vec![]]);
        assert_eq!([behind(99), behind(100)], [Some(99), None]);
    }
}
