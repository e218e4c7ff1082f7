//! The reasons to have VMs for work that is not in the queue yet.
//!
//! Each is a *floor* under the size of a lane's fleet. The autoscaler rents up to the highest floor, and
//! releases no VM below it. A new reason of this kind is one more entry in [`floors`].

use super::decision::{Reason, Turn};
use super::demand::Demand;
use super::keeping::vms_for_kept;
use super::spares::spares;
use super::surge::surge;
use crate::online::estimate::Comparison;
use crate::online::pipeline::Pipelines;
use crate::online::rhythm::{Ahead, Holding, notice};
use crate::online::state::Kept;
use crate::problem::duration::MINUTE;
use crate::problem::{Micros, NEVER};

/// VMs are kept for retries that are due within this time. It is the longest that one waits.
pub const RETRY_AHEAD: Micros = MINUTE;

#[derive(Clone, Copy)]
pub struct Floor {
    pub reason: Reason,
    pub vms: usize,
    pub costs: Option<Comparison>,
    /// When it changes by the clock, so that the lane is looked at then even if nothing else happens.
    pub changes_at: Micros,
}

/// Why the floors are asked for. A reason may be good enough to keep a VM, but not to rent one.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Rent { has_arrivals: bool },
    Keep,
}

/// The VMs that would be up even if no job waited.
pub fn paid_vms(demand: &Demand, pipelines: &Pipelines, turn: &Turn) -> usize {
    let is_for_others =
        |floor: &&Floor| matches!(floor.reason, Reason::Spare | Reason::Reserve | Reason::Rhythm | Reason::MinFleet);
    let floors = floors(Purpose::Keep, demand, pipelines, turn);
    floors.iter().filter(is_for_others).map(|floor| floor.vms).max().unwrap_or(0)
}

pub fn floors(purpose: Purpose, demand: &Demand, pipelines: &Pipelines, turn: &Turn) -> Vec<Floor> {
    let (pool, now) = (turn.pool(), turn.now);
    let mut floors = Vec::new();

    // Demand fades between arrivals, so only an arrival or a tighter goal can call for another spare.
    if purpose != (Purpose::Rent { has_arrivals: false }) {
        let (vms, costs) = spares(demand, pool, &turn.state.estimator, now);
        floors.push(Floor { reason: Reason::Spare, vms, costs, changes_at: NEVER });
    }

    if purpose == (Purpose::Rent { has_arrivals: true }) && !pipelines.has_plan() {
        let (vms, costs) = surge(demand, turn);
        floors.push(Floor { reason: Reason::Surge, vms, costs, changes_at: NEVER });
    }

    if pipelines.has_plan() {
        let (vms, changes_at) = pipelines.wanted(turn.lane, now);
        floors.push(Floor { reason: Reason::Pipeline, vms, costs: pipelines.costs(), changes_at });
    }

    let agenda = &turn.state.agenda;
    if now < agenda.ends {
        let until_end = |changes_at: Micros| if changes_at < NEVER { changes_at.min(agenda.ends) } else { NEVER };
        let (vms, changes_at) = agenda.minimum(turn.lane, notice(pool.lead_time()), now);
        floors.push(Floor { reason: Reason::MinFleet, vms, costs: None, changes_at: until_end(changes_at) });

        let floor = |reason: Reason, Holding { to_keep, to_rent, costs }, changes_at: Micros| Floor {
            reason,
            vms: if purpose == Purpose::Keep { to_keep } else { to_rent },
            costs,
            changes_at,
        };
        for &Ahead { rhythm, changes_at, reserve, .. } in &demand.aheads {
            floors.push(floor(Reason::Rhythm, rhythm, until_end(changes_at)));
            if purpose != (Purpose::Rent { has_arrivals: false }) {
                floors.push(floor(Reason::Reserve, reserve, agenda.ends));
            }
        }
        // Classes whose rhythms fall together share the slots that each would have left unused.
        if demand.aheads.len() > 1 {
            let counted = demand.aheads.iter().filter(|ahead| purpose == Purpose::Keep || ahead.rhythm.to_rent > 0);
            let vms = counted.map(|ahead| ahead.slots(pool.slots())).sum::<usize>().div_ceil(pool.slots());
            floors.push(Floor { reason: Reason::Rhythm, vms, costs: None, changes_at: NEVER });
        }
    }

    if pool.kept != Kept::default() {
        floors.push(Floor {
            reason: Reason::KeptSlots,
            vms: vms_for_kept(pool, turn.state, now),
            costs: None,
            changes_at: NEVER,
        });
    }

    if purpose == Purpose::Keep {
        let due = turn.state.postponed.due_by(now + pool.lead_time() + RETRY_AHEAD).take(pool.serving_slots());
        let vms = due.filter(|job| !pipelines.steps.contains(job.id)).count().div_ceil(pool.slots());
        floors.push(Floor { reason: Reason::Retries, vms, costs: None, changes_at: NEVER });
    }
    floors
}
