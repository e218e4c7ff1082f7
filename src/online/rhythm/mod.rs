//! When work comes by the clock, and how many VMs to have ready for it.
//!
//! This is forecasting by analogs. Nothing is fitted: the past is kept, and each hour the coming minutes are planned
//! from the earlier minutes that were most like them.
//!
//! | file | question that it answers |
//! |---|---|
//! | `homes` | Which VM type is rented ahead for a query? |
//! | `memory`, `past` | What arrived in each minute? |
//! | `season`, `period`, `analogs` | Which earlier minutes is a coming one like, if any? |
//! | `terms`, `stand_in`, `hindsight` | What would those have cost with each number of VMs ready? |
//! | `timetable` | Which number is then cheapest for each coming minute? |
//! | `tally`, `reserve`, `setbacks` | How many should be held for work that none of that foresees? |
//! | `prospect`, `outlook` | What does all that ask of a lane now, given what has really come? |
//! | `lines` | How does it read to a person? |
//!
//! [`Rhythms`] hears the arrivals and says when a plan is due. `planning` is that plan's work, which is done aside.
//! Each class is planned for as if it were alone, since one class's rhythm would hide another's.

mod analogs;
mod hindsight;
mod homes;
mod lines;
mod memory;
mod outlook;
mod past;
mod period;
mod planning;
mod prospect;
mod reserve;
mod season;
mod setbacks;
mod stand_in;
mod tally;
mod terms;
mod timetable;

use std::ops::RangeInclusive;
use std::sync::Arc;

pub use self::homes::{Homes, main_home};
pub use self::lines::Line;
use self::memory::OLDEST_ARRIVAL;
pub use self::memory::{Hour, HourNumber, Load, Memory, Source};
pub use self::outlook::{Ahead, Outlook, notice};
use self::planning::LONGEST_PLAN;
pub use self::planning::{Habits, Outlooks, Planning};
pub use self::prospect::Prospect;
pub use self::reserve::Reserve;
pub use self::season::Season;
pub use self::tally::Holding;
pub use self::terms::is_patient;
use crate::online::job::Job;
use crate::online::state::State;
use crate::problem::calendar::{Calendar, MINUTES_A_DAY, MINUTES_AN_HOUR, Minute};
use crate::problem::duration::{MINUTE, scale};
use crate::problem::{Catalog, Micros, NEVER};

/// The least and the most minutes between plans. A young memory grows fast, so the gap is a share of its age.
const PLAN_GAPS: (Minute, Minute) = (5, LONGEST_PLAN);
const GAPS_IN_AGE: Minute = 6;
/// The most minutes that habits are kept for.
const HABITS_GAP: Minute = 2 * MINUTES_A_DAY;

pub struct Rhythms {
    pub memory: Arc<Memory>,
    pub homes: Homes,
    /// The memory that it began with holds the arrivals before this time, since 1970.
    counted_until: Micros,
    /// The minutes that it has watched itself.
    watched: Option<RangeInclusive<Minute>>,
    /// The earliest of times if there is a memory to plan from, and no plan yet.
    pub plan_at: Micros,
    /// Empty if they are to be learned again, and when they next are.
    pub habits: Habits,
    habits_at: Micros,
}

impl Rhythms {
    pub fn new(memory: Memory, catalog: &Catalog) -> Self {
        let counted_until = memory.counted_until();
        let plan_at = if counted_until.is_some() { Micros::MIN } else { NEVER };
        let (counted_until, homes) = (counted_until.unwrap_or(Micros::MIN), Homes::new(catalog));
        Self {
            memory: Arc::new(memory),
            homes,
            counted_until,
            watched: None,
            plan_at,
            habits: Habits::new(),
            habits_at: Micros::MIN,
        }
    }

    /// Arrivals before this time, since 1970, are not to be learned from.
    pub fn pass_over(&mut self, until: Micros) {
        self.counted_until = self.counted_until.max(until);
    }

    /// Nothing but what it has heard arrived until this minute.
    pub fn watch(&mut self, minute: Minute) {
        let (first, last) = self.watched.clone().map_or((minute, minute - 1), RangeInclusive::into_inner);
        if minute < first {
            Arc::make_mut(&mut self.memory).watch(minute..=first);
        } else if minute > last {
            Arc::make_mut(&mut self.memory).watch((last + 1).max(minute - OLDEST_ARRIVAL)..=minute);
        }
        self.watched = Some(first.min(minute)..=last.max(minute));
    }

    /// Says whether the memory did not hold the job yet.
    pub fn arrive(&mut self, job: &Job, state: &State, now: Micros) -> bool {
        let calendar = &state.agenda.calendar;
        let (at, minute) = (calendar.zero + job.arrival, calendar.minute_at(job.arrival));
        let is_new = at >= self.counted_until && (0..OLDEST_ARRIVAL).contains(&(calendar.minute_at(now) - minute));
        if is_new {
            self.watch(minute);
            let work = self.homes.work(job.kind, &state.estimator.model.catalog);
            Arc::make_mut(&mut self.memory).arrive(self.homes.of(job.kind), job.kind.class, at, work);
            self.plan_at = self.plan_at.min(now + PLAN_GAPS.1 * MINUTE);
            if self.memory.hours.len() == 1 {
                self.plan_at = self.plan_at.min(now + PLAN_GAPS.0 * MINUTE);
            }
        }
        is_new
    }

    /// Puts how long a job took in the place of what was expected.
    pub fn finish(&mut self, job: &Job, vm_type: usize, took: Micros, state: &State) {
        let (catalog, minute) = (&state.estimator.model.catalog, state.agenda.calendar.minute_at(job.arrival));
        let more = scale(self.homes.work(job.kind, catalog), took as f64 / job.kind.latency(catalog, vm_type) as f64)
            - self.homes.work(job.kind, catalog);
        Arc::make_mut(&mut self.memory).correct(self.homes.of(job.kind), job.kind.class, minute, more);
    }

    /// Brings the memory up to now, if a plan is due, and says whether one is.
    pub fn advance(&mut self, calendar: &Calendar, now: Micros) -> bool {
        if self.plan_at > now {
            return false;
        }
        let minute = calendar.minute_at(now);
        self.watch(minute);
        Arc::make_mut(&mut self.memory).trim(calendar);
        let gap = (self.memory.hours.len() as Minute * MINUTES_AN_HOUR / GAPS_IN_AGE).clamp(PLAN_GAPS.0, PLAN_GAPS.1);
        self.plan_at = calendar.time_of(minute + gap);
        if self.habits_at <= now {
            let age = self.memory.hours.len() as Minute * MINUTES_AN_HOUR;
            self.habits.clear();
            self.habits_at = calendar.time_of(minute + (age / GAPS_IN_AGE).min(HABITS_GAP));
        }
        if self.memory.hours.is_empty() {
            (self.plan_at, self.watched) = (NEVER, None);
        }
        true
    }

    pub fn planning(&self, state: &State) -> Planning {
        Planning::new(self.memory.clone(), &self.homes, self.habits.clone(), state)
    }
}
