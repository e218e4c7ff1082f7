//! Reading one entry of a workload from JSON.

use std::fmt::Display;

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::classes::{ClassId, NO_CLASS, class_named};
use super::duration::Span;
use super::error::{quoted, shortened};
use super::limits::{self, check_delay, check_duration};
use super::moment::Moment;
use super::{Catalog, Error, Kind, Micros, Result, duration};

pub const FORMS: &str = r#"A workload is counts, like {"report": 500}, a list, like [{"id": 7, "template": "report"}], or {"jobs": [...]}."#;

/// What reading a workload needs from its caller.
pub trait Host {
    /// The name of the template that a SQL text belongs to.
    fn template_of(&mut self, query: &str) -> Result<Option<String>>;

    /// The names of the model's classes, in order.
    fn classes(&self) -> &[String] {
        &[]
    }

    /// The microseconds since 1970 of a timestamp, if the host can read it.
    fn timestamp(&self, _text: &str) -> Option<Micros> {
        None
    }

    /// The present, likewise.
    fn now(&self) -> Micros {
        0
    }

    /// What PostgreSQL's `time + span` gives, in which a day is 23 or 25 hours long when the clocks change.
    fn add(&self, time: Micros, span: Span) -> Option<Micros> {
        time.checked_add(span.micros)
    }

    fn warn(&self, _message: &str, _hint: &str) {}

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
pub struct Fields<'a> {
    #[serde(borrow)]
    pub id: Option<&'a RawValue>,
    template: Option<&'a RawValue>,
    query: Option<&'a RawValue>,
    latency: Option<&'a RawValue>,
    vm_type: Option<&'a RawValue>,
    class: Option<&'a RawValue>,
    pub at: Option<&'a RawValue>,
    actual: Option<&'a RawValue>,
    after: Option<&'a RawValue>,
    run_at: Option<&'a RawValue>,
    deadline: Option<&'a RawValue>,
    timeout: Option<&'a RawValue>,
    keep_result: Option<&'a RawValue>,
    replace_rows: Option<&'a RawValue>,
    result_table: Option<&'a RawValue>,
}

impl<'a> Fields<'a> {
    pub fn read(json: &'a str) -> Result<Self> {
        serde_json::from_str(json)
            .ok()
            .filter(|_| json.starts_with('{'))
            .ok_or_else(|| Error::invalid(format!("expected a JSON object, not {}", shortened(json)), FORMS))
    }

    /// A key that it has, and that only the `{"jobs": [...]}` form honours.
    pub fn key_of_jobs(&self) -> Option<&'static str> {
        let keys = [
            ("after", self.after),
            ("run_at", self.run_at),
            ("deadline", self.deadline),
            ("result_table", self.result_table),
            ("keep_result", self.keep_result),
            ("replace_rows", self.replace_rows),
            ("timeout", self.timeout),
        ];
        keys.into_iter().find_map(|(key, value)| value.map(|_| key))
    }

    pub fn kind(&self, catalog: &Catalog, host: &mut dyn Host) -> Result<Kind> {
        host.poll();
        let latency = duration_field("latency", self.latency)?;
        let mut template = text_field("template", self.template)?;
        if let (None, Some(query)) = (&template, text_field("query", self.query)?) {
            template = host.template_of(&query)?.filter(|name| latency.is_none() || catalog.template(name).is_ok());
            if template.is_none() && latency.is_none() {
                return Err(Error::unmatched_query(&query));
            }
        }
        let kind =
            Kind::resolve(catalog, template.as_deref(), latency, text_field("vm_type", self.vm_type)?.as_deref())?;
        // A list of whole rows may have had a column of that name, with another meaning, before there were classes.
        Ok(Kind { class: if host.classes().is_empty() { NO_CLASS } else { self.class(host)? }, ..kind })
    }

    pub fn class(&self, host: &dyn Host) -> Result<ClassId> {
        text_field("class", self.class)?.map_or(Ok(NO_CLASS), |name| class_named(host.classes(), &name))
    }

    /// The query as it turns out, where `kind` is what was expected.
    pub fn actual(&self, kind: Kind, catalog: &Catalog) -> Result<Kind> {
        let Some(actual) = duration_field("actual", self.actual)? else { return Ok(kind) };
        let (template, vm_type) = (&catalog.templates[kind.template].name, text_field("vm_type", self.vm_type)?);
        let on = kind.own.map(|(_, on)| catalog.vm_types[on].name.clone()).or(vm_type);
        Kind::resolve(catalog, Some(template), Some(check_duration("actual", actual)?), on.as_deref())
    }

    pub fn id(&self) -> Result<Option<i64>> {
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

pub fn whole_number(text: &str) -> Option<i64> {
    match text.split_once('.') {
        Some((whole, zeros)) if zeros.bytes().all(|digit| digit == b'0') => whole.parse().ok(),
        _ => text.parse().ok(),
    }
}

/// The entries of a JSON list.
pub fn split_list(json: &str) -> Result<Vec<&RawValue>> {
    limits::check_memory(10 * json.len() as u64)?;
    let raws: Vec<&RawValue> = serde_json::from_str(json).map_err(|_| malformed(json))?;
    limits::QUERIES.check(raws.len() as u64).map(|()| raws)
}

pub fn malformed(json: &str) -> Error {
    Error::invalid(format!("a workload must be a JSON object or list, not {}", shortened(json)), FORMS)
}

pub fn repeated_id(id: impl Display) -> Error {
    Error::invalid(format!("id {id} is given more than once"), "Give each query an id of its own.")
}

pub fn text_field(name: &str, raw: Option<&RawValue>) -> Result<Option<String>> {
    let read = |raw: &RawValue| {
        serde_json::from_str(raw.get())
            .map_err(|_| Error::invalid(format!("{name} must be a JSON string, not {}", shortened(raw.get())), FORMS))
    };
    raw.map(read).transpose()
}

pub fn duration_field(name: &str, raw: Option<&RawValue>) -> Result<Option<Micros>> {
    let read = |raw: &RawValue| match raw.get().starts_with(['[', '{']) {
        true => duration::parse(raw.get()),
        false => {
            serde_json::from_str(raw.get()).map_or_else(|_| duration::parse(raw.get()), |value| json_duration(&value))
        }
    };
    raw.map(read).transpose().map_err(|error| error.at(name))
}

pub fn moment_field(name: &str, raw: Option<&RawValue>, host: &dyn Host) -> Result<Option<Moment>> {
    let Some(json) = raw.map(RawValue::get) else { return Ok(None) };
    let text = serde_json::from_str::<String>(json).unwrap_or_else(|_| json.into());
    let moment = Moment::parse(&text, host).map_err(|error| error.at(name))?;
    if let Moment::AfterStart(delay) = moment {
        check_delay(name, delay)?;
    }
    Ok(Some(moment))
}

/// A JSON number is seconds, and a string is any duration.
pub fn json_duration(value: &Value) -> Result<Micros> {
    match value {
        Value::String(text) => duration::parse(text),
        other => duration::parse(&other.to_string()),
    }
}
