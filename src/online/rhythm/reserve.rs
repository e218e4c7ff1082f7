//! How many VMs to hold for work that no rhythm foresees, from what being without them has really cost.
//!
//! A model of the mean rate misses bursts and slow spells, which cause nearly all lateness. So each past minute is
//! sorted by the *activity* that could be seen a lead time before it, and the minutes of each activity are added up
//! under each floor. The reserve for an activity is the floor that would have cost least. Work that a rhythm explains
//! counts as served, and the worst days count for no more than the next, so that a freak teaches nothing lasting.

use super::analogs::{CELL, Chooser, Lookback, largest_but_freaks};
use super::hindsight::{Heft, LEAST_SAVING, Tables, floor_size};
use super::prospect::LATELY;
use super::stand_in::Costs;
use crate::online::estimate::{Comparison, Cost};
use crate::problem::Result;
use crate::problem::calendar::{MINUTES_A_DAY, MINUTES_AN_HOUR, Minute};
use crate::problem::duration::MINUTE;

/// The days that it is learned from. On fewer than the second it costs more than the spares that the mean rate gives.
const DAYS: Minute = 21;
const FEWEST_DAYS: Minute = 2;
/// A silence has one activity for each of these that it is shorter than. Through a longer one nothing is held, so that a
/// forgotten fleet stops costing money.
const SILENCES: [Minute; 4] = [MINUTES_A_DAY, 12 * MINUTES_AN_HOUR, 4 * MINUTES_AN_HOUR, 90];
/// The activities for each doubling of the arrivals.
const ACTIVITIES_A_DOUBLING: f64 = 1.5;
/// What the minutes of an activity count for in itself, and in those next to it.
const BORROWING: [f64; 2] = [1.0, 0.5];
/// This share of the days, and at least one, count for no more than the worst of the rest.
const FREAK_DAYS: f64 = 0.25;
/// A memory that is younger than this many days is cut into as many parts in their place.
const FEWEST_PARTS: Minute = 6;
/// A VM that is rented for the reserve must win back its start-up within this many minutes.
const PAY_BACK: f64 = 30.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct Holding {
    pub to_keep: usize,
    pub to_rent: usize,
    /// Of an hour.
    pub costs: Option<Comparison>,
}

/// By activity.
#[derive(Clone, Debug, Default)]
pub struct Reserve(Vec<Holding>);

/// The minutes of one activity in one day, and their costs by the index of the floor.
#[derive(Clone, Default)]
struct Tally {
    minutes: f64,
    costs: Vec<Costs>,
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
        self.0.iter().all(|holding| holding.to_keep == 0)
    }

    pub fn holding(&self, came: f64, silence: Minute) -> Holding {
        let known = activity(came, silence).and_then(|activity| self.0.get(activity).or(self.0.last()));
        known.copied().unwrap_or_default()
    }

    /// From what came before this local minute.
    pub fn learn(tables: &mut Tables, usual: Lookback, until: Minute) -> Result<Self> {
        let (past, terms) = (tables.past, tables.terms);
        let (chooser, lag) = (Chooser::new(past, usual, until), terms.vm_type.lead_time() / MINUTE);
        let cells = past.watched_cells(CELL, until - CELL, (DAYS * MINUTES_A_DAY / CELL) as usize);
        let cells_a_part = (cells.len() / FEWEST_PARTS as usize).min((MINUTES_A_DAY / CELL) as usize);
        if (cells.len() as Minute) < FEWEST_DAYS * MINUTES_A_DAY / CELL {
            return Ok(Self::default());
        }
        let mut floors = 1;
        for &start in &cells {
            floors = floors.max(tables.floors(start, Heft::AsItWas)?);
        }
        let sizes: Vec<usize> = (0..floors).map(floor_size).collect();

        let mut parts = Vec::new();
        for cells in cells.chunks(cells_a_part) {
            let mut tallies: Vec<Tally> = Vec::new();
            for &start in cells {
                let rows: Vec<Vec<Costs>> =
                    (start..start + CELL).map(|minute| tables.costs(minute, Heft::AsItWas, &sizes).collect()).collect();
                let total = |floor: usize| rows.iter().map(|row| row[floor][0] + row[floor][1]).sum::<f64>();
                let best = (0..floors).min_by(|&a, &b| total(a).total_cmp(&total(b))).unwrap_or(0);
                let served = if best > 0 && chooser.foresees(start) { best } else { 0 };
                for (minute, row) in (start..).zip(&rows) {
                    let seen = minute - lag;
                    let silence = past.last_arrival_before(seen).map_or(Minute::MAX, |last| seen - last);
                    let Some(activity) = activity(past.queries(seen - LATELY..seen), silence) else { continue };
                    tallies.resize(tallies.len().max(activity + 1), Tally::default());
                    tallies[activity].add(1.0, 1.0, (0..floors).map(|floor| row[floor.max(served)]));
                }
            }
            parts.push(tallies);
        }
        tame_freaks(&mut parts, floors);
        let holding = |activity: usize| {
            let borrowed: Vec<Tally> = parts.iter().map(|tallies| Tally::around(activity, tallies)).collect();
            holding(&borrowed, &sizes, terms.start_up())
        };
        Ok(Self((0..parts.iter().map(Vec::len).max().unwrap_or(0)).map(holding).collect()))
    }
}

/// Scales down what each further VM would have saved on the worst days.
fn tame_freaks(days: &mut [Vec<Tally>], floors: usize) {
    for floor in 1..floors {
        let gain = |tally: &Tally| tally.costs.get(floor).map_or(0.0, |costs| tally.costs[floor - 1][1] - costs[1]);
        let gains: Vec<f64> = days.iter().map(|day| day.iter().map(gain).sum()).collect();
        let most = largest_but_freaks(&gains, FREAK_DAYS).max(0.0);
        for (day, &total) in days.iter_mut().zip(&gains).filter(|(_, total)| **total > most) {
            for tally in day {
                let excess = gain(tally) * (1.0 - most / total);
                for costs in tally.costs.iter_mut().take(floor) {
                    costs[1] -= excess;
                }
            }
        }
    }
}

impl Tally {
    fn add(&mut self, weight: f64, minutes: f64, costs: impl ExactSizeIterator<Item = Costs>) {
        self.minutes += weight * minutes;
        self.costs.resize(self.costs.len().max(costs.len()), [0.0; 2]);
        for (sums, [rent, delay]) in self.costs.iter_mut().zip(costs) {
            *sums = [sums[0] + weight * rent, sums[1] + weight * delay];
        }
    }

    fn around(activity: usize, tallies: &[Self]) -> Self {
        let mut sum = Self::default();
        for (other, tally) in tallies.iter().enumerate() {
            if let Some(&weight) = BORROWING.get(other.abs_diff(activity)) {
                sum.add(weight, tally.minutes, tally.costs.iter().copied());
            }
        }
        sum
    }
}

/// `parts` are the days of one activity.
fn holding(parts: &[Tally], sizes: &[usize], start_up: f64) -> Holding {
    let parts: Vec<&Tally> = parts.iter().filter(|part| part.minutes > 0.0).collect();
    if parts.len() < 2 {
        return Holding::default();
    }
    let hours = parts.iter().map(|part| part.minutes).sum::<f64>() / MINUTES_AN_HOUR as f64;
    let hourly_cost = |(floor, &vms): (usize, &usize)| {
        let [rent, delay] = [0, 1].map(|kind| parts.iter().map(|part| part.costs[floor][kind]).sum::<f64>() / hours);
        Cost { vms, rent, delay }
    };
    let hourly: Vec<Cost> = sizes.iter().enumerate().map(hourly_cost).collect();
    let cheapest = |each_vm: f64| {
        let cost = |cost: &Cost| cost.total() + each_vm * cost.vms as f64;
        *hourly.iter().min_by(|a, b| cost(a).total_cmp(&cost(b))).expect("there is a floor of none")
    };
    let kept = cheapest(0.0);
    if hourly[0].delay - kept.delay <= LEAST_SAVING * kept.rent {
        return Holding::default();
    }
    let to_rent = cheapest(start_up * MINUTES_AN_HOUR as f64 / PAY_BACK).vms;
    Holding { to_keep: kept.vms, to_rent, costs: Comparison::among(&hourly, kept) }
}
