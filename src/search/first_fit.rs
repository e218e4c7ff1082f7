//! First fit: each query in turn goes to the first VM where it incurs no penalty, or to a new one.

use super::overflow;
use super::pace::{Pace, excused_counts, longest_first};
use crate::problem::{Control, Instance, Micros, NEVER, Plan, Score, Vm};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Decreasing,
    Increasing,
    /// The nine shortest queries left, then the longest, and so on.
    NineThenOne,
}

/// Queries assigned to VMs. Building the plan costs more than assigning, so it is a separate step.
pub struct Packing<'a> {
    instance: &'a Instance,
    /// Each VM's type and its position among that type's clocks.
    vms: Vec<(usize, usize)>,
    clocks: Vec<Clocks>,
    placed: Vec<(u32, u32)>,
    unplaced: Vec<u64>,
    excused: Vec<u64>,
}

pub fn pack<'a>(instance: &'a Instance, order: Order, control: &Control) -> Packing<'a> {
    let mut packing = Packing {
        instance,
        vms: Vec::new(),
        clocks: vec![Clocks::default(); instance.types()],
        placed: Vec::with_capacity(instance.queries() as usize),
        unplaced: vec![0; instance.kinds()],
        excused: excused_counts(instance),
    };
    let mut to_excuse = packing.excused.clone();
    let mut pace = Pace::new(instance);
    let mut rented = vec![0; instance.types()];
    for (kind, following) in sequence(instance, order).zip((0..instance.queries()).rev()) {
        if to_excuse[kind] > 0 {
            to_excuse[kind] -= 1;
            continue;
        }
        let vm = packing.first_fitting(kind, pace.latest(kind)).or_else(|| {
            let vm_type = pace.opening_type(kind, following, &rented)?;
            rented[vm_type] += 1;
            Some(packing.rent(vm_type))
        });
        match vm.filter(|_| !control.is_cancelled()) {
            Some(vm) => pace.record(kind, packing.place(kind, vm)),
            None => packing.unplaced[kind] += 1,
        }
        if control.is_cancelled() {
            break;
        }
    }
    packing
}

/// First-fit decreasing, as a starting point for search. Not for large instances.
pub fn start(instance: &Instance) -> Plan {
    pack(instance, Order::Decreasing, &Control::new(1)).plan()
}

fn sequence(instance: &Instance, order: Order) -> impl Iterator<Item = usize> {
    let kinds = longest_first(instance);
    let mut left = instance.counts.clone();
    let (mut long, mut short) = (0, kinds.len().saturating_sub(1));
    (0..instance.queries()).map(move |turn| {
        let take_long = order == Order::Decreasing || (order == Order::NineThenOne && turn % 10 == 9);
        while left[kinds[long]] == 0 {
            long += 1;
        }
        while left[kinds[short]] == 0 {
            short -= 1;
        }
        let kind = kinds[if take_long { long } else { short }];
        left[kind] -= 1;
        kind
    })
}

impl Packing<'_> {
    fn first_fitting(&self, kind: usize, latest: Micros) -> Option<usize> {
        let row = self.instance.row(kind);
        self.clocks.iter().zip(row).filter_map(|(clocks, latency)| clocks.first_by(latest - latency)).min()
    }

    fn rent(&mut self, vm_type: usize) -> usize {
        let position = self.clocks[vm_type].push(self.vms.len(), self.instance.vm_types[vm_type].boot_time);
        self.vms.push((vm_type, position));
        self.vms.len() - 1
    }

    fn place(&mut self, kind: usize, vm: usize) -> Micros {
        let (vm_type, position) = self.vms[vm];
        let finish = self.clocks[vm_type].get(position) + self.instance.latency(kind, vm_type);
        self.clocks[vm_type].set(position, finish);
        self.placed.push((vm as u32, kind as u32));
        finish
    }

    /// The plan scores no better than this.
    pub fn at_least(&self) -> Score {
        let instance = self.instance;
        let rent =
            |&(vm_type, position): &(usize, usize)| instance.vm_types[vm_type].bill(self.clocks[vm_type].get(position));
        let mut money: f64 = self.vms.iter().map(rent).sum();
        if !instance.can_idle() {
            let rest =
                |kind: usize| (self.unplaced[kind] + self.excused[kind]) as f64 * instance.least_running_cost(kind);
            money += instance.present().map(rest).sum::<f64>();
        } else if instance.has_slots() {
            // In one VM of each type, long slots may hand work to prepaid time in short ones.
            money -= (0..instance.types()).map(|vm_type| instance.whole_bill(vm_type, 0)).sum::<f64>();
        }
        instance.unavoidable + Score::money(money)
    }

    pub fn plan(&self) -> Plan {
        let mut vms: Vec<Vm> = self.vms.iter().map(|&(vm_type, _)| Vm::new(vm_type)).collect();
        self.placed.iter().for_each(|&(vm, kind)| vms[vm as usize].push(kind as usize, 1));
        overflow::complete(self.instance, vms.into_iter().collect(), &self.unplaced, &self.excused)
    }
}

/// When each VM of one type is next free, under a tree of minimums that finds the first early one.
#[derive(Clone, Default)]
struct Clocks {
    vms: Vec<usize>,
    tree: Vec<Micros>,
}

impl Clocks {
    fn leaves(&self) -> usize {
        self.tree.len() / 2
    }

    fn get(&self, position: usize) -> Micros {
        self.tree[self.leaves() + position]
    }

    fn set(&mut self, position: usize, clock: Micros) {
        let mut node = self.leaves() + position;
        let mut least = clock;
        while node > 0 && self.tree[node] != least {
            self.tree[node] = least;
            least = least.min(self.tree[node ^ 1]);
            node /= 2;
        }
    }

    fn push(&mut self, vm: usize, clock: Micros) -> usize {
        let position = self.vms.len();
        if position == self.leaves() {
            let old = std::mem::replace(&mut self.tree, vec![2 * NEVER; (4 * position).max(8)]);
            (0..position).for_each(|index| self.set(index, old[position + index]));
        }
        self.vms.push(vm);
        self.set(position, clock);
        position
    }

    fn first_by(&self, time: Micros) -> Option<usize> {
        self.tree.get(1).filter(|&&least| least <= time && time >= 0)?;
        let mut node = 1;
        while node < self.leaves() {
            node = 2 * node + usize::from(self.tree[2 * node] > time);
        }
        Some(self.vms[node - self.leaves()])
    }
}
