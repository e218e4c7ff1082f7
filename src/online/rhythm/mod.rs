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
//! [`Rhythms`] hears the arrivals and says when a plan is due. A [`Planning`] is that plan's work, which is done aside.

mod analogs;
mod hindsight;
mod homes;
mod lines;
mod memory;
mod outlook;
mod past;
mod period;
mod prospect;
mod reserve;
mod season;
mod setbacks;
mod stand_in;
mod tally;
mod terms;
mod timetable;

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use self::analogs::{Chooser, Lookback};
use self::hindsight::Tables;
pub use self::homes::{Homes, main_home};
pub use self::lines::Line;
use self::lines::lines;
use self::memory::OLDEST_ARRIVAL;
pub use self::memory::{Hour, HourNumber, Load, Memory};
pub use self::outlook::{Ahead, Outlook, notice};
use self::past::Past;
use self::prospect::LATELY;
pub use self::prospect::Prospect;
pub use self::reserve::Reserve;
pub use self::season::Season;
use self::setbacks::Setbacks;
pub use self::tally::Holding;
use self::terms::Terms;
use self::timetable::{in_hindsight, plan};
use crate::online::job::Job;
use crate::online::state::State;
use crate::problem::calendar::{Calendar, MINUTES_A_DAY, MINUTES_AN_HOUR, Minute, day_of};
use crate::problem::duration::{MINUTE, scale};
use crate::problem::{Catalog, Control, Micros, NEVER, Result, VmType};

/// The least and the most minutes between plans. A young memory grows fast, so the gap is a share of its age.
const PLAN_GAPS: (Minute, Minute) = (5, MINUTES_AN_HOUR);
const GAPS_IN_AGE: Minute = 6;
/// The most minutes that habits are kept for.
const HABITS_GAP: Minute = 2 * MINUTES_A_DAY;
/// A plan looks this much further than it is used, so that it sees what a VM at its end is good for.
const LOOK_BEYOND: Minute = 25;

pub struct Rhythms {
    pub memory: Arc<Memory>,
    pub homes: Homes,
    /// The memory that it began with holds the arrivals before this time, since 1970.
    counted_until: Micros,
    /// The minutes that it has watched itself.
    watched: Option<RangeInclusive<Minute>>,
    /// The earliest of times if there is a memory to plan from, and no plan yet.
    pub plan_at: Micros,
    /// By VM type, and when they are to be learned again.
    pub habits: Vec<Habits>,
    habits_at: Micros,
}

/// What takes weeks of replays to learn, and so is kept from plan to plan.
#[derive(Clone, Debug, Default)]
pub struct Habits {
    usual: Lookback,
    reserve: Reserve,
    setbacks: Setbacks,
}

/// All that a plan needs.
pub struct Planning {
    memory: Arc<Memory>,
    calendar: Calendar,
    /// By VM type; `None` for one that is no template's home.
    terms: Vec<Option<Terms>>,
    /// Empty if they are to be learned again.
    habits: Vec<Habits>,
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
            habits: Vec::new(),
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
            Arc::make_mut(&mut self.memory).arrive(self.homes.of(job.kind), at, work);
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
        Arc::make_mut(&mut self.memory).correct(self.homes.of(job.kind), minute, more);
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
        let estimator = &state.estimator;
        let owned = estimator.vm_types().iter().filter(|vm_type| vm_type.is_owned());
        let owned_slots = owned.filter_map(|vm_type| vm_type.share().max_vms).map(|slots| slots as usize).sum();
        let terms = |(number, vm_type): (usize, &VmType)| {
            let boot_time = state.fleet.pool(number).lead_time();
            self.homes.includes(number).then(|| Terms {
                vm_type: VmType { boot_time, warm_up: 0, ..vm_type.clone() },
                owned_slots: if vm_type.is_owned() { 0 } else { owned_slots },
                rates: estimator.ledger.rates_ahead(),
                patience: estimator.options.patience,
                templates: Terms::templates_of(&estimator.model, number),
            })
        };
        let terms = estimator.vm_types().iter().enumerate().map(terms).collect();
        Planning {
            memory: self.memory.clone(),
            calendar: state.agenda.calendar.clone(),
            terms,
            habits: self.habits.clone(),
        }
    }
}

impl Planning {
    /// By VM type, the outlook for this span, with each hour of it planned from what was known at its start.
    pub fn outlooks(&self, span: RangeInclusive<Micros>, control: &Control) -> Result<(Vec<Outlook>, Vec<Habits>)> {
        let last = self.calendar.minute_at(*span.end());
        let first = self.calendar.minute_at(*span.start()).max(last - OLDEST_ARRIVAL);
        let (mut outlooks, mut habits) = (vec![Outlook::default(); self.terms.len()], self.habits.clone());
        habits.resize(self.terms.len(), Habits::default());
        for (vm_type, terms) in self.terms.iter().enumerate() {
            let Some(terms) = terms else { continue };
            let past = Past::new(&self.memory, vm_type, &self.calendar);
            if past.is_empty() {
                continue;
            }
            let (tables, mut prospects) = (&mut Tables::new(&past, terms, control), Vec::new());
            let (until, Habits { usual, reserve, setbacks }) = (self.calendar.local(last), &mut habits[vm_type]);
            if self.habits.is_empty() {
                *usual = Lookback::usual(&past, until);
                *reserve = Reserve::learn(tables, &Chooser::new(&past, *usual, until), until)?;
            }
            reserve.least = setbacks.holding(tables, &Chooser::new(&past, *usual, until), until)?;
            let lead = (notice(terms.vm_type.lead_time()) / MINUTE + 1).min(MINUTES_A_DAY);
            for now in (first..=last).step_by(PLAN_GAPS.1 as usize) {
                let planned = plan(tables, *usual, now, now - LATELY..now + PLAN_GAPS.1 + lead + LOOK_BEYOND)?;
                // What the plan before had begun to rent for stands.
                let standing = if now == first { 0 } else { (LATELY + lead) as usize };
                prospects.truncate((now - first) as usize + standing);
                prospects.extend(&planned[standing..]);
            }
            outlooks[vm_type] = Outlook::new(self.calendar.time_of(first - LATELY), prospects, reserve.clone());
        }
        Ok((outlooks, habits))
    }

    /// The rhythms of each VM type in words, as of this time.
    pub fn lines(&self, now: Micros, control: &Control) -> Result<Vec<(usize, Line)>> {
        let (minute, mut calendar, mut all) = (self.calendar.minute_at(now), self.calendar.clone(), Vec::new());
        calendar.holidays.split_off(&day_of(calendar.local(minute)));
        for (vm_type, terms) in self.terms.iter().enumerate() {
            let Some(terms) = terms else { continue };
            let pasts = [&calendar, &self.calendar].map(|calendar| Past::new(&self.memory, vm_type, calendar));
            let [tables, dated] = &mut pasts.each_ref().map(|past| Tables::new(past, terms, control));
            let usual = Lookback::usual(tables.past, calendar.local(minute));
            all.extend(lines(tables, dated, usual, minute)?.into_iter().map(|line| (vm_type, line)));
        }
        Ok(all)
    }

    /// A type's cheapest floor for each of these local minutes, had their arrivals been known.
    pub fn in_hindsight(&self, vm_type: usize, minutes: Range<Minute>, control: &Control) -> Result<Vec<usize>> {
        let Some(terms) = &self.terms[vm_type] else { return Ok(Vec::new()) };
        in_hindsight(&mut Tables::new(&Past::new(&self.memory, vm_type, &self.calendar), terms, control), minutes)
    }
}
