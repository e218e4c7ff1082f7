//! One scheduling problem in numbers: kinds of identical queries, VM types, and a target.
//!
//! An instance's VMs run one query at a time. Where a real VM has several slots, each slot is a VM
//! here, at its share of the price, and [`Billing`] says how such slots add up to real VMs.

use std::sync::Arc;

use super::goal::percentile_rank;
use super::{Catalog, Goal, Kind, Metric, Micros, NEVER, Penalty, Score, VmType};

/// A goal as it applies to one workload.
#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    /// Every query has its kind's deadline: max and per-query goals.
    Each { deadlines: Vec<Micros> },
    /// Response times add up to no more than a budget: average goals.
    Total { budget: i128 },
    /// All but `excused` queries meet the deadline: percentile goals.
    Rank { deadline: Micros, excused: u64 },
}

impl Target {
    /// The same target over other kinds, each standing for one of the present ones.
    pub fn over(&self, kinds: impl Iterator<Item = usize>) -> Self {
        match self {
            Self::Each { deadlines } => Self::Each { deadlines: kinds.map(|kind| deadlines[kind]).collect() },
            other => other.clone(),
        }
    }
}

/// How slots are paid for. Each way costs at least as much as the one before, so those are relaxations.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Billing {
    /// Each slot can be rented alone.
    BySlot,
    /// Slots are rented a VM at a time, but each is paid for only until its own last query ends.
    BySlotInWholeVms,
    /// The real bill: a VM is paid for until the last of its slots ends.
    ByVm,
}

#[derive(Clone, Debug)]
pub struct Instance {
    /// The [share](VmType::share) of one slot in each type.
    pub vm_types: Arc<[VmType]>,
    pub billing: Billing,
    pub counts: Vec<u64>,
    pub target: Target,
    pub penalty: Penalty,
    /// The target, moved out to what a VM for every query would achieve where that is later.
    pub reachable: Target,
    /// The penalty that every plan pays, because `reachable` falls short of `target`.
    pub unavoidable: Score,
    latencies: Vec<Micros>,
    earliest: Vec<Micros>,
}

impl Instance {
    /// `latencies` holds a row for each kind, with [`NEVER`] where a type cannot run it. It is billed by slot.
    pub fn new(
        vm_types: Arc<[VmType]>,
        latencies: Vec<Micros>,
        counts: Vec<u64>,
        target: Target,
        penalty: Penalty,
    ) -> Self {
        let earliest: Vec<Micros> = latencies
            .chunks(vm_types.len())
            .map(|row| row.iter().zip(&*vm_types).map(|(latency, vm)| latency + vm.boot_time).fold(NEVER, Micros::min))
            .collect();
        let (reachable, unavoidable) = reach(&target, penalty, &earliest, &counts);
        Self {
            vm_types,
            billing: Billing::BySlot,
            counts,
            target,
            penalty,
            reachable,
            unavoidable,
            latencies,
            earliest,
        }
    }

    pub fn of(catalog: &Catalog, goal: &Goal, kinds: &[Kind], counts: Vec<u64>) -> Self {
        let types = 0..catalog.vm_types.len();
        let latencies =
            kinds.iter().flat_map(|kind| types.clone().map(|vm_type| kind.planned_latency(catalog, vm_type))).collect();
        let (target, penalty) = Self::target_of(catalog, goal, kinds, counts.iter().sum());
        let shares = catalog.vm_types.iter().map(VmType::share).collect();
        Self::new(shares, latencies, counts, target, penalty).billed(Billing::ByVm)
    }

    pub fn billed(self, billing: Billing) -> Self {
        let has_slots = self.vm_types.iter().any(|vm| vm.slots > 1);
        Self { billing: if has_slots { billing } else { Billing::BySlot }, ..self }
    }

    pub fn has_slots(&self) -> bool {
        self.billing != Billing::BySlot
    }

    /// How many of the type's slots must be rented together.
    pub fn slots(&self, vm_type: usize) -> u64 {
        if self.has_slots() { self.vm_types[vm_type].slots.into() } else { 1 }
    }

    /// What those slots cost together if they are released at `end`.
    pub fn whole_bill(&self, vm_type: usize, end: Micros) -> f64 {
        self.slots(vm_type) as f64 * self.vm_types[vm_type].bill(end)
    }

    /// How often that many may be rented.
    pub fn whole_cap(&self, vm_type: usize) -> u64 {
        self.vm_types[vm_type].cap() / self.slots(vm_type)
    }

    pub fn target_of(catalog: &Catalog, goal: &Goal, kinds: &[Kind], queries: u64) -> (Target, Penalty) {
        match goal.metric {
            Metric::Max { .. } | Metric::PerQuery { .. } => {
                let deadlines = kinds.iter().map(|kind| kind.allowed(catalog, goal)).collect();
                (Target::Each { deadlines }, goal.penalty())
            }
            Metric::Average { deadline } => (
                Target::Total { budget: i128::from(deadline) * i128::from(queries) },
                goal.penalty().on_sum_of(queries),
            ),
            Metric::Percentile { fraction, deadline } => {
                (Target::Rank { deadline, excused: queries - percentile_rank(fraction, queries) }, goal.penalty())
            }
        }
    }

    /// The same kinds with other counts and another target.
    pub fn with(&self, counts: Vec<u64>, target: Target) -> Self {
        Self::new(self.vm_types.clone(), self.latencies.clone(), counts, target, self.penalty).billed(self.billing)
    }

    pub fn with_penalty(&self, penalty: Penalty) -> Self {
        Self::new(self.vm_types.clone(), self.latencies.clone(), self.counts.clone(), self.target.clone(), penalty)
            .billed(self.billing)
    }

    /// Other counts, for at most `cap` VMs of one type.
    pub fn confined(&self, vm_type: usize, cap: u64, counts: Vec<u64>) -> Self {
        let mut vm_types = self.vm_types.to_vec();
        vm_types[vm_type].max_vms = Some(u32::try_from(cap).unwrap_or(u32::MAX));
        let mut latencies = vec![NEVER; self.latencies.len()];
        for kind in 0..self.kinds() {
            latencies[kind * self.types() + vm_type] = self.latency(kind, vm_type);
        }
        Self::new(vm_types.into(), latencies, counts, self.target.clone(), self.penalty)
    }

    /// The listed kinds alone, numbered in that order, and billed by slot.
    pub fn select(&self, kinds: &[usize], counts: Vec<u64>, target: &Target) -> Self {
        let latencies = kinds.iter().flat_map(|&kind| self.row(kind)).copied().collect();
        Self::new(self.vm_types.clone(), latencies, counts, target.over(kinds.iter().copied()), self.penalty)
    }

    pub fn kinds(&self) -> usize {
        self.counts.len()
    }

    pub fn types(&self) -> usize {
        self.vm_types.len()
    }

    pub fn queries(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// The kinds that have queries.
    pub fn present(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.kinds()).filter(|&kind| self.counts[kind] > 0)
    }

    pub fn row(&self, kind: usize) -> &[Micros] {
        &self.latencies[kind * self.types()..][..self.types()]
    }

    pub fn latency(&self, kind: usize, vm_type: usize) -> Micros {
        self.latencies[kind * self.vm_types.len() + vm_type]
    }

    pub fn runs(&self, kind: usize, vm_type: usize) -> bool {
        self.latency(kind, vm_type) < NEVER
    }

    pub fn types_running(&self, kind: usize) -> impl Iterator<Item = usize> + Clone + '_ {
        (0..self.types()).filter(move |&vm_type| self.runs(kind, vm_type))
    }

    pub fn fastest(&self, kind: usize) -> Micros {
        self.row(kind).iter().copied().fold(NEVER, Micros::min)
    }

    /// The earliest that a query of the kind can finish.
    pub fn earliest(&self, kind: usize) -> Micros {
        self.earliest[kind]
    }

    /// When a query finishes on a VM of its own.
    pub fn alone(&self, kind: usize, vm_type: usize) -> Micros {
        self.vm_types[vm_type].boot_time + self.latency(kind, vm_type)
    }

    pub fn running_cost(&self, kind: usize, vm_type: usize) -> f64 {
        self.vm_types[vm_type].price_per_micro() * self.latency(kind, vm_type) as f64
    }

    pub fn least_running_cost(&self, kind: usize) -> f64 {
        self.types_running(kind).map(|vm_type| self.running_cost(kind, vm_type)).fold(f64::INFINITY, f64::min)
    }

    /// The kind's reachable deadline; [`NEVER`] where queries have none of their own.
    pub fn due(&self, kind: usize) -> Micros {
        match &self.reachable {
            Target::Each { deadlines } => deadlines[kind],
            Target::Rank { deadline, .. } => *deadline,
            Target::Total { .. } => NEVER,
        }
    }

    pub fn deadlines_differ(&self) -> bool {
        self.present().any(|kind| self.due(kind) != self.due(0))
    }

    /// 1 if lateness past the reachable target is a new miss, 0 if that miss is unavoidable.
    pub fn new_miss(&self, kind: usize) -> f64 {
        let already_missed = match &self.target {
            Target::Each { deadlines } => deadlines[kind] < self.earliest[kind],
            target => *target != self.reachable,
        };
        if already_missed { 0.0 } else { 1.0 }
    }

    /// The avoidable penalty for being `lateness` past the reachable target.
    pub fn charge(&self, kind: usize, lateness: f64) -> Score {
        if lateness > 0.0 { self.penalty.charge(lateness, self.new_miss(kind)) } else { Score::ZERO }
    }

    /// Every finish time is a multiple of this.
    pub fn grain(&self) -> Micros {
        fn gcd(a: Micros, b: Micros) -> Micros {
            if b == 0 { a } else { gcd(b, a % b) }
        }
        let latencies = self.present().flat_map(|kind| self.row(kind)).copied().filter(|&latency| latency < NEVER);
        latencies.chain(self.vm_types.iter().map(|vm| vm.boot_time)).fold(0, gcd).max(1)
    }

    /// Whether a VM with one query on it can be billed for idle time.
    pub fn can_idle(&self) -> bool {
        let idles = |kind, vm_type: usize| self.alone(kind, vm_type) < self.vm_types[vm_type].min_billed;
        self.present().any(|kind| (0..self.types()).any(|vm_type| idles(kind, vm_type)))
    }
}

fn reach(target: &Target, penalty: Penalty, earliest: &[Micros], counts: &[u64]) -> (Target, Score) {
    let charge = |lateness: f64| if lateness > 0.0 { penalty.charge(lateness, 1.0) } else { Score::ZERO };
    match *target {
        Target::Each { ref deadlines } => {
            let kinds = deadlines.iter().zip(earliest);
            let paid =
                kinds.clone().zip(counts).map(|((due, first), &count)| charge((first - due) as f64) * count as f64);
            (Target::Each { deadlines: kinds.map(|(&due, &first)| due.max(first)).collect() }, paid.sum())
        }
        Target::Total { budget } => {
            let least: i128 =
                earliest.iter().zip(counts).map(|(&first, &count)| i128::from(first) * i128::from(count)).sum();
            (Target::Total { budget: budget.max(least) }, charge((least - budget) as f64))
        }
        Target::Rank { deadline, excused } => {
            let mut latest_first: Vec<(Micros, u64)> = earliest.iter().copied().zip(counts.iter().copied()).collect();
            latest_first.sort_unstable_by(|a, b| b.cmp(a));
            let mut passed = 0;
            let counted = latest_first.into_iter().find(|&(_, count)| {
                passed += count;
                passed > excused
            });
            let least = counted.map_or(deadline, |(first, _)| first.max(deadline));
            (Target::Rank { deadline: least, excused }, charge((least - deadline) as f64))
        }
    }
}
