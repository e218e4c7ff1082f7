//! Problems to test on: seeded random ones, and the paper's set-up.

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use wisedb::batch::{Planned, Planner};
use wisedb::learn::{Model, Settings, train};
use wisedb::problem::{Catalog, Control, Goal, Instance, Metric, SECOND, Template, VmType, Workload};

#[derive(Debug)]
pub struct Case {
    pub catalog: Catalog,
    pub goal: Goal,
    pub counts: Vec<u64>,
}

impl Case {
    pub fn workload(&self) -> Workload {
        Workload::of_counts(&self.counts)
    }

    pub fn instance(&self) -> Instance {
        self.workload().instance(&self.catalog, &self.goal).unwrap()
    }
}

pub fn rng(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

/// The seeds of a property test; WISEDB_SOAK multiplies their number.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..usual * std::env::var("WISEDB_SOAK").map_or(1, |times| times.parse().unwrap())
}

/// Every kind of goal, penalty and billing turns up, as do goals that cannot be met.
pub fn random_case(seed: u64, queries: u64) -> Case {
    let rng = &mut rng(seed);
    let grain = *[SECOND, 10 * SECOND, 1_237].choose(rng).unwrap();
    let time =
        |rng: &mut ChaCha8Rng, from: i64, to: i64| (rng.gen_range(from * SECOND..to * SECOND) / grain).max(1) * grain;
    let vm_types: Vec<VmType> = (0..rng.gen_range(1..=3))
        .map(|index| VmType {
            name: format!("v{index}"),
            price_per_hour: *[0.0, 1.0, 2.0, 3.6, 7.0].choose(rng).unwrap(),
            startup_cost: *[0.0, 0.01, 0.05, 0.3].choose(rng).unwrap(),
            boot_time: if rng.gen_bool(0.3) { time(rng, 1, 40) } else { 0 },
            min_billed: if rng.gen_bool(0.3) { time(rng, 30, 400) } else { 0 },
            max_vms: rng.gen_bool(0.2).then(|| rng.gen_range(1..=queries.div_ceil(3) as u32)),
            ..VmType::new("", 0.0, 0.0)
        })
        .collect();
    let templates: Vec<Template> = (0..rng.gen_range(1..=5))
        .map(|index| {
            let sure = rng.gen_range(0..vm_types.len());
            let latencies = (0..vm_types.len()).map(|on| (on == sure || rng.gen_bool(0.8)).then(|| time(rng, 10, 100)));
            Template::new(&format!("t{index}"), latencies.collect())
        })
        .collect();
    let deadline = time(rng, 40, 260);
    let metric = match seed % 4 {
        0 => Metric::Max { deadline },
        1 => {
            let named: Vec<&Template> = templates.iter().filter(|_| rng.gen_bool(0.3)).collect();
            let given = named.into_iter().map(|template| (template.name.clone(), time(rng, 30, 260)));
            Metric::PerQuery {
                deadlines: given.collect(),
                factor: Some(*[1.0, 1.5, 2.0, 3.0, 5.0].choose(rng).unwrap()),
            }
        }
        2 => Metric::Average { deadline: deadline / 3 * 2 },
        _ => Metric::Percentile { fraction: *[0.3, 0.5, 0.8, 0.9, 1.0].choose(rng).unwrap(), deadline },
    };
    let per_second = *[0.0, 0.0, 0.0002, 0.002, 0.05].choose(rng).unwrap();
    let goal = Goal::new(metric, per_second, *[0.0, 0.0, 0.0, 0.02, 0.5].choose(rng).unwrap()).unwrap();
    let mut counts = vec![0; templates.len()];
    (0..queries).for_each(|_| counts[rng.gen_range(0..templates.len())] += 1);
    Case { catalog: Catalog::new(vm_types, templates, 0.0).unwrap(), goal, counts }
}

/// The same, where VMs have slots, slow down and start cold.
pub fn random_case_with_slots(seed: u64, queries: u64) -> Case {
    let (mut case, rng) = (random_case(seed, queries), &mut rng(!seed));
    for (index, vm) in case.catalog.vm_types.iter_mut().enumerate() {
        vm.slots = *[1, 2, 2, 3, 4, 8][usize::from(index == 0)..].choose(rng).unwrap();
        vm.slowdown = *[1.0, 1.0, 1.25, 2.0].choose(rng).unwrap();
        vm.warm_up = *[0, 0, 7 * SECOND, 20 * SECOND].choose(rng).unwrap();
        vm.max_vms = vm.max_vms.map(|cap| cap.div_ceil(vm.slots));
    }
    case
}

/// One VM type at the paper's prices, and templates `t000`, `t001`, ... of these latencies.
pub fn one_type(seconds: impl IntoIterator<Item = f64>) -> Catalog {
    let template =
        |(index, seconds): (usize, f64)| Template::new(&format!("t{index:03}"), vec![Some((seconds * 1e6) as i64)]);
    Catalog::new(
        vec![VmType::new("medium", 0.052, 0.0008)],
        seconds.into_iter().enumerate().map(template).collect(),
        0.0,
    )
    .unwrap()
}

/// Different jobs of 10 s to 15 min, most of them short, on a quick dear type and a slow cheap one with minimum bills.
pub fn nightly_catalog(jobs: usize, seed: u64) -> Catalog {
    let rng = &mut rng(seed);
    let vm = |name, price, boot, least| VmType {
        boot_time: boot * SECOND,
        min_billed: least * SECOND,
        ..VmType::new(name, price, 0.0)
    };
    let job = |index: usize| {
        let seconds = 10.0 * 90_f64.powf(rng.r#gen::<f64>().powi(2));
        let latencies = [seconds, seconds * rng.gen_range(1.2..3.0)].map(|seconds| Some((seconds * 1e6) as i64));
        Template::new(&format!("t{index:03}"), latencies.into())
    };
    Catalog::new(vec![vm("large", 2.0, 60, 600), vm("small", 1.0, 120, 600)], (0..jobs).map(job).collect(), 0.0)
        .unwrap()
}

pub fn paper_catalog() -> Catalog {
    one_type((0..10).map(|index| (120.0 + f64::from(index) * 240.0 / 9.0).round()))
}

pub fn paper_goals() -> [Goal; 4] {
    ["max 15 min", "per-query factor 3", "average 10 min", "percentile 0.9 within 10 min"]
        .map(|metric| goal(&format!("{metric}, 0.01 per second")))
}

pub fn goal(text: &str) -> Goal {
    text.parse().unwrap()
}

pub fn samples(samples: usize) -> Settings {
    Settings { samples, ..Settings::default() }
}

pub fn model(catalog: &Catalog, goal: &Goal, settings: Settings) -> Model {
    train(catalog, goal, settings, &Control::new(2)).unwrap().model
}

/// Checks that the plan holds each query once.
pub fn plan(model: &Model, counts: &[u64], method: &str) -> Planned {
    let control = Control::new(1);
    let planner = Planner::new(model, &Workload::of_counts(counts), &control).unwrap();
    let planned = planner.plan(method.parse().unwrap()).unwrap();
    assert!(planned.plan.is_valid_for(planner.instance()), "{method} lost or invented a query");
    planned
}

#[track_caller]
pub fn assert_close(left: f64, right: f64, context: impl std::fmt::Debug) {
    assert!((left - right).abs() <= 1e-7 * left.abs().max(right.abs()) + 1e-12, "{left} is not {right}: {context:?}");
}
