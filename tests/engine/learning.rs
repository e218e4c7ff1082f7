//! Training, shifting, and quality floors for the tree.

use rand::Rng;
use wisedb::advise::tighten::tightened;
use wisedb::learn::samples::Sampler;
use wisedb::learn::tree::{Action, Node, Tree};
use wisedb::learn::{Model, Samples, Settings, shift, train};
use wisedb::problem::{Catalog, Control, Fault, SECOND, Template, VmType, price};

use crate::cases::{
    assert_close, goal, model, nightly_catalog, one_type, paper_catalog, paper_goals, plan, rng, samples,
};

fn two_types() -> Catalog {
    let mut catalog = paper_catalog();
    catalog.vm_types.push(VmType::new("small", 0.026, 0.0008));
    for (index, template) in catalog.templates.iter_mut().enumerate() {
        let slower = [Some(11), Some(23), None][index % 3].map(|tenths| template.fastest() / 10 * tenths);
        *template = Template::new(&template.name, vec![template.latencies[0], slower]);
    }
    catalog
}

fn excess(model: &Model, counts: &[u64]) -> f64 {
    let tree = plan(model, counts, "tree");
    assert!(tree.price.goal_met(), "{}", model.goal);
    tree.price.total() / plan(model, counts, "best").lower_bound.unwrap() - 1.0
}

#[test]
fn the_tree_alone_is_near_the_optimum_at_30_queries_and_at_5000() {
    for catalog in [paper_catalog(), two_types()] {
        for goal in paper_goals() {
            let model = model(&catalog, &goal, samples(300));
            let small = (0..10).map(|seed| {
                let (mut counts, mut rng) = ([0; 10], rng(seed));
                (0..30).for_each(|_| counts[rng.gen_range(0..10)] += 1);
                excess(&model, &counts)
            });
            assert!(small.sum::<f64>() / 10.0 < 0.02, "{goal}");
            assert!(excess(&model, &[500; 10]) < 0.01, "{goal}");
        }
    }
}

#[test]
fn vms_that_hold_hundreds_of_queries_meet_every_goal() {
    for text in ["max 10 min", "per-query factor 300", "average 5 min", "percentile 0.95 within 10 min"] {
        let model =
            model(&one_type([0.5, 1.0, 1.5, 2.2, 3.1]), &goal(&format!("{text}, 0.01 per second")), samples(50));
        let tree = plan(&model, &[1000; 5], "tree").price;
        assert!(tree.goal_met() && (8..=25).contains(&tree.vms), "{text}: {tree:?}");
    }
}

#[test]
fn the_seed_alone_decides_the_model() {
    let with = |seed, threads| {
        train(&two_types(), &paper_goals()[1], Settings { seed, ..samples(100) }, &Control::new(threads)).unwrap()
    };
    let (one, many) = (with(7, 1), with(7, 4));
    assert_eq!((&one.model, &one.samples), (&many.model, &many.samples));
    assert_ne!(one.samples, with(8, 2).samples);
}

#[test]
fn a_model_and_its_samples_survive_storage() {
    let trained = train(&two_types(), &paper_goals()[3], samples(50), &Control::new(2)).unwrap();
    assert_eq!(Model::load(&trained.model.store()).unwrap(), trained.model);
    assert_eq!(Samples::load(&trained.samples.store(), &trained.model, usize::MAX).unwrap(), trained.samples);
}

#[test]
fn shifted_samples_cost_what_fresh_ones_do() {
    let (catalog, control) = (paper_catalog(), Control::new(2));
    for goal in paper_goals() {
        let base = train(&catalog, &goal, samples(40), &control).unwrap();
        for p in [0.1, 0.5, -0.5] {
            let goal = tightened(&catalog, &goal, p).unwrap();
            let shifted = shift(&base.model, &base.samples, &goal, &control).unwrap();
            let fresh = train(&catalog, &goal, samples(40), &control).unwrap();
            let sampler = Sampler::new(&catalog, &goal);
            for (shifted, fresh) in shifted.samples.0.iter().zip(&fresh.samples.0) {
                let instance = sampler.instance(&goal, fresh.plan.counts(10));
                assert_close(
                    price(&instance, &shifted.plan).total(),
                    price(&instance, &fresh.plan).total(),
                    (&goal, p),
                );
            }
            assert!(p > 0.0 || shifted.summary.samples_reused == 0, "an old optimum proves nothing for a looser goal");
        }
        assert_eq!(shift(&base.model, &base.samples, &goal, &control).unwrap().summary.samples_reused, 40);
    }
}

#[test]
fn a_tree_that_names_only_impossible_actions_still_plans() {
    let mut model = model(&two_types(), &paper_goals()[0], samples(1));
    for action in [Action::Rent(1), Action::Place(2)] {
        model.tree = Tree { nodes: vec![Node::Leaf { actions: vec![action], decisions: 0 }] };
        assert!(plan(&model, &[3, 3, 0, 3, 3, 3, 3, 3, 3, 3], "tree").price.goal_met());
    }
}

#[test]
fn hundreds_of_templates_are_grouped_and_each_keeps_its_latency() {
    let seconds: Vec<f64> = (0..300).map(|index| 30.0 + f64::from(index)).collect();
    let model = model(&one_type(seconds.clone()), &goal("max 15 min"), samples(30));
    assert!(model.groups() <= 48);
    for method in ["tree", "best"] {
        let price = plan(&model, &[3; 300], method).price;
        assert_close(price.rental - price.startup, 3.0 * seconds.iter().sum::<f64>() * 0.052 / 3600.0, method);
        assert!(price.goal_met() && price.vms <= 190, "{method}: {price:?}");
    }
}

#[test]
fn headroom_plans_with_standard_deviations_added() {
    let mut catalog = one_type([100.0]);
    catalog.templates[0].stddevs[0] = 10 * SECOND;
    let vms = |headroom| {
        plan(&model(&Catalog { headroom, ..catalog.clone() }, &goal("max 10 min"), samples(5)), &[60], "best").price.vms
    };
    assert_eq!([vms(0.0), vms(2.0), vms(2.1)], [10, 12, 15]);
}

#[test]
fn cancelled_training_gives_no_model() {
    let control = Control::new(2);
    control.cancel();
    assert_eq!(
        train(&paper_catalog(), &paper_goals()[0], samples(100), &control).err().unwrap().fault,
        Fault::Cancelled
    );
}

#[test]
fn hard_samples_are_solved_in_smaller_numbers_and_a_shift_keeps_a_sixth() {
    let control = Control::new(2);
    let easy = train(&paper_catalog(), &paper_goals()[0], Settings::default(), &control).unwrap();
    let shifted = shift(&easy.model, &easy.samples, &goal("max 14 min, 0.01 per second"), &control).unwrap();
    assert_eq!([easy.samples.0.len(), shifted.samples.0.len()], [3000, 500]);
    let hard = train(&nightly_catalog(40, 1), &goal("average 8 min"), samples(500), &control).unwrap();
    assert!((50..500).contains(&hard.samples.0.len()), "{}", hard.samples.0.len());
}
