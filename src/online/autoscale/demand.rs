//! One lane's recent arrivals: a [`Stream`] for each class, and what they and the rhythms suggest together.

use std::collections::BTreeMap;

use super::stream::Stream;
use crate::online::job::{Job, Tier, tier_of};
use crate::online::rhythm::{Ahead, Holding, Outlook, is_patient, notice};
use crate::online::state::{Pool, Queued, State};
use crate::problem::classes::ClassId;
use crate::problem::duration::{MINUTE, scale};
use crate::problem::{Goals, Micros, NEVER};

/// A VM is put off for at most this many times as long as jobs have been coming.
const PAST_TRUSTED: f64 = 2.0;

/// A plan takes a moment, but many models may be waiting for theirs.
const LONGEST_WAIT_FOR_PLAN: Micros = 2 * MINUTE;

#[derive(Default)]
pub struct Demand {
    /// The most urgent first, as of the lane's last turn.
    pub streams: Vec<Stream>,
    first: Micros,
    outlooks: BTreeMap<ClassId, Outlook>,
    /// Until then the first plan is awaited.
    awaited_until: Option<Micros>,
    /// What each of those outlooks says, as of that turn too.
    pub aheads: Vec<Ahead>,
}

/// Deadlines can differ widely within a class, so its jobs are told apart by the tier of their tightest hours.
fn band(job: &Job, goals: &Goals) -> Tier {
    let tiers = goals.possible(job.kind).map(|goal| tier_of(goals.allowed_by(goal, job.kind)));
    tiers.fold(job.tier, Tier::min)
}

impl Demand {
    /// Takes note of a job that nobody knew was coming.
    pub fn arrive(&mut self, queued: Queued, state: &State) {
        let key = (queued.job.kind.class, band(&queued.job, &state.estimator.goals));
        if self.streams.is_empty() {
            self.first = queued.job.arrival;
        }
        let known = self.streams.iter().position(|stream| stream.key == key);
        let stream = match known {
            Some(index) => &mut self.streams[index],
            None => self.streams.push_mut(Stream::new(key, queued.job)),
        };
        stream.arrive(queued, state);
    }

    pub fn anticipate(&mut self, outlooks: BTreeMap<ClassId, Outlook>) {
        (self.outlooks, self.awaited_until) = (outlooks, None);
    }

    pub fn await_plan(&mut self, now: Micros) {
        (self.outlooks, self.awaited_until) = (BTreeMap::new(), Some(now + LONGEST_WAIT_FOR_PLAN));
    }

    /// Counts a job that has its home in this lane against what the rhythms expect.
    pub fn count(&mut self, job: &Job) {
        if let Some(outlook) = self.outlooks.get_mut(&job.kind.class) {
            outlook.arrive(job.arrival);
        }
    }

    /// Asks the rhythms what they say now, and gives each stream the goals that its next jobs will have.
    pub fn refresh(&mut self, pool: &Pool, goals: &Goals, now: Micros) {
        let awaited = self.awaited_until.filter(|&until| now < until).map(Ahead::awaited);
        for stream in &mut self.streams {
            if goals.has_classes() {
                stream.follow_windows(goals, notice(pool.lead_time()), now);
            }
            stream.is_patient = is_patient(goals, stream.next.allowed(), stream.duration as Micros, pool.lead_time());
            stream.ahead = awaited.unwrap_or_default();
        }
        self.streams.sort_by_key(|stream| stream.next.tier);
        self.aheads.clear();
        self.aheads.extend(awaited);
        for (&class, outlook) in &mut self.outlooks {
            let mut ahead = outlook.ahead(pool.lead_time(), pool.break_even_idle(), now);
            let mut own = self.streams.iter().filter(|stream| stream.key.0 == class).peekable();
            // No reserve is held for a class outside its strict hours.
            if own.peek().is_some() && own.all(|stream| stream.is_patient && stream.next.tier > stream.key.1) {
                ahead.reserve = Holding::default();
            }
            // The rhythms do not count patient jobs, and so rule none out.
            for stream in self.streams.iter_mut().filter(|stream| stream.key.0 == class && !stream.is_patient) {
                stream.ahead = ahead;
            }
            self.aheads.push(ahead);
        }
    }

    /// When a rhythm will next request more than this many VMs.
    pub fn exceeds_at(&self, vms: usize, notice: Micros, now: Micros) -> Micros {
        self.outlooks.values().map(|outlook| outlook.exceeds_at(vms, notice, now)).fold(NEVER, Micros::min)
    }

    pub fn silence(&self, now: Micros) -> Micros {
        self.streams.iter().map(|stream| stream.silence(now)).min().unwrap_or(0)
    }

    /// Jobs like the recent ones, in order of arrival.
    pub fn expected_jobs(&self, pool: &Pool, now: Micros) -> Vec<Queued> {
        let mut jobs: Vec<Queued> = self.streams.iter().flat_map(|stream| stream.expected_jobs(pool, now)).collect();
        jobs.sort_by_key(|queued| queued.job.arrival);
        jobs
    }

    /// How far ahead the past is trusted to say that more jobs will come. So the very first is never put off.
    pub fn horizon(&self, now: Micros) -> Micros {
        scale(now - self.first, PAST_TRUSTED)
    }
}
