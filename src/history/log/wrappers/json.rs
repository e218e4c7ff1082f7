//! Finds a log's entries in JSON: in one document, in several, or in one for each line.
//!
//! Lists and objects are searched from the outside in, until an object has a text. Each level is parsed only as far
//! as its own members, so a large document needs no tree in memory. What is not JSON is kept as a stream of its own.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::Unwrapping;
use super::entry::{Context, Entries, Entry, is_of_log};
use crate::history::log::jsonlog::Bytes;
use crate::history::log::lines::{TRUNCATED, first_line, has, has_duration, lines, without_stray_bytes};
use crate::history::log::losses::Loss;
use crate::history::log::stream::{Locator, Origin, Sender, Stream};
use crate::history::log::unpack::as_utf8;
use crate::problem::{Error, Fault, Result};

/// No platform nests its entries deeper. It also bounds how often a damaged document is parsed.
const DEEPEST: usize = 12;
/// `journalctl -o json-sse` starts each line with this.
const EVENT_START: &[u8] = b"data: ";
/// Objects beside a text that name its sender: Google's, and Fluent Bit's.
const SENDER_OBJECTS: [&str; 3] = ["resource", "labels", "kubernetes"];
const NOT_JSON: Sender = Sender { id: u64::MAX, is_process: false };

pub fn is_json(text: &[u8], lead: &[&[u8]], telling_line: &[u8]) -> bool {
    let opens = |line: &[u8]| {
        let mut signs = value_start(line).iter().filter(|byte| !byte.is_ascii_whitespace());
        matches!(
            (signs.next(), signs.next()),
            (Some(b'{'), None | Some(b'"')) | (Some(b'['), None | Some(b'"' | b'{' | b'[' | b']'))
        )
    };
    if !telling_line.starts_with(b"\"") {
        return opens(telling_line);
    }
    // A table of one column has quotes too, but not JSON's escapes.
    let is_string =
        |line: &[u8]| line.trim_ascii().is_empty() || serde_json::from_slice::<String>(value_start(line)).is_ok();
    lead.iter().any(|line| opens(line)) || lines(text).all(is_string)
}

/// `None` if it has no entries.
pub fn unwrap(stream: &Stream, work: &mut Unwrapping) -> Result<Option<Vec<Stream>>> {
    let text = &stream.text[..];
    if let Err(error) = std::str::from_utf8(text) {
        work.losses.add(Loss::NotUtf8, stream.locator().at(error.valid_up_to()).line, b"");
        return unwrap(&stream.converted(|text| as_utf8(text).into_bytes()), work);
    }
    let mut search = Search {
        entries: Entries::default(),
        locator: stream.locator(),
        has_line_ends: has(text, br#"\n""#),
        has_found: false,
        unfinished_page: None,
        work,
    };
    let (mut rest, mut lines_to_waste) = (text, DEEPEST * (lines(text).count() + 1));
    while !rest.is_empty() {
        search.work.control.check()?;
        let origin = search.locator.of(rest);
        match leading_value(value_start(rest)) {
            Ok((value, after)) => {
                search.visit(value, Context { origin, ..Context::default() }, 0)?;
                rest = after;
            }
            Err(lines_read) => {
                let line = first_line(rest);
                lines_to_waste = lines_to_waste.checked_sub(lines_read).ok_or_else(|| damaged(origin.line))?;
                // A line that is cut shows its fault at the start of the next one.
                if lines_read > 2 || line.trim_ascii().len() == 1 && lines_read > 1 {
                    search.work.losses.add(Loss::Damaged, origin.line + lines_read - 1, b"");
                }
                search.entries.streams.add_part(NOT_JSON, origin, line);
                rest = &rest[line.len()..];
            }
        }
    }
    if let Some(line) = search.unfinished_page {
        search.work.losses.add(Loss::MorePages, line, b"");
    }
    Ok(search.has_found.then(|| search.entries.streams.finish()))
}

fn damaged(line: usize) -> Error {
    Error::new(Fault::BadFile, format!("line {line}: the log's JSON is damaged"), "Download it again.")
}

fn value_start(text: &[u8]) -> &[u8] {
    let text = without_stray_bytes(text);
    text.strip_prefix(EVENT_START).unwrap_or(text)
}

/// The value that the text starts with, and the rest. Or else how many lines were read in vain.
fn leading_value(text: &[u8]) -> std::result::Result<(&[u8], &[u8]), usize> {
    if !matches!(text, [b'{' | b'[' | b'"', ..]) {
        return Err(0);
    }
    let mut values = serde_json::Deserializer::from_slice(text).into_iter::<IgnoredAny>();
    if let Some(Err(error)) = values.next() {
        return Err(error.line());
    }
    let (value, rest) = text.split_at(values.byte_offset());
    let rest = &rest[rest.iter().take_while(|byte| b" \t,".contains(byte)).count()..];
    match rest {
        [b'\n', rest @ ..] => Ok((value, rest)),
        [] | [b'{' | b'[', ..] => Ok((value, rest)),
        _ => Err(0),
    }
}

struct Search<'a, 'w> {
    entries: Entries,
    locator: Locator<'a>,
    /// Docker's own files keep each line's end, so a text without one is only a part.
    has_line_ends: bool,
    has_found: bool,
    /// The line of the last page, if it says that more follow.
    unfinished_page: Option<usize>,
    work: &'a mut Unwrapping<'w>,
}

impl Search<'_, '_> {
    fn visit(&mut self, value: &[u8], outer: Context, depth: usize) -> Result<()> {
        self.work.control.check()?;
        let line = self.locator.of(value).line;
        let context = Context { origin: Origin { line, ..outer.origin }, ..outer };
        if value.starts_with(b"\"") {
            if let Some(text) = scalar(value).filter(|text| is_of_log(text)) {
                self.has_found = true;
                self.entries.add_message(context, &text);
            }
            return Ok(());
        }
        if depth > DEEPEST {
            return Err(damaged(line));
        }
        if let Ok(members) = serde_json::from_slice::<Members>(value) {
            return self.visit_object(value, &members, context, depth);
        }
        let items: Vec<&RawValue> = serde_json::from_slice(value).unwrap_or_default();
        self.has_found |= items.is_empty() && depth == 0;
        if let Some(cells) = cells_of_insights(&items) {
            let fields = cells.iter().map(|cell| (cell.field.trim_start_matches('@'), Cow::from(&cell.value.0[..])));
            let entry = Entry { fields: fields.collect() };
            self.has_found = true;
            self.entries.add(&entry, entry.within(context));
            return Ok(());
        }
        for item in items {
            self.visit(item.get().as_bytes(), context, depth + 1)?;
        }
        Ok(())
    }

    fn visit_object(&mut self, whole: &[u8], members: &Members, outer: Context, depth: usize) -> Result<()> {
        let entry = entry_of(members);
        let context = with_sender_objects(members, entry.within(outer), depth);
        let Context { sender, origin } = context;
        if members.contains_key("LogFileData") || members.contains_key("events") {
            let has_more = entry.get("AdditionalDataPending") == Some(b"true") || entry.get("nextToken").is_some();
            (self.has_found, self.unfinished_page) = (true, has_more.then_some(origin.line));
        }
        if let Some(page) = entry.get("LogFileData") {
            self.entries.streams.add_part(sender, origin, page);
            if page.ends_with(TRUNCATED) {
                self.entries.streams.extend_last(origin, b"\n");
            }
            return Ok(());
        }
        // CloudNativePG's own message only says that a record follows.
        let text = entry.text().filter(|&text| text != b"record");
        if let Some(text) = text {
            self.has_found = true;
            let is_of_docker = members.keys().all(|name| matches!(&**name, "log" | "stream" | "time" | "attrs"));
            if is_of_docker && self.has_line_ends {
                self.entries.streams.add_part(sender, origin, text);
            } else {
                self.entries.add(&entry, context);
            }
            if has_duration(text) || !has_duration(whole) {
                return Ok(());
            }
        }
        let mut values: Vec<&[u8]> = members.values().map(|value| value.get().as_bytes()).collect();
        values.sort_by_key(|value| value.as_ptr());
        for value in values {
            // A record's other texts, such as its detail, can quote anything.
            if matches!(value, [b'{' | b'[', ..])
                || text.is_none_or(|text| !is_of_log(text) && entry.get("error_severity").is_none())
            {
                self.visit(value, context, depth + 1)?;
            }
        }
        Ok(())
    }
}

type Members<'a> = BTreeMap<Cow<'a, str>, &'a RawValue>;

fn entry_of<'a>(members: &'a Members) -> Entry<'a> {
    let field = |(name, value): (&'a Cow<str>, &&'a RawValue)| {
        let value = match (&**name, value.get().as_bytes()) {
            // journalctl leaves out a long message, and gives one that is not printable as a list of bytes.
            ("MESSAGE", b"null") => TRUNCATED.into(),
            ("MESSAGE", list @ [b'[', ..]) => serde_json::from_slice::<Bytes>(list).ok()?.0.into(),
            (_, value) => scalar(value)?,
        };
        Some((name.trim_start_matches('@'), value))
    };
    Entry { fields: members.iter().filter_map(field).collect() }
}

/// A string's text, or a number or a truth value as it is written.
fn scalar(value: &[u8]) -> Option<Cow<'_, [u8]>> {
    match value {
        [b'{' | b'[', ..] | b"null" => None,
        [b'"', inside @ .., b'"'] if memchr::memchr(b'\\', inside).is_none() => Some(inside.into()),
        [b'"', ..] => serde_json::from_slice::<Bytes>(value).ok().map(|text| text.0.into()),
        _ => Some(value.into()),
    }
}

fn with_sender_objects(members: &Members, mut context: Context, depth: usize) -> Context {
    for value in SENDER_OBJECTS.iter().filter_map(|&name| members.get(name)) {
        if let Ok(inner) = serde_json::from_str::<Members>(value.get())
            && depth < DEEPEST
        {
            context.sender = with_sender_objects(&inner, entry_of(&inner).within(context), depth + 1).sender;
        }
    }
    context
}

#[derive(serde::Deserialize)]
struct Cell {
    field: String,
    value: Bytes,
}

/// CloudWatch Logs Insights gives a row as a list of names and values.
fn cells_of_insights(items: &[&RawValue]) -> Option<Vec<Cell>> {
    let cell = |item: &&RawValue| serde_json::from_str(item.get()).ok().filter(|_| item.get().starts_with('{'));
    items.iter().map(cell).collect::<Option<Vec<Cell>>>().filter(|cells| !cells.is_empty())
}
