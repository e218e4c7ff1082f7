//! Work that comes by the clock. Time 0 is the midnight of Monday, 1 January 2024, and VMs take ten minutes to boot.

use std::ops::Range;
use std::sync::Arc;

use wisedb::learn::Trained;
use wisedb::online::autoscale::Reason;
use wisedb::online::rhythm::{Load, Memory};
use wisedb::online::sim::{Faults, Reload};
use wisedb::online::{Adaptive, Agenda, Minimum, Options};
use wisedb::problem::calendar::{Calendar, day_of};
use wisedb::problem::duration::{DAY, HOUR, MINUTE};
use wisedb::problem::{Arrival, Catalog, Control, Kind, Micros, SECOND, VmType};
use wisedb::simulate::{Choice, Outcome, Simulation};

use crate::cases::{goal, one_type};
use crate::online::{poisson, trained};

const GOAL: &str = "max 5 min, 0.002 per second";
const MORNING: Micros = 7 * HOUR + 45 * MINUTE;

fn catalog() -> Catalog {
    let terms = VmType { boot_time: 10 * MINUTE, slots: 8, max_vms: Some(15), ..VmType::new("v", 1.0, 0.0) };
    Catalog { vm_types: vec![terms], ..one_type([60.0]) }
}

/// So many queries, a second apart, from each of these times.
fn bursts(times: impl IntoIterator<Item = Micros>, queries: Micros) -> Vec<Arrival> {
    let burst = |at: Micros| (0..queries).map(move |each| Arrival::new(Kind::of_template(0), at + each * SECOND));
    times.into_iter().flat_map(burst).collect()
}

fn mornings(days: impl IntoIterator<Item = Micros>) -> Vec<Arrival> {
    bursts(days.into_iter().map(|day| day * DAY + MORNING), 90)
}

fn weekdays(days: Range<Micros>) -> impl Iterator<Item = Micros> {
    days.filter(|day| day % 7 < 5)
}

struct Case {
    arrivals: Vec<Arrival>,
    trained: Trained,
    agenda: Agenda,
    options: Options,
    faults: Faults,
}

struct Run {
    arrivals: Vec<Arrival>,
    outcome: Outcome,
    policy: Adaptive,
}

impl Case {
    fn new<const PARTS: usize>(parts: [Vec<Arrival>; PARTS]) -> Self {
        let mut arrivals = parts.concat();
        arrivals.sort_by_key(|arrival| arrival.at);
        let (agenda, options, faults) = Default::default();
        Self { arrivals, trained: trained(&catalog(), &goal(GOAL)), agenda, options, faults }
    }

    fn simulate<T>(&self, task: impl FnOnce(Simulation) -> T) -> T {
        let (model, control) = (Arc::new(self.trained.model.clone()), &Control::new(2));
        task(Simulation { model, arrivals: &self.arrivals, agenda: &self.agenda, control })
    }

    fn run(self) -> Run {
        let (outcome, policy) =
            self.simulate(|simulation| simulation.run_with(&self.faults, &self.trained.samples, self.options).unwrap());
        Run { arrivals: self.arrivals, outcome, policy }
    }
}

impl Run {
    /// How many of the queries that arrived in this span were late.
    fn late(&self, span: Range<Micros>) -> usize {
        let runs = self.outcome.vms.iter().flat_map(|vm| &vm.runs).map(|run| (self.arrivals[run.query].at, run.finish));
        runs.filter(|(at, finish)| span.contains(at) && finish - at > 5 * MINUTE).count()
    }

    fn vm_hours(&self, span: Range<Micros>) -> f64 {
        self.outcome.rent_within(&catalog(), span)
    }

    fn lines(&self) -> Vec<String> {
        let lines = self.policy.planning().lines(self.arrivals.last().unwrap().at + MINUTE, &Control::new(1)).unwrap();
        lines.into_iter().map(|(_, line)| line.text).collect()
    }
}

fn days(days: Range<Micros>) -> Range<Micros> {
    days.start * DAY..days.end * DAY
}

#[test]
fn a_weekday_burst_finds_its_vms_up_and_the_weekend_has_none() {
    let run = Case::new([mornings(weekdays(0..22))]).run();
    assert_eq!((run.late(days(7..22)), run.vm_hours(days(19..21))), (0, 0.0));
    // Two VMs for a boot and seven minutes of work.
    assert!(run.vm_hours(days(14..19)) < 5.0 * 2.0 * 18.0 / 60.0);
    assert_eq!(run.lines(), ["Mon–Fri 07:45, about 90 queries, seen on 15 of 15 days: 2 VMs from 07:34"]);
}

#[test]
fn a_new_daily_rhythm_is_learned_within_four_days_and_a_new_hourly_one_within_six_hours() {
    let hourly = bursts((10..18).map(|hour| 20 * DAY + hour * HOUR + 20 * MINUTE), 14);
    let run = Case::new([bursts((0..21).map(|day| day * DAY + 22 * HOUR), 30), mornings(15..21), hourly]).run();
    assert!(run.late(days(15..16)) > 0 && run.late(20 * DAY + 10 * HOUR..20 * DAY + 11 * HOUR) > 0);
    assert_eq!(run.late(days(18..20)) + run.late(20 * DAY + 15 * HOUR..21 * DAY), 0);
}

#[test]
fn work_that_recurs_every_few_minutes_is_met_and_no_vm_idles_between() {
    let mut case = Case::new([bursts((0..40).map(|repeat| repeat * 7 * MINUTE + 10 * SECOND), 4)]);
    let mut catalog = one_type([10.0]);
    catalog.vm_types = vec![VmType { boot_time: 40 * SECOND, slots: 4, ..VmType::new("v", 1.0, 0.0) }];
    case.trained = trained(&catalog, &goal("max 20 s, 0.01 per second"));
    let (run, settled) = (case.run(), 20 * 7 * MINUTE);
    let mut runs = run.outcome.vms.iter().flat_map(|vm| &vm.runs).filter(|run| run.start > settled);
    assert!(runs.all(|each| each.start == run.arrivals[each.query].at));
    assert!(run.vm_hours(settled..DAY) < 20.0 * 2.0 / 60.0);
    assert_eq!(run.lines(), ["Every 7 min, about 4 queries, seen 20 of the last 20 times: 1 VM from 1 min before"]);
}

#[test]
fn several_rhythms_are_told_apart_and_each_has_one_line() {
    let month_ends = bursts([30, 59, 90, 120].map(|day| day * DAY + 22 * HOUR + 30 * MINUTE), 60);
    let mondays = bursts((0..18).map(|week| 7 * week * DAY + 5 * HOUR + 30 * MINUTE), 50);
    let hourly = bursts((0..122 * 24).map(|hour| hour * HOUR + 5 * MINUTE), 3);
    let run = Case::new([month_ends, mondays, hourly]).run();
    assert_eq!(run.late(days(90..122)), 0);
    assert!(run.vm_hours(days(114..115)) < 24.0 * 13.0 / 60.0);
    let starts: Vec<String> = run.lines().iter().map(|line| line.split(", seen").next().unwrap().into()).collect();
    let expected = [
        "Every hour at :05, about 3 queries",
        "Mon 05:30, about 50 queries",
        "Last day of the month 22:30, about 60 queries",
    ];
    assert_eq!(starts, expected);
}

#[test]
fn a_rhythm_that_stops_is_dropped() {
    let last = bursts([20 * DAY], 1);
    let hourly = Case::new([bursts((0..10 * 24).map(|hour| hour * HOUR), 60), last.clone()]).run();
    assert!((0.1..4.0).contains(&hourly.vm_hours(days(10..20))));
    let daily = Case::new([mornings(0..10), last]).run();
    assert!(daily.vm_hours(days(10..11)) > 0.0 && daily.vm_hours(days(14..20)) == 0.0);
    assert!(hourly.lines().is_empty() && daily.lines().is_empty());
}

#[test]
fn one_freak_day_teaches_nothing_lasting() {
    let nightly = bursts((0..16).map(|day| day * DAY + 2 * HOUR), 20);
    let freak = [9, 11, 14, 15].map(|hour| 8 * DAY + hour * HOUR + hour * MINUTE);
    let (usual, run) = (Case::new([nightly.clone()]).run(), Case::new([nightly, bursts(freak, 400)]).run());
    assert!(run.vm_hours(days(9..16)) <= 1.01 * usual.vm_hours(days(9..16)));
    assert_eq!(run.lines(), usual.lines());
}

#[test]
fn a_day_of_work_that_does_not_come_is_given_up_within_the_hour() {
    let office = |day: Micros| (0..160).map(move |each| day * DAY + 9 * HOUR + each * 3 * MINUTE);
    let run = Case::new([bursts((0..8).chain([9]).flat_map(office), 2)]).run();
    assert!(run.vm_hours(days(7..8)) > 8.0 && (0.1..1.0).contains(&run.vm_hours(days(8..9))));
    assert_eq!(run.late(days(9..10)), 0);
}

#[test]
fn vms_wait_a_few_minutes_for_work_that_was_always_punctual() {
    let run = Case::new([mornings(0..8), bursts([8 * DAY + MORNING + 4 * MINUTE], 90)]).run();
    assert_eq!(run.late(days(8..9)), 0);
}

#[test]
fn few_repeats_leave_room_for_a_heavier_one() {
    // One VM is just enough for 110 queries in ten minutes.
    let spread =
        |day: Micros, queries: Micros| (0..queries).map(move |each| day * DAY + MORNING + each * 10 * MINUTE / queries);
    let run =
        Case::new([bursts([0, 7, 14].into_iter().flat_map(|day| spread(day, 110)).chain(spread(21, 150)), 1)]).run();
    assert_eq!(run.late(days(21..22)), 0);
}

#[test]
fn bursts_that_share_their_vms_have_a_line_each() {
    let run = Case::new([mornings(weekdays(0..22)), bursts((0..22 * 24).map(|hour| hour * HOUR), 90)]).run();
    let starts: Vec<String> = run.lines().iter().map(|line| line.split(", seen").next().unwrap().into()).collect();
    assert_eq!(starts, ["Every hour at :00, about 90 queries", "Mon–Fri 07:45, about 90 queries"]);
}

#[test]
fn one_week_of_office_hours_is_one_line() {
    for seed in 0..8 {
        let mut office = poisson(seed, 7000, 80.0, 1);
        office.retain(|arrival| arrival.at < 5 * DAY && (8 * HOUR..18 * HOUR).contains(&(arrival.at % DAY)));
        let lines = Case::new([office, bursts([7 * DAY - 5 * HOUR], 1)]).run().lines();
        assert!(lines.len() == 1 && lines[0].starts_with("Mon–Fri 08:0"), "{seed}: {lines:?}");
    }
}

#[test]
fn a_months_working_day_moves_with_the_holidays() {
    // The last working days of January to April. That of May is a Friday, the 31st.
    let mut case = Case::new([bursts([30, 59, 88, 120].map(|day| day * DAY + 18 * HOUR), 60), mornings(0..125)]);
    let calendar = Calendar::default();
    case.agenda.calendar.holidays.insert(day_of(calendar.minute_at(151 * DAY)));
    let lines = case.run().policy.planning().lines(125 * DAY, &Control::new(1)).unwrap();
    let (_, line) = lines.iter().find(|(_, line)| line.text.starts_with("Last working day")).unwrap();
    assert_eq!(line.next, calendar.minute_at(150 * DAY + 18 * HOUR));
}

#[test]
fn a_swamped_fleet_runs_short_queries_first() {
    let mut catalog = one_type([10.0, 100.0]);
    catalog.vm_types[0].max_vms = Some(1);
    let arrivals = (0..60).map(|each| Arrival::new(Kind::of_template(each % 2), each as Micros * SECOND)).collect();
    let run = Case { trained: trained(&catalog, &goal(GOAL)), ..Case::new([arrivals]) }.run();
    let last_short = run.outcome.vms[0].runs.iter().filter(|run| run.query % 2 == 0).map(|run| run.finish).max();
    assert!(last_short.unwrap() < 15 * MINUTE);
}

#[test]
fn a_rhythm_follows_the_local_clock_through_daylight_saving() {
    for change in [60, -60] {
        let mut case =
            Case::new([mornings(0..8), bursts((8..11).map(|day| day * DAY + MORNING - change * MINUTE), 90)]);
        let calendar = &mut case.agenda.calendar;
        calendar.offsets.push((calendar.minute_at(8 * DAY + 2 * HOUR), change));
        let run = case.run();
        assert!(run.late(days(5..11)) == 0 && run.vm_hours(days(8..9)) < 1.0);
    }
}

#[test]
fn a_holiday_has_only_what_comes_every_day_and_teaches_nothing() {
    let holidays = [15, 16, 17, 18];
    let nightly = bursts((0..22).map(|day| day * DAY + 2 * HOUR), 20);
    let mut case = Case::new([mornings(weekdays(0..22).filter(|day| !holidays.contains(day))), nightly]);
    let first_day = day_of(Calendar::default().minute_at(0));
    case.agenda.calendar.holidays.extend(holidays.map(|day| first_day + day));
    let run = case.run();
    assert_eq!(run.late(days(14..22)), 0);
    assert!(holidays.iter().all(|day| run.vm_hours(day * DAY + 3 * HOUR..(day + 1) * DAY) == 0.0));
}

#[test]
fn what_was_learned_outlasts_restarts_and_retrains() {
    let mut case = Case::new([mornings(0..9)]);
    let reload = |at: Micros| Reload { at, outage: MINUTE, latencies: 1.1 };
    case.faults.reloads = [-DAY, -5 * MINUTE, MINUTE / 2, 20 * MINUTE].map(|by| reload(7 * DAY + MORNING + by)).into();
    let run = case.run();
    assert_eq!(run.late(days(5..9)), 0);
    assert_eq!(run.vm_hours(7 * DAY + MORNING + 20 * MINUTE..8 * DAY), 0.0);
    let loads = run.policy.rhythms.memory.hours.values().flat_map(|hour| hour.loads_of(0));
    assert_eq!(loads.map(|load| load.queries).sum::<u32>(), 9 * 90);
}

#[test]
fn nothing_is_rented_ahead_when_that_is_switched_off_or_queries_can_wait_or_come_at_random() {
    let off = Case { options: Options { anticipates: false, ..Options::DEFAULT }, ..Case::new([mornings(0..8)]) };
    let patient =
        Case { trained: trained(&catalog(), &goal("max 2 h, 0.002 per second")), ..Case::new([mornings(0..8)]) };
    let random = Case::new([poisson(1, 1000, 1800.0, 1)]).run();
    assert_eq!(random.lines(), [""; 0]);
    let patient = patient.run();
    assert_eq!(
        patient.lines(),
        ["Every day 07:45, about 90 queries, seen on 7 of 7 days: no VM ahead, as waiting for one costs less"]
    );
    for run in [off.run(), patient] {
        assert!(run.outcome.vms.iter().all(|vm| vm.requested % DAY >= MORNING));
    }
    assert!(random.outcome.vms.iter().filter(|vm| vm.reason == Reason::Rhythm).count() < 5);
}

#[test]
fn a_reserve_is_held_where_bursts_at_no_fixed_time_have_cost_more_than_its_rent() {
    let times = || poisson(2, 60, 4.0 * 3600.0, 1).into_iter().map(|arrival| arrival.at);
    let cost = |queries: Micros, anticipates: bool| {
        let options = Options { anticipates, ..Options::DEFAULT };
        Case { options, ..Case::new([bursts(times(), queries)]) }.run().outcome.price.total()
    };
    assert!(cost(24, true) < 0.6 * cost(24, false));
    assert!(cost(1, true) < 1.1 * cost(1, false));
}

#[test]
fn a_second_day_of_ruinous_bursts_keeps_vms_up_for_the_next_but_only_for_days() {
    let ruinous = bursts([21 * DAY + 9 * HOUR, 22 * DAY + 16 * HOUR, 23 * DAY + 4 * HOUR], 300);
    let ruinous = (0..6).flat_map(|_| ruinous.clone()).collect();
    let case = Case::new([bursts((0..29 * 4).map(|quarter| quarter * 6 * HOUR), 1), ruinous]);
    let run = Case { trained: trained(&catalog(), &goal("max 5 min, 0.01 per second")), ..case }.run();
    let up_at = |at: Micros| run.outcome.vms.iter().filter(|vm| (vm.requested..vm.released).contains(&at)).count();
    assert_eq!((up_at(22 * DAY + 15 * HOUR), up_at(28 * DAY + 3 * HOUR)), (0, 0));
    assert!(up_at(23 * DAY + 3 * HOUR) >= 8, "{}", up_at(23 * DAY + 3 * HOUR));
}

#[test]
fn vms_stay_through_a_lull_if_rare_busy_spells_have_gone_on_after_one() {
    // Three days in three weeks have one, each at its own hour.
    let starts = [(2, 5), (8, 15), (14, 10), (20, 20)].map(|(day, hour)| day * DAY + hour * HOUR);
    let spells = starts.into_iter().flat_map(|at| (0..4).map(move |wave| at + wave * 28 * MINUTE));
    let run = Case::new([bursts((0..21 * 4).map(|quarter| quarter * 6 * HOUR), 1), bursts(spells, 200)]).run();
    let later_waves = |start: Micros| run.late(start + 28 * MINUTE..start + 2 * HOUR);
    assert!(later_waves(starts[0]) > 0 && later_waves(starts[3]) == 0, "{:?}", starts.map(later_waves));
}

#[test]
fn a_minimum_fleet_is_ready_throughout_its_window_and_within_its_cap() {
    let mut case = Case::new([bursts([9 * HOUR, 8 * DAY], 1)]);
    let minimum = |vms: usize, during: &str| Minimum { vm_type: 0, vms, during: during.parse().ok() };
    case.agenda.min_fleet = vec![minimum(2, "Mon-Fri 09:00-12:00"), minimum(99, "Sat 23:00-01:00")];
    let run = case.run();
    assert_eq!((run.late(0..DAY), run.outcome.vms.len()), (0, 6 * 2 + 15 + 1));
    let held = |hours: f64| hours + 10.2 / 60.0;
    assert!((run.vm_hours(days(0..8)) - (12.0 * held(3.0) + 15.0 * held(2.0))).abs() < 0.2);
}

#[test]
fn the_memory_stays_under_a_megabyte_and_keeps_the_edges_of_months() {
    let (mut memory, calendar) = (Memory::default(), Calendar::default());
    for (spacing, first_day) in [(MINUTE, 170), (HOUR, 120)] {
        for at in (0..200 * DAY).step_by(spacing as usize) {
            memory.arrive(0, 0, calendar.zero + at, MINUTE);
        }
        memory.trim(&calendar);
        let loads: Vec<Load> = memory.hours.values().flat_map(|hour| hour.loads_of(0)).copied().collect();
        assert!(size_of_val(&loads[..]) + 200 * memory.hours.len() < 1_000_000);
        assert!(*memory.hours.keys().next().unwrap() * HOUR - calendar.zero < first_day * DAY);
        assert!(Load::decode(&Load::encode(loads.iter()), 0).eq(loads));
        memory = Memory::default();
    }
}

#[test]
fn the_timetable_knows_only_earlier_days_and_then_beats_any_constant_minimum() {
    let case = Case::new([mornings(weekdays(0..26))]);
    let [timetable, autoscaler] = [Choice::Timetable, Choice::Autoscaler].map(|choice| {
        case.simulate(|simulation| simulation.run(choice, case.trained.samples.clone(), case.options).unwrap())
    });
    assert!(timetable.price.total() < 0.5 * autoscaler.price.total());
    assert!(timetable.vms[0].requested >= MORNING && autoscaler.vms[0].requested == 0);
    assert!(timetable.rent_within(&catalog(), days(21..26)) < 5.0);
}
