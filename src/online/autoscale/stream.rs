//! One class's recent arrivals in one lane, and what they suggest of the next ones.

use std::collections::VecDeque;

use super::need::Need;
use crate::online::estimate::{Delays, Estimator, delays};
use crate::online::event::Place;
use crate::online::job::{Job, Tier};
use crate::online::rhythm::Ahead;
use crate::online::state::{Pool, Queued, State};
use crate::problem::classes::ClassId;
use crate::problem::duration::scale;
use crate::problem::{Goals, Micros, NEVER};

/// The arrivals that the rate is taken from, and that expected jobs are copied from.
const ARRIVALS_KEPT: usize = 32;
/// The arrivals that the moving averages span.
const ARRIVALS_AVERAGED: usize = 64;
/// The fewest that give a rate at all.
const FEWEST_ARRIVALS: usize = 4;
/// A pause of more than this many gaps is a silence.
const SILENT_GAPS: f64 = 4.0;
/// The share of the arrivals that a forecast counts on. The rest is left to later decisions.
const SHARE_EXPECTED: f64 = 0.35;
/// How far ahead it does so, in boot times.
const BOOTS_AHEAD: f64 = 1.5;
/// The waits at which a job's delays are kept, as shares of the boot time.
pub const WAITS: [f64; 5] = [0.0, 0.125, 0.25, 0.5, 1.0];

pub struct Stream {
    /// Its class, and the tier of its tightest hours.
    pub key: (ClassId, Tier),
    /// Its last job, with the goals that the next will have, and when those change.
    pub next: Job,
    pub changes_at: Micros,
    pub is_patient: bool,
    /// Whether any job has come since the lane last rented ahead.
    pub has_arrivals: bool,
    /// What its class's rhythms say, as of the lane's last turn.
    pub ahead: Ahead,
    /// The last jobs, each with a time that is no earlier than the one before.
    recent: VecDeque<(Micros, Queued)>,
    first: Micros,
    count: usize,
    /// The arrivals in the last boot time or so, which may be more than are kept: each fades by e in that time.
    per_boot: f64,
    /// This and the next three are moving averages.
    gap: f64,
    pub duration: f64,
    /// How long a job could wait before a VM had to be requested for it.
    pub slack: f64,
    /// Under each goal that its jobs may have, a job's mean delays after each of [`WAITS`].
    delays: Vec<(usize, [Delays; WAITS.len()])>,
    /// When a job last came that found none of the stream waiting, and how many have come since.
    pub backlog: (Micros, usize),
    need: Need,
}

impl Stream {
    pub fn new(key: (ClassId, Tier), first: Job) -> Self {
        let (recent, count, per_boot, gap, duration, slack, delays, backlog, need) = Default::default();
        let (next, first, changes_at, is_patient, ahead) = (first, first.arrival, NEVER, false, Ahead::default());
        Self {
            key,
            next,
            changes_at,
            is_patient,
            has_arrivals: false,
            ahead,
            recent,
            first,
            count,
            per_boot,
            gap,
            duration,
            slack,
            delays,
            backlog,
            need,
        }
    }

    pub fn arrive(&mut self, queued: Queued, state: &State) {
        let (job, boot) = (&queued.job, state.fleet.pool(queued.place.lane).lead_time());
        let Some(duration) = state.estimator.estimate(job, queued.place.lane) else { return };
        let last = self.recent.back().map_or(job.arrival, |&(at, _)| at);
        let has_own_backlog = self.latest().next().is_some_and(|before| state.queue.get(before.id).is_some());
        if self.recent.len() >= ARRIVALS_KEPT {
            self.recent.pop_front();
        }
        self.recent.push_back((job.arrival.max(last), queued));
        self.count += 1;
        self.per_boot = 1.0 + self.per_boot * (-((job.arrival - last).max(0) as f64) / boot.max(1) as f64).exp();

        let weight = 1.0 / self.count.min(ARRIVALS_AVERAGED) as f64;
        // A silence is not a gap of the stream that follows it.
        let longest_gap = if self.count > ARRIVALS_KEPT { SILENT_GAPS * self.gap.max(1.0) } else { f64::MAX };
        self.gap += weight * (((job.arrival - last).max(0) as f64).min(longest_gap) - self.gap);
        self.duration += weight * (duration.mean() - self.duration);
        self.slack += weight * (((job.allowed() - boot) as f64 - duration.mean()).max(0.0) - self.slack);
        let goals = &*state.estimator.goals;
        for goal in goals.possible(job.kind) {
            let known = self.delays.iter().position(|&(other, _)| other == goal);
            let (weight, means) = match known {
                Some(index) => (weight, &mut self.delays[index].1),
                None => (1.0, &mut self.delays.push_mut((goal, Default::default())).1),
            };
            for (mean, wait) in means.iter_mut().zip(WAITS) {
                *mean =
                    mean.towards(delays(&job.seen_by(goal, goals), duration, job.arrival + scale(boot, wait)), weight);
            }
        }

        let waiting = state.queue.lane(queued.place.lane).up_to(job.tier).jobs;
        if waiting <= state.fleet.pool(queued.place.lane).free_slots() || (goals.has_classes() && !has_own_backlog) {
            self.backlog = (job.arrival, 0);
        }
        (self.backlog.1, self.has_arrivals) = (self.backlog.1 + 1, true);
        if goals.has_classes() {
            (self.next, self.changes_at) = (*job, Micros::MIN);
            self.need.arrive(*job);
        }
    }

    /// A tighter goal is taken up `notice` before its window opens, so that a VM can be ready by then.
    pub fn follow_windows(&mut self, goals: &Goals, notice: Micros, now: Micros) {
        if self.changes_at <= now {
            let Job { id, kind, .. } = self.next;
            let [present, soon] = [now, now + notice].map(|at| Job::new(id, kind, at, goals));
            self.next = if soon.allowed() < present.allowed() { soon } else { present };
            self.changes_at = match goals.changes_after(kind.class, now) {
                NEVER => NEVER,
                next => next.min(goals.changes_after(kind.class, now + notice) - notice),
            };
        }
    }

    /// What each of [`WAITS`] adds to the cost of its next job.
    pub fn harm(&self, estimator: &Estimator) -> [f64; WAITS.len()] {
        let mut harm = [0.0; WAITS.len()];
        for (goal, delays) in self.delays.iter().filter(|(goal, _)| self.next.goals.iter().any(|its| its == *goal)) {
            let rates = estimator.delay_price(*goal, 0, 0.0).rates;
            for (harm, &after_wait) in harm.iter_mut().zip(delays) {
                *harm += rates.of(after_wait) - rates.of(delays[0]);
            }
        }
        harm
    }

    /// A stream that is too dense for a replay of its last arrivals to fill up is given its mean load.
    pub fn slots_needed(&mut self, pool: &Pool, estimator: &Estimator, now: Micros) -> usize {
        match self.need.slots(self.next.goals, pool, estimator) {
            0 => 0,
            slots => slots.max((self.rate(pool.lead_time(), now) * self.duration) as usize),
        }
    }

    /// Whether enough jobs have come to say anything about a rate.
    pub fn is_stream(&self) -> bool {
        self.count >= FEWEST_ARRIVALS
    }

    /// The latest first, over and over.
    pub fn latest(&self) -> impl Iterator<Item = &Job> {
        self.recent.iter().rev().map(|(_, queued)| &queued.job).cycle()
    }

    pub fn silence(&self, now: Micros) -> Micros {
        self.recent.back().map_or(0, |&(at, _)| now - at)
    }

    /// The mean time between the last arrivals; 0 while there has been only one.
    pub fn recent_gap(&self) -> f64 {
        let span = self.recent.front().zip(self.recent.back()).map_or(0, |(oldest, latest)| latest.0 - oldest.0);
        span as f64 / (self.recent.len().max(2) - 1) as f64
    }

    /// Arrivals a microsecond over the last `gaps` gaps, taken over no less than `least_span`.
    fn rate_over(&self, gaps: usize, least_span: Micros, now: Micros) -> f64 {
        let gaps = gaps.min(self.recent.len().saturating_sub(1));
        let since = self.recent.iter().nth_back(gaps).map_or(now, |&(at, _)| at);
        gaps as f64 / (now - since).max(least_span).max(1) as f64
    }

    /// Arrivals a microsecond. A burst that is shorter than a boot is spread over one.
    pub fn rate(&self, boot: Micros, now: Micros) -> f64 {
        // After a silence the stream may be back at its old pace, which only the latest arrivals show.
        let spans_silence = self.recent_gap() > SILENT_GAPS * self.gap;
        let resumed = if spans_silence { self.rate_over(FEWEST_ARRIVALS, boot, now) } else { 0.0 };
        let is_dense = self.per_boot > ARRIVALS_KEPT as f64;
        let dense =
            if is_dense { self.rate_over(usize::MAX, 0, now).min(self.per_boot / boot.max(1) as f64) } else { 0.0 };
        let most = (SILENT_GAPS / self.silence(now).max(1) as f64).min(self.ahead.most_rate);
        self.rate_over(usize::MAX, boot, now).max(resumed).max(dense).min(most)
    }

    /// Jobs like the recent ones, evenly spaced, for as far ahead as a VM that is requested now matters.
    pub fn expected_jobs(&self, pool: &Pool, now: Micros) -> impl Iterator<Item = Queued> {
        let has_lasted = (now - self.silence(now) - self.first) as f64 >= self.duration;
        let rate = if self.is_stream() && has_lasted { SHARE_EXPECTED * self.rate(pool.lead_time(), now) } else { 0.0 };
        let most = ARRIVALS_KEPT + 2 * pool.serving_slots();
        (0..most.min((rate * BOOTS_AHEAD * pool.lead_time() as f64) as usize)).map(move |number| {
            let (_, like) = self.recent[self.recent.len() - 1 - number % self.recent.len()];
            let arrival = now + ((number as f64 + 0.5) / rate) as Micros;
            let later = arrival - like.job.arrival;
            let job = Job {
                id: -1 - number as i64,
                arrival,
                release: arrival,
                deadline: like.job.deadline + later,
                ..like.job
            };
            Queued { job, place: Place { rank: like.place.rank.saturating_add(later), ..like.place }, ..like }
        })
    }
}
