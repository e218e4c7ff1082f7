//! The settings of the autoscaler and of the timetable that turn out best, in hindsight.
//!
//! Each starts from a grid of settings, and then climbs: it tries the neighbours of the best until none is better.
//! Neither rival knows of a goal, so one replay is judged on every [`Objective`] that is asked about.

use std::ops::Range;

use super::Simulation;
use super::outcome::Outcome;
use super::rivals::timetable::{FILLS, FOLDS, Needs, QUANTILES, Timetable};
use super::rivals::{Script, Step, Thresholds};
use crate::problem::{Goals, Micros, Result, SECOND, Score};

/// From a VM for each query to hardly ever a second one.
const QUEUE_LENGTHS: [usize; 11] = [1, 2, 3, 4, 5, 8, 12, 20, 40, 100, 1000];
const IDLE_SECONDS: [Micros; 8] = [0, 15, 60, 120, 300, 600, 900, 3600];
/// The grid's minimum sizes. The climb goes on from there, by a quarter at a time.
const MINIMUMS: Range<usize> = 0..4;
/// The settings that those and the timetables are first tried with.
const FIRST_LENGTHS: [usize; 2] = [1, 4];
const FIRST_IDLES: [Micros; 3] = [0, 600, 3600];

/// Goals, judged on the arrivals and the rent of a span.
pub type Objective<'a> = (&'a Goals, Range<Micros>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Setting {
    pub thresholds: Thresholds,
    /// It takes the place of their minimum size.
    pub timetable: Option<Timetable>,
}

struct Tried {
    script: Script,
    /// By objective.
    scores: Vec<Score>,
    /// Whether every VM stayed until all had arrived, so that a longer idle time would only add rent.
    is_ample: bool,
}

pub struct Tuning<'a> {
    simulation: &'a Simulation<'a>,
    objectives: &'a [Objective<'a>],
    needs: Needs<'a>,
    replays: Vec<Tried>,
    /// Each with its place among the replays, which several may share.
    settings: Vec<(Setting, usize)>,
}

fn plain(queue_length: usize, step: Step, idle_seconds: Micros, min_vms: usize) -> Setting {
    Setting { thresholds: Thresholds { queue_length, step, idle: idle_seconds * SECOND, min_vms }, timetable: None }
}

/// The values on either side of this one.
fn beside<T: Copy + PartialEq>(ladder: &[T], value: T) -> impl Iterator<Item = T> {
    let place = ladder.iter().position(|&other| other == value).unwrap_or(0);
    [place.wrapping_sub(1), place + 1].into_iter().filter_map(|place| ladder.get(place).copied())
}

impl Setting {
    /// It comes first itself.
    fn with_neighbours(self) -> Vec<Self> {
        let Self { thresholds: now, timetable } = self;
        let other_step = if now.step == Step::Slot { Step::Vm } else { Step::Slot };
        let mut others = vec![now, Thresholds { step: other_step, ..now }];
        others.extend(beside(&QUEUE_LENGTHS, now.queue_length).map(|queue_length| Thresholds { queue_length, ..now }));
        others.extend(beside(&IDLE_SECONDS, now.idle / SECOND).map(|idle| Thresholds { idle: idle * SECOND, ..now }));
        let mut timetables = Vec::new();
        if let Some(now) = timetable {
            timetables.extend(beside(&QUANTILES, now.quantile).map(|quantile| Timetable { quantile, ..now }));
            timetables.extend(beside(&FILLS, now.fill).map(|fill| Timetable { fill, ..now }));
        } else {
            let sizes =
                [now.min_vms.saturating_sub(1), now.min_vms + 1, now.min_vms + now.min_vms / 4, 2 * now.min_vms];
            others.extend(sizes.map(|min_vms| Thresholds { min_vms, ..now }));
        }
        let others = others.into_iter().map(|thresholds| Self { thresholds, ..self });
        others.chain(timetables.into_iter().map(|other| Self { timetable: Some(other), ..self })).collect()
    }
}

impl<'a> Tuning<'a> {
    pub fn new(simulation: &'a Simulation<'a>, objectives: &'a [Objective<'a>]) -> Self {
        Self { simulation, objectives, needs: simulation.needs(), replays: Vec::new(), settings: Vec::new() }
    }

    /// The best autoscaler for each objective.
    pub fn autoscalers(mut self) -> Result<Vec<Setting>> {
        self.simulation.control.begin("tuning the threshold autoscaler", IDLE_SECONDS.len());
        let mut lengths = QUEUE_LENGTHS.to_vec();
        for idle in IDLE_SECONDS {
            let setting = |&length: &usize| plain(length, Step::Slot, idle, 0);
            self.try_all(lengths.iter().map(setting).collect())?;
            lengths.retain(|length| self.replay_of(setting(length)).is_some_and(|tried| !tried.is_ample));
            self.simulation.control.advance();
        }
        let mut grid = Vec::new();
        for (length, idle) in FIRST_LENGTHS.into_iter().flat_map(|length| FIRST_IDLES.map(|idle| (length, idle))) {
            grid.extend(MINIMUMS.map(|min_vms| plain(length, Step::Vm, idle, min_vms)));
        }
        self.climb_from(grid)
    }

    /// The best timetable for each objective, with the autoscaler that works above it.
    pub fn timetables(mut self) -> Result<Vec<Setting>> {
        self.simulation.control.begin("tuning the timetable", 0);
        let mut grid = Vec::new();
        for (fold, quantile) in FOLDS.into_iter().flat_map(|fold| QUANTILES.map(|quantile| (fold, quantile))) {
            for (fill, idle) in [(1.0, 0), (1.0, 600), (0.7, 0), (0.7, 600)] {
                grid.push(Setting {
                    timetable: Some(Timetable { fold, quantile, fill }),
                    ..plain(2, Step::Vm, idle, 0)
                });
            }
        }
        self.climb_from(grid)
    }

    /// Each objective climbs by itself, so that its answer does not depend on which others are asked about.
    fn climb_from(&mut self, grid: Vec<Setting>) -> Result<Vec<Setting>> {
        self.try_all(grid)?;
        let start: Vec<Setting> = self.settings.iter().map(|&(setting, _)| setting).collect();
        let mut best: Vec<Setting> = (0..self.objectives.len()).map(|objective| self.best(objective, &start)).collect();
        loop {
            let around: Vec<Vec<Setting>> = best.iter().map(|setting| setting.with_neighbours()).collect();
            self.try_all(around.concat())?;
            let next: Vec<Setting> =
                (0..best.len()).map(|objective| self.best(objective, &around[objective])).collect();
            if next == best {
                return Ok(best);
            }
            best = next;
        }
    }

    /// The first of equals, so that a climb ends.
    fn best(&self, objective: usize, settings: &[Setting]) -> Setting {
        let score = |setting: &Setting| self.replay_of(*setting).expect("it was tried").scores[objective];
        *settings.iter().min_by(|a, b| score(a).total_cmp(&score(b))).expect("the grid is not empty")
    }

    fn replay_of(&self, setting: Setting) -> Option<&Tried> {
        self.settings.iter().find(|(other, _)| *other == setting).map(|&(_, replay)| &self.replays[replay])
    }

    fn try_all(&mut self, settings: Vec<Setting>) -> Result<()> {
        let (simulation, mut scripts) = (self.simulation, Vec::<Script>::new());
        for setting in settings {
            if self.settings.iter().all(|(other, _)| *other != setting) {
                let script = simulation.script(setting, &self.needs);
                let mut known = self.replays.iter().map(|tried| &tried.script).chain(&scripts);
                let place = known.position(|other| *other == script);
                self.settings.push((setting, place.unwrap_or(self.replays.len() + scripts.len())));
                scripts.extend(place.is_none().then_some(script));
            }
        }
        let is_stream = simulation.arrivals.iter().all(|arrival| arrival.after.is_empty());
        let last_arrival = simulation.last_arrival();
        let judge = |script: &Script, outcome: Outcome| {
            let score = |(goal, span): &Objective| simulation.price_within(&outcome, goal, span.clone()).score;
            let is_ample = is_stream && outcome.vms.iter().all(|vm| vm.released > last_arrival);
            Tried { script: script.clone(), scores: self.objectives.iter().map(score).collect(), is_ample }
        };
        let tried = simulation.control.map(&scripts, |script| Ok(judge(script, simulation.threshold(script)?)))?;
        self.replays.extend(tried.into_iter().collect::<Result<Vec<_>>>()?);
        Ok(())
    }
}
