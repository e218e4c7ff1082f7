//! What a job would add to rent and delay in each lane.

use crate::online::estimate::{DelayPrice, Estimate, Estimator, delays};
use crate::online::job::Job;
use crate::online::state::{Pool, Queued, State, expected_free};
use crate::problem::Micros;
use crate::problem::duration::scale;
use crate::problem::limits::HORIZON;

/// The slots that are asked when they will be free.
const SLOTS_SAMPLED: usize = 8;
/// The same in a lane that cannot grow, where their order counts as well as their mean.
const SLOTS_SAMPLED_AT_CAP: usize = 64;
/// The cost of a lane that has no VM and may rent none. It is dearer than any other.
const UNAVAILABLE: f64 = 1e100;

/// What a lane asks of a job.
#[derive(Clone, Copy)]
pub struct Quote {
    pub lane: usize,
    pub cost: f64,
    pub pledge: f64,
}

/// What delay costs a job that has pledged this much already, under each of its goals.
fn delay_prices(job: &Job, pledged: f64, state: &State, now: Micros) -> Vec<DelayPrice> {
    let State { queue, fleet, estimator, .. } = state;
    let has_fixed_lane = fleet.pools().iter().any(|pool| pool.is_fixed(&estimator.options, now));
    let price = |goal: usize| {
        let (queued, pledged) =
            (queue.len_of(job.tier), if goal == estimator.counting_on(job) { pledged } else { 0.0 });
        if !has_fixed_lane {
            return DelayPrice { overdraft: 0.0, ..estimator.delay_price(goal, queued, pledged) };
        }
        let delay_price = estimator.fixed_lane_price(goal, queued, pledged);
        DelayPrice { spare: delay_price.spare.max(0.0), ..delay_price }
    };
    job.goals.iter().map(price).collect()
}

/// `standing` is the job as it is queued already, and the work ahead of it.
pub fn quotes(job: &Job, standing: Option<(&Queued, f64)>, state: &State, now: Micros) -> Vec<Quote> {
    let State { queue, fleet, estimator, .. } = state;
    let delay_prices = &delay_prices(job, standing.map_or(0.0, |(queued, _)| queued.pledge), state, now);
    let mut quotes = Vec::new();
    for pool in fleet.pools() {
        let Some(duration) = estimator.estimate(job, pool.vm_type) else { continue };
        let own = standing.filter(|(queued, _)| queued.place.lane == pool.vm_type);
        let (ahead, pace) = (queue.lane(pool.vm_type).up_to(job.tier), estimator.pace.factor());
        let work_ahead = own.map_or(ahead.work, |(_, work)| work) * pace;
        let usual_work = (ahead.jobs > 0).then(|| (ahead.work * pace / ahead.jobs as f64).max(1.0));
        quotes.push(Offer { job, duration, pool, estimator, delay_prices, now }.quote(work_ahead, usual_work));
    }

    quotes
}

/// A job and a type that can run it.
struct Offer<'a> {
    job: &'a Job,
    duration: Estimate<'a>,
    pool: &'a Pool,
    estimator: &'a Estimator,
    delay_prices: &'a [DelayPrice],
    now: Micros,
}

impl Offer<'_> {
    fn start(&self, wait: f64) -> Micros {
        self.now + wait.min(HORIZON as f64) as Micros
    }

    /// Its wait, if the slots of `vms` share the work ahead and are free after `first_free`.
    fn wait(&self, first_free: f64, work_ahead: f64, vms: usize) -> f64 {
        let slots = (vms * self.pool.slots()) as f64;
        // The last jobs ahead of it are still running when it starts.
        first_free + (work_ahead - (slots - 1.0) * self.duration.mean()).max(0.0) / slots
    }

    /// Its wait in a lane that gets all the VMs it may have. Nothing there makes up for an optimistic
    /// guess, so the jobs ahead, each of `usual` length, are dealt out to the slots in turn.
    fn wait_in_turn(&self, work_ahead: f64, usual: f64, unrented: usize) -> f64 {
        let Self { pool, estimator, now, .. } = *self;
        let sampled = SLOTS_SAMPLED_AT_CAP.div_ceil(pool.slots());
        let free_at =
            pool.serving().take(sampled).flat_map(|(_, machine)| expected_free(machine, pool, estimator, now));
        let mut waits: Vec<Micros> = free_at.map(|free_at| free_at - now).collect();
        let vms = pool.serving_count() + unrented;
        // The VMs that are not started yet get their share of the sample.
        let known = waits.len().max(1);
        let starting = (known * unrented / pool.serving_count().max(1)).min(sampled * pool.slots());
        waits.extend(std::iter::repeat_n(pool.lead_time(), starting));
        waits.sort_unstable();
        let rounds = (work_ahead / usual).round() / (vms * pool.slots()) as f64;
        waits[(rounds.fract() * waits.len() as f64) as usize] as f64 + rounds.floor() * usual
    }

    /// Its running and its delay.
    fn cost(&self, wait: f64) -> f64 {
        let delay = |(goal, price): (usize, &DelayPrice)| {
            price.cost(delays(&self.job.seen_by(goal, &self.estimator.goals), self.duration, self.start(wait)))
        };
        let delay: f64 = self.job.goals.iter().zip(self.delay_prices).map(delay).sum();
        self.pool.terms.slot_price_per_micro() * self.duration.mean() + delay
    }

    /// `usual_work` is the mean length of the lane's jobs, if it has any.
    fn quote(&self, work_ahead: f64, usual_work: Option<f64>) -> Quote {
        let Self { pool, estimator, now, .. } = *self;
        let (price, mean, serving) = (pool.terms.slot_price_per_micro(), self.duration.mean(), pool.serving_count());
        let quote = |cost: f64| Quote { lane: pool.vm_type, cost, pledge: 0.0 };
        if work_ahead < pool.free_slots() as f64 * mean {
            return quote(self.cost(0.0));
        }
        let (may_rent, failures) =
            (pool.may_rent(&estimator.options), f64::from(pool.distrust(&estimator.options, now)));
        if serving + may_rent == 0 {
            return quote(UNAVAILABLE);
        } else if pool.is_fixed(&estimator.options, now) {
            let wait = self.wait_in_turn(work_ahead, usual_work.unwrap_or(mean), may_rent);
            return Quote {
                pledge: estimator.entry(self.job, self.duration, self.start(wait)),
                ..quote(self.cost(wait))
            };
        }
        let sampled = serving.min(SLOTS_SAMPLED.div_ceil(pool.slots()));
        let free_at =
            pool.serving().take(sampled).flat_map(|(_, machine)| expected_free(machine, pool, estimator, now));
        let waits = free_at.map(|free_at| (free_at - now) as f64);
        let on_rented = if serving == 0 {
            UNAVAILABLE
        } else {
            self.cost(self.wait(waits.sum::<f64>() / (sampled * pool.slots()) as f64, work_ahead, serving))
        };

        // A type that failed to boot is expected to waste a time-out again, so others get a turn.
        let wasted = scale(estimator.options.boot_timeout, failures) as f64;
        let overhead = (pool.terms.bill(pool.lead_time() + mean as Micros) - price * mean) * (1.0 + failures);
        let on_new =
            self.cost(self.wait(pool.lead_time() as f64 + wasted, work_ahead, serving + may_rent)) + price * wasted;

        quote(on_rented.min(on_new + overhead))
    }
}
