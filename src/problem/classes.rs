//! Classes: the goals of one model, and which of them each query must meet.
//!
//! A class has one or more rows, each a goal with perhaps a window. A query must meet every row of its class whose
//! window holds its arrival. If there is none, it must meet the rows with no window, and failing those the model's own
//! goal. A per-query goal that gives a template no deadline does not apply to it. Each goal is judged apart, on the
//! queries that it applied to.

use std::collections::BTreeSet;
use std::ops::Range;

use super::calendar::Calendar;
use super::error::quoted;
use super::window::Window;
use super::{Catalog, Error, Fault, Goal, Kind, Micros, NEVER, Price, Result, judge};

/// Classes count from 1, in order of name.
pub type ClassId = u16;
pub const NO_CLASS: ClassId = 0;
/// A model's goals count from its own.
pub const OWN_GOAL: usize = 0;
/// The tables have the same limits.
pub const MOST_GOALS_A_CLASS: usize = 32;
pub const MOST_GOALS_A_MODEL: usize = 1000;

/// A row of the table `classes`.
#[derive(Clone, Debug, PartialEq)]
pub struct ClassGoal {
    pub class: String,
    pub goal: Goal,
    pub during: Option<Window>,
}

/// Some of one class's goals, or the model's own: a bit for each, from the `first`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GoalSet {
    first: u16,
    bits: u32,
}

impl GoalSet {
    pub const OWN: Self = Self { first: OWN_GOAL as u16, bits: 1 };

    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        let mut bits = self.bits;
        std::iter::from_fn(move || {
            let bit = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
            bits &= bits - 1;
            Some(usize::from(self.first) + bit)
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Goals {
    /// The model's own, which has an empty class, and then each class's in the order that they were given.
    rows: Vec<ClassGoal>,
    /// By goal and template.
    deadlines: Vec<Vec<Micros>>,
    /// By class, its rows.
    classes: Vec<Range<usize>>,
    calendar: Calendar,
}

/// How one goal stands on some finished queries.
#[derive(Clone, Debug, Default)]
pub struct Standing {
    pub kinds: Vec<Kind>,
    /// [`NEVER`] for a query that failed.
    pub responses: Vec<Micros>,
    pub on_time: usize,
}

impl Goals {
    /// For a model with no classes.
    pub fn of(catalog: &Catalog, own: &Goal) -> Self {
        Self::new(catalog, own, &[], &Calendar::default())
    }

    pub fn new(catalog: &Catalog, own: &Goal, classes: &[ClassGoal], calendar: &Calendar) -> Self {
        let mut sorted: Vec<&ClassGoal> = classes.iter().take(MOST_GOALS_A_MODEL).collect();
        sorted.sort_by_key(|row| &row.class);
        let mut rows = vec![ClassGoal { class: String::new(), goal: own.clone(), during: None }];
        let mut ranges = Vec::from_iter(std::iter::once(OWN_GOAL..1));
        for class in sorted.chunk_by(|a, b| a.class == b.class) {
            let first = rows.len();
            rows.extend(class.iter().take(MOST_GOALS_A_CLASS).map(|&row| row.clone()));
            ranges.push(first..rows.len());
        }
        let deadlines = |row: &ClassGoal| catalog.templates.iter().map(|each| row.goal.deadline_of(each)).collect();
        Self { deadlines: rows.iter().map(deadlines).collect(), rows, classes: ranges, calendar: calendar.clone() }
    }

    pub fn has_classes(&self) -> bool {
        self.classes.len() > 1
    }

    pub fn rows(&self) -> &[ClassGoal] {
        &self.rows
    }

    pub fn goal(&self, goal: usize) -> &Goal {
        &self.rows[goal].goal
    }

    pub fn name(&self, class: ClassId) -> Option<&str> {
        (class != NO_CLASS).then(|| self.rows[self.classes[usize::from(class)].start].class.as_str())
    }

    pub fn class(&self, name: &str) -> Option<ClassId> {
        let found = self.classes[1..].binary_search_by_key(&name, |rows| &self.rows[rows.start].class);
        found.ok().map(|index| index as ClassId + 1)
    }

    /// The least deadline that a goal gives any template.
    pub fn shortest_deadline(&self, goal: usize) -> Option<Micros> {
        self.deadlines[goal].iter().copied().filter(|&deadline| deadline < NEVER).min()
    }

    /// The goals of a query that arrives at this time.
    pub fn applying(&self, kind: Kind, at: Micros) -> GoalSet {
        let is_open = |window: &Window| window.opening(at, &self.calendar).start <= at;
        let windowed = self.chosen(kind, |row| row.during.as_ref().is_some_and(is_open));
        windowed.or_else(|| self.chosen(kind, |row| row.during.is_none())).unwrap_or(GoalSet::OWN)
    }

    /// The goals that a query could have, at one time or another.
    pub fn possible(&self, kind: Kind) -> impl Iterator<Item = usize> + Clone + use<> {
        let may_have_own = self.chosen(kind, |row| row.during.is_none()).is_none();
        let rows = self.chosen(kind, |_| true).into_iter().flat_map(GoalSet::iter);
        rows.chain(may_have_own.then_some(OWN_GOAL))
    }

    fn chosen(&self, kind: Kind, is_chosen: impl Fn(&ClassGoal) -> bool) -> Option<GoalSet> {
        let (rows, mut bits) = (self.classes[usize::from(kind.class)].clone(), 0);
        for (bit, goal) in rows.clone().enumerate() {
            bits |= u32::from(self.allowed_by(goal, kind) < NEVER && is_chosen(&self.rows[goal])) << bit;
        }
        (bits != 0).then_some(GoalSet { first: rows.start as u16, bits })
    }

    /// When one of a class's windows next opens or closes.
    pub fn changes_after(&self, class: ClassId, at: Micros) -> Micros {
        let windows = self.rows[self.classes[usize::from(class)].clone()].iter().filter_map(|row| row.during.as_ref());
        let openings = windows.map(|window| window.opening(at, &self.calendar));
        openings.map(|opening| if opening.start > at { opening.start } else { opening.end }).fold(NEVER, Micros::min)
    }

    /// The response time that one goal allows. A query's own deadline takes the place of any goal's but a shared one's.
    pub fn allowed_by(&self, goal: usize, kind: Kind) -> Micros {
        kind.deadline.filter(|_| !self.goal(goal).is_shared()).unwrap_or(self.deadlines[goal][kind.template])
    }

    /// The response time past which a query is late under any of these.
    pub fn allowed(&self, goals: GoalSet, kind: Kind) -> Micros {
        goals.iter().map(|goal| self.allowed_by(goal, kind)).fold(NEVER, Micros::min)
    }

    /// The response time that is promised to this one query, if it has a goal that is not shared.
    pub fn promised(&self, kind: Kind, at: Micros) -> Option<Micros> {
        let own = self.applying(kind, at).iter().filter(|&goal| !self.goal(goal).is_shared());
        own.map(|goal| self.allowed_by(goal, kind)).min()
    }

    pub fn are_all_shared(&self, goals: GoalSet) -> bool {
        goals.iter().all(|goal| self.goal(goal).is_shared())
    }

    /// Whether a query that arrives at this time may bring a deadline of its own.
    pub fn check_own_deadline(&self, kind: Kind, at: Micros) -> Result<()> {
        let goals = self.applying(kind, at);
        let Some(name) = self.name(kind.class).filter(|_| goals != GoalSet::OWN) else {
            return self.goal(OWN_GOAL).check_own_deadline();
        };
        if !self.are_all_shared(goals) {
            return Ok(());
        }
        Err(Error::invalid(
            format!("a job of class {} cannot have a deadline of its own", quoted(name)),
            "Its goals judge queries together. Leave the deadline out, or give the class a max or per-query goal too.",
        ))
    }

    /// By goal, how it stands on queries that each have a kind, an arrival and a response time. Each goal takes the
    /// first `most` that it applied to.
    pub fn standings(&self, queries: impl Iterator<Item = (Kind, Micros, Micros)>, most: usize) -> Vec<Standing> {
        let mut standings = vec![Standing::default(); self.rows.len()];
        for (kind, arrival, response) in queries {
            for goal in self.applying(kind, arrival).iter() {
                let standing = &mut standings[goal];
                if standing.kinds.len() < most {
                    standing.on_time += usize::from(response < NEVER && response <= self.allowed_by(goal, kind));
                    standing.kinds.push(kind);
                    standing.responses.push(response);
                }
            }
        }
        standings
    }

    /// The penalties and violations of all the goals together.
    pub fn judge(&self, catalog: &Catalog, queries: impl Iterator<Item = (Kind, Micros, Micros)>) -> Price {
        let mut all = Price::default();
        for (row, standing) in self.rows.iter().zip(self.standings(queries, usize::MAX)) {
            let price = standing.judge(catalog, &row.goal);
            (all.penalty, all.violation) = (all.penalty + price.penalty, all.violation + price.violation);
            all.score += price.score;
        }
        all
    }
}

impl Standing {
    pub fn judge(self, catalog: &Catalog, goal: &Goal) -> Price {
        judge(catalog, goal, &self.kinds, self.responses)
    }
}

/// In order of [`ClassId`], from 1.
pub fn names_of(classes: &[ClassGoal]) -> Vec<String> {
    let names: BTreeSet<&String> = classes.iter().take(MOST_GOALS_A_MODEL).map(|row| &row.class).collect();
    names.into_iter().cloned().collect()
}

/// Finds a class among the `names` of a model's.
pub fn class_named(names: &[String], name: &str) -> Result<ClassId> {
    let found = names.iter().position(|other| other == name);
    found.map(|index| index as ClassId + 1).ok_or_else(|| {
        let hint = match names {
            [] => "The model has no classes. Add it to wisedb.classes, or leave the class out.".into(),
            _ => format!("The model's classes are: {}.", names.join(", ")),
        };
        Error::new(Fault::Unknown, format!("class {} does not exist", quoted(name)), hint)
    })
}
