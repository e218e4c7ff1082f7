//! How much work each stage of learning gets.
//!
//! The limits count work and not time, so that training is repeatable. They were set on catalogs of 5 to 100 templates
//! and 1 to 10 VM types: the smallest never reach them, and the largest train in under ten seconds on two cores.

use super::Settings;
use crate::problem::{Control, Meter, Result};

/// Effort follows the number of samples, but only as its square root, and up to this many times the usual.
const MOST_GROWTH: f64 = 3.0;

/// A series of like tasks, such as solving samples.
#[derive(Clone, Copy)]
pub struct Series {
    /// It ends after this many, or when they have taken `all_steps`.
    pub tasks: usize,
    pub all_steps: u64,
    pub steps_each: u64,
    /// They run this many at a time, whatever the number of threads.
    pub wave: usize,
}

impl Series {
    pub fn run<R: Send>(self, control: &Control, task: impl Fn(usize, &mut Meter) -> R + Sync) -> Result<Vec<R>> {
        let (mut results, mut spent) = (Vec::new(), 0);
        while results.len() < self.tasks && spent < self.all_steps {
            let wave: Vec<usize> = (results.len()..self.tasks).take(self.wave).collect();
            let metered = control.map(&wave, |&index| {
                let mut meter = control.meter(self.steps_each);
                let result = task(index, &mut meter);
                control.advance();
                (result, meter.spent())
            })?;
            for (result, steps) in metered {
                results.push(result);
                spent += steps;
            }
        }
        Ok(results)
    }
}

#[derive(Clone, Copy)]
pub struct Effort {
    samples: usize,
    /// 1 for training, and less for a shift.
    share: f64,
    groups: usize,
}

impl Effort {
    pub fn new(settings: Settings, share: f64, groups: usize) -> Self {
        Self { samples: settings.samples, share, groups }
    }

    fn scaled(self, usual: f64) -> f64 {
        usual * (self.samples as f64 / Settings::default().samples as f64).sqrt().min(MOST_GROWTH)
    }

    fn count(self, usual: f64) -> usize {
        self.scaled(usual).ceil() as usize
    }

    /// Where samples are hard to solve they also teach little, as they are too small to fill a VM. So fewer are solved.
    pub fn small_samples(self) -> Series {
        /// Twenty times what a sample of the paper's takes.
        const MEAN_STEPS: u64 = 25_000;
        const STEPS_EACH: u64 = 600_000;
        /// With fewer, a leaf's actions are ranked by chance.
        const FEWEST: usize = 500;
        let tasks = ((self.samples as f64 * self.share) as usize).max(FEWEST).min(self.samples);
        Series { tasks, all_steps: MEAN_STEPS * tasks.max(FEWEST) as u64, steps_each: STEPS_EACH, wave: 50 }
    }

    /// Column generation takes about as many rounds as there are groups, and each prices all of them.
    pub fn large_samples(self) -> Series {
        const SAMPLES: f64 = 24.0;
        const ALL_STEPS: f64 = 100e6;
        const STEPS_A_PAIR: u64 = 30_000;
        const FEWEST_PAIRS: u64 = 30;
        Series {
            tasks: self.count(SAMPLES * self.share.sqrt()),
            all_steps: self.scaled(ALL_STEPS * self.share) as u64,
            steps_each: STEPS_A_PAIR * (self.groups.pow(2) as u64).max(FEWEST_PAIRS),
            wave: 2,
        }
    }

    /// The mixes whose dual prices guide A*. They pay only if there are many samples to guide.
    pub fn bounding_mixes(self) -> usize {
        const SAMPLES_A_MIX: usize = 50;
        const MOST: usize = 60;
        (self.samples / SAMPLES_A_MIX).min(MOST)
    }

    /// Each large trial is some hundred times the work of a small one.
    pub fn small_and_large_trials(self) -> (usize, usize) {
        const SMALL: f64 = 120.0;
        const LARGE: f64 = 12.0;
        (self.count(SMALL * self.share.sqrt()), self.count(LARGE * self.share.sqrt()))
    }

    /// The decisions that tuning may walk, which is up to three seconds' worth. Some look at every group.
    pub fn tuning_decisions(self) -> i64 {
        const DECISIONS: f64 = 10e6;
        const GROUPS_TO_DOUBLE: f64 = 200.0;
        self.scaled(DECISIONS * self.share / (1.0 + self.groups as f64 / GROUPS_TO_DOUBLE)) as i64
    }

    /// These only measure the tree, and need not be many.
    pub fn tests(self) -> Series {
        const SAMPLES: f64 = 100.0;
        const ALL_STEPS: f64 = 10e6;
        let all_steps = self.scaled(ALL_STEPS * self.share) as u64;
        Series { tasks: self.count(SAMPLES * self.share), all_steps, wave: 10, ..self.small_samples() }
    }
}
