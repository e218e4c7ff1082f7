//! Online scheduling where durations are known only as distributions.

use std::sync::Arc;

use rand::Rng;
use wisedb::online::autoscale::Reason;
use wisedb::online::estimate::Durations;
use wisedb::online::{Agenda, Job, Options};
use wisedb::problem::classes::GoalSet;
use wisedb::problem::duration::{MINUTE, scale};
use wisedb::problem::{Arrival, Catalog, Control, Kind, Micros, SECOND, Template, VmType};
use wisedb::simulate::rivals::{Step, Thresholds};
use wisedb::simulate::{Choice, Outcome, Simulation};

use crate::cases::{goal, one_type, paper_catalog, rng};
use crate::online::{at, poisson, simulate, trained};

fn log_normal(rng: &mut impl Rng, sigma: f64) -> f64 {
    let normal = (-2.0 * rng.r#gen::<f64>().ln()).sqrt() * (std::f64::consts::TAU * rng.r#gen::<f64>()).cos();
    (sigma * normal - sigma * sigma / 2.0).exp()
}

fn job(template: usize) -> Job {
    Job { id: 0, kind: Kind::of_template(template), arrival: 0, release: 0, deadline: 0, goals: GoalSet::OWN, tier: 0 }
}

/// Templates whose durations are log-normal, on a type that takes a minute to boot.
fn varying(sigma: f64) -> Catalog {
    let mut catalog = one_type([5.0, 20.0, 60.0, 120.0]);
    (catalog.vm_types[0].boot_time, catalog.vm_types[0].min_billed) = (MINUTE, MINUTE);
    for template in &mut catalog.templates {
        template.stddevs[0] = scale(template.fastest(), (sigma * sigma).exp_m1().sqrt());
    }
    catalog
}

fn stream(catalog: &Catalog, count: usize, gap: f64, sigma: f64) -> Vec<Arrival> {
    let (mut arrivals, mut rng) = (poisson(2, count, gap, catalog.templates.len()), rng(3));
    for arrival in &mut arrivals {
        arrival.actual.own = Some((scale(arrival.kind.latency(catalog, 0), log_normal(&mut rng, sigma)), 0));
    }
    arrivals
}

#[test]
fn a_distribution_starts_from_the_model_and_learns_any_shape() {
    let (catalog, kind, minute) = (varying(0.5), &job(2), MINUTE as f64);
    let mut durations = Durations::new(&catalog);
    let prior = durations.estimate(&catalog, kind, 0).unwrap();
    // The log-normal distribution has 9.5% of its runs past 1.7 times its mean.
    assert!((prior.mean() / minute - 1.0).abs() < 0.03 && (prior.beyond(1.7 * minute).0 - 0.095).abs() < 0.01);

    for run in 0..250 {
        durations.record(&catalog, kind, 0, if run % 10 == 0 { 20 * MINUTE } else { 10 * SECOND });
    }
    let learned = durations.estimate(&catalog, kind, 0).unwrap();
    assert!(learned.exceeded_by(0.5) < 0.2 * minute && (0.05..0.16).contains(&learned.beyond(5.0 * minute).0));
    assert!(
        learned.mean_remaining(minute) > 4.0 * learned.mean_remaining(0.0),
        "a run that is long is one of the long ones"
    );
    let untouched = durations.estimate(&catalog, &job(1), 0).unwrap();
    assert!((untouched.mean() / (20 * SECOND) as f64 - 1.0).abs() < 0.03);
}

#[test]
fn a_run_past_an_exact_latency_is_expected_to_go_on() {
    let catalog = one_type([60.0]);
    let durations = Durations::new(&catalog);
    let left = |seconds: f64| durations.estimate(&catalog, &job(0), 0).unwrap().mean_remaining(seconds * 1e6) / 1e6;
    assert_eq!([left(0.0), left(45.0), left(70.0), left(600.0)].map(f64::round), [60.0, 15.0, 10.0, 540.0]);
}

#[test]
fn it_is_cheaper_than_a_threshold_tuned_in_hindsight() {
    let catalog = varying(0.7);
    let arrivals = stream(&catalog, 700, 30.0, 0.7);
    for text in [
        "max 15 min, 0.0001",
        "per-query factor 10, 0.0001",
        "average 3 min, 0.01",
        "percentile 0.9 within 6 min, 0.01",
    ] {
        let trained = trained(&catalog, &goal(&format!("{text} per second")));
        let threshold = simulate(&trained, &arrivals, Choice::Autoscaler).price.total();
        let ours = simulate(&trained, &arrivals, Choice::Wisedb).price.total();
        assert!(ours < threshold, "{text}: {ours} against {threshold}");
    }
}

#[test]
fn no_usual_setting_beats_the_tuned_autoscaler() {
    let catalog = varying(0.7);
    let (trained, arrivals) =
        (trained(&catalog, &goal("max 5 min, 0.001 per second")), stream(&catalog, 100, 30.0, 0.7));
    let tuned = simulate(&trained, &arrivals, Choice::Autoscaler).price.total();
    for (queue_length, idle) in [1, 4].into_iter().flat_map(|length| [0, 600, 3600].map(|idle| (length, idle * SECOND)))
    {
        for min_vms in 0..4 {
            let thresholds = Thresholds { queue_length, step: Step::Vm, idle, min_vms };
            assert!(tuned <= simulate(&trained, &arrivals, Choice::Threshold(thresholds)).price.total());
        }
    }
}

#[test]
fn the_scheduler_finds_out_that_its_idle_vms_are_worth_keeping() {
    // Pairs of queries that cannot wait, where a start costs far more than the pause between pairs.
    let mut catalog = one_type([10.0]);
    catalog.vm_types[0].startup_cost *= 10.0;
    let arrivals: Vec<Arrival> = (0..200).map(|index| at(f64::from(index / 2) * 100.0, 0)).collect();
    let vms = simulate(&trained(&catalog, &goal("max 10 s")), &arrivals, Choice::Wisedb).vms;
    assert!(vms.len() > 2 && vms.iter().all(|vm| vm.requested < 2000 * SECOND), "{}", vms.len());
}

#[test]
fn a_query_behind_one_that_overruns_is_rescued_if_its_penalty_is_worth_a_vm() {
    let catalog = varying(0.0);
    let mut arrivals = [at(0.0, 2), at(1.0, 0)];
    arrivals[0].actual.own = Some((30 * MINUTE, 0));
    let finish = |penalty: f64| {
        let trained = trained(&catalog, &goal(&format!("max 10 min, {penalty} per second")));
        let vms = simulate(&trained, &arrivals, Choice::Wisedb).vms;
        (
            vms.len(),
            vms.iter().flat_map(|vm| &vm.runs).find(|run| run.query == 1).unwrap().finish <= 10 * MINUTE + SECOND,
        )
    };
    assert_eq!([finish(0.01), finish(1e-9)], [(2, true), (1, false)]);
}

#[test]
fn a_simulation_keeps_to_the_limit_on_booting_vms() {
    let trained = trained(&varying(0.0), &goal("max 4 min"));
    let arrivals: Vec<Arrival> = (0..60).map(|_| at(0.0, 3)).collect();
    let simulation = Simulation {
        model: Arc::new(trained.model.clone()),
        arrivals: &arrivals,
        agenda: &Agenda::default(),
        control: &Control::new(1),
    };
    for choice in [Choice::Wisedb, Choice::Tree] {
        let at_first = |most_booting| {
            let options = Options { most_booting, ..Options::default() };
            let vms = simulation.run(choice, trained.samples.clone(), options).unwrap().vms;
            assert!(vms.len() > 8, "{choice:?} must rent more once the first are ready");
            vms.iter().filter(|vm| vm.requested < MINUTE).count()
        };
        assert_eq!([at_first(100), at_first(4)], [60, 4], "{choice:?}");
    }
}

fn work_on(outcome: &Outcome, vm_type: usize) -> Micros {
    let runs = outcome.vms.iter().filter(|vm| vm.vm_type == vm_type).flat_map(|vm| &vm.runs);
    runs.map(|run| run.finish - run.start).sum()
}

#[test]
fn each_template_runs_on_the_type_where_it_is_cheap() {
    let latencies = [[30, 90], [90, 30]].map(|row| row.map(|seconds| Some(seconds * SECOND)).to_vec());
    let templates = vec![Template::new("a", latencies[0].clone()), Template::new("b", latencies[1].clone())];
    let vm_types = ["x", "y"].map(|name| VmType { boot_time: MINUTE, ..VmType::new(name, 1.0, 0.0) });
    let catalog = Catalog::new(vm_types.to_vec(), templates, 0.0).unwrap();
    let outcome = simulate(&trained(&catalog, &goal("max 20 min")), &poisson(1, 400, 20.0, 2), Choice::Wisedb);
    assert!(outcome.price.goal_met() && work_on(&outcome, 0) + work_on(&outcome, 1) < 400 * 32 * SECOND);
}

#[test]
fn free_machines_are_filled_before_any_is_rented() {
    let vm_types =
        vec![VmType { max_vms: Some(2), ..VmType::new("owned", 0.0, 0.0) }, VmType::new("rented", 1.0, 0.01)];
    let catalog = Catalog::new(vm_types, vec![Template::new("job", vec![Some(MINUTE); 2])], 0.0).unwrap();
    let trained = trained(&catalog, &goal("max 10 min"));
    let work = |count: usize, gap: f64| {
        let arrivals: Vec<Arrival> = (0..count).map(|index| at(index as f64 * gap, 0)).collect();
        let outcome = simulate(&trained, &arrivals, Choice::Wisedb);
        assert!(outcome.price.goal_met(), "{count} {gap}");
        work_on(&outcome, 1) / MINUTE
    };
    assert_eq!([work(20, 0.0), work(100, 31.0)], [0, 0]);
    // In its 10 minutes the free pair can run 20 of 30, and in 100 minutes 200 of 300.
    assert!((10..=12).contains(&work(30, 0.0)) && (80..=110).contains(&work(300, 20.0)));
}

#[test]
fn the_trees_plan_is_taken_where_it_packs_better() {
    let trained = trained(&one_type([240.0, 180.0, 120.0]), &goal("max 9 min"));
    let packed = |templates: &[usize]| {
        let arrivals: Vec<Arrival> = templates.iter().map(|&template| at(0.0, template)).collect();
        let outcome = simulate(&trained, &arrivals, Choice::Wisedb);
        assert!(outcome.price.goal_met());
        (outcome.vms.len(), outcome.vms.iter().all(|vm| vm.reason == Reason::TreePlan))
    };
    // Longest first, these need more VMs than as 4 + 4 minutes and as 3 + 3 + 3.
    assert_eq!(packed(&[vec![0; 6], vec![1; 9]].concat()), (6, true));
    assert_eq!(packed(&[1, 1, 1]), (1, false));
}

#[test]
fn several_vms_are_rented_where_one_more_would_not_prevent_a_miss() {
    let catalog = paper_catalog();
    let trained = trained(&catalog, &goal("percentile 0.9 within 10 min, 0.01 per second"));
    for seed in 0..40 {
        let outcome = simulate(&trained, &poisson(seed, 30, 10.0, catalog.templates.len()), Choice::Wisedb);
        assert!(outcome.price.goal_met(), "{seed}");
    }
}
