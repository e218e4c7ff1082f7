//! How many VMs to hold for work that no rhythm foresees, from what being without them has really cost.
//!
//! A model of the mean rate misses bursts and slow spells, which cause nearly all lateness. So each past minute is
//! sorted by the *activity* that could be seen at its start, and the minutes of each activity are added up under each
//! floor. The reserve for an activity is the floor that would have cost least.

use super::analogs::{CELL, Chooser};
use super::hindsight::Tables;
use super::prospect::LATELY;
use super::tally::{FEWEST_CELLS, Holding, Tally, tame_freaks};
use super::terms::Terms;
use crate::problem::Result;
use crate::problem::calendar::{MINUTES_A_DAY, MINUTES_AN_HOUR, Minute};

/// The days that it is learned from.
const DAYS: Minute = 21;
/// A silence has one activity for each of these that it is shorter than. Through a longer one nothing is held, so that a
/// forgotten fleet stops costing money.
const SILENCES: [Minute; 4] = [MINUTES_A_DAY, 12 * MINUTES_AN_HOUR, 4 * MINUTES_AN_HOUR, 90];
/// The activities for each doubling of the arrivals.
const ACTIVITIES_A_DOUBLING: f64 = 1.5;
/// What the minutes of an activity count for in itself, and in those next to it.
const BORROWING: [f64; 2] = [1.0, 0.5];
/// A memory that is younger than this many days is cut into as many parts in their place.
const FEWEST_PARTS: usize = 6;

#[derive(Clone, Debug, Default)]
pub struct Reserve {
    /// The last also stands for those that are too rare to be known.
    by_activity: Vec<Holding>,
    /// What the latest setbacks call for at any activity.
    pub least: Holding,
}

/// From the arrivals in the last [`LATELY`] minutes, or else from the minutes since the last one.
fn activity(came: f64, silence: Minute) -> Option<usize> {
    if came >= 1.0 {
        return Some(SILENCES.len() + (ACTIVITIES_A_DOUBLING * came.log2()) as usize);
    }
    SILENCES.iter().rposition(|&longest| silence < longest)
}

impl Reserve {
    pub fn is_empty(&self) -> bool {
        self.by_activity.iter().chain([&self.least]).all(|holding| holding.to_keep == 0)
    }

    pub fn holding(&self, came: f64, silence: Minute) -> Holding {
        let Some(activity) = activity(came, silence) else { return Holding::default() };
        let usual = self.by_activity.get(activity).or(self.by_activity.last()).copied().unwrap_or_default();
        let larger = if usual.to_keep >= self.least.to_keep { usual } else { self.least };
        Holding { to_rent: usual.to_rent.max(self.least.to_rent), ..larger }
    }

    /// From what came before this local minute.
    pub fn learn(tables: &mut Tables, chooser: &Chooser, until: Minute) -> Result<Self> {
        let (past, terms) = (tables.past, tables.terms);
        let cells = past.watched_cells(CELL, until - CELL, (DAYS * MINUTES_A_DAY / CELL) as usize);
        if cells.len() < FEWEST_CELLS {
            return Ok(Self::default());
        }
        let mut days = Vec::new();
        for cells in cells.chunks((cells.len() / FEWEST_PARTS).min((MINUTES_A_DAY / CELL) as usize)) {
            let mut tallies: Vec<Tally> = Vec::new();
            for &start in cells {
                for (minute, tally) in (start..).zip(Tally::of_cell(tables, chooser, start)?) {
                    let silence = past.last_arrival_before(minute).map_or(Minute::MAX, |last| minute - last);
                    let Some(activity) = activity(past.queries(minute - LATELY..minute), silence) else { continue };
                    tallies.resize(tallies.len().max(activity + 1), Tally::default());
                    tallies[activity].add(1.0, tally, terms.price_per_minute());
                }
            }
            days.push(tallies);
        }
        let activities = days.iter().map(Vec::len).max().unwrap_or(0);
        let mut known: Vec<_> = (0..activities).map(|activity| holding_at(activity, &days, terms)).collect();
        while known.pop_if(|last| last.is_none()).is_some() {}
        Ok(Self { by_activity: known.into_iter().map(Option::unwrap_or_default).collect(), ..Self::default() })
    }
}

/// `days` have a tally for each activity. `None` if fewer than two of them had this one.
fn holding_at(activity: usize, days: &[Vec<Tally>], terms: &Terms) -> Option<Holding> {
    let near = |day: &[Tally]| {
        let mut sum = Tally::default();
        for (other, tally) in day.iter().enumerate() {
            if let Some(&weight) = BORROWING.get(other.abs_diff(activity)) {
                sum.add(weight, tally.clone(), terms.price_per_minute());
            }
        }
        sum
    };
    let mut alike: Vec<Vec<Tally>> = days.iter().filter(|day| near(day).minutes > 0.0).cloned().collect();
    if alike.len() < 2 {
        return None;
    }
    // A day that got this busy is a freak only among the others that did. That is safe, since VMs are held for an
    // activity only while it lasts. A silence can last all day, and so is judged among all the days.
    if activity < SILENCES.len() {
        alike = days.to_vec();
    }
    tame_freaks(&mut alike);
    let all = Tally::sum(alike.iter().map(|day| near(day)).collect(), terms.price_per_minute());
    Some(all.holding(terms.start_up()))
}
