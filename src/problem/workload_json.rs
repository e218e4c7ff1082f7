//! Reading workloads and lists of arrivals from JSON.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::error::{quoted, shortened};
use super::limits::{self, check_delay, check_duration};
use super::moment::Moment;
use super::{Catalog, Class, Error, Micros, Result, Workload, duration};

const FORMS: &str = r#"A workload is counts, like {"report": 500}, or a list, like [{"id": 7, "template": "report"}]."#;

/// What reading a workload needs from its caller.
pub trait Host {
    /// The name of the template that a SQL text belongs to.
    fn template_of(&mut self, query: &str) -> Result<Option<String>>;

    /// The microseconds since 1970 of a timestamp, if the host can read it.
    fn timestamp(&self, _text: &str) -> Option<Micros> {
        None
    }

    /// Called for each entry, so that reading a long list can be interrupted.
    fn poll(&self) {}
}

/// A host that knows no SQL texts and no calendar.
impl Host for () {
    fn template_of(&mut self, _: &str) -> Result<Option<String>> {
        Ok(None)
    }
}

/// One entry of a list. Other keys are ignored, so that whole rows of a jobs table will do.
#[derive(Deserialize)]
struct Fields<'a> {
    #[serde(borrow)]
    id: Option<&'a RawValue>,
    template: Option<&'a RawValue>,
    query: Option<&'a RawValue>,
    latency: Option<&'a RawValue>,
    vm_type: Option<&'a RawValue>,
    at: Option<&'a RawValue>,
    actual: Option<&'a RawValue>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Arrival {
    pub id: Option<i64>,
    pub class: Class,
    pub at: Micros,
    /// The query as it turns out, unknown to the scheduler until it ends.
    pub actual: Class,
}

impl Workload {
    pub fn parse(json: &str, catalog: &Catalog, host: &mut dyn Host) -> Result<Self> {
        limits::WORKLOAD_BYTES.check(json.len() as u64)?;
        if json.trim_start().starts_with('{') {
            return parse_counts(json, catalog);
        }
        Ok(Self::of_list(parse_list(json, |fields| fields.class(catalog, host))?))
    }
}

impl Arrival {
    /// The arrivals in order of time.
    pub fn parse_all(json: &str, catalog: &Catalog, host: &mut dyn Host) -> Result<Vec<Self>> {
        const FORM: &str = r#"Arrivals are a list like [{"at": "30 s", "template": "report"}]."#;
        limits::WORKLOAD_BYTES.check(json.len() as u64)?;
        if !json.trim_start().starts_with('[') {
            return Err(Error::invalid(format!("arrivals must be a JSON list, not {}", shortened(json)), FORM));
        }
        let entries = parse_list(json, |fields| {
            let class = fields.class(catalog, host)?;
            let at = moment_field("at", fields.at, host)?.ok_or_else(|| Error::invalid("\"at\" is missing", FORM))?;
            let actual = match duration_field("actual", fields.actual)? {
                None => class,
                Some(actual) => {
                    let (template, vm_type) =
                        (&catalog.templates[class.template].name, text_field("vm_type", fields.vm_type)?);
                    let on = class.own.map(|(_, on)| catalog.vm_types[on].name.clone()).or(vm_type);
                    Class::resolve(catalog, Some(template), Some(check_duration("actual", actual)?), on.as_deref())?
                }
            };
            Ok((class, at, actual))
        })?;
        limits::ARRIVALS.check(entries.len() as u64)?;
        let moments: Vec<Moment> = entries.iter().map(|&((_, at, _), _)| at).collect();
        let offsets = Moment::offsets(&moments).map_err(|error| error.at("at"))?;
        let mut arrivals: Vec<Self> = entries
            .into_iter()
            .zip(offsets)
            .map(|(((class, _, actual), id), at)| Self { id, class, at, actual })
            .collect();
        arrivals.sort_by_key(|arrival| arrival.at);
        Ok(arrivals)
    }
}

impl Fields<'_> {
    fn class(&self, catalog: &Catalog, host: &mut dyn Host) -> Result<Class> {
        host.poll();
        let latency = duration_field("latency", self.latency)?;
        let mut template = text_field("template", self.template)?;
        if let (None, Some(query)) = (&template, text_field("query", self.query)?) {
            template = host.template_of(&query)?.filter(|name| latency.is_none() || catalog.template(name).is_ok());
            if template.is_none() && latency.is_none() {
                return Err(Error::unmatched_query(&query));
            }
        }
        Class::resolve(catalog, template.as_deref(), latency, text_field("vm_type", self.vm_type)?.as_deref())
    }

    fn id(&self) -> Result<Option<i64>> {
        let Some(raw) = self.id.map(RawValue::get) else { return Ok(None) };
        whole_number(raw.trim_matches('"')).map(Some).ok_or_else(|| {
            Error::invalid(
                format!("id must be a whole number, not {}", shortened(raw)),
                "Ids come back as bigint; number the queries with row_number() if they have other keys.",
            )
        })
    }
}

impl Error {
    pub fn unmatched_query(query: &str) -> Self {
        Self::new(
            super::Fault::Unknown,
            format!("query {} matches no template", quoted(query)),
            "Store its text in wisedb.templates.query, or give the query a latency.",
        )
    }
}

fn malformed(json: &str) -> Error {
    Error::invalid(format!("a workload must be a JSON object or list, not {}", shortened(json)), FORMS)
}

fn whole_number(text: &str) -> Option<i64> {
    match text.split_once('.') {
        Some((whole, zeros)) if zeros.bytes().all(|digit| digit == b'0') => whole.parse().ok(),
        _ => text.parse().ok(),
    }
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
fn parse_list<T>(json: &str, mut read: impl FnMut(&Fields) -> Result<T>) -> Result<Vec<(T, Option<i64>)>> {
    limits::check_memory(10 * json.len() as u64)?;
    let raws: Vec<&RawValue> = serde_json::from_str(json).map_err(|_| malformed(json))?;
    limits::QUERIES.check(raws.len() as u64)?;
    let mut entries = Vec::new();
    for (index, raw) in raws.into_iter().map(RawValue::get).enumerate() {
        let fields: Result<Fields> = serde_json::from_str(raw)
            .ok()
            .filter(|_| raw.starts_with('{'))
            .ok_or_else(|| Error::invalid(format!("expected a JSON object, not {}", shortened(raw)), FORMS));
        let entry = fields.and_then(|fields| Ok((read(&fields)?, fields.id()?)));
        entries.push(entry.map_err(|error| error.at(format_args!("entry {}", index + 1)))?);
    }
    let mut ids: Vec<i64> = entries.iter().filter_map(|(_, id)| *id).collect();
    ids.sort_unstable();
    if let Some(pair) = ids.windows(2).find(|pair| pair[0] == pair[1]) {
        return Err(Error::invalid(
            format!("id {} is given more than once", pair[0]),
            "Give each query an id of its own.",
        ));
    }
    if ids.is_empty() {
        entries.iter_mut().zip(1..).for_each(|(entry, position)| entry.1 = Some(position));
    }
    Ok(entries)
}

fn text_field(name: &str, raw: Option<&RawValue>) -> Result<Option<String>> {
    let read = |raw: &RawValue| {
        serde_json::from_str(raw.get())
            .map_err(|_| Error::invalid(format!("{name} must be a JSON string, not {}", shortened(raw.get())), FORMS))
    };
    raw.map(read).transpose()
}

fn duration_field(name: &str, raw: Option<&RawValue>) -> Result<Option<Micros>> {
    let read = |raw: &RawValue| match raw.get().starts_with(['[', '{']) {
        true => duration::parse(raw.get()),
        false => {
            serde_json::from_str(raw.get()).map_or_else(|_| duration::parse(raw.get()), |value| json_duration(&value))
        }
    };
    raw.map(read).transpose().map_err(|error| error.at(name))
}

fn moment_field(name: &str, raw: Option<&RawValue>, host: &dyn Host) -> Result<Option<Moment>> {
    let Some(json) = raw.map(RawValue::get) else { return Ok(None) };
    let text = serde_json::from_str::<String>(json).unwrap_or_else(|_| json.into());
    let moment = Moment::parse(&text, host).map_err(|error| error.at(name))?;
    if let Moment::AfterStart(delay) = moment {
        check_delay(name, delay)?;
    }
    Ok(Some(moment))
}

/// A JSON number is seconds, and a string is any duration.
pub(super) fn json_duration(value: &Value) -> Result<Micros> {
    match value {
        Value::String(text) => duration::parse(text),
        other => duration::parse(&other.to_string()),
    }
}
