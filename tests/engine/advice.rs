//! Estimates, strategies, budgets, rules and the report.

use wisedb::advise::budget::fit_budget;
use wisedb::advise::estimate::Costs;
use wisedb::advise::report::report;
use wisedb::advise::rules::rules;
use wisedb::advise::strategies::recommend;
use wisedb::advise::tighten::scaled;
use wisedb::problem::{Control, Goal, Workload};

use crate::cases::{goal, model, one_type, paper_catalog, paper_goals, plan, samples};

#[test]
fn estimates_are_within_two_percent_on_the_training_mix() {
    let (catalog, control) = (paper_catalog(), Control::new(2));
    for goal in paper_goals() {
        let (costs, model) = (Costs::measure(&catalog, &goal, &control).unwrap(), model(&catalog, &goal, samples(5)));
        for each in [100, 777, 20_000] {
            let counts: Vec<u64> = (0..10).map(|template| each + template * 7 % 10).collect();
            let error = costs.estimate(&catalog, &Workload::of_counts(&counts))
                / plan(&model, &counts, "best").price.total()
                - 1.0;
            assert!(error.abs() < 0.02, "{goal} at {each}: {error}");
        }
    }
}

#[test]
fn strategies_run_from_cheap_and_slow_to_dear_and_fast() {
    for goal in paper_goals() {
        for k in [1, 3, 6] {
            let strategies = recommend(&paper_catalog(), &goal, k, &Control::new(2)).unwrap();
            assert_eq!(strategies.len(), k as usize);
            assert!(strategies.iter().any(|strategy| strategy.goal == goal));
            assert!(
                strategies.is_sorted_by(|a, b| a.cost_per_query < b.cost_per_query && a.tighten < b.tighten),
                "{strategies:?}"
            );
            assert!(
                strategies
                    .iter()
                    .all(|row| row.mean_response <= row.worst_response && row.p95_response <= row.worst_response)
            );
        }
    }
}

#[test]
fn a_budget_buys_the_tightest_goal_it_can() {
    let (catalog, control) = (paper_catalog(), Control::new(2));
    for counts in [[2; 10], [100; 10]] {
        for goal in paper_goals() {
            let hard_cost = |goal: &Goal| {
                plan(&model(&catalog, &Goal::new(goal.metric.clone(), 0.0, 0.0).unwrap(), samples(1)), &counts, "best")
                    .price
            };
            let budget = hard_cost(&goal).total() * 1.02;
            let bought = fit_budget(&catalog, &goal, &Workload::of_counts(&counts), budget, &control).unwrap();
            let (at_goal, tighter) = (hard_cost(&bought.goal), hard_cost(&scaled(&bought.goal, 0.99).unwrap()));
            assert!(at_goal.goal_met() && at_goal.total() <= budget, "{}: {at_goal:?}", bought.goal);
            assert!(!tighter.goal_met() || tighter.total() > budget * 0.9997, "{}: {tighter:?}", bought.goal);
        }
    }
}

#[test]
fn a_budget_at_either_extreme() {
    let buy = |budget| {
        fit_budget(&paper_catalog(), &paper_goals()[0], &Workload::of_counts(&[2; 10]), budget, &Control::new(1))
    };
    assert_eq!(buy(100.0).unwrap().goal.to_string(), "max 6 min, hard");
    let mut slow_to_boot = one_type([7.000_001]);
    slow_to_boot.vm_types[0].boot_time = 30_000_000;
    let bought =
        fit_budget(&slow_to_boot, &goal("per-query factor 1.5"), &Workload::of_counts(&[1]), 9.0, &Control::new(1));
    assert_eq!(bought.unwrap().goal.to_string(), "per-query factor 5.2858, hard");
    assert!(buy(0.01).err().unwrap().message.contains("costs 0.070133"));
}

#[test]
fn rules_cover_the_tree_most_used_first() {
    let model = model(&paper_catalog(), &paper_goals()[1], samples(200));
    let rules = rules(&model);
    assert_eq!(rules.len(), model.tree.leaves());
    assert!(rules.len() > 3 && rules.is_sorted_by(|a, b| a.share >= b.share));
    assert!((rules.iter().map(|rule| rule.share).sum::<f64>() - 1.0).abs() < 1e-9);
    assert!(
        rules.iter().any(|rule| rule.action.contains("rent medium"))
            && rules.iter().any(|rule| rule.action.contains("place t00"))
    );
}

#[test]
fn the_report_keeps_names_as_text_and_stays_small() {
    let mut catalog = one_type([240.0, 700.0]);
    catalog.templates[0].name = "<script>alert('é')</script>".into();
    catalog.vm_types[0].name = "\"><img src=x>".into();
    let model = model(&catalog, &goal("max 10 min"), samples(5));
    for each in [0, 3, 500_000] {
        let page =
            report("</title><b>", &model, &Workload::of_counts(&[each; 2]), &[goal("max 20 min")], &Control::new(2))
                .unwrap();
        assert!(page.len() < 30_000 && page.is_ascii());
        for markup in ["<script", "<img", "</title><b>", "http"] {
            assert!(!page.contains(markup), "{markup}");
        }
        for part in [
            "&lt;script&gt;alert(&#39;&#233;&#39;)",
            "class=\"late\"><title>",
            "deadline 10 min",
            "class=\"bound\"",
            "Cost against goal",
        ] {
            assert_eq!(page.contains(part), each > 0, "{each}: {part}");
        }
    }
}
