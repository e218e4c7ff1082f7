//! A* (Hart, Nilsson and Raphael, 1968) on the scheduling graph.
//!
//! The graph is the paper's reduced one, with its symmetries removed. A VM is built as a set, in a
//! fixed order of kinds, and priced in its best running order; each new VM takes the first query
//! that is left. So one path leads to each plan, and ties go to the plan that fills VMs longest
//! first, which makes equally cheap optima look alike to the learner.

mod heuristic;
mod vertex;
mod weights;

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rustc_hash::FxHashMap;

use self::heuristic::{Heuristic, Rest};
use self::vertex::{CLOSED, Vertex};
pub use self::weights::Weights;
use super::pace::excused_counts;
use super::{Incumbent, overflow};
use crate::problem::price::avoidable_penalty;
use crate::problem::{Instance, Meter, Micros, NEVER, Plan, Score, Target, Vm, order};

pub const MOST_QUERIES: u64 = 100;
/// Keeps one search under about 300 MB.
const MOST_VERTICES: usize = 2_000_000;

#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    /// Whether the incumbent is now known to be optimal.
    pub proved: bool,
    pub expanded: u64,
}

/// What is known about an instance from solving others.
#[derive(Clone, Copy, Default)]
pub struct Guide<'a> {
    /// For adaptive A*: the optimum of the same workload under a goal that is nowhere stricter.
    /// No estimate may fall below it.
    pub earlier: Option<Score>,
    pub weights: Option<&'a Weights>,
}

/// Searches for a plan at least as good as `best`.
pub fn search(instance: &Instance, best: &mut Incumbent, guide: Guide, meter: &mut Meter) -> Outcome {
    if !(1..=MOST_QUERIES).contains(&instance.queries()) {
        return Outcome { proved: instance.queries() == 0, expanded: 0 };
    }
    // On one type with no idle time to fill, a percentile goal does best to excuse the longest.
    let plain = instance.types() == 1 && !instance.can_idle();
    let (excused, target) = match instance.target {
        Target::Rank { deadline, .. } if plain => (excused_counts(instance), Target::Rank { deadline, excused: 0 }),
        _ => (vec![0; instance.kinds()], instance.target.clone()),
    };
    let set_aside =
        Score::money(instance.present().map(|kind| excused[kind] as f64 * instance.least_running_cost(kind)).sum());
    let mut kinds: Vec<usize> = instance.present().filter(|&kind| instance.counts[kind] > excused[kind]).collect();
    if kinds.is_empty() {
        best.offer(instance, overflow::complete(instance, Plan::default(), &vec![0; instance.kinds()], &excused));
        return Outcome { proved: true, expanded: 0 };
    }
    kinds.sort_by_cached_key(|&kind| Reverse((instance.due(kind), instance.fastest(kind))));
    let counts = kinds.iter().map(|&kind| instance.counts[kind] - excused[kind]).collect();
    let sorted = instance.select(&kinds, counts, &target);

    let weights = guide.weights.map(|weights| weights.select(&kinds)).unwrap_or_default();
    let floor = guide.earlier.map_or(Score::ZERO, |earlier| earlier - set_aside);
    let Some(mut search) = Search::new(&sorted, best.score - set_aside, floor, weights) else {
        return Outcome::default();
    };
    let found = search.run(meter);
    if let Ok(Some(goal)) = found {
        let plan = search.plan(goal).renumbered(|kind| kinds[kind]);
        let candidate =
            Incumbent::new(instance, overflow::complete(instance, plan, &vec![0; instance.kinds()], &excused));
        if !best.score.beats(candidate.score) {
            *best = candidate;
        }
    }
    Outcome { proved: found.is_ok() && search.orders_exact, expanded: search.expanded }
}

struct OutOfWork;

/// Violation, money in whole quanta, and youth: among equals, the newest vertex goes first.
type Priority = Reverse<(u64, u64, Reverse<u32>)>;

struct Search<'a> {
    instance: &'a Instance,
    heuristic: Heuristic<'a>,
    known: Score,
    floor: Score,
    quantum: f64,
    /// The bit offset of each packed field, and the end of the last.
    offsets: Vec<u32>,
    /// The fields of the vertex being expanded.
    fields: Vec<u64>,
    cap_field: Vec<Option<usize>>,
    /// By kind and type: whether adding such a query to a VM with room is never a loss.
    always_wanted: Vec<bool>,
    vertices: Vec<Vertex>,
    open: BinaryHeap<Priority>,
    /// For what is left to plan, the pairs of cost and measure that no other pair beats.
    seen: FxHashMap<u128, Vec<(Score, Micros)>>,
    orders_exact: bool,
    expanded: u64,
}

impl<'a> Search<'a> {
    fn new(instance: &'a Instance, known: Score, floor: Score, weights: Weights) -> Option<Self> {
        let mut fields = instance.counts.clone();
        fields.push(if let Target::Rank { excused, .. } = instance.reachable {
            excused.min(instance.queries())
        } else {
            0
        });
        let mut cap_field = vec![None; instance.types()];
        for (vm_type, vm) in instance.vm_types.iter().enumerate().filter(|(_, vm)| vm.cap() < instance.queries()) {
            cap_field[vm_type] = Some(fields.len());
            fields.push(vm.cap());
        }
        let mut offsets = vec![0];
        fields.iter().for_each(|field| offsets.push(offsets[offsets.len() - 1] + (u64::BITS - field.leading_zeros())));
        if offsets[fields.len()] >= u128::BITS {
            return None;
        }
        let can_fill = !instance.can_idle() && !matches!(instance.target, Target::Total { .. });
        let pairs = (0..instance.kinds()).flat_map(|kind| (0..instance.types()).map(move |vm_type| (kind, vm_type)));
        let always_wanted = pairs
            .map(|(kind, vm_type)| {
                can_fill && instance.running_cost(kind, vm_type) <= instance.least_running_cost(kind)
            })
            .collect();
        Some(Self {
            instance,
            heuristic: Heuristic::new(instance, known, weights),
            known: known + Score::money(known.money.abs() * 1e-10),
            floor,
            quantum: (known.money * 1e-11).max(1e-300),
            offsets,
            fields,
            cap_field,
            always_wanted,
            vertices: Vec::with_capacity(256),
            open: BinaryHeap::with_capacity(256),
            seen: FxHashMap::default(),
            orders_exact: true,
            expanded: 0,
        })
    }

    /// The cheapest goal vertex, or `None` if there is none as cheap as the known plan.
    fn run(&mut self, meter: &mut Meter) -> Result<Option<u32>, OutOfWork> {
        self.push(Vertex {
            packed: self.fields.iter().zip(&self.offsets).map(|(&field, &offset)| u128::from(field) << offset).sum(),
            closed: self.instance.unavoidable,
            open_penalty: Score::ZERO,
            end: 0,
            clock: 0,
            slack: NEVER,
            measure: if let Target::Rank { deadline, .. } = self.instance.reachable { deadline } else { 0 },
            parent: 0,
            vm_type: CLOSED,
            cursor: 0,
            held: 0,
            fleet_hint: Cell::new(1),
            estimate: self.floor,
        });
        let kinds = self.instance.kinds();
        while let Some(Reverse((_, _, Reverse(index)))) = self.open.pop() {
            let vertex = self.vertices[index as usize].clone();
            for (field, bits) in self.fields.iter_mut().zip(self.offsets.windows(2)) {
                *field = (vertex.packed >> bits[0]) as u64 & ((1 << (bits[1] - bits[0])) - 1);
            }
            let Some(first) = self.fields[..kinds].iter().position(|&count| count > 0) else {
                return Ok(Some(index));
            };
            if meter.is_spent() || self.vertices.len() > MOST_VERTICES {
                return Err(OutOfWork);
            }
            if self.vertices.try_reserve(2 * (kinds + self.instance.types()) + 1).is_err() {
                return Err(OutOfWork);
            }
            self.expanded += 1;
            meter.spend(10);
            // Children are pushed from least to most preferred.
            match vertex.open_type() {
                None => (0..self.instance.types())
                    .rev()
                    .for_each(|vm_type| self.rent(&vertex, index, vm_type, first, meter)),
                Some(vm_type) => {
                    self.close(&vertex, index, vm_type);
                    for cursor in (usize::from(vertex.cursor)..2 * kinds).rev() {
                        self.place(&vertex, index, cursor, meter);
                    }
                }
            }
        }
        Ok(None)
    }

    /// Calls `then` with one less in a field.
    fn taking(&mut self, field: usize, vertex: &mut Vertex, then: impl FnOnce(&mut Self, &mut Vertex)) {
        if self.fields[field] > 0 {
            self.fields[field] -= 1;
            vertex.packed -= 1 << self.offsets[field];
            then(self, vertex);
            self.fields[field] += 1;
        }
    }

    fn rent(&mut self, from: &Vertex, index: u32, vm_type: usize, first: usize, meter: &mut Meter) {
        let boot = self.instance.vm_types[vm_type].boot_time;
        let mut empty = Vertex { vm_type: vm_type as u8, end: boot, clock: boot, ..from.clone() };
        empty.fleet_hint.set(from.fleet_hint.get().saturating_sub(1));
        let mut place_first = |search: &mut Self, empty: &mut Vertex| {
            search.place(empty, index, 2 * first + 1, meter);
            search.place(empty, index, 2 * first, meter);
        };
        match self.cap_field[vm_type] {
            Some(field) => self.taking(field, &mut empty, place_first),
            None => place_first(self, &mut empty),
        }
    }

    fn place(&mut self, from: &Vertex, index: u32, cursor: usize, meter: &mut Meter) {
        let (instance, kind, vm_type) = (self.instance, cursor / 2, usize::from(from.vm_type));
        let (excuses, is_excused) = (instance.kinds(), cursor % 2 == 1);
        if self.fields[kind] == 0 || (is_excused && self.fields[excuses] == 0) || !instance.runs(kind, vm_type) {
            return;
        }
        let latency = instance.latency(kind, vm_type);
        let mut next = Vertex {
            parent: index,
            cursor: cursor as u8,
            held: from.held + 1,
            end: from.end + latency,
            ..from.clone()
        };
        meter.spend(1);
        if !is_excused {
            next.clock += latency;
            next.slack = (from.slack - latency).min(instance.due(kind) - instance.alone(kind, vm_type));
            if !self.account(&mut next, from, meter) {
                return;
            }
        }
        meter.spend(6 + instance.kinds() / 2);
        self.taking(kind, &mut next, |search, next| match is_excused {
            true => search.taking(excuses, next, |search, next| search.push(next.clone())),
            false => search.push(next.clone()),
        });
    }

    /// Adds the query just placed to the goal's accounts; false if that rules the vertex out.
    fn account(&mut self, next: &mut Vertex, from: &Vertex, meter: &mut Meter) -> bool {
        let (instance, kind, vm_type) = (self.instance, next.first_kind(), usize::from(next.vm_type));
        let spare = self.known - next.closed;
        match instance.target {
            Target::Total { .. } => {
                let latency = instance.latency(kind, vm_type);
                let delays: Micros =
                    self.open_kinds(from).map(|other| latency.min(instance.latency(other, vm_type))).sum();
                next.measure += instance.alone(kind, vm_type) + delays;
            }
            Target::Rank { .. } => next.measure = next.measure.max(next.clock),
            Target::Each { .. } if next.slack >= 0 => {}
            Target::Each { .. } => {
                if instance.penalty.charge(-next.slack as f64, 0.0) > spare {
                    return false;
                }
                let mut vm = Vm::holding(vm_type, std::iter::once(kind).chain(self.open_kinds(from)));
                self.orders_exact &= order::arrange(instance, &mut vm);
                meter.spend(20 + order::exact_work(&vm).unwrap_or(0));
                next.open_penalty = avoidable_penalty(instance, &vm);
            }
        }
        self.heuristic.shared_penalty(next.measure) <= spare
    }

    fn close(&mut self, from: &Vertex, index: u32, vm_type: usize) {
        let instance = self.instance;
        let room = if let Target::Rank { .. } = instance.target { from.measure - from.clock } else { from.slack };
        let fits = |kind: usize| {
            instance.latency(kind, vm_type) <= room && instance.alone(kind, vm_type) <= instance.due(kind)
        };
        let wanted = |kind: usize| self.fields[kind] > 0 && self.always_wanted[kind * instance.types() + vm_type];
        if (0..instance.kinds()).any(|kind| wanted(kind) && fits(kind)) {
            return;
        }
        let closed = self.cost_so_far(from);
        let rivals = self.seen.entry(from.packed).or_default();
        if rivals.iter().any(|&(cost, measure)| measure <= from.measure && !closed.beats(cost)) {
            return;
        }
        rivals.retain(|&(cost, measure)| measure < from.measure || cost < closed);
        rivals.push((closed, from.measure));
        let (open_penalty, slack) = (Score::ZERO, NEVER);
        self.push(Vertex {
            closed,
            open_penalty,
            slack,
            parent: index,
            vm_type: CLOSED,
            cursor: 0,
            held: 0,
            ..from.clone()
        });
    }

    fn cost_so_far(&self, vertex: &Vertex) -> Score {
        let rent = vertex.open_type().map_or(0.0, |vm_type| self.instance.vm_types[vm_type].bill(vertex.end));
        vertex.closed + vertex.open_penalty + Score::money(rent)
    }

    fn push(&mut self, vertex: Vertex) {
        let kinds = self.instance.kinds();
        let new_vms = self.cap_field.iter().map(|field| field.map_or(MOST_QUERIES, |field| self.fields[field])).sum();
        let rest = Rest { counts: &self.fields[..kinds], excused: self.fields[kinds], new_vms };
        let estimate = (self.cost_so_far(&vertex) + self.heuristic.estimate(&vertex, &rest)).max(vertex.estimate);
        if estimate <= self.known {
            let quanta = (estimate.money / self.quantum).round() as u64;
            self.open.push(Reverse((estimate.violation as u64, quanta, Reverse(self.vertices.len() as u32))));
            self.vertices.push(Vertex { estimate, ..vertex });
        }
    }

    /// The kinds on the vertex's open VM, from the last placed to the first.
    fn open_kinds<'s>(&'s self, vertex: &'s Vertex) -> impl Iterator<Item = usize> + 's {
        std::iter::successors(Some(vertex), |vertex| Some(&self.vertices[vertex.parent as usize]))
            .take(usize::from(vertex.held))
            .map(Vertex::first_kind)
    }

    fn plan(&self, goal: u32) -> Plan {
        let mut vms = Vec::new();
        let mut vertex = &self.vertices[goal as usize];
        while let Some(vm_type) = vertex.open_type() {
            vms.push(Vm::holding(vm_type, self.open_kinds(vertex)));
            // Past its queries, and past the closed vertex before them.
            (0..=vertex.held).for_each(|_| vertex = &self.vertices[vertex.parent as usize]);
        }
        vms.into_iter().rev().collect()
    }
}
