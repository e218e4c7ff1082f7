//! Admissible estimates of the cheapest complete plan through a vertex of the scheduling graph.

use super::vertex::Vertex;
use super::weights::Weights;
use crate::problem::{Instance, Micros, NEVER, Score, Target};
use crate::search::bound::Shares;

/// Expects the kinds in the graph's order: latest deadline first, then longest first.
pub struct Heuristic<'a> {
    instance: &'a Instance,
    fastest: Vec<Micros>,
    running: Vec<f64>,
    due: Vec<Micros>,
    shares: Option<Shares>,
    overhead: f64,
    least_bill: f64,
    boot: Micros,
    /// 1 if every avoidable late query pays the penalty for a miss.
    miss: f64,
    weights: Weights,
    /// No query can be late by less.
    least_lateness: Micros,
}

/// What is left to plan at a vertex.
pub struct Rest<'a> {
    pub counts: &'a [u64],
    pub excused: u64,
    pub new_vms: u64,
}

impl<'a> Heuristic<'a> {
    pub fn new(instance: &'a Instance, known: Score, weights: Weights) -> Self {
        let grain = if weights.0.is_empty() { 1 } else { instance.grain() };
        let kinds = 0..instance.kinds();
        let vm_types = instance.vm_types.iter();
        Self {
            instance,
            fastest: kinds.clone().map(|kind| instance.fastest(kind)).collect(),
            running: kinds.clone().map(|kind| instance.least_running_cost(kind)).collect(),
            due: kinds.clone().map(|kind| instance.due(kind)).collect(),
            // With one type, counting whole VMs gives the same bound rounded up.
            shares: (instance.types() > 1).then(|| Shares::new(instance, known)).flatten(),
            overhead: vm_types.clone().map(|vm| vm.overhead()).fold(f64::INFINITY, f64::min),
            least_bill: vm_types.clone().map(|vm| vm.bill(0)).fold(f64::INFINITY, f64::min),
            boot: vm_types.map(|vm| vm.boot_time).min().unwrap_or(0),
            least_lateness: kinds.clone().map(|kind| grain - instance.due(kind) % grain).min().unwrap_or(1),
            weights,
            miss: kinds.map(|kind| instance.new_miss(kind)).fold(1.0, f64::min),
        }
    }

    /// The avoidable penalty of an average or percentile goal whose measure has reached `measure`.
    pub fn shared_penalty(&self, measure: Micros) -> Score {
        match self.instance.reachable {
            Target::Each { .. } => Score::ZERO,
            Target::Total { budget } => {
                self.charge((i128::from(measure) - budget).clamp(0, i128::from(NEVER)) as Micros)
            }
            Target::Rank { deadline, .. } => self.charge(measure - deadline),
        }
    }

    fn charge(&self, lateness: Micros) -> Score {
        if lateness > 0 { self.instance.penalty.charge(lateness as f64, self.miss) } else { Score::ZERO }
    }

    /// A lower bound on what the plan costs beyond the vertex's rent and per-query penalties.
    pub fn estimate(&self, vertex: &Vertex, rest: &Rest) -> Score {
        let (mut queries, mut running) = (0, 0.0);
        for (&count, cost) in rest.counts.iter().zip(&self.running) {
            queries += count;
            running += count as f64 * cost;
        }
        if queries == 0 {
            return self.shared_penalty(vertex.measure);
        }
        let prepaid = vertex.open_type().map_or(0.0, |vm_type| {
            let vm = &self.instance.vm_types[vm_type];
            vm.price_per_micro() * (vm.min_billed - vertex.end).max(0) as f64
        });
        let whole_vms = self.over_fleet_sizes(vertex, rest, queries, (running - prepaid).max(0.0));
        let Some(shares) = &self.shares else { return whole_vms };
        // Where a miss has a price, one long query can be made late to clear the VM for others.
        let taken_until = if self.instance.penalty.charge(0.0, 1.0) == Score::ZERO { vertex.clock } else { self.boot };
        let room = vertex
            .open_type()
            .map_or(0.0, |vm_type| shares.density[vm_type] * (shares.horizon - taken_until).max(0) as f64);
        let shared = shares.total(rest.counts, rest.excused) - room - prepaid;
        whole_vms.max(Score::money(shared) + self.shared_penalty(vertex.measure))
    }

    /// The least, over the number of VMs still to rent, of their cost and the penalty they leave.
    fn over_fleet_sizes(&self, vertex: &Vertex, rest: &Rest, queries: u64, running: f64) -> Score {
        // The open VM takes no kind before its cursor.
        let needs_vm =
            vertex.open_type().is_none() || rest.counts[..vertex.first_kind()].iter().any(|&count| count > 0);
        let (fewest, most) = (u64::from(needs_vm), rest.new_vms.min(queries));
        if fewest > most {
            return Score::WORST;
        }
        let rent = |vms: u64| Score::money((vms as f64 * self.overhead + running).max(vms as f64 * self.least_bill));
        let least_penalty = self.shared_penalty(vertex.measure);
        let enough = if vertex.open_type().is_none() { self.weights.fewest_vms(rest.counts) } else { 0 };
        let penalty = |vms: u64| match self.instance.reachable {
            Target::Each { .. } if vms < enough => {
                self.charge(self.late_work(vertex, rest, vms).max(self.least_lateness))
            }
            Target::Each { .. } => self.charge(self.late_work(vertex, rest, vms)),
            Target::Total { .. } => self.shared_penalty(vertex.measure + self.least_response_sum(vertex, rest, vms)),
            Target::Rank { .. } => self.shared_penalty(self.least_percentile(vertex, rest, vms)),
        };
        // Start from the last fleet size that was enough, and look each way while it can pay.
        let first = u64::from(vertex.fleet_hint.get()).clamp(fewest, most);
        let first_penalty = penalty(first);
        let mut best = (rent(first) + first_penalty, first);
        let mut last_penalty = first_penalty;
        for vms in first + 1..=most {
            if last_penalty <= least_penalty || rent(vms) + least_penalty >= best.0 {
                break;
            }
            last_penalty = penalty(vms);
            best = if rent(vms) + last_penalty < best.0 { (rent(vms) + last_penalty, vms) } else { best };
        }
        last_penalty = first_penalty;
        for vms in (fewest..first).rev() {
            if rent(fewest) + last_penalty >= best.0 {
                break;
            }
            last_penalty = penalty(vms);
            best = if rent(vms) + last_penalty < best.0 { (rent(vms) + last_penalty, vms) } else { best };
        }
        vertex.fleet_hint.set(best.1 as u8);
        best.0
    }

    /// The most work, over all deadlines, that is due by then and cannot be done by then.
    fn late_work(&self, vertex: &Vertex, rest: &Rest, vms: u64) -> Micros {
        let (mut work, mut open_work, mut late) = (0, 0, 0);
        for kind in (0..rest.counts.len()).rev().filter(|&kind| rest.counts[kind] > 0) {
            let added = rest.counts[kind] as Micros * self.fastest[kind];
            work += added;
            // What is placed next on the open VM runs first, and so eats into its slack.
            let room = if vertex.open_type().is_some() { vertex.slack.min(self.due[kind] - self.boot) } else { 0 };
            if kind >= vertex.first_kind() {
                open_work += added;
            }
            let capacity = (self.due[kind] - self.boot).saturating_mul(vms as Micros);
            let on_open = if vertex.slack < 0 { open_work } else { room.min(open_work) };
            late = late.max((work - on_open).saturating_sub(capacity));
        }
        late
    }

    /// Longest first, each query takes the place from the end of a queue that delays fewest others.
    fn least_response_sum(&self, vertex: &Vertex, rest: &Rest, vms: u64) -> Micros {
        let open_from = if vertex.open_type().is_some() { u64::from(vertex.held) + 1 } else { u64::MAX };
        let (mut place, mut free) = (if vms == 0 { open_from - 1 } else { 0 }, 0);
        let mut sum = 0;
        for (&count, &latency) in rest.counts.iter().zip(&self.fastest) {
            let mut left = count;
            while left > 0 {
                if free == 0 {
                    place += 1;
                    free = vms + u64::from(place >= open_from);
                }
                let taken = left.min(free);
                sum += taken as Micros * (place as Micros * latency + self.boot);
                (left, free) = (left - taken, free - taken);
            }
        }
        sum
    }

    /// The work that must be on time, spread evenly.
    fn least_percentile(&self, vertex: &Vertex, rest: &Rest, vms: u64) -> Micros {
        let (mut excused, mut work) = (rest.excused, 0);
        for (&count, &latency) in rest.counts.iter().zip(&self.fastest) {
            let free = excused.min(count);
            excused -= free;
            work += (count - free) as Micros * latency;
        }
        let (work, vms) = match vertex.open_type() {
            _ if work == 0 => return vertex.measure,
            Some(_) if vertex.slack < NEVER => (work + vertex.clock - self.boot, vms + 1),
            Some(_) => (work, vms + 1),
            None => (work, vms),
        };
        vertex.measure.max(self.boot + work / vms as Micros)
    }
}
