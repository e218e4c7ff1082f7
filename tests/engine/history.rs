//! Advice from a history.

use rand::Rng;
use wisedb::history::compare::{Comparison, Policy, compare};
use wisedb::history::past::{Past, PastTemplate, Run};
use wisedb::history::remarks::remarks;
use wisedb::history::verdict::verdict;
use wisedb::history::{Case, page};
use wisedb::online::Options;
use wisedb::problem::duration::{DAY, HOUR, MINUTE};
use wisedb::problem::{Control, SECOND, VmType};

use crate::cases::{assert_close, goal, rng, seeds};

fn past(templates: &[(&str, Vec<(i64, i64)>)]) -> Past {
    let template = |(name, runs): &(&str, Vec<(i64, i64)>)| PastTemplate {
        name: name.to_string(),
        query: format!("SELECT '{name}'"),
        runs: runs.iter().map(|&(start, duration)| Run { start, duration, class: 0 }).collect(),
    };
    let past = Past { templates: templates.iter().map(template).collect(), min_duration: SECOND, ..Past::default() };
    Past { until: past.runs().map(|run| run.start + run.duration).max().unwrap(), ..past }
}

fn replica() -> VmType {
    VmType { boot_time: MINUTE, ..VmType::new("replica", 2.0, 0.01) }
}

/// Twelve queries of five minutes, at once, on each of five nights.
fn nights() -> Past {
    past(&[("load", (0..60).map(|n| (n / 12 * DAY, 5 * MINUTE)).collect())])
}

fn advise(case: &Case) -> Comparison {
    compare(case, &[1.0], Options::DEFAULT, &Control::new(2)).unwrap().remove(0)
}

fn verdict_on(case: &Case) -> String {
    verdict(case, &advise(case), &remarks(case))
}

#[test]
fn idle_days_are_what_it_saves() {
    let case = Case::new(nights(), replica(), Some(goal("max 22 min, hard")), 4).unwrap();
    let comparison = advise(&case);
    let Comparison { current, fixed, threshold, wisedb, .. } = &comparison;
    assert_close(current.price.total(), 4.0 * 2.0 * (96.0 + 5.0 / 60.0), "four VMs for the whole period");
    assert_eq!((current.summary.mean_response, current.summary.worst_response), (10 * MINUTE, 15 * MINUTE));
    assert_eq!(fixed.policy, Policy::Fixed { vms: 3 });
    assert!(comparison.rows().iter().all(|row| row.price.goal_met()));
    let three_vms_a_night = 15.0 * (0.01 + 2.0 * 21.0 / 60.0);
    assert!((1.0 - 1e-9..1.01).contains(&(wisedb.price.total() / three_vms_a_night)));
    assert!((1.0 - 1e-9..1.05).contains(&(threshold.price.total() / three_vms_a_night)));
    assert_close(case.monthly(1.0), 720.0 / (96.0 + 5.0 / 60.0), "a month is 30 days");
    assert!(verdict(&case, &comparison, &remarks(&case)).contains(" a month, or 98%: it would cost "));
    let mean_size: f64 = threshold.summary.sizes.iter().sum::<f64>() / threshold.summary.sizes.len() as f64;
    let vm_minutes = mean_size * case.past.period() as f64 / MINUTE as f64;
    assert!((4.0 * 63.0..5.0 * 63.0).contains(&vm_minutes), "the last night is cut off where the history ends");
}

#[test]
fn a_machine_that_is_always_busy_leaves_nothing_to_save() {
    let steady = past(&[("report", (0..600).map(|n| (n * MINUTE, MINUTE)).collect())]);
    let case = Case::new(steady.clone(), replica(), Some(goal("max 5 min, hard")), 1).unwrap();
    assert!(verdict_on(&case).starts_with("wisedb would save nothing:"));
    let case = Case::new(steady, replica(), Some(goal("max 5 min, hard")), 3).unwrap();
    assert!(verdict_on(&case).contains("would save nothing over a fixed fleet of 1 VM,"));
}

#[test]
fn a_fleet_that_falls_behind_costs_its_price_and_is_never_the_best() {
    let three_at_once = past(&[("report", (0..900).map(|n| (n / 3 * MINUTE, MINUTE)).collect())]);
    let case = Case::new(three_at_once, replica(), Some(goal("max 5 min, 0.000000001 per second")), 1).unwrap();
    let comparison = advise(&case);
    assert_close(case.monthly(comparison.current.price.rental), 2.0 * 720.0, "one VM for a month");
    assert_eq!(comparison.fixed.policy, Policy::Fixed { vms: 3 });
}

#[test]
fn a_lower_rent_that_misses_a_hard_goal_is_not_called_a_saving() {
    let slow_boot = VmType { boot_time: HOUR, ..replica() };
    let case = Case::new(nights(), slow_boot, Some(goal("max 20 min, hard")), 4).unwrap();
    let verdict = verdict_on(&case);
    assert!(verdict.starts_with("wisedb would save nothing") && verdict.contains("would miss the goal"), "{verdict}");
}

#[test]
fn no_estimate_gives_a_duration_away() {
    let usual: Vec<_> = (0..6).map(|n| (n * HOUR, (n + 1) * 100 * SECOND)).collect();
    let names: Vec<String> = (0..6).map(|n| format!("ad hoc {n}")).collect();
    for rare in [1, 6] {
        let mut templates = vec![("usual", usual.clone())];
        templates.extend((0..rare).map(|n| (names[n].as_str(), vec![(MINUTE, (n as i64 + 1) * 14 * SECOND)])));
        let own_deadline = goal(r#"per-query factor 3 deadlines {"ad hoc 0": "1 h", "gone": "1 h"}, hard"#);
        let case = Case::new(past(&templates), replica(), Some(own_deadline), 1).unwrap();
        assert_eq!((case.pooled_runs, case.absent_from_goal.len()), (rare, 1));
        for (arrival, duration) in case.arrivals.iter().zip(case.durations()) {
            let told = arrival.kind.latency(&case.catalog, 0);
            assert!(arrival.kind.own.is_none() && [350, 49, 302].contains(&(told / SECOND)) && told != duration);
            assert_eq!(arrival.kind.allowed(&case.catalog, &case.goal) == HOUR, duration == 14 * SECOND);
        }
    }
}

#[test]
fn the_best_fixed_fleet_is_the_best_of_all_sizes() {
    let goals = ["max 9 min, hard", "max 5 min, 0.002 per second", "percentile 0.9 within 6 min, 9 per miss"];
    for seed in seeds(6) {
        let (mut rng, goal) = (rng(seed), goal(goals[seed as usize % goals.len()]));
        let runs = (0..40).map(|_| (rng.gen_range(0..20 * MINUTE), rng.gen_range(SECOND..4 * MINUTE))).collect();
        let (past, vm_type) = (past(&[("any", runs)]), VmType { slots: 1 + seed as u32 % 2, ..replica() });
        let mut case = Case::new(past, vm_type, Some(goal), 1).unwrap();
        let mut scores = Vec::new();
        for vms in 1..=8 {
            case.current_vms = vms;
            let capacity = vms as i64 * i64::from(case.vm_type().slots) * case.past.period();
            if capacity >= case.durations().sum() {
                scores.push(advise(&case).current.price.score);
            }
        }
        let best = advise(&case).fixed.price.score;
        assert!(scores.contains(&best) && scores.iter().all(|score| !score.beats(best)), "{seed}: {scores:?} {best:?}");
    }
}

#[test]
fn remarks_name_what_would_mislead() {
    let said = |case: &Case| remarks(case).all.into_iter().map(|remark| remark.message + "\n").collect::<String>();
    let roomy = Case::new(nights(), VmType { slots: 12, ..replica() }, Some(goal("max 1 h, hard")), 1).unwrap();
    assert_eq!(said(&roomy).lines().count(), 3, "{}", said(&roomy));
    assert!(said(&roomy).contains("overpriced by up to 25%"), "five nights span four days");
    assert!(!verdict_on(&roomy).contains("Take care"));

    let burst = Past { trivial_runs: 15, trivial_seconds: 100.0, ..past(&[("load", vec![(0, MINUTE); 5])]) };
    let case = Case::new(burst.clone(), VmType::new("instant", 1.0, 0.0), None, 1).unwrap();
    for remark in [
        "left out 15 trivial statements, whose templates take under 1 s: 75.0% of the statements and 25.0% of the",
        "percentile 0.95 within 2 min, hard",
        "repeat around the clock",
        "up to 5 queries ran at once",
        "starts in no time",
    ] {
        assert!(said(&case).contains(remark), "{}", said(&case));
    }
    let hurried = Case::new(burst.clone(), replica(), Some(goal("max 90 s, hard")), 1).unwrap();
    assert!(said(&hurried).contains("no time to wait for a new VM"));
    let hopeless = Case::new(burst, replica(), Some(goal("max 59 s, hard")), 1).unwrap();
    assert!(said(&hopeless).contains("no fleet can meet the goal"));
}

#[test]
fn the_verdict_repeats_what_could_overturn_it() {
    for (past, doubt) in [
        (Past { from: -365 * DAY, ..nights() }, "no replayed query started for 365 d"),
        (Past { until: 12 * DAY, ..nights() }, "no replayed query started for 8 d"),
        (Past { trivial_runs: 90_000, trivial_seconds: 20_000.0, ..nights() }, "most of the running time"),
        (past(&[("load", vec![(0, MINUTE); 5])]), "the cost a month supposes"),
    ] {
        let case = Case::new(past, VmType { slots: 12, ..replica() }, None, 1).unwrap();
        let verdict = verdict_on(&case);
        assert!(verdict.contains(&format!("Take care: {doubt}")), "{verdict}");
    }
}

#[test]
fn the_page_shows_names_as_text() {
    let name = "<script>é</script>";
    let past = past(&[(name, (0..9).map(|n| (n * HOUR, MINUTE)).collect())]);
    let case = Case::new(past, VmType::new(name, 0.0, 0.0), None, 1).unwrap();
    let page = page::page(name, &case, &remarks(&case), Options::DEFAULT, &Control::new(2)).unwrap();
    assert!(page.is_ascii() && !page.contains("<script") && !page.contains("NaN") && !page.contains("inf\""), "{page}");
    assert_eq!((page.matches("<svg").count(), page.matches("<circle").count()), (3, 20));
}

#[test]
fn the_page_draws_a_rhythm_and_the_cost_of_learning_it_stands_apart() {
    let runs = (0..12).flat_map(|day| (0..20).map(move |each| (day * DAY + each * SECOND, MINUTE))).collect();
    let vm_type = VmType { boot_time: 10 * MINUTE, slots: 8, ..replica() };
    let case = Case::new(past(&[("report", runs)]), vm_type, Some(goal("max 5 min, 0.01 per second")), 1).unwrap();
    let comparison = advise(&case);
    let [learning, settled] = comparison.wisedb.parts;
    assert_close(learning + settled, comparison.wisedb.price.total(), "the parts make the whole");
    assert!(learning > comparison.wisedb.price.penalty && settled < 0.1 * learning);
    assert!(verdict(&case, &comparison, &remarks(&case)).contains("Once it had learned when the work comes"));
    let page = page::page("runs", &case, &remarks(&case), Options::DEFAULT, &Control::new(2)).unwrap();
    assert!(page.is_ascii() && page.contains("Every day 00:00, about 20 queries"), "{page}");
    // One for each day of the week, and one for the cost.
    assert_eq!(page.matches("class=\"bar wisedb\"").count(), 7 + 1);
}
