//! VMs for jobs that have not come yet: how many to keep standing, and how long to keep an idle one.
//!
//! Where a job cannot wait for a boot, renting on demand is too late. The standing fleet is sized
//! with a queueing model of the recent arrivals: n slots, where a job that has waited as long as a
//! boot leaves for a new VM (the M/M/n+D queue of Baccelli and Hebuterne, with waits scaled for
//! variability as in the Allen-Cunneen formula). That gives the idle time and the distribution of
//! waits for each n, and the n with the least idle rent and delay together is kept.

use super::demand::{Demand, WAITS};
use crate::online::estimate::Estimator;
use crate::online::event::{Role, VmId};
use crate::online::options::SHORTEST_TIMER;
use crate::online::state::{LONGEST_IDLE, Pool, State};
use crate::problem::duration::scale;
use crate::problem::{Micros, NEVER};

/// A standing VM is reviewed after this share of the boot time, or of the silence so far.
const REVIEW_SHARE: f64 = 0.25;
/// The load follows the pace to this power, as a spell may be over before a VM has booted.
const PACE_POWER: f64 = 0.3;
/// If all waiting for boots costs less than this share of a VM's rent, the model is not run.
const LEAST_HARM: f64 = 0.05;
/// The Allen-Cunneen factor is trusted up to this, and down to its inverse.
const MOST_VARIABILITY: f64 = 4.0;
/// A further standing VM must win back its start-up within this many arrivals.
const ARRIVALS_TO_PAY_BACK: f64 = 3.5;

pub enum Idle {
    Release(VmId),
    KeepUntil(Micros),
}

/// Whether the standing fleet should grow by a VM.
pub fn is_short(lane: usize, demand: &Demand, state: &State, now: Micros) -> bool {
    let pool = state.fleet.pool(lane);
    state.may_rent(lane) > 0 && standing_fleet(demand, pool, &state.estimator, now) > pool.serving_count()
}

/// What to do with the next spare VM of an empty lane, where `needed` VMs are to be kept for known jobs.
pub fn judge_idle(lane: usize, needed: usize, demand: &Demand, state: &State, now: Micros) -> Idle {
    let pool = state.fleet.pool(lane);
    // A VM that is still booting counts as idle from when it should have been ready.
    let booting = || {
        let serves = |(_, vm): &&(Micros, VmId)| pool.get(*vm).is_some_and(|machine| machine.role == Role::Serving);
        pool.booting().iter().find(serves).map(|first| (first, first.0 + pool.lead_time()))
    };
    let Some((&(requested, vm), since)) = pool.idle().first().zip(pool.idle_since()).or_else(booting) else {
        return Idle::KeepUntil(NEVER);
    };
    let paid_until = pool.terms.paid_until(requested);
    let due = paid_until.max(since + idle_time_out(demand, pool, &state.estimator));
    if due > now {
        Idle::KeepUntil(due)
    } else if pool.serving_count() > needed.max(standing_fleet(demand, pool, &state.estimator, now)) {
        Idle::Release(vm)
    } else {
        let gap = scale(pool.lead_time().max(demand.silence(now)), REVIEW_SHARE);
        Idle::KeepUntil(now + gap.max(SHORTEST_TIMER))
    }
}

/// How long an idle VM is kept once it is not prepaid.
fn idle_time_out(demand: &Demand, pool: &Pool, estimator: &Estimator) -> Micros {
    let price = pool.terms.price_per_micro();
    if price == 0.0 {
        return pool.break_even_idle();
    } else if demand.is_empty() {
        return 0;
    }
    let start_up = pool.terms.startup_cost / price + pool.lead_time() as f64;
    let unused_minimum = ((pool.terms.min_billed - pool.lead_time()) as f64 - demand.duration.mean).max(0.0);
    // Renting again costs a start-up for as many jobs as gather during their slack. For the last VM
    // that is dearer than idling if the gap and the slack together are shorter than a start-up.
    let slack = demand.slack.mean * estimator.options.patience;
    let is_worth_keeping = pool.serving_count() == 1 && demand.recent_gap() + slack < start_up;
    let time_out = estimator.knobs.idle * (start_up + unused_minimum);
    time_out.max(if is_worth_keeping { start_up - slack } else { 0.0 }).min(LONGEST_IDLE as f64) as Micros
}

/// How many VMs to keep even if they are idle, up to one more than there are.
fn standing_fleet(demand: &Demand, pool: &Pool, estimator: &Estimator, now: Micros) -> usize {
    let boot = pool.lead_time();
    if boot == 0 || !demand.is_stream() || demand.silence(now) > LONGEST_IDLE {
        return 0;
    }
    let (rates, rate) = (estimator.delay_price(0, 0.0).rates, demand.rate(boot, now));
    let harm = demand.delays.map(|delays| estimator.knobs.readiness * (rates.of(delays) - rates.of(demand.delays[0])));
    let load = rate * demand.duration.mean * estimator.pace.factor().powf(PACE_POWER);
    let (price, with_none) = (pool.terms.price_per_micro(), rate * harm[WAITS.len() - 1]);
    if load == 0.0 || with_none <= LEAST_HARM * price * (load / pool.slots() as f64).sqrt().min(1.0) {
        return 0;
    }
    let variability = (demand.gap.variation() + demand.duration.variation()) / 2.0;
    let variability = variability.clamp(1.0 / MOST_VARIABILITY, MOST_VARIABILITY);
    let patience = boot as f64 / variability / demand.duration.mean;
    let start_up = pool.overhead() * rate / ARRIVALS_TO_PAY_BACK;

    // `blocked` is Erlang's B formula, for `counted` slots.
    let (mut best, mut blocked, mut counted) = ((with_none, 0), 1.0, 0);
    for vms in 1..=pool.serving_count() + 1 {
        let slots = vms * pool.slots();
        while counted + 1 < slots {
            counted += 1;
            blocked = load * blocked / (counted as f64 + load * blocked);
        }
        let (gone, mean_harm) = impatient_queue(slots as f64, load, blocked, patience, &harm);
        let idling = pool.terms.slot_price_per_micro() * (slots as f64 - load * (1.0 - gone));
        let cost = idling + rate * mean_harm + if vms > pool.serving_count() { start_up } else { 0.0 };
        if cost < best.0 {
            best = (cost, vms);
        } else if slots as f64 > load {
            break;
        }
    }
    best.1
}

/// The share of jobs that leave, and the mean harm of all. `patience` is in mean durations, `blocked` is for
/// one server fewer, and `harm` is a job's at each of [`WAITS`], with straight lines between.
fn impatient_queue(servers: f64, load: f64, blocked: f64, patience: f64, harm: &[f64; WAITS.len()]) -> (f64, f64) {
    // The density of waits is exponential. Past the first exponent it would overflow, and nearly all
    // leave anyway. Below the second it is flat.
    const STEEPEST: f64 = 50.0;
    const FLAT: f64 = 1e-3;
    let growth = ((load - servers) * patience).min(STEEPEST);
    let density = |wait: f64| load * patience * (growth * wait).exp();
    let gone = load / servers * growth.exp();
    let (mut all, mut harmed) = (1.0 / blocked.max(f64::MIN_POSITIVE) + gone, gone * harm[WAITS.len() - 1]);
    let mut before = density(0.0);
    for step in 1..WAITS.len() {
        let (after, width) = (density(WAITS[step]), WAITS[step] - WAITS[step - 1]);
        let exponent = growth * width;
        // The mass of this stretch of waits, and how far along it their mean lies.
        let (mass, along) = if exponent.abs() < FLAT || before == after {
            (before * width, 0.5)
        } else {
            ((after - before) / growth, after / (after - before) - 1.0 / exponent)
        };
        all += mass;
        harmed += mass * (harm[step - 1] + along * (harm[step] - harm[step - 1]));
        before = after;
    }
    (gone / all, harmed / all)
}
