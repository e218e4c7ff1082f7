//! Spare VMs, for jobs that have not come yet and could not wait for a boot.
//!
//! The fleet is sized with a queueing model of the recent arrivals: n slots, where a job that has waited as long as a
//! boot leaves for a new VM (the M/M/n+D queue of Baccelli and Hebuterne). That gives the idle time and the
//! distribution of waits for each n, and the n with the least idle rent and delay together is kept. Urgent
//! classes go first, so each tier is taken to queue only with itself and those.

use super::demand::Demand;
use super::stream::WAITS;
use crate::online::estimate::{Comparison, Cost, Estimator};
use crate::online::job::Tier;
use crate::online::state::{LONGEST_IDLE, Pool};
use crate::problem::Micros;
use crate::problem::duration::HOUR;

/// The load follows the pace to this power, as a spell may be over before a VM has booted.
const PACE_POWER: f64 = 0.3;
/// If all waiting for boots costs less than this share of a VM's rent, the model is not run.
const LEAST_HARM: f64 = 0.05;
/// A further spare VM must win back its start-up within this many arrivals.
const ARRIVALS_TO_PAY_BACK: f64 = 3.5;

/// The streams of one tier.
#[derive(Clone, Copy)]
struct Level {
    tier: Tier,
    rate: f64,
    /// A job's mean harm at each of [`WAITS`].
    harm: [f64; WAITS.len()],
    /// Of it and the more urgent ones together: the arrivals, the slots that they fill, and a job's mean duration.
    all_rate: f64,
    load: f64,
    duration: f64,
    /// Erlang's B formula, for the slots that have been counted.
    blocked: f64,
}

/// The most urgent first. Patient jobs neither call for spares nor stand in the way of those that do.
fn levels(demand: &Demand, boot: Micros, estimator: &Estimator, now: Micros) -> Vec<Level> {
    let mut levels: Vec<Level> = Vec::new();
    for stream in demand.streams.iter().filter(|stream| stream.is_stream() && !stream.is_patient) {
        let (tier, rate, duration) = (stream.next.tier, stream.rate(boot, now), stream.duration);
        let load = rate * duration * estimator.pace.factor().powf(PACE_POWER);
        if load == 0.0 || stream.silence(now) > LONGEST_IDLE {
            continue;
        }
        let harm = stream.harm(estimator).map(|harm| estimator.knobs.readiness * harm);
        let mut level = Level { tier, rate, harm, all_rate: rate, load, duration, blocked: 1.0 };
        if let Some(&before) = levels.last() {
            (level.all_rate, level.load) = (rate + before.all_rate, load + before.load);
            level.duration = (rate * duration + before.all_rate * before.duration) / level.all_rate;
        }
        if let Some(peers) = levels.pop_if(|before| before.tier == tier) {
            level.rate += peers.rate;
            level.harm = std::array::from_fn(|wait| (rate * harm[wait] + peers.rate * peers.harm[wait]) / level.rate);
        }
        levels.push(level);
    }
    levels
}

/// How many VMs to have even if they are idle, up to one more than there are, and what an hour of that costs.
pub fn spares(demand: &Demand, pool: &Pool, estimator: &Estimator, now: Micros) -> (usize, Option<Comparison>) {
    let boot = pool.lead_time();
    let mut levels = if boot == 0 { Vec::new() } else { levels(demand, boot, estimator, now) };
    let Some(&Level { all_rate, load, .. }) = levels.last() else { return (0, None) };
    let with_none: f64 = levels.iter().map(|level| level.rate * level.harm[WAITS.len() - 1]).sum();
    if with_none <= LEAST_HARM * pool.terms.price_per_micro() * (load / pool.slots() as f64).sqrt().min(1.0) {
        return (0, None);
    }

    let (start_up, mut counted) = (pool.overhead() * all_rate / ARRIVALS_TO_PAY_BACK, 0);
    let hourly = |vms: usize, rent: f64, delay: f64| Cost { vms, rent: rent * HOUR as f64, delay: delay * HOUR as f64 };
    let mut best = hourly(0, 0.0, with_none);
    let mut tried = vec![best];
    for vms in 1..=pool.serving_count() + 1 {
        let slots = vms * pool.slots();
        while counted + 1 < slots {
            counted += 1;
            for Level { load, blocked, .. } in &mut levels {
                *blocked = *load * *blocked / (counted as f64 + *load * *blocked);
            }
        }
        let (mut gone, mut delay) = (0.0, 0.0);
        for level in &levels {
            let patience = boot as f64 / level.duration;
            let (leaving, mean_harm) = impatient_queue(slots as f64, level.load, level.blocked, patience, &level.harm);
            (gone, delay) = (leaving, delay + level.rate * mean_harm);
        }
        let idling = pool.terms.slot_price_per_micro() * (slots as f64 - load * (1.0 - gone));
        let cost = hourly(vms, idling + if vms > pool.serving_count() { start_up } else { 0.0 }, delay);
        tried.push(cost);
        if cost.total() < best.total() {
            best = cost;
        } else if slots as f64 > load {
            break;
        }
    }
    (best.vms, Comparison::among(&tried, best))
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

#[cfg(test)]
mod tests {
    use super::*;

    /// A job is harmed by as much as it waits.
    const HARM: [f64; WAITS.len()] = WAITS;

    #[test]
    fn jobs_with_no_patience_leave_as_erlangs_b_formula_says() {
        // With a load of 2, that is 2/3 for one server and 2/5 for two.
        let (gone, harm) = impatient_queue(2.0, 2.0, 2.0 / 3.0, 1e-9, &HARM);
        assert!((gone - 0.4).abs() < 1e-6 && (harm - 0.4).abs() < 1e-6);
    }

    #[test]
    fn patient_jobs_wait_as_in_a_plain_queue() {
        // One server at half load makes them wait one mean duration, which is a fortieth of their patience.
        let (gone, harm) = impatient_queue(1.0, 0.5, 1.0, 40.0, &HARM);
        assert!(gone < 1e-6 && (harm * 40.0 - 1.0).abs() < 1e-6);
    }
}
