//! Search and bounds against brute force.

use wisedb::advise::tighten::scaled;
use wisedb::problem::{Control, Instance, Score, price};
use wisedb::search::astar::Guide;
use wisedb::search::patterns::dual_weights;
use wisedb::search::{Incumbent, Tolerance, astar, bound, first_fit, fluid, large, small};

use crate::cases::{Case, assert_close, goal, model, one_type, plan, random_case, samples, seeds};
use crate::judge;

fn start(instance: &Instance) -> Incumbent {
    Incumbent::new(instance, first_fit::start(instance))
}

fn by_astar(instance: &Instance) -> Option<Incumbent> {
    let mut best = start(instance);
    astar::search(instance, &mut best, Guide::default(), &mut Control::new(1).meter(20_000_000)).proved.then_some(best)
}

#[track_caller]
pub fn assert_same(left: Score, right: Score, context: impl std::fmt::Debug) {
    assert_eq!(left.violation, right.violation, "{context:?}");
    assert_close(left.money, right.money, context);
}

#[test]
fn astar_equals_brute_force() {
    for seed in seeds(1200) {
        let case = random_case(seed, 1 + seed / 4 % 6);
        let instance = case.instance();
        let best = by_astar(&instance).unwrap();
        assert!(best.plan.is_valid_for(&instance), "{seed}");
        assert_same(best.score, judge::score_of(&case, &best.plan), (seed, "its price"));
        assert_same(best.score, judge::optimum(&case), (seed, &case));
    }
}

/// The fluid solver is meant for other shapes than these, but its plans and bounds must hold on all.
pub fn fluid_bound(instance: &Instance, optimum: Score) -> f64 {
    let mut best = start(instance);
    if best.violates(instance) {
        return 0.0;
    }
    let bound = fluid::solve(instance, &mut best, Tolerance::EXACT, &mut Control::new(1).meter(300_000));
    assert!(best.plan.is_valid_for(instance) && !best.score.beats(optimum), "{:?} against {optimum:?}", best.score);
    bound
}

/// Returns whether the pattern solver reached the optimum.
fn check_bounds(seed: u64, case: &Case, optimum: Score) -> bool {
    let instance = case.instance();
    let mut best = start(&instance);
    let quick = bound::quick(&instance, best.score);
    let proven = large::solve(&instance, &mut best, Tolerance::EXACT, &mut Control::new(1).meter(3_000_000));
    assert!(best.plan.is_valid_for(&instance), "{seed}");
    assert!(!best.score.beats(optimum), "{seed}: {:?} beats the optimum {optimum:?}", best.score);
    for bound in [bound::floor(&instance), quick, proven, fluid_bound(&instance, optimum)] {
        assert!(bound <= optimum.money * (1.0 + 1e-9) + 1e-12, "{seed}: {bound} is above {optimum:?} for {case:?}");
    }
    !optimum.beats(best.score)
}

#[test]
fn bounds_never_exceed_brute_force() {
    for seed in seeds(1200) {
        let case = random_case(1_000_000 + seed, 2 + seed / 4 % 5);
        check_bounds(seed, &case, judge::optimum(&case));
    }
}

#[test]
fn bounds_never_exceed_astar_and_patterns_nearly_always_reach_it() {
    let (mut solved, mut reached) = (0, 0);
    for seed in seeds(400) {
        let case = random_case(2_000_000 + seed, 9 + seed / 4 % 10);
        if let Some(optimum) = by_astar(&case.instance()) {
            solved += 1;
            reached += u64::from(check_bounds(seed, &case, optimum.score));
        }
    }
    assert!(solved * 10 >= seeds(400).end * 9 && reached * 100 >= solved * 93, "{reached} of {solved}");
}

#[test]
fn adaptive_search_finds_the_costs_of_a_fresh_one() {
    for seed in seeds(400) {
        let case = random_case(3_000_000 + seed, 9);
        let before = by_astar(&case.instance()).unwrap();
        for by in [0.7, 0.95, 1.4] {
            let shifted = Case {
                goal: scaled(&case.goal, by).unwrap(),
                catalog: case.catalog.clone(),
                counts: case.counts.clone(),
            };
            let instance = shifted.instance();
            let weights =
                dual_weights(&instance, [instance.counts.clone()].into_iter(), &mut Control::new(1).meter(1 << 24));
            let (hint, earlier) = (before.plan.clone().arranged(&instance), (by < 1.0).then_some(before.score));
            let (best, outcome) = small::solve(
                &instance,
                Some(hint),
                Guide { earlier, weights: Some(&weights) },
                &mut Control::new(1).meter(50_000_000),
            );
            assert!(outcome.proved, "{seed}");
            assert_same(best.score, by_astar(&instance).unwrap().score, (seed, by));
        }
    }
}

#[test]
fn best_holds_every_query_and_is_never_dearer_than_another_method() {
    let mut gaps = Vec::new();
    for seed in seeds(96) {
        let case = random_case(4_000_000 + seed, [25, 120, 3000][seed as usize / 4 % 3]);
        let model = model(&case.catalog, &case.goal, wisedb::learn::Settings { sample_size: 8, ..samples(4) });
        let best = plan(&model, &case.counts, "best");
        assert_same(best.price.score, judge::score_of(&case, &best.plan), seed);
        for method in ["tree", "ffd", "ffi", "pack9"] {
            let other = plan(&model, &case.counts, method);
            assert_same(other.price.score, judge::score_of(&case, &other.plan), (seed, method));
            assert!(!other.price.score.beats(best.price.score), "{seed}: {method}");
        }
        gaps.push((best.price.total() - best.lower_bound.unwrap()) / best.price.total().max(1e-9));
    }
    assert!(gaps.iter().filter(|&&gap| gap < 0.01).count() * 10 >= gaps.len() * 8, "{gaps:.3?}");
}

#[test]
fn a_perfect_packing_that_first_fit_misses_is_found_and_proved() {
    // Twenty triples that each fill 1,000 s exactly.
    let sizes = (0..20).flat_map(|index| [380 + 5 * index, 251 + index * 7 % 31]).collect::<Vec<i32>>();
    let sizes = sizes.chunks(2).flat_map(|pair| [pair[0], pair[1], 1000 - pair[0] - pair[1]]);
    let model = model(&one_type(sizes.map(f64::from)), &goal("max 1000 s"), samples(2));
    assert!(plan(&model, &[1; 60], "ffd").price.vms > 20);
    assert_eq!(plan(&model, &[1; 60], "optimal").price.vms, 20);
}

#[test]
fn a_percentile_counts_queries_in_decimal() {
    let case = Case { catalog: one_type([1.0]), goal: goal("percentile 0.07 within 7 s"), counts: vec![100] };
    let one_vm = std::iter::once(wisedb::problem::Vm::holding(0, [0; 100])).collect();
    assert!(price(&case.instance(), &one_vm).goal_met());
}

#[test]
fn the_bound_stays_close_when_a_cap_makes_penalties_most_of_the_cost() {
    let mut catalog = one_type([240.0, 180.0, 120.0]);
    catalog.vm_types[0].max_vms = Some(10);
    let best = plan(&model(&catalog, &goal("max 9 min, 0.01 per second"), samples(5)), &[334; 3], "best");
    assert!(best.price.total() < 1.01 * best.lower_bound.unwrap(), "{:?} {:?}", best.price, best.lower_bound);
}
