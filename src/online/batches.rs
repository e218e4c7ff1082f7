//! Waiting queries seen as a batch: for the tree, and for placing many arrivals at once.

use rustc_hash::FxHashMap;

use super::ledger::Allowance;
use super::{Output, QueryId, Scheduler, VmId};
use crate::batch::refine::{Effort, refine};
use crate::learn::features::Grouped;
use crate::learn::policy::walk;
use crate::learn::tree::Tree;
use crate::problem::{Class, Control, Instance, Micros, NEVER, Target, VmType};
use crate::search::Incumbent;

/// Queries of one class whose waits are within this fraction of their deadline count as equal.
const WAITS_A_DEADLINE: Micros = 64;

/// Queries as they stand now: each class has a wait, and deadlines are shorter by it.
pub(super) struct Waiting {
    instance: Instance,
    classes: Vec<(Class, Micros)>,
    /// For each class, its queries' places in the list given, the oldest last.
    pub members: Vec<Vec<usize>>,
}

impl Scheduler {
    pub(super) fn waiting(&self, ids: &[QueryId], now: Micros) -> Waiting {
        let mut class_of = FxHashMap::default();
        let (mut classes, mut members): (Vec<(Class, Micros)>, Vec<Vec<usize>>) = Default::default();
        let mut all_waits = 0.0;
        for (index, query) in ids.iter().map(|id| &self.fleet.queries[id]).enumerate().rev() {
            let wait = (now - query.arrival).max(0);
            let step = (self.deadlines[query.class.template] / WAITS_A_DEADLINE).max(1);
            let class = *class_of.entry((query.class, (wait / step).min(WAITS_A_DEADLINE))).or_insert(classes.len());
            if class == classes.len() {
                classes.push((query.class, 0));
                members.push(Vec::new());
            }
            classes[class].1 = classes[class].1.max(wait);
            members[class].push(index);
            all_waits += wait as f64;
        }
        let left = |&(class, wait): &(Class, Micros)| self.deadlines[class.template] - wait;
        let (target, penalty) = match self.ledger.allowance(ids.len()) {
            Allowance::Each => {
                (Target::Each { deadlines: classes.iter().map(left).collect() }, self.model.goal.penalty())
            }
            Allowance::ResponseSum(allowed) => (
                Target::Total {
                    budget: (allowed - all_waits - self.ledger.cushion().min(allowed / 2.0).max(0.0)) as i128,
                },
                self.model.goal.penalty().on_sum_of(self.ledger.queries(ids.len())),
            ),
            Allowance::Misses(allowed) => {
                let (deadline, excused) = (
                    classes.iter().map(left).min().unwrap_or(0),
                    (allowed as u64).min((ids.len() as u64).saturating_sub(1)),
                );
                (Target::Rank { deadline, excused }, self.model.goal.penalty())
            }
        };
        let types = 0..self.fleet.rented.len();
        let as_now = |vm_type: usize| VmType {
            boot_time: self.boot(vm_type),
            max_vms: None,
            ..self.catalog().vm_types[vm_type].clone()
        };
        // A type that may not be rented is left out, unless no other runs the query.
        let row = |&(class, _): &(Class, Micros)| {
            let is_offered = |vm_type: usize| self.may_rent(vm_type) > 0 && self.latency(class, vm_type) < NEVER;
            let has_choice = types.clone().any(is_offered);
            types.clone().map(move |vm_type| {
                if has_choice && self.may_rent(vm_type) == 0 { NEVER } else { self.latency(class, vm_type) }
            })
        };
        let (latencies, counts) =
            (classes.iter().flat_map(row).collect(), members.iter().map(|members| members.len() as u64).collect());
        Waiting {
            instance: Instance::new(types.clone().map(as_now).collect(), latencies, counts, target, penalty),
            classes,
            members,
        }
    }

    /// The tree for the longest wait among the queries, and the queries in its groups.
    pub(super) fn for_tree(&mut self, waiting: &Waiting) -> (Grouped, &Tree) {
        let (model, model_wait) = self.waits.nearest(waiting.classes.iter().map(|&(_, wait)| wait).max().unwrap_or(0));
        let group = |&(class, wait): &(Class, Micros)| if wait > model_wait / 2 { &model.waited } else { &model.fresh }[class.template];
        (Grouped::new(waiting.instance.clone(), waiting.classes.iter().map(group).collect(), model.groups), &model.tree)
    }

    /// The rented VM where the query would finish first, and when.
    fn soonest(&self, class: Class, now: Micros) -> impl Iterator<Item = (Micros, VmId)> {
        self.fleet.by_tail.iter().enumerate().filter_map(move |(vm_type, by_tail)| {
            let (&(_, vm), latency) = (by_tail.first()?, self.latency(class, vm_type));
            (latency < NEVER).then(|| (self.fleet.machine(vm).tail(now) + latency, vm))
        })
    }

    /// Fills the rented VMs while that is on time and no dearer than renting, and plans the rest
    /// as a batch on new ones. What the limits on new VMs leave over goes where it finishes first.
    pub(super) fn place_batch(&mut self, arrivals: &[QueryId], now: Micros, output: &mut Output) {
        let (mut rest, mut used) = (Vec::new(), Vec::new());
        let may_rent = (0..self.fleet.rented.len()).any(|vm_type| self.may_rent(vm_type) > 0);
        for &id in arrivals {
            let query = self.fleet.queries[&id];
            let (deadline, vm_types) = (self.deadlines[query.class.template], &self.catalog().vm_types);
            let alone = |(vm_type, vm): (usize, &VmType)| {
                Some(self.boot(vm_type) + self.latency(query.class, vm_type))
                    .filter(|&end| end <= deadline)
                    .map(|end| vm.bill(end))
            };
            let alone = vm_types.iter().enumerate().filter_map(alone).fold(f64::INFINITY, f64::min);
            let cost = |vm: VmId| {
                let vm_type = self.fleet.machine(vm).vm_type;
                vm_types[vm_type].price_per_micro() * self.latency(query.class, vm_type) as f64
            };
            let on_time = self
                .soonest(query.class, now)
                .filter(|&(finish, vm)| finish - query.arrival <= deadline && cost(vm) <= alone);
            match on_time.min_by(|a, b| cost(a.1).total_cmp(&cost(b.1))) {
                Some((_, vm)) => {
                    self.append(id, vm, now, output);
                    used.push(vm);
                }
                None => rest.push(id),
            }
        }
        if may_rent && !rest.is_empty() {
            rest = self.place_on_new_vms(&rest, now, output);
        }
        for id in rest {
            match self.soonest(self.fleet.queries[&id].class, now).min() {
                Some((_, vm)) => {
                    self.append(id, vm, now, output);
                    used.push(vm);
                }
                None => self.pass_over(id),
            }
        }
        used.sort_unstable();
        used.dedup();
        used.into_iter().for_each(|vm| self.tend(vm, now, output));
    }

    /// Returns the queries of the VMs that may not be rented.
    fn place_on_new_vms(&mut self, ids: &[QueryId], now: Micros, output: &mut Output) -> Vec<QueryId> {
        let (waiting, control) = (self.waiting(ids, now), Control::new(1));
        let (grouped, tree) = self.for_tree(&waiting);
        let mut best = Incumbent::new(&grouped.instance, walk(tree, &grouped, &control, drop));
        let fits = best
            .plan
            .vms_by_type(self.fleet.rented.len())
            .iter()
            .enumerate()
            .all(|(vm_type, &vms)| vms <= 2 * self.may_rent(vm_type).min(u64::MAX / 2));
        if self.options.refines && fits {
            refine(&grouped.instance, &mut best, Effort::Quick, &control);
        }
        let (mut members, mut left_over) = (waiting.members, Vec::new());
        for planned in best.plan.each_vm() {
            let queries = planned.classes().filter_map(|class| members[class].pop()).map(|member| ids[member]);
            if self.may_rent(planned.vm_type) == 0 {
                left_over.extend(queries);
                continue;
            }
            let vm = self.request(None, planned.vm_type, now, now, output);
            queries.for_each(|query| self.append(query, vm, now, output));
            self.tend(vm, now, output);
        }
        left_over
    }
}
