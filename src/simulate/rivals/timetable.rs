//! A timetable of minimum fleet sizes, as a careful DBA would draw one for a crontab or an autoscaler's schedule.
//!
//! The calendar is folded into lines of five minutes. Each line gets a quantile of the VMs that its work needed in the
//! weeks before. It is drawn again every midnight, and never from the days that it is used on.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::problem::calendar::{Calendar, MINUTES_A_DAY, MINUTES_AN_HOUR, Minute, day_of, weekday};
use crate::problem::duration::MINUTE;
use crate::problem::{Micros, VmType};

const STEP: Minute = 5;
/// How far back it is drawn from.
const DRAWN_FROM: Minute = 22 * MINUTES_A_DAY;

pub const FOLDS: [Fold; 4] = [Fold::Hourly, Fold::Daily, Fold::Weekdays, Fold::Weekly];
pub const QUANTILES: [f64; 3] = [0.5, 0.8, 1.0];
/// The first is for work that has slack, and the last for work that has none.
pub const FILLS: [f64; 4] = [1.5, 1.0, 0.7, 0.5];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fold {
    Hourly,
    Daily,
    Weekdays,
    Weekly,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timetable {
    pub fold: Fold,
    pub quantile: f64,
    /// How full of a step's work each VM is to be.
    pub fill: f64,
}

/// The VMs that each step's work would fill, by the step's first minute in UTC.
pub struct Needs<'a> {
    by_step: BTreeMap<Minute, f64>,
    vm_type: &'a VmType,
    calendar: &'a Calendar,
}

impl Fold {
    /// Steps with the same number share a line.
    fn line(self, local: Minute) -> Minute {
        let (of_day, weekday) = (local.rem_euclid(MINUTES_A_DAY), weekday(day_of(local)) as Minute);
        match self {
            Self::Hourly => of_day % MINUTES_AN_HOUR,
            Self::Daily => of_day,
            Self::Weekdays => of_day + MINUTES_A_DAY * (weekday / 5),
            Self::Weekly => of_day + MINUTES_A_DAY * weekday,
        }
    }

    pub fn words(self) -> &'static str {
        match self {
            Self::Hourly => "the hour",
            Self::Daily => "the day",
            Self::Weekdays => "weekdays and weekends",
            Self::Weekly => "the week",
        }
    }
}

impl<'a> Needs<'a> {
    /// Each run is its arrival, its duration and the response that it is allowed.
    pub fn new(runs: impl Iterator<Item = [Micros; 3]>, vm_type: &'a VmType, calendar: &'a Calendar) -> Self {
        let mut by_step = BTreeMap::new();
        for [at, duration, allowed] in runs {
            let room = f64::from(vm_type.slots) * allowed.min(STEP * MINUTE) as f64;
            *by_step.entry(step_of(calendar.minute_at(at))).or_default() += duration as f64 / room;
        }
        Self { by_step, vm_type, calendar }
    }

    /// From each time on, the VMs to hold so that each line's are up in time. It is also drawn afresh at `drawn_at`.
    pub fn minimums(&self, timetable: Timetable, drawn_at: Micros) -> Vec<(Micros, usize)> {
        let (first, drawn_at) = (step_of(self.calendar.minute_at(0)), step_of(self.calendar.minute_at(drawn_at)));
        let last = self.by_step.last_key_value().map_or(first, |(&step, _)| step);
        let lead = ((self.vm_type.lead_time() + STEP * MINUTE - 1) / MINUTE).min(7 * MINUTES_A_DAY);
        let (mut minimums, mut lines) = (vec![(0, 0)], FxHashMap::default());
        for step in (first..=last).step_by(STEP as usize) {
            if step == drawn_at || self.calendar.local(step).rem_euclid(MINUTES_A_DAY) < STEP {
                lines = self.draw(timetable, first.max(step - DRAWN_FROM), step);
            }
            let line = |ahead: Minute| lines.get(&timetable.fold.line(self.calendar.local(step + ahead))).copied();
            let ahead = (0..=lead).step_by(STEP as usize).filter(|_| !lines.is_empty());
            let vms = ahead.filter_map(line).max().unwrap_or(0);
            if minimums.last().is_some_and(|&(_, before)| before != vms) {
                minimums.push((self.calendar.time_of(step).max(0), vms));
            }
        }
        minimums
    }

    fn draw(&self, timetable: Timetable, from: Minute, until: Minute) -> FxHashMap<Minute, usize> {
        let mut seen: FxHashMap<Minute, (usize, Vec<usize>)> = FxHashMap::default();
        let line = |step: Minute| timetable.fold.line(self.calendar.local(step));
        for (&step, need) in self.by_step.range(from..until) {
            seen.entry(line(step)).or_default().1.push((need / timetable.fill).ceil() as usize);
        }
        for step in (from..until).step_by(STEP as usize).take(if seen.is_empty() { 0 } else { usize::MAX }) {
            seen.entry(line(step)).and_modify(|(steps, _)| *steps += 1);
        }
        let mut lines = FxHashMap::default();
        for (line, (steps, mut needs)) in seen {
            needs.sort_unstable();
            // The steps without work come first.
            let rank = (timetable.quantile * (steps - 1) as f64) as usize;
            lines.extend((rank + needs.len()).checked_sub(steps).map(|rank| (line, needs[rank])));
        }
        lines
    }
}

fn step_of(minute: Minute) -> Minute {
    minute - minute.rem_euclid(STEP)
}
