//! Cuts a log into the server's messages, whichever of the three formats each is in.

use std::borrow::Cow;
use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;
use serde::Deserialize;

use super::csvlog;
use super::stamp::{self, Stamp, leading_digits};
use super::unpack::without_carriage_returns;
use crate::problem::Control;

/// What follows a line's label on stderr.
const AFTER_LABEL: &[u8] = b":  ";
const LABELS: [&str; 14] = [
    "LOG",
    "DETAIL",
    "STATEMENT",
    "ERROR",
    "FATAL",
    "PANIC",
    "WARNING",
    "NOTICE",
    "INFO",
    "DEBUG",
    "HINT",
    "CONTEXT",
    "QUERY",
    "LOCATION",
];

pub struct Record<'a> {
    pub stamp: Option<Stamp>,
    /// The same for all the records of one server process.
    pub process: u64,
    pub severity: Severity,
    pub message: Cow<'a, [u8]>,
    /// The file ends in this message, with no line end.
    pub may_be_cut: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Severity {
    Log,
    Error,
    Other,
    Translated,
}

impl Severity {
    fn of(label: &[u8]) -> Self {
        match label {
            b"LOG" => Self::Log,
            b"ERROR" | b"FATAL" => Self::Error,
            _ if LABELS.iter().any(|known| known.as_bytes() == label) => Self::Other,
            _ => Self::Translated,
        }
    }
}

#[derive(Deserialize)]
struct JsonRecord {
    timestamp: String,
    #[serde(default)]
    pid: u64,
    #[serde(default)]
    error_severity: String,
    message: String,
}

pub struct Records<'a> {
    rest: &'a [u8],
    control: &'a Control,
    /// Records that could not be read to their end, and lines with a duration that are no record.
    pub damaged: usize,
}

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    fn next(&mut self) -> Option<Record<'a>> {
        while !self.rest.is_empty() && !self.control.is_cancelled() {
            // This is the rest of a statement whose first line is lost.
            if self.rest.starts_with(b"\t") {
                self.take_line();
                continue;
            }
            // A byte-order mark and stray bytes, which can start any line once files have been joined.
            let stray = self.rest.iter().take_while(|&&byte| !byte.is_ascii_graphic() && byte != b'\n').count();
            let from_line = &self.rest[stray..];
            self.rest = from_line;
            let line = self.take_line();
            let record = if line.starts_with(b"{\"") && memchr::memmem::find(line, b"\"timestamp\"").is_some() {
                self.jsonlog(line)
            } else if let Some(head) = csvlog::head(line) {
                self.csvlog(&head, &from_line[head.length..])
            } else {
                let record = self.stderr(line);
                self.damaged += usize::from(record.is_none() && memchr::memmem::find(line, b"duration: ").is_some());
                record
            };
            if record.is_some() {
                return record;
            }
        }
        None
    }
}

impl<'a> Records<'a> {
    pub fn new(text: &'a [u8], control: &'a Control) -> Self {
        Self { rest: text, control, damaged: 0 }
    }

    /// With its line end, if it has one.
    fn take_line(&mut self) -> &'a [u8] {
        let (line, rest) = self.rest.split_at(line_length(self.rest));
        self.rest = rest;
        line
    }

    fn jsonlog(&mut self, line: &[u8]) -> Option<Record<'a>> {
        let line = String::from_utf8_lossy(line);
        let Some(Ok(record)) = serde_json::Deserializer::from_str(&line).into_iter::<JsonRecord>().next() else {
            self.damaged += 1;
            return None;
        };
        Some(Record {
            stamp: stamp::leading(record.timestamp.as_bytes()).map(|(stamp, _)| stamp),
            process: record.pid,
            severity: Severity::of(record.error_severity.as_bytes()),
            message: without_carriage_returns(record.message.into_bytes()).into(),
            may_be_cut: false,
        })
    }

    fn csvlog(&mut self, head: &csvlog::Head, after_head: &'a [u8]) -> Option<Record<'a>> {
        let Some((message, length)) = csvlog::message(after_head) else {
            self.damaged += 1;
            return None;
        };
        self.rest = &after_head[length..];
        self.take_line();
        Some(Record {
            stamp: Some(head.stamp),
            process: FxBuildHasher.hash_one(head.process),
            severity: Severity::of(head.severity),
            message: message.into(),
            may_be_cut: false,
        })
    }

    fn stderr(&mut self, line: &'a [u8]) -> Option<Record<'a>> {
        let (prefix, severity, message) = split_at_label(line)?;
        let (stamp, rest_of_prefix) = stamp::in_prefix(prefix);
        if severity == Severity::Translated && stamp.is_none() {
            return None;
        }
        let mut message = Cow::Borrowed(without_sql_state(message));
        while let Some(more) = self.take_continuation() {
            message.to_mut().extend(more);
        }
        let may_be_cut = !message.ends_with(b"\n");
        match &mut message {
            _ if may_be_cut => {}
            Cow::Borrowed(text) => *text = &text[..text.len() - 1],
            Cow::Owned(text) => _ = text.pop(),
        }
        Some(Record { stamp, process: process_in(&rest_of_prefix), severity, message, may_be_cut })
    }

    /// The server indents a message's further lines by a tab. An editor may have turned that into spaces, or have
    /// trimmed it from a blank line.
    fn take_continuation(&mut self) -> Option<&'a [u8]> {
        let blank_lines = self.rest.iter().take_while(|&&byte| byte == b'\n').count();
        self.rest = &self.rest[blank_lines..];
        match self.rest.first()? {
            b'\t' => Some(&self.take_line()[1..]),
            b' ' if split_at_label(&self.rest[..line_length(self.rest)]).is_none() => Some(self.take_line()),
            _ => None,
        }
    }
}

pub fn line_length(text: &[u8]) -> usize {
    memchr::memchr(b'\n', text).map_or(text.len(), |end| end + 1)
}

/// A line's prefix, severity and message. A prefix can hold anything, even a colon and two spaces.
pub fn split_at_label(line: &[u8]) -> Option<(&[u8], Severity, &[u8])> {
    let mut translated = None;
    for colon in memchr::memchr_iter(b':', line) {
        let (before, Some(message)) = (&line[..colon], line[colon..].strip_prefix(AFTER_LABEL)) else { continue };
        if let Some(label) = LABELS.iter().find(|label| before.ends_with(label.as_bytes())) {
            return Some((&before[..colon - label.len()], Severity::of(label.as_bytes()), message));
        }
        translated = translated.or(Some((before, Severity::Translated, message)));
    }
    translated
}

/// `log_error_verbosity = verbose` puts one before each message.
fn without_sql_state(message: &[u8]) -> &[u8] {
    message.strip_prefix(b"00000: ").unwrap_or(message)
}

/// `%p` is nearly always in brackets. Where it is not, the whole prefix has to serve.
fn process_in(prefix: &[u8]) -> u64 {
    let in_brackets = memchr::memchr_iter(b'[', prefix).find_map(|bracket| {
        let digits = leading_digits(&prefix[bracket + 1..]);
        (!digits.is_empty() && matches!(prefix.get(bracket + 1 + digits.len()), Some(b']' | b'-'))).then_some(digits)
    });
    FxBuildHasher.hash_one(in_brackets.unwrap_or(prefix))
}
