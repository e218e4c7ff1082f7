//! Two bets on future arrivals, made from past ones: whether a new VM should wait for company,
//! and how long an idle VM is worth keeping.

use super::forecast::Recent;
use crate::problem::{Class, Micros};

/// Fleets larger than this share one history of idle spells.
const LEVELS: usize = 32;
const ARRIVALS_JUDGED: usize = 12;

#[derive(Default)]
pub struct Demand {
    /// Each arrival's time, class and work.
    arrivals: Recent<(Micros, Class, Micros), 160>,
    first_arrival: Option<Micros>,
    busy: usize,
    /// By number of busy VMs: since when one more has not been needed, and how long that lasted before.
    unneeded_since: [Option<Micros>; LEVELS],
    spells: [Recent<Micros>; LEVELS],
}

impl Demand {
    pub fn arrive(&mut self, at: Micros, class: Class, work: Micros) {
        self.first_arrival.get_or_insert(at);
        self.arrivals.push((at, class, work));
    }

    pub fn note_busy(&mut self, busy: usize, now: Micros) {
        let (before, busy) = (self.busy, busy.min(LEVELS));
        self.unneeded_since[busy.min(before)..before].fill(Some(now));
        for level in before..busy {
            if let Some(since) = self.unneeded_since[level].take() {
                self.spells[level].push(now - since);
            }
        }
        self.busy = busy;
    }

    /// The mean time between recent arrivals, and how many VMs their work keeps busy.
    pub fn rate(&self, now: Micros) -> Option<(f64, f64)> {
        let recent = self.arrivals.values().rev().take(ARRIVALS_JUDGED);
        let gaps = recent.len().checked_sub(1).filter(|&gaps| gaps > 0)?;
        let span = (now - recent.clone().next_back()?.0).max(1) as f64;
        let mean_work = recent.map(|(_, _, work)| work as f64).sum::<f64>() / (gaps + 1) as f64;
        Some((span / gaps as f64, mean_work * gaps as f64 / span))
    }

    /// The last arrivals, oldest first.
    pub fn arrivals(&self) -> impl Iterator<Item = (Micros, Class)> + '_ {
        self.arrivals.values().map(|(at, class, _)| (at, class))
    }

    /// How long a VM beside `others` may be put off, if its queries have `slack`. That pays if it
    /// would run dry, and more work is likely by then. The past is trusted only as far as it reaches.
    pub fn useful_delay(&self, others: usize, slack: Micros, now: Micros) -> Micros {
        let Some((gap, load)) = self.rate(now) else { return 0 };
        let slack = slack.min(2 * (now - self.first_arrival.unwrap_or(now)));
        if load < others as f64 + 1.0 && slack as f64 + load * gap > gap / 2.0 { slack.max(0) } else { 0 }
    }

    /// The idle time-out that would have cost least over the past spells, where renting again costs
    /// as much as `break_even` of idling. `None` if there have been too few.
    pub fn idle_timeout(&self, break_even: Micros) -> Option<Micros> {
        let spells = self.spells[self.busy.min(LEVELS - 1)].values();
        if spells.len() < 2 {
            return None;
        }
        let cost = |timeout: Micros| {
            spells.clone().map(|spell| if spell <= timeout { spell } else { timeout + break_even } as f64).sum::<f64>()
        };
        let longest = |timeout: Micros| timeout + timeout / 8;
        let candidates = spells.clone().map(longest).filter(|&timeout| timeout <= 2 * break_even).chain([0]);
        candidates.min_by(|&a, &b| cost(a).total_cmp(&cost(b)))
    }
}
