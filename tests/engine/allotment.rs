//! The tree's plans where the whole batch decides which VM types and which pace are cheapest.

use wisedb::batch::Planner;
use wisedb::learn::tree::Action;
use wisedb::problem::{Catalog, Control, SECOND, Template, VmType, Workload};

use crate::cases::{goal, model, nightly_catalog, plan, random_case, random_case_with_slots, samples, seeds};
use crate::judge;
use crate::search::assert_same;

fn dear_vms() -> Catalog {
    let template = |index: i64| Template::new(&format!("t{index}"), vec![Some((20 + 15 * index) * SECOND)]);
    Catalog::new(vec![VmType::new("dear", 3.0, 0.05)], (0..7).map(template).collect(), 0.0).unwrap()
}

#[test]
fn the_tree_pays_a_shared_penalty_only_in_a_batch_large_enough_to_share_it() {
    for metric in ["average 2 min", "percentile 0.9 within 3 min"] {
        let model = model(&dear_vms(), &goal(&format!("{metric}, 0.01 per second")), samples(100));
        assert!(plan(&model, &[2; 7], "tree").price.goal_met(), "{metric}");
        let (tree, best) = (plan(&model, &[300; 7], "tree").price, plan(&model, &[300; 7], "best"));
        assert!(tree.penalty > 0.0 && tree.total() < 1.01 * best.lower_bound.unwrap(), "{metric}: {tree:?}");
        assert!(tree.total() < 0.9 * plan(&model, &[300; 7], "ffd").price.total(), "{metric}");
    }
}

#[test]
fn a_hard_goal_never_slips() {
    for metric in ["average 2 min", "percentile 0.9 within 3 min"] {
        assert!(plan(&model(&dear_vms(), &goal(metric), samples(100)), &[300; 7], "tree").price.goal_met(), "{metric}");
    }
}

#[test]
fn under_tight_caps_the_tree_spreads_a_batch_over_the_types() {
    let mut catalog = nightly_catalog(40, 3);
    for vm in &mut catalog.vm_types {
        vm.max_vms = Some(5);
    }
    for metric in ["max 100 min", "average 25 min", "percentile 0.9 within 40 min"] {
        let model = model(&catalog, &goal(&format!("{metric}, 0.001 per second")), samples(1));
        let (tree, best) = (plan(&model, &[10; 40], "tree").price, plan(&model, &[10; 40], "best"));
        assert!(tree.total() < 1.03 * best.lower_bound.unwrap(), "{metric}: {tree:?} {:?}", best.lower_bound);
    }
}

#[test]
fn the_decisions_are_those_of_the_plan_that_is_kept() {
    let model = model(&dear_vms(), &goal("average 2 min, 0.01 per second"), samples(100));
    let control = Control::new(1);
    let decisions = Planner::new(&model, &Workload::of_counts(&[300; 7]), &control).unwrap().decisions().unwrap();
    let rented = decisions.iter().filter(|decision| matches!(decision.action, Action::Rent(_))).count();
    assert_eq!(rented as u64, plan(&model, &[300; 7], "tree").price.vms);
    for kind in 0..7 {
        let placed = decisions.iter().filter(|decision| decision.kind == Some(kind)).count();
        assert!((200..=300).contains(&placed), "{placed} of kind {kind}");
    }
}

#[test]
fn random_batches_get_whole_plans_at_their_true_price() {
    for seed in seeds(120) {
        let case = if seed % 3 == 0 { random_case_with_slots(seed, 150) } else { random_case(seed, 150) };
        let model = model(&case.catalog, &case.goal, samples(1));
        let (tree, best) = (plan(&model, &case.counts, "tree"), plan(&model, &case.counts, "best"));
        assert_same(tree.price.score, judge::score_of(&case, &tree.plan), (seed, &case));
        assert!(!tree.price.score.beats(best.price.score), "{seed}: {case:?}");
    }
}
