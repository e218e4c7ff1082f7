//! The restricted master program, which has only the patterns that are known, and the Lagrangian bound of its duals.

use super::columns::{Column, Measure, Pool, Rows};
use super::pricing::PricingProblem;
use crate::problem::{Instance, Meter, Target, Vm, VmType};
use crate::search::bound;
use crate::search::cases::FORBIDDEN;
use crate::search::simplex::{Row, Simplex};

/// The labels that pricing keeps at first, which nearly always finds a good pattern, and the factor by which that grows.
pub const NARROW_BEAM: usize = 64;
pub const WIDENING: usize = 8;
/// A type gets a wider search only while its bound on the reduced cost is this many times that of its best pattern.
const WORTH_WIDENING: f64 = 1.5;
/// In the program's units, a reduced cost that is nearer to zero than this is rounding error.
const NOISE: f64 = 1e-8;
/// A column whose reduced cost is within this share of its cost could be in the solution.
const TIGHT: f64 = 1e-5;

pub struct Program<'a> {
    instance: &'a Instance,
    rows: &'a Rows,
    demand: Vec<u64>,
    /// Money for each unit of cost in the simplex.
    unit: f64,
    simplex: Simplex,
    /// Each column's number in the pool and in the simplex, in the order of both.
    columns: Vec<(usize, usize)>,
}

impl<'a> Program<'a> {
    /// Takes every column of the pool that the rows allow, and tries those of `basis` first.
    pub fn new(
        instance: &'a Instance,
        rows: &'a Rows,
        unit: f64,
        pool: &mut Pool,
        basis: &[usize],
        meter: &mut Meter,
    ) -> Self {
        let (demand, mut simplex) = (rows.demand(instance.kinds()), Simplex::default());
        for (index, row) in rows.0.iter().enumerate() {
            let cost = row.shortfall_cost.map_or(FORBIDDEN, |cost| (cost / unit).min(FORBIDDEN));
            let shortfall_cost = if demand.get(index) == Some(&0) { 0.0 } else { cost };
            simplex.add_row(Row { need: row.need, shortfall_cost }, []);
        }
        let mut program = Self { instance, rows, demand, unit, simplex, columns: Vec::new() };
        let basis: Vec<usize> = basis.iter().map(|&column| program.trimmed(pool, column)).collect();
        for (index, column) in pool.columns.iter().enumerate() {
            if program.allows(column) {
                program.add(index, column);
                meter.spend(8 + column.held.len());
            }
        }
        meter.spend(pool.columns.len());
        for column in basis {
            if let Ok(position) = program.columns.binary_search_by_key(&column, |&(index, _)| index) {
                program.simplex.suggest(program.columns[position].1);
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
            let count = run.count.min(wanted[run.kind]);
            wanted[run.kind] -= count;
            vm.push(run.kind, count);
        }
        pool.add(Column::pattern(self.instance, vm))
    }

    fn allows(&self, column: &Column) -> bool {
        let on_time = match self.instance.reachable {
            Target::Rank { deadline, .. } => column.end <= deadline || column.vm.queue.is_empty(),
            _ => true,
        };
        on_time && column.cost.is_finite() && column.held.iter().all(|run| run.count <= self.demand[run.kind])
    }

    fn add(&mut self, index: usize, column: &Column) -> usize {
        let number = self.simplex.add_column(column.cost / self.unit, self.rows.entries(self.instance, column));
        self.columns.push((index, number));
        number
    }

    fn in_units(&self, duals: &[f64]) -> Vec<f64> {
        duals.iter().map(|dual| dual / self.unit).collect()
    }

    /// Adds the columns that are new, and says whether any has a negative reduced cost at these duals.
    pub fn admit(&mut self, pool: &mut Pool, columns: Vec<Column>, duals: &[f64]) -> bool {
        let (duals, mut is_wanted) = (self.in_units(duals), false);
        for column in columns {
            let known = pool.columns.len();
            if pool.add(column) == known {
                let number = self.add(known, &pool.columns[known]);
                self.simplex.suggest(number);
                is_wanted |= self.simplex.reduced_cost(number, &duals) < -NOISE;
            }
        }
        is_wanted
    }

    /// The duals, in money, that are optimal over the known columns or as far as the work limit goes.
    pub fn optimize(&mut self, meter: &mut Meter) -> Vec<f64> {
        self.simplex.solve(meter);
        self.simplex.duals().into_iter().map(|dual| dual * self.unit).collect()
    }

    pub fn worth(&self, duals: &[f64]) -> f64 {
        self.simplex.worth(duals)
    }

    /// The pool's columns that are in use, with their amounts, and those that could be.
    pub fn solution(&self, duals: &[f64]) -> (Vec<(usize, f64)>, Vec<usize>) {
        let (duals, amounts) = (self.in_units(duals), self.simplex.solution());
        let (mut used, mut tight) = (Vec::new(), Vec::new());
        for &(index, number) in &self.columns {
            if let Ok(position) = amounts.binary_search_by_key(&number, |&(number, _)| number) {
                used.push((index, amounts[position].1));
            }
            if self.simplex.reduced_cost(number, &duals) < TIGHT * (1.0 + self.simplex.cost(number)) {
                tight.push(index);
            }
        }
        (used, tight)
    }

    /// Patterns of negative reduced cost at these duals, and the bound that the duals prove.
    pub fn generate(
        &self,
        pool: &Pool,
        duals: &[f64],
        cutoff: f64,
        beam: usize,
        prove: bool,
        meter: &mut Meter,
    ) -> (Vec<Column>, Option<f64>) {
        let instance = self.instance;
        let pricing =
            PricingProblem { instance, rows: self.rows, duals, demand: &self.demand, noise: NOISE * self.unit };
        let (mut columns, mut savings) = (Vec::new(), vec![Some(0.0); instance.types()]);
        for (vm_type, saving) in savings.iter_mut().enumerate() {
            if self.most_vms(vm_type) < 0.5 && self.rows.0.iter().all(|row| row.measure != Measure::Places(vm_type)) {
                continue;
            }
            let mut width = NARROW_BEAM;
            let generated = loop {
                let generated = pricing.solve(vm_type, width, prove || beam > NARROW_BEAM, meter);
                let found =
                    generated.columns.iter().map(|column| pricing.reduced_cost(column)).fold(-pricing.noise, f64::min);
                let is_near = generated.least_reduced_cost.is_none_or(|least| least >= WORTH_WIDENING * found);
                if width >= beam || meter.is_spent() || is_near {
                    break generated;
                }
                width *= WIDENING;
            };
            columns.extend(generated.columns);
            *saving = generated.least_reduced_cost.map(|least| (-least).max(0.0));
        }
        let savings: Option<Vec<f64>> = savings.into_iter().collect();
        let bound = |savings: Vec<f64>| {
            self.worth(duals) - self.most_saved_by_tails(pool, duals) - self.most_saved_by_patterns(&savings, cutoff)
        };
        (columns, savings.map(bound))
    }

    /// How far below zero the reduced costs of a plan's tails can add up to.
    fn most_saved_by_tails(&self, pool: &Pool, duals: &[f64]) -> f64 {
        let (duals, mut savings) = (self.in_units(duals), vec![0.0_f64; self.instance.kinds()]);
        for &(index, number) in self.columns.iter().filter(|&&(index, _)| pool.columns[index].is_tail) {
            let kind = pool.columns[index].vm.queue[0].kind;
            savings[kind] = savings[kind].max(-self.simplex.reduced_cost(number, &duals) * self.unit);
        }
        savings.iter().zip(&self.demand).map(|(saving, &count)| saving * count as f64).sum()
    }

    /// Likewise for the VMs of a plan cheaper than `cutoff`, given how far one of each type can go. Their number is
    /// limited by the rows, as in Lasdon's bound (1970), and by their overheads and their bills, as in Farley's (1990).
    fn most_saved_by_patterns(&self, savings: &[f64], cutoff: f64) -> f64 {
        let instance = self.instance;
        let running = |(kind, &count): (usize, &u64)| count as f64 * instance.least_running_cost(kind);
        let running: f64 = self.demand.iter().enumerate().map(running).sum();
        let within = |money: f64, each_costs: fn(&VmType) -> f64| {
            let saving = savings.iter().zip(&*instance.vm_types).filter(|(saving, _)| **saving > 0.0);
            saving.map(|(saving, vm)| saving / each_costs(vm)).fold(0.0, f64::max) * money.max(f64::MIN_POSITIVE)
        };
        let by_rows: f64 = savings.iter().enumerate().map(|(vm_type, saving)| saving * self.most_vms(vm_type)).sum();
        // The difference can round to zero where there is still room for a VM that costs next to nothing.
        let for_overheads = (cutoff - running).max(1e-12 * bound::floor(instance));
        by_rows.min(within(for_overheads, VmType::overhead)).min(within(cutoff, |vm| vm.bill(0)))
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
}
