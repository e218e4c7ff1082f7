//! The delays of many jobs, added up under each of their goals and then priced.

use super::delay::{DelayPrice, Delays, delays};
use super::distribution::Estimate;
use crate::online::job::Job;
use crate::problem::Micros;
use crate::problem::classes::Goals;

/// A shared goal's price is not linear, so nothing is priced until all are in.
#[derive(Clone)]
pub struct Tab<'a> {
    goals: &'a Goals,
    /// Only for the goals that its jobs have, so that other classes cost it nothing.
    lines: Vec<Line>,
}

#[derive(Clone, Copy)]
struct Line {
    goal: usize,
    price: DelayPrice,
    delays: Delays,
}

impl<'a> Tab<'a> {
    pub fn new(goals: &'a Goals) -> Self {
        Self { goals, lines: Vec::new() }
    }

    /// Gives a goal its price, unless it has one.
    pub fn open(&mut self, goal: usize, price: impl FnOnce() -> DelayPrice) {
        if self.lines.iter().all(|line| line.goal != goal) {
            self.lines.push(Line { goal, price: price(), delays: Delays::default() });
        }
    }

    /// Adds a job that starts at `start`, under those of its goals that are open.
    pub fn add(&mut self, job: &Job, duration: Estimate, start: Micros) {
        for goal in job.goals.iter() {
            if let Some(line) = self.lines.iter_mut().find(|line| line.goal == goal) {
                line.delays += delays(&job.seen_by(goal, self.goals), duration, start);
            }
        }
    }

    /// What the jobs that were added cost. It is then ready for others.
    pub fn settle(&mut self) -> f64 {
        self.lines.iter_mut().map(|line| line.price.cost(std::mem::take(&mut line.delays))).sum()
    }
}
