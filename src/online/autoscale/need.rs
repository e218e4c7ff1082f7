//! How many slots to keep for one stream, where long jobs would otherwise take them all.
//!
//! Queries come in clumps that no formula of the mean rate sees, as when one page sends ten. So the latest arrivals are
//! replayed on each number of slots. A job waits for one of those, or gives up and has a VM started if that costs less.
//! The number at which idle slots and delay cost least together is kept.

use std::collections::VecDeque;

use crate::online::estimate::{Estimate, Estimator, Rates, shuffle, stratum};
use crate::online::job::Job;
use crate::online::state::Pool;
use crate::problem::classes::GoalSet;
use crate::problem::duration::MINUTE;
use crate::problem::{Micros, Timeline};

/// Slots are kept for this long after a stream's last arrival.
pub const KEPT_FOR: Micros = 15 * MINUTE;
/// Enough to hold the few queries in a hundred that a percentile turns on.
const ARRIVALS_REPLAYED: usize = 128;
/// They are replayed again once one in this many is new.
const STALE_AFTER: usize = 8;
/// The share of a start-up that a job is charged for finding no slot. Other jobs come to use the rest.
const START_UP_SHARE: f64 = 0.5;
/// Where no VM can be started, such a job is taken to wait for this many of its deadlines.
const DEADLINES_BLOCKED: Micros = 4;
/// Sizes are tried one by one up to this, and then grow by this share of themselves.
const EXACT_SIZES: usize = 8;

#[derive(Default)]
pub struct Need {
    recent: VecDeque<Job>,
    unseen: usize,
    /// The answer, and the goals and whether a VM could be rented when it was found.
    found: Option<(usize, (GoalSet, bool))>,
}

struct Replayed<'a> {
    job: Job,
    duration: Estimate<'a>,
    /// What it costs to start at once, and beyond that to find no slot.
    unhindered: f64,
    blocked: f64,
}

impl Need {
    pub fn arrive(&mut self, job: Job) {
        if self.recent.len() == ARRIVALS_REPLAYED {
            self.recent.pop_front();
        }
        self.recent.push_back(job);
        self.unseen += 1;
    }

    /// For jobs that have these goals.
    pub fn slots(&mut self, goals: GoalSet, pool: &Pool, estimator: &Estimator) -> usize {
        let terms = (goals, pool.room() > 0);
        if let Some((slots, _)) = self.found.filter(|&(_, then)| then == terms)
            && self.unseen * STALE_AFTER < self.recent.len()
        {
            return slots;
        }
        let slots = self.cheapest(goals, pool, estimator);
        (self.found, self.unseen) = (Some((slots, terms)), 0);
        slots
    }

    fn cheapest(&self, goals: GoalSet, pool: &Pool, estimator: &Estimator) -> usize {
        let rates: Vec<(usize, Rates)> =
            goals.iter().map(|goal| (goal, estimator.ledgers[goal].rates_unspared())).collect();
        let rates = |goal: usize| rates.iter().find(|each| each.0 == goal).map(|each| each.1).unwrap_or_default();
        let mut jobs = Vec::with_capacity(self.recent.len());
        for job in &self.recent {
            let job = Job::under(goals, job.id, job.kind, job.arrival, &estimator.goals);
            let Some(duration) = estimator.estimate(&job, pool.vm_type) else { continue };
            let after = |wait: Micros| estimator.harm(&job, duration, job.arrival + wait, rates);
            let blocked = match pool.room() {
                0 => after(DEADLINES_BLOCKED * job.allowed()),
                _ => after(pool.lead_time()) + START_UP_SHARE * pool.overhead(),
            };
            jobs.push(Replayed { job, duration, unhindered: after(0), blocked: blocked - after(0) });
        }
        jobs.sort_by_key(|each| each.job.arrival);
        let gaps = jobs.windows(2).map(|pair| (pair[1].job.arrival - pair[0].job.arrival).min(KEPT_FOR));
        let span = gaps.sum::<Micros>() as f64 + KEPT_FOR as f64 / jobs.len().max(1) as f64;

        let (mut best, mut slots) = ((jobs.iter().map(|each| each.blocked).sum::<f64>(), 0), 1);
        loop {
            let (mut timeline, mut delay, mut busy) = (
                Timeline::of_vm(jobs.first().map_or(0, |first| first.job.arrival), vec![Micros::MIN; slots]),
                0.0,
                0.0,
            );
            for Replayed { job, duration, unhindered, blocked } in &jobs {
                let start = timeline.first_free().map_or(job.arrival, |free| free.max(job.arrival));
                let harm =
                    if start == job.arrival { 0.0 } else { estimator.harm(job, *duration, start, rates) - unhindered };
                delay += harm.min(*blocked);
                if harm <= *blocked {
                    let took = duration.stratum(stratum(shuffle(job.id), 0));
                    timeline.run(job.arrival, took as Micros);
                    busy += took;
                }
            }
            let idling = pool.terms.slot_price_per_micro() * (slots as f64 * span - busy).max(0.0);
            if idling + delay < best.0 {
                best = (idling + delay, slots);
            }
            if delay == 0.0 || idling >= best.0 || slots >= jobs.len() {
                return best.1;
            }
            slots += 1 + slots / EXACT_SIZES;
        }
    }
}
