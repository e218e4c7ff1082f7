//! The memory of one class on one VM type, laid out by the local clock so that any span is counted at once.
//!
//! Holidays are left out, as if nobody had watched them. Patient queries are left out, as if they had not come.

use std::ops::Range;

use super::memory::{Load, Memory};
use super::terms::Terms;
use crate::online::job::Tier;
use crate::problem::calendar::{Calendar, Day, MINUTES_A_DAY, MINUTES_AN_HOUR, Minute, day_of};

pub struct Past<'a> {
    pub calendar: &'a Calendar,
    /// Those that were watched at all, in order.
    pub days: Vec<Day>,
    /// By day since the first of them, how many of them came before it.
    earlier_days: Vec<usize>,
    /// By minute of those days, end to end: whether it was watched, and the arrivals before it.
    watched: Vec<bool>,
    totals: Vec<f64>,
    /// In order of time.
    loads: Vec<(Minute, Load, Tier)>,
}

impl<'a> Past<'a> {
    pub fn new(memory: &Memory, vm_type: usize, terms: &Terms, calendar: &'a Calendar) -> Self {
        let mut past = Self {
            calendar,
            days: Vec::new(),
            earlier_days: Vec::new(),
            watched: Vec::new(),
            totals: vec![0.0],
            loads: Vec::new(),
        };
        for (number, hour) in &memory.hours {
            let start = calendar.local(number * MINUTES_AN_HOUR);
            for day in [day_of(start), day_of(start + MINUTES_AN_HOUR - 1)] {
                if past.days.last().is_none_or(|&last| last < day) && !calendar.holidays.contains(&day) {
                    past.days.push(day);
                    past.earlier_days.resize((day - past.days[0] + 1) as usize, past.days.len() - 1);
                    past.watched.resize(past.days.len() * MINUTES_A_DAY as usize, false);
                    past.totals.resize(past.watched.len() + 1, 0.0);
                }
            }
            let midnight = (day_of(start) + 1) * MINUTES_A_DAY;
            let starts = [past.index(start), past.index(midnight).map(|index| index - (midnight - start))];
            let index =
                |minute: Minute| starts[usize::from(start + minute >= midnight)].map(|at| (at + minute) as usize);
            for minute in (0..MINUTES_AN_HOUR).filter(|minute| hour.watched >> minute & 1 == 1) {
                if let Some(index) = index(minute) {
                    past.watched[index] = true;
                }
            }
            for &load in hour.loads_of(vm_type) {
                let at = calendar.time_of(number * MINUTES_AN_HOUR + Minute::from(load.minute));
                if let Some((index, tier)) = index(load.minute.into()).zip(terms.tier(&load, at)) {
                    past.totals[index + 1] += f64::from(load.queries);
                    past.loads.push((start + Minute::from(load.minute), load, tier));
                }
            }
        }
        for index in 1..past.totals.len() {
            past.totals[index] += past.totals[index - 1];
        }
        // The clock goes back once a year.
        if !past.loads.is_sorted_by_key(|&(minute, ..)| minute) {
            past.loads.sort_by_key(|&(minute, ..)| minute);
        }
        past
    }

    /// As a binary search of the days would.
    fn find(&self, day: Day) -> Result<usize, usize> {
        let Some(since) = self.days.first().and_then(|first| usize::try_from(day - first).ok()) else { return Err(0) };
        let place = *self.earlier_days.get(since).ok_or(self.days.len())?;
        if self.days[place] == day { Ok(place) } else { Err(place) }
    }

    fn index(&self, minute: Minute) -> Option<i64> {
        self.find(day_of(minute)).ok().map(|day| day as i64 * MINUTES_A_DAY + minute.rem_euclid(MINUTES_A_DAY))
    }

    pub fn is_empty(&self) -> bool {
        self.loads.is_empty()
    }

    pub fn is_watched(&self, minute: Minute) -> bool {
        self.index(minute).is_some_and(|index| self.watched[index as usize])
    }

    /// The last minute that was watched before this one.
    pub fn last_watched_before(&self, minute: Minute) -> Option<Minute> {
        let index = self.watched[..self.place(minute)].iter().rposition(|&is_watched| is_watched)? as i64;
        Some(self.days[(index / MINUTES_A_DAY) as usize] * MINUTES_A_DAY + index % MINUTES_A_DAY)
    }

    /// The starts of the last `most` watched cells of this length before `until`, the latest first.
    pub fn watched_cells(&self, length: Minute, until: Minute, most: usize) -> Vec<Minute> {
        let earlier = |&minute: &Minute| self.last_watched_before(minute).map(|at| at - at.rem_euclid(length));
        std::iter::successors(earlier(&until), earlier).take(most).collect()
    }

    pub fn last_arrival_before(&self, minute: Minute) -> Option<Minute> {
        self.loads[..self.loads.partition_point(|&(at, ..)| at < minute)].last().map(|&(at, ..)| at)
    }

    /// How many of the minutes that are laid out come before this one.
    fn place(&self, minute: Minute) -> usize {
        match self.find(day_of(minute)) {
            Ok(day) => day * MINUTES_A_DAY as usize + minute.rem_euclid(MINUTES_A_DAY) as usize,
            Err(day) => day * MINUTES_A_DAY as usize,
        }
    }

    pub fn queries_before(&self, minute: Minute) -> f64 {
        self.totals[self.place(minute)]
    }

    pub fn queries(&self, minutes: Range<Minute>) -> f64 {
        self.queries_before(minutes.end) - self.queries_before(minutes.start)
    }

    /// The arrivals within `reach` of a watched minute.
    pub fn around(&self, minute: Minute, reach: Minute) -> f64 {
        let (place, reach) = (self.place(minute), reach as usize);
        self.totals[(place + reach + 1).min(self.watched.len())] - self.totals[place.saturating_sub(reach)]
    }

    pub fn loads(&self, minutes: Range<Minute>) -> &[(Minute, Load, Tier)] {
        let place = |minute: Minute| self.loads.partition_point(|&(at, ..)| at < minute);
        &self.loads[place(minutes.start)..place(minutes.end)]
    }
}
