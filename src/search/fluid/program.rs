//! The fluid program of one node, solved by cutting planes.

use std::rc::Rc;

use super::cuts::{Cut, Separator, delay};
use crate::problem::{Instance, Meter, Target};
use crate::search::cases::FORBIDDEN;
use crate::search::simplex::{Row, Simplex};

/// A cut is added if it is broken by this share of what one VM can take. The bound is then about as near its limit.
const BROKEN: f64 = 2e-4;
/// Slack cuts are dropped once this many cuts have been added, since the simplex slows with the square of its rows.
const CUTS_BETWEEN_PURGES: usize = 30;
/// A program takes five to thirty rounds. This ends one whose cuts are lost in rounding error.
const MOST_ROUNDS: usize = 80;

/// What is a whole number in every plan.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quantity {
    /// Real VMs of one type.
    Vms(usize),
    /// A type's late queries under a percentile goal.
    Late(usize),
    Placed {
        kind: usize,
        vm_type: usize,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub quantity: Quantity,
    pub is_upper: bool,
    pub value: f64,
}

impl Limit {
    pub fn excess(&self, solution: &Solution) -> f64 {
        (solution.amount(self.quantity) - self.value) * if self.is_upper { 1.0 } else { -1.0 }
    }
}

/// Where a similar program ended, to start from.
#[derive(Clone, Default)]
pub struct Start {
    cuts: Vec<Rc<Cut>>,
    /// By kind, the type that ran most of it.
    homes: Vec<usize>,
}

pub struct Solution {
    /// Holds for every plan within the limits that is cheaper than the cutoff.
    pub bound: f64,
    /// All by type, and `queries` then by kind.
    pub vms: Vec<f64>,
    pub delays: Vec<f64>,
    pub queries: Vec<Vec<f64>>,
    pub start: Start,
}

impl Solution {
    pub fn amount(&self, quantity: Quantity) -> f64 {
        match quantity {
            Quantity::Vms(vm_type) => self.vms[vm_type],
            Quantity::Late(vm_type) => self.delays[vm_type],
            Quantity::Placed { kind, vm_type } => self.queries[vm_type][kind],
        }
    }
}

/// What all the programs of one instance share.
pub struct Solver {
    separators: Vec<Separator>,
    /// The money and the delay that count as 1 in the simplex. The latter is zero if no delay is allowed.
    unit: f64,
    delay_unit: f64,
}

impl Solver {
    /// `slots` is about as many as a good plan has.
    pub fn new(instance: &Instance, unit: f64, slots: u64) -> Self {
        let delay_unit = match instance.reachable {
            Target::Each { .. } if instance.penalty.is_hard() => 0.0,
            Target::Each { .. } => unit,
            Target::Rank { .. } => 1.0,
            Target::Total { budget } => budget as f64 / slots as f64,
        };
        Self {
            separators: (0..instance.types()).map(|vm_type| Separator::new(instance, vm_type)).collect(),
            unit,
            delay_unit,
        }
    }

    /// `instance` is a case's relaxation. Stops early once the bound reaches `enough`.
    pub fn solve(
        &self,
        instance: &Instance,
        limits: &[Limit],
        start: &Start,
        (enough, cutoff): (f64, f64),
        meter: &mut Meter,
    ) -> Option<Solution> {
        let mut program = Program::new(self, instance, limits, start, cutoff, meter)?;
        let (mut bound, mut purged) = (f64::NEG_INFINITY, (program.cuts.len(), f64::NEG_INFINITY));
        for round in 1.. {
            program.simplex.solve(meter);
            let mut solution = program.solution(meter);
            bound = bound.max(solution.bound);
            let cuts = if bound >= enough { Vec::new() } else { self.broken_cuts(instance, &solution, meter) };
            if cuts.is_empty() || round == MOST_ROUNDS || meter.is_spent() {
                return Some(Solution { bound, ..solution });
            }
            // While the bound stands still, the cuts that were dropped would only come back.
            if program.cuts.len() > purged.0 + CUTS_BETWEEN_PURGES && bound > purged.1 {
                solution.start.cuts.extend(cuts);
                program = Program::new(self, instance, limits, &solution.start, cutoff, meter)?;
                purged = (program.cuts.len(), bound);
            } else {
                for cut in cuts {
                    program.add_cut(cut, meter);
                }
            }
        }
        None
    }

    fn broken_cuts(&self, instance: &Instance, solution: &Solution, meter: &mut Meter) -> Vec<Rc<Cut>> {
        let mut cuts = Vec::new();
        for (vm_type, separator) in self.separators.iter().enumerate() {
            let (queries, slots) = (&solution.queries[vm_type], solution.vms[vm_type] * instance.slots(vm_type) as f64);
            if queries.iter().any(|&count| count > 0.0) {
                let cut = separator.cut(instance, queries, slots, meter);
                if cut.delay(queries, slots) - solution.delays[vm_type]
                    > BROKEN * self.scale(&cut) * slots.max(1.0).sqrt()
                {
                    cuts.push(Rc::new(cut));
                }
            }
        }
        cuts
    }

    fn scale(&self, cut: &Cut) -> f64 {
        cut.by_slot.max(self.delay_unit)
    }
}

struct Program<'a> {
    solver: &'a Solver,
    instance: &'a Instance,
    cutoff: f64,
    simplex: Simplex,
    /// The column for the share of a kind that a type runs, by type and then kind.
    shares: Vec<Vec<Option<usize>>>,
    /// By type, the columns for its VMs and its delay.
    vms: Vec<usize>,
    delays: Vec<usize>,
    /// Each with its row.
    cuts: Vec<(Rc<Cut>, usize)>,
}

impl<'a> Program<'a> {
    /// `None` if no plan within the limits is cheaper than the cutoff, because some kind has nowhere to run.
    fn new(
        solver: &'a Solver,
        instance: &'a Instance,
        limits: &[Limit],
        start: &Start,
        cutoff: f64,
        meter: &mut Meter,
    ) -> Option<Self> {
        let (mut simplex, types) = (Simplex::default(), 0..instance.types());
        let overhead = |vm_type: usize| instance.slots(vm_type) as f64 * instance.vm_types[vm_type].overhead();
        let vms =
            types.clone().map(|vm_type| simplex.add_column(overhead(vm_type) / solver.unit, Vec::new())).collect();
        let delay_cost = if let Target::Each { .. } = instance.target { 1.0 } else { 0.0 };
        let delays = types.clone().map(|_| simplex.add_column(delay_cost, Vec::new())).collect();
        let (shares, cuts) = (vec![vec![None; instance.kinds()]; instance.types()], Vec::new());
        let mut program = Self { solver, instance, cutoff, simplex, shares, vms, delays, cuts };

        let is_barred = |vm_type: usize| {
            let bars = |limit: &Limit| limit.quantity == Quantity::Vms(vm_type) && limit.is_upper && limit.value < 1.0;
            limits.iter().any(bars)
        };
        let allowed: Vec<usize> = types.clone().filter(|&vm_type| !is_barred(vm_type)).collect();
        for kind in instance.present() {
            program.add_kind(kind, &allowed, start.homes.get(kind).copied())?;
        }
        meter.spend(100 + 12 * instance.kinds() * allowed.len());
        program.add_goal();
        for &vm_type in &allowed {
            program.add_minimum_bill(vm_type);
            if instance.vm_types[vm_type].cap() < instance.queries() {
                let value = instance.whole_cap(vm_type) as f64;
                program.add_limit(&Limit { quantity: Quantity::Vms(vm_type), is_upper: true, value });
            }
        }
        for limit in limits {
            program.add_limit(limit);
        }
        for cut in start.cuts.iter().filter(|cut| allowed.contains(&cut.vm_type)) {
            program.add_cut(cut.clone(), meter);
        }
        Some(program)
    }

    fn add_kind(&mut self, kind: usize, allowed: &[usize], home: Option<usize>) -> Option<()> {
        let instance = self.instance;
        let mut options = Vec::new();
        for &vm_type in allowed.iter().filter(|&&vm_type| instance.runs(kind, vm_type)) {
            let running = instance.running_cost(kind, vm_type);
            let penalty = match instance.target {
                Target::Each { .. } => delay(instance, kind, instance.alone(kind, vm_type)),
                _ => 0.0,
            };
            if running + penalty <= self.cutoff {
                let column =
                    self.simplex.add_column(running * instance.counts[kind] as f64 / self.solver.unit, Vec::new());
                self.shares[vm_type][kind] = Some(column);
                options.push((column, if home == Some(vm_type) { -1.0 } else { running + penalty }));
            }
        }
        let key = options.iter().min_by(|a, b| a.1.total_cmp(&b.1))?.0;
        self.simplex.add_choice(options.iter().map(|&(column, _)| column), key);
        Some(())
    }

    /// Entries for a type's shares, from a coefficient for each query.
    fn by_query(&self, vm_type: usize, each: impl Fn(usize) -> f64) -> Vec<(usize, f64)> {
        let columns = self.shares[vm_type].iter().enumerate().filter_map(|(kind, &column)| Some((kind, column?)));
        columns.map(|(kind, column)| (column, each(kind) * self.instance.counts[kind] as f64)).collect()
    }

    /// Under a shared goal, the types' delays add up to no more than it allows.
    fn add_goal(&mut self) {
        let (instance, &Solver { unit, delay_unit, .. }) = (self.instance, self.solver);
        let (allowed, rate) = match instance.reachable {
            Target::Each { .. } => return,
            Target::Rank { excused, .. } => (excused as f64, f64::INFINITY),
            Target::Total { budget } => (budget as f64, instance.penalty.charge(1.0, 0.0).or_infinite()),
        };
        let row = Row { need: -allowed / delay_unit, shortfall_cost: (rate * delay_unit / unit).min(FORBIDDEN) };
        self.simplex.add_row(row, self.delays.iter().map(|&column| (column, -1.0)));
    }

    /// Where a type's work does not fill its prepaid time, the rest is paid for as the row's shortfall.
    fn add_minimum_bill(&mut self, vm_type: usize) {
        let (instance, vm) = (self.instance, &self.instance.vm_types[vm_type]);
        let prepaid = (vm.min_billed - vm.boot_time) as f64;
        if prepaid > 0.0 {
            let mut entries = self.by_query(vm_type, |kind| instance.latency(kind, vm_type) as f64 / prepaid);
            entries.push((self.vms[vm_type], -(instance.slots(vm_type) as f64)));
            let shortfall_cost = (vm.price_per_micro() * prepaid / self.solver.unit).min(FORBIDDEN);
            self.simplex.add_row(Row { need: 0.0, shortfall_cost }, entries);
        }
    }

    fn add_limit(&mut self, &Limit { quantity, is_upper, value }: &Limit) {
        let sign = if is_upper { -1.0 } else { 1.0 };
        let entries: Vec<(usize, f64)> = match quantity {
            Quantity::Vms(vm_type) => vec![(self.vms[vm_type], sign)],
            Quantity::Late(vm_type) => vec![(self.delays[vm_type], sign)],
            Quantity::Placed { kind, vm_type } => {
                let count = self.instance.counts[kind] as f64;
                self.shares[vm_type][kind].map(|column| (column, sign * count)).into_iter().collect()
            }
        };
        self.simplex.add_row(Row { need: sign * value, shortfall_cost: FORBIDDEN }, entries);
    }

    fn add_cut(&mut self, cut: Rc<Cut>, meter: &mut Meter) {
        let (vm_type, scale) = (cut.vm_type, self.solver.scale(&cut));
        let mut entries = self.by_query(vm_type, |kind| -cut.by_query[kind] / scale);
        entries.push((self.vms[vm_type], self.instance.slots(vm_type) as f64 * cut.by_slot / scale));
        entries.push((self.delays[vm_type], self.solver.delay_unit / scale));
        meter.spend(2 * entries.len());
        self.cuts.push((cut, self.simplex.add_row(Row { need: 0.0, shortfall_cost: FORBIDDEN }, entries)));
    }

    fn solution(&self, meter: &mut Meter) -> Solution {
        let (instance, duals) = (self.instance, self.simplex.duals());
        let used = self.simplex.solution();
        let mut amounts = vec![0.0; used.last().map_or(0, |&(column, _)| column + 1)];
        for (column, amount) in used {
            amounts[column] = amount;
        }
        let amount = |column: usize| amounts.get(column).copied().unwrap_or(0.0);
        let of_type = |shares: &Vec<Option<usize>>| {
            shares
                .iter()
                .zip(&instance.counts)
                .map(|(column, &count)| column.map_or(0.0, amount) * count as f64)
                .collect()
        };
        let queries: Vec<Vec<f64>> = self.shares.iter().map(of_type).collect();
        let home = |kind: usize| (0..instance.types()).max_by(|&a, &b| queries[a][kind].total_cmp(&queries[b][kind]));
        let tight = self.cuts.iter().filter(|&&(_, row)| duals[row] > 0.0).map(|(cut, _)| cut.clone());
        meter.spend(20 + instance.kinds() * (2 * instance.types() + self.cuts.len() / 4));
        Solution {
            bound: self.lagrangian_bound(&duals),
            vms: self.vms.iter().map(|&column| amount(column)).collect(),
            delays: self.delays.iter().map(|&column| amount(column) * self.solver.delay_unit).collect(),
            start: Start { cuts: tight.collect(), homes: (0..instance.kinds()).filter_map(home).collect() },
            queries,
        }
    }

    /// With the rows priced at these duals, each kind takes its cheapest type. VMs and delays have no negative reduced
    /// cost at the optimum. Short of it, they are taken to be as large as they can be in a plan below the cutoff.
    fn lagrangian_bound(&self, duals: &[f64]) -> f64 {
        let (instance, &Solver { unit, delay_unit, .. }) = (self.instance, self.solver);
        let reduced_cost = |column: usize| self.simplex.reduced_cost(column, duals);
        let most_delay = match instance.reachable {
            Target::Each { .. } => self.cutoff / unit,
            Target::Rank { excused, .. } => excused as f64,
            Target::Total { budget } => {
                let rate = instance.penalty.charge(1.0, 0.0).or_infinite();
                (budget as f64 + self.cutoff / rate).min(f64::MAX) / delay_unit
            }
        };
        let mut bound = self.simplex.worth(duals);
        for kind in instance.present() {
            bound +=
                self.shares.iter().filter_map(|shares| shares[kind]).map(reduced_cost).fold(f64::INFINITY, f64::min);
        }
        for vm_type in 0..instance.types() {
            let most_vms = (instance.queries() as f64)
                .min(self.cutoff / instance.whole_bill(vm_type, instance.vm_types[vm_type].boot_time));
            bound += reduced_cost(self.vms[vm_type]).min(0.0) * most_vms
                + reduced_cost(self.delays[vm_type]).min(0.0) * most_delay;
        }
        bound * unit
    }
}
