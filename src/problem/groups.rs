//! Grouping kinds of near-equal latency, so that many templates cost little more than a few.

use super::{Instance, Micros, NEVER, Plan, Run, Target, Vm};

/// A partition of an instance's kinds.
pub struct Groups {
    /// Each group's kinds, longest first.
    pub members: Vec<Vec<usize>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Rounding {
    /// Longest latencies and earliest deadline: a plan for the groups holds for their members.
    Pessimistic,
    /// The opposite: a bound for the groups holds for their members.
    Optimistic,
}

impl Groups {
    /// Splits the kinds that have queries, widest group first, until there are `most` groups.
    pub fn of(instance: &Instance, most: usize) -> Self {
        let kinds: Vec<usize> = instance.present().collect();
        let mut members: Vec<Vec<usize>> = if kinds.len() <= most {
            kinds.into_iter().map(|kind| vec![kind]).collect()
        } else {
            split(instance, kinds, most)
        };
        for group in &mut members {
            group.sort_by_cached_key(|&kind| std::cmp::Reverse(instance.fastest(kind)));
        }
        Self { members }
    }

    pub fn is_exact(&self) -> bool {
        self.members.iter().all(|group| group.len() == 1)
    }

    /// The instance whose kinds are these groups; `None` if no VM type runs all of some group.
    pub fn instance(&self, instance: &Instance, rounding: Rounding) -> Option<Instance> {
        type Pick = fn(Micros, Micros) -> Micros;
        let (latency_of, deadline_of): (Pick, Pick) = match rounding {
            Rounding::Pessimistic => (Micros::max, Micros::min),
            Rounding::Optimistic => (Micros::min, Micros::max),
        };
        let mut latencies = Vec::new();
        for group in &self.members {
            let on = |vm_type| group.iter().map(|&kind| instance.latency(kind, vm_type)).reduce(latency_of);
            latencies.extend((0..instance.types()).filter_map(on));
        }
        let target = match &instance.target {
            Target::Each { deadlines } => {
                let of = |group: &Vec<usize>| group.iter().map(|&kind| deadlines[kind]).reduce(deadline_of);
                Target::Each { deadlines: self.members.iter().filter_map(of).collect() }
            }
            other => other.clone(),
        };
        let counts = self.members.iter().map(|group| group.iter().map(|&kind| instance.counts[kind]).sum()).collect();
        let runnable = latencies.chunks(instance.types()).all(|row| row.iter().any(|&latency| latency < NEVER));
        runnable.then(|| {
            Instance::new(instance.vm_types.clone(), latencies, counts, target, instance.penalty)
                .billed(instance.billing)
        })
    }

    /// Each kind's group.
    pub fn index(&self, kinds: usize) -> Vec<usize> {
        let mut group_of = vec![0; kinds];
        for (group, members) in self.members.iter().enumerate() {
            members.iter().for_each(|&kind| group_of[kind] = group);
        }
        group_of
    }

    /// Fills a plan for the groups with their members.
    pub fn expand(&self, instance: &Instance, plan: &Plan) -> Plan {
        if self.is_exact() {
            return plan.renumbered(|group| self.members[group][0]);
        }
        let runs_of =
            |group: &Vec<usize>| group.iter().map(|&kind| Run { kind, count: instance.counts[kind] }).collect();
        let mut pools: Vec<Vec<Run>> = self.members.iter().map(runs_of).collect();
        let fill = |pattern: &Vm| {
            let mut vm = Vm::new(pattern.vm_type);
            for run in &pattern.queue {
                let (pool, mut wanted) = (&mut pools[run.kind], run.count);
                while let Some(next) = pool.last_mut().filter(|_| wanted > 0) {
                    let taken = wanted.min(next.count);
                    vm.push(next.kind, taken);
                    wanted -= taken;
                    next.count -= taken;
                    pool.pop_if(|emptied| emptied.count == 0);
                }
            }
            vm
        };
        plan.each_vm().map(fill).collect::<Plan>().arranged(instance)
    }
}

/// A kind's coordinates are its latency on each type and then its deadline.
fn coordinate(instance: &Instance, kind: usize, axis: usize) -> Micros {
    match &instance.target {
        _ if axis < instance.types() => instance.latency(kind, axis),
        Target::Each { deadlines } => deadlines[kind].max(1),
        _ => 1,
    }
}

struct Cell {
    kinds: Vec<usize>,
    /// The work that rounding would misjudge if the cell stayed whole.
    error: f64,
    axis: usize,
    middle: f64,
}

impl Cell {
    fn new(instance: &Instance, kinds: Vec<usize>) -> Self {
        let work: f64 = kinds.iter().map(|&kind| instance.counts[kind] as f64 * instance.fastest(kind) as f64).sum();
        let (mut ratio, mut axis, mut middle) = (1.0, 0, 0.0);
        for candidate in 0..=instance.types() {
            let values = kinds.iter().map(|&kind| coordinate(instance, kind, candidate));
            let (low, high) = values.fold((NEVER, 0), |(low, high), value| (low.min(value), high.max(value)));
            let (low, high) = (low as f64, high as f64);
            if high / low > ratio {
                (ratio, axis, middle) = (high / low, candidate, (low * high).sqrt().clamp(low, high.next_down()));
            }
        }
        Self { kinds, error: work * (ratio - 1.0), axis, middle }
    }
}

fn split(instance: &Instance, kinds: Vec<usize>, most: usize) -> Vec<Vec<usize>> {
    let mut cells = vec![Cell::new(instance, kinds)];
    while cells.len() < most {
        let worst = (0..cells.len()).max_by(|&a, &b| cells[a].error.total_cmp(&cells[b].error));
        let Some(worst) = worst.filter(|&worst| cells[worst].error > 0.0) else { break };
        let Cell { kinds, axis, middle, .. } = cells.swap_remove(worst);
        let (low, high) = kinds.into_iter().partition(|&kind| coordinate(instance, kind, axis) as f64 <= middle);
        cells.extend([Cell::new(instance, low), Cell::new(instance, high)]);
    }
    cells.sort_by_key(|cell| cell.kinds[0]);
    cells.into_iter().map(|cell| cell.kinds).collect()
}
