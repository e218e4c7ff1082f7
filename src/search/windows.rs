//! Large neighbourhood search (Shaw, 1998). It improves a plan of any size by solving a few of its VMs again,
//! exactly where they are small.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::remainder::Remainder;
use super::{Incumbent, astar, local};
use crate::problem::{Instance, Meter, Micros, Plan, Target, Vm, price};

const EXACT_QUERIES: u64 = 16;
const LOCAL_VMS: usize = 8;
const WINDOW_STEPS: u64 = 60_000;
/// Windows in a row that may bring nothing before the search gives up.
const PATIENCE: usize = 60;

/// Stops early once the plan costs no more than `enough`.
pub fn improve(instance: &Instance, best: &mut Incumbent, enough: f64, meter: &mut Meter) {
    if matches!(instance.target, Target::Total { .. }) && !best.costs_at_most(instance, enough) {
        meter.within(meter.left() / 2, |meter| local::improve(instance, best, meter));
    }
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let mut fruitless = 0;
    while fruitless < PATIENCE && !meter.is_spent() && !best.costs_at_most(instance, enough) {
        meter.spend(instance.kinds() + 12 * best.plan.vms.iter().map(|(vm, _)| 2 + vm.queue.len()).sum::<usize>());
        let exact = rng.r#gen();
        let (window, settled) = choose(instance, &best.plan, exact, &mut rng);
        fruitless += 1;
        let Some(plan) = meter.within(WINDOW_STEPS, |meter| resolve(instance, &best.plan, window, settled, meter))
        else {
            continue;
        };
        let candidate = Incumbent::new(instance, plan.arranged(instance));
        if candidate.score.beats(best.score) {
            fruitless = 0;
        }
        // An equally good plan is a fresh start for the next window.
        if candidate.score <= best.score {
            *best = candidate;
        }
    }
}

/// Takes VMs out of the plan at random, half of the time starting with the emptiest.
fn choose(instance: &Instance, plan: &Plan, exact: bool, rng: &mut ChaCha8Rng) -> (Vec<Vm>, Plan) {
    let mut settled = plan.clone();
    let mut window: Vec<Vm> = Vec::new();
    let emptiest = (0..plan.vms.len()).min_by_key(|&index| plan.vms[index].0.end(instance));
    let mut next = emptiest.filter(|_| rng.r#gen());
    while window.len() < LOCAL_VMS && !settled.vms.is_empty() {
        let index = next.take().unwrap_or_else(|| rng.gen_range(0..settled.vms.len() as u64) as usize);
        let (vm, copies) = &mut settled.vms[index];
        if exact && window.len() >= 2 && window.iter().map(Vm::queries).sum::<u64>() + vm.queries() > EXACT_QUERIES {
            break;
        }
        window.push(vm.clone());
        *copies -= 1;
        if *copies == 0 {
            settled.vms.swap_remove(index);
        }
    }
    (window, settled)
}

fn resolve(instance: &Instance, whole: &Plan, window: Vec<Vm>, settled: Plan, meter: &mut Meter) -> Option<Plan> {
    let window = Plan { vms: window.into_iter().map(|vm| (vm, 1)).collect() };
    let percentile = match instance.target {
        Target::Rank { deadline, .. } => deadline + price(instance, whole).violation as Micros,
        _ => 0,
    };
    let rest = Remainder::new(instance, &settled, &window.counts(instance.kinds()), percentile, 0)?;
    let mut best = Incumbent::new(&rest.instance, rest.renumbered(&window));
    if rest.instance.queries() <= EXACT_QUERIES {
        astar::search(&rest.instance, &mut best, astar::Guide::default(), meter);
    } else {
        local::improve(&rest.instance, &mut best, meter);
    }
    Some(rest.join(settled, &best.plan))
}
