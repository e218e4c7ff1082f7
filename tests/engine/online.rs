//! The online state machine, through the simulator and directly.

use std::sync::Arc;

use rand::Rng;
use wisedb::learn::{Settings, Trained, train};
use wisedb::online::autoscale::Action;
use wisedb::online::rhythm::Memory;
use wisedb::online::sim::Execution;
use wisedb::online::tree::TreeCache;
use wisedb::online::{Adaptive, Agenda, Decision, Event, Job, Options, Output, Placer, Policy};
use wisedb::problem::duration::{DAY, MINUTE};
use wisedb::problem::{Arrival, Catalog, Control, Goal, Kind, Micros, SECOND};
use wisedb::simulate::rivals::Thresholds;
use wisedb::simulate::{Choice, Outcome, Simulation};

use crate::cases::{
    assert_close, goal, one_type, paper_catalog, paper_goals, random_case, random_case_with_slots, rng, samples, seeds,
};

pub const THRESHOLD: Choice = Choice::Threshold(Thresholds::new(1, 2 * MINUTE));
pub const POLICIES: [Choice; 5] = [Choice::Wisedb, Choice::Tree, Choice::Greedy, THRESHOLD, Choice::Fixed];

pub fn trained(catalog: &Catalog, goal: &Goal) -> Trained {
    train(catalog, goal, Settings { sample_size: 8, ..samples(5) }, &Control::new(1)).unwrap()
}

pub fn simulate(trained: &Trained, arrivals: &[Arrival], choice: Choice) -> Outcome {
    let simulation = Simulation {
        model: Arc::new(trained.model.clone()),
        arrivals,
        agenda: &Agenda::default(),
        control: &Control::new(1),
    };
    simulation.run(choice, trained.samples.clone(), Options::default()).unwrap()
}

pub fn at(seconds: f64, template: usize) -> Arrival {
    Arrival::new(Kind::of_template(template), (seconds * 1e6) as Micros)
}

pub fn poisson(seed: u64, count: usize, gap: f64, templates: usize) -> Vec<Arrival> {
    let (mut rng, mut clock) = (rng(seed), 0.0);
    let mut next = || {
        clock -= gap * rng.r#gen::<f64>().ln();
        at(clock.round(), rng.gen_range(0..templates))
    };
    (0..count).map(|_| next()).collect()
}

pub fn with_noise(catalog: &Catalog, mut arrivals: Vec<Arrival>, spread: f64) -> Vec<Arrival> {
    let mut rng = rng(1);
    for arrival in &mut arrivals {
        let on = catalog.cheapest_type(Some(arrival.kind.template));
        arrival.actual.own = Some((
            (catalog.templates[arrival.kind.template].latencies[on].unwrap() as f64
                * rng.gen_range(1.0 - spread..1.0 + spread)) as Micros,
            on,
        ));
    }
    arrivals
}

#[test]
fn every_policy_runs_each_query_once_under_real_billing() {
    for seed in seeds(240) {
        let case = if seed / 4 % 2 == 0 { random_case } else { random_case_with_slots }(5_000_000 + seed, 30);
        let (catalog, trained) = (&case.catalog, trained(&case.catalog, &case.goal));
        let arrivals =
            with_noise(catalog, poisson(seed, 70, [0.02, 8.0, 150.0][seed as usize % 3], catalog.templates.len()), 0.4);
        for choice in POLICIES {
            let outcome = simulate(&trained, &arrivals, choice);
            let mut ran: Vec<usize> = outcome.vms.iter().flat_map(|vm| &vm.runs).map(|run| run.query).collect();
            ran.sort_unstable();
            assert_eq!(ran, (0..70).collect::<Vec<_>>(), "{seed} {choice:?}");
            let mut rent = 0.0;
            for vm in &outcome.vms {
                let terms = &catalog.vm_types[vm.vm_type];
                let mut free_at = vec![vm.requested + terms.boot_time + terms.warm_up; terms.slots as usize];
                assert!(vm.runs.is_sorted_by_key(|run| run.start));
                for &Execution { query, slot, start, finish } in &vm.runs {
                    assert!(
                        start >= free_at[slot].max(arrivals[query].at) && finish <= vm.released,
                        "{seed} {choice:?}"
                    );
                    assert_eq!(finish - start, arrivals[query].actual.latency(catalog, vm.vm_type));
                    free_at[slot] = finish;
                }
                let at_once = outcome.vms.iter().filter(|other| {
                    other.vm_type == vm.vm_type && (other.requested..other.released).contains(&vm.requested)
                });
                assert!(at_once.count() as u64 <= terms.cap(), "{seed} {choice:?}");
                rent += terms.startup_cost
                    + terms.price_per_hour * (vm.released - vm.requested).max(terms.min_billed) as f64 / 3.6e9;
            }
            assert_close(outcome.price.rental, rent, (seed, choice));
        }
    }
}

#[test]
fn decisions_are_blind_to_later_arrivals_and_to_real_latencies() {
    let trained = trained(&paper_catalog(), &paper_goals()[0]);
    let arrivals = poisson(3, 80, 90.0, 10);
    let cut = arrivals[50].at;
    for choice in [Choice::Wisedb, Choice::Tree, Choice::Greedy, THRESHOLD] {
        let starts = |arrivals: &[Arrival], before: Micros| {
            let vms = simulate(&trained, arrivals, choice).vms;
            let runs = vms.iter().flat_map(|vm| vm.runs.iter().map(|run| (run.query, run.start, vm.requested)));
            runs.filter(|&(_, start, _)| start < before).collect::<Vec<_>>()
        };
        assert_eq!(starts(&arrivals, cut), starts(&arrivals[..50], cut), "{choice:?}");
        let mut slower = arrivals.clone();
        slower[50..].iter_mut().for_each(|arrival| arrival.actual.own = Some((DAY, 0)));
        assert_eq!(starts(&arrivals, cut + 2 * MINUTE), starts(&slower, cut + 2 * MINUTE), "{choice:?}");
    }
}

#[test]
fn wisedb_meets_every_goal_for_less_than_the_other_policies() {
    for goal in paper_goals() {
        let trained = trained(&paper_catalog(), &goal);
        for gap in [40.0, 400.0] {
            let arrivals = poisson(9, 300, gap, 10);
            let ours = simulate(&trained, &arrivals, Choice::Wisedb);
            assert!(
                ours.price.goal_met() && ours.price.total() < 1.12 * ours.lower_bound,
                "{goal} {gap}: {:?}",
                ours.price
            );
            for other in &POLICIES[1..] {
                assert!(
                    ours.price.total() <= simulate(&trained, &arrivals, *other).price.total(),
                    "{goal} {gap} {other:?}"
                );
            }
        }
    }
}

#[test]
fn real_latencies_teach_a_margin() {
    let trained = trained(&paper_catalog(), &paper_goals()[0]);
    let arrivals = with_noise(&paper_catalog(), poisson(4, 600, 60.0, 10), 0.3);
    let late = |choice| {
        let vms = simulate(&trained, &arrivals, choice).vms;
        vms.iter().flat_map(|vm| &vm.runs).filter(|run| run.finish - arrivals[run.query].at > 15 * MINUTE).count()
    };
    assert!(late(Choice::Wisedb) <= 3 && late(Choice::Greedy) > 10);
}

#[test]
fn a_waiting_query_is_moved_to_make_room_for_a_more_urgent_one() {
    let trained = trained(&one_type([100.0, 10.0]), &goal(r#"per-query deadlines {"t000": 400, "t001": 110}"#));
    let outcome = simulate(&trained, &[at(0.0, 0), at(1.0, 0), at(2.0, 1)], Choice::Wisedb);
    assert_eq!(
        outcome.vms.iter().map(|vm| vm.runs.iter().map(|run| run.query).collect()).collect::<Vec<Vec<usize>>>(),
        [[0, 2, 1]]
    );
}

#[test]
fn an_idle_vm_is_kept_while_it_is_prepaid_or_the_cheaper_bet() {
    let mut catalog = one_type([10.0]);
    let vms = |catalog: &Catalog, gap: f64| {
        let arrivals: Vec<Arrival> = (0..10).map(|index| at(f64::from(index) * gap, 0)).collect();
        simulate(&trained(catalog, &goal("max 10 s")), &arrivals, Choice::Wisedb).vms
    };
    // Starting a VM costs as much as 55 s of rent.
    assert_eq!(vms(&catalog, 40.0).len(), 1);
    let sparse = vms(&catalog, 300.0);
    assert!(sparse.len() == 10 && sparse[9].released - sparse[9].requested < 12 * SECOND);
    catalog.vm_types[0].min_billed = 60 * MINUTE;
    assert_eq!(vms(&catalog, 300.0).len(), 1);
}

#[test]
fn a_missing_wait_model_is_stood_in_for_and_then_reused() {
    for goal in paper_goals() {
        let trained = trained(&paper_catalog(), &goal);
        let mut trees = TreeCache::new(Arc::new(trained.model), trained.samples);
        assert_eq!(trees.nearest(5 * MINUTE).1, 0);
        let prepared = trees.take_training().unwrap().run(&Control::new(1)).unwrap();
        let is_shifted = matches!(goal.metric.kind(), "max" | "per-query");
        assert_eq!(
            (prepared.groups, prepared.fresh == prepared.waited),
            if is_shifted { (10, true) } else { (20, false) }
        );
        trees.add(prepared);
        assert!((3 * MINUTE..7 * MINUTE).contains(&trees.nearest(5 * MINUTE + SECOND).1));
        assert!(trees.take_training().is_none());
    }
}

/// A scheduler whose VMs never boot.
struct Unanswered {
    scheduler: Adaptive,
    placer: Placer,
    vms: i64,
    queries: i64,
}

impl Unanswered {
    fn new() -> Self {
        let trained = trained(&paper_catalog(), &paper_goals()[0]);
        Self {
            placer: Placer::new(1),
            scheduler: Adaptive::new(
                Arc::new(trained.model),
                trained.samples,
                Options::default(),
                Agenda::default(),
                Memory::default(),
            ),
            vms: 0,
            queries: 0,
        }
    }

    /// Returns how many rows would be written.
    fn step(&mut self, arrivals: usize, now: Micros) -> usize {
        for _ in 0..arrivals {
            self.queries += 1;
            let kind = Kind::of_template(self.queries as usize % 10);
            self.scheduler.observe(Event::Waiting(Job::new(self.queries, kind, now, self.scheduler.goals())), now);
        }
        let mut new_vm_id = || {
            self.vms += 1;
            self.vms
        };
        let mut output = Output::new(&mut new_vm_id);
        while self.scheduler.decide(now, &mut output) == Some(now) {}
        let mut rows = output.scalings.made.iter().filter(|scaling| scaling.action != Action::Wait).count();
        for decision in output.decisions {
            match decision {
                Decision::Queue { job, place } => self.placer.queue(job.id, place),
                _ => rows += 1,
            }
        }
        loop {
            let (placements, has_more) = self.placer.placements(&self.scheduler, now);
            rows += placements.len();
            if !has_more {
                return rows;
            }
        }
    }
}

#[test]
fn a_fleet_that_never_boots_is_asked_for_less_and_less() {
    let mut fleet = Unanswered::new();
    for minute in 0..2 * 24 * 60 {
        fleet.step(if minute == 0 { 2000 } else { 1 }, minute * MINUTE);
    }
    assert!((100..=112).contains(&fleet.vms), "{}", fleet.vms);
}

#[test]
fn rows_written_for_an_arrival_do_not_grow_with_the_backlog() {
    let written = |backlog| {
        let mut fleet = Unanswered::new();
        fleet.step(backlog, 0);
        (1..=200).map(|tick| fleet.step(1, tick * 5000)).sum::<usize>()
    };
    let (small, large) = (written(10_000), written(100_000));
    assert!(small >= 200 && large <= 2 * small && large < 200 * 3, "{small} then {large}");
}
