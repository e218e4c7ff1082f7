//! How long things will take, corrected by how long they have taken.

use std::collections::VecDeque;

use crate::problem::duration::scale;
use crate::problem::{Catalog, Class, Micros, NEVER};

const REMEMBERED: usize = 40;
/// One freak run must not triple the fleet.
const MOST_MARGIN: f64 = 3.0;

/// The last values of something.
#[derive(Clone)]
pub struct Recent<T, const MOST: usize = REMEMBERED>(VecDeque<T>);

impl<T, const MOST: usize> Default for Recent<T, MOST> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T: Copy, const MOST: usize> Recent<T, MOST> {
    pub fn push(&mut self, value: T) {
        if self.0.len() == MOST {
            self.0.pop_front();
        }
        self.0.push_back(value);
    }

    pub fn values(&self) -> impl DoubleEndedIterator<Item = T> + ExactSizeIterator + Clone + '_ {
        self.0.iter().copied()
    }
}

/// Plans allow for the worst recent overrun. A margin that goes unused costs little: the slack
/// comes back when the query ends, and deferred VMs are then put off or dropped.
pub struct Forecast {
    /// Real over planned latency, for each template and then for all of them.
    ratios: Vec<Recent<f64>>,
    margins: Vec<f64>,
    boots: Vec<Recent<Micros>>,
}

impl Forecast {
    pub fn new(catalog: &Catalog) -> Self {
        let slots = catalog.templates.len() + 1;
        Self {
            ratios: vec![Recent::default(); slots],
            margins: vec![1.0; slots],
            boots: vec![Recent::default(); catalog.vm_types.len()],
        }
    }

    pub fn record_run(&mut self, catalog: &Catalog, class: Class, vm_type: usize, took: Micros) {
        let ratio = took as f64 / class.planned_latency(catalog, vm_type) as f64;
        for slot in [class.template, catalog.templates.len()] {
            self.ratios[slot].push(ratio);
            self.margins[slot] = self.ratios[slot].values().fold(1.0, f64::max).min(MOST_MARGIN);
        }
    }

    pub fn record_boot(&mut self, vm_type: usize, took: Micros) {
        self.boots[vm_type].push(took);
    }

    pub fn latency(&self, catalog: &Catalog, class: Class, vm_type: usize) -> Micros {
        let own = self.margins[class.template];
        let is_known = self.ratios[class.template].values().len() >= REMEMBERED / 4;
        match class.planned_latency(catalog, vm_type) {
            NEVER => NEVER,
            latency => scale(latency, if is_known { own } else { own.max(self.margins[catalog.templates.len()]) }),
        }
    }

    /// The declared boot time, or the median of the last three if that is longer.
    pub fn boot(&self, catalog: &Catalog, vm_type: usize) -> Micros {
        let mut last = [catalog.vm_types[vm_type].boot_time; 3];
        last.iter_mut().zip(self.boots[vm_type].values().rev()).for_each(|(boot, took)| *boot = took.max(*boot));
        last.sort_unstable();
        last[1]
    }
}
