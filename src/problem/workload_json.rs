//! Reading workloads and arrivals from JSON, in each of their forms.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::entry::{FORMS, Fields, malformed, moment_field, repeated_id, split_list, whole_number};
use super::error::{quoted, shortened};
use super::jobs::{Jobs, TimeZero};
use super::moment::Moment;
use super::{Catalog, Error, Fault, Host, Kind, Micros, Result, Workload, limits};

#[derive(Clone, Debug, PartialEq)]
pub struct Arrival {
    pub id: Option<i64>,
    /// A deadline of its own counts from [`Self::release`].
    pub kind: Kind,
    /// When it is submitted.
    pub at: Micros,
    /// The query as it turns out, unknown to the scheduler until it ends.
    pub actual: Kind,
    pub run_at: Option<Micros>,
    /// The places of the arrivals that must be done first.
    pub after: Vec<usize>,
}

impl Workload {
    pub fn parse(json: &str, catalog: &Catalog, host: &mut dyn Host) -> Result<Self> {
        limits::WORKLOAD_BYTES.check(json.len() as u64)?;
        if let Some(jobs) = Jobs::parse(json, catalog, TimeZero::Now, host)? {
            return batch_of(&jobs);
        } else if json.trim_start().starts_with('{') {
            return parse_counts(json, catalog);
        }
        Ok(Self::of_list(parse_list(json, host, |fields, host| fields.kind(catalog, host))?))
    }
}

fn batch_of(jobs: &Jobs) -> Result<Workload> {
    let mut entries = Vec::new();
    for (index, job) in jobs.list.iter().enumerate() {
        if !job.after.is_empty() || job.run_at.is_some_and(|run_at| run_at > 0) {
            let key = if job.after.is_empty() { "run_at" } else { "after" };
            return Err(Error::new(
                Fault::Unsupported,
                format!("entry {}: a batch plan starts every job at once, so it cannot honour \"{key}\"", index + 1),
                "Use wisedb.simulate or wisedb.simulate_cost to see how such jobs would run, and wisedb.enqueue to run them.",
            ));
        }
        entries.push((Kind { deadline: job.deadline, ..job.kind }, job.id.clone()?));
    }
    Ok(Workload::of_list(entries))
}

impl Arrival {
    /// One that may start as soon as it is submitted.
    pub fn new(kind: Kind, at: Micros) -> Self {
        Self { id: None, kind, at, actual: kind, run_at: None, after: Vec::new() }
    }

    /// It starts no sooner than this, and its response time runs from here.
    pub fn release(&self) -> Micros {
        self.run_at.map_or(self.at, |run_at| run_at.max(self.at))
    }

    /// What [`Goals`](super::Goals) judges it by, if it finishes at this time.
    pub fn finishing(&self, finish: Micros) -> (Kind, Micros, Micros) {
        (self.kind, self.release(), finish - self.release())
    }

    /// The arrivals in order of time, and their time 0 since 1970 if they have dates.
    pub fn parse_all(json: &str, catalog: &Catalog, host: &mut dyn Host) -> Result<(Vec<Self>, Option<Micros>)> {
        limits::WORKLOAD_BYTES.check(json.len() as u64)?;
        let (zero, arrivals) = match Jobs::parse(json, catalog, TimeZero::FirstSubmission, host)? {
            Some(jobs) => (jobs.is_dated.then_some(jobs.zero), arrivals_of(jobs)?),
            None => parse_arrival_list(json, catalog, host)?,
        };
        limits::ARRIVALS.check(arrivals.len() as u64)?;
        let mut numbered: Vec<(usize, Self)> = arrivals.into_iter().enumerate().collect();
        numbered.sort_by_key(|(_, arrival)| arrival.at);
        let mut place_of = vec![0; numbered.len()];
        for (place, &(entry, _)) in numbered.iter().enumerate() {
            place_of[entry] = place;
        }
        let renumber = |(_, arrival): (usize, Self)| Self {
            after: arrival.after.iter().map(|&entry| place_of[entry]).collect(),
            ..arrival
        };
        Ok((numbered.into_iter().map(renumber).collect(), zero))
    }
}

fn arrivals_of(jobs: Jobs) -> Result<Vec<Arrival>> {
    let mut arrivals = Vec::new();
    for job in jobs.list {
        let (at, run_at, after) = (job.at, job.run_at, job.after);
        let mut arrival = Arrival { id: job.id?, kind: job.kind, at, actual: job.actual, run_at, after };
        arrival.kind.deadline = job.deadline.map(|deadline| deadline - arrival.release());
        arrivals.push(arrival);
    }
    Ok(arrivals)
}

fn parse_arrival_list(json: &str, catalog: &Catalog, host: &mut dyn Host) -> Result<(Option<Micros>, Vec<Arrival>)> {
    const FORM: &str = r#"Arrivals are a list like [{"at": "30 s", "template": "report"}], or {"jobs": [...]}."#;
    if !json.trim_start().starts_with('[') {
        return Err(Error::invalid(format!("arrivals must be a JSON list, not {}", shortened(json)), FORM));
    }
    let entries = parse_list(json, host, |fields, host| {
        let kind = fields.kind(catalog, host)?;
        let at = moment_field("at", fields.at, host)?.ok_or_else(|| Error::invalid("\"at\" is missing", FORM))?;
        Ok((kind, at, fields.actual(kind, catalog)?))
    })?;
    let moments: Vec<Moment> = entries.iter().map(|&((_, at, _), _)| at).collect();
    let offsets = Moment::offsets(&moments).map_err(|error| error.at("at"))?;
    let arrival = |(((kind, _, actual), id), at)| Arrival { id, actual, ..Arrival::new(kind, at) };
    let zero = moments.iter().filter_map(|moment| moment.since_1970()).min();
    Ok((zero, entries.into_iter().zip(offsets).map(arrival).collect()))
}

fn parse_counts(json: &str, catalog: &Catalog) -> Result<Workload> {
    let object: BTreeMap<String, &RawValue> = serde_json::from_str(json).map_err(|_| malformed(json))?;
    let mut counts = vec![0; catalog.templates.len()];
    for (name, raw) in object {
        let too_large = raw.get().bytes().all(|digit| digit.is_ascii_digit()).then_some(i64::MAX);
        let count =
            whole_number(raw.get()).or(too_large).and_then(|count| u64::try_from(count).ok()).ok_or_else(|| {
                let message = format!(
                    "the count of {} must be a whole number from 0 up, not {}",
                    quoted(&name),
                    shortened(raw.get())
                );
                Error::invalid(message, FORMS)
            })?;
        limits::QUERIES.check(count)?;
        counts[catalog.template(&name)?] = count;
    }
    limits::QUERIES.check(counts.iter().sum())?;
    Ok(Workload::of_counts(&counts))
}

/// Reads each entry and its id. Where no entry has an id, they are numbered from 1.
fn parse_list<T>(
    json: &str,
    host: &mut dyn Host,
    read: impl Fn(&Fields, &mut dyn Host) -> Result<T>,
) -> Result<Vec<(T, Option<i64>)>> {
    let (mut entries, mut ignored) = (Vec::new(), None);
    for (index, raw) in split_list(json)?.into_iter().enumerate() {
        let entry = Fields::read(raw.get()).and_then(|fields| {
            ignored = ignored.or(fields.key_of_jobs());
            Ok((read(&fields, host)?, fields.id()?))
        });
        entries.push(entry.map_err(|error| error.at(format_args!("entry {}", index + 1)))?);
    }
    if let Some(key) = ignored {
        host.warn(
            &format!("a plain list ignores \"{key}\""),
            r#"To have it honoured, write the list as {"jobs": [...]}."#,
        );
    }
    let mut ids: Vec<i64> = entries.iter().filter_map(|(_, id)| *id).collect();
    ids.sort_unstable();
    if let Some(pair) = ids.windows(2).find(|pair| pair[0] == pair[1]) {
        return Err(repeated_id(pair[0]));
    }
    if ids.is_empty() {
        for (entry, position) in entries.iter_mut().zip(1..) {
            entry.1 = Some(position);
        }
    }
    Ok(entries)
}
