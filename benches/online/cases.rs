//! Made-up cases, in families that each call on other parts of the scheduler.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use wisedb::problem::duration::{HOUR, MINUTE, scale};
use wisedb::problem::{Arrival, Catalog, Goal, Kind, Micros, SECOND, Template, VmType};

pub struct Case {
    pub family: &'static str,
    pub name: String,
    pub catalog: Catalog,
    pub goal: Goal,
    /// Each is simulated apart, and their costs are added.
    pub streams: Vec<Vec<Arrival>>,
}

impl Case {
    pub fn new(family: &'static str, name: String, catalog: &Catalog, goal: &str, streams: &[Vec<Arrival>]) -> Self {
        let name = format!("{name}: {goal}");
        Self { family, name, catalog: catalog.clone(), goal: goal.parse().expect("a goal"), streams: streams.into() }
    }
}

const GOALS: [&str; 4] = ["max 10 min", "per-query factor 12", "average 3 min", "percentile 0.9 within 5 min"];
const SECONDS: [f64; 6] = [15.0, 25.0, 40.0, 60.0, 90.0, 140.0];
/// Of the logarithm of a duration.
const SIGMA: f64 = 0.5;

pub fn micros(seconds: f64) -> Micros {
    ((seconds * 1e6).round() as Micros).max(1)
}

/// A factor whose mean is 1.
pub fn log_normal(rng: &mut impl Rng, sigma: f64) -> f64 {
    let normal = (-2.0 * rng.r#gen::<f64>().ln()).sqrt() * (std::f64::consts::TAU * rng.r#gen::<f64>()).cos();
    (sigma * normal - sigma * sigma / 2.0).exp()
}

fn vm(name: &str, price: f64, boot_minutes: Micros, slots: u32) -> VmType {
    VmType { boot_time: boot_minutes * MINUTE, min_billed: MINUTE, slots, ..VmType::new(name, price, 0.0) }
}

/// `slowness` gives the factor on a template's latency on a type. With `has_stddevs` false, none was recorded.
fn catalog(vm_types: Vec<VmType>, slowness: impl Fn(usize, usize) -> f64, has_stddevs: bool) -> Catalog {
    let spread = if has_stddevs { (SIGMA * SIGMA).exp_m1().sqrt() } else { 0.0 };
    let mut templates = Vec::new();
    for (number, seconds) in SECONDS.into_iter().enumerate() {
        let latencies: Vec<Micros> = (0..vm_types.len()).map(|on| micros(seconds * slowness(number, on))).collect();
        let stddevs = latencies.iter().map(|&latency| scale(latency, spread)).collect();
        let latencies = latencies.into_iter().map(Some).collect();
        templates.push(Template { name: format!("t{number}"), latencies, stddevs });
    }
    Catalog::new(vm_types, templates, 0.0).expect("a catalog")
}

/// Poisson arrivals whose mean gap, in seconds, is `gap` of the time so far.
fn stream(catalog: &Catalog, count: usize, sigma: f64, gap: impl Fn(Micros) -> f64, seed: u64) -> Vec<Arrival> {
    let (rng, mut clock, mut arrivals) = (&mut ChaCha8Rng::seed_from_u64(seed), 0, Vec::new());
    for _ in 0..count {
        let kind = Kind::of_template(rng.gen_range(0..catalog.templates.len()));
        let usual = catalog.templates[kind.template].latencies[0].expect("the first type runs all");
        let actual = Kind { own: Some((scale(usual, log_normal(rng, sigma)).max(1), 0)), ..kind };
        arrivals.push(Arrival { actual, ..Arrival::new(kind, clock) });
        clock += (-gap(clock) * rng.r#gen::<f64>().ln() * 1e6) as Micros;
    }
    arrivals
}

/// Busy for twenty minutes of each hour, and nearly silent otherwise.
fn on_and_off(gap: f64) -> impl Fn(Micros) -> f64 {
    move |clock| if clock % HOUR < 20 * MINUTE { gap } else { 40.0 * gap }
}

/// The two halves differ in their seeds alone.
pub fn made_up(half: u64) -> Vec<Case> {
    let families = [papers_set_up, bursts, spares, dense, hard_goals, several_types, owned_machines, pipelines];
    families.into_iter().flat_map(|family| family(half)).collect()
}

fn papers_catalog() -> Catalog {
    let template = |n: u8| Template::new(&format!("t{n}"), vec![Some(micros(120.0 + f64::from(n) * 240.0 / 9.0))]);
    Catalog::new(vec![VmType::new("medium", 0.052, 0.0008)], (0..10).map(template).collect(), 0.0).expect("a catalog")
}

const PAPERS_GOALS: [&str; 4] = ["max 15 min", "per-query factor 3", "average 10 min", "percentile 0.9 within 10 min"];

fn papers_set_up(half: u64) -> Vec<Case> {
    let (catalog, mut cases) = (papers_catalog(), Vec::new());
    for gap in [10.0, 60.0, 240.0] {
        let streams: Vec<_> = (0..4).map(|seed| stream(&catalog, 30, 0.0, |_| gap, 10 * half + seed)).collect();
        for goal in PAPERS_GOALS {
            let (name, goal) = (format!("{half}, every {gap} s"), format!("{goal}, 0.01 per second"));
            cases.push(Case::new("the paper's set-up", name, &catalog, &goal, &streams));
        }
    }
    cases
}

fn bursts(half: u64) -> Vec<Case> {
    let (mut cases, varying) = (Vec::new(), catalog(vec![vm("v", 1.0, 1, 2)], |_, _| 1.0, true));
    for (name, catalog, sigma, goals) in
        [("exact", papers_catalog(), 0.0, PAPERS_GOALS), ("varying", varying, SIGMA, GOALS)]
    {
        let streams = [15, 60, 250].map(|count| stream(&catalog, count, sigma, |_| 0.0, half + count as u64));
        for goal in goals {
            let (name, goal) = (format!("{half}, {name}"), format!("{goal}, 0.01 per second"));
            cases.push(Case::new("bursts", name, &catalog, &goal, &streams));
        }
    }
    cases
}

/// No query can wait for a boot.
fn spares(half: u64) -> Vec<Case> {
    let mut cases = Vec::new();
    for slots in [1, 4] {
        let catalog = catalog(vec![vm("v", 1.0, 5, slots)], |_, _| 1.0, slots == 1);
        let steady = stream(&catalog, 600, SIGMA, |_| 60.0, 20 + half);
        for (name, arrivals) in
            [("steady", steady), ("on and off", stream(&catalog, 600, SIGMA, on_and_off(15.0), half))]
        {
            for goal in ["max 5 min, 0.002", "average 90 s, 0.5", "percentile 0.9 within 3 min, 0.5"] {
                let (name, goal) = (format!("{half}, {slots} slots, {name}"), format!("{goal} per second"));
                cases.push(Case::new("slow boots", name, &catalog, &goal, std::slice::from_ref(&arrivals)));
            }
        }
    }
    cases
}

/// So many arrivals that the last few thousand span only a few deadlines.
fn dense(half: u64) -> Vec<Case> {
    let (catalog, mut cases) = (catalog(vec![vm("v", 1.0, 5, 8)], |_, _| 1.0, true), Vec::new());
    // Each begins gently, or its first boot would outweigh all the rest.
    let steady = |clock: Micros| 1.5 + 40.0 * (-(clock as f64) / (10 * MINUTE) as f64).exp();
    let waves = |clock: Micros| steady(clock) / (1.0 + 0.4 * (clock as f64 / (12 * MINUTE) as f64).sin());
    for (name, arrivals) in [
        ("steady", stream(&catalog, 6000, SIGMA, steady, 70 + half)),
        ("waves", stream(&catalog, 6000, SIGMA, waves, 80 + half)),
    ] {
        for goal in ["max 5 min, 0.002", "average 90 s, 0.5", "percentile 0.9 within 3 min, 0.5"] {
            let (name, goal) = (format!("{half}, {name}"), format!("{goal} per second"));
            cases.push(Case::new("dense streams", name, &catalog, &goal, std::slice::from_ref(&arrivals)));
        }
    }
    cases
}

fn hard_goals(half: u64) -> Vec<Case> {
    let (catalog, mut cases) = (catalog(vec![vm("v", 1.0, 1, 1)], |_, _| 1.0, true), Vec::new());
    let steady = stream(&catalog, 600, SIGMA, |_| 40.0, 30 + half);
    for (name, arrivals) in [("steady", steady), ("on and off", stream(&catalog, 600, SIGMA, on_and_off(10.0), half))] {
        for goal in ["max 15 min", "per-query factor 20", GOALS[2], GOALS[3]] {
            cases.push(Case::new(
                "hard goals",
                format!("{half}, {name}"),
                &catalog,
                goal,
                std::slice::from_ref(&arrivals),
            ));
        }
    }
    cases
}

fn on_each_goal(family: &'static str, catalogs: &[(&str, Catalog)], half: u64) -> Vec<Case> {
    let mut cases = Vec::new();
    for (name, catalog) in catalogs {
        let streams =
            [stream(catalog, 250, SIGMA, |_| 70.0, 40 + half), stream(catalog, 400, SIGMA, on_and_off(6.0), 50 + half)];
        for goal in GOALS {
            let penalty = if goal.starts_with(['m']) || goal.starts_with("per-") { 0.001 } else { 0.1 };
            let (name, goal) = (format!("{half}, {name}"), format!("{goal}, {penalty} per second"));
            cases.push(Case::new(family, name, catalog, &goal, &streams));
        }
    }
    cases
}

fn several_types(half: u64) -> Vec<Case> {
    let pair = vec![vm("x", 1.0, 1, 1), vm("y", 1.05, 1, 1)];
    let sizes = vec![vm("small", 1.0, 1, 1), vm("medium", 2.0, 1, 2), vm("large", 4.0, 2, 2)];
    let capped = vec![VmType { max_vms: Some(3), ..vm("cheap", 0.5, 1, 1) }, vm("dear", 1.5, 1, 1)];
    let catalogs = [
        ("each has its templates", catalog(pair, |template, on| if template % 2 == on { 1.0 } else { 1.6 }, true)),
        ("three sizes", catalog(sizes, |template, on| [1.0, 0.9, 0.7 - 0.06 * template as f64][on], true)),
        ("the cheap one capped", catalog(capped, |_, on| [1.0, 0.8][on], true)),
    ];
    on_each_goal("several VM types", &catalogs, half)
}

fn owned_machines(half: u64) -> Vec<Case> {
    let with = |slots: u32| {
        let owned = VmType { slots, max_vms: Some(2), ..VmType::new("owned", 0.0, 0.0) };
        catalog(vec![owned, vm("rented", 1.0, 1, slots)], |_, on| [1.0, 0.8][on], true)
    };
    on_each_goal("owned machines", &[("1 slot", with(1)), ("3 slots", with(3))], half)
}

/// Each step waits for up to three of those just before it.
fn pipelines(half: u64) -> Vec<Case> {
    let mut cases = Vec::new();
    for (sigma, types) in [(0.0, 1), (0.0, 2), (SIGMA, 1), (SIGMA, 2)] {
        let vm_types = [vm("slow", 1.0, 1, 1), vm("fast", 3.0, 1, 1)][..types].to_vec();
        let (catalog, mut streams) = (catalog(vm_types, |_, on| [1.0, 0.5][on], sigma > 0.0), Vec::new());
        for (seed, reach, slack) in [(60, 8, 1.2), (62, 25, 1.6), (64, 60, 3.0)] {
            let rng = &mut ChaCha8Rng::seed_from_u64(seed + half);
            let (mut steps, mut ends) = (stream(&catalog, 80, sigma, |_| 0.0, seed + half), Vec::<Micros>::new());
            for (number, step) in steps.iter_mut().enumerate() {
                let parents = rng.gen_range(0..=number.min(3));
                step.after = (0..parents).map(|_| rng.gen_range(number.saturating_sub(reach)..number)).collect();
                step.after.sort_unstable();
                step.after.dedup();
                let start = step.after.iter().map(|&parent| ends[parent]).max().unwrap_or(0);
                ends.push(start + step.kind.latency(&catalog, 0));
            }
            let deadline = 60 * SECOND + scale(ends.into_iter().max().unwrap_or(0), slack);
            for step in &mut steps {
                step.kind.deadline = Some(deadline);
            }
            streams.push(steps);
        }
        let name = format!("{half}, {types} types, sigma {sigma}");
        cases.push(Case::new("pipelines", name, &catalog, "max 1 day, 0.001 per second", &streams));
    }
    cases
}
