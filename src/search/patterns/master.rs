//! Column generation: solves the covering program over all patterns, and proves its value.

use super::columns::{Column, Measure, Pool, Rows, has_tails};
use super::lp::{self, Dual, Entries};
use super::pricing::Market;
use crate::problem::{Instance, Meter, Plan, Target, Vm, price};
use crate::search::bound;
use crate::search::pace::Pace;

/// In the program's units a typical VM costs this, and falling short of a row costs `FORBIDDEN`.
const TYPICAL_VM: f64 = 10.0;
const FORBIDDEN: f64 = 1e4;
/// Rounds over which progress is judged.
const PATIENCE: usize = 12;
const NARROW_BEAM: usize = 64;
const WIDE_BEAM: usize = 32_768;

/// How far column generation goes on once its gains are small against the distance to the cutoff.
#[derive(Clone, Copy, PartialEq)]
pub enum Care {
    Dive,
    Branch,
    Proof,
}

pub struct Master {
    pub pool: Pool,
    /// Money for each unit of cost in the program.
    unit: f64,
    /// A difference in money that is not worth any work.
    pub gap: f64,
    pub care: Care,
}

#[derive(Default)]
pub struct Relaxed {
    /// Holds for every plan cheaper than the cutoff.
    pub bound: f64,
    /// The columns in use, with their amounts; empty if the bound reached the cutoff.
    pub used: Vec<(usize, f64)>,
    /// The columns worth starting a similar program from.
    pub basis: Vec<usize>,
    /// Whether haste left the bound short of what the program could prove.
    pub was_cut_short: bool,
    /// The cost of the cover in `used`.
    pub value: f64,
    /// Its prices by row, in money.
    pub prices: Vec<f64>,
}

impl Relaxed {
    pub fn measure(&self, instance: &Instance, pool: &Pool, measure: Measure) -> f64 {
        self.used.iter().map(|&(column, amount)| amount * measure.of(instance, &pool.columns[column])).sum()
    }
}

/// A pool column as one program sees it.
struct Entry {
    column: usize,
    cost: f64,
    entries: Entries,
    is_active: bool,
}

impl Entry {
    fn surplus(&self, prices: &[f64]) -> f64 {
        self.entries.iter().map(|&(row, value)| prices[row] * value).sum::<f64>() - self.cost
    }
}

struct Program<'a> {
    instance: &'a Instance,
    rows: &'a Rows,
    lp_rows: Vec<lp::Row>,
    demand: Vec<u64>,
    unit: f64,
    entries: Vec<Entry>,
    dual: Option<Dual>,
    active: usize,
    nonzeros: usize,
}

impl Master {
    pub fn new(instance: &Instance, known: &Plan) -> Self {
        let cost = price(instance, known).total() - instance.unavoidable.money;
        let typical = if cost > 0.0 { cost / known.vm_count() as f64 } else { 1.0 };
        Self { pool: Pool::default(), unit: typical / TYPICAL_VM, gap: 0.0, care: Care::Branch }
    }

    /// Columns that make a program feasible from its first round: the known plan's, each class on
    /// VMs of its own, and the tails.
    pub fn seed(&mut self, instance: &Instance, known: &Plan) -> Vec<usize> {
        let mut basis = self.pool.add_plan(instance, known);
        let pace = Pace::new(instance);
        for class in instance.present() {
            let Some(vm_type) = pace.opening_type(class, instance.counts[class] - 1, &vec![0; instance.types()]) else {
                continue;
            };
            let fitting =
                (pace.steady(class) - instance.vm_types[vm_type].boot_time) / instance.latency(class, vm_type);
            let mut vm = Vm::new(vm_type);
            vm.push(class, (fitting.max(1) as u64).min(instance.counts[class]));
            basis.push(self.pool.add(Column::pattern(instance, vm)));
            for vm_type in instance.types_running(class).filter(|_| has_tails(instance)) {
                self.pool.add(Column::tail(instance, class, vm_type));
            }
        }
        basis
    }

    /// Stops early once the bound comes within the gap of `cutoff`.
    pub fn solve(
        &mut self,
        instance: &Instance,
        rows: &Rows,
        basis: &[usize],
        cutoff: f64,
        meter: &mut Meter,
    ) -> Relaxed {
        let mut program = Program::new(instance, rows, self.unit, &mut self.pool, basis, meter);
        let mut relaxed = Relaxed { bound: f64::NEG_INFINITY, ..Relaxed::default() };
        // The prices behind the best bound. Pricing near them keeps the duals from swinging.
        let mut centre: Option<Vec<f64>> = None;
        let (mut beam, mut wide, mut prices, mut values) = (NARROW_BEAM, NARROW_BEAM, Vec::new(), Vec::new());
        for round in 0_usize.. {
            let Some(current) = program.optimize(meter) else { break };
            prices = current;
            let value = self.unit * dot(&program.lp_rows, &prices);
            if value - relaxed.bound <= self.gap / 4.0 || meter.is_spent() {
                break;
            }
            values.push(value);
            relaxed.value = value;
            let progress = values[round.saturating_sub(PATIENCE)] - value;
            let is_stalled = round >= PATIENCE && progress < (cutoff - value).abs().max(self.gap) / 100.0;
            let (unsure, is_close) = (value - relaxed.bound, value - relaxed.bound < 0.01 * value);
            let is_enough = match self.care {
                Care::Dive => is_stalled || unsure < (cutoff - value) / 20.0,
                Care::Branch => is_close && (is_stalled || unsure < (cutoff - value) / 20.0),
                Care::Proof => false,
            };
            if is_enough {
                relaxed.was_cut_short = true;
                break;
            }
            let mut added = false;
            for pull in [0.8, 0.0].into_iter().skip(usize::from(centre.is_none())) {
                let near = centre.as_ref().unwrap_or(&prices);
                let asked: Vec<f64> =
                    near.iter().zip(&prices).map(|(near, now)| pull * near + (1.0 - pull) * now).collect();
                let (columns, bound) =
                    program.price(&self.pool, &asked, cutoff, beam, round % 4 == 0 || pull > 0.0, meter);
                if let Some(bound) = bound.filter(|&bound| bound > relaxed.bound) {
                    relaxed.bound = bound;
                    centre = Some(asked);
                }
                for column in columns {
                    added |= program.admit(&mut self.pool, column).is_some_and(|entry| entry.surplus(&prices) > 1e-8);
                }
                if added {
                    break;
                }
            }
            if relaxed.bound >= cutoff - self.gap {
                return relaxed;
            }
            let widest = if self.care == Care::Dive { NARROW_BEAM * 8 } else { WIDE_BEAM };
            if !added && (beam >= widest || value - relaxed.bound <= self.gap / 4.0) {
                relaxed.was_cut_short = beam < WIDE_BEAM && value - relaxed.bound > self.gap / 4.0;
                break;
            }
            // Wide searches are for proof, so they come only when narrow ones stop paying.
            let is_due = !added || (is_stalled && round % PATIENCE == 0);
            wide = if is_due && (beam > NARROW_BEAM || wide == NARROW_BEAM || added) {
                (wide * 8).min(widest)
            } else {
                wide
            };
            beam = if is_due { wide } else { NARROW_BEAM };
        }
        if !prices.is_empty() {
            (relaxed.used, relaxed.basis) = program.primal(&prices, meter);
            relaxed.prices = prices.iter().map(|price| price * self.unit).collect();
        }
        relaxed
    }
}

fn dot(rows: &[lp::Row], prices: &[f64]) -> f64 {
    rows.iter().zip(prices).map(|(row, price)| row.need * price).sum()
}

impl<'a> Program<'a> {
    fn new(
        instance: &'a Instance,
        rows: &'a Rows,
        unit: f64,
        pool: &mut Pool,
        basis: &[usize],
        meter: &mut Meter,
    ) -> Self {
        let demand = rows.demand(instance.classes());
        let lp_row = |(index, row): (usize, &super::columns::Constraint)| lp::Row {
            need: row.need,
            shortfall_cost: if demand.get(index) == Some(&0) {
                0.0
            } else {
                row.shortfall_cost.map_or(FORBIDDEN, |cost| (cost / unit).min(FORBIDDEN))
            },
        };
        let lp_rows = rows.0.iter().enumerate().map(lp_row).collect();
        let mut program =
            Self { instance, rows, lp_rows, demand, unit, entries: Vec::new(), dual: None, active: 0, nonzeros: 0 };
        let basis: Vec<usize> = basis.iter().map(|&column| program.trimmed(pool, column)).collect();
        for (index, column) in pool.columns.iter().enumerate() {
            if program.allows(column) {
                program.entries.push(program.entry(index, column));
            }
        }
        meter.spend(pool.columns.len() + program.entries.iter().map(|entry| 8 + entry.entries.len()).sum::<usize>());
        for column in basis {
            if let Ok(position) = program.entries.binary_search_by_key(&column, |entry| entry.column) {
                program.entries[position].is_active = true;
            }
        }
        program
    }

    /// The column without the queries that are no longer wanted.
    fn trimmed(&self, pool: &mut Pool, index: usize) -> usize {
        let column = &pool.columns[index];
        if column.is_tail || self.allows(column) {
            return index;
        }
        let (mut vm, mut wanted) = (Vm::new(column.vm.vm_type), self.demand.clone());
        for run in &column.vm.queue {
            let count = run.count.min(wanted[run.class]);
            wanted[run.class] -= count;
            vm.push(run.class, count);
        }
        pool.add(Column::pattern(self.instance, vm))
    }

    fn allows(&self, column: &Column) -> bool {
        let on_time = match self.instance.reachable {
            Target::Rank { deadline, .. } => column.end <= deadline || column.vm.queue.is_empty(),
            _ => true,
        };
        on_time && column.cost.is_finite() && column.held.iter().all(|run| run.count <= self.demand[run.class])
    }

    fn entry(&self, index: usize, column: &Column) -> Entry {
        Entry {
            column: index,
            cost: column.cost / self.unit,
            entries: self.rows.entries(self.instance, column),
            is_active: false,
        }
    }

    /// Makes a new column known to the program.
    fn admit(&mut self, pool: &mut Pool, column: Column) -> Option<&Entry> {
        let known = pool.columns.len();
        let index = pool.add(column);
        (index == known).then(|| {
            self.entries.push(self.entry(index, &pool.columns[index]));
            &self.entries[self.entries.len() - 1]
        })
    }

    /// The prices that are optimal over every known column, or as far as the work limit goes.
    fn optimize(&mut self, meter: &mut Meter) -> Option<Vec<f64>> {
        let mut failures = 0;
        loop {
            let Some(dual) = self.dual.take().or_else(|| self.rebuild(failures, meter)) else {
                failures += 1;
                if failures > 3 {
                    return None;
                }
                continue;
            };
            let prices = dual.prices(&self.lp_rows);
            meter.spend(self.entries.len() * (1 + self.nonzeros / self.active.max(1) / 8));
            let waiting = self.entries.iter().enumerate().filter(|(_, entry)| !entry.is_active);
            let best = waiting.map(|(index, entry)| (index, entry.surplus(&prices))).max_by(|a, b| a.1.total_cmp(&b.1));
            let Some((index, _)) = best.filter(|&(_, surplus)| surplus > 1e-8 && !meter.is_spent()) else {
                self.dual = Some(dual);
                return Some(prices);
            };
            if self.active > 3 * self.lp_rows.len() + 30 {
                self.retire_slack_columns(&prices);
            } else {
                let entry = &self.entries[index];
                self.dual = dual.with_column(entry.cost, &entry.entries);
                self.active += 1;
                self.nonzeros += entry.entries.len();
                meter.spend(400 + 30 * self.active + 6 * self.nonzeros);
            }
            self.entries[index].is_active = true;
        }
    }

    fn retire_slack_columns(&mut self, prices: &[f64]) {
        let mut active: Vec<&mut Entry> = self.entries.iter_mut().filter(|entry| entry.is_active).collect();
        active.sort_by(|a, b| b.surplus(prices).total_cmp(&a.surplus(prices)));
        active.into_iter().skip(2 * self.lp_rows.len()).for_each(|entry| entry.is_active = false);
    }

    /// After a numerical failure, slightly different costs lead the solver down another path.
    fn rebuild(&mut self, failures: usize, meter: &mut Meter) -> Option<Dual> {
        let active = self.entries.iter().filter(|entry| entry.is_active && !entry.entries.is_empty());
        (self.active, self.nonzeros) =
            active.clone().fold((0, 0), |(count, nonzeros), entry| (count + 1, nonzeros + entry.entries.len()));
        meter.spend(500 + (10 + self.lp_rows.len()) * (4 * self.active + self.nonzeros / 2));
        let jitter = |entry: &Entry| 1.0 + 1e-10 * (failures.pow(3) * (entry.column * 7919 % 101)) as f64;
        Dual::solve(&self.lp_rows, active.map(|entry| (entry.cost * jitter(entry), &entry.entries)))
    }

    /// New patterns at these prices, and the bound that the prices prove.
    fn price(
        &self,
        pool: &Pool,
        prices: &[f64],
        cutoff: f64,
        beam: usize,
        prove: bool,
        meter: &mut Meter,
    ) -> (Vec<Column>, Option<f64>) {
        let instance = self.instance;
        let in_money: Vec<f64> = prices.iter().map(|price| price * self.unit).collect();
        let market =
            Market { instance, rows: self.rows, prices: &in_money, demand: &self.demand, noise: 1e-8 * self.unit };
        let (mut columns, mut surpluses) = (Vec::new(), Some(Vec::new()));
        for vm_type in 0..instance.types() {
            if self.most_vms(vm_type) < 0.5 && self.rows.0.iter().all(|row| row.measure != Measure::Places(vm_type)) {
                surpluses.iter_mut().for_each(|all| all.push(0.0));
                continue;
            }
            // A type gets a wider search only while the doubt about it is far above its best pattern.
            let mut width = NARROW_BEAM;
            let priced = loop {
                let priced = market.price(vm_type, width, prove || beam > NARROW_BEAM, meter);
                let found = priced.columns.iter().map(|column| market.surplus(column)).fold(market.noise, f64::max);
                if width >= beam || meter.is_spent() || priced.most_surplus.is_none_or(|most| most <= 1.5 * found) {
                    break priced;
                }
                width *= 8;
            };
            columns.extend(priced.columns);
            surpluses = surpluses.zip(priced.most_surplus).map(|(mut all, surplus)| {
                all.push(surplus.max(0.0));
                all
            });
        }
        let mut tail_surplus = vec![0.0_f64; instance.classes()];
        for entry in self.entries.iter().filter(|entry| pool.columns[entry.column].is_tail) {
            let class = pool.columns[entry.column].vm.queue[0].class;
            tail_surplus[class] = tail_surplus[class].max(entry.surplus(prices) * self.unit);
        }
        let tails: f64 = tail_surplus.iter().zip(&self.demand).map(|(surplus, &count)| surplus * count as f64).sum();
        let value = self.unit * dot(&self.lp_rows, prices);
        (columns, surpluses.map(|surpluses| value - tails - self.most_total_surplus(&surpluses, cutoff)))
    }

    /// The most patterns of a type that a plan can have, with those of its empty slots.
    fn most_vms(&self, vm_type: usize) -> f64 {
        let limits =
            self.rows.0.iter().filter(|row| {
                row.weight < 0.0 && [Measure::Vms(None), Measure::Vms(Some(vm_type))].contains(&row.measure)
            });
        let real_vms = limits.map(|row| (-row.need).max(0.0)).fold(self.demand.iter().sum::<u64>() as f64, f64::min);
        real_vms * self.instance.slots(vm_type) as f64
    }

    /// The most surplus that the VMs of a plan cheaper than `cutoff` can add up to, given each
    /// type's most: their number is limited by the rows, by their overheads and by their bills.
    fn most_total_surplus(&self, surpluses: &[f64], cutoff: f64) -> f64 {
        let instance = self.instance;
        let running: f64 = self
            .demand
            .iter()
            .enumerate()
            .map(|(class, &count)| count as f64 * instance.least_running_cost(class))
            .sum();
        let within = |money: f64, each_costs: &dyn Fn(usize) -> f64| {
            let ratios = surpluses
                .iter()
                .enumerate()
                .filter(|(_, surplus)| **surplus > 0.0)
                .map(|(vm_type, surplus)| surplus / each_costs(vm_type));
            ratios.fold(0.0, f64::max) * money.max(1e-300)
        };
        let by_rows: f64 =
            surpluses.iter().enumerate().map(|(vm_type, surplus)| surplus * self.most_vms(vm_type)).sum();
        let by_overhead = within((cutoff - running).max(1e-12 * bound::floor(instance)), &|vm_type| {
            instance.vm_types[vm_type].overhead()
        });
        by_rows.min(by_overhead).min(within(cutoff, &|vm_type| instance.vm_types[vm_type].bill(0)))
    }

    /// Only columns that the prices pay for in full can be in an optimal cover.
    fn primal(&self, prices: &[f64], meter: &mut Meter) -> (Vec<(usize, f64)>, Vec<usize>) {
        let tight: Vec<&Entry> = self
            .entries
            .iter()
            .filter(|entry| entry.is_active && entry.surplus(prices) > -1e-5 * (1.0 + entry.cost))
            .collect();
        meter.spend(
            500 + (10 + self.lp_rows.len()) * tight.iter().map(|entry| 4 + entry.entries.len() / 2).sum::<usize>(),
        );
        let amounts =
            lp::primal(&self.lp_rows, tight.iter().map(|entry| (entry.cost, &entry.entries))).unwrap_or_default();
        let used = tight
            .iter()
            .zip(amounts)
            .filter(|(_, amount)| *amount > 1e-9)
            .map(|(entry, amount)| (entry.column, amount));
        (used.collect(), tight.iter().map(|entry| entry.column).collect())
    }
}
