//! One lane's recent arrivals, and what they suggest of the next ones.

use std::collections::VecDeque;

use crate::online::estimate::{Delays, delays};
use crate::online::event::Place;
use crate::online::job::Job;
use crate::online::rhythm::Ahead;
use crate::online::state::{Pool, Queued, State};
use crate::problem::Micros;
use crate::problem::duration::scale;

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
/// A VM is put off for at most this many times as long as the stream has lasted.
const PAST_TRUSTED: f64 = 2.0;
/// The waits at which a job's delays are kept, as shares of the boot time.
pub const WAITS: [f64; 5] = [0.0, 0.125, 0.25, 0.5, 1.0];

#[derive(Clone, Default)]
pub struct Demand {
    /// The last jobs, each with a time that is no earlier than the one before.
    recent: VecDeque<(Micros, Queued)>,
    first: Micros,
    count: usize,
    /// The arrivals in the last boot time or so, which may be more than are kept: each fades by e in that time.
    per_boot: f64,
    /// This and the rest are moving averages.
    gap: f64,
    pub duration: f64,
    /// How long a job could wait before a VM had to be requested for it.
    pub slack: f64,
    /// A job's mean delays after each of [`WAITS`].
    pub delays: [Delays; WAITS.len()],
    /// When a job last came that found none waiting, and how many have come since.
    pub backlog: (Micros, usize),
    /// What the rhythms say, as of the lane's last turn.
    pub ahead: Ahead,
}

impl Demand {
    pub fn arrive(&mut self, queued: Queued, state: &State) {
        let (job, boot) = (&queued.job, state.fleet.pool(queued.place.lane).lead_time());
        let Some(duration) = state.estimator.estimate(job, queued.place.lane) else { return };
        let last = self.recent.back().map_or(job.arrival, |&(at, _)| at);
        if self.recent.is_empty() {
            self.first = job.arrival;
        } else if self.recent.len() >= ARRIVALS_KEPT {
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
        for (mean, wait) in self.delays.iter_mut().zip(WAITS) {
            *mean = mean.towards(delays(job, duration, job.arrival + scale(boot, wait)), weight);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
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

    /// How far ahead the past is trusted to say that more jobs will come. So the very first is never put off.
    pub fn horizon(&self, now: Micros) -> Micros {
        scale(now - self.first, PAST_TRUSTED)
    }
}
