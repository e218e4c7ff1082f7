//! Which VM type a job waits for.
//!
//! It joins the lane where it adds least to rent and delay together. A lane with no VM also charges
//! for starting one, which no single job may be worth although many would be. So each such lane keeps
//! count of what jobs have lost by going elsewhere, and opens once that reaches the start-up.
//!
//! Under an average or percentile goal, a lane that can grow rents what the goal needs. One that cannot must
//! not be given more than the goal allows. So a job that joins it pledges its expected delay, which the
//! ledger counts at once, and the next job pays the overdraft if nothing is left.

use super::dispatch::{Lane, Queued, rank};
use super::durations::Estimate;
use super::fleet::Pool;
use super::forecast::expected_free;
use super::job::Job;
use super::lanes::Lanes;
use super::outlook::{Outlook, delays};
use super::policy::Place;
use super::tariff::{Delays, Tariff};
use super::tuning::TUNING;
use crate::problem::Micros;
use crate::problem::duration::scale;
use crate::problem::limits::HORIZON;

/// The cost of a lane that has no VM and may rent none. It is dearer than any other.
const UNAVAILABLE: f64 = 1e100;

/// What a lane asks of a job, apart from opening the lane and for that.
#[derive(Clone, Copy)]
struct Quote {
    lane: usize,
    usual: f64,
    opening: f64,
    pledge: f64,
}

pub struct Router {
    /// By type, the savings that were forgone because its lane had no VM.
    regrets: Vec<f64>,
}

impl Router {
    pub fn new(vm_types: usize) -> Self {
        Self { regrets: vec![0.0; vm_types] }
    }

    /// A new job in its best lane; `None` if no type can run it.
    pub fn route(&mut self, job: Job, lanes: &Lanes, now: Micros) -> Option<Queued> {
        if lanes.count() == 1 {
            return queued_in(0, job, &lanes.outlook);
        }
        let quotes = quotes(&job, None, lanes, now);
        let net = |quote: &Quote| quote.usual + (quote.opening - self.regrets[quote.lane]).max(0.0);
        let best = *quotes.iter().min_by(|a, b| net(a).total_cmp(&net(b)))?;
        for quote in quotes {
            let saving = if quote.opening > 0.0 { (best.usual - quote.usual).max(0.0) } else { 0.0 };
            self.regrets[quote.lane] = TUNING.routing.regret_kept * self.regrets[quote.lane] + saving;
        }
        self.regrets[best.lane] = 0.0;
        Some(Queued { pledge: best.pledge, ..queued_in(best.lane, job, &lanes.outlook)? })
    }
}

/// The job as it would stand in this lane; `None` if that type cannot run it.
pub fn queued_in(lane: usize, job: Job, outlook: &Outlook) -> Option<Queued> {
    let (duration, tuning) = (outlook.estimate(&job, lane)?, &TUNING.routing);
    let running_cost =
        |vm_type: usize, duration: Estimate| outlook.vm_types()[vm_type].slot_price_per_micro() * duration.mean();
    let mut stand_ins = 0;
    for vm_type in (0..outlook.vm_types().len()).filter(|&vm_type| vm_type != lane) {
        let Some(there) = outlook.estimate(&job, vm_type) else { continue };
        let is_cheap = running_cost(vm_type, there) <= tuning.margin * running_cost(lane, duration);
        let is_quick = there.longest() - duration.longest() <= tuning.stand_in_delay * job.allowed() as f64;
        stand_ins |= u64::from(is_cheap && is_quick) << vm_type;
    }
    let place = Place { lane, rank: rank(&job, duration, outlook), stand_ins };
    Some(Queued { work: duration.mean(), ..Queued::unweighed(job, place) })
}

/// Which of a lane's jobs are offered to the other lanes.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    Head,
    /// The last jobs are the first to become late when a lane falls behind.
    BothEnds,
    /// Even those that have only just moved, as the lane has lost VMs.
    All,
}

impl Reach {
    /// Each of those jobs, with the work that is ahead of it.
    pub fn jobs(self, lane: &Lane, lanes: usize, now: Micros) -> Vec<(Queued, f64)> {
        let head = match self {
            _ if lanes == 1 => return Vec::new(),
            Self::All => lane.len(),
            Self::Head | Self::BothEnds => TUNING.routing.jobs_offered.min(lane.len()),
        };
        let tail = if self == Self::BothEnds { head.min(lane.len() - head) } else { 0 };
        let (mut jobs, mut ahead, mut behind) = (Vec::new(), 0.0, 0.0);
        for &queued in lane.iter().take(head) {
            jobs.push((queued, ahead));
            ahead += queued.work;
        }
        for &queued in lane.iter().rev().take(tail) {
            behind += queued.work;
            jobs.push((queued, lane.work() - behind));
        }
        jobs.retain(|(queued, _)| (queued.movable_at <= now && !queued.is_planned) || self == Self::All);
        jobs
    }
}

/// A job that waits behind this much work, as it would stand in a lane that is clearly better.
pub fn in_better_lane(queued: &Queued, work_ahead: f64, lanes: &Lanes, now: Micros) -> Option<Queued> {
    let (tuning, lane) = (&TUNING.routing, queued.place.lane);
    let asked = |quote: &Quote| (quote.usual + quote.opening) * if quote.lane == lane { 1.0 } else { tuning.margin };
    let quotes = quotes(&queued.job, Some((queued, work_ahead)), lanes, now);
    let best =
        quotes.iter().min_by(|a, b| asked(a).total_cmp(&asked(b)).then((b.lane == lane).cmp(&(a.lane == lane))))?;
    let movable_at = now + scale(queued.job.allowed(), tuning.move_pause).max(TUNING.review.shortest_gap);
    (best.lane != lane).then_some(Queued {
        movable_at,
        pledge: best.pledge,
        ..queued_in(best.lane, queued.job, &lanes.outlook)?
    })
}

/// What delay costs a job that has pledged this much already.
fn tariff(pledged: f64, lanes: &Lanes, now: Micros) -> Tariff {
    let Lanes { queue, fleet, outlook } = lanes;
    if !fleet.pools().iter().any(|pool| pool.is_fixed(&outlook.options, now)) {
        return Tariff { overdraft: 0.0, ..outlook.tariff(queue.len(), pledged) };
    }
    let tariff = outlook.fixed_lane_tariff(queue.len(), pledged);
    Tariff { spare: tariff.spare.max(0.0), ..tariff }
}

/// `standing` is the job as it is queued already, and the work ahead of it.
fn quotes(job: &Job, standing: Option<(&Queued, f64)>, lanes: &Lanes, now: Micros) -> Vec<Quote> {
    let Lanes { queue, fleet, outlook } = lanes;
    let tariff = tariff(standing.map_or(0.0, |(queued, _)| queued.pledge), lanes, now);
    let mut quotes = Vec::new();
    for pool in fleet.pools() {
        let Some(duration) = outlook.estimate(job, pool.vm_type) else { continue };
        let own = standing.filter(|(queued, _)| queued.place.lane == pool.vm_type);
        let (lane, pace) = (queue.lane(pool.vm_type), outlook.pace.factor());
        let work_ahead = own.map_or(lane.work(), |(_, work)| work) * pace;
        let usual_work = (!lane.is_empty()).then(|| (lane.work() * pace / lane.len() as f64).max(1.0));
        quotes.push(Offer { job, duration, pool, outlook, tariff, now }.quote(work_ahead, usual_work));
    }
    // The favoured type gets every job that it can run and that owned machines leave, unless it cannot grow.
    let is_open = |&lane: &usize| lanes.may_rent(lane) > 0 && fleet.pool(lane).distrust(&outlook.options, now) == 0;
    let favoured = outlook.settings.favoured_type.filter(is_open);
    if quotes.iter().any(|quote| Some(quote.lane) == favoured) {
        quotes.retain(|quote| Some(quote.lane) == favoured || fleet.pool(quote.lane).is_owned());
    }
    quotes
}

/// A job and a type that can run it.
struct Offer<'a> {
    job: &'a Job,
    duration: Estimate<'a>,
    pool: &'a Pool,
    outlook: &'a Outlook,
    tariff: Tariff,
    now: Micros,
}

impl Offer<'_> {
    fn delays(&self, wait: f64) -> Delays {
        delays(self.job, self.duration, self.now + wait.min(HORIZON as f64) as Micros)
    }

    fn delay_cost(&self, wait: f64) -> f64 {
        self.tariff.cost(self.delays(wait))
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
        let Self { pool, outlook, now, .. } = *self;
        let sampled = TUNING.routing.slots_sampled_at_cap.div_ceil(pool.slots());
        let free_at = pool.serving().take(sampled).flat_map(|(_, machine)| expected_free(machine, pool, outlook, now));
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
        let (tuning, mean) = (&TUNING.routing, self.duration.mean());
        let mut delay = self.delay_cost(wait);
        // A lane that cannot grow has no way to make up for a slow spell.
        if self.pool.may_rent(&self.outlook.options) <= tuning.room_to_grow {
            let slow = self.outlook.durations.spell().exceeded_by(TUNING.forecast.unlucky_weight);
            delay += tuning.slow_spell_weight * (self.delay_cost(wait * slow) - delay);
        }
        self.pool.terms.slot_price_per_micro() * mean + delay
    }

    /// `usual_work` is the mean length of the lane's jobs, if it has any.
    fn quote(&self, work_ahead: f64, usual_work: Option<f64>) -> Quote {
        let Self { job, pool, outlook, now, .. } = *self;
        let (price, mean, serving) = (pool.terms.slot_price_per_micro(), self.duration.mean(), pool.serving_count());
        let quote = |usual: f64, opening: f64| Quote { lane: pool.vm_type, usual, opening, pledge: 0.0 };
        if work_ahead < pool.free_slots() as f64 * mean {
            let paid_until = pool.idle().last().map_or(now, |&(requested, _)| pool.terms.paid_until(requested));
            let prepaid = (paid_until - now).max(0) as f64;
            return quote(price * (mean - prepaid).max(0.0) + self.delay_cost(0.0), 0.0);
        }
        let (may_rent, failures) = (pool.may_rent(&outlook.options), f64::from(pool.distrust(&outlook.options, now)));
        if serving + may_rent == 0 {
            return quote(UNAVAILABLE, 0.0);
        } else if pool.is_fixed(&outlook.options, now) {
            let wait = self.wait_in_turn(work_ahead, usual_work.unwrap_or(mean), may_rent);
            return Quote { pledge: outlook.ledger.entry(self.delays(wait)), ..quote(self.cost(wait), 0.0) };
        }
        let sampled = serving.min(TUNING.routing.slots_sampled.div_ceil(pool.slots()));
        let free_at = pool.serving().take(sampled).flat_map(|(_, machine)| expected_free(machine, pool, outlook, now));
        let waits = free_at.map(|free_at| (free_at - now) as f64);
        let on_rented = if serving == 0 {
            UNAVAILABLE
        } else {
            self.cost(self.wait(waits.sum::<f64>() / (sampled * pool.slots()) as f64, work_ahead, serving))
        };

        // A type that failed to boot is expected to waste a time-out again, so others get a turn.
        let wasted = scale(outlook.options.boot_timeout, failures) as f64;
        let overhead = (pool.terms.bill(pool.lead_time() + mean as Micros) - price * mean) * (1.0 + failures);
        let on_new =
            self.cost(self.wait(pool.lead_time() as f64 + wasted, work_ahead, serving + may_rent)) + price * wasted;
        if serving == 0 && work_ahead == 0.0 {
            return quote(on_new, overhead);
        }
        // A further VM would be shared with the jobs that fit before this one's deadline.
        let share = mean / ((job.allowed() - pool.lead_time()) as f64).max(mean) / pool.slots() as f64;
        quote(on_rented.min(on_new + share * overhead), 0.0)
    }
}
