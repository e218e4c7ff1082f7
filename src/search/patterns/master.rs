//! Column generation: solves the master program over all patterns, and proves its value.
//!
//! Each round solves the restricted master, and adds the patterns that the pricing problem finds at its duals. Those
//! duals swing widely, so pricing is done at a point between them and the duals that gave the best bound so far, the
//! stability centre (Wentges, 1997). The last rounds gain very little, and [`Termination`] says when to do without them.

use super::columns::{Column, Measure, Pool, Rows, has_tails};
use super::program::{NARROW_BEAM, Program, WIDENING};
use crate::problem::{Instance, Meter, Plan, Vm};
use crate::search::cases::money_unit;
use crate::search::pace::Pace;

/// The weight of the stability centre in the duals that are priced. Published values lie between 0.7 and 0.9.
const SMOOTHING: f64 = 0.8;
/// The program has stalled if, over this many rounds, its value moves by less than this share of the way to the cutoff.
const PATIENCE: usize = 12;
const STALLED_SHARE: f64 = 0.01;
/// Once value and bound are within this share of the way to the cutoff, no decision depends on what lies between them.
const DOUBT_SHARE: f64 = 0.05;
/// A node that is branched on keeps its bound, so its value and bound must also be within this share of each other.
const BRANCH_DOUBT: f64 = 0.01;
/// The share of the tolerated gap that is left to column generation. The rest is for rounding.
const GAP_SHARE: f64 = 0.25;
/// Proving a bound takes further searches where lateness can pay, so the program's own duals get them one round in this many.
const ROUNDS_A_PROOF: usize = 4;
/// The most labels that pricing keeps for a proof. Beyond this, memory grows faster than the bound.
const WIDE_BEAM: usize = 32_768;

/// When column generation may stop before the optimum.
#[derive(Clone, Copy, PartialEq)]
pub enum Termination {
    /// As soon as it tails off, since only the solution is wanted.
    Dive,
    /// When it tails off with a bound near its value.
    Branch,
    Optimal,
}

pub struct Master {
    pub pool: Pool,
    /// Money for each unit of cost in the program.
    unit: f64,
    /// A difference in money that is not worth any work.
    pub gap: f64,
    pub termination: Termination,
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
    /// The cost of the solution in `used`.
    pub value: f64,
    /// By row, in money.
    pub duals: Vec<f64>,
}

impl Relaxed {
    pub fn measure(&self, instance: &Instance, pool: &Pool, measure: Measure) -> f64 {
        self.used.iter().map(|&(column, amount)| amount * measure.of(instance, &pool.columns[column])).sum()
    }
}

impl Master {
    pub fn new(instance: &Instance, known: &Plan) -> Self {
        Self { pool: Pool::default(), unit: money_unit(instance, known), gap: 0.0, termination: Termination::Branch }
    }

    /// Columns that make a program feasible from its first round: the known plan's, each kind on
    /// VMs of its own, and the tails.
    pub fn seed(&mut self, instance: &Instance, known: &Plan) -> Vec<usize> {
        let mut basis = self.pool.add_plan(instance, known);
        let pace = Pace::new(instance);
        for kind in instance.present() {
            let Some(vm_type) = pace.opening_type(kind, instance.counts[kind] - 1, &vec![0; instance.types()]) else {
                continue;
            };
            let fitting = (pace.steady(kind) - instance.vm_types[vm_type].boot_time) / instance.latency(kind, vm_type);
            let mut vm = Vm::new(vm_type);
            vm.push(kind, (fitting.max(1) as u64).min(instance.counts[kind]));
            basis.push(self.pool.add(Column::pattern(instance, vm)));
            for vm_type in instance.types_running(kind).filter(|_| has_tails(instance)) {
                self.pool.add(Column::tail(instance, kind, vm_type));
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
        let (mut centre, mut values): (Option<Vec<f64>>, _) = (None, Vec::new());
        let (mut beam, mut wide) = (NARROW_BEAM, NARROW_BEAM);
        for round in 0_usize.. {
            relaxed.duals = program.optimize(meter);
            let value = program.worth(&relaxed.duals);
            if value - relaxed.bound <= self.gap * GAP_SHARE || meter.is_spent() {
                break;
            }
            values.push(value);
            relaxed.value = value;
            let progress = values[round.saturating_sub(PATIENCE)] - value;
            let is_stalled = round >= PATIENCE && progress < (cutoff - value).abs().max(self.gap) * STALLED_SHARE;
            let tails_off = is_stalled || value - relaxed.bound < (cutoff - value) * DOUBT_SHARE;
            relaxed.was_cut_short = match self.termination {
                Termination::Dive => tails_off,
                Termination::Branch => tails_off && value - relaxed.bound < BRANCH_DOUBT * value,
                Termination::Optimal => false,
            };
            if relaxed.was_cut_short {
                break;
            }
            // If smoothed duals give no column that the program wants, its own are priced.
            let mut added = false;
            for weight in [SMOOTHING, 0.0].into_iter().skip(usize::from(centre.is_none())) {
                let pairs = centre.as_ref().unwrap_or(&relaxed.duals).iter().zip(&relaxed.duals);
                let smoothed: Vec<f64> = pairs.map(|(centre, own)| weight * centre + (1.0 - weight) * own).collect();
                let prove = round % ROUNDS_A_PROOF == 0 || weight > 0.0;
                let (columns, bound) = program.generate(&self.pool, &smoothed, cutoff, beam, prove, meter);
                if let Some(bound) = bound.filter(|&bound| bound > relaxed.bound) {
                    (relaxed.bound, centre) = (bound, Some(smoothed));
                }
                added = program.admit(&mut self.pool, columns, &relaxed.duals);
                if added {
                    break;
                }
            }
            if relaxed.bound >= cutoff - self.gap {
                return relaxed;
            }
            let widest = if self.termination == Termination::Dive { NARROW_BEAM * WIDENING } else { WIDE_BEAM };
            let is_proved = value - relaxed.bound <= self.gap * GAP_SHARE;
            if !added && (beam >= widest || is_proved) {
                relaxed.was_cut_short = beam < WIDE_BEAM && !is_proved;
                break;
            }
            // Wide searches are for proof, so they come only when narrow ones stop paying.
            let is_due = !added || (is_stalled && round % PATIENCE == 0);
            if is_due && (beam > NARROW_BEAM || wide == NARROW_BEAM || added) {
                wide = (wide * WIDENING).min(widest);
            }
            beam = if is_due { wide } else { NARROW_BEAM };
        }
        (relaxed.used, relaxed.basis) = program.solution(&relaxed.duals);
        relaxed
    }
}
