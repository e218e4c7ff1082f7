//! Batch plans for VMs that run several queries at once, slow down, and start cold.

use wisedb::learn::Settings;
use wisedb::problem::{Billing, Control, SECOND, VmType};
use wisedb::search::{Incumbent, Tolerance, bound, first_fit, large};

use crate::cases::{
    Case, goal, model, one_type, paper_catalog, paper_goals, plan, random_case_with_slots, samples, seeds,
};
use crate::judge;
use crate::search::{assert_same, fluid_bound};

fn quick_model(case: &Case) -> wisedb::learn::Model {
    model(&case.catalog, &case.goal, Settings { sample_size: 6, ..samples(1) })
}

#[test]
fn best_and_optimal_equal_brute_force() {
    for seed in seeds(400) {
        let case = random_case_with_slots(5_000_000 + seed, 1 + seed / 4 % 6);
        let (model, optimum) = (quick_model(&case), judge::optimum(&case));
        for method in ["best", "optimal"] {
            let planned = plan(&model, &case.counts, method);
            assert_same(planned.price.score, judge::score_of(&case, &planned.plan), (seed, "its price"));
            assert_same(planned.price.score, optimum, (seed, method, &case));
        }
    }
}

#[test]
fn bounds_from_single_slots_never_exceed_brute_force() {
    for seed in seeds(800) {
        let case = random_case_with_slots(6_000_000 + seed, 2 + seed / 4 % 5);
        let (relaxed, optimum) = (case.instance().billed(Billing::BySlotInWholeVms), judge::optimum(&case));
        let mut best = Incumbent::new(&relaxed, first_fit::start(&relaxed));
        let quick = bound::quick(&relaxed, best.score);
        let proven = large::solve(&relaxed, &mut best, Tolerance::EXACT, &mut Control::new(1).meter(3_000_000));
        for bound in [bound::floor(&relaxed), quick, proven] {
            assert!(bound <= optimum.money * (1.0 + 1e-9) + 1e-12, "{seed}: {bound} is above {optimum:?} for {case:?}");
        }
    }
}

#[test]
fn fluid_bounds_never_exceed_brute_force() {
    for seed in seeds(800) {
        let case = random_case_with_slots(6_500_000 + seed, 2 + seed / 4 % 5);
        let optimum = judge::optimum(&case);
        let bound = fluid_bound(&case.instance(), optimum);
        assert!(bound <= optimum.money * (1.0 + 1e-9) + 1e-12, "{seed}: {bound} is above {optimum:?} for {case:?}");
    }
}

#[test]
fn every_method_is_priced_as_the_judge_prices_it_and_none_beats_best() {
    for seed in seeds(72) {
        let case = random_case_with_slots(7_000_000 + seed, [25, 120, 3000][seed as usize / 4 % 3]);
        let model = quick_model(&case);
        let best = plan(&model, &case.counts, "best");
        for method in ["best", "tree", "ffd", "ffi", "pack9"] {
            let other = plan(&model, &case.counts, method);
            assert_same(other.price.score, judge::score_of(&case, &other.plan), (seed, method));
            assert!(!other.price.score.beats(best.price.score), "{seed}: {method}");
        }
    }
}

#[test]
fn best_is_within_a_percent_of_its_bound_on_twenty_vms() {
    let mut catalog = paper_catalog();
    for min_billed in [0, 1200 * SECOND] {
        let terms = VmType::new("large", 0.208, 0.0032);
        catalog.vm_types[0] = VmType { slots: 4, slowdown: 1.2, warm_up: 20 * SECOND, min_billed, ..terms };
        for goal in paper_goals() {
            let best = plan(&model(&catalog, &goal, samples(20)), &[37; 10], "best");
            assert!(best.price.vms >= 20, "{goal}: {:?}", best.price);
            assert!(
                best.price.total() < 1.01 * best.lower_bound.unwrap(),
                "{goal}: {:?} {:?}",
                best.price,
                best.lower_bound
            );
        }
    }
}

#[test]
fn every_method_uses_the_slots_that_it_pays_for() {
    let mut catalog = one_type([60.0]);
    catalog.vm_types[0].slots = 8;
    let model = model(&catalog, &goal("max 1 h"), samples(2));
    for method in ["best", "optimal", "tree", "ffd", "ffi", "pack9"] {
        let price = plan(&model, &[16], method).price;
        assert_eq!((price.vms, price.makespan), (1, 120 * SECOND), "{method}");
    }
}

#[test]
fn a_few_queries_go_to_a_small_vm_although_a_large_one_is_cheaper_by_the_slot() {
    let mut catalog = one_type([600.0]);
    catalog.vm_types = vec![VmType { slots: 64, ..VmType::new("large", 3.2, 0.0) }, VmType::new("small", 0.1, 0.0)];
    catalog.templates[0] = wisedb::problem::Template::new("t", vec![Some(600 * SECOND); 2]);
    let model = model(&catalog, &goal("max 15 min"), samples(2));
    for (queries, slots_by_type) in [(20, [0, 20]), (40, [40, 0]), (70, [64, 6])] {
        assert_eq!(plan(&model, &[queries], "best").plan.vms_by_type(2), slots_by_type);
    }
}
