//! When a VM goes: because it never booted, because it is unfit, or because it is idle.
//!
//! Keeping an idle VM is the ski-rental problem: it is kept until its idling has cost a share of starting another.

use std::collections::BTreeMap;

use super::decision::{Action, Reason, Turn};
use super::demand::Demand;
use super::floors::{Purpose, RETRY_AHEAD, floors};
use super::stream::Stream;
use crate::online::estimate::{Comparison, Cost, Estimator};
use crate::online::event::{Role, VmId};
use crate::online::options::SHORTEST_TIMER;
use crate::online::pipeline::Pipelines;
use crate::online::state::{LONGEST_IDLE, LiveVm, Pool};
use crate::problem::classes::ClassId;
use crate::problem::duration::scale;
use crate::problem::{Micros, NEVER};

/// A spare VM is reviewed after this share of the boot time, or of the silence so far.
const REVIEW_SHARE: f64 = 0.25;

/// Gives up on the VMs that have not booted in time, and says whether there were any.
pub fn release_overdue(turn: &mut Turn) -> bool {
    let mut has_any = false;
    while let Some((at, vm)) = turn.pool().next_time_out(&turn.state.estimator.options)
        && at <= turn.now
    {
        turn.decide(Action::Release { vm }, Reason::BootTimeout, None);
        has_any = true;
    }
    has_any
}

/// Says whether any VM went. A suspect one stays while jobs wait, as it may be all there is.
pub fn release_unfit(turn: &mut Turn) -> bool {
    let has_work = !turn.state.queue.lane(turn.lane).is_empty()
        || turn.state.postponed.due_by(turn.now + RETRY_AHEAD).next().is_some();
    let may_go = |vm: &LiveVm| vm.running.is_empty() && (vm.role == Role::Retiring || !has_work);
    let going: Vec<VmId> = turn.pool().unfit().filter(|(_, vm)| may_go(vm)).map(|(id, _)| id).collect();
    for &vm in &going {
        turn.decide(Action::Release { vm }, Reason::Unfit, None);
    }
    !going.is_empty()
}

/// Releases the VMs of an empty lane that are not worth keeping. Returns when to look again.
pub fn release_idle(demand: &Demand, pipelines: &Pipelines, turn: &mut Turn) -> Micros {
    while let Some(&(_, vm)) = turn.pool().deferred().first() {
        turn.decide(Action::Release { vm }, Reason::Backlog, None);
    }
    while let Some((vm, requested, since)) = turn.pool().first_unused() {
        let (pool, now) = (turn.pool(), turn.now);
        let (paid_until, time_out) =
            (pool.terms.paid_until(requested), idle_time_out(demand, pool, &turn.state.estimator, now));
        let idling =
            |vms: usize, time: Micros| Cost { vms, rent: pool.terms.price_per_micro() * time as f64, delay: 0.0 };
        let (kept, gone) =
            (idling(pool.serving_count(), (now - since).max(0)), idling(pool.serving_count() - 1, time_out));
        if paid_until > now || since + time_out > now {
            let (reason, chosen) = if paid_until > now {
                (Reason::Prepaid, Cost { rent: 0.0, ..kept })
            } else {
                (Reason::IdleTimeout, kept)
            };
            turn.decide(Action::Wait, reason, Some(Comparison { chosen, next_best: gone }));
            return paid_until.max(since + time_out);
        }
        let floors = floors(Purpose::Keep, demand, pipelines, turn);
        // A VM that is still booting cannot take the place of one that is ready.
        let booting = if pool.idle().is_empty() { 0 } else { pool.booting().len() };
        if let Some(floor) =
            floors.iter().find(|floor| floor.vms >= pool.serving_count().saturating_sub(booting).max(1))
        {
            let gap = scale(pool.lead_time().max(demand.silence(now)), REVIEW_SHARE);
            turn.decide(Action::Wait, floor.reason, floor.costs);
            return floor.changes_at.min(now + gap.max(SHORTEST_TIMER));
        }
        turn.decide(Action::Release { vm }, Reason::IdleTimeout, Some(Comparison { chosen: gone, next_best: kept }));
    }
    NEVER
}

/// How long an idle VM is kept once it is not prepaid.
fn idle_time_out(demand: &Demand, pool: &Pool, estimator: &Estimator, now: Micros) -> Micros {
    if pool.terms.price_per_micro() == 0.0 {
        return pool.break_even_idle();
    }
    // A class that fell silent long before the others says nothing of the next minutes.
    let latest = demand.silence(now);
    let current = demand.streams.iter().filter(|stream| stream.silence(now) - latest <= pool.break_even_idle());
    let mut classes: BTreeMap<ClassId, Flow> = BTreeMap::new();
    for stream in current {
        let flow = Flow::of(stream);
        classes.entry(stream.key.0).and_modify(|others| *others = others.with(flow)).or_insert(flow);
    }
    classes.into_values().map(|flow| time_out_for(flow, pool, estimator)).max().unwrap_or(0)
}

/// A class's arrivals. Its streams come mixed, so a VM that is started for one of them gathers the others' jobs too.
#[derive(Clone, Copy)]
struct Flow {
    gap: f64,
    slack: f64,
    duration: f64,
    most_rate: f64,
}

impl Flow {
    fn of(stream: &Stream) -> Self {
        let (slack, duration, most_rate) = (stream.slack, stream.duration, stream.ahead.most_rate);
        Self { gap: stream.recent_gap(), slack, duration, most_rate }
    }

    fn with(self, other: Self) -> Self {
        let (gap, other_gap) = (self.gap.max(1.0), other.gap.max(1.0));
        let share = other_gap / (gap + other_gap);
        Self {
            gap: gap * share,
            slack: share * self.slack + (1.0 - share) * other.slack,
            duration: share * self.duration + (1.0 - share) * other.duration,
            most_rate: self.most_rate.max(other.most_rate),
        }
    }
}

fn time_out_for(flow: Flow, pool: &Pool, estimator: &Estimator) -> Micros {
    let start_up = pool.terms.startup_cost / pool.terms.price_per_micro() + pool.lead_time() as f64;

    // Renting again costs a start-up for as many jobs as gather during their slack. For the last VM
    // that is dearer than idling if the gap and the slack together are shorter than a start-up.
    let slack = flow.slack * estimator.options.patience;
    let gap = flow.gap.max(1.0 / flow.most_rate);
    let is_worth_keeping = pool.serving_count() == 1 && gap + slack < start_up;
    let unused_minimum = ((pool.terms.min_billed - pool.lead_time()) as f64 - flow.duration).max(0.0);
    // No VM waits for jobs that a rhythm says are over.
    let is_likely = (flow.most_rate * start_up.max(1.0)).min(1.0);
    let time_out = is_likely * estimator.knobs.idle * (start_up + unused_minimum);
    time_out.max(if is_worth_keeping { start_up - slack } else { 0.0 }).min(LONGEST_IDLE as f64) as Micros
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mixed_streams_add_their_rates_and_weigh_their_slack_by_them() {
        let often = Flow { gap: 100.0, slack: 0.0, duration: 4.0, most_rate: 1.0 };
        let Flow { gap, slack, duration, .. } = often.with(Flow { gap: 300.0, slack: 80.0, duration: 8.0, ..often });
        assert_eq!((gap, slack, duration), (75.0, 20.0, 5.0));
    }
}
