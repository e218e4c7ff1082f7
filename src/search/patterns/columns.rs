//! The rows and columns of the covering program.

use rustc_hash::FxHashMap;

use crate::problem::price::{Load, avoidable_penalty, overrun};
use crate::problem::{Instance, Micros, Plan, Run, Score, Target, Vm, order};
use crate::search::simplex::Entries;

/// One VM's pattern, or a tail: one late query that runs last on some VM of its type.
#[derive(Clone, Debug)]
pub struct Column {
    pub vm: Vm,
    /// Its queries, one run for each kind.
    pub held: Vec<Run>,
    pub is_tail: bool,
    pub cost: f64,
    pub end: Micros,
    pub response_sum: f64,
}

/// Whether a query costs the same however late it is, so that late ones can be tails.
pub fn has_tails(instance: &Instance) -> bool {
    match instance.target {
        Target::Each { .. } => instance.penalty.charge(1.0, 0.0) == Score::ZERO,
        Target::Rank { excused, .. } => excused > 0,
        Target::Total { .. } => false,
    }
}

impl Column {
    pub fn pattern(instance: &Instance, mut vm: Vm) -> Self {
        order::arrange(instance, &mut vm);
        let load = Load::of(instance, &vm);
        let end = vm.end(instance);
        let cost = instance.vm_types[vm.vm_type].bill(end) + avoidable_penalty(instance, &vm).or_infinite();
        let mut sorted = vm.clone();
        sorted.sort_by_key(|_| ());
        Self { vm, held: sorted.queue, is_tail: false, cost, end, response_sum: load.response_sum as f64 }
    }

    /// Where a type has idle time to fill, its [`Measure::Idle`] row pays for running a tail.
    pub fn tail(instance: &Instance, kind: usize, vm_type: usize) -> Self {
        let running = if can_idle(instance, vm_type) { 0.0 } else { instance.running_cost(kind, vm_type) };
        let cost = running + instance.charge(kind, 1.0).money;
        let vm = Vm::holding(vm_type, [kind]);
        Self { held: vm.queue.clone(), vm, is_tail: true, cost, end: 0, response_sum: 0.0 }
    }
}

pub fn can_idle(instance: &Instance, vm_type: usize) -> bool {
    instance.vm_types[vm_type].min_billed > instance.vm_types[vm_type].boot_time
}

/// What a row adds up over the chosen columns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Measure {
    Queries(usize),
    /// Response times for an average goal, tails for a percentile goal.
    Budget,
    /// A type's prepaid idle time, less what its tails take.
    Idle(usize),
    /// Tails need a VM of their type: this counts places for them, less the tails.
    Places(usize),
    /// Real VMs of one type, or of all. A pattern fills one slot, and so counts for a part of one.
    Vms(Option<usize>),
    /// Queries of a kind in the patterns of a type.
    Placed {
        kind: usize,
        vm_type: usize,
    },
}

/// `weight × measure ≥ need`; a negative weight makes an upper limit.
#[derive(Clone, Copy, Debug)]
pub struct Constraint {
    pub measure: Measure,
    pub weight: f64,
    pub need: f64,
    /// The cost of each unit short, where falling short is allowed.
    pub shortfall_cost: Option<f64>,
}

impl Constraint {
    pub fn at_least(measure: Measure, need: f64) -> Self {
        Self { measure, weight: 1.0, need, shortfall_cost: None }
    }

    pub fn at_most(measure: Measure, limit: f64) -> Self {
        Self { measure, weight: -1.0, need: -limit, shortfall_cost: None }
    }

    /// The same constraint counted in larger units, each short one at `cost` for every old unit.
    pub fn scaled(self, unit: f64, cost: f64) -> Self {
        Self {
            weight: self.weight / unit,
            need: self.need / unit,
            shortfall_cost: cost.is_finite().then_some(cost * unit),
            ..self
        }
    }
}

impl Measure {
    pub fn of(self, instance: &Instance, column: &Column) -> f64 {
        let Column { vm, is_tail, .. } = column;
        let count = |kind| column.held.iter().find(|run| run.kind == kind).map_or(0.0, |run| run.count as f64);
        match (self, is_tail) {
            (Self::Queries(kind), _) => count(kind),
            (Self::Budget, false) => column.response_sum,
            (Self::Budget, true) => 1.0,
            (
                Self::Idle(vm_type) | Self::Places(vm_type) | Self::Vms(Some(vm_type)) | Self::Placed { vm_type, .. },
                _,
            ) if vm_type != vm.vm_type => 0.0,
            (Self::Idle(vm_type), false) => (instance.vm_types[vm_type].min_billed - column.end).max(0) as f64,
            (Self::Idle(vm_type), true) => -instance.latency(vm.queue[0].kind, vm_type) as f64,
            (Self::Places(_), false) => most_tails(instance),
            (Self::Places(_), true) => -1.0,
            (Self::Vms(_), false) => 1.0 / instance.slots(vm.vm_type) as f64,
            (Self::Placed { kind, .. }, false) => count(kind),
            (Self::Vms(_) | Self::Placed { .. }, true) => 0.0,
        }
    }
}

pub fn most_tails(instance: &Instance) -> f64 {
    match instance.target {
        Target::Rank { excused, .. } => excused as f64,
        _ => instance.queries() as f64,
    }
}

/// The rows of one program. The first is the demand for kind 0, and so on for every kind.
#[derive(Clone)]
pub struct Rows(pub Vec<Constraint>);

impl Rows {
    /// `typical` is a response time, to keep the rows that count time near 1.
    pub fn of(instance: &Instance, typical: f64) -> Self {
        let demand = |(kind, &count): (usize, &u64)| Constraint::at_least(Measure::Queries(kind), count as f64);
        let mut rows: Vec<Constraint> = instance.counts.iter().enumerate().map(demand).collect();
        match instance.reachable {
            Target::Total { budget } => {
                let rate = instance.penalty.charge(1.0, 0.0).or_infinite();
                rows.push(Constraint::at_most(Measure::Budget, budget as f64).scaled(typical, rate));
            }
            Target::Rank { excused, .. } if excused > 0 => {
                rows.push(Constraint::at_most(Measure::Budget, excused as f64))
            }
            _ => {}
        }
        for (vm_type, vm) in instance.vm_types.iter().enumerate() {
            if vm.cap() < instance.queries() {
                rows.push(Constraint::at_most(Measure::Vms(Some(vm_type)), instance.whole_cap(vm_type) as f64));
            }
            if has_tails(instance) {
                rows.push(
                    Constraint::at_least(Measure::Places(vm_type), 0.0)
                        .scaled(most_tails(instance).sqrt(), f64::INFINITY),
                );
            }
            if has_tails(instance) && can_idle(instance, vm_type) {
                rows.push(
                    Constraint::at_least(Measure::Idle(vm_type), 0.0)
                        .scaled(vm.min_billed as f64, vm.price_per_micro()),
                );
            }
        }
        Self(rows)
    }

    pub fn demand(&self, kinds: usize) -> Vec<u64> {
        self.0[..kinds].iter().map(|row| row.need.max(0.0).round() as u64).collect()
    }

    pub fn entries(&self, instance: &Instance, column: &Column) -> Entries {
        let mut entries: Entries = column.held.iter().map(|run| (run.kind, run.count as f64)).collect();
        let others = self.0.iter().enumerate().skip(instance.kinds());
        let others = others.map(|(index, row)| (index, row.weight * row.measure.of(instance, column)));
        entries.extend(others.filter(|&(_, value)| value != 0.0));
        entries
    }

    /// Takes `copies` of a column as settled.
    pub fn settle(&mut self, instance: &Instance, column: &Column, copies: u64) {
        self.entries(instance, column).into_iter().for_each(|(row, value)| self.0[row].need -= value * copies as f64);
    }
}

/// Every column generated so far. Programs refer to them by index.
#[derive(Default)]
pub struct Pool {
    pub columns: Vec<Column>,
    known: FxHashMap<(Vm, bool), usize>,
}

impl Pool {
    pub fn add(&mut self, column: Column) -> usize {
        *self.known.entry((column.vm.clone(), column.is_tail)).or_insert_with(|| {
            self.columns.push(column);
            self.columns.len() - 1
        })
    }

    /// The plan's patterns, without their late queries where lateness cannot be in a pattern.
    pub fn add_plan(&mut self, instance: &Instance, plan: &Plan) -> Vec<usize> {
        let keeps_late = !has_tails(instance) && !instance.penalty.is_hard();
        let trimmed = |vm: &Vm| {
            let mut kept = Vm::new(vm.vm_type);
            for (run, start, latency) in vm.timed(instance) {
                let late = if keeps_late { 0 } else { overrun(start, latency, run.count, instance.due(run.kind)).0 };
                kept.push(run.kind, run.count - late);
            }
            kept
        };
        let mut most_used: Vec<&(Vm, u64)> = plan.vms.iter().collect();
        most_used.sort_by_key(|(_, copies)| std::cmp::Reverse(*copies));
        most_used
            .iter()
            .take(3 * instance.kinds())
            .map(|(vm, _)| self.add(Column::pattern(instance, trimmed(vm))))
            .collect()
    }
}
