//! What past minutes would have cost under each floor, added up, and the floor that this calls for.
//!
//! Work that a rhythm explains counts as served, and the worst days count for no more than the next, so that a freak
//! teaches nothing lasting.

use super::analogs::{CELL, Chooser, largest_but_freaks};
use super::hindsight::{Heft, LEAST_SAVING, Tables, floor_size};
use super::stand_in::Costs;
use crate::online::estimate::{Comparison, Cost};
use crate::problem::Result;
use crate::problem::calendar::{MINUTES_A_DAY, MINUTES_AN_HOUR, Minute};

/// On fewer cells than this, a floor that is learned costs more than the spares that the mean rate gives.
pub const FEWEST_CELLS: usize = (2 * MINUTES_A_DAY / CELL) as usize;
/// This share of the days, and at least one, count for no more than the worst of the rest.
const FREAK_DAYS: f64 = 0.25;
/// A VM that is rented for a floor must win back its start-up within this many minutes.
const PAY_BACK: f64 = 30.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct Holding {
    pub to_keep: usize,
    pub to_rent: usize,
    /// Of an hour.
    pub costs: Option<Comparison>,
}

#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub minutes: f64,
    /// By the index of the floor. A higher one than the last adds only idle time.
    pub costs: Vec<Costs>,
}

impl Tally {
    /// One for each minute of the cell that begins at `start`.
    pub fn of_cell(tables: &mut Tables, chooser: &Chooser, start: Minute) -> Result<Vec<Self>> {
        let floors = tables.floors(start, Heft::AsItWas)?;
        let sizes: Vec<usize> = (0..floors).map(floor_size).collect();
        let of_minute = |minute| Self { minutes: 1.0, costs: tables.costs(minute, Heft::AsItWas, &sizes).collect() };
        let mut tallies: Vec<Self> = (start..start + CELL).map(of_minute).collect();
        let total = |floor: usize| tallies.iter().flat_map(|tally| tally.costs[floor]).sum::<f64>();
        let best = (0..floors).min_by(|&a, &b| total(a).total_cmp(&total(b))).unwrap_or(0);
        if best > 0 && chooser.foresees(start) {
            for Self { costs, .. } in &mut tallies {
                let served = costs[best];
                costs[..best].fill(served);
            }
        }
        Ok(tallies)
    }

    /// Gives it a cost for so many floors. `price` is that of a VM's minute.
    fn widen(&mut self, floors: usize, price: f64) {
        for floor in self.costs.len()..floors {
            let [rent, delay] = self.costs.last().copied().unwrap_or_default();
            let more_vms = floor_size(floor) - floor_size(floor.saturating_sub(1));
            self.costs.push([rent + more_vms as f64 * self.minutes * price, delay]);
        }
    }

    pub fn add(&mut self, weight: f64, mut other: Self, price: f64) {
        self.widen(other.costs.len(), price);
        other.widen(self.costs.len(), price);
        self.minutes += weight * other.minutes;
        for (sums, [rent, delay]) in self.costs.iter_mut().zip(other.costs) {
            *sums = [sums[0] + weight * rent, sums[1] + weight * delay];
        }
    }

    pub fn sum(tallies: Vec<Self>, price: f64) -> Self {
        let mut sum = Self::default();
        for tally in tallies {
            sum.add(1.0, tally, price);
        }
        sum
    }

    /// The floor that would have cost least.
    pub fn holding(&self, start_up: f64) -> Holding {
        let hours = self.minutes / MINUTES_AN_HOUR as f64;
        let hourly_cost = |(floor, [rent, delay]): (usize, &Costs)| Cost {
            vms: floor_size(floor),
            rent: rent / hours,
            delay: delay / hours,
        };
        let hourly: Vec<Cost> = self.costs.iter().enumerate().map(hourly_cost).collect();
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
}

/// Scales down what each further VM would have saved on the worst of two or more days.
pub fn tame_freaks(days: &mut [Vec<Tally>]) {
    let floors = days.iter().flatten().map(|tally| tally.costs.len()).max().unwrap_or(0);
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
