//! Jobs that wait for others or for the clock, through the simulator.

use rand::Rng;
use wisedb::problem::duration::{HOUR, MINUTE};
use wisedb::problem::reach::hopeless_deadline;
use wisedb::problem::{Arrival, Catalog, Kind, Micros, SECOND, Template, VmType};
use wisedb::simulate::{Choice, Outcome};

use crate::cases::{goal, random_case, random_case_with_slots, rng, seeds};
use crate::online::{POLICIES, at, simulate, trained, with_noise};

/// Each job waits for up to three of the `reach` before it.
pub fn random_pipeline(seed: u64, size: usize, reach: usize, templates: usize) -> Vec<Arrival> {
    let rng = &mut rng(seed);
    let job = |job: usize| {
        let parents = (0..rng.gen_range(0..=3.min(job))).map(|_| rng.gen_range(job.saturating_sub(reach)..job));
        let mut after: Vec<usize> = parents.collect();
        after.sort_unstable();
        after.dedup();
        Arrival { after, ..at(0.0, rng.gen_range(0..templates)) }
    };
    (0..size).map(job).collect()
}

fn due_by(deadline: Micros, mut jobs: Vec<Arrival>) -> Vec<Arrival> {
    for job in &mut jobs {
        job.kind.deadline = Some(deadline - job.release());
    }
    jobs
}

fn critical_path(jobs: &[Arrival], length: impl Fn(Kind) -> Micros) -> Micros {
    let mut ends: Vec<Micros> = Vec::new();
    for job in jobs {
        ends.push(job.after.iter().map(|&parent| ends[parent]).max().unwrap_or(0) + length(job.kind));
    }
    ends.into_iter().max().unwrap()
}

fn times(outcome: &Outcome) -> Vec<(Micros, Micros)> {
    let mut runs: Vec<_> = outcome.vms.iter().flat_map(|vm| &vm.runs).collect();
    runs.sort_by_key(|run| run.query);
    assert!(runs.iter().enumerate().all(|(job, run)| run.query == job));
    runs.into_iter().map(|run| (run.start, run.finish)).collect()
}

/// A second of a VM of price 1 costs 1, and a boot takes 30 s. Each template has its seconds on each type.
fn catalog(prices: &[f64], seconds: &[&[i64]]) -> Catalog {
    let vm = |(index, price): (usize, &f64)| VmType {
        boot_time: 30 * SECOND,
        ..VmType::new(&format!("v{index}"), 3600.0 * price, 0.0)
    };
    let template = |(index, row): (usize, &&[i64])| {
        Template::new(&format!("t{index}"), row.iter().map(|seconds| Some(seconds * SECOND)).collect())
    };
    let (vm_types, templates) = (prices.iter().enumerate().map(vm), seconds.iter().enumerate().map(template));
    Catalog::new(vm_types.collect(), templates.collect(), 0.0).unwrap()
}

fn run(catalog: &Catalog, jobs: &[Arrival]) -> Outcome {
    simulate(&trained(catalog, &goal("max 1 day")), jobs, Choice::Wisedb)
}

fn step(template: usize, after: impl IntoIterator<Item = usize>) -> Arrival {
    Arrival { after: after.into_iter().collect(), ..at(0.0, template) }
}

#[test]
fn every_policy_keeps_to_parents_start_times_and_caps() {
    for seed in seeds(160) {
        let case = if seed / 4 % 2 == 0 { random_case } else { random_case_with_slots }(7_000_000 + seed, 30);
        let (catalog, rng) = (&case.catalog, &mut rng(!seed));
        let mut jobs = random_pipeline(seed, 40, 12, catalog.templates.len());
        let mut clock = 0;
        for job in &mut jobs {
            clock += if seed % 3 == 0 { rng.gen_range(0..60) * SECOND } else { 0 };
            (job.at, job.run_at) = (clock, rng.gen_bool(0.2).then(|| rng.gen_range(0..2000) * SECOND));
            job.kind.deadline = (!case.goal.is_shared() && rng.gen_bool(0.7)).then(|| rng.gen_range(-60..900) * SECOND);
        }
        // A parent may be submitted after its child.
        (jobs[39].after, jobs[5].after) = (vec![], vec![39]);
        let (jobs, trained) = (with_noise(catalog, jobs, 0.5), trained(catalog, &case.goal));
        for choice in POLICIES {
            let outcome = simulate(&trained, &jobs, choice);
            let times = times(&outcome);
            for (job, &(start, _)) in jobs.iter().zip(&times) {
                let ready = job.after.iter().map(|&parent| times[parent].1).fold(job.release(), Micros::max);
                assert!(start >= ready, "{seed} {choice:?}");
            }
            for vm in &outcome.vms {
                let others = outcome.vms.iter().filter(|other| other.vm_type == vm.vm_type);
                let live = others.filter(|other| (other.requested..other.released).contains(&vm.requested)).count();
                assert!(live as u64 <= catalog.vm_types[vm.vm_type].cap(), "{seed} {choice:?}");
            }
        }
    }
}

#[test]
fn with_exact_latencies_a_hard_deadline_is_met_whenever_the_critical_path_allows() {
    for seed in seeds(300) {
        let mut case = if seed % 2 == 0 { random_case } else { random_case_with_slots }(8_000_000 + seed, 30);
        for vm in &mut case.catalog.vm_types {
            vm.max_vms = None;
        }
        let catalog = &case.catalog;
        let fastest = |kind: Kind| (0..catalog.vm_types.len()).map(|on| kind.latency(catalog, on)).min().unwrap();
        let jobs = random_pipeline(seed, 50, [3, 12, 50][seed as usize % 3], catalog.templates.len());
        let boot = catalog.vm_types.iter().map(VmType::lead_time).max().unwrap();
        // With several types and no slack at all, a new plan can find that it needed a VM a moment sooner.
        let tightest = if catalog.vm_types.len() == 1 { 100 } else { 103 };
        let deadline = boot + critical_path(&jobs, fastest) * [tightest, 110, 150, 300, 120][seed as usize % 5] / 100;
        let (jobs, trained) = (due_by(deadline, jobs), trained(catalog, &goal("max 1 day")));
        assert!(simulate(&trained, &jobs, Choice::Wisedb).price.goal_met(), "{seed}");
        assert_eq!(
            hopeless_deadline(
                &trained.model.catalog,
                &wisedb::problem::Goals::of(&trained.model.catalog, &trained.model.goal),
                &jobs
            ),
            None,
            "{seed}"
        );
    }
}

#[test]
fn vms_come_just_in_time_and_go_while_nothing_can_run() {
    // Six jobs, a long one that joins them, and six more. All must run side by side.
    let mut jobs: Vec<Arrival> = (0..6).map(|_| step(0, [])).collect();
    jobs.push(step(1, 0..6));
    jobs.extend((0..6).map(|_| step(0, [6])));
    let outcome = run(&catalog(&[1.0], &[&[100], &[1000]]), &due_by(1230 * SECOND, jobs));
    assert!(outcome.price.goal_met());
    assert_eq!(outcome.price.total().round(), 12.0 * 100.0 + 1000.0 + 11.0 * 30.0);
}

#[test]
fn a_vm_is_kept_over_a_gap_only_if_that_is_cheaper_than_a_boot() {
    for (gap, vms, cost) in [(20, 1, 250.0), (40, 2, 260.0)] {
        let later = |seconds: i64| Arrival { run_at: Some(HOUR + seconds * SECOND), ..at(0.0, 0) };
        let outcome = run(&catalog(&[1.0], &[&[100]]), &[later(0), later(100 + gap)]);
        assert_eq!((outcome.vms.len(), outcome.price.total().round()), (vms, cost));
        assert_eq!(times(&outcome)[1].0, HOUR + (100 + gap) * SECOND);
    }
}

#[test]
fn only_the_critical_path_pays_for_the_fast_type() {
    // The second type is twice as fast and three times as dear.
    let catalog = catalog(&[1.0, 3.0], &[&[600, 300]]);
    let jobs = vec![step(0, []), step(0, [0]), step(0, [1]), step(0, []), step(0, [])];
    let cost = |deadline: i64| {
        let outcome = run(&catalog, &due_by(deadline * SECOND, jobs.clone()));
        assert!(outcome.price.goal_met());
        outcome.price.total().round()
    };
    assert_eq!(cost(930), 3.0 * 930.0 + 2.0 * 630.0);
    assert_eq!(cost(1830), 1830.0 + 1230.0);
    // One step of the chain can afford to be slow.
    assert!(cost(1260) <= 3.0 * 630.0 + 1230.0 + 630.0, "{}", cost(1260));
}

#[test]
fn owned_machines_are_filled_and_the_rest_is_rented() {
    let mut catalog = catalog(&[0.0, 1.0], &[&[100, 100]]);
    catalog.vm_types[0].max_vms = Some(2);
    let jobs: Vec<Arrival> = (0..20).map(|_| step(0, [])).chain([step(0, 0..20)]).collect();
    for (deadline, cost) in [(1130, 0.0), (630, 10.0 * 100.0 + 2.0 * 30.0)] {
        let outcome = run(&catalog, &due_by(deadline * SECOND, jobs.clone()));
        assert_eq!((outcome.price.goal_met(), outcome.price.total().round()), (true, cost));
    }
}

#[test]
fn a_run_that_falls_behind_gets_more_vms() {
    let catalog = catalog(&[1.0], &[&[100]]);
    let mut jobs = due_by(20 * MINUTE, [step(0, [])].into_iter().chain((0..10).map(|_| step(0, [0]))).collect());
    assert_eq!(run(&catalog, &jobs).vms.len(), 1);
    jobs[0].actual.own = Some((900 * SECOND, 0));
    let outcome = run(&catalog, &jobs);
    assert!(outcome.price.goal_met() && outcome.vms.len() >= 5, "{:?}", outcome.price);
}

#[test]
fn a_pipeline_that_is_far_off_changes_nothing_for_a_stream() {
    let (catalog, stream) = (catalog(&[1.0], &[&[100]]), crate::online::poisson(3, 200, 40.0, 1));
    let trained = trained(&catalog, &goal("max 10 min"));
    let night =
        [Arrival { run_at: Some(10 * HOUR), ..step(0, []) }, Arrival { run_at: Some(10 * HOUR), ..step(0, [0]) }];
    let both = simulate(&trained, &[&night, stream.as_slice()].concat(), Choice::Wisedb);
    assert_eq!(times(&both)[2..], times(&simulate(&trained, &stream, Choice::Wisedb)));
    assert_eq!(times(&both)[0].0, 10 * HOUR);
}
