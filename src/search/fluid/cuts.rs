//! Inequalities that bound one VM type's delay from below, by its queries and its number of VMs.
//!
//! Under deadlines they come from the Lagrangian relaxation of "one query at a time" (Fisher, 1976). Put any multiplier
//! φ(τ) ≥ 0 on each moment of a VM, and let each query run when it likes, paying its penalty and ∫φ while it runs. The
//! queries of one VM never overlap, so they pay for no moment twice. Their penalties are therefore at least the sum of
//! their cheapest choices, less ∫φ over all time. Any φ gives a valid cut, and the search here is only for a deep one.
//!
//! For a sum of response times the deepest cut has a closed form.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::problem::{Instance, Meter, Micros, NEVER, Target, duration};

/// A multiplier has at most this many steps. Its error is about their inverse, as a share of the type's penalties.
const MOST_STEPS: f64 = 256.0;
/// Queues grow without limit as a fleet shrinks to nothing, so cuts are found for at least this much of a VM.
const LEAST_FLEET: f64 = 0.25;

/// `delay ≥ Σ by_query × queries − by_slot × slots`.
pub struct Cut {
    pub vm_type: usize,
    /// By kind.
    pub by_query: Vec<f64>,
    pub by_slot: f64,
}

impl Cut {
    pub fn delay(&self, queries: &[f64], slots: f64) -> f64 {
        self.by_query.iter().zip(queries).map(|(each, count)| each * count).sum::<f64>() - self.by_slot * slots
    }
}

/// Finds the cuts of one VM type.
pub struct Separator {
    vm_type: usize,
    /// Both have only the kinds that the type runs.
    shortest_first: Vec<usize>,
    by_deadline: Vec<usize>,
}

impl Separator {
    pub fn new(instance: &Instance, vm_type: usize) -> Self {
        let mut shortest_first: Vec<usize> = instance.present().filter(|&kind| instance.runs(kind, vm_type)).collect();
        shortest_first.sort_by_key(|&kind| instance.latency(kind, vm_type));
        let mut by_deadline = shortest_first.clone();
        by_deadline.sort_by_key(|&kind| instance.due(kind));
        Self { vm_type, shortest_first, by_deadline }
    }

    /// The deepest cut found, for these `queries` by kind on this many slots.
    pub fn cut(&self, instance: &Instance, queries: &[f64], slots: f64, meter: &mut Meter) -> Cut {
        meter.spend(10 + 3 * queries.len());
        if let Target::Total { .. } = instance.target {
            return self.by_positions(instance, queries, slots.max(LEAST_FLEET));
        }
        let load = Load { instance, vm_type: self.vm_type, queries, slots };
        let overflow = load.overflow_steps(&self.by_deadline);
        let first = self.by_multiplier(instance, &overflow, meter);
        if overflow.is_empty() || lateness_rate(instance) == 0.0 || lateness_rate(instance).is_infinite() {
            return first;
        }
        let second = self.by_multiplier(instance, &load.queueing_steps(&self.shortest_first), meter);
        if second.delay(queries, slots) > first.delay(queries, slots) { second } else { first }
    }

    /// A VM's sum of response times counts, for each k, all its queries but the k longest. For any θ those add up to
    /// at least Σ min(latency, θ) − kθ. That is exact where θ is the latency that has k longer ones for each slot.
    fn by_positions(&self, instance: &Instance, queries: &[f64], slots: f64) -> Cut {
        let latency = |kind: usize| instance.latency(kind, self.vm_type) as f64;
        let mut cut = Cut { vm_type: self.vm_type, by_query: vec![0.0; queries.len()], by_slot: 0.0 };
        // Each kind supplies the θ of the positions k from `first` up to `next`.
        let (mut longer, mut first, mut positions) = (0.0, 1.0, Vec::new());
        for &kind in self.shortest_first.iter().rev() {
            longer += queries[kind];
            let next = (longer / slots).ceil().max(first);
            cut.by_slot += latency(kind) * (next - first) * (first + next - 1.0) / 2.0;
            positions.push((kind, first, next));
            first = next;
        }
        let mut shorter_thetas = 0.0;
        for (kind, first, next) in positions.into_iter().rev() {
            shorter_thetas += (next - first) * latency(kind);
            cut.by_query[kind] =
                instance.alone(kind, self.vm_type) as f64 + (first - 1.0) * latency(kind) + shorter_thetas;
        }
        cut
    }

    /// The multiplier falls by each step's height at its time, and ends at zero.
    fn by_multiplier(&self, instance: &Instance, steps: &[Step], meter: &mut Meter) -> Cut {
        let integral = Integral::new(instance.vm_types[self.vm_type].boot_time, steps);
        let mut by_query = vec![0.0; instance.kinds()];
        for &kind in &self.shortest_first {
            let (latency, due) = (instance.latency(kind, self.vm_type), instance.due(kind));
            let finish = due.max(instance.alone(kind, self.vm_type));
            let mut least = delay(instance, kind, finish) + integral.until(finish) - integral.until(finish - latency);
            // To run any later pays only if the query then starts at a step.
            let mut passed = 0;
            for (index, step) in steps.iter().enumerate().filter(|(_, step)| step.time + latency > finish) {
                let (finish, delay) = (step.time + latency, delay(instance, kind, step.time + latency));
                if delay >= least {
                    break;
                }
                passed += steps[passed..].iter().take_while(|later| later.time <= finish).count();
                least = least.min(delay + integral.after(passed, finish) - integral.after(index, step.time));
            }
            meter.spend(2 + passed / 2);
            by_query[kind] = if least.is_finite() { least } else { 0.0 };
        }
        Cut { vm_type: self.vm_type, by_query, by_slot: steps.last().map_or(0.0, |last| integral.until(last.time)) }
    }
}

/// What a query that finishes then adds to its type's delay. It is infinite past a hard deadline.
pub fn delay(instance: &Instance, kind: usize, finish: Micros) -> f64 {
    match instance.target {
        Target::Each { .. } => instance.charge(kind, (finish - instance.due(kind)) as f64).or_infinite(),
        Target::Rank { .. } => f64::from(u8::from(finish > instance.due(kind))),
        Target::Total { .. } => finish as f64,
    }
}

fn lateness_rate(instance: &Instance) -> f64 {
    if let Target::Each { .. } = instance.target { instance.penalty.charge(1.0, 0.0).or_infinite() } else { 0.0 }
}

struct Step {
    time: Micros,
    height: f64,
}

/// The integral of a multiplier from the end of the boot.
struct Integral {
    /// For the boot and then each step: its time, the integral until then, and the multiplier from then on.
    knots: Vec<(Micros, f64, f64)>,
}

impl Integral {
    fn new(boot: Micros, steps: &[Step]) -> Self {
        let mut knots: Vec<_> =
            std::iter::once(boot).chain(steps.iter().map(|step| step.time)).map(|time| (time, 0.0, 0.0)).collect();
        for (index, step) in steps.iter().enumerate().rev() {
            knots[index].2 = knots[index + 1].2 + step.height;
        }
        for index in 1..knots.len() {
            let (time, integral, multiplier) = knots[index - 1];
            knots[index].1 = integral + multiplier * (knots[index].0 - time) as f64;
        }
        Self { knots }
    }

    fn until(&self, time: Micros) -> f64 {
        self.after(self.knots[1..].partition_point(|knot| knot.0 <= time), time)
    }

    /// Until a time that this many steps come before.
    fn after(&self, steps: usize, time: Micros) -> f64 {
        let (start, integral, multiplier) = self.knots[steps];
        integral + multiplier * (time - start) as f64
    }
}

/// What a solution gives one type.
struct Load<'a> {
    instance: &'a Instance,
    vm_type: usize,
    queries: &'a [f64],
    slots: f64,
}

impl Load<'_> {
    /// The multiplier when some work must miss its deadline. As in the algorithm of Moore and Hodgson (1968), whenever
    /// the work that is due does not fit, that which is cheapest to make late is put out. Time is worth what that costs.
    fn overflow_steps(&self, by_deadline: &[usize]) -> Vec<Step> {
        let (instance, rate) = (self.instance, lateness_rate(self.instance));
        let boot = instance.vm_types[self.vm_type].boot_time;
        let (mut kept, mut work_of, mut work) = (BinaryHeap::new(), vec![0.0; self.queries.len()], 0.0);
        let mut put_out: Vec<Step> = Vec::new();
        for &kind in by_deadline.iter().filter(|&&kind| self.queries[kind] > 0.0 && instance.due(kind) > boot) {
            let (latency, due) = (instance.latency(kind, self.vm_type) as f64, instance.due(kind));
            let fee = match instance.target {
                _ if instance.alone(kind, self.vm_type) > due => 0.0,
                Target::Rank { .. } => 1.0,
                _ => instance.penalty.charge(0.0, instance.new_miss(kind)).money,
            };
            let cost = if rate.is_finite() { rate + fee / latency } else { 1.0 };
            // The bits of numbers that are not negative sort as the numbers do.
            kept.push(Reverse((cost.to_bits(), kind)));
            work_of[kind] = latency * self.queries[kind];
            work += work_of[kind];
            let room = self.slots * (due - boot) as f64;
            while let Some(&Reverse((cost, cheapest))) = kept.peek().filter(|_| work > room) {
                let height = f64::from_bits(cost);
                while put_out.pop_if(|earlier| earlier.height <= height).is_some() {}
                put_out.push(Step { time: due, height });
                if work_of[cheapest] > work - room {
                    (work_of[cheapest], work) = (work_of[cheapest] - (work - room), room);
                } else {
                    work -= work_of[cheapest];
                    kept.pop();
                }
            }
        }
        for index in 1..put_out.len() {
            put_out[index - 1].height -= put_out[index].height;
        }
        put_out
    }

    /// The multiplier when many queries are late, and so run shortest first. A moment then costs the penalty's rate for
    /// each late query that a slot has yet to start. The slot is a typical one, whose queries are evenly spaced in rank.
    fn queueing_steps(&self, shortest_first: &[usize]) -> Vec<Step> {
        let (instance, slots) = (self.instance, self.slots.max(LEAST_FLEET));
        let total: f64 = self.queries.iter().sum();
        let stride = slots.max(total / MOST_STEPS);
        let (mut rank, mut counted) = (total - ((total / stride).ceil() - 1.0) * stride, 0.0);
        let (mut steps, mut clock) = (Vec::new(), instance.vm_types[self.vm_type].boot_time);
        for &kind in shortest_first {
            let (latency, due) = (instance.latency(kind, self.vm_type), instance.due(kind));
            counted += self.queries[kind];
            while rank <= counted * (1.0 + 1e-12) {
                // Where the stride is longer than a round of the slots, one step stands for several queries.
                let queries = (stride / slots).min((rank / slots).ceil());
                let length = duration::scale(latency, queries);
                if clock + length > due {
                    clock = clock.max(due);
                    steps
                        .push(Step { time: clock + (length - latency) / 2, height: lateness_rate(instance) * queries });
                }
                (clock, rank) = ((clock + length).min(NEVER), rank + stride);
            }
        }
        steps
    }
}
