//! Two weeks of work in several classes: made up, or split from a real trace.

use std::collections::BTreeMap;
use std::path::Path;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const MINUTE: f64 = 60.0;
const HOUR: f64 = 3600.0;
const DAY: f64 = 24.0 * HOUR;
const DAYS: u32 = 14;

/// Times are in seconds, from a Monday's midnight.
#[derive(Clone)]
pub struct Run {
    pub at: f64,
    pub seconds: f64,
    pub template: String,
}

#[derive(Clone)]
pub struct Class {
    /// Each with its window, if it has one.
    pub goals: Vec<(String, Option<&'static str>)>,
    pub runs: Vec<Run>,
}

#[derive(Clone)]
pub struct Mix {
    pub family: &'static str,
    pub name: String,
    pub classes: Vec<Class>,
    pub max_vms: Option<u32>,
}

struct Maker(ChaCha8Rng);

impl Maker {
    fn normal(&mut self) -> f64 {
        (-2.0 * self.0.r#gen::<f64>().ln()).sqrt() * (std::f64::consts::TAU * self.0.r#gen::<f64>()).cos()
    }

    /// One of three templates, which take about a half, one and one and a half times `seconds`.
    fn run(&mut self, at: f64, seconds: f64) -> Run {
        let size = self.0.gen_range(1..=3);
        let seconds = seconds * f64::from(size) / 2.0 * (0.3 * self.normal().clamp(-2.5, 2.5) - 0.045).exp();
        Run { at, seconds, template: size.to_string() }
    }

    /// Poisson arrivals within these hours of the first `days` of each week, in clumps of `together`.
    fn steady(&mut self, days: u32, (from, until): (f64, f64), an_hour: f64, together: u32, seconds: f64) -> Vec<Run> {
        let mut runs = Vec::new();
        for midnight in (0..DAYS).filter(|day| day % 7 < days).map(|day| f64::from(day) * DAY) {
            let mut at = midnight + from * HOUR;
            loop {
                at -= HOUR * f64::from(together) / an_hour * self.0.r#gen::<f64>().ln();
                if at > midnight + until * HOUR {
                    break;
                }
                runs.extend((0..together).map(|_| self.run(at, seconds)));
            }
        }
        runs
    }

    /// So many queries within ten seconds, at these hours of the first `days` of each week.
    fn batches(&mut self, days: u32, hours: &[f64], queries: u32, seconds: f64) -> Vec<Run> {
        let mut runs = Vec::new();
        for midnight in (0..DAYS).filter(|day| day % 7 < days).map(|day| f64::from(day) * DAY) {
            for (hour, number) in hours.iter().flat_map(|hour| (0..queries).map(move |number| (hour, number))) {
                runs.push(self.run(midnight + hour * HOUR + 10.0 * f64::from(number) / f64::from(queries), seconds));
            }
        }
        runs
    }

    fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.0.gen_range(0..options.len())]
    }

    /// A class of any length, hours, load and kind of goal.
    fn any_class(&mut self) -> Class {
        let (seconds, load) = (self.pick(&[3.0, 20.0, 90.0, 600.0]), self.pick(&[0.1, 0.5, 2.0, 8.0]));
        let (days, hours) = (self.pick(&[5, 7]), self.pick(&[(9.0, 17.0), (0.0, 24.0), (0.0, 6.0), (13.0, 22.0)]));
        let an_hour = f64::min(load * HOUR / seconds, 250.0);
        let runs = match self.0.gen_range(0..3) {
            0 => self.batches(days, &[hours.0 + 1.0, hours.1 - 1.0], (2.0 * an_hour).ceil() as u32, seconds),
            shape => self.steady(days, hours, an_hour, [1, 5][shape - 1], seconds),
        };
        let deadline = seconds * self.pick(&[5.0, 10.0, 40.0]);
        // A query that is late by its own length costs as much as 1 to 100 VMs do in that time.
        let each = self.pick(&[1.0, 10.0, 100.0]) / HOUR;
        let all = each * runs.len() as f64;
        let goal = match self.0.gen_range(0..4) {
            0 => format!("max {deadline} s, {each} per second"),
            1 => format!("per-query factor {}, {each} per second", deadline / seconds),
            2 => format!("average {deadline} s, {all} per second"),
            _ => format!("percentile 0.95 within {deadline} s, {} per second", all / 20.0),
        };
        class(&goal, runs)
    }
}

fn class(goal: &str, runs: Vec<Run>) -> Class {
    Class { goals: vec![(goal.into(), None)], runs }
}

fn mix(family: &'static str, name: &str, classes: impl Into<Vec<Class>>) -> Mix {
    Mix { family, name: name.into(), classes: classes.into(), max_vms: None }
}

const OFFICE: (f64, f64) = (8.0, 18.0);
const PROMPT: &str = "percentile 0.95 within 10 s, hard";

pub fn made_up(seed: u64) -> Vec<Mix> {
    let maker = &mut Maker(ChaCha8Rng::seed_from_u64(seed));
    let dashboards = class(PROMPT, maker.steady(5, OFFICE, 200.0, 1, 2.0));
    let pages = class("average 8 s, 5 per second", maker.steady(5, OFFICE, 240.0, 4, 3.0));
    let sparse = class("max 30 s, 0.002 per second", maker.steady(7, (7.0, 22.0), 30.0, 1, 5.0));
    let measured = Class {
        goals: vec![("average 10 s, hard".into(), None), ("max 6 min, 0.01 per second".into(), None)],
        runs: maker.steady(5, OFFICE, 120.0, 2, 4.0),
    };
    let exports = class("max 10 min, 0.002 per second", maker.steady(5, OFFICE, 20.0, 1, MINUTE));
    let reports = class("percentile 0.9 within 5 min, 0.5 per second", maker.steady(5, (7.0, 19.0), 60.0, 1, 40.0));
    let refreshes = class("per-query factor 12, 0.002 per second", maker.steady(7, (6.0, 22.0), 24.0, 3, 45.0));
    let pipeline = class("max 4 h, hard", maker.batches(5, &[9.5, 14.0], 24, 10.0 * MINUTE));
    let trickle = class("max 2 h, 0.001 per second", maker.steady(7, (8.0, 20.0), 5.0, 1, 15.0 * MINUTE));
    let hourly = class("max 1 h, 0.001 per second", maker.batches(5, &[9.0, 11.0, 13.0, 15.0, 17.0], 30, 3.0 * MINUTE));
    let nights = class("max 5 h, hard", maker.batches(7, &[1.0], 100, 10.0 * MINUTE));
    let mornings = class("max 5 min, 0.002 per second", maker.batches(5, &[7.75], 90, MINUTE));
    let heavy = class(PROMPT, maker.steady(5, (9.0, 12.0), 3000.0, 1, 3.0));

    let three = |name: &str, classes: [&Class; 3]| mix("three that overlap", name, classes.map(Class::clone));
    let other =
        |name: &str, classes: &[&Class]| mix("other mixes", name, Vec::from_iter(classes.iter().copied().cloned()));
    let mut mixes = vec![
        three("dashboards, exports, pipeline", [&dashboards, &exports, &pipeline]),
        three("pages, reports, trickle", [&pages, &reports, &trickle]),
        three("sparse, refreshes, two-hourly", [&sparse, &refreshes, &hourly]),
        three("two measures, exports, trickle", [&measured, &exports, &trickle]),
        other("days and nights", &[&dashboards, &nights]),
        other("mornings and nights", &[&mornings, &nights]),
        other("mornings and dashboards", &[&mornings, &dashboards]),
        other("two patient ones", &[&trickle, &nights]),
        other("heavy dashboards, nights", &[&heavy, &nights]),
        other("one class alone", &[&exports]),
        other(
            "ten",
            &[&dashboards, &pages, &sparse, &measured, &exports, &reports, &refreshes, &pipeline, &trickle, &hourly],
        ),
    ];
    for number in 1..=24 {
        let classes: Vec<Class> = (0..2 + number % 2).map(|_| maker.any_class()).collect();
        mixes.push(mix("random mixes", &format!("number {number}"), classes));
    }

    let batch = |maker: &mut Maker, goal: &str, queries: u32, minutes: f64| {
        class(goal, maker.batches(5, &[12.0], queries, minutes * MINUTE))
    };
    let clumped = class(PROMPT, maker.steady(5, OFFICE, 300.0, 6, 2.0));
    for (name, prompt, batch, max_vms) in [
        ("400 of 10 min", &dashboards, batch(maker, "max 4 h, hard", 400, 10.0), None),
        ("60 of 40 min", &clumped, batch(maker, "max 6 h, hard", 60, 40.0), None),
        (
            "400 of 10 min, too many for 2 VMs",
            &dashboards,
            batch(maker, "max 2 h, 0.001 per second", 400, 10.0),
            Some(2),
        ),
        (
            "2000 of 20 s, too many for 1 VM",
            &clumped,
            batch(maker, "max 1 h, 0.0001 per second", 2000, 1.0 / 3.0),
            Some(1),
        ),
    ] {
        mixes.push(Mix { max_vms, ..mix("a batch at midday", name, [prompt.clone(), batch]) });
    }
    mixes
}

/// Each is one class that is strict only in a window, and then the same class if it were always strict.
pub fn strict_hours(seed: u64) -> Vec<(Mix, Mix)> {
    let maker = &mut Maker(ChaCha8Rng::seed_from_u64(seed));
    let cases = [
        (PROMPT, "max 1 h, hard", 120.0, 2.0),
        ("max 30 s, 0.01 per second", "max 2 h, 0.001 per second", 30.0, 5.0),
        ("average 45 s, 1 per second", "average 1 h, 1 per second", 40.0, 30.0),
    ];
    let pair = |(strict, loose, an_hour, seconds): (&str, &str, f64, f64)| {
        let runs = maker.steady(7, (0.0, 24.0), an_hour, 1, seconds);
        let goals = vec![(strict.into(), Some("Mon-Fri 09:00-12:00")), (loose.into(), None)];
        let (family, name) = ("strict hours", strict.split(',').next().unwrap_or(strict));
        (mix(family, name, [Class { goals, runs: runs.clone() }]), mix(family, name, [class(strict, runs)]))
    };
    cases.map(pair).into()
}

fn read(data: &Path, name: &str) -> Vec<BTreeMap<String, String>> {
    let mut reader = csv::Reader::from_path(data.join(name)).unwrap_or_else(|error| panic!("{name}: {error}"));
    reader.deserialize().map(|row| row.expect("a row")).collect()
}

/// A trace with templates is split by their mean durations, and one without them at random. So a class says no more of
/// a run than its template does.
pub fn real(data: &Path, seed: u64) -> Vec<Mix> {
    let maker = &mut Maker(ChaCha8Rng::seed_from_u64(seed));
    let number = |row: &BTreeMap<String, String>, column: &str| row[column].parse::<f64>().expect("a number");
    let mut redshift = Vec::new();
    for row in read(data, "arrivals_redshift_tpch.csv") {
        redshift.push(Run {
            at: number(&row, "start_s"),
            seconds: number(&row, "exec_s"),
            template: row["template"].clone(),
        });
    }
    // This trace has no durations, so its 22 templates get means of 2 to 140 s.
    let mut cab = Vec::new();
    for row in read(data, "arrivals_cab_tpch.csv") {
        let index = row["template"][1..].parse::<i32>().expect("a template's number") * 7 % 22;
        let seconds = 2.0 * 1.225_f64.powi(index) * (0.4 * maker.normal() - 0.08).exp();
        cab.push(Run { at: number(&row, "arrival_s"), seconds, template: row["template"].clone() });
    }
    // A query that is late by itself says nothing of a policy, so durations are cut at four minutes.
    let mut untemplated = |file: &str, column: &str| {
        let mut parts: [Vec<Run>; 3] = Default::default();
        for row in read(data, file).iter().filter(|row| number(row, column) < f64::from(DAYS) * DAY) {
            let run =
                Run { at: number(row, column), seconds: number(row, "duration_s").min(240.0), template: "any".into() };
            parts[maker.0.gen_range(0..3)].push(run);
        }
        parts
    };
    let traces = [
        (
            "Redshift",
            by_template(redshift),
            ["percentile 0.95 within 1 min, 0.05", "max 20 min, 0.001", "max 3 h, 0.001"],
        ),
        ("CAB", by_template(cab), ["percentile 0.95 within 20 s, 0.05", "average 2 min, 0.05", "max 2 h, 0.001"]),
        (
            "Snowset",
            untemplated("arrivals_snowset.csv", "arrival_s"),
            ["max 5 min, 0.002", "percentile 0.95 within 15 min, 0.5", "max 4 h, 0.001"],
        ),
        ("ITP", untemplated("arrivals_itp.csv", "at_s"), ["max 5 min, 0.002", "average 15 min, 0.5", "max 4 h, 0.001"]),
    ];
    let split = |(name, parts, goals): (&str, [Vec<Run>; 3], [&str; 3])| {
        let classes = parts.into_iter().zip(goals).map(|(runs, goal)| class(&format!("{goal} per second"), runs));
        mix("real traces in three", name, Vec::from_iter(classes))
    };
    traces.map(split).into()
}

/// The runs of the shortest third of the templates, of the middle third, and of the longest.
fn by_template(runs: Vec<Run>) -> [Vec<Run>; 3] {
    let mut templates: BTreeMap<String, Vec<Run>> = BTreeMap::new();
    for run in runs {
        templates.entry(run.template.clone()).or_default().push(run);
    }
    let mean = |runs: &Vec<Run>| runs.iter().map(|run| run.seconds).sum::<f64>() / runs.len() as f64;
    let mut sorted: Vec<Vec<Run>> = templates.into_values().collect();
    sorted.sort_by(|a, b| mean(a).total_cmp(&mean(b)));
    std::array::from_fn(|third| sorted[third * sorted.len() / 3..(third + 1) * sorted.len() / 3].concat())
}
