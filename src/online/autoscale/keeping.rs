//! Which slots are kept for urgent classes, and the VMs that this takes.
//!
//! A tier is kept what its streams [need](super::need) while their jobs are coming, or what a rhythm expects before
//! they do. It is never kept a whole VM that would not be up for it anyway, and never the last slot that the lane can
//! have, so no class starves. Where the lane cannot grow, the slots are given up to save a hard deadline.

use super::demand::Demand;
use super::forecast::{Forecast, Request};
use super::need::KEPT_FOR;
use crate::online::job::{Job, TIERS};
use crate::online::state::{Kept, Pool, State, expected_finish};
use crate::problem::{Micros, NEVER};

/// A silent stream that has a reserve keeps up to one slot in this many of a VM.
const RESERVE_SHARE: usize = 4;

/// `paid_vms` is the highest floor. Also returns when the answer changes if nothing arrives.
pub fn kept(demand: &mut Demand, paid_vms: usize, pool: &Pool, state: &State, now: Micros) -> (Kept, Micros) {
    let (mut kept, mut changes_at) = (Kept { paid_vms, ..Kept::default() }, NEVER);
    let lane = state.queue.lane(pool.vm_type);
    let is_in_use =
        |&reach: &usize| lane.open_with(reach) + pool.running_with(reach) > 0 || lane.first_held(reach).is_some();
    let longest_reach = (0..TIERS).rfind(is_in_use).unwrap_or(0);
    for stream in demand.streams.iter_mut().filter(|stream| stream.next.tier < longest_reach) {
        let silence = stream.silence(now);
        if silence < KEPT_FOR {
            changes_at = changes_at.min(now + KEPT_FOR - silence);
            kept.slots[stream.next.tier] += stream.slots_needed(pool, &state.estimator, now);
        } else if stream.ahead.reserve.to_keep > 0 {
            kept.slots[stream.next.tier] +=
                stream.slots_needed(pool, &state.estimator, now).min(pool.slots().div_ceil(RESERVE_SHARE));
        }
    }
    let mut foreseen = [0; TIERS];
    for ahead in &demand.aheads {
        foreseen[ahead.load.1] += ahead.slots(pool.slots());
    }
    let most_slots = pool.serving_count().saturating_add(pool.room()).saturating_mul(pool.slots());
    let most = paid_vms.saturating_mul(pool.slots()).max(pool.slots() - 1).min(most_slots.saturating_sub(1));
    kept.slots = within(most, std::array::from_fn(|tier| foreseen[tier].max(kept.slots[tier])));
    (kept, changes_at)
}

/// The running totals of what each tier needs, up to `most`. Urgent tiers are served first, but leave up to half for the
/// later ones, whose jobs would otherwise have to wait behind the longest.
fn within(most: usize, needs: [usize; TIERS]) -> [usize; TIERS] {
    let mut total = 0;
    std::array::from_fn(|tier| {
        let later = needs[tier + 1..].iter().sum::<usize>().min(most / 2);
        let least = (total + needs[tier].min(1)).min(most);
        total = (total + needs[tier]).min(most.saturating_sub(later)).max(least);
        total
    })
}

/// Whether keeping these slots would make a job miss a hard deadline, even with all the VMs that the lane may have.
/// They are never given up if they are for a stream whose own goal is hard.
pub fn must_give_way(kept: Kept, demand: &Demand, pool: &Pool, state: &State, now: Micros) -> bool {
    let (lane, goals) = (state.queue.lane(pool.vm_type), &*state.estimator.goals);
    if pool.room() >= (lane.len() + kept.from(TIERS)).div_ceil(pool.slots()) {
        return false;
    }
    let hard_goals = |job: &Job| job.goals.iter().filter(|&goal| goals.goal(goal).penalty().is_hard());
    let deadline = |job: &Job| {
        let own = hard_goals(job).filter(|&goal| !state.estimator.ledgers[goal].is_shared());
        own.map(|goal| job.seen_by(goal, goals).deadline).min()
    };
    let longest_reach = lane.iter().filter(|queued| deadline(&queued.job).is_some()).map(|queued| queued.reach).max();
    let Some(reach) = longest_reach.filter(|&reach| kept.from(reach) > 0) else { return false };
    for stream in demand.streams.iter().filter(|stream| stream.is_stream() && stream.next.tier < reach) {
        let is_coming = stream.silence(now) < KEPT_FOR || stream.ahead.slots(pool.slots()) > 0;
        if is_coming && hard_goals(&stream.next).next().is_some() {
            return false;
        }
    }
    let mut forecast = Forecast::new(pool, lane.iter().copied(), &[], &state.estimator, now);
    let [keeping, giving_way] = [kept, Kept::default()].map(|kept| {
        forecast.kept = kept;
        forecast.unlucky_lateness(Request { vms: pool.room(), at: now }, deadline)
    });
    giving_way < keeping
}

/// The VMs that it takes to have the kept slots, where long jobs took them first and will outlast a boot. A shortfall
/// is put up with if it is no more than half of those slots, and half of a VM.
pub fn vms_for_kept(pool: &Pool, state: &State, now: Micros) -> usize {
    let mut vms = 0;
    for reach in (1..TIERS).filter(|&reach| pool.kept.from(reach) > pool.kept.from(reach - 1)) {
        let kept = pool.kept.from(reach).min(pool.kept.paid_vms.saturating_mul(pool.slots()));
        let wanted = kept - kept.min(pool.slots()) / 2;
        let running: usize = (reach..TIERS).map(|reach| pool.running_with(reach)).sum();
        if wanted > 0 && running + wanted > pool.serving_slots() {
            let runs = pool.serving().flat_map(|(_, machine)| &machine.running).filter(|run| run.reach >= reach);
            let lasting = runs.filter(|run| expected_finish(run, pool, &state.estimator, now) > now + pool.lead_time());
            vms = vms.max((lasting.count() + wanted).div_ceil(pool.slots()));
        }
    }
    vms
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_urgent_tier_does_not_take_all_the_slots_that_can_be_kept() {
        let kept = |most, first, second| {
            let mut needs = [0; TIERS];
            (needs[1], needs[2]) = (first, second);
            within(most, needs)[..4].to_vec()
        };
        assert_eq!(kept(8, 3, 2), [0, 3, 5, 5]);
        assert_eq!(kept(8, 9, 0), [0, 8, 8, 8]);
        assert_eq!(kept(8, 9, 2), [0, 6, 8, 8]);
        assert_eq!(kept(8, 9, 9), [0, 4, 8, 8]);
        assert_eq!(kept(1, 9, 9), [0, 1, 1, 1]);
    }
}
