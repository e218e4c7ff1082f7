//! Where one goal stands, and the price that this puts on delay.
//!
//! Under a max or per-query goal that price is the penalty itself. An average or percentile goal is
//! shared: each query adds its part of the allowance to a balance, and takes out what it uses. No one
//! query has a penalty there, so the ledger sets a price on the allowance, as a Lagrange multiplier
//! would. The price rises exponentially as the balance falls, which steers the fleet to where the goal
//! is just met. It never passes what the penalty would charge, so a cheap penalty is paid.

use std::collections::VecDeque;

use super::delay::{DelayPrice, Delays, Rates};
use crate::problem::duration::HOUR;
use crate::problem::{Catalog, Goal, Metric, Micros, SECOND, VmType};

/// Among plans of equal cost the quickest wins, as response time costs this share of rent.
const HASTE: f64 = 1e-4;
/// A hard goal puts no price on lateness. Here a second of it is worth this many of rent.
const HARD_LATENESS: f64 = 300.0;
/// The same for a second on a mean or a percentile, which many queries share.
const HARD_SHARED_LATENESS: f64 = 10_000.0;
/// And a miss is worth this many VMs that are held for a whole deadline.
const HARD_MISS: f64 = 10.0;
/// Where VMs start for free, prices are scaled as if that cost this share of a deadline's rent.
const LEAST_OVERHEAD: f64 = 0.01;
/// The usual price of a deadline's worth of response time, in start-ups.
const AVERAGE_PRICE: f64 = 0.025;
/// The fall in the balance that multiplies the price by e, in deadlines times the root of the window.
const AVERAGE_SCALE: f64 = 1.2;
/// The usual price of a late query, in start-ups.
const PERCENTILE_PRICE: f64 = 0.25;
/// The fall that multiplies the price by e, in roots of the late queries that the window allows.
const PERCENTILE_SCALE: f64 = 2.0;
/// Being late by a deadline counts for this many more misses, so that no query waits for ever.
const PERCENTILE_LATENESS: f64 = 1.0;
/// Late responses are taken to spread over this share of the deadline.
const PERCENTILE_TAIL: f64 = 0.25;
/// The balance, in those falls, at which the usual price holds. It is kept back for a bad spell.
const RESERVE: f64 = 1.5;
/// The reserve is larger if need be, so that with a full window and no balance left, the price
/// is this share of the penalty.
const PRICE_AT_ZERO: f64 = 0.5;
/// How many falls the price may follow, downwards and upwards.
const STEPS_DOWN: f64 = 4.0;
/// Upwards it stops sooner at the penalty, unless that is steep.
const STEPS_UP: f64 = 6.0;
/// The share of the penalty that a queue pays for overdrawing the balance. Later queries
/// mostly make it up.
const OVERDRAFT: f64 = 0.1;
/// The share of what the goal has to spare that is counted on hours ahead. One burst may use up the rest.
const LASTING_SPARE: f64 = 0.3;
/// The first few queries are not judged alone, as each would be worth many VMs.
const FEWEST_QUERIES: usize = 100;

#[derive(Clone, Copy, Default)]
enum Measure {
    /// Each query has its own deadline, and there is no balance.
    #[default]
    Each,
    /// The balance is in microseconds of response time.
    Average,
    /// The balance is in late queries.
    Percentile { fraction: f64 },
}

#[derive(Default)]
pub struct Ledger {
    measure: Measure,
    /// The shortest deadline.
    deadline: f64,
    /// The goal's penalty, or what stands in for that of a hard goal.
    per_micro: f64,
    per_miss: f64,
    /// The scale of prices: a microsecond of the cheapest slot that is not free, and the cost of starting one.
    rent: f64,
    overhead: f64,
    pub window: usize,
    /// What each finished query in the window added to the balance, and the sum of that.
    entries: VecDeque<f64>,
    in_window: f64,
    /// What queries that have left the window went over by, until later ones make it up. So the goal also holds over
    /// a whole run.
    debt: f64,
    /// What the running queries are expected to add.
    running: f64,
    /// The same for the queries that wait where no further VM can help them.
    pub pledged: f64,
}

/// What stands in for the penalty of missing a hard deadline that is this far off.
fn hard_miss(vm_types: &[VmType], overhead: f64, allowed: Micros) -> f64 {
    HARD_MISS * vm_types.iter().map(|vm| vm.bill(vm.lead_time() + allowed)).fold(overhead, f64::max)
}

impl Ledger {
    pub fn new(catalog: &Catalog, goal: &Goal, shortest_deadline: Option<Micros>, window: usize) -> Self {
        let measure = match goal.metric {
            Metric::Max { .. } | Metric::PerQuery { .. } => Measure::Each,
            Metric::Average { .. } => Measure::Average,
            Metric::Percentile { fraction, .. } => Measure::Percentile { fraction },
        };
        let deadline = shortest_deadline.unwrap_or(HOUR).max(1);
        let costs = |of: &dyn Fn(&VmType) -> f64| {
            catalog.vm_types.iter().map(of).filter(|&cost| cost > 0.0).collect::<Vec<_>>()
        };
        let least = |of: &dyn Fn(&VmType) -> f64| costs(of).into_iter().reduce(f64::min);
        let rent = least(&VmType::slot_price_per_micro).or(least(&|vm| vm.share().startup_cost / deadline as f64));
        // Where everything is free, any scale will do.
        let rent = rent.unwrap_or(1.0 / HOUR as f64);
        let overhead =
            least(&|vm| vm.share().bill(vm.lead_time())).unwrap_or(0.0).max(LEAST_OVERHEAD * rent * deadline as f64);
        let (mut per_micro, mut per_miss) = (goal.penalty_per_second / SECOND as f64, goal.penalty_per_miss);
        if goal.penalty().is_hard() {
            let weight = if let Measure::Each = measure { HARD_LATENESS } else { HARD_SHARED_LATENESS };
            per_micro = weight * costs(&VmType::price_per_micro).into_iter().fold(rent, f64::max);
            per_miss = hard_miss(&catalog.vm_types, overhead, deadline);
        }
        Self { measure, deadline: deadline as f64, per_micro, per_miss, rent, overhead, window, ..Self::default() }
    }

    /// Under a hard goal, the price of missing a deadline that is not the goal's.
    pub fn hard_miss(&self, vm_types: &[VmType], allowed: Micros) -> f64 {
        hard_miss(vm_types, self.overhead * (allowed as f64 / self.deadline).min(1.0), allowed)
    }

    pub fn is_shared(&self) -> bool {
        !matches!(self.measure, Measure::Each)
    }

    fn entry_rates(&self) -> Rates {
        match self.measure {
            Measure::Each => Rates::default(),
            Measure::Average => Rates { query: self.deadline, response: -1.0, ..Rates::default() },
            Measure::Percentile { fraction } => Rates { query: 1.0 - fraction, miss: -1.0, ..Rates::default() },
        }
    }

    /// What these queries add to the balance.
    pub fn entry(&self, delays: Delays) -> f64 {
        self.entry_rates().of(delays)
    }

    /// Counts the entry that a running query is expected to make, or with its negative takes that back.
    pub fn expect(&mut self, entry: f64) {
        self.running += entry;
    }

    pub fn finish(&mut self, response: Micros, allowed: Micros) {
        let entry = self.entry(Delays::of(response, allowed));
        self.entries.push_back(entry);
        self.in_window += entry;
        while self.entries.len() > self.window {
            let oldest = self.entries.pop_front().unwrap_or(0.0);
            self.in_window -= oldest;
            self.debt = (self.debt - oldest).clamp(0.0, self.entry_rates().query * self.window as f64);
        }
    }

    pub fn balance(&self) -> f64 {
        self.in_window + self.running - self.debt
    }

    /// The number of queries that the goal is judged on, once `more` have finished.
    pub fn queries(&self, more: usize) -> usize {
        self.entries.len() + more
    }

    /// Prices for a queue of this length, whose `own` pledges are left out.
    pub fn delay_price(&self, queued: usize, own: f64) -> DelayPrice {
        let others = self.pledged - own;
        let delay_price = self.price_at(self.balance() + others, queued);
        // A deficit from before is mended slowly, by the price. One that is only pledged can still be prevented.
        DelayPrice { spare: self.balance().max(0.0) + others, ..delay_price }
    }

    /// The price of delays that are hours ahead.
    pub fn rates_ahead(&self) -> Rates {
        self.price_at(self.balance().min(LASTING_SPARE * self.balance()), 0).rates
    }

    /// The price of delays that would come too fast to be steered by, so that nothing to spare is counted on.
    pub fn rates_unspared(&self) -> Rates {
        self.price_at(self.balance().min(0.0), 0).rates
    }

    fn price_at(&self, balance: f64, queued: usize) -> DelayPrice {
        let (queries, window) = (self.queries(queued).max(FEWEST_QUERIES) as f64, self.window.max(queued) as f64);
        // For one unit of the balance: the delays that it is made of, its usual price and its penalty.
        // `scale` is the fall in the balance that multiplies the price by e, and follows its noise.
        let (unit, usual, penalty, scale) = match self.measure {
            Measure::Each => {
                let rates =
                    Rates { query: 0.0, response: HASTE * self.rent, miss: self.per_miss, lateness: self.per_micro };
                return DelayPrice { rates, ..DelayPrice::default() };
            }
            Measure::Average => (
                Rates { response: 1.0, ..Rates::default() },
                AVERAGE_PRICE * self.overhead / self.deadline,
                self.per_micro / queries,
                AVERAGE_SCALE * self.deadline * window.sqrt(),
            ),
            Measure::Percentile { fraction } => (
                Rates { miss: 1.0, lateness: PERCENTILE_LATENESS / self.deadline, ..Rates::default() },
                PERCENTILE_PRICE * self.overhead,
                // One miss too many moves the percentile by about the gap between two late responses.
                self.per_micro * PERCENTILE_TAIL * self.deadline / ((1.0 - fraction) * queries + 1.0),
                PERCENTILE_SCALE * ((1.0 - fraction) * window + 1.0).sqrt(),
            ),
        };
        let most = penalty + self.per_miss / scale;
        // The penalty as it will be once the window is full, and as far as it is.
        let ultimate = penalty * queries / window.max(queries) * self.entries.len() as f64 / window;
        let reserve = RESERVE.max((PRICE_AT_ZERO * ultimate / usual).ln());
        let steps = (reserve - balance / scale).clamp(-STEPS_DOWN, STEPS_UP);
        let price = (usual.min(most) * steps.exp()).min(most);
        let response = HASTE * self.rent + price * unit.response;
        let rates = Rates { query: 0.0, response, miss: price * unit.miss, lateness: price * unit.lateness };
        DelayPrice { rates, entries: self.entry_rates(), spare: 0.0, overdraft: OVERDRAFT * most }
    }
}
