//! Gathers the steps in which a client reads one result into one statement.
//!
//! A client reads in steps either through the protocol, from a portal, or with `FETCH`, from a cursor. Both have a name
//! within their process. A run starts with its `execute` or `DECLARE`, and each fetch adds its duration to it.
//!
//! Under `log_min_duration_statement` a quick start is not logged, and names are used again. A fetch that comes long
//! after the last one is then the start of another run.

use std::hash::BuildHasher;
use std::sync::Arc;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::cursors::{self, Use};
use super::losses::{Loss, Losses};
use super::prefix::Client;
use super::stamp::Stamp;
use crate::problem::duration::MINUTE;
use crate::problem::limits::LONGEST_DURATION;
use crate::problem::{Micros, SECOND};

/// Longer than a client takes over a batch of rows, and shorter than most schedules leave between two runs.
const LONGEST_PAUSE: Micros = 4 * MINUTE;
/// A log that has so quick a start would also have that of a later run, so no pause is too long.
const QUICK_START: Micros = SECOND / 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Statement {
    pub start: Stamp,
    pub duration: Micros,
    pub text: Vec<u8>,
    pub client: Arc<Client>,
    /// The file's line that has its first duration.
    pub line: usize,
}

/// A message that runs a statement, or goes on with it.
pub struct Step {
    pub text: Vec<u8>,
    /// With the name of the prepared statement before it. `None` for a simple query.
    pub portal: Option<Vec<u8>>,
    pub is_fetch: bool,
}

#[derive(Default)]
pub struct Runs {
    pub statements: Vec<Statement>,
    pub losses: Losses,
    /// By process and name.
    open: FxHashMap<u64, Open>,
}

struct Open {
    /// Its place among the statements.
    place: Option<usize>,
    /// A cursor's query, until a duration gives it a place.
    query: Option<Vec<u8>>,
    last_end: Micros,
    has_quick_start: bool,
}

impl Runs {
    /// Takes a step that `log_statement` has logged as it began. Its duration may never follow.
    pub fn announce(&mut self, process: u64, step: &Step) {
        let open = |query| Open { place: None, query, last_end: 0, has_quick_start: true };
        if step.is_fetch {
            return;
        }
        if let Some(Use { name, query: Some(query), .. }) = cursors::use_in(&step.text) {
            self.open.insert(cursor_key(process, &name), open(Some(query.into())));
        } else if let Some(portal) = &step.portal {
            self.open.insert(portal_key(process, portal), open(None));
        }
    }

    /// Takes a step that has ended. Its text is in the statement.
    pub fn add(&mut self, process: u64, portal: Option<&[u8]>, is_fetch: bool, mut step: Statement) {
        if let Some(Use { name, query, fetches, closes }) = cursors::use_in(&step.text) {
            let key = cursor_key(process, &name);
            if let Some(query) = query {
                step.text = query.into();
                self.start(key, step);
            } else if let Some(place) = self.place_of(key, &step) {
                self.extend(key, place, &step);
            } else if let Some(query) = self.open.get_mut(&key).and_then(|open| open.query.take()) {
                self.resume(key, Statement { text: query, ..step });
            } else {
                if fetches {
                    self.losses.add(Loss::Undeclared, step.line, &step.text);
                }
                self.open.remove(&key);
                self.resume(key, step);
            }
            if closes {
                self.open.remove(&key);
            }
            return;
        }
        let Some(key) = portal.map(|portal| portal_key(process, portal)) else { return self.statements.push(step) };
        match self.place_of(key, &step).filter(|&place| is_fetch && self.statements[place].text == step.text) {
            Some(place) => self.extend(key, place, &step),
            None if is_fetch => self.resume(key, step),
            None => self.start(key, step),
        }
    }

    /// The statement that this step would go on with.
    fn place_of(&self, key: u64, step: &Statement) -> Option<usize> {
        let open = self.open.get(&key)?;
        open.place.filter(|_| open.has_quick_start || (step.start.ordinal() - open.last_end).abs() <= LONGEST_PAUSE)
    }

    fn start(&mut self, key: u64, step: Statement) {
        let has_quick_start = step.duration < QUICK_START;
        self.push(key, step, has_quick_start);
    }

    /// Starts a run with a fetch.
    fn resume(&mut self, key: u64, step: Statement) {
        let was_announced = self.open.get(&key).is_some_and(|open| open.place.is_none());
        self.push(key, step, was_announced);
    }

    fn push(&mut self, key: u64, step: Statement, has_quick_start: bool) {
        let (place, last_end) = (Some(self.statements.len()), step.start.ordinal() + step.duration);
        self.open.insert(key, Open { place, query: None, last_end, has_quick_start });
        self.statements.push(step);
    }

    fn extend(&mut self, key: u64, place: usize, step: &Statement) {
        let whole = &mut self.statements[place].duration;
        *whole = (*whole + step.duration).min(LONGEST_DURATION);
        if let Some(open) = self.open.get_mut(&key) {
            open.last_end = step.start.ordinal() + step.duration;
        }
    }
}

fn cursor_key(process: u64, name: &[u8]) -> u64 {
    FxBuildHasher.hash_one((process, "cursor", name))
}

fn portal_key(process: u64, name: &[u8]) -> u64 {
    FxBuildHasher.hash_one((process, "portal", name))
}
