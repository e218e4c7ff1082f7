//! How many more VMs the jobs that wait are worth, and when to request them.
//!
//! The number is the one with the least expected rent and delay together, so a VM is rented when the
//! penalty that it saves exceeds what it adds to the bill. It need not be requested at once. While it
//! is put off, more jobs may come to share its start-up, and it may turn out not to be needed. So it
//! is deferred for as long as that adds less in expected delay than such waiting is worth.

use super::demand::Demand;
use super::forecast::{Forecast, Request};
use super::review::NOTICE;
use crate::online::event::VmId;
use crate::online::job::Job;
use crate::online::options::Options;
use crate::online::policy::{Origin, Output};
use crate::online::state::{Pool, State};
use crate::problem::Micros;
use crate::problem::duration::scale;

/// Putting a VM off for a whole deadline is worth this share of its start-up.
const WAITING_WORTH: f64 = 0.25;
/// The share of `wisedb.patience` that applies while the lane has a VM. The rest of the slack
/// is for jobs that overtake.
const BUSY_PATIENCE: f64 = 0.75;
/// A shorter deferral than this share of the deadline is not worth its review.
const SHORTEST_DEFERRAL: f64 = 0.02;
/// A deferral that costs too much is tried again, shorter by this factor.
const DEFERRAL_DIVISOR: Micros = 3;
/// Costs that differ by less than this share are equal.
const ROUNDING: f64 = 1e-12;

#[derive(Clone, Copy)]
pub struct Growth {
    pub at_once: usize,
    pub later: Request,
}

pub fn growth(lane: usize, demand: &Demand, state: &State, now: Micros) -> Growth {
    let (pool, jobs, most) = (state.fleet.pool(lane), state.queue.lane(lane), state.may_rent(lane));
    let mut plan = Growth { at_once: 0, later: Request { vms: 0, at: now } };
    if jobs.len() <= pool.free_slots() || most == 0 {
        return plan;
    }
    let mut forecast =
        Forecast::new(pool, jobs.iter().copied(), demand.expected_jobs(pool, now), &state.estimator, now);
    if forecast.vms() > 0 && forecast.unlucky_waiting() <= pool.terms.overhead() {
        return plan;
    }
    let mut left = best_count(&forecast, pool, most, now).0;
    while left > 0 {
        let at = request_time(&forecast, left, pool, demand, &state.estimator.options, now);
        if at > now {
            return Growth { later: Request { vms: left, at }, ..plan };
        }
        // They cannot all wait, but with half of them under way the rest may.
        let half = left.div_ceil(2);
        forecast.add(half);
        (plan.at_once, left) = (plan.at_once + half, left - half);
    }
    plan
}

/// The best number of VMs to request now, up to `most`, and the lane's expected cost with them.
pub fn best_count(forecast: &Forecast, pool: &Pool, most: usize, now: Micros) -> (usize, f64) {
    let most = most.min(forecast.jobs().len().div_ceil(pool.slots()));
    let least = usize::from(forecast.vms() == 0).min(most);
    let cost = |vms: usize| forecast.cost(Request { vms, at: now }).total();
    // Delay falls and rent rises with each VM, so the search doubles its step and then narrows.
    let descend = |mut vms: usize| {
        let (mut best, mut step, mut beaten) = (cost(vms), 1, None);
        while step > 0 {
            let tried = [vms.checked_sub(step), Some(vms + step)].into_iter().flatten();
            let better = tried
                .filter(|other| (least..=most).contains(other) && Some(*other) != beaten)
                .map(|other| (other, cost(other)))
                .find(|&(_, cost)| cost < best - best.abs() * ROUNDING);
            match better {
                Some((other, cost)) => (beaten, vms, best, step) = (Some(vms), other, cost, step * 2),
                None => step /= 2,
            }
        }
        (vms, best)
    };
    let (vms, best) = descend(pool.deferred().len().clamp(least, most));
    // A miss is a step in the cost: one more VM may not prevent it, where several would.
    let could_pay = vms + 1 < most && best > (most - vms) as f64 * pool.overhead();
    if could_pay && cost(most) < best { descend(most) } else { (vms, best) }
}

fn request_time(
    forecast: &Forecast,
    vms: usize,
    pool: &Pool,
    demand: &Demand,
    options: &Options,
    now: Micros,
) -> Micros {
    let at_once = Request { vms, at: now };
    let Some(allowed) = forecast.jobs().map(Job::allowed).max() else { return now };
    // Slots that would stand empty are as much a waste as the start-up is.
    let vacant = (vms * pool.slots()).saturating_sub(forecast.jobs().len()) as f64;
    let waste = vms as f64 * pool.overhead() + vacant * pool.terms.slot_price_per_micro() * demand.duration.mean;
    if options.patience == 0.0 || waste == 0.0 {
        return now;
    }
    let patience = options.patience * if forecast.vms() > 0 { BUSY_PATIENCE } else { 1.0 };
    let mut delay =
        demand.useful_delay(forecast.vms(), pool.slots(), forecast.slack(at_once, patience).min(allowed), now);
    let shortest = scale(allowed, SHORTEST_DEFERRAL).max(2 * NOTICE);
    if delay < shortest {
        return now;
    }
    let worth_per_micro = WAITING_WORTH * waste / allowed as f64;
    let undelayed = forecast.cost(at_once).delay;
    while delay >= shortest {
        if forecast.cost(Request { vms, at: now + delay }).delay - undelayed <= worth_per_micro * delay as f64 {
            return now + delay;
        }
        delay /= DEFERRAL_DIVISOR;
    }
    now
}

/// Requests the plan's VMs. To save writes, one that is deferred already is left as it is until its
/// time is near, unless it is needed sooner or may no longer be rented.
pub fn carry_out(plan: Growth, lane: usize, origin: Origin, state: &mut State, now: Micros, output: &mut Output) {
    for _ in 0..plan.at_once {
        state.fleet.request_now(lane, origin, now, output);
    }
    let (later, most) = (plan.later, state.may_rent(lane));
    let deferred: Vec<(Micros, VmId)> = state.fleet.pool(lane).deferred().iter().copied().collect();
    for (index, &(at, vm)) in deferred.iter().enumerate() {
        let is_near = at - NOTICE <= now;
        if index >= most || (index >= later.vms && is_near) {
            state.fleet.release(vm, output);
        } else if index < later.vms && (is_near || later.at < at) {
            state.fleet.request(Some(vm), lane, later.at, origin, now, output);
        }
    }
    for _ in deferred.len()..later.vms {
        state.fleet.request(None, lane, later.at, origin, now, output);
    }
}
