//! Several classes on one fleet. Time 0 is a Monday's midnight, and a VM has 8 slots and costs 1 an hour.

use std::ops::Range;
use std::sync::Arc;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use wisedb::learn::Trained;
use wisedb::online::sim::{Execution, Faults};
use wisedb::online::{Agenda, Minimum, Options};
use wisedb::problem::duration::{DAY, HOUR, MINUTE};
use wisedb::problem::{Arrival, Catalog, ClassGoal, Control, Goals, Kind, Micros, SECOND, VmType};
use wisedb::simulate::{Outcome, Simulation};

use crate::cases::{goal, one_type, random_case, random_case_with_slots, seeds};
use crate::online::{poisson, trained, with_noise};
use crate::pipelines::random_pipeline;

/// Templates.
const GLANCE: usize = 0;
const EXPORT: usize = 1;
const LOAD: usize = 2;
const PROMPT: &str = "percentile 0.95 within 10 s, hard";

fn catalog(max_vms: Option<u32>) -> Catalog {
    let terms = VmType { boot_time: 5 * MINUTE, slots: 8, max_vms, ..VmType::new("v", 1.0, 0.0) };
    Catalog { vm_types: vec![terms], ..one_type([2.0, 60.0, 1200.0]) }
}

/// Each row is a class's name, a goal, and a window or nothing.
fn agenda(rows: &[(&str, &str, &str)]) -> Agenda {
    let row = |&(class, text, during): &(&str, &str, &str)| ClassGoal {
        class: class.into(),
        goal: goal(text),
        during: (!during.is_empty()).then(|| during.parse().unwrap()),
    };
    Agenda { classes: rows.iter().map(row).collect(), ..Agenda::default() }
}

/// Classes count from 1, in order of name.
fn kind(class: u16, template: usize) -> Kind {
    Kind { class, ..Kind::of_template(template) }
}

fn every(gap: Micros, span: Range<Micros>, kind: Kind) -> Vec<Arrival> {
    span.step_by(gap as usize).map(|at| Arrival::new(kind, at)).collect()
}

fn batch(queries: usize, at: Micros, kind: Kind) -> Vec<Arrival> {
    vec![Arrival::new(kind, at); queries]
}

struct Run {
    arrivals: Vec<Arrival>,
    shared: Outcome,
    apart: Option<Outcome>,
}

fn run(max_vms: Option<u32>, agenda: &Agenda, parts: &[Vec<Arrival>]) -> Run {
    let mut arrivals = parts.concat();
    arrivals.sort_by_key(|arrival| arrival.at);
    let Trained { model, samples, .. } = trained(&catalog(max_vms), &goal("max 1 d"));
    let simulation = Simulation { model: Arc::new(model), arrivals: &arrivals, agenda, control: &Control::new(1) };
    let shared = simulation.run_with(&Faults::default(), &samples, Options::DEFAULT).unwrap().0;
    let apart = simulation.apart(&samples, Options::DEFAULT).unwrap();
    Run { arrivals, shared, apart }
}

impl Run {
    fn of(&self, class: u16) -> impl Iterator<Item = &Execution> {
        self.shared.vms.iter().flat_map(|vm| &vm.runs).filter(move |run| self.arrivals[run.query].kind.class == class)
    }

    /// The longest response of a class's queries that arrived in this span.
    fn worst(&self, class: u16, span: Range<Micros>) -> Micros {
        let runs = self.of(class).map(|run| (self.arrivals[run.query].at, run.finish));
        runs.filter(|(at, _)| span.contains(at)).map(|(at, finish)| finish - at).max().unwrap()
    }
}

#[test]
fn a_query_has_the_rows_whose_windows_hold_it_and_otherwise_the_rest() {
    let rows = [
        ("a", "max 1 min", "Mon-Fri 09:00-12:00"),
        ("a", "average 5 s", "11:00-13:00"),
        ("a", "max 1 h", ""),
        ("a", "average 30 min", ""),
        ("b", "max 2 min", "Sat,Sun"),
        ("c", r#"per-query deadlines {"t1": "3 min"}"#, ""),
    ];
    let mut catalog = catalog(None);
    catalog.templates[EXPORT].name = "t1".into();
    let goals = Goals::new(&catalog, &goal("max 1 d"), &agenda(&rows).classes, &Default::default());
    let applying = |kind: Kind, at: Micros| goals.applying(kind, at).iter().collect::<Vec<_>>();
    let hours = [9 * HOUR - 1, 9 * HOUR, 11 * HOUR, 12 * HOUR, 13 * HOUR, 5 * DAY + 10 * HOUR];
    assert_eq!(hours.map(|at| applying(kind(1, GLANCE), at)), [&[3, 4][..], &[1], &[1, 2], &[2], &[3, 4], &[3, 4]]);
    assert_eq!([0, 5 * DAY].map(|at| applying(kind(2, GLANCE), at)), [[0], [5]]);
    assert_eq!([GLANCE, EXPORT].map(|template| applying(kind(3, template), 0)), [[0], [6]]);

    // A query's own deadline replaces that of the max goal, and leaves the mean's.
    let own = Kind { deadline: Some(2 * HOUR), ..kind(1, GLANCE) };
    assert_eq!([3, 4].map(|goal| goals.allowed_by(goal, own)), [2 * HOUR, 30 * MINUTE]);
    assert!(goals.check_own_deadline(own, 0).is_ok());
    assert!(goals.check_own_deadline(own, 12 * HOUR).unwrap_err().message.contains(r#"class "a""#));
}

#[test]
fn each_goal_is_judged_on_its_own_queries_and_the_penalties_add_up() {
    let rows = [
        ("a", "average 10 s, 2 per second", ""),
        ("a", "max 20 s, 1 per second, 100 per miss", ""),
        ("b", "max 1 h", ""),
    ];
    let goals =
        Goals::new(&catalog(None), &goal("max 1 s, 1000 per second"), &agenda(&rows).classes, &Default::default());
    let queries = [(1, 5), (1, 25), (2, 3000)].map(|(class, seconds)| (kind(class, GLANCE), 0, seconds * SECOND));
    let price = goals.judge(&catalog(None), queries.into_iter());
    assert!((price.penalty - (2.0 * 5.0 + 5.0 + 100.0)).abs() < 1e-9 && price.score.violation == 0.0, "{price:?}");
}

#[test]
fn patient_work_fills_the_slots_that_urgent_work_pays_for() {
    let classes = agenda(&[("a", PROMPT, ""), ("b", "max 10 min", ""), ("c", "max 5 h", "")]);
    let work = [
        every(20 * SECOND, 0..8 * HOUR, kind(1, GLANCE)),
        every(4 * MINUTE, HOUR..7 * HOUR, kind(2, EXPORT)),
        batch(60, 2 * HOUR, kind(3, LOAD)),
    ];
    let Run { shared, apart, .. } = run(None, &classes, &work);
    assert!(shared.price.goal_met() && shared.price.rental < 8.2, "{:?}", shared.price);
    assert!(apart.unwrap().price.rental > 12.0);
}

#[test]
fn a_batch_leaves_slots_for_the_dashboards_even_at_the_cap_and_past_its_deadline() {
    let classes = agenda(&[("a", PROMPT, ""), ("b", "max 1 h, 0.01 per second", "")]);
    let clumps = every(MINUTE, 0..9 * HOUR, kind(1, GLANCE));
    let work = [[&clumps[..]; 6].concat(), batch(200, 2 * HOUR, kind(2, LOAD))];
    for max_vms in [None, Some(2), Some(1)] {
        let run = run(max_vms, &classes, &work);
        assert!(run.worst(1, HOUR..DAY) <= 10 * SECOND, "{max_vms:?}");
        // Two slots run six queries within their deadline, so the batch gets the other six.
        let at_once = run.of(2).filter(|run| (run.start..run.finish).contains(&(2 * HOUR + 10 * MINUTE))).count();
        assert!(max_vms.is_none_or(|vms| at_once == 8 * vms as usize - 2), "{max_vms:?}: {at_once}");
    }
}

#[test]
fn at_the_cap_no_slot_is_kept_at_the_price_of_a_hard_deadline_unless_for_another_hard_goal() {
    // The loads take 100 minutes on eight slots, and 120 on seven.
    let (glances, loads) = (every(30 * SECOND, 0..4 * HOUR, kind(1, GLANCE)), batch(40, 10 * MINUTE, kind(2, LOAD)));
    let goals_met = |prompt: &str, glances: &[Arrival]| {
        let classes = agenda(&[("a", prompt, ""), ("b", "max 110 min", "")]);
        let run = run(Some(1), &classes, &[glances.to_vec(), loads.clone()]);
        (run.worst(1, 0..DAY) <= 6 * MINUTE, run.worst(2, 0..DAY) <= 110 * MINUTE)
    };
    assert_eq!(goals_met("max 6 min, 0.001 per second", &glances), (false, true));
    assert_eq!(goals_met("max 6 min", &glances), (true, false));
    assert_eq!(goals_met("max 6 min", &glances[..1]), (true, true));
}

#[test]
fn no_class_starves_under_a_flood_of_dearer_work() {
    let classes = agenda(&[("a", "max 2 min, 1 per second", ""), ("b", "max 30 min, 0.000001 per second", "")]);
    // This is more than a VM can run, and it lasts for longer than the others give way: 20 of their deadlines.
    let work = [every(7 * SECOND, 0..20 * HOUR, kind(1, EXPORT)), batch(3, 10 * MINUTE, kind(2, LOAD))];
    let worst = run(Some(1), &classes, &work).worst(2, 0..DAY);
    assert!((5 * HOUR..14 * HOUR).contains(&worst), "{}", worst / MINUTE);
}

#[test]
fn at_the_cap_the_class_whose_delay_costs_more_goes_first() {
    for (dear, cheap) in [(1, 2), (2, 1)] {
        let mut rows = [("a", "max 10 min, 0.0001 per second", ""), ("b", "max 10 min, 0.0001 per second", "")];
        rows[usize::from(dear) - 1].1 = "max 10 min, 0.01 per second";
        let run =
            run(Some(1), &agenda(&rows), &[batch(60, 0, kind(cheap, EXPORT)), batch(40, SECOND, kind(dear, EXPORT))]);
        assert_eq!((run.worst(dear, 0..DAY), run.worst(cheap, 0..DAY)), (10 * MINUTE - SECOND, 18 * MINUTE));
    }
}

#[test]
fn patient_work_waits_for_a_vm_that_is_coming_anyway() {
    let minimum = Minimum { vm_type: 0, vms: 1, during: Some("09:00-10:00".parse().unwrap()) };
    let classes = Agenda {
        min_fleet: vec![minimum],
        ..agenda(&[("a", "max 5 min, 0.002 per second", ""), ("b", "max 3 h", "")])
    };
    let last = batch(1, 9 * HOUR + 30 * MINUTE, kind(1, GLANCE));
    let waited = run(None, &classes, &[batch(3, 7 * HOUR, kind(2, LOAD)), last.clone()]);
    assert_eq!((waited.shared.vms.len(), waited.worst(2, 0..DAY) / MINUTE), (1, 139));
    let too_early = run(None, &classes, &[batch(3, 6 * HOUR, kind(2, LOAD)), last]);
    assert!(too_early.shared.price.goal_met() && too_early.shared.vms.len() == 2);

    // The same for a rhythm, where patience alone would have rented a few minutes before it.
    let classes = agenda(&[("a", "max 30 s, 0.002 per second", ""), ("b", "max 3 h", "")]);
    let mornings =
        (0..9).flat_map(|day| every(SECOND, day * DAY + 9 * HOUR..day * DAY + 9 * HOUR + 20 * SECOND, kind(1, GLANCE)));
    let run = run(None, &classes, &[mornings.collect(), batch(2, 8 * DAY + 6 * HOUR + 27 * MINUTE, kind(2, LOAD))]);
    let last_day: Vec<_> = run.shared.vms.iter().filter(|vm| vm.requested > 8 * DAY).collect();
    assert!(matches!(last_day[..], [vm] if vm.requested > 8 * DAY + 8 * HOUR + 54 * MINUTE), "{last_day:?}");
    assert!(run.worst(2, 0..9 * DAY) <= 3 * HOUR && run.worst(1, 8 * DAY..9 * DAY) <= 30 * SECOND);
}

#[test]
fn a_vm_is_ready_when_a_strict_window_opens_and_goes_when_it_closes() {
    let classes = agenda(&[("a", "max 10 s", "09:00-12:00"), ("a", "max 1 h", "")]);
    let run = run(None, &classes, &[every(30 * SECOND, 0..DAY, kind(1, GLANCE))]);
    assert!(run.shared.price.goal_met(), "{}", run.worst(1, 9 * HOUR..12 * HOUR));
    let rent = |span: Range<Micros>| run.shared.rent_within(&catalog(None), span);
    assert!(rent(9 * HOUR..12 * HOUR) > 2.99 && rent(12 * HOUR..DAY) < 2.0, "{}", rent(12 * HOUR..DAY));
}

#[test]
fn a_class_keeps_its_rhythm_beside_one_that_has_another() {
    let classes = agenda(&[("a", "max 2 min, 0.01 per second", ""), ("b", "max 15 min, 0.002 per second", "")]);
    let nights = (0..14).flat_map(|day| batch(12, day * DAY + HOUR, kind(1, EXPORT)));
    let weekdays = (0..14)
        .filter(|day| day % 7 < 5)
        .flat_map(|day| every(MINUTE, day * DAY..day * DAY + 6 * HOUR, kind(2, EXPORT)));
    let run = run(None, &classes, &[nights.collect(), weekdays.collect()]);
    assert!(run.worst(1, 3 * DAY..14 * DAY) <= 2 * MINUTE);
}

/// The simulator itself fails a run in which a job never runs, or a VM is released with work, or never.
#[test]
fn no_job_of_any_class_is_lost_while_vms_fail_and_the_worker_restarts() {
    let mut held_back = 0;
    for seed in seeds(150) {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let case = if seed % 3 == 0 { random_case } else { random_case_with_slots }(8_000_000 + seed, 30);
        let (catalog, trained, mut agenda) = (&case.catalog, trained(&case.catalog, &case.goal), Agenda::default());
        for row in 0..6 {
            let metric = ["max", "average", "percentile 0.9 within"][rng.gen_range(0..3)];
            let (deadline, penalty) =
                (4_u32.pow(rng.gen_range(1..8)), ["hard", "0.001 per second"][rng.gen_range(0..2)]);
            let during = (row > 2 && rng.r#gen()).then(|| "00:10-01:00".parse().unwrap());
            let goal = goal(&format!("{metric} {deadline} s, {penalty}"));
            agenda.classes.push(ClassGoal { class: (row % 3).to_string(), goal, during });
        }
        let mut arrivals = match seed % 5 {
            0 => random_pipeline(seed, 60, 12, catalog.templates.len()),
            gap => poisson(seed, 100, [0.02, 8.0, 60.0, 400.0][gap as usize - 1], catalog.templates.len()),
        };
        for arrival in &mut arrivals {
            arrival.kind.class = rng.gen_range(0..=3);
        }
        let (arrivals, model) = (with_noise(catalog, arrivals, 0.4), Arc::new(trained.model.clone()));
        let simulation = Simulation { model, arrivals: &arrivals, agenda: &agenda, control: &Control::new(1) };
        let run = |faults: &Faults| simulation.run_with(faults, &trained.samples, Options::DEFAULT).unwrap().0;
        let calm = run(&Faults::default());
        held_back += usize::from(calm.placements > arrivals.len() as u64);
        let Outcome { vms, .. } = run(&Faults::random(seed, calm.price.makespan));
        assert_eq!(vms.iter().map(|vm| vm.runs.len()).sum::<usize>(), arrivals.len(), "seed {seed}");
        for vm in &vms {
            let beside = vms.iter().filter(|other| (other.requested..other.released).contains(&vm.requested));
            let count = beside.filter(|other| other.vm_type == vm.vm_type).count();
            assert!(count as u64 <= catalog.vm_types[vm.vm_type].cap(), "seed {seed}");
        }
    }
    assert!(held_back > 20, "too few jobs were moved: {held_back}");
}
