//! The `{"jobs": [...]}` form, and batches whose jobs have deadlines of their own.

use rand::Rng;
use serde_json::json;
use wisedb::batch::Planner;
use wisedb::problem::{Arrival, Catalog, Control, Goal, Metric, SECOND, Template, Workload};

use crate::cases::{Case, goal, one_type, random_case, random_case_with_slots, rng, seeds};
use crate::judge;
use crate::online::trained;
use crate::search::assert_same;

#[test]
fn own_deadlines_are_planned_as_well_as_brute_force_plans_them() {
    for seed in seeds(200) {
        let case = if seed % 4 < 2 { random_case } else { random_case_with_slots }(4 * seed + seed % 2, 5);
        let (rng, mut jobs) = (&mut rng(seed), Vec::new());
        // The judge knows only goals, so for it each job is a template with a deadline.
        let (mut templates, mut deadlines) = (Vec::new(), Vec::new());
        for id in 0..5 {
            let template = &case.catalog.templates[rng.gen_range(0..case.catalog.templates.len())];
            let own = rng.gen_bool(0.7).then(|| rng.gen_range(20..400));
            jobs.push(json!({"id": id, "template": template.name, "deadline": own}));
            templates.push(Template { name: id.to_string(), ..template.clone() });
            deadlines.push((id.to_string(), own.map_or(case.goal.deadline_of(template), |own| own * SECOND)));
        }
        let metric = Metric::PerQuery { factor: None, deadlines: deadlines.into_iter().collect() };
        let catalog = Catalog::new(case.catalog.vm_types.clone(), templates, 0.0).unwrap();
        let optimum =
            judge::optimum(&Case { catalog, goal: case.goal.with_metric(metric).unwrap(), counts: vec![1; 5] });

        let (model, control) = (trained(&case.catalog, &case.goal).model, Control::new(1));
        let workload = Workload::parse(&json!({"jobs": jobs}).to_string(), &case.catalog, &mut ()).unwrap();
        let planner = Planner::new(&model, &workload, &control).unwrap();
        assert_same(planner.plan("optimal".parse().unwrap()).unwrap().price.score, optimum, seed);
        for method in ["best", "tree", "ffd"] {
            let planned = planner.plan(method.parse().unwrap()).unwrap();
            assert!(planned.plan.is_valid_for(planner.instance()) && !planned.price.score.beats(optimum), "{seed}");
            assert!(planner.lower_bound(&planned).unwrap() <= optimum.money * (1.0 + 1e-9) + 1e-12, "{seed} {method}");
        }
    }
}

fn arrivals(jobs: &str) -> wisedb::problem::Result<Vec<Arrival>> {
    let jobs = jobs.replace('{', r#"{"template": "t000", "#);
    Arrival::parse_all(&format!(r#"{{"jobs": [{jobs}]}}"#), &one_type([60.0]), &mut ()).map(|read| read.0)
}

#[test]
fn times_count_from_zero_and_parents_keep_their_children_when_sorted() {
    let read = arrivals(
        r#"{"id": 5, "at": 30, "after": [9, "9", 7], "deadline": "10 min"},
           {"id": 9, "at": 20, "run_at": "1 min", "deadline": 100}, {"id": 7, "after": null}"#,
    );
    let seconds = |time: i64| time / SECOND;
    let summary = |job: Arrival| (job.id.unwrap(), seconds(job.release()), job.kind.deadline.map(seconds), job.after);
    assert_eq!(
        read.unwrap().into_iter().map(summary).collect::<Vec<_>>(),
        [(7, 0, None, vec![]), (9, 60, Some(40), vec![]), (5, 30, Some(570), vec![1, 0])]
    );
    let stamped = arrivals(r#"{"at": 1706724000, "deadline": 1706724600}, {"at": 1706724060, "after": [1]}"#).unwrap();
    assert_eq!((stamped[0].kind.deadline, stamped[1].at), (Some(600 * SECOND), 60 * SECOND));
}

#[test]
fn times_beside_the_list_hold_for_jobs_that_have_none() {
    let json =
        r#"{"run_at": 10, "deadline": 500, "jobs": [{"latency": 5}, {"latency": 5, "run_at": 20, "deadline": 90}]}"#;
    let (read, _) = Arrival::parse_all(json, &one_type([60.0]), &mut ()).unwrap();
    let times: Vec<_> = read.iter().map(|job| (job.release() / SECOND, job.kind.deadline.unwrap() / SECOND)).collect();
    assert_eq!(times, [(10, 490), (20, 70)]);
}

#[test]
fn mistakes_in_jobs_are_refused_by_name() {
    for (jobs, named) in [
        (r#"{"afer": [1]}"#, r#"entry 1: unknown key "afer""#),
        (r#"{"id": 1}, {"id": 2, "after": [3]}"#, "entry 2: \"after\" names id 3"),
        (r#"{"id": 1, "after": [2]}, {"id": 2, "after": [1]}"#, "1 waits for 2 waits for 1"),
        (r#"{"id": 4, "after": [4]}"#, "4 waits for 4"),
        (r#"{"id": 1}, {"id": 1.0}"#, "id 1 is given more than once"),
        (r#"{"id": 1}, {"after": 1}"#, "must be a JSON list"),
        (r#"{"id": "export"}"#, "entry 1: id must be a whole number"),
        (r#"{"deadline": "06:00"}"#, "time of day"),
        (r#"{"run_at": "0600"}"#, "time of day"),
        (r#"{"run_at": " 1830"}"#, "time of day"),
        (r#"{"run_at": "063000"}"#, "time of day"),
        (r#"{"run_at": "06"}"#, "time of day"),
        (r#"{"deadline": "6.30"}"#, "time of day"),
        (r#"{"deadline": -5}"#, "deadline"),
        (r#"{"run_at": "soon"}"#, "run_at"),
        (r#"{"timeout": 0}"#, "timeout"),
        (r#"{"keep_result": "yes"}"#, "keep_result"),
    ] {
        let error = arrivals(jobs).unwrap_err();
        assert!(error.message.contains(named), "{jobs}: {error}");
    }
}

#[test]
fn a_batch_refuses_what_it_cannot_honour_and_the_older_forms_read_as_they_did() {
    let mut catalog = one_type([60.0]);
    catalog.templates[0].name = "jobs".into();
    let parse = |json: &str| Workload::parse(json, &catalog, &mut ());
    assert_eq!(parse(r#"{"jobs": 3}"#).unwrap().queries(), 3);
    assert!(!parse(r#"[{"template": "jobs", "deadline": 5, "after": [9]}]"#).unwrap().has_deadlines());
    for later in [r#""after": [1]"#, r#""run_at": 5"#] {
        let error = parse(&format!(r#"{{"jobs": [{{"template": "jobs"}}, {{"template": "jobs", {later}}}]}}"#));
        assert!(error.unwrap_err().hint.contains("simulate"));
    }
    assert!(parse(r#"{"jobs": [], "timeout": 5}"#).unwrap_err().message.contains("timeout"));
    let workload = parse(r#"{"jobs": [{"template": "jobs", "deadline": 5}]}"#).unwrap();
    let refusal = |goal: Goal| workload.instance(&catalog, &goal).unwrap_err().message;
    assert!(refusal(goal("average 5 min")).contains("average"));
    assert!(refusal(goal("percentile 0.9 within 5 min")).contains("percentile"));
}
