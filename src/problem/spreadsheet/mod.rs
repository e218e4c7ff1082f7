//! Reads a table of latencies from a CSV file, as people and spreadsheets save one.
//!
//! A long table has a row for each template and VM type. A wide one has a row for each template
//! and a column for each VM type.

mod cells;
pub(crate) mod decode;
mod header;

use std::collections::BTreeMap;

use cells::Numbers;
use header::{Header, Layout};

use super::error::quoted;
use super::limits::{self, check_delay, check_duration};
use super::{Error, Fault, Micros, Result, duration};

const TOTALS: [&str; 6] = ["total", "totals", "grand total", "sum", "average", "mean"];

/// What the user says about a file, where it cannot speak for itself.
#[derive(Default)]
pub struct Hints {
    pub encoding: Option<String>,
    /// Of bare numbers.
    pub unit: Option<String>,
    pub decimal_mark: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Measurement {
    pub template: String,
    pub vm_type: String,
    /// `None` if the type cannot run the template.
    pub latency: Option<Micros>,
    pub stddev: Option<Micros>,
}

#[derive(Debug)]
pub struct Sheet {
    /// In order of template and VM type.
    pub measurements: Vec<Measurement>,
    /// The first line whose encoding had to be assumed.
    pub assumed_at: Option<usize>,
}

struct Line {
    number: usize,
    cells: Vec<String>,
}

impl Line {
    /// Without the empty cells at its end.
    fn width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }
}

fn bad_file(message: impl Into<String>, hint: impl Into<String>) -> Error {
    Error::new(Fault::BadFile, message, hint)
}

pub fn read(bytes: &[u8], vm_types: &[String], hints: &Hints) -> Result<Sheet> {
    limits::FILE_BYTES.check(bytes.len() as u64)?;
    limits::check_memory(40 * bytes.len() as u64)?;
    let unit = hints.unit.as_deref().map(|name| {
        duration::unit(&name.to_lowercase())
            .ok_or_else(|| Error::invalid(format!("unknown unit {}", quoted(name)), "Use us, ms, s, min or h."))
    });
    let unit = unit.transpose()?;
    let (text, assumed_at) = decode::decode(bytes, hints.encoding.as_deref())?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let (delimiter, header) = header::find(&text, vm_types)?;
    let lines: Vec<Line> = lines(&text, delimiter)
        .filter(|line| line.number >= header.first_line && !header.is_repeated(&line.cells))
        .collect();

    let is_total = |line: &&Line| {
        line.cells.get(header.template).is_some_and(|name| TOTALS.contains(&name.to_lowercase().as_str()))
    };
    if let Some(line) = lines.last().filter(is_total) {
        return Err(bad_file(
            format!("line {}: it looks like a row of totals", line.number),
            "Remove it, or move it up if it is a template.",
        ));
    }

    let amounts = lines.iter().flat_map(|line| header.duration_columns().filter_map(|column| line.cells.get(column)));
    let numbers = Numbers::new(hints.decimal_mark.as_deref(), delimiter, amounts.map(String::as_str))?;
    let mut found: BTreeMap<(String, String), (usize, Measurement)> = BTreeMap::new();
    for line in &lines {
        let at_line = |error: Error| Error {
            fault: if error.fault == Fault::Invalid { Fault::BadFile } else { error.fault },
            ..error.at(format_args!("line {}", line.number))
        };
        for measurement in measurements(line, &header, vm_types, &numbers, unit).map_err(at_line)? {
            let key = (measurement.template.clone(), measurement.vm_type.clone());
            let (first, before) = found.entry(key).or_insert_with(|| (line.number, measurement.clone()));
            if *before != measurement {
                let message = format!(
                    "{} on {} has another latency on line {first}",
                    quoted(&before.template),
                    quoted(&before.vm_type)
                );
                return Err(at_line(bad_file(message, "Keep one of the two.")));
            }
        }
    }
    if found.is_empty() {
        return Err(bad_file("the file has a header but no rows", "Add a row for each template."));
    }
    Ok(Sheet { measurements: found.into_values().map(|(_, measurement)| measurement).collect(), assumed_at })
}

/// The lines that are neither blank nor comments, with their cells trimmed.
fn lines(text: &str, delimiter: u8) -> impl Iterator<Item = Line> {
    let reader =
        csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(text.as_bytes());
    let line = |record: csv::StringRecord| {
        // A record's position is that of the blank lines before it.
        let (byte, line) =
            record.position().map_or((0, 1), |position| (position.byte() as usize, position.line() as usize));
        let blank_lines = text.as_bytes()[byte..].iter().take_while(|&&byte| byte == b'\n').count();
        Line { number: line + blank_lines, cells: record.iter().map(cells::trim).collect() }
    };
    let is_comment = |line: &Line| {
        line.cells[0].starts_with('#')
            && line.cells[1..].iter().all(|cell| !cell.starts_with(|c: char| c.is_ascii_digit()))
    };
    reader
        .into_records()
        .flatten()
        .map(line)
        .filter(move |line| line.cells.iter().any(|cell| !cell.is_empty()) && !is_comment(line))
}

fn measurements(
    line: &Line,
    header: &Header,
    vm_types: &[String],
    numbers: &Numbers,
    unit: Option<Micros>,
) -> Result<Vec<Measurement>> {
    let used = line.width();
    if used > header.width || line.cells.len() < header.needed_width() {
        return Err(bad_file(
            format!("it has {} cells where the header has {}", used, header.width),
            "Put quotes around a value that holds the delimiter, and leave a cell empty where a type cannot run a template.",
        ));
    }
    let template = &line.cells[header.template];
    if !(1..=200).contains(&template.chars().count()) || template.contains('\n') {
        return Err(bad_file(
            format!("{} is not a template's name", quoted(template)),
            "A name is one line of 1 to 200 characters.",
        ));
    }
    let amount = |(column, in_header): (usize, Option<Micros>)| {
        line.cells
            .get(column)
            .map_or(Ok(None), |cell| numbers.duration(cell, in_header.or(unit).unwrap_or(duration::SECOND)))
    };
    let measurement = |vm_type: usize, latency, stddev: Option<(usize, Option<Micros>)>| {
        Ok(Measurement {
            template: template.clone(),
            vm_type: vm_types[vm_type].clone(),
            latency: amount(latency)?.map(|latency| check_duration("latency", latency)).transpose()?,
            stddev: stddev.map_or(Ok(None), amount)?.map(|stddev| check_delay("stddev", stddev)).transpose()?,
        })
    };
    match &header.layout {
        &Layout::Long { vm_type, latency, stddev } => {
            let name = &line.cells[vm_type];
            Ok(vec![measurement(
                header::vm_type_named(name, vm_types).ok_or_else(|| header::unknown_type(name))?,
                latency,
                stddev,
            )?])
        }
        Layout::Wide(columns) => {
            header.check_other_columns(&line.cells)?;
            columns.iter().map(|&(vm_type, latency)| measurement(vm_type, latency, None)).collect()
        }
    }
}
