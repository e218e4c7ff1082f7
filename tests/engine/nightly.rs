//! Quality floors for hundreds of different jobs on a few VMs with long queues.

use crate::cases::{Case, goal, model, nightly_catalog, plan, samples};
use crate::judge;
use crate::search::assert_same;

const GOALS: [&str; 6] = [
    "max 1 h",
    "max 1 h, 0.00001 per second",
    "per-query factor 60, 0.01 per second",
    "average 15 min",
    "average 15 min, 0.0005 per second",
    "percentile 0.9 within 30 min, 0.01 per second",
];

#[test]
fn best_is_within_half_a_percent_of_its_bound_under_every_goal() {
    for text in GOALS {
        let case = Case { catalog: nightly_catalog(300, 1), goal: goal(text), counts: vec![1; 300] };
        let best = plan(&model(&case.catalog, &case.goal, samples(1)), &case.counts, "best");
        assert_same(best.price.score, judge::score_of(&case, &best.plan), text);
        assert!(best.price.vms <= 30 && best.price.score.violation == 0.0, "{text}: {:?}", best.price);
        assert!(
            best.price.total() < 1.005 * best.lower_bound.unwrap(),
            "{text}: {:?} {:?}",
            best.price,
            best.lower_bound
        );
    }
}

#[test]
fn the_tree_is_within_three_percent_and_no_dearer_than_first_fit() {
    for text in GOALS {
        let case = Case { catalog: nightly_catalog(300, 2), goal: goal(text), counts: vec![1; 300] };
        let model = model(&case.catalog, &case.goal, samples(1));
        let (tree, best) = (plan(&model, &case.counts, "tree"), plan(&model, &case.counts, "best"));
        assert_same(tree.price.score, judge::score_of(&case, &tree.plan), text);
        assert!(tree.price.score.violation == 0.0, "{text}: {:?}", tree.price);
        assert!(tree.price.total() < 1.03 * best.lower_bound.unwrap(), "{text}: {:?} {best:?}", tree.price);
        for method in ["ffd", "ffi", "pack9"] {
            assert!(tree.price.total() < 1.001 * plan(&model, &case.counts, method).price.total(), "{text}: {method}");
        }
    }
}
