//! Plans: which VMs to rent and what runs on each. Equal VMs and neighbouring equal queries are
//! held once with a count, so a plan's size follows its variety and not its number of queries.
//! A VM here is one slot; [`whole_vms`](super::whole_vms) gives the whole ones.

use rustc_hash::FxHashMap;

use super::{Instance, Micros, order};

/// Queries of one kind that run back to back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Run {
    pub kind: usize,
    pub count: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Vm {
    pub vm_type: usize,
    /// In running order.
    pub queue: Vec<Run>,
}

impl Vm {
    pub fn new(vm_type: usize) -> Self {
        Self { vm_type, queue: Vec::new() }
    }

    pub fn holding(vm_type: usize, kinds: impl IntoIterator<Item = usize>) -> Self {
        let mut vm = Self::new(vm_type);
        kinds.into_iter().for_each(|kind| vm.push(kind, 1));
        vm
    }

    /// Adds queries at the end of the queue.
    pub fn push(&mut self, kind: usize, count: u64) {
        match self.queue.last_mut() {
            Some(last) if last.kind == kind => last.count += count,
            _ if count > 0 => self.queue.push(Run { kind, count }),
            _ => {}
        }
    }

    pub fn remove_one(&mut self, kind: usize) {
        if let Some(at) = self.queue.iter().rposition(|run| run.kind == kind) {
            self.queue[at].count -= 1;
            if self.queue[at].count == 0 {
                self.queue.remove(at);
            }
        }
    }

    /// Sorts the queue, by kind among equals, into one run for each kind.
    pub fn sort_by_key<K: Ord>(&mut self, key: impl Fn(&Run) -> K) {
        self.queue.sort_unstable_by_key(|run| (key(run), run.kind));
        self.queue.dedup_by(|next, kept| {
            let same = next.kind == kept.kind;
            kept.count += if same { next.count } else { 0 };
            same
        });
    }

    pub fn queries(&self) -> u64 {
        self.queue.iter().map(|run| run.count).sum()
    }

    /// Each query's kind, in running order.
    pub fn kinds(&self) -> impl Iterator<Item = usize> + '_ {
        self.queue.iter().flat_map(|run| std::iter::repeat_n(run.kind, run.count as usize))
    }

    /// Each run with its start and the latency of its queries.
    pub fn timed<'a>(&'a self, instance: &'a Instance) -> impl Iterator<Item = (Run, Micros, Micros)> + 'a {
        let mut clock = instance.vm_types[self.vm_type].boot_time;
        self.queue.iter().map(move |&run| {
            let (start, latency) = (clock, instance.latency(run.kind, self.vm_type));
            clock += latency * run.count as Micros;
            (run, start, latency)
        })
    }

    pub fn end(&self, instance: &Instance) -> Micros {
        let work = self.queue.iter().map(|run| instance.latency(run.kind, self.vm_type) * run.count as Micros);
        instance.vm_types[self.vm_type].boot_time + work.sum::<Micros>()
    }

    /// The same VM with each kind renumbered.
    pub fn renumbered(&self, kind_of: impl Fn(usize) -> usize) -> Self {
        Self {
            vm_type: self.vm_type,
            queue: self.queue.iter().map(|run| Run { kind: kind_of(run.kind), ..*run }).collect(),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan {
    /// Each VM with the number of its copies.
    pub vms: Vec<(Vm, u64)>,
}

impl Plan {
    pub fn vm_count(&self) -> u64 {
        self.vms.iter().map(|(_, copies)| copies).sum()
    }

    pub fn vms_by_type(&self, types: usize) -> Vec<u64> {
        let mut rented = vec![0; types];
        self.vms.iter().for_each(|(vm, copies)| rented[vm.vm_type] += copies);
        rented
    }

    pub fn counts(&self, kinds: usize) -> Vec<u64> {
        let mut counts = vec![0; kinds];
        for (vm, copies) in &self.vms {
            vm.queue.iter().for_each(|run| counts[run.kind] += run.count * copies);
        }
        counts
    }

    /// Every VM, once for each copy.
    pub fn each_vm(&self) -> impl Iterator<Item = &Vm> {
        self.vms.iter().flat_map(|(vm, copies)| std::iter::repeat_n(vm, *copies as usize))
    }

    /// Whether this plan runs exactly the instance's queries on VMs that it may rent.
    pub fn is_valid_for(&self, instance: &Instance) -> bool {
        let known = |vm: &Vm| {
            vm.vm_type < instance.types()
                && vm.queue.iter().all(|run| run.kind < instance.kinds() && instance.runs(run.kind, vm.vm_type))
        };
        self.vms.iter().all(|(vm, _)| known(vm))
            && self.counts(instance.kinds()) == instance.counts
            && self
                .vms_by_type(instance.types())
                .iter()
                .zip(&*instance.vm_types)
                .all(|(&rented, vm)| rented <= vm.cap())
    }

    pub fn renumbered(&self, kind_of: impl Fn(usize) -> usize) -> Self {
        Self { vms: self.vms.iter().map(|(vm, copies)| (vm.renumbered(&kind_of), *copies)).collect() }
    }

    /// Puts each queue in its best order, folds equal VMs together and drops empty ones.
    pub fn arranged(self, instance: &Instance) -> Self {
        let mut folder = Folder::default();
        for (mut vm, copies) in self.vms {
            order::arrange(instance, &mut vm);
            folder.add(&vm, copies);
        }
        folder.plan()
    }
}

impl FromIterator<Vm> for Plan {
    fn from_iter<I: IntoIterator<Item = Vm>>(vms: I) -> Self {
        let mut folder = Folder::default();
        vms.into_iter().for_each(|vm| folder.add(&vm, 1));
        folder.plan()
    }
}

/// Collects VMs into a plan, in order of first appearance.
#[derive(Default)]
pub struct Folder {
    seen: FxHashMap<Vm, (usize, u64)>,
}

impl Folder {
    pub fn add(&mut self, vm: &Vm, copies: u64) {
        if vm.queue.is_empty() || copies == 0 {
            return;
        }
        match self.seen.get_mut(vm) {
            Some((_, total)) => *total += copies,
            None => _ = self.seen.insert(vm.clone(), (self.seen.len(), copies)),
        }
    }

    pub fn plan(self) -> Plan {
        let mut vms: Vec<_> = self.seen.into_iter().collect();
        vms.sort_unstable_by_key(|(_, (position, _))| *position);
        Plan { vms: vms.into_iter().map(|(vm, (_, copies))| (vm, copies)).collect() }
    }
}
