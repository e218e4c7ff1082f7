//! Online scheduling on VMs that run several queries at once, and on machines that the user owns.

use wisedb::problem::duration::MINUTE;
use wisedb::problem::{Arrival, Catalog, SECOND, Template, VmType};
use wisedb::simulate::{Choice, Outcome};

use crate::cases::{goal, one_type, paper_catalog, paper_goals};
use crate::online::{POLICIES, at, poisson, simulate, trained, with_noise};

#[test]
fn every_policy_fills_a_vm_and_waits_for_its_warm_up() {
    let mut catalog = one_type([60.0]);
    catalog.vm_types[0] = VmType { slots: 8, slowdown: 1.5, warm_up: 20 * SECOND, ..catalog.vm_types[0].clone() };
    let trained = trained(&catalog, &goal("max 2 min"));
    for choice in POLICIES {
        let Outcome { vms, price, .. } = simulate(&trained, &vec![at(0.0, 0); 16], choice);
        assert_eq!((price.vms, price.goal_met()), (2, true), "{choice:?}");
        for vm in vms {
            assert!(vm.runs.iter().all(|run| run.start == vm.requested + 20 * SECOND), "{choice:?}");
            assert!(vm.runs.iter().all(|run| run.finish == run.start + 90 * SECOND), "{choice:?}");
        }
    }
}

#[test]
fn no_policy_is_a_hundredth_cheaper_than_wisedb_on_vms_with_slots() {
    let mut catalog = paper_catalog();
    catalog.vm_types[0] =
        VmType { slots: 4, slowdown: 1.1, warm_up: 15 * SECOND, ..VmType::new("large", 0.208, 0.0032) };
    for goal in paper_goals() {
        let trained = trained(&catalog, &goal);
        for gap in [10.0, 60.0, 300.0] {
            let arrivals = with_noise(&catalog, poisson(9, 400, gap, 10), 0.2);
            let costs = POLICIES.map(|choice| simulate(&trained, &arrivals, choice).price.total());
            assert!(costs.iter().all(|&other| costs[0] <= 1.01 * other), "{goal} {gap}: {costs:?}");
        }
    }
}

/// Two owned machines of four slots, and as many rented ones as are wanted, which are somewhat faster.
fn owned_and_rented() -> Catalog {
    let owned = VmType { slots: 4, max_vms: Some(2), ..VmType::new("owned", 0.0, 0.0) };
    let rented = VmType { slots: 4, boot_time: 30 * SECOND, ..VmType::new("rented", 1.0, 0.01) };
    let template = |seconds: i64| {
        Template::new(&format!("t{seconds}"), vec![Some(seconds * SECOND), Some(seconds * SECOND * 4 / 5)])
    };
    Catalog::new(vec![owned, rented], vec![template(60), template(90)], 0.0).unwrap()
}

#[test]
fn nothing_is_rented_while_owned_machines_can_meet_the_goal() {
    for metric in ["max 5 min", "per-query factor 5", "average 4 min", "percentile 0.9 within 5 min"] {
        let trained = trained(&owned_and_rented(), &goal(&format!("{metric}, 0.01 per second")));
        let burst: Vec<Arrival> = vec![at(0.0, 0); 24];
        for arrivals in [burst, poisson(1, 400, 16.0, 2)] {
            let price = simulate(&trained, &arrivals, Choice::Wisedb).price;
            assert_eq!((price.total(), price.goal_met()), (0.0, true), "{metric}");
        }
    }
}

#[test]
fn owned_machines_are_kept_full_while_others_are_rented() {
    let catalog = owned_and_rented();
    for metric in ["max 5 min", "per-query factor 5", "average 4 min", "percentile 0.9 within 5 min"] {
        let trained = trained(&catalog, &goal(&format!("{metric}, 0.01 per second")));
        let arrivals = with_noise(&catalog, poisson(2, 1500, 4.0, 2), 0.3);
        let vms = simulate(&trained, &arrivals, Choice::Wisedb).vms;
        let (from, until) = (5 * MINUTE, arrivals[1499].at);
        let on_owned = vms.iter().filter(|vm| vm.vm_type == 0).flat_map(|vm| &vm.runs);
        let busy: i64 = on_owned.map(|run| run.finish.clamp(from, until) - run.start.clamp(from, until)).sum();
        let share = busy as f64 / (8 * (until - from)) as f64;
        assert!(vms.iter().any(|vm| vm.vm_type == 1) && share > 0.99, "{metric}: {share}");
    }
}

#[test]
fn only_what_owned_machines_cannot_finish_in_time_is_run_on_rented_ones() {
    let trained = trained(&owned_and_rented(), &goal("max 150 s"));
    for (queries, gap) in [17, 20, 24, 28, 40, 90].into_iter().flat_map(|queries| [(queries, 0.0), (queries, 0.1)]) {
        let arrivals: Vec<Arrival> = (0..queries).map(|index| at(f64::from(index) * gap, 0)).collect();
        let Outcome { vms, price, .. } = simulate(&trained, &arrivals, Choice::Wisedb);
        let on_owned: usize = vms.iter().filter(|vm| vm.vm_type == 0).map(|vm| vm.runs.len()).sum();
        assert_eq!((on_owned, price.goal_met()), (16, true), "{queries} queries, {gap} s apart");
    }
}

#[test]
fn a_shared_goal_that_owned_machines_cannot_meet_alone_is_met_by_renting() {
    for slots in [1, 4] {
        let owned = VmType { slots, max_vms: Some(2), ..VmType::new("owned", 0.0, 0.0) };
        let template = Template::new("report", vec![Some(4 * MINUTE); 2]);
        let catalog = Catalog::new(vec![owned, VmType::new("rented", 0.052, 0.0008)], vec![template], 0.0).unwrap();
        for text in ["average 6 min", "percentile 0.9 within 9 min", "average 6 min, 0.01 per second"] {
            let trained = trained(&catalog, &goal(text));
            for (queries, gap) in [(40, 0.0), (40, 1.0), (200, 0.1), (200, 1.0), (600, 20.0)] {
                let arrivals: Vec<Arrival> = (0..queries).map(|index| at(f64::from(index) * gap, 0)).collect();
                let Outcome { vms, price, .. } = simulate(&trained, &arrivals, Choice::Wisedb);
                let on_owned: usize = vms.iter().filter(|vm| vm.vm_type == 0).map(|vm| vm.runs.len()).sum();
                let case =
                    format!("{slots} slots, {text}, {queries} queries {gap} s apart: {on_owned} on owned, {price:?}");
                let is_near = price.goal_met() || (0.0 < price.penalty && price.penalty < 0.01 * price.rental);
                assert!(is_near && on_owned >= 4 * slots as usize, "{case}");
            }
        }
    }
}

#[test]
fn first_fit_rents_another_type_when_its_own_is_at_its_cap() {
    let trained = trained(&owned_and_rented(), &goal("max 150 s"));
    let Outcome { vms, price, .. } = simulate(&trained, &vec![at(0.0, 0); 24], Choice::Greedy);
    let runs: Vec<_> = vms.iter().map(|vm| (vm.vm_type, vm.runs.len())).collect();
    assert_eq!((runs, price.goal_met()), (vec![(0, 8), (0, 8), (1, 8)], true));
}
