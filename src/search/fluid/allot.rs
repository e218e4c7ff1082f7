//! Shares a batch out among the VM types, for a planner that fills one VM at a time and cannot look ahead.
//!
//! Which types pay, and how far a goal with a penalty should slip, depend on the whole batch. The fluid program settles
//! both in milliseconds, and leaves open only which VM of a type runs which query.

use super::branch::{Candidate, Tree};
use super::rounding;
use crate::problem::{Control, Instance, Micros, Target, duration};
use crate::search::{Incumbent, Tolerance};

/// A walk misses a number of VMs as large as this by more than rounding does.
const MANY_VMS: f64 = 200.0;
/// Nor does it matter which type gets a query that is under this share of the cost.
const TRIFLE: f64 = 0.002;
/// The search for better candidates gets this much work for each pair of queries, so that a few are planned in a
/// millisecond, and at the most a twentieth of a second. That for a first one may take a few times longer.
const STEPS_A_PAIR: u64 = 1000;
const MOST_STEPS: u64 = 5_000_000;
const FIRST_CANDIDATE_PATIENCE: u64 = 4;
/// With more pairs of a kind and a type, that would not be enough.
const MOST_COLUMNS: usize = 20_000;

/// Short queries with deadlines of their own are far from fluid, and often do better on this many times the VMs.
const ROOMY: f64 = 1.15;

pub struct Allotment {
    /// One for each type that is used.
    pub quotas: Vec<Quota>,
    /// Under a percentile goal, when the queries that are not excused should be done.
    pub percentile: Micros,
    /// What it would cost if queries were fluid.
    pub cost: f64,
}

pub struct Quota {
    pub vm_type: usize,
    /// The type's queries, which only it can run, with the VMs that it should need as its cap.
    pub instance: Instance,
    /// Both by kind: the queries that may be late, and when the others should finish.
    pub excused: Vec<u64>,
    pub pace: Vec<Micros>,
}

/// The cheapest allotment, and perhaps the same on more VMs. There is none if the program saves less than this share of
/// the cost of `known`, which must not break a hard goal needlessly.
pub fn allot(instance: &Instance, known: &Incumbent, least_saving: f64, control: &Control) -> Vec<Allotment> {
    let Some(candidate) = cheapest_candidate(instance, known, least_saving, control) else { return Vec::new() };
    let sizes = std::iter::once(1.0).chain(instance.deadlines_differ().then_some(ROOMY));
    sizes.map(|size| allotment(instance, &candidate, size)).collect()
}

fn cheapest_candidate(
    instance: &Instance,
    known: &Incumbent,
    least_saving: f64,
    control: &Control,
) -> Option<Candidate> {
    if instance.kinds() * instance.types() > MOST_COLUMNS {
        return None;
    }
    let usual_steps = (STEPS_A_PAIR * instance.queries().min(MOST_STEPS).pow(2)).min(MOST_STEPS);
    let mut meter = control.meter(FIRST_CANDIDATE_PATIENCE * usual_steps);
    let (mut tree, mut cheapest) = (Tree::new(instance, known, Tolerance::CLOSE), None::<Candidate>);
    tree.ceiling = known.score.money * (1.0 - least_saving);
    (tree.many_vms, tree.trifle) = (MANY_VMS, TRIFLE * known.score.money);
    let mut steps = meter.left();
    while let Some(candidate) = meter.within(steps, |meter| tree.next_candidate(meter)) {
        steps = usual_steps.saturating_sub(meter.spent());
        if candidate.is_whole {
            tree.ceiling = candidate.bound;
        }
        if candidate.is_whole || cheapest.as_ref().is_none_or(|other| !other.is_whole && candidate.bound < other.bound)
        {
            cheapest = Some(candidate);
        }
    }
    cheapest
}

/// With `size` times the candidate's VMs.
fn allotment(instance: &Instance, Candidate { bound, relaxation, solution, .. }: &Candidate, size: f64) -> Allotment {
    let counts = rounding::whole_counts(relaxation, solution);
    let excused = rounding::excused_counts(relaxation, solution, &counts);
    let priced = relaxation.with_penalty(instance.penalty);
    let mut quotas = Vec::new();
    for (vm_type, (counts, excused)) in counts.into_iter().zip(excused).enumerate() {
        if counts.iter().any(|&count| count > 0) {
            let vms = (rounding::fleet(instance, solution, vm_type) as f64 * size).round() as u64;
            let slots = vms.min(instance.whole_cap(vm_type)) * instance.slots(vm_type);
            let pace = pace(relaxation, vm_type, slots, &counts);
            quotas.push(Quota { vm_type, instance: priced.confined(vm_type, slots, counts), excused, pace });
        }
    }
    if let Target::Total { budget } = instance.reachable {
        spend(&mut quotas, (budget as f64).max(solution.delays.iter().sum()));
    }
    Allotment { quotas, percentile: relaxation.due(0), cost: *bound }
}

/// By kind, when its queries finish if the slots share all work evenly: on average under an average goal, and otherwise
/// at the latest, but no sooner than they are due.
fn pace(instance: &Instance, vm_type: usize, slots: u64, counts: &[u64]) -> Vec<Micros> {
    let mut pace: Vec<Micros> = (0..instance.kinds()).map(|kind| instance.due(kind)).collect();
    let mut kinds: Vec<usize> = (0..counts.len()).filter(|&kind| counts[kind] > 0).collect();
    kinds.sort_by_key(|&kind| (instance.due(kind), instance.latency(kind, vm_type)));
    let mut clock = instance.vm_types[vm_type].boot_time as f64;
    for kind in kinds {
        let latency = instance.latency(kind, vm_type) as f64;
        let work = latency * counts[kind] as f64 / slots as f64;
        match instance.target {
            Target::Each { .. } => pace[kind] = pace[kind].max((clock + work) as Micros),
            Target::Total { .. } => {
                pace[kind] = instance.alone(kind, vm_type).max((clock + (work + latency) / 2.0) as Micros);
            }
            Target::Rank { .. } => {}
        }
        clock += work;
    }
    pace
}

/// Stretches every query's wait alike, so that the paces add up to this sum of response times.
fn spend(quotas: &mut [Quota], budget: f64) {
    let (mut least, mut waits) = (0.0, 0.0);
    for Quota { instance, pace, .. } in quotas.iter() {
        for kind in instance.present() {
            least += instance.counts[kind] as f64 * instance.earliest(kind) as f64;
            waits += instance.counts[kind] as f64 * (pace[kind] - instance.earliest(kind)) as f64;
        }
    }
    let stretch = (budget - least).max(0.0) / waits.max(1.0);
    for Quota { instance, pace, .. } in quotas {
        for kind in instance.present() {
            let earliest = instance.earliest(kind);
            pace[kind] = earliest + duration::scale(pace[kind] - earliest, stretch);
        }
    }
}
