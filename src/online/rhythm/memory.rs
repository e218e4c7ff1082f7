//! What has arrived for one model, minute by minute, within a bounded size.
//!
//! A minute in which nothing arrived is a silence only if it was *watched*. One that was not, as while the server was
//! down or after a log ends, teaches nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use super::season::MonthDay;
use crate::problem::calendar::{Calendar, MINUTES_A_DAY, MINUTES_AN_HOUR, Minute, day_of};
use crate::problem::classes::ClassId;
use crate::problem::duration::{MINUTE, seconds};
use crate::problem::{Micros, SECOND};

/// The last days that are kept whole: four of each weekday before today.
pub const DAYS_KEPT: usize = 29;
/// The days at the edges of months that are kept from before those. Three months have about this many.
const MONTH_DAYS_KEPT: usize = 15;
/// The most minutes with arrivals, for each class. It holds both the table and the worker's copy under 1 MB a class.
const MOST_LOADS: usize = 54_000;
/// Any further classes share the room of this many.
const MOST_CLASSES: usize = 16;
/// A row of the table takes as much room as this many loads.
const LOADS_A_ROW: usize = 12;
const BYTES_A_LOAD: usize = 11;

/// Whole hours since 1970 began in UTC.
pub type HourNumber = i64;
/// A VM type, and a class whose queries have their home there.
pub type Source = (usize, ClassId);

/// The arrivals of one class in one minute.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Load {
    /// Of its hour.
    pub minute: u8,
    pub class: ClassId,
    /// The seconds in which the first and the last came.
    pub first: u8,
    pub last: u8,
    pub queries: u32,
    /// The seconds that they take in all, each alone on a VM.
    pub work: f32,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hour {
    /// A bit for each minute.
    pub watched: u64,
    /// By VM type, in order of time and class.
    pub loads: Vec<Vec<Load>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Memory {
    pub hours: BTreeMap<HourNumber, Hour>,
    /// The hours that were changed or forgotten since they were last stored.
    pub unsaved: BTreeSet<HourNumber>,
}

fn split(minute: Minute) -> (HourNumber, u8) {
    (minute.div_euclid(MINUTES_AN_HOUR), minute.rem_euclid(MINUTES_AN_HOUR) as u8)
}

impl Load {
    /// The stored form of one class's: the three bytes, and then the count and the work, little-endian.
    pub fn encode<'a>(loads: impl Iterator<Item = &'a Self>) -> Vec<u8> {
        let mut bytes = Vec::new();
        for load in loads {
            bytes.extend([load.minute, load.first, load.last]);
            bytes.extend(load.queries.to_le_bytes().into_iter().chain(load.work.to_le_bytes()));
        }
        bytes
    }

    /// Leaves out what [`Self::encode`] cannot have written.
    pub fn decode(bytes: &[u8], class: ClassId) -> impl Iterator<Item = Self> {
        let load = move |&[minute, first, last, a, b, c, d, work @ ..]: &[u8; BYTES_A_LOAD]| Self {
            minute,
            class,
            first,
            last,
            queries: u32::from_le_bytes([a, b, c, d]),
            work: f32::from_le_bytes(work),
        };
        let is_sound = |load: &Self| {
            load.minute < 60 && load.first <= load.last && load.last < 60 && load.queries > 0 && load.work.is_finite()
        };
        bytes.as_chunks().0.iter().map(load).filter(is_sound)
    }
}

impl Hour {
    pub fn add(&mut self, vm_type: usize, new: Load) {
        self.loads.resize(self.loads.len().max(vm_type + 1), Vec::new());
        let loads = &mut self.loads[vm_type];
        match loads.binary_search_by_key(&(new.minute, new.class), |load| (load.minute, load.class)) {
            Ok(index) => {
                let load = &mut loads[index];
                (load.first, load.last) = (load.first.min(new.first), load.last.max(new.last));
                (load.queries, load.work) = (load.queries.saturating_add(new.queries), load.work + new.work);
            }
            Err(index) => loads.insert(index, new),
        }
        self.watched |= 1 << new.minute;
    }

    pub fn loads_of(&self, vm_type: usize) -> &[Load] {
        self.loads.get(vm_type).map_or(&[], Vec::as_slice)
    }

    /// One for each of its loads.
    pub fn sources(&self) -> impl Iterator<Item = Source> {
        self.loads.iter().enumerate().flat_map(|(vm_type, loads)| loads.iter().map(move |load| (vm_type, load.class)))
    }

    fn size(&self) -> usize {
        self.loads.iter().filter(|loads| !loads.is_empty()).map(|loads| LOADS_A_ROW + loads.len()).sum()
    }
}

impl Memory {
    /// Whether nothing is known to have arrived.
    pub fn is_empty(&self) -> bool {
        self.hours.values().all(|hour| hour.size() == 0)
    }

    pub fn sources(&self) -> BTreeSet<Source> {
        let mut sources = BTreeSet::new();
        sources.extend(self.hours.values().flat_map(Hour::sources));
        sources
    }

    /// `at` is since 1970 in UTC.
    pub fn arrive(&mut self, vm_type: usize, class: ClassId, at: Micros, work: Micros) {
        let ((hour, minute), second) = (split(at.div_euclid(MINUTE)), (at.rem_euclid(MINUTE) / SECOND) as u8);
        let load = Load { minute, class, first: second, last: second, queries: 1, work: seconds(work) as f32 };
        self.hours.entry(hour).or_default().add(vm_type, load);
        self.unsaved.insert(hour);
    }

    /// A query that arrived in this minute took `more` than it was entered with.
    pub fn correct(&mut self, vm_type: usize, class: ClassId, minute: Minute, more: Micros) {
        let (hour, minute) = split(minute);
        let loads = self.hours.get_mut(&hour).and_then(|hour| hour.loads.get_mut(vm_type));
        if let Some(load) =
            loads.and_then(|loads| loads.iter_mut().rfind(|load| (load.minute, load.class) == (minute, class)))
        {
            load.work = (load.work + seconds(more) as f32).max(0.0);
            self.unsaved.insert(hour);
        }
    }

    pub fn watch(&mut self, minutes: RangeInclusive<Minute>) {
        let ((first_hour, first), (last_hour, last)) = (split(*minutes.start()), split(*minutes.end()));
        for hour in first_hour..=last_hour {
            let (from, to) = (if hour == first_hour { first } else { 0 }, if hour == last_hour { last } else { 59 });
            self.hours.entry(hour).or_default().watched |= (2 << to) - (1 << from);
            self.unsaved.insert(hour);
        }
    }

    /// Takes another's word for all the minutes that it watched.
    pub fn overwrite_with(&mut self, other: Self) {
        for (number, new) in other.hours {
            let hour = self.hours.entry(number).or_default();
            for loads in &mut hour.loads {
                loads.retain(|load| new.watched >> load.minute & 1 == 0);
            }
            for (vm_type, loads) in new.loads.into_iter().enumerate() {
                for load in loads {
                    hour.add(vm_type, load);
                }
            }
            hour.watched |= new.watched;
            self.unsaved.insert(number);
        }
    }

    /// The end of the second in which the last query arrived, since 1970 in UTC.
    pub fn counted_until(&self) -> Option<Micros> {
        self.last_arrival(|_, _| true)
    }

    /// The same among the loads that count, given each one's minute in UTC.
    pub fn last_arrival(&self, counts: impl Fn(Minute, &Load) -> bool) -> Option<Micros> {
        self.hours.iter().rev().find_map(|(number, hour)| {
            let loads =
                hour.loads.iter().flatten().map(|load| (number * MINUTES_AN_HOUR + Minute::from(load.minute), load));
            let ends = loads.filter(|&(minute, load)| counts(minute, load));
            ends.map(|(minute, load)| minute * MINUTE + (Micros::from(load.last) + 1) * SECOND).max()
        })
    }

    /// What arrived for a type in this minute.
    pub fn loads(&self, vm_type: usize, minute: Minute) -> impl Iterator<Item = &Load> {
        let (hour, minute) = split(minute);
        let loads = self.hours.get(&hour).map_or(&[][..], |hour| hour.loads_of(vm_type));
        loads.iter().filter(move |load| load.minute == minute)
    }

    /// Forgets what is too old, and everything once no arrival is left. Only days that were watched count towards age.
    pub fn trim(&mut self, calendar: &Calendar) {
        let (mut day, mut is_kept, mut days, mut month_days, mut size) = (None, true, 0, 0, 0);
        let classes: BTreeSet<ClassId> = self.sources().into_iter().map(|(_, class)| class).collect();
        let mut forgotten = Vec::new();
        for (&number, hour) in self.hours.iter_mut().rev() {
            let this_day = day_of(calendar.local(number * MINUTES_AN_HOUR));
            if day.replace(this_day) != Some(this_day) {
                days += 1;
                let is_month_day = days > DAYS_KEPT && MonthDay::all_of(this_day, calendar).next().is_some();
                month_days += usize::from(is_month_day);
                is_kept = days <= DAYS_KEPT || (is_month_day && month_days <= MONTH_DAYS_KEPT);
            }
            size += if is_kept { hour.size() } else { 0 };
            if !is_kept || size > MOST_LOADS * classes.len().min(MOST_CLASSES) {
                forgotten.push(number);
            }
            hour.loads.iter_mut().for_each(Vec::shrink_to_fit);
            hour.loads.shrink_to_fit();
        }
        if size == 0 {
            forgotten = self.hours.keys().copied().collect();
        }
        for number in forgotten {
            self.hours.remove(&number);
            self.unsaved.insert(number);
        }
    }
}

/// An arrival that is older than this when it is first seen could not be kept.
pub const OLDEST_ARRIVAL: Minute = DAYS_KEPT as Minute * MINUTES_A_DAY;
