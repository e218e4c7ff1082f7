//! Shares a VM type's `max_total_vms` among the models that use it.
//!
//! While there are places left, any model may take them. Once there are none, a model whose jobs are worth a further VM
//! *claims* one. Places that come free go to the claims, the smallest fleet's first. A claim that none is coming for
//! takes a VM from another model: one that is only planned, or else one of a larger fleet, by max-min fairness. Where
//! there are more models than places, they take turns.

use super::event::VmId;
use crate::problem::Micros;

/// What a VM is doing, from the easiest to take away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    Deferred,
    Idle,
    /// It has been up for long enough to have earned its start.
    HadItsTurn,
    Busy,
    /// It runs a batch plan.
    Pinned,
    /// It finishes its queries, and goes.
    Retiring,
    /// It has been released, and its machine has not stopped yet.
    Stopping,
}

/// Models are numbered from 0.
#[derive(Clone, Copy, Debug)]
pub struct Holder {
    pub vm: VmId,
    pub model: usize,
    pub usage: Use,
}

#[derive(Debug, PartialEq)]
pub struct Shares {
    /// By model, the free places that are kept for it, and the places that any may take.
    pub reserved: Vec<usize>,
    pub open: usize,
    /// The VMs that must go.
    pub taken: Vec<VmId>,
}

/// `claims` say, by model, since when it has wanted a further VM.
pub fn share(cap: usize, holders: &[Holder], claims: &[Option<Micros>]) -> Shares {
    let mut staying: Vec<Holder> = holders.iter().copied().filter(|holder| holder.usage <= Use::Pinned).collect();
    let size = |staying: &[Holder], model: usize| {
        staying.iter().filter(|holder| holder.model == model && holder.usage != Use::Deferred).count()
    };
    let mut taken = Vec::new();
    let mut take = |staying: &mut Vec<Holder>, may_go: &dyn Fn(&Holder, usize) -> bool| {
        let sized = staying.iter().enumerate().map(|(index, holder)| (index, holder, size(staying, holder.model)));
        let able = sized.filter(|&(_, holder, size)| holder.usage < Use::Pinned && may_go(holder, size));
        let first =
            able.min_by_key(|&(_, holder, size)| (holder.usage.min(Use::HadItsTurn), usize::MAX - size, holder.vm));
        first.map(|(index, ..)| index).map(|index| taken.push(staying.remove(index).vm)).is_some()
    };
    while staying.len() > cap && take(&mut staying, &|_, _| true) {}

    let mut claimants: Vec<usize> = (0..claims.len()).filter(|&model| claims[model].is_some()).collect();
    claimants.sort_by_key(|&model| (size(&staying, model), claims[model]));
    let (free, mut reserved) = (cap.saturating_sub(holders.len()), vec![0; claims.len()]);
    for (place, &model) in claimants.iter().enumerate() {
        reserved[model] = free / claimants.len() + usize::from(place < free % claimants.len());
    }
    for &model in claimants.iter().skip(cap.saturating_sub(staying.len())) {
        let has = size(&staying, model);
        let may_go = |holder: &Holder, size: usize| match holder.usage {
            _ if holder.model == model => false,
            Use::Deferred => true,
            Use::Idle => size > has,
            usage => size > has + 1 || has == 0 && usage == Use::HadItsTurn,
        };
        take(&mut staying, &may_go);
    }
    Shares { reserved, open: if claimants.is_empty() { free } else { 0 }, taken }
}

#[cfg(test)]
mod tests {
    use super::Use::*;
    use super::*;

    /// VMs are numbered from 0, and each is its model and its use.
    fn shares(cap: usize, vms: &[(usize, Use)], claims: &[Option<Micros>]) -> (Vec<usize>, usize, Vec<VmId>) {
        let holders: Vec<Holder> =
            vms.iter().zip(0..).map(|(&(model, usage), vm)| Holder { vm, model, usage }).collect();
        let Shares { reserved, open, taken } = share(cap, &holders, claims);
        (reserved, open, taken)
    }

    #[test]
    fn free_places_are_open_to_all_until_they_are_claimed() {
        assert_eq!(shares(5, &[(0, Busy), (1, Stopping)], &[None, None]), (vec![0, 0], 3, vec![]));
        assert_eq!(shares(4, &[(0, Busy)], &[Some(1), Some(2), None]), (vec![1, 2, 0], 0, vec![]));
        assert_eq!(shares(1, &[], &[Some(9), Some(2)]), (vec![0, 1], 0, vec![]));
    }

    #[test]
    fn a_claim_takes_the_vm_that_is_missed_least_and_only_while_that_is_fair() {
        let taken = |vms: &[(usize, Use)]| shares(vms.len(), vms, &[Some(0), None, None]).2;
        assert_eq!(taken(&[(1, Busy), (1, Idle), (2, Deferred)]), [2]);
        assert_eq!(taken(&[(1, Busy), (1, Busy), (2, Idle)]), [2]);
        assert_eq!(taken(&[(0, Busy), (2, HadItsTurn), (1, Busy), (1, Busy), (1, Busy)]), [2]);
        assert_eq!(taken(&[(1, HadItsTurn)]), [0]);
        for vms in [&[(1, Busy)][..], &[(0, Busy), (1, Busy), (1, Busy)], &[(0, Busy), (1, Idle)], &[(1, Pinned); 3]] {
            assert!(taken(vms).is_empty(), "{vms:?}");
        }
        assert!(taken(&[(1, Busy), (1, Busy), (1, Retiring)]).is_empty(), "one is on its way");
    }

    #[test]
    fn a_cap_that_is_lowered_takes_from_the_largest_fleet() {
        assert_eq!(shares(2, &[(0, Busy), (1, Busy), (1, Busy), (1, Busy)], &[None, None]).2, [1, 2]);
    }
}
