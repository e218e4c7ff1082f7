//! The jobs that wait, planned as a batch by the tree for their wait. VMs that are rented already stand in for the ones
//! that it asks for. The tree plans slot by slot, so a VM here is one slot of a real one.

use rustc_hash::FxHashMap;

use super::cache::TreeCache;
use crate::batch::refine::{Effort, refine};
use crate::learn;
use crate::learn::features::Grouped;
use crate::learn::policy::{walk, walk_onto};
use crate::online::estimate::Estimator;
use crate::online::job::Job;
use crate::online::state::{Fleet, State};
use crate::problem::classes::OWN_GOAL;
use crate::problem::limits::LONGEST_DURATION;
use crate::problem::{Control, Instance, Kind, Metric, Micros, NEVER, Target, VmType};
use crate::search::Incumbent;

/// The most jobs that the tree is asked to plan.
pub const TREE_JOBS: usize = 28;
/// Jobs of one kind whose waits are within this fraction of their deadline count as equal.
const WAITS_A_DEADLINE: Micros = 64;

/// A slot that is rented already, and when it is free.
#[derive(Clone, Copy)]
pub struct RentedSlot {
    pub vm_type: usize,
    pub free_at: Micros,
}

/// One slot of a plan.
pub struct SlotPlan {
    /// Its place among the rented slots, unless it is a new one.
    pub rented: Option<usize>,
    pub vm_type: usize,
    /// In running order.
    pub jobs: Vec<Job>,
}

/// Jobs as they stand now: each kind has a wait, and its deadline is nearer by that.
struct Batch {
    instance: Instance,
    kinds: Vec<(Kind, Micros)>,
    /// Each kind's jobs, the first last.
    members: Vec<Vec<Job>>,
}

impl Batch {
    fn new(jobs: &[Job], fleet: &Fleet, estimator: &Estimator, now: Micros) -> Self {
        let mut kind_of = FxHashMap::default();
        let mut kinds: Vec<(Kind, Micros)> = Vec::new();
        let (mut members, mut left) = (Vec::<Vec<Job>>::new(), Vec::<Micros>::new());
        for job in jobs.iter().rev() {
            let (wait, step) = ((now - job.arrival).max(0), (job.allowed() / WAITS_A_DEADLINE).max(1));
            let key = (job.kind, job.allowed(), (wait / step).min(WAITS_A_DEADLINE));
            let kind = *kind_of.entry(key).or_insert(kinds.len());
            if kind == kinds.len() {
                kinds.push((job.kind, wait));
                members.push(Vec::new());
                left.push(NEVER);
            }
            kinds[kind].1 = kinds[kind].1.max(wait);
            left[kind] = left[kind].min(job.deadline - now);
            members[kind].push(*job);
        }

        let (goal, ledger) = (&estimator.model.goal, &estimator.ledgers[OWN_GOAL]);
        let balance = ledger.balance().max(0.0);
        let (target, penalty) = match goal.metric {
            Metric::Max { .. } | Metric::PerQuery { .. } => (Target::Each { deadlines: left }, goal.penalty()),
            Metric::Average { .. } => {
                let budget = balance as i128 + jobs.iter().map(|job| i128::from(job.deadline - now)).sum::<i128>();
                (Target::Total { budget }, goal.penalty().on_sum_of(ledger.queries(jobs.len()) as u64))
            }
            Metric::Percentile { fraction, .. } => {
                let excused =
                    ((balance + (1.0 - fraction) * jobs.len() as f64 + 1e-9) as u64).min(jobs.len() as u64 - 1);
                (Target::Rank { deadline: left.into_iter().min().unwrap_or(0), excused }, goal.penalty())
            }
        };

        let catalog = &estimator.model.catalog;
        let mut latencies = Vec::new();
        for jobs in &members {
            let latency = |vm_type: usize| {
                let learned = estimator.estimate(&jobs[0], vm_type);
                let padded = learned.map(|duration| duration.mean() + catalog.headroom * duration.stddev());
                padded.map_or(NEVER, |time| (time.round() as Micros).clamp(1, LONGEST_DURATION))
            };
            // A type that may not be rented is left out, unless it is owned or no other runs the job.
            let is_offered = |vm_type: usize| {
                let pool = fleet.pool(vm_type);
                pool.may_rent(&estimator.options) > 0 || pool.terms.is_owned() && pool.serving_count() > 0
            };
            let types = 0..catalog.vm_types.len();
            let has_choice = types.clone().any(|vm_type| is_offered(vm_type) && latency(vm_type) < NEVER);
            latencies
                .extend(types.map(|vm_type| if has_choice && !is_offered(vm_type) { NEVER } else { latency(vm_type) }));
        }
        let as_now = fleet.pools().iter().map(|pool| {
            let share = pool.terms.share();
            VmType { boot_time: pool.lead_time(), max_vms: share.max_vms.filter(|_| pool.terms.is_owned()), ..share }
        });
        let counts = members.iter().map(|members| members.len() as u64).collect();
        Self { instance: Instance::new(as_now.collect(), latencies, counts, target, penalty), kinds, members }
    }
}

/// Plans jobs, of which there must be one at least. With `refines`, the tree's plan is improved as
/// a batch's is, as if no VM were rented yet.
pub fn plan_by_tree(
    jobs: &[Job],
    rented: &[RentedSlot],
    refines: bool,
    trees: &mut TreeCache,
    State { fleet, estimator, .. }: &State,
    now: Micros,
) -> Vec<SlotPlan> {
    let Batch { instance, kinds, mut members } = Batch::new(jobs, fleet, estimator, now);
    let (model, model_wait) = trees.nearest(kinds.iter().map(|&(_, wait)| wait).max().unwrap_or(0));
    let group = |&(kind, wait): &(Kind, Micros)| if wait > model_wait / 2 { &model.waited } else { &model.fresh }[kind.template];
    let (grouped, control) = (Grouped::new(instance, kinds.iter().map(group).collect(), model.groups), Control::new(1));

    let mut unused: Vec<usize> = (0..rented.len()).collect();
    unused.sort_by_key(|&vm| rented[vm].free_at);
    let mut reuse = |vm_type: usize, latest: Micros| {
        let is_usable = |&vm: &usize| rented[vm].vm_type == vm_type && rented[vm].free_at - now <= latest;
        unused.iter().position(is_usable).map(|index| unused.remove(index))
    };
    let mut slots = Vec::new();
    if refines {
        let mut best = Incumbent::new(&grouped.instance, walk(&model.tree, &grouped, &control, drop));
        refine(&grouped.instance, &mut best, Effort::Quick, &control);
        for vm in best.plan.each_vm() {
            let jobs = vm.kinds().filter_map(|kind| members[kind].pop()).collect();
            let rented = reuse(vm.vm_type, fleet.pool(vm.vm_type).lead_time());
            slots.push(SlotPlan { rented, vm_type: vm.vm_type, jobs });
        }
        return slots;
    }

    let (mut reused, mut decisions) = (Vec::new(), Vec::new());
    let stand_in = |vm_type: usize, latest: Micros| {
        reused.push(reuse(vm_type, latest));
        reused.last().copied().flatten().map(|vm| rented[vm].free_at - now)
    };
    walk_onto(&model.tree, &grouped, &control, stand_in, |decision| decisions.push(decision));
    let mut reused = reused.into_iter();
    for decision in decisions {
        if let learn::tree::Action::Rent(vm_type) = decision.action {
            slots.push(SlotPlan { rented: reused.next().flatten(), vm_type, jobs: Vec::new() });
        } else if let Some((last, kind)) = slots.last_mut().zip(decision.kind) {
            last.jobs.extend(members[kind].pop());
        }
    }
    // The jobs that a percentile excuses never reach the tree. They run last, spread over its VMs.
    let mut turn = 0;
    for job in members.into_iter().flatten() {
        let can_run = |vm_type: usize| estimator.estimate(&job, vm_type).is_some();
        let mut turns = (0..slots.len()).map(|step| (turn + step) % slots.len());
        if let Some(vm) = turns.find(|&vm| can_run(slots[vm].vm_type)) {
            slots[vm].jobs.push(job);
            turn = vm + 1;
        } else {
            let vm_type = estimator.model.catalog.cheapest_type(Some(job.kind.template));
            slots.push(SlotPlan { rented: reuse(vm_type, NEVER), vm_type, jobs: vec![job] });
        }
    }
    slots
}
