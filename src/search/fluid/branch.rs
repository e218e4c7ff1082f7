//! Branch and bound (Land and Doig, 1960) on the fluid program: first the fleet, and then how its queries are shared out.
//!
//! It plunges to one whole fleet, so as to have a plan, and then always takes the node with the least bound.

use rustc_hash::FxHashSet;

use super::program::{Limit, Quantity, Solution, Solver, Start};
use crate::problem::{Instance, Meter, Micros, Target};
use crate::search::cases::{Case, money_unit};
use crate::search::{Incumbent, Tolerance, bound};

/// Further from a whole number than the solver's rounding error.
const FRACTIONAL: f64 = 1e-4;
/// A range of percentiles is halved before the fleet is branched on if its penalties differ by this share of the cost,
/// and before a plan is made if they differ by this.
const WIDE_RANGE: f64 = 0.02;
const NARROW_RANGE: f64 = 3e-4;

#[derive(Clone)]
struct Node {
    bound: f64,
    case: Case,
    limits: Vec<Limit>,
    start: Start,
}

/// A solution whose numbers of VMs are whole.
pub struct Candidate {
    pub bound: f64,
    /// Whether these numbers were not met before, and whether its numbers of queries are whole too.
    pub is_new: bool,
    pub is_whole: bool,
    /// The instance that was solved, whose percentile may be later than the goal's.
    pub relaxation: Instance,
    pub solution: Solution,
}

pub struct Tree<'a> {
    instance: &'a Instance,
    /// The cost to beat.
    pub ceiling: f64,
    /// A number of VMs over this passes for whole, and so does any number of queries that each cost less than this.
    pub many_vms: f64,
    pub trifle: f64,
    tolerance: Tolerance,
    solver: Solver,
    open: Vec<Node>,
    /// The least bound of the nodes that were dropped without being ruled out.
    abandoned: f64,
    /// Every finish time is a multiple of this.
    grain: Micros,
    seen: FxHashSet<(Case, Vec<u64>)>,
    is_plunging: bool,
}

impl<'a> Tree<'a> {
    /// `known` must not break a hard goal needlessly.
    pub fn new(instance: &'a Instance, known: &Incumbent, tolerance: Tolerance) -> Self {
        let (grain, quick) = (instance.grain(), bound::quick(instance, known.score));
        let root = |case: Case| {
            let bound = quick.max(bound::floor(instance) - instance.unavoidable.money + case.fixed_cost(instance));
            Node { bound, case, limits: Vec::new(), start: Start::default() }
        };
        Self {
            instance,
            ceiling: known.score.money,
            many_vms: f64::INFINITY,
            trifle: 0.0,
            tolerance,
            solver: Solver::new(instance, money_unit(instance, &known.plan), known.plan.vm_count()),
            open: Case::all(instance, known.score, grain).into_iter().rev().map(root).collect(),
            abandoned: f64::INFINITY,
            grain,
            seen: FxHashSet::default(),
            is_plunging: false,
        }
    }

    fn cutoff(&self) -> f64 {
        self.ceiling - self.tolerance.gap(self.instance, self.ceiling)
    }

    pub fn bound(&self) -> f64 {
        self.open.iter().map(|node| node.bound).fold(self.abandoned.min(self.ceiling), f64::min)
    }

    /// Searches on to a candidate that is new or whole. `None` once no node can beat the ceiling, or no work is left.
    pub fn next_candidate(&mut self, meter: &mut Meter) -> Option<Candidate> {
        while !meter.is_spent() {
            let node = self.next_node()?;
            if let Some(candidate) = self.expand(node, meter) {
                return Some(candidate);
            }
        }
        None
    }

    fn next_node(&mut self) -> Option<Node> {
        let cutoff = self.cutoff();
        let mut hopeful = (0..self.open.len()).rev().filter(|&node| self.open[node].bound < cutoff);
        let next = if self.is_plunging {
            hopeful.next()
        } else {
            hopeful.min_by(|&a, &b| self.open[a].bound.total_cmp(&self.open[b].bound))
        };
        next.map(|node| self.open.remove(node))
    }

    /// Solves the node and branches. Returns its solution as a candidate if that is new or whole.
    fn expand(&mut self, mut node: Node, meter: &mut Meter) -> Option<Candidate> {
        self.is_plunging = false;
        let (instance, ceiling) = (self.instance, self.ceiling);
        let (relaxation, fixed) = (node.case.relaxation(instance), node.case.fixed_cost(instance));
        meter.spend(self.open.len() / 2 + 4 * instance.kinds());
        let solution = self.solver.solve(
            &relaxation,
            &node.limits,
            &node.start,
            (self.cutoff() - fixed, ceiling - fixed),
            meter,
        )?;
        node.bound = node.bound.max((solution.bound + fixed).min(ceiling));
        node.start = solution.start.clone();
        // Limits are only very dear to break. A solution that breaks one would branch on it again and again.
        if node.bound >= self.cutoff() || node.limits.iter().any(|limit| limit.excess(&solution) > FRACTIONAL) {
            self.abandoned = self.abandoned.min(node.bound);
            return None;
        }
        let (range, fleet_branch) = (node.case.penalty_range(instance) / ceiling, self.fractional_fleet(&solution));
        let halves = node.case.halves(self.grain);
        if let Some(halves) = halves.filter(|_| range > if fleet_branch.is_some() { WIDE_RANGE } else { NARROW_RANGE })
        {
            self.split_range(node, halves, solution.bound);
            return None;
        }
        self.is_plunging = self.seen.is_empty() && fleet_branch.is_some();
        let fleet = solution.vms.iter().map(|vms| vms.round() as u64);
        let is_new = fleet_branch.is_none() && self.seen.insert((node.case, fleet.collect()));
        let branch = fleet_branch.or_else(|| self.fractional_queries(&solution));
        match branch {
            Some((quantity, amount)) => self.branch(&node, quantity, amount),
            None => self.abandoned = self.abandoned.min(node.bound),
        }
        (is_new || branch.is_none()).then_some(Candidate {
            bound: node.bound,
            is_new,
            is_whole: branch.is_none(),
            relaxation,
            solution,
        })
    }

    /// The upper half has the same program, and only pays more penalty.
    fn split_range(&mut self, node: Node, [lower, upper]: [Case; 2], rental_bound: f64) {
        let bound = node.bound.max(rental_bound + upper.fixed_cost(self.instance));
        self.open.push(Node { case: upper, bound, ..node.clone() });
        self.open.push(Node { case: lower, ..node });
    }

    /// The nearer side comes last, to be taken first.
    fn branch(&mut self, node: &Node, quantity: Quantity, amount: f64) {
        for is_upper in [amount.fract() >= 0.5, amount.fract() < 0.5] {
            let mut child = node.clone();
            child.limits.retain(|old| (old.quantity, old.is_upper) != (quantity, is_upper));
            child.limits.push(Limit {
                quantity,
                is_upper,
                value: if is_upper { amount.floor() } else { amount.ceil() },
            });
            self.open.push(child);
        }
    }

    fn fractional_fleet(&self, solution: &Solution) -> Option<(Quantity, f64)> {
        let instance = self.instance;
        let of_type = |vm_type: usize| {
            // Late queries take up no time before a deadline, but they still need a VM.
            let is_needed = solution.queries[vm_type].iter().sum::<f64>() > FRACTIONAL;
            let amount = if is_needed && solution.vms[vm_type] <= FRACTIONAL { 0.25 } else { solution.vms[vm_type] };
            let least_bill = instance.whole_bill(vm_type, instance.vm_types[vm_type].boot_time);
            (Quantity::Vms(vm_type), amount, least_bill.max(f64::MIN_POSITIVE))
        };
        most_fractional((0..instance.types()).map(of_type).filter(|&(_, amount, _)| amount <= self.many_vms))
    }

    fn fractional_queries(&self, solution: &Solution) -> Option<(Quantity, f64)> {
        let (instance, types) = (self.instance, 0..self.instance.types());
        let weighed = |quantity: Quantity, weight: f64| (quantity, solution.amount(quantity), weight);
        let is_percentile = matches!(instance.target, Target::Rank { .. });
        let late =
            types.filter(|_| is_percentile && self.trifle == 0.0).map(|vm_type| weighed(Quantity::Late(vm_type), 1.0));
        let placed = instance.present().flat_map(|kind| {
            instance
                .types_running(kind)
                .filter(move |&vm_type| instance.running_cost(kind, vm_type) >= self.trifle)
                .map(move |vm_type| weighed(Quantity::Placed { kind, vm_type }, instance.fastest(kind) as f64))
        });
        most_fractional(placed).or_else(|| most_fractional(late))
    }
}

/// Of quantities with their amounts and weights, the one that is furthest from a whole number, by weight.
fn most_fractional(candidates: impl Iterator<Item = (Quantity, f64, f64)>) -> Option<(Quantity, f64)> {
    let distance = |amount: f64| (amount - amount.round()).abs();
    let fractional = candidates.filter(|&(_, amount, _)| distance(amount) > FRACTIONAL);
    let furthest = fractional.max_by(|a, b| (distance(a.1).sqrt() * a.2).total_cmp(&(distance(b.1).sqrt() * b.2)));
    furthest.map(|(quantity, amount, _)| (quantity, amount))
}
