//! Cuts a log into the server's messages, whichever of the three formats each is in.

use std::borrow::Cow;
use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::lines::{
    TRUNCATED, WIDEST_TAB, first_line, has, has_duration, leading_spaces, lines, starts_record, starts_stderr_record,
    without_line_end, without_stray_bytes,
};
use super::losses::{Loss, Losses};
use super::prefix::{Client, ProcessPlace, Severity, split_at_label};
use super::stamp::{self, Stamp, Trend, Zone};
use super::stream::{Locator, Origin, Stream};
use super::unpack::without_carriage_returns;
use super::{csvlog, disguises, jsonlog};
use crate::problem::{Control, Result};

/// What CloudWatch's agent writes where it has cut a message.
const TRUNCATED_BY_AGENT: &[u8] = b"[Truncated...]";
const STATEMENT_STARTS: [&str; 3] = ["duration: ", "statement:", "execute "];

pub struct Record<'a> {
    /// In the file.
    pub line: usize,
    pub stamp: Option<Stamp>,
    pub has_assumed_year: bool,
    /// The same for all the records of one server process.
    pub process: u64,
    pub severity: Severity,
    pub message: Cow<'a, [u8]>,
    pub ending: Ending,
    names: Names<'a>,
}

/// Whether a message is known to be all there.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Whole,
    /// The next line is neither more of it, nor another record.
    Interrupted,
    /// The file ends in it, with no line end.
    Unfinished,
}

/// Most records are no statement, so their prefix is never searched for names.
enum Names<'a> {
    Known(Client),
    InPrefix(&'a [u8]),
}

impl Record<'_> {
    pub fn client(&self) -> Client {
        match &self.names {
            Names::Known(client) => client.clone(),
            Names::InPrefix(prefix) => Client::in_prefix(&stamp::in_prefix(prefix).1),
        }
    }
}

pub struct Records<'a> {
    text: &'a [u8],
    rest: &'a [u8],
    locator: Locator<'a>,
    control: &'a Control,
    process_place: ProcessPlace,
    /// How many spaces stand for a tab, once that is needed.
    tab_width: Option<usize>,
    /// The prefix of the last statement on stderr.
    last_prefix: &'a [u8],
    order: Order,
    pub count: usize,
    pub losses: Losses,
}

/// Notices a log whose lines may have been reversed.
#[derive(Default)]
struct Order {
    trend: Trend,
    /// Its statements of several lines.
    at_risk: Losses,
}

impl<'a> Records<'a> {
    pub fn new(stream: &'a Stream, control: &'a Control) -> Self {
        Self {
            text: &stream.text,
            rest: &stream.text,
            locator: stream.locator(),
            control,
            process_place: ProcessPlace::learn(&stream.text, stream.is_of_one_process),
            tab_width: None,
            last_prefix: b"",
            order: Order::default(),
            count: 0,
            losses: Losses::default(),
        }
    }

    pub fn read(&mut self) -> Result<Option<Record<'a>>> {
        while !self.rest.is_empty() {
            self.control.check()?;
            let origin = self.locator.of(self.rest);
            // This is the rest of a statement whose first line is lost.
            if self.rest.starts_with(b"\t") {
                let line = self.take_line();
                self.pass_over(line, origin);
                continue;
            }
            let from_line = without_stray_bytes(self.rest);
            self.rest = from_line;
            let line = self.take_line();
            let record = if let Some(fields) = jsonlog::fields(line) {
                self.jsonlog(fields, origin)
            } else if let Some(head) = csvlog::head(line) {
                self.csvlog(&head, from_line, origin)
            } else {
                self.stderr(line, origin).map_err(|error| error.at(format_args!("line {}", origin.line)))?
            };
            if record.is_some() {
                self.count += 1;
                return Ok(record);
            }
        }
        if self.order.trend.direction().is_lt() {
            self.losses.merge(std::mem::take(&mut self.order.at_risk));
        }
        Ok(None)
    }

    /// With its line end, if it has one.
    fn take_line(&mut self) -> &'a [u8] {
        let line = first_line(self.rest);
        self.rest = &self.rest[line.len()..];
        line
    }

    fn pass_over(&mut self, line: &[u8], origin: Origin) {
        if is_truncated(line) {
            self.losses.add(Loss::Truncated, origin.line, b"");
        } else if has(line, "LOG: duration: ") || has_duration(line) && !has(line, "duration: ") {
            self.losses.add(Loss::Respaced, origin.line, line);
        } else if has_duration(line) {
            self.losses.add(Loss::Damaged, origin.line, line);
        }
    }

    fn jsonlog(&mut self, fields: jsonlog::Fields, origin: Origin) -> Option<Record<'a>> {
        // A log shipper may have moved the time into a field of its own.
        let stamp = match &fields.timestamp.0[..] {
            b"" => origin.time,
            time => Some(self.stamp_in_field(time, origin)?),
        };
        Some(Record {
            line: origin.line,
            stamp,
            has_assumed_year: false,
            process: FxBuildHasher.hash_one(&fields.pid),
            severity: Severity::of(&fields.error_severity.0),
            message: without_carriage_returns(fields.message.0).into(),
            ending: Ending::Whole,
            names: Names::Known(Client::new(&fields.user.0, &fields.dbname.0, &fields.application_name.0)),
        })
    }

    fn csvlog(&mut self, head: &csvlog::Head, from_line: &'a [u8], origin: Origin) -> Option<Record<'a>> {
        let Some(tail) = csvlog::tail(head, from_line) else {
            self.losses.add(Loss::Damaged, origin.line, from_line);
            return None;
        };
        self.rest = &from_line[tail.end..];
        self.take_line();
        if disguises::fills_a_cell(&tail.message) {
            self.losses.add(Loss::Truncated, origin.line, b"");
            return None;
        }
        Some(Record {
            line: origin.line,
            stamp: Some(self.stamp_in_field(head.time, origin)?),
            has_assumed_year: false,
            process: FxBuildHasher.hash_one(head.process),
            severity: Severity::of(head.severity),
            message: tail.message.into(),
            ending: Ending::Whole,
            names: Names::Known(tail.client),
        })
    }

    fn stamp_in_field(&mut self, time: &[u8], origin: Origin) -> Option<Stamp> {
        let stamp = stamp::whole(time);
        match stamp {
            None => self.losses.add(Loss::RewrittenTime, origin.line, time),
            Some(Stamp { zone: Zone::Unstated, .. }) => self.losses.add(Loss::Zoneless, origin.line, time),
            Some(_) => {}
        }
        stamp
    }

    fn stderr(&mut self, line: &'a [u8], origin: Origin) -> Result<Option<Record<'a>>> {
        let parts = split_at_label(line);
        let is_english = parts.is_some_and(|(_, severity, _)| severity != Severity::Translated);
        if !is_english {
            disguises::check_for_wrapper(self.last_prefix, line)?;
        }
        let Some((prefix, severity, message)) = parts.filter(|_| is_english || starts_stderr_record(line)) else {
            self.pass_over(line, origin);
            return Ok(None);
        };
        let mut message = Cow::Borrowed(without_sql_state(message));
        let is_statement = STATEMENT_STARTS.iter().any(|word| message.starts_with(word.as_bytes()));
        if is_statement {
            self.last_prefix = prefix;
        }
        self.take_further_lines(&mut message, stamp::leading(line).is_some())?;
        if let Some(loss) = self.loss_of(prefix, &message, is_statement)? {
            self.losses.add(loss, origin.line, line);
            return Ok(None);
        }
        let ending = if is_statement { self.ending_of(&message)? } else { Ending::Whole };
        match &mut message {
            Cow::Borrowed(text) => *text = without_line_end(text),
            Cow::Owned(text) => _ = text.pop_if(|byte| *byte == b'\n'),
        }
        let (stamp, rest_of_prefix) = stamp::in_prefix(prefix);
        if is_statement {
            self.order.note(stamp, origin, matches!(message, Cow::Owned(_)));
        }
        Ok(Some(Record {
            line: origin.line,
            stamp: stamp.or(origin.time),
            has_assumed_year: stamp.is_none() && origin.has_assumed_year,
            process: self.process_place.process_in(&rest_of_prefix),
            severity,
            message,
            ending,
            names: Names::InPrefix(prefix),
        }))
    }

    /// Why a message cannot be used.
    fn loss_of(&self, prefix: &[u8], message: &[u8], is_statement: bool) -> Result<Option<Loss>> {
        // The first record shows the form of the file. A later one may merely quote a log.
        let joined = disguises::check_for_joined_lines(message);
        if self.count == 0 {
            joined.clone()?;
        }
        Ok(if is_truncated(message) {
            Some(Loss::Truncated)
        } else if (is_statement || has_duration(message)) && disguises::opens_quote(prefix) {
            Some(Loss::Quoted)
        } else if joined.is_err()
            || is_statement && (disguises::has_escaped_lines(message) || disguises::runs_into_record(message))
        {
            Some(Loss::Escaped)
        } else {
            None
        })
    }

    /// The server indents a message's further lines by a tab. An editor may have turned that into spaces, or have
    /// trimmed it from a blank line.
    fn take_further_lines(&mut self, message: &mut Cow<[u8]>, starts_with_time: bool) -> Result<()> {
        // The AWS command ends each page with a blank line, and so the file too.
        let has_own_blank_lines = !self.text.ends_with(b"\n\n");
        // Some prefixes start with spaces, as `%8p` does. Otherwise, an indented record in a string is only quoted.
        let (mut is_in_string, mut counted) = (false, 0);
        loop {
            let (blank_lines, rest) = self.rest.split_at(self.rest.iter().take_while(|&&byte| byte == b'\n').count());
            self.rest = rest;
            if rest.starts_with(b" ") {
                is_in_string ^= memchr::memchr_iter(b'\'', &message[counted..]).count() % 2 == 1;
                counted = message.len();
            }
            let is_quoted = is_in_string && starts_with_time && !self.text.starts_with(b" ");
            let indent = match rest.first() {
                Some(b'\t') => 1,
                Some(b' ') if is_quoted || !starts_stderr_record(first_line(rest)) => {
                    disguises::check_for_wrapper(self.last_prefix, first_line(rest))?;
                    leading_spaces(rest).min(*self.tab_width.get_or_insert_with(|| tab_width(self.text)))
                }
                _ => return Ok(()),
            };
            if has_own_blank_lines {
                message.to_mut().extend(blank_lines);
            }
            message.to_mut().extend(&self.take_line()[indent..]);
        }
    }

    fn ending_of(&self, message: &[u8]) -> Result<Ending> {
        let next = first_line(without_stray_bytes(self.rest));
        if !message.ends_with(b"\n") {
            return Ok(Ending::Unfinished);
        }
        if next.trim_ascii().is_empty() || starts_record(next) {
            return Ok(Ending::Whole);
        }
        disguises::check_for_lost_sql(self.last_prefix, next)?;
        Ok(if starts_stderr_record(next) && !next.contains(&b'\t') { Ending::Whole } else { Ending::Interrupted })
    }
}

impl Order {
    fn note(&mut self, stamp: Option<Stamp>, origin: Origin, has_several_lines: bool) {
        self.trend.note(stamp);
        if has_several_lines {
            self.at_risk.add(Loss::Reversed, origin.line, b"");
        }
    }
}

/// The least that a further line is indented by.
fn tab_width(text: &[u8]) -> usize {
    let further = lines(text).filter(|line| line.starts_with(b" ") && !line.trim_ascii().is_empty());
    further.filter(|line| !starts_stderr_record(line)).map(leading_spaces).fold(WIDEST_TAB, usize::min)
}

fn is_truncated(text: &[u8]) -> bool {
    memchr::memchr(b'[', text).is_some() && (has(text, TRUNCATED) || has(text, TRUNCATED_BY_AGENT))
}

/// `log_error_verbosity = verbose` puts one before each message.
fn without_sql_state(message: &[u8]) -> &[u8] {
    message.strip_prefix(b"00000: ").unwrap_or(message)
}
