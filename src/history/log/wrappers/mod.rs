//! Takes off what a platform has put around the server's lines.
//!
//! Wrappings nest, as when CloudNativePG's JSON is in a container's log file. So each call takes off one, and its
//! streams are looked at again. A wrapping is recognised at the *telling line*: the first that shows anything of
//! PostgreSQL. Lines before it may be a title or another program's, and lines after it may be SQL that looks like
//! anything.

mod aws_text;
mod entry;
mod headers;
mod journal;
mod json;
mod pieces;
mod table;
mod unreadable;

pub use journal::is_export as is_journal_export;

use super::lines::{has, has_duration, lines, starts_record, starts_stderr_record, without_stray_bytes};
use super::losses::Losses;
use super::stream::Stream;
use super::{csvlog, jsonlog};
use crate::problem::limits::check_memory;
use crate::problem::{Control, Micros, Result};

/// A title or a header row is no further than this before the telling line.
const LINES_OF_LEAD: usize = 200;
/// What is kept of each entry, beside its text.
const BYTES_AN_ENTRY: usize = 100;

enum Wrapping<'a> {
    Journal,
    Headers(headers::Form),
    Json,
    AwsText,
    Table(table::Header<'a>),
    Pieces,
}

pub struct Unwrapping<'a> {
    /// From 1970. It gives a year to those times of syslog that have none.
    pub now: Micros,
    pub losses: &'a mut Losses,
    pub control: &'a Control,
}

/// The streams inside the outermost wrapping; `None` if there is none.
pub fn take_off(stream: &Stream, work: &mut Unwrapping) -> Result<Option<Vec<Stream>>> {
    let Some(wrapping) = recognise(stream)? else { return Ok(None) };
    check_memory((2 * stream.text.len() + BYTES_AN_ENTRY * lines(&stream.text).count()) as u64)?;
    match wrapping {
        Wrapping::Journal => journal::unwrap(stream, work).map(Some),
        Wrapping::Headers(form) => headers::unwrap(form, stream, work).map(Some),
        Wrapping::Json => json::unwrap(stream, work),
        Wrapping::AwsText => aws_text::unwrap(stream, work).map(Some),
        Wrapping::Table(header) => table::unwrap(&header, stream, work).map(Some),
        Wrapping::Pieces => pieces::join(stream, work).map(Some),
    }
}

fn recognise(stream: &Stream) -> Result<Option<Wrapping<'_>>> {
    let text = &stream.text[..];
    if journal::is_export(text) {
        return Ok(Some(Wrapping::Journal));
    }
    let place = lines(text).position(is_telling);
    let line = lines(text).nth(place.unwrap_or(0)).map_or(&b""[..], without_stray_bytes);
    if jsonlog::fields(line).is_some() {
        return Ok(None);
    }
    if let Some(form) = headers::Form::of(line).filter(|_| place.is_some()) {
        return Ok(Some(Wrapping::Headers(form)));
    }
    let lead: Vec<&[u8]> = lines(text).take(place.map_or(usize::MAX, |place| place + 1).min(LINES_OF_LEAD)).collect();
    if json::is_json(text, &lead, line) {
        return Ok(Some(Wrapping::Json));
    }
    if aws_text::is_text_output(&lead) {
        return Ok(Some(Wrapping::AwsText));
    }
    unreadable::check_text(&lead, line)?;
    if let Some(header) = table::Header::among(&lead).filter(|_| csvlog::head(line).is_none()) {
        return Ok(Some(Wrapping::Table(header)));
    }
    Ok(pieces::are_numbered(stream, line).then_some(Wrapping::Pieces))
}

fn is_telling(line: &[u8]) -> bool {
    starts_record(line) || starts_stderr_record(line) || has_duration(line) || has(line, "\"error_severity\"")
}
