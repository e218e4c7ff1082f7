//! Bounds the profit that a partly built queue can still make, as if queries could be split.

use crate::problem::Micros;

#[derive(Clone, Copy)]
pub struct Item {
    pub class: usize,
    pub count: u64,
    pub latency: Micros,
    pub due: Micros,
    /// Gain less running cost, for each microsecond.
    pub density: f64,
    /// It profits nothing to finish after this.
    pub horizon: Micros,
}

impl Item {
    fn size(&self) -> Micros {
        self.latency * self.count as Micros
    }
}

/// Two bounds, of which the lower counts. One fills the time that is left densest first, and is
/// tight under a common deadline. The other puts a price on time, and is tight under many.
pub struct Outlook {
    densest_first: Vec<usize>,
    /// Latest first: a time, the worth of all time after it, and the price of time before it.
    prices: Vec<(Micros, f64, f64)>,
    /// By item, the price of time at its horizon.
    item_prices: Vec<f64>,
    /// The price at which more time can be bought.
    overtime: f64,

    horizon: Micros,
    /// Densest first: the work and profit of all denser items, and this item's density.
    by_work: Vec<(Micros, f64, f64)>,
    /// What the items that are left make beyond the price of their time, and beyond overtime.
    surplus: f64,
    overtime_surplus: f64,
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

impl Outlook {
    pub fn new(items: &[Item], start: Micros, overtime: f64) -> Self {
        let mut densest_first: Vec<usize> = (0..items.len()).collect();
        densest_first.sort_by(|&a, &b| items[b].density.total_cmp(&items[a].density));
        // Time is worth the density of the best item that was turned away for lack of it.
        let mut prices: Vec<(Micros, f64, f64)> = Vec::new();
        fill(items, &densest_first, start, false, |item, work, stopped_at| {
            if work < item.size() && item.density > 0.0 && prices.last().is_none_or(|last| stopped_at > last.0) {
                prices.push((stopped_at, 0.0, item.density.min(overtime)));
            }
        });
        prices.reverse();
        for index in 1..prices.len() {
            let (time, worth, price) = prices[index - 1];
            prices[index].1 = worth + price * (time - prices[index].0) as f64;
        }
        let price_at = |time: Micros| prices.iter().rfind(|entry| entry.0 >= time).map_or(0.0, |entry| entry.2);
        let item_prices = items.iter().map(|item| price_at(item.horizon)).collect();
        Self {
            densest_first,
            prices,
            item_prices,
            overtime,
            horizon: 0,
            by_work: Vec::new(),
            surplus: 0.0,
            overtime_surplus: 0.0,
        }
    }

    pub fn densest_first(&self) -> &[usize] {
        &self.densest_first
    }

    /// Takes stock of the items whose counts are not yet decided.
    pub fn survey(&mut self, items: &[Item]) {
        self.by_work.clear();
        (self.horizon, self.surplus, self.overtime_surplus) = (0, 0.0, 0.0);
        let (mut work, mut profit) = (0, 0.0);
        for &index in self.densest_first.iter().filter(|&&index| items[index].count > 0) {
            let item = &items[index];
            let (size, density) = (item.size() as f64, item.density.max(0.0));
            self.by_work.push((work, profit, density));
            (work, profit) = (work + item.size(), profit + density * size);
            self.horizon = self.horizon.max(item.horizon);
            self.surplus += (density - self.item_prices[index]).max(0.0) * size;
            self.overtime_surplus += (density - self.overtime).max(0.0) * size;
        }
        self.by_work.push((work, profit, 0.0));
    }

    pub fn after(&self, clock: Micros) -> f64 {
        let room = self.horizon - clock;
        if room <= 0 {
            return self.overtime_surplus;
        }
        let (work, profit, density) = self.by_work[self.by_work.partition_point(|entry| entry.0 <= room) - 1];
        let by_work = profit + density * (room - work) as f64 + self.overtime_surplus;
        let step = self.prices[..self.prices.partition_point(|entry| entry.0 > clock)].last();
        by_work.min(self.surplus + step.map_or(0.0, |&(time, worth, price)| worth + price * (time - clock) as f64))
    }
}
