//! The `{"jobs": [...]}` form of a workload, whose entries can have deadlines and wait for one another.
//!
//! A list ignores keys that it does not know. Here such a key is an error, since a misspelt `after`
//! would run a step too soon.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use serde_json::value::RawValue;

use super::duration::DAY;
use super::entry::{Fields, duration_field, moment_field, repeated_id, split_list, text_field, whole_number};
use super::error::{quoted, shortened};
use super::limits::{LONGEST_DURATION, check_duration};
use super::moment::Moment;
use super::precedence::topological_order;
use super::{Catalog, Class, Error, Fault, Host, Micros, Result};

const KEYS: [&str; 14] = [
    "id",
    "template",
    "query",
    "latency",
    "vm_type",
    "payload",
    "at",
    "actual",
    "deadline",
    "run_at",
    "after",
    "timeout",
    "keep_result",
    "result_table",
];

/// What times are counted from.
#[derive(Clone, Copy, PartialEq)]
pub enum TimeZero {
    Now,
    /// The first `at` if those are timestamps. Otherwise now, or the first `run_at` if that has passed.
    FirstSubmission,
}

/// One job. Its times count from time 0.
pub struct Entry {
    /// An error if it is a name, which only some callers can give back.
    pub id: Result<Option<i64>>,
    pub class: Class,
    pub actual: Class,
    pub at: Micros,
    pub run_at: Option<Micros>,
    pub deadline: Option<Micros>,
    /// The places of its parents in the list, each once.
    pub after: Vec<usize>,
    pub latency: Option<Micros>,
    pub timeout: Option<Micros>,
}

pub struct Jobs {
    pub list: Vec<Entry>,
    /// Time 0, in microseconds since 1970.
    pub zero: Micros,
}

/// What cannot be settled until every entry has been read.
struct Loose {
    name: Option<String>,
    after: Vec<String>,
    at: Option<Moment>,
    run_at: Option<Moment>,
    deadline: Option<Moment>,
}

impl Jobs {
    /// `None` if the workload has another form. A template may be named jobs, but its count is no list.
    pub fn parse(json: &str, catalog: &Catalog, zero: TimeZero, host: &mut dyn Host) -> Result<Option<Self>> {
        let Ok(mut object) = serde_json::from_str::<BTreeMap<String, &RawValue>>(json) else { return Ok(None) };
        let raws = match object.remove("jobs").map(RawValue::get) {
            Some(list) if list.starts_with('[') => split_list(list)?,
            // This is what jsonb_agg makes of no rows.
            Some("null") => Vec::new(),
            _ => return Ok(None),
        };
        let mut for_all =
            |key: &str| unless_time_of_day(key, object.remove(key).filter(|raw| raw.get() != "null"), host);
        let (run_at, deadline) = (for_all("run_at")?, for_all("deadline")?);
        if let Some(key) = object.keys().next() {
            return Err(Error::invalid(
                format!("unknown key {} beside \"jobs\"", quoted(key)),
                "Only deadline and run_at can be given for all the jobs at once.",
            ));
        }
        let (mut list, mut loose) = (Vec::new(), Vec::new());
        for (index, raw) in raws.into_iter().enumerate() {
            let (mut entry, rest) = read(raw.get(), catalog, host).map_err(|error| in_entry(error, index))?;
            entry.id = entry.id.map_err(|error| in_entry(error, index));
            list.push(entry);
            loose.push(Loose { run_at: rest.run_at.or(run_at), deadline: rest.deadline.or(deadline), ..rest });
        }
        if loose.iter().all(|loose| loose.name.is_none()) {
            for ((entry, loose), number) in list.iter_mut().zip(&mut loose).zip(1..) {
                (entry.id, loose.name) = (Ok(Some(number)), Some(number.to_string()));
            }
        }
        let zero = set_times(&mut list, &loose, zero, host.now())?;
        link(&mut list, &loose)?;
        Ok(Some(Self { list, zero }))
    }
}

fn in_entry(error: Error, index: usize) -> Error {
    error.at(format_args!("entry {}", index + 1))
}

fn read(json: &str, catalog: &Catalog, host: &mut dyn Host) -> Result<(Entry, Loose)> {
    let fields = Fields::read(json)?;
    let object: BTreeMap<String, Option<&RawValue>> = serde_json::from_str(json).unwrap_or_default();
    if let Some(key) = object.keys().find(|key| !KEYS.contains(&key.as_str())) {
        return Err(Error::invalid(
            format!("unknown key {}", quoted(key)),
            format!("A job takes {}.", KEYS.join(", ")),
        ));
    }
    let field = |key: &str| object.get(key).copied().flatten();
    text_field("result_table", field("result_table"))?;
    if let Some(other) = field("keep_result").map(RawValue::get).filter(|raw| !["true", "false"].contains(raw)) {
        let message = format!("keep_result must be true or false, not {}", shortened(other));
        return Err(Error::invalid(message, "Write it without quotes."));
    }
    let class = fields.class(catalog, host)?;
    let timeout = duration_field("timeout", field("timeout"))?;
    let entry = Entry {
        id: fields.id(),
        class,
        actual: fields.actual(class, catalog)?,
        at: 0,
        run_at: None,
        deadline: None,
        after: Vec::new(),
        latency: class.own.map(|(latency, _)| latency),
        timeout: timeout.map(|timeout| check_duration("timeout", timeout)).transpose()?,
    };
    let loose = Loose {
        name: fields.id.map(name_of),
        after: field("after").map(names_of).transpose()?.unwrap_or_default(),
        at: moment_field("at", fields.at, host)?,
        run_at: unless_time_of_day("run_at", field("run_at"), host)?,
        deadline: unless_time_of_day("deadline", field("deadline"), host)?,
    };
    Ok((entry, loose))
}

/// "06:00" reads as six hours, but whoever writes it here means the morning.
fn unless_time_of_day(name: &str, raw: Option<&RawValue>, host: &dyn Host) -> Result<Option<Moment>> {
    let is_two_digits = |part: &str| (1..=2).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit());
    let parts = raw.and_then(|raw| raw.get().trim_matches(['"', ' ']).split_once(':'));
    match parts {
        Some((hours, minutes)) if is_two_digits(hours) && is_two_digits(minutes) => Err(Error::invalid(
            format!("{name}: \"{hours}:{minutes}\" is ambiguous: it could be a time of day, or a duration"),
            "Give a timestamp, such as current_date + 1 + time '06:00', or a duration with its unit, such as '6 h'.",
        )),
        _ => moment_field(name, raw, host),
    }
}

/// An id as JSON, in which 7, 7.0 and "7" are one.
fn name_of(id: &RawValue) -> String {
    whole_number(id.get().trim_matches('"')).map_or_else(|| id.get().into(), |number| number.to_string())
}

fn names_of(after: &RawValue) -> Result<Vec<String>> {
    let ids: Vec<&RawValue> = serde_json::from_str(after.get()).map_err(|_| {
        let message = format!("after must be a JSON list of ids, not {}", shortened(after.get()));
        Error::invalid(message, r#"Write it like "after": [1, 2]."#)
    })?;
    Ok(ids.into_iter().map(name_of).collect())
}

/// Returns time 0.
fn set_times(list: &mut [Entry], loose: &[Loose], zero: TimeZero, now: Micros) -> Result<Micros> {
    let earliest =
        |moment: fn(&Loose) -> Option<Moment>| loose.iter().filter_map(|each| moment(each)?.since_1970()).min();
    let zero = match zero {
        TimeZero::Now => now,
        TimeZero::FirstSubmission => {
            earliest(|each| each.at).unwrap_or_else(|| earliest(|each| each.run_at).map_or(now, |first| first.min(now)))
        }
    };
    let offset = |name: &str, moment: Moment| match moment {
        Moment::AfterStart(offset) => Moment::offsets(&[moment]).map(|_| offset).map_err(|error| error.at(name)),
        Moment::Timestamp(time) if time.abs_diff(zero) <= LONGEST_DURATION as u64 => Ok(time - zero),
        Moment::Timestamp(_) => Err(Error::invalid(
            format!("{name} is more than {} days from the start", LONGEST_DURATION / DAY),
            "Look for a mistyped year, or a date that stands for a missing one.",
        )),
    };
    for (index, (entry, loose)) in list.iter_mut().zip(loose).enumerate() {
        let time = |name, moment: Option<Moment>| {
            moment.map(|moment| offset(name, moment)).transpose().map_err(|error| in_entry(error, index))
        };
        entry.at = time("at", loose.at)?.unwrap_or(0).max(0);
        (entry.run_at, entry.deadline) = (time("run_at", loose.run_at)?, time("deadline", loose.deadline)?);
    }
    Ok(zero)
}

/// Finds each job's parents, and refuses a cycle.
fn link(list: &mut [Entry], loose: &[Loose]) -> Result<()> {
    let mut place_of = FxHashMap::default();
    for (place, name) in loose.iter().enumerate().filter_map(|(place, each)| Some((place, each.name.as_ref()?))) {
        if place_of.insert(name, place).is_some() {
            return Err(repeated_id(shortened(name)));
        }
    }
    for (index, (entry, loose)) in list.iter_mut().zip(loose).enumerate() {
        for name in &loose.after {
            let unknown = || {
                let message = format!("\"after\" names id {}, which no job in the list has", shortened(name));
                in_entry(Error::new(Fault::Unknown, message, "Name the ids that the list's own jobs are given."), index)
            };
            entry.after.push(*place_of.get(name).ok_or_else(unknown)?);
        }
        entry.after.sort_unstable();
        entry.after.dedup();
    }
    topological_order(&list.iter().map(|entry| entry.after.as_slice()).collect::<Vec<_>>()).map(drop).map_err(|cycle| {
        let names = cycle.into_iter().filter_map(|place| loose[place].name.as_deref().map(shortened));
        Error::cycle(&names.collect::<Vec<_>>())
    })
}
