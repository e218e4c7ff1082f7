//! What the analogs of one coming minute say of it, and how to tell on the day that they were wrong.

use super::analogs::Analog;
use super::past::Past;
use super::season::Season;
use crate::online::estimate::Comparison;
use crate::online::job::Tier;
use crate::problem::calendar::Minute;
use crate::problem::duration::{MINUTE, seconds};

/// The minutes over which what came is compared with what was expected.
pub const LATELY: Minute = 30;
/// Fewer queries than this say nothing by their timing or their absence.
pub const FEWEST_QUERIES: f64 = 5.0;
/// Work is not missed until it is this many minutes late, and is still expected if it is this many early.
const LEEWAY: Minute = 10;
/// It has not come if less than this share of the fewest usual queries have.
pub const ABSENT: f64 = 0.5;
/// Something unforeseen is going on if more have come than this many times what most analogs stay within, and one more.
const UNFORESEEN: f64 = 1.3;
/// Work is over at a pause, if after such a pause no more than this share of it has followed in the next [`LATELY`] minutes.
const STRAGGLERS: f64 = 0.03;

#[derive(Clone, Copy, Debug, Default)]
pub struct Prospect {
    /// With `Season::None`, nothing is expected and nothing is ruled out.
    pub season: Season,
    /// The arrivals that are expected in it, and those that came.
    pub queries: f64,
    pub came: f64,
    /// The slots that their work would fill for the minute, and the least urgent of their tiers.
    pub load: f64,
    pub tier: Tier,
    /// How many its analogs had lately: the fewest and the usual until the leeway, and what two in three stay within.
    fewest: f64,
    usual: f64,
    most: f64,
    /// How many they usually had in their busiest few minutes within the leeway.
    pub peak: f64,
    /// How many make the whole of the work, if a pause after them means that it is over.
    whole: Option<f64>,
    /// The VMs to have ready, and the second from which any that are new must be.
    pub vms: usize,
    pub second: u8,
    /// Of the whole spell of such minutes, with and without them.
    pub costs: Option<Comparison>,
}

impl Prospect {
    pub fn of(past: &Past, minute: Minute, season: Season, analogs: &[Analog]) -> Self {
        let mut prospect = Self { season, ..Self::default() };
        let (mut overdue, mut possible, mut peaks, mut first) = (Vec::new(), Vec::new(), Vec::new(), None);
        let (mut pauses, mut before_pauses, mut after_pauses) = (0.0, 0.0, 0.0);
        for &Analog { lag, weight } in analogs {
            let at = minute - lag;
            let [oldest, due, previous, present, next, soon, later] =
                [-LATELY, -LEEWAY, -1, 0, 1, LEEWAY, LATELY].map(|offset| past.queries_before(at + offset));
            if next > present {
                prospect.queries += weight * (next - present);
                for &(_, load, tier) in past.loads(at..at + 1) {
                    first = Some(load.first.min(first.unwrap_or(u8::MAX)));
                    prospect.load += weight * f64::from(load.work) / seconds(MINUTE);
                    prospect.tier = prospect.tier.max(tier);
                }
            }
            overdue.push(due - oldest);
            possible.push(soon - oldest);
            peaks.push((-LEEWAY..LEEWAY).step_by(4).map(|ago| past.around(at + ago, 3)).fold(0.0, f64::max));
            if present == previous && present - oldest >= FEWEST_QUERIES {
                (pauses, before_pauses) = (pauses + 1.0, before_pauses + present - oldest);
                after_pauses += later - present;
            }
        }
        (prospect.fewest, prospect.usual) = (quantile(&mut overdue, 0.2), quantile(&mut overdue, 0.5));
        (prospect.most, prospect.peak) = (quantile(&mut possible, 2.0 / 3.0), quantile(&mut peaks, 0.5));
        prospect.whole = (pauses >= 2.0 && after_pauses <= STRAGGLERS * before_pauses).then(|| before_pauses / pauses);
        Self { second: first.unwrap_or(0), ..prospect }
    }

    /// The share of the floor that is still called for, given how many queries came lately.
    pub fn trust(&self, came: f64) -> f64 {
        if self.fewest >= FEWEST_QUERIES && came < ABSENT * self.fewest { came / self.usual } else { 1.0 }
    }

    /// Whether its work is over, if there is a pause after this many.
    pub fn is_over(&self, came: f64) -> bool {
        self.whole.is_some_and(|whole| came >= ABSENT * whole)
    }

    pub fn accounts_for(&self, came: f64) -> bool {
        self.season != Season::None && came <= UNFORESEEN * self.most + 1.0
    }
}

/// 0 if there are no values.
fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get((share * values.len() as f64) as usize).copied().unwrap_or(0.0)
}
