//! The floor that the last few days call for, when dear bursts have begun to come at no fixed time.
//!
//! The reserve goes by three weeks, among which a few bad days are freaks. Here two bad days in four are enough, but only
//! if their lateness cost many times the rent that would have prevented it. So what is wasted if no more come is a small
//! share of what they cost.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::analogs::{CELL, Chooser};
use super::hindsight::Tables;
use super::tally::{FEWEST_CELLS, Holding, Tally, tame_freaks};
use crate::problem::Result;
use crate::problem::calendar::{MINUTES_A_DAY, Minute, day_of};

const CELLS: usize = (4 * MINUTES_A_DAY / CELL) as usize;
/// The share of those days' lateness that is expected to come again. At 1, most such floors came too late to earn.
const RECURRING: f64 = 0.15;

/// The latest cells by their start, so that each is replayed only once.
#[derive(Clone, Debug, Default)]
pub struct Setbacks(BTreeMap<Minute, Tally>);

impl Setbacks {
    /// From what came before this local minute.
    pub fn holding(&mut self, tables: &mut Tables, chooser: &Chooser, until: Minute) -> Result<Holding> {
        let (cells, price) = (tables.past.watched_cells(CELL, until - CELL, CELLS), tables.terms.price_per_minute());
        if cells.len() < FEWEST_CELLS {
            return Ok(Holding::default());
        }
        self.0 = self.0.split_off(&cells[cells.len() - 1]);
        let mut days = Vec::new();
        for cells in cells.chunk_by(|&a, &b| day_of(a) == day_of(b)) {
            let mut day = Tally::default();
            for &start in cells {
                if let Entry::Vacant(unknown) = self.0.entry(start) {
                    unknown.insert(Tally::sum(Tally::of_cell(tables, chooser, start)?, price));
                }
                day.add(1.0, self.0[&start].clone(), price);
            }
            days.push(vec![day]);
        }
        tame_freaks(&mut days);
        let mut all = Tally::sum(days.concat(), price);
        for [_, delay] in &mut all.costs {
            *delay *= RECURRING;
        }
        let holding = all.holding(tables.terms.start_up());
        Ok(Holding { to_rent: holding.to_keep, ..holding })
    }
}
