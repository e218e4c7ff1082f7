//! The worked examples of Marcus and Papaemmanouil.

use wisedb::advise::tighten::tightened;
use wisedb::batch::Planned;
use wisedb::learn::features::Feature;
use wisedb::learn::tree::{Action, Node, Tree};
use wisedb::problem::{Plan, Vm, price};

use crate::cases::{Case, assert_close, goal, model, one_type, paper_catalog, plan, samples};

fn queues(planned: &Planned) -> Vec<Vec<usize>> {
    let sorted = |vm: &Vm| {
        let mut kinds: Vec<usize> = vm.kinds().collect();
        kinds.sort_unstable();
        kinds
    };
    planned.plan.each_vm().map(sorted).collect()
}

#[test]
fn section_3_first_fit_rents_three_vms_where_two_will_do() {
    let model = model(&one_type([240.0, 180.0, 120.0]), &goal("max 9 min"), samples(500));
    assert_eq!(queues(&plan(&model, &[2, 2, 2], "ffd")), [vec![0, 0], vec![1, 1, 2], vec![2]]);
    assert_eq!(queues(&plan(&model, &[2, 2, 2], "ffi")), [vec![1, 2, 2], vec![0, 1], vec![0]]);
    for method in ["optimal", "best", "tree"] {
        assert_eq!(queues(&plan(&model, &[2, 2, 2], method)), [[0, 1, 2], [0, 1, 2]], "{method}");
    }
}

fn two_deadlines() -> Case {
    let goal = goal(r#"per-query deadlines {"t000": "3 min", "t001": "1 min"}, 0.01 per second"#);
    Case { catalog: one_type([120.0, 60.0]), goal, counts: vec![1, 3] }
}

#[test]
fn figure_3_prices_both_scenarios() {
    let case = two_deadlines();
    let of = |queues: &[&[usize]]| {
        price(&case.instance(), &queues.iter().map(|queue| Vm::holding(0, queue.iter().copied())).collect::<Plan>())
    };
    let (three_vms, two_vms) = (of(&[&[1, 0], &[1], &[1]]), of(&[&[0, 1], &[1, 1]]));
    let running = 5.0 / 60.0 * 0.052;
    assert_close(three_vms.total(), running + 3.0 * 0.0008, "no violation");
    assert_close(two_vms.total(), running + 2.0 * 0.0008 + 0.01 * (120.0 + 60.0), "two queries late");

    let model = model(&case.catalog, &case.goal, samples(50));
    assert_eq!(["ffd", "ffi", "optimal"].map(|method| plan(&model, &case.counts, method).price.vms), [4, 3, 3]);
}

#[test]
fn figure_6_tree_places_a_short_query_then_a_long_one_then_rents() {
    let case = two_deadlines();
    let mut model = model(&case.catalog, &case.goal, samples(1));
    let split = |feature, at_most, then, otherwise| Node::Split { feature, at_most, then, otherwise };
    let leaf = |action| Node::Leaf { actions: vec![action], decisions: 1 };
    model.tree = Tree {
        nodes: vec![
            split(Feature::WaitTime, 179.0, 2, 1),
            leaf(Action::Rent(0)),
            split(Feature::CostOf(1), 0.5, 3, 4),
            leaf(Action::Place(1)),
            split(Feature::Have(0), 0.5, 5, 6),
            leaf(Action::Rent(0)),
            leaf(Action::Place(0)),
        ],
    };
    assert_eq!(queues(&plan(&model, &[1, 2], "tree")), [vec![0, 1], vec![1]]);
}

#[test]
fn section_7_tightening_by_a_third_takes_15_minutes_to_12() {
    let shifted = |text, p| tightened(&paper_catalog(), &goal(text), p).unwrap().to_string();
    assert_eq!(shifted("max 15 min", 1.0 / 3.0), "max 12 min, hard");
    assert_eq!(shifted("max 15 min", -1.0), "max 24 min, hard");
    assert_eq!(shifted("per-query factor 3", 0.4), "per-query factor 2.2, hard");
    assert_eq!(shifted("average 10 min, 2 per miss", 0.5), "average 7 min, 2 per miss");
    assert_eq!(shifted("percentile 0.9 within 10 min", 1.0), "percentile 0.9 within 5 min 33 s, hard");
}
