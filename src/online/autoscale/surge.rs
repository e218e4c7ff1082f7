//! VMs for a backlog that is growing, in case it goes on growing for as long as they take to boot.
//!
//! The forecast of the backlog counts on the mean rate of arrivals, and so rents for a surge only as it comes. Where
//! lateness is dear, that is a boot too late. A surge is taken to be as likely to last twice as long as it has as any
//! other is, so the chance that it outlasts a boot is in proportion to its age. The backlog that it would then leave
//! is priced as a fluid, and set against the start-ups that would be wasted otherwise.

use super::decision::Turn;
use super::demand::Demand;
use super::stream::Stream;
use crate::online::estimate::{Comparison, Cost, Rates};
use crate::online::job::Job;
use crate::problem::Micros;
use crate::problem::duration::scale;
use crate::problem::limits::HORIZON;

/// The chance that a surge lasts for another boot is this many times its age in boots.
const LASTING: f64 = 5.0;
/// Jobs that came within this share of a boot are one burst, which says nothing of what follows.
const LEAST_AGE: f64 = 0.01;
/// A backlog of this many roots of its arrivals builds up by chance, and is no sign of growth.
const BY_CHANCE: f64 = 1.2;
/// The places in the backlog whose delays stand for all of it.
const PLACES: [f64; 4] = [0.125, 0.375, 0.625, 0.875];

/// For whichever of the streams that have had arrivals since the last turn wants most.
pub fn surge(demand: &Demand, turn: &Turn) -> (usize, Option<Comparison>) {
    let surging = demand.streams.iter().filter(|stream| stream.has_arrivals && !stream.is_patient);
    surging.map(|stream| surge_of(stream, turn)).max_by_key(|&(vms, _)| vms).unwrap_or((0, None))
}

fn surge_of(stream: &Stream, turn: &Turn) -> (usize, Option<Comparison>) {
    let (pool, estimator, now) = (turn.pool(), &turn.state.estimator, turn.now);
    let ((since, arrivals), boot) = (stream.backlog, pool.lead_time());
    let queued = turn.state.queue.lane(turn.lane).up_to(stream.next.tier);
    // Another class's batch is no surge of this one.
    let own = if estimator.goals.has_classes() { queued.jobs.min(arrivals) } else { queued.jobs };
    let (age, waiting) = (now - since, queued.jobs.saturating_sub(pool.free_slots()).min(own));
    let is_unforeseen = waiting > 1 && own as f64 > stream.ahead.backlog;
    if !is_unforeseen || pool.serving_count() == 0 || boot == 0 || age < scale(boot, LEAST_AGE) {
        return (0, None);
    }
    // A goal that queries share lets later ones make up for a surge.
    if !estimator.knobs.heeds_surges || estimator.goals.are_all_shared(stream.next.goals) {
        return (0, None);
    }

    // Rates are of jobs a microsecond.
    let each_vm = pool.slots() as f64 / (queued.work / queued.jobs as f64 * estimator.pace.factor()).max(1.0);
    let growth = (waiting as f64 - BY_CHANCE * (arrivals as f64).sqrt()).max(0.0) / age as f64;
    let head_start: Micros = pool.booting().iter().map(|(requested, _)| now - requested).sum();
    let backlog = (waiting as f64 + growth * boot as f64 - each_vm * head_start as f64).max(0.0);
    let chance = (LASTING * age as f64 / boot as f64).min(1.0);
    let rates = |goal: usize| match estimator.ledgers[goal].is_shared() {
        true => Rates::default(),
        false => estimator.delay_price(goal, 0, 0.0).rates,
    };
    let cost = |vms: usize| {
        let harm = |(place, job): (f64, &Job)| {
            let wait = backlog * ((1.0 - place) * age as f64 / arrivals as f64 + place / (vms as f64 * each_vm));
            let start = job.arrival + (wait as Micros).min(HORIZON);
            estimator.estimate(job, turn.lane).map_or(0.0, |duration| estimator.harm(job, duration, start, rates))
        };
        let harm = PLACES.into_iter().zip(stream.latest()).map(harm).sum::<f64>() / PLACES.len() as f64;
        Cost { vms, rent: (vms - pool.serving_count()) as f64 * pool.overhead(), delay: chance * backlog * harm }
    };
    // No VM is rented without a job that waits for it.
    let ready = pool.serving_count().saturating_sub(pool.booting().len());
    let most = (ready + waiting.div_ceil(pool.slots())).min(pool.serving_count() + turn.state.may_rent(turn.lane));
    let (mut chosen, mut next_best) = (cost(pool.serving_count()), None);
    while chosen.vms < most {
        let more = cost(chosen.vms + 1);
        if more.total() >= chosen.total() {
            break;
        }
        (chosen, next_best) = (more, Some(chosen));
    }
    (chosen.vms, next_best.map(|next_best| Comparison { chosen, next_best }))
}
