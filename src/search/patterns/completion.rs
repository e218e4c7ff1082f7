//! The completion bound of a partly built queue: the most profit that it can still make, were queries divisible.

use crate::problem::Micros;

#[derive(Clone, Copy)]
pub struct Item {
    pub kind: usize,
    pub count: u64,
    pub latency: Micros,
    pub due: Micros,
    /// Value less running cost, for each microsecond.
    pub density: f64,
    /// It profits nothing to finish after this.
    pub horizon: Micros,
}

impl Item {
    fn size(&self) -> Micros {
        self.latency * self.count as Micros
    }
}

/// Two bounds, of which the lower counts. Dantzig's (1957) fills the time that is left densest first, and is tight
/// under a common deadline. The other puts a Lagrange multiplier on time, and is tight under many.
pub struct CompletionBound {
    densest_first: Vec<usize>,
    /// Latest first: a time, the worth of all time after it, and the multiplier before it.
    multipliers: Vec<(Micros, f64, f64)>,
    /// By item, the multiplier at its horizon.
    item_multipliers: Vec<f64>,
    /// The penalty for each microsecond past a deadline.
    overtime: f64,

    horizon: Micros,
    /// Densest first: the work and profit of all denser items, and this item's density.
    by_work: Vec<(Micros, f64, f64)>,
    /// What the items that are left make beyond the multipliers on their time, and beyond overtime.
    excess: f64,
    overtime_excess: f64,
}

/// Fills a VM densest first, as far as the items' horizons allow. Reports each item, the work it
/// got, and the horizon that stopped it.
pub fn fill(
    items: &[Item],
    order: &[usize],
    start: Micros,
    whole: bool,
    mut report: impl FnMut(&Item, Micros, Micros),
) {
    let mut room: Vec<Micros> = items.iter().map(|item| (item.horizon - start).max(0)).collect();
    for item in order.iter().map(|&index| &items[index]) {
        let later = || (0..items.len()).filter(|&other| items[other].horizon >= item.horizon);
        let Some(tightest) = later().min_by_key(|&other| (room[other], -items[other].horizon)) else { continue };
        let work = item.size().min(room[tightest]);
        let work = if whole { work - work % item.latency } else { work };
        if work > 0 {
            later().for_each(|other| room[other] -= work);
        }
        report(item, work, items[tightest].horizon);
    }
}

impl CompletionBound {
    pub fn new(items: &[Item], start: Micros, overtime: f64) -> Self {
        let mut densest_first: Vec<usize> = (0..items.len()).collect();
        densest_first.sort_by(|&a, &b| items[b].density.total_cmp(&items[a].density));
        // Time is worth the density of the best item that was turned away for lack of it.
        let mut multipliers: Vec<(Micros, f64, f64)> = Vec::new();
        fill(items, &densest_first, start, false, |item, work, stopped_at| {
            if work < item.size() && item.density > 0.0 && multipliers.last().is_none_or(|last| stopped_at > last.0) {
                multipliers.push((stopped_at, 0.0, item.density.min(overtime)));
            }
        });
        multipliers.reverse();
        for index in 1..multipliers.len() {
            let (time, worth, multiplier) = multipliers[index - 1];
            multipliers[index].1 = worth + multiplier * (time - multipliers[index].0) as f64;
        }
        let multiplier_at =
            |time: Micros| multipliers.iter().rfind(|entry| entry.0 >= time).map_or(0.0, |entry| entry.2);
        let item_multipliers = items.iter().map(|item| multiplier_at(item.horizon)).collect();
        Self {
            densest_first,
            multipliers,
            item_multipliers,
            overtime,
            horizon: 0,
            by_work: Vec::new(),
            excess: 0.0,
            overtime_excess: 0.0,
        }
    }

    pub fn densest_first(&self) -> &[usize] {
        &self.densest_first
    }

    /// Takes stock of the items whose counts are not yet decided.
    pub fn survey(&mut self, items: &[Item]) {
        self.by_work.clear();
        (self.horizon, self.excess, self.overtime_excess) = (0, 0.0, 0.0);
        let (mut work, mut profit) = (0, 0.0);
        for &index in self.densest_first.iter().filter(|&&index| items[index].count > 0) {
            let item = &items[index];
            let (size, density) = (item.size() as f64, item.density.max(0.0));
            self.by_work.push((work, profit, density));
            (work, profit) = (work + item.size(), profit + density * size);
            self.horizon = self.horizon.max(item.horizon);
            self.excess += (density - self.item_multipliers[index]).max(0.0) * size;
            self.overtime_excess += (density - self.overtime).max(0.0) * size;
        }
        self.by_work.push((work, profit, 0.0));
    }

    /// Where [`Self::after`] starts looking.
    pub fn cursor(&self) -> (usize, usize) {
        (self.by_work.len() - 1, self.multipliers.len())
    }

    /// The calls that share a cursor must come in order of time.
    #[inline]
    pub fn after(&self, clock: Micros, (denser, later): &mut (usize, usize)) -> f64 {
        let room = self.horizon - clock;
        if room <= 0 {
            return self.overtime_excess;
        }
        while self.by_work[*denser].0 > room {
            *denser -= 1;
        }
        while *later > 0 && self.multipliers[*later - 1].0 <= clock {
            *later -= 1;
        }
        let (work, profit, density) = self.by_work[*denser];
        let by_work = profit + density * (room - work) as f64 + self.overtime_excess;
        let step = self.multipliers[..*later].last();
        by_work.min(
            self.excess + step.map_or(0.0, |&(time, worth, multiplier)| worth + multiplier * (time - clock) as f64),
        )
    }
}
