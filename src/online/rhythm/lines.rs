//! The rhythms as a person reads them: "Mon–Fri 07:45, about 90 queries, seen on 14 of 15 days: 3 VMs from 07:34".
//!
//! The lines are read off the plan for the coming week, so they cannot disagree with what is rented. Each stretch that
//! has VMs or more than its share of work is a *spell*. Like spells are gathered, first by weekday and then, if they
//! are evenly spaced, within the day.

use std::ops::Range;

use super::analogs::{CELL, Chooser, Lookback};
use super::hindsight::Tables;
use super::outlook::notice;
use super::prospect::Prospect;
use super::season::{MonthDay, Season};
use super::timetable::plan;
use crate::advise::charts::counted;
use crate::problem::Result;
use crate::problem::calendar::{
    Calendar, DAY_NAMES, Day, MINUTES_A_DAY, MINUTES_A_WEEK, MINUTES_AN_HOUR, Minute, date_and_time, day_of, weekday,
};
use crate::problem::duration::{self, MINUTE, SECOND};

/// The next of each day of the month lies within this many days.
const MONTH_DAYS: Day = 34;
/// A spell that lasts this many minutes is given an end as well as a start.
const LONG_SPELL: Minute = 30;
/// Its start and end leave out this share of its queries, or those of about so many minutes if that is less.
const STRAGGLING: (f64, f64) = (0.15, 2.0);
/// Spells are alike if they start within this share of their length or so many minutes, and differ in size by less
/// than this factor.
const ALIKE: (f64, Minute, f64) = (0.2, 5, 1.6);
/// So many minutes in which no analog had any work divide a short spell.
const LULL: usize = 8;
/// An analog had the spell if it had this share of the queries that are expected.
const SEEN: f64 = 1.0 / 3.0;
/// This many evenly spaced spells of a day make one line.
const FEWEST_IN_SERIES: usize = 4;

#[derive(Clone, Debug, PartialEq)]
pub struct Line {
    pub text: String,
    /// When its work next begins, in UTC.
    pub next: Minute,
    pub queries: f64,
    pub vms: usize,
    /// The minutes of the week that it covers, from Monday's midnight. It has none if it follows the month.
    pub in_week: Vec<Range<Minute>>,
}

/// Times are local.
#[derive(Clone)]
struct Spell {
    minutes: Range<Minute>,
    season: Season,
    queries: f64,
    /// In how many of how many analogs it came.
    seen: (usize, usize),
    vms: usize,
    /// When the first is requested; `None` if they are up all day.
    requested: Option<Minute>,
}

/// Like spells, the soonest first.
type Gathering = Vec<Spell>;

/// `tables` must know of no coming holiday, lest a weekday's line go missing, and `dated` of all.
pub fn lines(tables: &mut Tables, dated: &mut Tables, usual: Lookback, now: Minute) -> Result<Vec<Line>> {
    let calendar = dated.past.calendar;
    let (chooser, today) = (Chooser::new(tables.past, usual, calendar.local(now)), day_of(calendar.local(now)));
    let mut lines = Vec::new();
    let week = plan(tables, usual, now, now - MINUTES_A_DAY..now + MINUTES_A_WEEK + MINUTES_A_DAY)?;
    if let Some(period) = chooser.unseen_period() {
        let first = MINUTES_A_DAY as usize;
        lines.extend(every_few_minutes(&week[first..first + period as usize], tables, &chooser, now));
    }
    let mut spells = find_spells(&week, now - MINUTES_A_DAY, tables, &chooser);
    let coming = calendar.local(now)..calendar.local(now) + MINUTES_A_WEEK;
    spells.retain(|spell| coming.contains(&spell.minutes.start));
    let (monthly, mut spells): (Vec<Spell>, _) =
        spells.into_iter().partition(|spell| matches!(spell.season, Season::Monthly(_)));
    // The edge of a month also has the work of any other day.
    let ordinary: Vec<Spell> =
        monthly.into_iter().filter(|spell| spells.iter().any(|usual| spell.is_like(usual))).collect();
    spells.extend(ordinary);
    let usual_spells = spells.clone();
    lines.extend(in_series(gather(spells)).iter().map(|series| weekly_line(series, calendar)));

    let (chooser, mut told) = (Chooser::new(dated.past, usual, calendar.local(now)), Vec::new());
    for day in (today..today + MONTH_DAYS).filter(|&day| MonthDay::all_of(day, calendar).next().is_some()) {
        let midnight = calendar.utc(day * MINUTES_A_DAY);
        let prospects = plan(dated, usual, now, midnight - MINUTES_AN_HOUR..midnight + MINUTES_A_DAY)?;
        for spell in find_spells(&prospects, midnight - MINUTES_AN_HOUR, dated, &chooser) {
            let Season::Monthly(month_day) = spell.season else { continue };
            let when = format!("{} {}", month_day.words(), spell.hours());
            let is_usual = usual_spells.iter().any(|usual| spell.is_like(usual));
            if spell.minutes.start >= coming.start && !is_usual && !told.contains(&when) {
                lines.push(spell.line(&when, calendar.utc(spell.minutes.start), Vec::new(), false));
                told.push(when);
            }
        }
    }
    lines.sort_by_key(|line| line.next);
    Ok(lines)
}

/// `prospects` are those of one period, from `now`.
fn every_few_minutes(prospects: &[Prospect], tables: &Tables, chooser: &Chooser, now: Minute) -> Option<Line> {
    let (period, local) = (prospects.len() as Minute, tables.past.calendar.local(now));
    let peak = (0..prospects.len()).rev().max_by(|&a, &b| prospects[a].queries.total_cmp(&prospects[b].queries))?;
    let (start, vms) = (local + peak as Minute, prospects.iter().map(|prospect| prospect.vms).max()?);
    let spell = Spell::new(start..start + period, prospects.iter().map(|each| each.queries).sum(), tables, chooser)?;
    let requested =
        prospects.iter().any(|prospect| prospect.vms == 0).then(|| requested(start, &prospects[peak], tables));
    let next = now + if peak == 0 { period } else { peak as Minute };
    let all_week = std::iter::once(0..MINUTES_A_WEEK).collect();
    Some(Spell { vms, requested, ..spell }.line(&format!("Every {period} min"), next, all_week, true))
}

fn requested(start: Minute, prospect: &Prospect, tables: &Tables) -> Minute {
    (start * MINUTE + i64::from(prospect.second) * SECOND - notice(tables.terms.vm_type.lead_time())).div_euclid(MINUTE)
}

/// `first` is the minute of the first prospect, in UTC.
fn find_spells(prospects: &[Prospect], first: Minute, tables: &Tables, chooser: &Chooser) -> Vec<Spell> {
    let sum = |prospects: &[Prospect]| prospects.iter().map(|prospect| prospect.queries).sum::<f64>();
    let (mean, reach) = (sum(prospects) / prospects.len() as f64, (CELL / 2) as usize);
    let always = prospects.iter().map(|prospect| prospect.vms).min().unwrap_or(0);
    let is_busy = |&minute: &usize| {
        let around = &prospects[minute.saturating_sub(reach)..(minute + reach + 1).min(prospects.len())];
        let has_own_season = !matches!(prospects[minute].season, Season::None | Season::Every(..CELL));
        has_own_season && (prospects[minute].vms > always || sum(around) > mean * around.len() as f64)
    };
    let (busy, mut spells): (Vec<usize>, _) = ((0..prospects.len()).filter(is_busy).collect(), Vec::new());
    for run in busy.chunk_by(|a, b| b - a == 1).flat_map(|run| split_at_lulls(run, prospects)) {
        let (within, local) =
            (&prospects[run[0]..=run[run.len() - 1]], tables.past.calendar.local(first + run[0] as Minute));
        let left_out = sum(within) * STRAGGLING.0.min(STRAGGLING.1 / within.len() as f64);
        let mut totals: Vec<f64> = Vec::new();
        for prospect in within {
            totals.push(totals.last().unwrap_or(&0.0) + prospect.queries);
        }
        let place = |queries: f64| local + totals.partition_point(|&total| total <= queries) as Minute;
        let Some(spell) = Spell::new(local..local + within.len() as Minute, sum(within), tables, chooser) else {
            continue;
        };
        let vms = within.iter().map(|prospect| prospect.vms).max().unwrap_or(0);
        let rise = within.iter().position(|prospect| prospect.vms > always);
        let requested = rise.map(|rise| requested(local + rise as Minute, &within[rise], tables));
        // What costs money is always shown.
        if rise.is_some() || 2 * spell.seen.0 > spell.seen.1 {
            spells.push(Spell { minutes: place(left_out)..place(sum(within) - left_out) + 1, vms, requested, ..spell });
        }
    }
    spells
}

/// Two bursts that are near enough to share their VMs are still two spells.
fn split_at_lulls<'a>(run: &'a [usize], prospects: &'a [Prospect]) -> impl Iterator<Item = &'a [usize]> {
    let has_work = |minute: usize| prospects[minute].queries > 0.0;
    let first = run.iter().copied().find(|&minute| has_work(minute)).unwrap_or(0);
    let is_short = run.len() < MINUTES_AN_HOUR as usize;
    run.chunk_by(move |_, &next| {
        !(is_short && next > first + LULL && has_work(next) && !(next - LULL..next).any(has_work))
    })
}

fn gather(spells: Vec<Spell>) -> Vec<Gathering> {
    let mut gatherings: Vec<Gathering> = Vec::new();
    for spell in spells {
        match gatherings.iter_mut().find(|gathering| spell.is_like(&gathering[0])) {
            Some(gathering) => gathering.push(spell),
            None => gatherings.push(vec![spell]),
        }
    }
    gatherings
}

/// Each series is in order of the time of day.
fn in_series(mut gatherings: Vec<Gathering>) -> Vec<Vec<Gathering>> {
    gatherings.sort_by_key(|gathering| gathering[0].time_of_day());
    let mut all = Vec::new();
    while !gatherings.is_empty() {
        let first = gatherings.remove(0);
        let is_alike = |other: &Gathering| days_of(other) == days_of(&first) && other[0].is_as_large_as(&first[0]);
        let at = |time: Minute| {
            gatherings.iter().position(|other| is_alike(other) && (other[0].time_of_day() - time).abs() <= ALIKE.1)
        };
        let with_gap =
            |gap: Minute| (1..).map_while(|step| at(first[0].time_of_day() + step * gap)).collect::<Vec<_>>();
        let gaps = gatherings.iter().map(|other| round_gap(other[0].time_of_day() - first[0].time_of_day()));
        let longest = gaps.filter(|&gap| gap > 2 * ALIKE.1).map(with_gap).max_by_key(Vec::len);
        let mut series = vec![first];
        for (taken, place) in
            longest.into_iter().filter(|places| places.len() + 1 >= FEWEST_IN_SERIES).flatten().enumerate()
        {
            series.push(gatherings.remove(place - taken));
        }
        all.push(series);
    }
    all
}

/// Starts are off by a minute or so, and schedules go by fives.
fn round_gap(gap: Minute) -> Minute {
    (gap + 2) / 5 * 5
}

fn days_of(gathering: &Gathering) -> [bool; 7] {
    std::array::from_fn(|day| gathering.iter().any(|spell| weekday(day_of(spell.minutes.start)) == day))
}

fn weekly_line(series: &[Gathering], calendar: &Calendar) -> Line {
    let (days, first, last) = (days_of(&series[0]), &series[0][0], &series[series.len() - 1][0]);
    let is_daily = days == [true; 7];
    let when = match round_gap((last.time_of_day() - first.time_of_day()) / (series.len() as Minute - 1).max(1)) {
        0 => format!("{} {}", day_words(days), first.hours()),
        gap => {
            let every = if gap == MINUTES_AN_HOUR { "hour".into() } else { duration::format(gap * MINUTE) };
            let (from, to) = (clock(first.minutes.start), clock(last.minutes.start));
            match (is_daily && gap * series.len() as Minute >= MINUTES_A_DAY, gap) {
                (true, MINUTES_AN_HOUR) => format!("Every hour at {}", &from[2..]),
                (true, _) => format!("Every {every} from {from}"),
                (false, _) => format!("{} every {every} from {from} to {to}", day_words(days)),
            }
        }
    };
    let next = |spell: &Spell| {
        let mut starts = (spell.minutes.start..).step_by(MINUTES_A_WEEK as usize);
        starts.find(|&start| is_daily || !calendar.holidays.contains(&day_of(start))).unwrap_or(Minute::MAX)
    };
    let in_week = |spell: &Spell| {
        let start = weekday(day_of(spell.minutes.start)) as Minute * MINUTES_A_DAY + spell.time_of_day();
        start..start + spell.length()
    };
    let spells = series.iter().flatten();
    let soonest = spells.clone().min_by_key(|spell| next(spell)).unwrap_or(first);
    let shown = if series.len() > 1 { soonest } else { first };
    shown.line(&when, calendar.utc(next(soonest)), spells.map(in_week).collect(), series.len() > 1)
}

fn day_words(days: [bool; 7]) -> String {
    let (name, numbers) = (|day: usize| &DAY_NAMES[day][..3], (0..7).filter(|&day| days[day]).collect::<Vec<_>>());
    let run = |run: &[usize]| match *run {
        [first, _, .., last] => format!("{}–{}", name(first), name(last)),
        _ => run.iter().map(|&day| name(day)).collect::<Vec<_>>().join(","),
    };
    let runs: Vec<String> = numbers.chunk_by(|a, b| b - a == 1).map(run).collect();
    if numbers.len() == 7 { "Every day".into() } else { runs.join(",") }
}

fn clock(local: Minute) -> String {
    date_and_time(local).format("%H:%M").to_string()
}

impl Spell {
    /// `None` unless at least two analogs had it.
    fn new(minutes: Range<Minute>, expected: f64, tables: &Tables, chooser: &Chooser) -> Option<Self> {
        let choices = [minutes.start.midpoint(minutes.end), minutes.start].map(|minute| chooser.choose(minute));
        let (season, analogs) = choices.into_iter().max_by_key(|(season, _)| *season)?;
        let count = |lag: Minute| tables.past.queries(minutes.start - lag..minutes.end - lag);
        let mut counts: Vec<f64> = analogs.iter().map(|analog| count(analog.lag)).collect();
        counts.retain(|&count| count > SEEN * expected);
        counts.sort_by(f64::total_cmp);
        let (queries, seen) =
            (*counts.get(counts.len() / 2).filter(|_| counts.len() > 1)?, (counts.len(), analogs.len()));
        Some(Self { minutes, season, queries, seen, vms: 0, requested: None })
    }

    fn length(&self) -> Minute {
        self.minutes.end - self.minutes.start
    }

    fn time_of_day(&self) -> Minute {
        self.minutes.start.rem_euclid(MINUTES_A_DAY)
    }

    /// Whatever its day.
    fn is_like(&self, other: &Self) -> bool {
        let apart = (self.minutes.start - other.minutes.start + MINUTES_A_DAY / 2).rem_euclid(MINUTES_A_DAY);
        let leeway = ALIKE.1.max((ALIKE.0 * self.length() as f64) as Minute);
        (apart - MINUTES_A_DAY / 2).abs() <= leeway && self.is_as_large_as(other)
    }

    fn is_as_large_as(&self, other: &Self) -> bool {
        self.queries.max(other.queries) <= ALIKE.2 * self.queries.min(other.queries) + 1.0
    }

    fn hours(&self) -> String {
        let end = if self.length() >= LONG_SPELL { format!("–{}", clock(self.minutes.end)) } else { String::new() };
        clock(self.minutes.start) + &end
    }

    /// With `repeats` the line stands for several times of day.
    fn line(&self, when: &str, next: Minute, in_week: Vec<Range<Minute>>, repeats: bool) -> Line {
        let ((seen, of), vms) = (self.seen, counted(self.vms as u64, "VM", "VMs"));
        let seen = match self.season {
            Season::Every(_) => format!("{seen} of the last {of} times"),
            Season::Monthly(_) => format!("in {seen} of {of} months"),
            _ => format!("on {seen} of {of} days"),
        };
        let most = if self.length() >= LONG_SPELL && self.vms > 1 { "up to " } else { "" };
        let fleet = match self.requested {
            _ if self.vms == 0 => "no VM ahead, as waiting for one costs less".into(),
            None => format!("{vms} kept up"),
            Some(at) if repeats => format!("{most}{vms} from {} min before", (self.minutes.start - at).max(0)),
            Some(at) => format!("{most}{vms} from {}", clock(at)),
        };
        let text = format!("{when}, about {}, seen {seen}: {fleet}", counted(self.queries as u64, "query", "queries"));
        Line { text, next, queries: self.queries, vms: self.vms, in_week }
    }
}
