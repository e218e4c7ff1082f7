//! The cheapest floor for each coming minute.
//!
//! A minute's expected cost under each floor is the mean of what its analogs would have cost. Raising the floor costs
//! a start-up for each VM, so the cheapest sequence of floors is a shortest path, as in the right-sizing of data
//! centres (Lin, Wierman, Andrew and Thereska, 2011). It keeps a VM through a lull that is shorter than a start-up.

use std::ops::Range;

use super::analogs::{Analog, CELL, Chooser, JITTER, Lookback};
use super::hindsight::{Heft, LEAST_SAVING, Tables, floor_size};
use super::memory::Load;
use super::past::Past;
use super::prospect::{FEWEST_QUERIES, Prospect};
use super::season::Season;
use super::stand_in::Costs;
use super::terms::Terms;
use crate::online::estimate::{Comparison, Cost};
use crate::online::job::Tier;
use crate::problem::Result;
use crate::problem::calendar::Minute;

/// A VM that is rented ahead is charged this many start-ups, so that it is not rented where waiting does as well.
const AHEAD_PREMIUM: f64 = 1.05;
/// How much later than its analogs work is taken to come, on average, as a share of how their times vary.
const LATE_SPREADS: f64 = 0.4;
/// Work is a burst if this share of it lies in the middle half of its surroundings.
const BURST_SHARE: f64 = 0.9;
/// So many analogs show how the size of the work varies.
const ENOUGH_ANALOGS: usize = 10;

/// A prospect for each of these minutes in UTC, from what was known at `now`.
pub fn plan(tables: &mut Tables, usual: Lookback, now: Minute, minutes: Range<Minute>) -> Result<Vec<Prospect>> {
    let past = tables.past;
    let chooser = Chooser::new(past, usual, past.calendar.local(now));
    let (mut prospects, mut costs) = (Vec::new(), Vec::new());
    let (mut cell, mut season, mut analogs, mut fading) = (None, Season::None, Vec::new(), 0.0);
    let (mut late, mut heavier) = (Vec::<f64>::new(), 0.0);
    for minute in minutes.map(|minute| past.calendar.local(minute)) {
        if cell.replace(minute.div_euclid(CELL)) != cell {
            tables.control.check()?;
            (season, analogs) = chooser.choose(minute);
            let middle = minute - minute.rem_euclid(CELL) + CELL / 2;
            heavier = chance_of_heavier(past, middle, &analogs);
            if let Some(spread) = spread_of_starts(past, middle, &analogs) {
                fading = (-1.0 / (LATE_SPREADS * spread)).exp();
            }
        }
        prospects.push(Prospect::of(past, minute, season, &analogs));
        // Work may come later than it ever has, so a share of each minute's delay is put off to the next ones.
        let mut row = expected_costs(tables, minute, &analogs, heavier)?;
        late.resize(late.len().max(row.len()), 0.0);
        for (floor, late) in late.iter_mut().enumerate() {
            if floor == row.len() {
                let more = (floor_size(floor) - floor_size(floor - 1)) as f64;
                row.push([row[floor - 1][0] + more * tables.terms.price_per_minute(), 0.0]);
            }
            *late += row[floor][1];
            (row[floor][1], *late) = ((1.0 - fading) * *late, fading * *late);
        }
        costs.push(row);
    }
    set_floors(&mut prospects, &costs, tables.terms);
    Ok(prospects)
}

/// A coming burst is as likely as each of its analogs to be the heaviest of them all. Steady work is given no such
/// margin, as that would be paid for by the hour, and the scheduler has time to see that it is heavier.
fn chance_of_heavier(past: &Past, minute: Minute, analogs: &[Analog]) -> f64 {
    let within = |reach: Minute| analogs.iter().map(|analog| past.around(minute - analog.lag, reach)).sum::<f64>();
    let is_burst = within(JITTER) > BURST_SHARE * within(2 * JITTER);
    if is_burst && analogs.len() < ENOUGH_ANALOGS { 1.0 / (analogs.len() + 1) as f64 } else { 0.0 }
}

/// The standard deviation of when the work around a minute came, in minutes; `None` if there was too little.
fn spread_of_starts(past: &Past, minute: Minute, analogs: &[Analog]) -> Option<f64> {
    let mut middles = Vec::new();
    for at in analogs.iter().map(|analog| minute - analog.lag) {
        let loads = past.loads(at - JITTER..at + JITTER + 1);
        let moment = |(minute, load, _): &(Minute, Load, Tier)| {
            f64::from(load.queries) * ((minute - at) as f64 + f64::from(load.first + load.last) / 120.0)
        };
        if past.around(at, JITTER) >= FEWEST_QUERIES && past.is_watched(at - JITTER) && past.is_watched(at + JITTER) {
            middles.push(loads.iter().map(moment).sum::<f64>() / past.around(at, JITTER));
        }
    }
    let mean = middles.iter().sum::<f64>() / middles.len() as f64;
    let squares: f64 = middles.iter().map(|middle| (middle - mean).powi(2)).sum();
    (middles.len() > 1).then(|| (squares / (middles.len() - 1) as f64).sqrt())
}

/// By the index of the floor. A higher one than the last adds only idle time. `heavier` is the chance that the day is
/// heavier than its analogs.
fn expected_costs(tables: &mut Tables, minute: Minute, analogs: &[Analog], heavier: f64) -> Result<Vec<Costs>> {
    let (mut cases, mut floors) = (Vec::new(), 1);
    for (heft, chance) in [(Heft::AsItWas, 1.0 - heavier), (Heft::Heavier, heavier)] {
        for analog in analogs.iter().filter(|_| chance > 0.0) {
            cases.push((minute - analog.lag, heft, chance * analog.weight));
            floors = floors.max(tables.floors(minute - analog.lag, heft)?);
        }
    }
    let sizes: Vec<usize> = (0..floors).map(floor_size).collect();
    let unweighed = 1.0 - analogs.iter().map(|analog| analog.weight).sum::<f64>();
    let idle = |&size: &usize| [unweighed * size as f64 * tables.terms.price_per_minute(), 0.0];
    let mut costs: Vec<Costs> = sizes.iter().map(idle).collect();
    for (minute, heft, weight) in cases {
        for (sums, [rent, delay]) in costs.iter_mut().zip(tables.costs(minute, heft, &sizes)) {
            *sums = [sums[0] + weight * rent, sums[1] + weight * delay];
        }
    }
    Ok(costs)
}

/// The floors that cost least for these local minutes, had their arrivals been known.
pub fn in_hindsight(tables: &mut Tables, minutes: Range<Minute>) -> Result<Vec<usize>> {
    let itself = [Analog { lag: 0, weight: 1.0 }];
    let costs = minutes.map(|minute| expected_costs(tables, minute, &itself, 0.0)).collect::<Result<Vec<_>>>()?;
    let mut prospects = vec![Prospect::default(); costs.len()];
    set_floors(&mut prospects, &costs, tables.terms);
    Ok(prospects.into_iter().map(|prospect| prospect.vms).collect())
}

fn set_floors(prospects: &mut [Prospect], costs: &[Vec<Costs>], terms: &Terms) {
    let sizes: Vec<usize> = (0..costs.iter().map(Vec::len).max().unwrap_or(1)).map(floor_size).collect();
    let cost_of = |minute: usize, floor: usize| {
        let tried = floor.min(costs[minute].len() - 1);
        let [rent, delay] = costs[minute][tried];
        Cost { vms: sizes[floor], rent: rent + (sizes[floor] - sizes[tried]) as f64 * terms.price_per_minute(), delay }
    };
    // Where starting is free, a floor must still save something.
    let start_up = AHEAD_PREMIUM * terms.start_up() + 1e-9 * terms.price_per_minute();
    let floors = cheapest_path(costs.len(), &sizes, |minute, floor| cost_of(minute, floor).total(), start_up);

    let mut from = 0;
    for spell in floors.chunk_by(|a, b| (*a > 0) == (*b > 0)) {
        let (mut chosen, mut next_best, mut before) = (Cost::default(), Cost::default(), 0);
        for (minute, &floor) in (from..).zip(spell) {
            let (with, without) = (cost_of(minute, floor), cost_of(minute, 0));
            chosen.rent += with.rent + with.vms.saturating_sub(before) as f64 * terms.start_up();
            (chosen.vms, chosen.delay, before) = (chosen.vms.max(with.vms), chosen.delay + with.delay, with.vms);
            (next_best.rent, next_best.delay) = (next_best.rent + without.rent, next_best.delay + without.delay);
        }
        let saves_delay = next_best.delay - chosen.delay > LEAST_SAVING * chosen.rent;
        for (prospect, &floor) in prospects[from..].iter_mut().zip(spell).filter(|_| saves_delay) {
            (prospect.vms, prospect.costs) = (sizes[floor], (floor > 0).then_some(Comparison { chosen, next_best }));
        }
        from += spell.len();
    }
}

/// The index of a size for each minute, starting from none. Each VM that is added costs `start_up`.
fn cheapest_path(minutes: usize, sizes: &[usize], cost: impl Fn(usize, usize) -> f64, start_up: f64) -> Vec<usize> {
    let mut least: Vec<f64> = sizes.iter().map(|&size| size as f64 * start_up).collect();
    let mut came_from = Vec::with_capacity(minutes);
    for minute in 0..minutes {
        let mut from: Vec<usize> = (0..sizes.len()).collect();
        for floor in 1..sizes.len() {
            let raised = least[floor - 1] + (sizes[floor] - sizes[floor - 1]) as f64 * start_up;
            if raised < least[floor] {
                (least[floor], from[floor]) = (raised, from[floor - 1]);
            }
        }
        for floor in (1..sizes.len()).rev() {
            if least[floor] < least[floor - 1] {
                (least[floor - 1], from[floor - 1]) = (least[floor], from[floor]);
            }
        }
        for (floor, least) in least.iter_mut().enumerate() {
            *least += cost(minute, floor);
        }
        came_from.push(from);
    }
    let mut floor = (0..sizes.len()).min_by(|&a, &b| least[a].total_cmp(&least[b])).unwrap_or(0);
    let mut path = vec![0; minutes];
    for minute in (0..minutes).rev() {
        (path[minute], floor) = (floor, came_from[minute][floor]);
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vm_is_kept_through_a_lull_only_if_that_costs_less_than_starting_it_again() {
        let path = |needs: &[usize]| {
            let cost = |minute: usize, floor: usize| floor as f64 + 100.0 * needs[minute].saturating_sub(floor) as f64;
            cheapest_path(needs.len(), &[0, 1, 2], cost, 2.5)
        };
        assert_eq!(path(&[0, 2, 0, 0, 1, 0, 0, 0, 1, 0]), [0, 2, 1, 1, 1, 0, 0, 0, 1, 0]);
    }
}
