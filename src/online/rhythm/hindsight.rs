//! What each past minute would have cost, had so many VMs been ready.
//!
//! An hour's arrivals are replayed once for each size of that floor, and the answers are kept for the plan's duration.

use rustc_hash::FxHashMap;

use super::past::Past;
use super::stand_in::{Costs, HourCosts, MARGINS, replay};
use super::terms::Terms;
use crate::problem::calendar::{MINUTES_AN_HOUR, Minute};
use crate::problem::duration::{MINUTE, scale};
use crate::problem::{Control, Result};

/// Floors are tried one by one up to this size, and then grow by this share of themselves.
const EXACT_SIZES: usize = 10;
/// A heavier hour has this many times the work.
const HEAVIER: f64 = 1.4;

/// A floor must save this share of its rent in delay. The scheduler saves rent by itself, and better than its stand-in.
pub const LEAST_SAVING: f64 = 0.02;

/// How a past hour is replayed.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Heft {
    AsItWas,
    Heavier,
}

/// The hours that have been replayed.
pub struct Tables<'a> {
    pub past: &'a Past<'a>,
    pub terms: &'a Terms,
    pub control: &'a Control,
    /// By local hour, the index of the floor, and minute. Floors beyond the last would only have stood idle.
    hours: FxHashMap<(i64, Heft), Vec<HourCosts>>,
}

/// The size of the floor that has this index.
pub fn floor_size(index: usize) -> usize {
    (0..index).fold(0, |size, _| size + 1 + size.saturating_sub(1) / EXACT_SIZES)
}

impl<'a> Tables<'a> {
    pub fn new(past: &'a Past<'a>, terms: &'a Terms, control: &'a Control) -> Self {
        Self { past, terms, control, hours: FxHashMap::default() }
    }

    /// Replays the hour that holds a local minute, and says how many floors differ there in more than idle time.
    pub fn floors(&mut self, minute: Minute, heft: Heft) -> Result<usize> {
        let hour = minute.div_euclid(MINUTES_AN_HOUR);
        if let Some(rows) = self.hours.get(&(hour, heft)) {
            return Ok(rows.len());
        }
        let (start, mut queries, mut rows) = (hour * MINUTES_AN_HOUR, Vec::new(), Vec::new());
        for (minute, load, _) in self.past.loads(start - MARGINS.0..start + MINUTES_AN_HOUR + MARGINS.1) {
            let at = self.past.calendar.time_of(self.past.calendar.utc(*minute));
            queries.extend(self.terms.queries((minute - start) * MINUTE, load, at));
        }
        queries.sort_by_key(|query| query.arrival);
        if heft == Heft::Heavier {
            for query in &mut queries {
                query.duration = scale(query.duration, HEAVIER);
            }
        }
        loop {
            self.control.check()?;
            let (costs, is_ample) = replay(&queries, floor_size(rows.len()), self.terms);
            rows.push(costs);
            // A VM that is ready at once need not be rented ahead.
            if is_ample
                || self.terms.vm_type.lead_time() == 0
                || floor_size(rows.len()) as u64 > self.terms.vm_type.cap()
            {
                return Ok(self.hours.entry((hour, heft)).or_insert(rows).len());
            }
        }
    }

    /// What a minute of an hour that has been replayed costs with floors of these sizes, by index.
    pub fn costs(&self, minute: Minute, heft: Heft, sizes: &[usize]) -> impl ExactSizeIterator<Item = Costs> {
        let rows = &self.hours[&(minute.div_euclid(MINUTES_AN_HOUR), heft)];
        let (minute, price) = (minute.rem_euclid(MINUTES_AN_HOUR) as usize, self.terms.price_per_minute());
        (0..sizes.len()).map(move |floor| {
            let tried = floor.min(rows.len() - 1);
            let [rent, delay] = rows[tried][minute];
            [rent + (sizes[floor] - sizes[tried]) as f64 * price, delay]
        })
    }
}
