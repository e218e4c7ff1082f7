//! Reads what the AWS command prints with `--output text`.
//!
//! It puts tabs between an object's values, in the order of their names, and escapes nothing. So the log's own text is
//! what lies between the known fields at a row's start, and the one at its end:
//!
//! | command | row |
//! |---|---|
//! | `logs filter-log-events` | `EVENTS`, id, time of ingestion, stream, text, time |
//! | `logs get-log-events` | `EVENTS`, time of ingestion, text, time |
//! | `rds download-db-log-file-portion --no-paginate` | `True` if more follows or `False`, text, marker |

use std::borrow::Cow;

use super::Unwrapping;
use super::entry::{Context, Entries, Entry};
use crate::history::log::lines::{TRUNCATED, lines, without_stray_bytes};
use crate::history::log::losses::Loss;
use crate::history::log::platform_time;
use crate::history::log::stream::{Sender, Stream};
use crate::problem::Result;

const ROWS_WITH_TEXT: [&str; 3] = ["EVENTS\t", "True\t", "False\t"];
/// The last is the pair of tokens of `get-log-events`.
const OTHER_ROWS: [&str; 3] = ["SEARCHEDLOGSTREAMS\t", "NEXTTOKEN\t", "b/"];

pub fn is_text_output(lead: &[&[u8]]) -> bool {
    lead.iter().any(|line| starts_with_any(line, &ROWS_WITH_TEXT))
}

pub fn unwrap(stream: &Stream, work: &mut Unwrapping) -> Result<Vec<Stream>> {
    let (mut entries, mut locator, mut rest) = (Entries::default(), stream.locator(), &stream.text[..]);
    let mut unfinished_page = None;
    while !rest.is_empty() {
        work.control.check()?;
        let is_of_row = |line: &&[u8]| !starts_with_any(line, &ROWS_WITH_TEXT) && !starts_with_any(line, &OTHER_ROWS);
        let length = lines(rest).take(1).chain(lines(rest).skip(1).take_while(is_of_row)).map(<[u8]>::len).sum();
        let (row, origin) = (without_stray_bytes(&rest[..length]).trim_ascii_end(), locator.of(rest));
        rest = &rest[length..];
        match split(row) {
            Some((b"EVENTS", values)) => match event(values) {
                Some(entry) => entries.add(&entry, entry.within(Context { origin, ..Context::default() })),
                None => work.losses.add(Loss::Damaged, origin.line, row),
            },
            Some((has_more @ (b"True" | b"False"), values)) => {
                unfinished_page = (has_more == b"True").then_some(origin.line);
                let page = &values[..memchr::memrchr(b'\t', values).unwrap_or(0)];
                for line in lines(page) {
                    entries.streams.add_part(Sender::default(), locator.of(line), line);
                }
                if page.ends_with(TRUNCATED) {
                    entries.streams.extend_last(origin, b"\n");
                }
            }
            Some((b"NEXTTOKEN", _)) if rest.is_empty() => unfinished_page = Some(origin.line),
            _ => {}
        }
    }
    if let Some(line) = unfinished_page {
        work.losses.add(Loss::MorePages, line, b"");
    }
    Ok(entries.streams.finish())
}

fn starts_with_any(line: &[u8], starts: &[&str]) -> bool {
    let line = line.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(line);
    starts.iter().any(|start| line.starts_with(start.as_bytes()))
}

fn split(values: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(b'\t', values).map(|tab| (&values[..tab], &values[tab + 1..]))
}

fn event(values: &[u8]) -> Option<Entry<'_>> {
    let is_time = |value: &[u8]| platform_time::in_field(value).is_some();
    let last_tab = memchr::memrchr(b'\t', values)?;
    let (time, (first, rest)) = (&values[last_tab + 1..], split(&values[..last_tab])?);
    let fields = match split(rest).filter(|(ingested, _)| is_time(ingested)).and_then(|(_, rest)| split(rest)) {
        Some((stream, text)) => vec![("eventId", first), ("logStreamName", stream), ("message", text)],
        None => is_time(first).then(|| vec![("message", rest)])?,
    };
    let fields = fields.into_iter().chain([("timestamp", time)]).map(|(name, value)| (name, Cow::from(value)));
    is_time(time).then(|| Entry { fields: fields.collect() })
}
