//! The scheduler while VMs fail, models are retrained and the worker restarts.

use std::sync::Arc;

use wisedb::learn::Trained;
use wisedb::online::autoscale::Reason;
use wisedb::online::rhythm::Memory;
use wisedb::online::sim::{Faults, Reload, Simulator};
use wisedb::online::{Adaptive, Agenda, Chore, Options};
use wisedb::problem::duration::MINUTE;
use wisedb::problem::{Arrival, Control, Micros, SECOND};
use wisedb::simulate::{Outcome, Simulation};

use crate::cases::{goal, one_type, random_case, random_case_with_slots, seeds};
use crate::online::{at, poisson, trained, with_noise};
use crate::pipelines::random_pipeline;

fn run(trained: &Trained, arrivals: &[Arrival], faults: &Faults) -> Outcome {
    let simulation = Simulation {
        model: Arc::new(trained.model.clone()),
        arrivals,
        agenda: &Agenda::default(),
        control: &Control::new(1),
    };
    simulation.run_with(faults, &trained.samples, Options::default()).unwrap().0
}

/// The simulator itself fails a run in which a VM is released with work, or never.
#[test]
fn no_job_is_lost_caps_hold_and_every_vm_is_released() {
    let (mut unused_vms, mut reloads) = (0, 0);
    for seed in seeds(200) {
        let case = if seed / 4 % 2 == 0 { random_case } else { random_case_with_slots }(7_000_000 + seed, 30);
        let (catalog, trained) = (&case.catalog, trained(&case.catalog, &case.goal));
        let arrivals = match seed % 5 {
            0 => random_pipeline(seed, 60, 12, catalog.templates.len()),
            kind => poisson(seed, 60, [0.02, 8.0, 60.0, 400.0][kind as usize - 1], catalog.templates.len()),
        };
        let arrivals = with_noise(catalog, arrivals, 0.4);
        let faults = Faults::random(seed, run(&trained, &arrivals, &Faults::default()).price.makespan);
        let Outcome { vms, .. } = run(&trained, &arrivals, &faults);

        let mut runs: Vec<_> = vms.iter().flat_map(|vm| &vm.runs).collect();
        runs.sort_by_key(|run| run.query);
        assert!(runs.iter().map(|run| run.query).eq(0..arrivals.len()), "seed {seed}");
        for (run, arrival) in runs.iter().zip(&arrivals) {
            let ready = arrival.after.iter().map(|&parent| runs[parent].finish).fold(arrival.at, Micros::max);
            assert!(run.start >= ready, "seed {seed}");
        }
        for vm in &vms {
            let beside = vms.iter().filter(|other| (other.requested..other.released).contains(&vm.requested));
            let count = beside.filter(|other| other.vm_type == vm.vm_type).count();
            assert!(count as u64 <= catalog.vm_types[vm.vm_type].cap(), "seed {seed}");
            assert!(vm.runs.iter().all(|run| run.finish <= vm.released), "seed {seed}");
            // No VM is forgotten: none is kept for more than an hour after the end, beyond what was prepaid.
            let end = runs.iter().map(|run| run.finish).max().unwrap();
            let terms = &catalog.vm_types[vm.vm_type];
            assert!(
                vm.released <= terms.paid_until(vm.requested).max(end + terms.lead_time()) + 90 * MINUTE,
                "seed {seed}"
            );
        }
        unused_vms += vms.iter().filter(|vm| vm.runs.is_empty()).count();
        reloads += faults.reloads.len();
    }
    assert!(unused_vms > 200 && reloads > 200, "too little went wrong: {unused_vms}, {reloads}");
}

#[test]
fn a_seed_gives_the_same_run_again_and_another_seed_another() {
    let (trained, arrivals) = (trained(&one_type([60.0]), &goal("max 3 min")), poisson(1, 100, 20.0, 1));
    let vms = |seed| run(&trained, &arrivals, &Faults { seed, vm_share: 0.4, reloads: Vec::new() }).vms;
    assert!(vms(1) == vms(1) && vms(1) != vms(2));
}

#[test]
fn a_retrain_or_a_restart_keeps_the_spare() {
    // A query of 0.1 s comes every 3 s and may take 2 s, and a VM takes 5 s to boot.
    let mut catalog = one_type([0.1]);
    (catalog.vm_types[0].boot_time, catalog.vm_types[0].startup_cost) = (5 * SECOND, 0.0);
    let trained = trained(&catalog, &goal("max 2 s"));
    let arrivals: Vec<Arrival> = (0..40).map(|index| at(f64::from(index) * 3.0, 0)).collect();
    for (outage, latencies) in [(0, 1.2), (SECOND, 1.0)] {
        let reloads = vec![Reload { at: 61 * SECOND, outage, latencies }];
        let vms = run(&trained, &arrivals, &Faults { reloads, ..Faults::default() }).vms;
        let runs = vms.iter().flat_map(|vm| &vm.runs).filter(|run| run.query >= 10);
        assert_eq!(runs.map(|run| run.finish - arrivals[run.query].at).max(), Some(SECOND / 10));
        assert!(vms.iter().all(|vm| vm.requested < 30 * SECOND || vm.reason != Reason::Spare));
    }
}

/// Two queries of 20 s a second, which cannot wait for a boot of five minutes.
fn dense_stream() -> (Trained, Vec<Arrival>) {
    let mut catalog = one_type([20.0]);
    (catalog.vm_types[0].boot_time, catalog.vm_types[0].slots) = (5 * MINUTE, 8);
    (trained(&catalog, &goal("max 1 min, 0.01 per second")), poisson(1, 7000, 0.5, 1))
}

#[test]
fn a_dense_stream_is_tuned_too() {
    let (Trained { model, samples, .. }, arrivals) = dense_stream();
    let (model, faults, control) = (Arc::new(model), Faults::default(), Control::new(1));
    let trace =
        Simulation { model: model.clone(), arrivals: &arrivals, agenda: &Agenda::default(), control: &control }.trace();
    let (mut policy, mut rounds) =
        (Adaptive::new(model.clone(), samples, Options::default(), Agenda::default(), Memory::default()), 0);
    let count = |policy: &mut Adaptive| {
        rounds += usize::from(matches!(policy.take_chore(), Some(Chore::Tune(_))));
        false
    };
    Simulator::new(&trace, &model.catalog, &faults, &control).finish(&mut policy, count).unwrap();
    assert!(rounds > 0);
}
