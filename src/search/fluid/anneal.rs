//! Simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983) over a fleet's queues, by moving and swapping single jobs.
//!
//! A full VM could take part in hardly any change if lateness had its real cost from the start. So lateness begins not
//! much dearer than running time, and grows stiffer as the temperature falls.

use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::draft::Draft;
use super::queues::{Change, Queues};
use crate::problem::{Instance, Meter, Target};
use crate::search::Incumbent;

/// A run spends an equal time at each of this many temperatures. Its plan is offered after each of the later half.
const STAGES: usize = 24;
/// The first and the last temperature, as shares of a typical query's rent. A hotter start undoes the fluid solution.
const HOT: f64 = 0.04;
const COLD: f64 = 5e-4;
/// The first and the last cost of lateness, as multiples of that of running time.
const SOFT: f64 = 2.0;
const STIFF: f64 = 100.0;
/// In the last stages lateness costs up to this many times more, and what still does not fit may have further VMs.
const STRICT_STAGES: usize = 3;
const RIGID: f64 = 1e6;
const MOST_SPARE_VMS: usize = 4;
/// A swap is nearly always refused unless the two jobs are alike, so most look only this many places to each side.
const NEIGHBOURS: usize = 2;

/// Uses all the meter's steps, unless `best` comes to cost no more than `enough`. Returns the run's own cheapest plan.
pub fn run(
    instance: &Instance,
    draft: &Draft,
    best: &mut Incumbent,
    enough: f64,
    meter: &mut Meter,
) -> (Incumbent, Draft) {
    let mut queues = Queues::new(instance, draft);
    let (mut own, mut own_draft) = (Incumbent::new(instance, queues.plan()), draft.clone());
    best.offer(instance, own.plan.clone());
    let (rent, time) = queues.rent_and_time();
    let (money, queries) = (if rent > 0.0 { rent } else { own.score.money.max(1.0) }, instance.queries() as f64);
    // In a sum of response times, each microsecond of work counts about once for each query of its queue.
    let weight = if let Target::Total { .. } = instance.target { queues.all.len() as f64 / queries } else { 1.0 };
    let mut rng = ChaCha8Rng::seed_from_u64(meter.left());
    for stage in 0..STAGES {
        if meter.is_spent() || best.costs_at_most(instance, enough) {
            break;
        }
        let between = |first: f64, last: f64| first * (last / first).powf(stage as f64 / (STAGES - 1) as f64);
        let is_strict = stage + STRICT_STAGES >= STAGES;
        queues.set_stiffness(between(SOFT, STIFF) * weight * money / time * if is_strict { RIGID } else { 1.0 });
        if is_strict {
            queues.add_spare_vms(MOST_SPARE_VMS);
        }
        let (temperature, steps) = (between(HOT, COLD) * money / queries, meter.left() / (STAGES - stage) as u64);
        while (queues.work as u64) < steps {
            queues.work += 8;
            attempt(&mut queues, temperature, [Dice(rng.next_u64()), Dice(rng.next_u64())]);
        }
        meter.spend(std::mem::take(&mut queues.work));
        if 2 * stage >= STAGES && own.offer(instance, queues.plan()) {
            own_draft = queues.draft();
            best.offer(instance, own.plan.clone());
        }
    }
    (own, own_draft)
}

/// Several small random numbers from one large one, since drawing each would take longer than trying the change.
struct Dice(u64);

impl Dice {
    fn below(&mut self, count: usize) -> usize {
        let product = u128::from(self.0) * count as u128;
        self.0 = product as u64;
        (product >> 64) as usize
    }

    fn fraction(self) -> f64 {
        self.0 as f64 / u64::MAX as f64
    }
}

/// Tries one change: a quarter are moves, a quarter swaps of any two jobs, and half swaps of two that are alike.
fn attempt(queues: &mut Queues, temperature: f64, [mut places, mut dice]: [Dice; 2]) {
    let (from, to) = (places.below(queues.all.len()), places.below(queues.all.len()));
    let (source, target) = (&queues.all[from], &queues.all[to]);
    let position = places.below(source.jobs.len());
    let Some(job) = source.jobs.get(position).map(|placed| placed.job) else { return };
    let allowance = temperature * places.fraction();
    let leaving = |joins| Change { queue: from, leaves: Some(position), joins };
    if from == to {
        if queues.defers_freely() {
            queues.change_within([leaving(queues.placed(job.flipped(), source.vm_type))], allowance);
        }
        return;
    }
    let job = if queues.defers_freely() && dice.below(4) == 0 { job.flipped() } else { job };
    let Some(moved) = queues.placed(job, target.vm_type) else { return };
    let other = match dice.below(4) {
        kind if kind == 0 || target.jobs.is_empty() => {
            let joining = Change { queue: to, leaves: None, joins: Some(moved) };
            return queues.change_within([leaving(None), joining], allowance);
        }
        1 => dice.below(target.jobs.len()),
        _ => {
            let nearest = target.jobs.partition_point(|other| other.order() < moved.order());
            (nearest + dice.below(2 * NEIGHBOURS)).saturating_sub(NEIGHBOURS).min(target.jobs.len() - 1)
        }
    };
    let back = target.jobs[other].job;
    // If only one of the two is deferred, they can trade their places, that, or both.
    let (for_source, for_target) = match (job.is_deferred == back.is_deferred, dice.below(3)) {
        (true, _) if job.kind == back.kind => return,
        (true, _) | (false, 0) => (back, job),
        (false, 1) => (job.flipped(), back.flipped()),
        (false, _) => (back.flipped(), job.flipped()),
    };
    let (for_source, for_target) =
        (queues.placed(for_source, source.vm_type), queues.placed(for_target, target.vm_type));
    if for_source.is_some() && for_target.is_some() {
        queues.change_within(
            [leaving(for_source), Change { queue: to, leaves: Some(other), joins: for_target }],
            allowance,
        );
    }
}
