//! Best-first branching: on how a shared goal is missed, on the number of VMs of each type, and
//! on how many queries of each kind a type runs.

use rustc_hash::FxHashSet;

use super::columns::{Constraint, Measure, Rows};
use super::dive::Dive;
use super::master::{Master, Relaxed, Termination};
use crate::problem::{Instance, Meter, Micros, Target};
use crate::search::cases::Case;
use crate::search::{Incumbent, Tolerance, bound};

const FRACTIONAL: f64 = 1e-5;
const MOST_DISCREPANCIES: usize = 4;

#[derive(Clone)]
struct Node {
    bound: f64,
    case: Case,
    branches: Vec<Constraint>,
    basis: Vec<usize>,
    /// Set when a hasty solve left too much in doubt.
    needs_optimum: bool,
}

/// A node whose numbers of VMs are whole, kept for deeper dives.
struct DiveStart {
    node: Node,
    vms: Vec<u64>,
}

struct Tree<'a> {
    instance: &'a Instance,
    best: &'a mut Incumbent,
    tolerance: Tolerance,
    master: Master,
    open: Vec<Node>,
    /// The least bound of the nodes that were dropped without being ruled out.
    abandoned: f64,
    dive_starts: Vec<DiveStart>,
    dived: FxHashSet<(Case, Vec<u64>)>,
    /// Every finish time is a multiple of this.
    grain: Micros,
}

/// Improves `best`, and returns a bound on the cost of every plan that scores no worse.
pub fn run(instance: &Instance, best: &mut Incumbent, tolerance: Tolerance, known: f64, meter: &mut Meter) -> f64 {
    if best.violates(instance) {
        return bound::floor(instance);
    }
    let mut tree = Tree::new(instance, best, tolerance);
    for node in &mut tree.open {
        node.bound = node.bound.max(known);
    }
    let mut discrepancies = 1;
    while !meter.is_spent() && tree.bound() < tree.cutoff() {
        // Branching and deeper dives take turns, as either can be the one that closes the gap.
        let (reserve, mut nodes) = (meter.left() / 2, 0);
        while meter.left() > reserve
            && !meter.is_spent()
            && nodes < 8 << (2 * discrepancies)
            && tree.expand_best(true, meter)
        {
            nodes += 1;
            tree.tolerance = tolerance.after(meter.spent());
        }
        let is_exhausted = tree.open.iter().all(|node| node.bound >= tree.cutoff());
        if discrepancies <= MOST_DISCREPANCIES {
            tree.dive_deeper(discrepancies, meter);
        } else if is_exhausted {
            break;
        }
        tree.tolerance = tolerance.after(meter.spent());
        discrepancies = (discrepancies + 1).min(MOST_DISCREPANCIES + 1);
    }
    tree.bound()
}

/// The bound from a few nodes, with no search for plans.
pub fn root_bound(instance: &Instance, best: &mut Incumbent, meter: &mut Meter) -> f64 {
    if best.violates(instance) {
        return bound::floor(instance);
    }
    let mut tree = Tree::new(instance, best, Tolerance::CLOSE);
    for _ in 0..16 {
        if meter.is_spent() || !tree.expand_best(false, meter) {
            break;
        }
    }
    tree.bound()
}

impl<'a> Tree<'a> {
    fn new(instance: &'a Instance, best: &'a mut Incumbent, tolerance: Tolerance) -> Self {
        let grain = instance.grain();
        let master = Master::new(instance, &best.plan);
        let (open, dive_starts, dived) = (Vec::new(), Vec::new(), FxHashSet::default());
        let mut tree =
            Self { instance, best, tolerance, master, open, abandoned: f64::INFINITY, dive_starts, dived, grain };
        let quick = bound::quick(instance, tree.best.score);
        for case in Case::all(instance, tree.best.score, grain) {
            let basis = tree.master.seed(&case.relaxation(instance), &tree.best.plan);
            let bound = quick.max(bound::floor(instance) - instance.unavoidable.money + case.fixed_cost(instance));
            tree.open.push(Node { bound, case, branches: Vec::new(), basis, needs_optimum: false });
        }
        tree.open.reverse();
        tree
    }

    fn rows(&self, relaxation: &Instance, branches: &[Constraint]) -> Rows {
        let longest_vm = self.best.plan.vms.iter().map(|(vm, _)| vm.end(self.instance)).max().unwrap_or(1);
        let queries_a_vm = self.instance.queries() as f64 / self.best.plan.vm_count() as f64;
        let mut rows = Rows::of(relaxation, longest_vm as f64 * queries_a_vm.sqrt());
        rows.0.extend(branches);
        rows
    }

    fn gap(&self) -> f64 {
        self.tolerance.gap(self.instance, self.best.score.money)
    }

    fn cutoff(&self) -> f64 {
        self.best.score.money - self.gap()
    }

    fn bound(&self) -> f64 {
        self.open.iter().map(|node| node.bound).fold(self.abandoned.min(self.best.score.money), f64::min)
    }

    /// False if no node is worth expanding.
    fn expand_best(&mut self, wants_plans: bool, meter: &mut Meter) -> bool {
        meter.spend(self.open.len() / 4);
        let best = (0..self.open.len()).rev().min_by(|&a, &b| self.open[a].bound.total_cmp(&self.open[b].bound));
        let Some(best) = best.filter(|&best| self.open[best].bound < self.cutoff()) else { return false };
        let mut node = self.open.remove(best);
        let (relaxation, fixed) = (node.case.relaxation(self.instance), node.case.fixed_cost(self.instance));
        let rows = self.rows(&relaxation, &node.branches);
        (self.master.gap, self.master.termination) =
            (self.gap(), if node.needs_optimum { Termination::Optimal } else { Termination::Branch });
        let (cutoff, ceiling) = (self.cutoff(), self.best.score.money);
        let relaxed = meter.within(meter.left() / 2 + 1, |meter| {
            self.master.solve(&relaxation, &rows, &node.basis, ceiling - fixed, meter)
        });
        node.bound = node.bound.max((relaxed.bound + fixed).min(ceiling));
        if node.bound >= cutoff || relaxed.used.is_empty() {
            self.abandoned = self.abandoned.min(node.bound);
            return true;
        }
        node.basis.clone_from(&relaxed.basis);
        let is_wide = self.is_wide(&node);
        if wants_plans && (!is_wide || node.branches.is_empty()) {
            self.dive(&relaxation, node.case).round(&rows, &relaxed, meter);
        }
        if is_wide {
            self.split_range(node, relaxed.bound);
            return true;
        }
        let fleet_branch = self.fractional(&relaxation, &relaxed, self.fleet_measures());
        if wants_plans && node.bound < self.cutoff() {
            self.first_dive(&node, &relaxation, &rows, &relaxed, fleet_branch.is_none(), meter);
        }
        // Branching on a program that is itself far from solved would double the work for nothing.
        if relaxed.was_cut_short && relaxed.value + fixed - node.bound > (self.best.score.money - node.bound) / 2.0 {
            self.open.push(Node { needs_optimum: true, ..node });
            return true;
        }
        match fleet_branch.or_else(|| self.fractional(&relaxation, &relaxed, self.placement_measures())) {
            Some((measure, amount)) => {
                for branch in
                    [Constraint::at_most(measure, amount.floor()), Constraint::at_least(measure, amount.ceil())]
                {
                    let mut child = Node { needs_optimum: false, ..node.clone() };
                    child.branches.retain(|old| (old.measure, old.weight) != (measure, branch.weight));
                    child.branches.push(branch);
                    self.open.push(child);
                }
            }
            None if relaxed.was_cut_short => self.open.push(Node { needs_optimum: true, ..node }),
            None if node.case.halves(self.grain).is_some() => self.split_range(node, relaxed.bound),
            None => self.abandoned = self.abandoned.min(node.bound),
        }
        true
    }

    /// Whether the penalty over the node's range of percentiles is a large part of its gap.
    fn is_wide(&self, node: &Node) -> bool {
        let range = node.case.penalty_range(self.instance);
        range > 0.0 && range > (self.best.score.money - node.bound) / 2.0
    }

    fn split_range(&mut self, node: Node, rental_bound: f64) {
        let Some([lower, upper]) = node.case.halves(self.grain) else { return };
        // The upper half has the same program, and only pays more penalty.
        self.open.push(Node {
            case: upper,
            bound: node.bound.max(rental_bound + upper.fixed_cost(self.instance)),
            ..node.clone()
        });
        self.open.push(Node { case: lower, ..node });
    }

    fn fleet_measures(&self) -> Vec<(Measure, f64)> {
        let instance = self.instance;
        let least_bill = |vm_type: usize| instance.whole_bill(vm_type, instance.vm_types[vm_type].boot_time);
        let by_type: Vec<_> =
            (0..instance.types()).map(|vm_type| (Measure::Vms(Some(vm_type)), least_bill(vm_type) + 1e-300)).collect();
        let least = by_type.iter().map(|(_, weight)| *weight).fold(f64::INFINITY, f64::min);
        by_type.into_iter().chain((self.instance.types() > 1).then_some((Measure::Vms(None), 4.0 * least))).collect()
    }

    /// None where slots are gathered afterwards, which wastes more than these branches could prove.
    fn placement_measures(&self) -> Vec<(Measure, f64)> {
        let instance = self.instance;
        if instance.has_slots() {
            return Vec::new();
        }
        let on_types = |kind| {
            instance
                .types_running(kind)
                .map(move |vm_type| (Measure::Placed { kind, vm_type }, instance.fastest(kind) as f64))
        };
        instance.present().flat_map(on_types).collect()
    }

    /// The measure that is furthest from a whole number, by weight.
    fn fractional(
        &self,
        relaxation: &Instance,
        relaxed: &Relaxed,
        measures: Vec<(Measure, f64)>,
    ) -> Option<(Measure, f64)> {
        let distance = |amount: f64| (amount - amount.round()).abs();
        measures
            .into_iter()
            .map(|(measure, weight)| (measure, relaxed.measure(relaxation, &self.master.pool, measure), weight))
            .filter(|&(_, amount, _)| distance(amount) > FRACTIONAL)
            .max_by(|a, b| (distance(a.1).sqrt() * a.2).total_cmp(&(distance(b.1).sqrt() * b.2)))
            .map(|(measure, amount, _)| (measure, amount))
    }

    fn dive<'d>(&'d mut self, relaxation: &'d Instance, case: Case) -> Dive<'d> {
        let offset = case.fixed_cost(self.instance);
        self.master.termination = Termination::Dive;
        Dive { instance: self.instance, relaxation, offset, master: &mut self.master, best: self.best }
    }

    /// Dives once from a case's root, and once for each new choice of whole numbers of VMs.
    fn first_dive(
        &mut self,
        node: &Node,
        relaxation: &Instance,
        rows: &Rows,
        relaxed: &Relaxed,
        is_whole: bool,
        meter: &mut Meter,
    ) {
        if let Target::Total { .. } = self.instance.target {
            return;
        }
        if is_whole {
            let count =
                |vm_type| relaxed.measure(relaxation, &self.master.pool, Measure::Vms(Some(vm_type))).round() as u64;
            let start = DiveStart { node: node.clone(), vms: (0..self.instance.types()).map(count).collect() };
            if self.dived.insert((node.case, start.vms.clone())) {
                meter.within(meter.left() / 2, |meter| self.dive_with(&start, 0, meter));
                self.dive_starts.push(start);
            }
        } else if self.dived.insert((node.case, Vec::new())) {
            meter
                .within(meter.left() / 2, |meter| self.dive(relaxation, node.case).run(rows, &relaxed.basis, 0, meter));
        }
    }

    /// The start's VMs are a limit, and are all but paid for, so that the program still packs tightly.
    fn dive_with(&mut self, start: &DiveStart, discrepancies: usize, meter: &mut Meter) {
        let mut limits = Vec::new();
        for (vm_type, (&vms, vm)) in start.vms.iter().zip(&*self.instance.vm_types).enumerate() {
            let measure = Measure::Vms(Some(vm_type));
            limits.push(Constraint::at_most(measure, vms as f64));
            if vms > 0 {
                let overhead = vm.overhead() * self.instance.slots(vm_type) as f64;
                limits.push(Constraint::at_least(measure, vms as f64).scaled(1.0, 0.95 * overhead));
            }
        }
        let relaxation = start.node.case.relaxation(self.instance);
        let rows = self.rows(&relaxation, &limits);
        self.dive(&relaxation, start.node.case).run(&rows, &start.node.basis, discrepancies, meter);
    }

    fn dive_deeper(&mut self, discrepancies: usize, meter: &mut Meter) {
        let mut dive_starts = std::mem::take(&mut self.dive_starts);
        dive_starts.sort_by(|a, b| a.node.bound.total_cmp(&b.node.bound));
        for start in dive_starts.iter().take(3) {
            if start.node.bound < self.cutoff() && self.bound() < self.cutoff() {
                meter.within(meter.left() / 2, |meter| self.dive_with(start, discrepancies, meter));
            }
        }
        self.dive_starts = dive_starts;
    }
}
