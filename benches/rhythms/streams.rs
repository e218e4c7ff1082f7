//! Streams of five weeks: made-up ones with a sharp rhythm, real ones with a gentle one, and some with none.

use std::path::Path;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use wisedb::problem::duration::{MINUTE, from_seconds};
use wisedb::problem::{Arrival, Catalog, Goal, Kind, Micros, Template, VmType};

pub const HOUR: f64 = 3600.0;
pub const DAY: f64 = 24.0 * HOUR;
const DAYS: u32 = 35;
/// Real durations are cut here, as a query that is late by itself says nothing of a policy.
const LONGEST_SECONDS: f64 = 240.0;
const GOAL: &str = "max 5 min, 0.002 per second";

#[derive(Clone)]
pub struct Stream {
    pub family: &'static str,
    pub name: String,
    pub vm_type: VmType,
    pub goal: Goal,
    /// Each one's arrival and duration in seconds, and its template. Time 0 is a Monday's midnight.
    pub runs: Vec<(f64, f64, usize)>,
}

struct Maker {
    rng: ChaCha8Rng,
    runs: Vec<(f64, f64, usize)>,
}

impl Stream {
    /// The scheduler is told each template's mean and deviation over the first half, and no run's duration.
    pub fn catalog_and_arrivals(&self) -> (Catalog, Vec<Arrival>) {
        let mut templates = Vec::new();
        for number in 0..=self.runs.iter().map(|run| run.2).max().unwrap_or(0) {
            let seen: Vec<f64> = self.runs.iter().filter(|run| run.2 == number).map(|run| run.1).collect();
            let seen = &seen[..seen.len().div_ceil(2)];
            let mean = seen.iter().sum::<f64>() / seen.len() as f64;
            let stddev = (seen.iter().map(|each| (each - mean).powi(2)).sum::<f64>() / seen.len() as f64).sqrt();
            let (latencies, stddevs) = (vec![Some(from_seconds(mean))], vec![from_seconds(stddev)]);
            templates.push(Template { name: format!("t{number}"), latencies, stddevs });
        }
        let arrival = |&(at, seconds, template): &(f64, f64, usize)| {
            let kind = Kind::of_template(template);
            let actual = Kind { own: Some((from_seconds(seconds).max(1), 0)), ..kind };
            Arrival { actual, ..Arrival::new(kind, from_seconds(at)) }
        };
        (
            Catalog::new(vec![self.vm_type.clone()], templates, 0.0).expect("a catalog"),
            self.runs.iter().map(arrival).collect(),
        )
    }

    fn on(&self, boot_minutes: Micros, slots: u32) -> Self {
        let vm_type = VmType { boot_time: boot_minutes * MINUTE, slots, ..self.vm_type.clone() };
        let vm_type = VmType { min_billed: vm_type.boot_time, ..vm_type };
        Self { name: format!("{}, {boot_minutes} min, {slots} slots", self.name), vm_type, ..self.clone() }
    }

    fn under(&self, goal: &str) -> Self {
        let name = format!("{}, {}", self.name, goal.split(',').next().unwrap_or(goal));
        Self { name, goal: goal.parse().expect("a goal"), ..self.clone() }
    }
}

impl Maker {
    fn new(seed: u64) -> Self {
        Self { rng: ChaCha8Rng::seed_from_u64(seed), runs: Vec::new() }
    }

    fn normal(&mut self) -> f64 {
        (-2.0 * self.rng.r#gen::<f64>().ln()).sqrt() * (std::f64::consts::TAU * self.rng.r#gen::<f64>()).cos()
    }

    /// Templates 0, 1 and 2 take about 30, 60 and 120 s.
    fn add(&mut self, at: f64, template: usize) {
        let seconds = 30.0 * f64::from(1 << template) * (0.35 * self.normal() - 0.06).exp();
        self.runs.push((at.max(0.0), seconds.min(LONGEST_SECONDS), template));
    }

    /// About so many queries within `spread` seconds, from a time that is off by about `jitter`.
    fn burst(&mut self, at: f64, queries: f64, spread: f64, jitter: f64) {
        let (start, queries) = (at + jitter * self.normal(), queries * (1.0 + 0.1 * self.normal()));
        for _ in 0..queries.round() as usize {
            let (at, template) =
                (start + spread * self.rng.r#gen::<f64>(), self.rng.gen_range(0..4) / 2 + self.rng.gen_range(0..4) / 3);
            self.add(at, template);
        }
    }

    /// Poisson arrivals.
    fn steady(&mut self, from: f64, until: f64, an_hour: f64) {
        let mut at = from - HOUR / an_hour * self.rng.r#gen::<f64>().ln();
        while at < until {
            let template = self.rng.gen_range(0..3);
            self.add(at, template);
            at -= HOUR / an_hour * self.rng.r#gen::<f64>().ln();
        }
    }

    fn stream(mut self, family: &'static str, name: &str) -> Stream {
        self.runs.sort_by(|a, b| a.0.total_cmp(&b.0));
        let terms = VmType { boot_time: 10 * MINUTE, min_billed: 10 * MINUTE, ..VmType::new("v", 1.0, 0.0) };
        let vm_type = VmType { slots: 8, max_vms: Some(15), ..terms };
        Stream { family, name: name.into(), vm_type, goal: GOAL.parse().expect("a goal"), runs: self.runs }
    }
}

/// `each_day` is given the day's number and its midnight.
fn daily(family: &'static str, name: &str, seed: u64, each_day: impl Fn(&mut Maker, u32, f64)) -> Stream {
    let mut maker = Maker::new(seed);
    for day in 0..DAYS {
        each_day(&mut maker, day, f64::from(day) * DAY);
    }
    maker.stream(family, name)
}

/// The streams that the method was developed on.
pub fn sharp(seed: u64) -> Vec<Stream> {
    const FAMILY: &str = "sharp";
    let mornings = daily(FAMILY, "weekday mornings", seed, |maker, day, midnight| {
        if day % 7 < 5 {
            maker.burst(midnight + 7.75 * HOUR, 90.0, 180.0, 20.0);
        }
    });
    let hourly = daily(FAMILY, "hourly", seed, |maker, _, midnight| {
        for hour in 0..24 {
            maker.burst(midnight + f64::from(hour) * HOUR, 14.0, 20.0, 0.0);
        }
    });
    let office = daily(FAMILY, "office, peak and night", seed, |maker, day, midnight| {
        if day % 7 < 5 {
            maker.steady(midnight + 9.0 * HOUR, midnight + 17.5 * HOUR, 40.0);
            maker.burst(midnight + 9.0 * HOUR, 120.0, 900.0, 60.0);
        }
        maker.burst(midnight + 2.0 * HOUR, 150.0, 30.0, 0.0);
    });
    let drifting = daily(FAMILY, "a loose start, and strays", seed, |maker, _, midnight| {
        maker.burst(midnight + 6.2 * HOUR, 60.0, 60.0, 240.0);
        maker.steady(midnight, midnight + DAY, 0.15);
    });
    let weekly = daily(FAMILY, "nights, and Mondays", seed, |maker, day, midnight| {
        maker.burst(midnight + 1.0 * HOUR, 30.0, 5.0, 0.0);
        if day % 7 == 0 {
            maker.burst(midnight + 6.0 * HOUR, 200.0, 300.0, 0.0);
        }
    });
    let (percentile, average) = ("percentile 0.95 within 5 min, 0.5 per second", "average 3 min, 0.5 per second");
    let varied =
        [mornings.on(5, 1), hourly.on(5, 4), office.on(15, 4), mornings.under(percentile), office.under(average)];
    [mornings, hourly, office, drifting, weekly].into_iter().chain(varied).collect()
}

/// Streams of other shapes, which were first run when the method was settled.
pub fn kept_aside(seed: u64) -> Vec<Stream> {
    const FAMILY: &str = "sharp, kept aside";
    let refreshes = daily(FAMILY, "half-hourly by day", seed, |maker, day, midnight| {
        for half in (14..38).filter(|_| day % 7 < 6) {
            maker.burst(midnight + f64::from(half) * HOUR / 2.0 + 130.0, 25.0, 45.0, 5.0);
        }
    });
    let shifts = daily(FAMILY, "three shifts, some missed", seed, |maker, _, midnight| {
        for (hour, queries) in [(5.9, 40.0), (13.9, 75.0), (21.9, 20.0)] {
            if maker.rng.gen_bool(0.9) {
                maker.burst(midnight + hour * HOUR, queries, 420.0, 90.0);
            }
        }
    });
    let some_days = daily(FAMILY, "Mon, Wed and Fri", seed, |maker, day, midnight| {
        if [0, 2, 4].contains(&(day % 7)) {
            maker.burst(midnight + 23.95 * HOUR, 110.0, 600.0, 30.0);
        }
    });
    let shop = daily(FAMILY, "a shop's day, and two-hourly", seed, |maker, day, midnight| {
        maker.steady(midnight + 10.0 * HOUR, midnight + 20.0 * HOUR, if day % 7 < 5 { 15.0 } else { 250.0 });
        for hour in (0..24).step_by(2) {
            maker.burst(midnight + f64::from(hour) * HOUR + 1020.0, 35.0, 10.0, 0.0);
        }
    });
    let varied = [
        shifts.on(7, 2),
        shop.on(12, 16),
        refreshes.under("per-query factor 6, 0.001 per second"),
        shifts.under("percentile 0.9 within 4 min, 1 per second"),
    ];
    [refreshes, shifts, some_days, shop].into_iter().chain(varied).collect()
}

/// An hourly rhythm that stops after three weeks, and one last query two weeks later.
pub fn stopping(seed: u64) -> Stream {
    let mut stream = sharp(seed).swap_remove(1);
    stream.runs.retain(|run| run.0 < 21.0 * DAY - HOUR / 2.0);
    stream.runs.push((f64::from(DAYS) * DAY, 30.0, 0));
    stream
}

pub fn poisson(seed: u64) -> Vec<Stream> {
    let with = |an_hour: f64| {
        let steady = |maker: &mut Maker, _, midnight| maker.steady(midnight, midnight + DAY, an_hour);
        daily("none", &format!("Poisson, {an_hour} an hour"), seed, steady)
    };
    vec![with(0.5), with(4.0), with(60.0), with(20.0).on(10, 1)]
}

fn read(data: &Path, name: &str) -> Vec<(f64, f64)> {
    let mut reader = csv::Reader::from_path(data.join(name)).unwrap_or_else(|error| panic!("{name}: {error}"));
    reader.deserialize().map(|row| row.expect("two numbers")).collect()
}

/// The second set is judged on weeks that the first only learns from.
pub fn real(data: &Path) -> Vec<Stream> {
    let tuned_on = [0, 5, 10, 15, 20].into_iter().flat_map(|week| five_weeks(data, "gentle", week));
    tuned_on.chain([2, 7, 12, 17].into_iter().flat_map(|week| five_weeks(data, "gentle, kept aside", week))).collect()
}

fn five_weeks(data: &Path, family: &'static str, first_week: u32) -> Vec<Stream> {
    let from = f64::from(7 * first_week) * DAY;
    let within = |at: f64| (from..from + f64::from(DAYS) * DAY).contains(&at);
    let traced = |family: &'static str, name: &str, file: &str, starts: f64| {
        let mut maker = Maker::new(0);
        let runs = read(data, file).into_iter().map(|(at, seconds)| (at + starts, seconds.min(LONGEST_SECONDS), 0));
        maker.runs.extend(runs.filter(|run| within(run.0)));
        maker.stream(family, name)
    };
    let counted = |name: &str, file: &str, starts: f64, bin: f64, share: f64| {
        let mut maker = Maker::new((first_week / 5).into());
        for (at, count) in read(data, file).into_iter().filter(|&(at, count)| within(at + starts) && count > 0.0) {
            maker.steady(at + starts - from, at + starts - from + bin, share * count * HOUR / bin);
        }
        maker.stream(family, &format!("{name}, weeks {} to {}", first_week + 1, first_week + 5))
    };
    let mut streams = vec![
        counted("taxi", "counts_nyc_taxi.csv", DAY, 1800.0, 0.002),
        counted("Helios", "counts_helios.csv", 2.0 * DAY, 600.0, 1.0),
    ];
    if first_week == 0 {
        streams.push(traced(family, "Snowset", "arrivals_snowset.csv", 2.0 * DAY + 20.0 * HOUR + 1722.0));
        streams.push(traced("none", "ITP", "arrivals_itp.csv", 0.0));
    }
    // One VM of eight slots could serve all of the thinned taxi counts.
    let slots = |stream: &Stream| if stream.name.starts_with("taxi") { 3 } else { 8 };
    streams.into_iter().flat_map(|stream| [stream.on(10, slots(&stream)), stream.on(10, 1)]).collect()
}
