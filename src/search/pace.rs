//! Turns any goal into a deadline for the next query, whatever the size of the workload.

use crate::problem::{Instance, Micros, NEVER, Target};

/// A plan built one query at a time meets the reachable target if each query finishes by
/// [`Pace::latest`]. An average goal's slack is released in equal shares, so that early queries
/// cannot spend what later ones need.
pub struct Pace<'a> {
    instance: &'a Instance,
    share: Option<Micros>,
    /// By kind, a steady deadline that was planned for the batch, in place of the goal's.
    planned: Option<&'a [Micros]>,
    saved: Micros,
}

impl<'a> Pace<'a> {
    pub fn new(instance: &'a Instance) -> Self {
        let share = match instance.reachable {
            Target::Total { budget } => {
                let least = |kind| i128::from(instance.earliest(kind)) * i128::from(instance.counts[kind]);
                let slack = budget - instance.present().map(least).sum::<i128>();
                Some((slack / i128::from(instance.queries().max(1))).min(i128::from(NEVER / 4)) as Micros)
            }
            _ => None,
        };
        Self { instance, share, planned: None, saved: 0 }
    }

    pub fn planned(instance: &'a Instance, planned: Option<&'a [Micros]>) -> Self {
        Self { planned, ..Self::new(instance) }
    }

    /// The deadline that every query of the kind could be given.
    pub fn steady(&self, kind: usize) -> Micros {
        match (self.planned, self.share) {
            (Some(planned), _) => planned[kind],
            (None, Some(share)) => self.instance.earliest(kind) + share,
            (None, None) => self.instance.due(kind),
        }
    }

    pub fn latest(&self, kind: usize) -> Micros {
        self.steady(kind) + self.saved()
    }

    /// Slack that earlier queries left unused.
    pub fn saved(&self) -> Micros {
        self.saved.max(0)
    }

    pub fn record(&mut self, kind: usize, finish: Micros) {
        if self.share.is_some() {
            self.saved = (self.saved + self.steady(kind) - finish).clamp(-NEVER / 4, NEVER / 4);
        }
    }

    /// The cheapest type of VM to rent for this query and `following` more like it, among those
    /// under their cap. A type that would be late is taken only if no other is left.
    pub fn opening_type(&self, kind: usize, following: u64, rented: &[u64]) -> Option<usize> {
        let instance = self.instance;
        let key = |vm_type: usize| {
            let (vm, latency) = (&instance.vm_types[vm_type], instance.latency(kind, vm_type));
            let held = ((self.steady(kind) - vm.boot_time) / latency).clamp(1, following as Micros + 1);
            let lateness = (instance.alone(kind, vm_type) - self.latest(kind)).max(0);
            (lateness, vm.bill(vm.boot_time + held * latency) / held as f64)
        };
        instance
            .types_running(kind)
            .filter(|&vm_type| rented[vm_type] < instance.vm_types[vm_type].cap())
            .map(|vm_type| (key(vm_type), vm_type))
            .min_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))
            .map(|(_, vm_type)| vm_type)
    }
}

/// How many queries of each kind a percentile goal lets finish late: those that save the most.
pub fn excused_counts(instance: &Instance) -> Vec<u64> {
    let mut counts = vec![0; instance.kinds()];
    let Target::Rank { deadline, mut excused } = instance.reachable else { return counts };
    let saving = |kind: usize| {
        let on_time =
            instance.types_running(kind).filter(|&vm_type| instance.alone(kind, vm_type) <= deadline).map(|vm_type| {
                let vm = &instance.vm_types[vm_type];
                let share = instance.latency(kind, vm_type) as f64 / (deadline - vm.boot_time) as f64;
                instance.running_cost(kind, vm_type) + vm.overhead() * share
            });
        on_time.fold(f64::INFINITY, f64::min) - instance.least_running_cost(kind)
    };
    let mut by_saving: Vec<(f64, Micros, usize)> =
        instance.present().map(|kind| (saving(kind), instance.earliest(kind), kind)).collect();
    by_saving.sort_by(|a, b| b.0.total_cmp(&a.0).then(b.1.cmp(&a.1)));
    for (_, _, kind) in by_saving {
        counts[kind] = excused.min(instance.counts[kind]);
        excused -= counts[kind];
    }
    counts
}

/// The kinds that have queries, longest first.
pub fn longest_first(instance: &Instance) -> Vec<usize> {
    let mut kinds: Vec<usize> = instance.present().collect();
    kinds.sort_by_cached_key(|&kind| std::cmp::Reverse(instance.fastest(kind)));
    kinds
}
