//! Takes off what a platform writes before each line.
//!
//! | form | a line starts with |
//! |---|---|
//! | syslog, journalctl | `Mar  2 02:00:30 host postgres[101]: `, with the time in any of their styles |
//! | Heroku | `2026-03-02T02:00:30+00:00 app[postgres.101]: ` |
//! | RFC 5424, Heroku's drains | `<134>1 2026-03-02T02:00:30Z host postgres 101 - ` |
//! | a container's file (CRI) | `2026-03-02T02:00:30.250123456Z stderr F `, or `P` for a part of a line |
//! | `aws logs tail` | `2026-03-02T02:00:30.250000+00:00 stream ` |
//! | `docker logs -t`, `kubectl logs --timestamps`, CloudWatch's export to S3 | `2026-03-02T02:00:30.250Z ` |
//! | Compose, `kubectl logs --prefix` | `db-1  \| `, `[pod/db-1/postgres] ` |
//!
//! The server's own times have no `T`, so they are never taken for one of these.

use std::borrow::Cow;
use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::Unwrapping;
use crate::history::log::lines::{
    LONGEST_PREFIX, TRUNCATED, has_duration, leading_spaces, lines, starts_record, without_line_end,
    without_stray_bytes,
};
use crate::history::log::losses::Loss;
use crate::history::log::platform_time::{self, SyslogTime};
use crate::history::log::prefix::prefix_of;
use crate::history::log::stamp::{self, Stamp, leading_digits};
use crate::history::log::stream::{Origin, Sender, Stream, Streams};
use crate::problem::{Micros, Result};

/// Docker stores a longer line in parts, and `docker logs -t` puts a time before each.
const DOCKER_PART_BYTES: usize = 16 * 1024;
/// How journald, Heroku and rsyslog start to say that they have dropped lines.
const DROP_NOTICES: [&str; 3] = ["Suppressed ", "Error L10 ", "imuxsock lost "];

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Container,
    Syslog,
    Tail,
    Time,
    Name,
}

#[derive(Default)]
struct Headed<'a> {
    time: Option<Stamp>,
    has_assumed_year: bool,
    sender: &'a [u8],
    is_part: bool,
    text: &'a [u8],
}

impl Form {
    pub fn of(line: &[u8]) -> Option<Self> {
        let forms = [Self::Container, Self::Syslog, Self::Tail, Self::Time, Self::Name];
        forms.into_iter().find(|form| form.split(without_line_end(line), 0).is_some())
    }

    fn split(self, line: &[u8], now: Micros) -> Option<Headed<'_>> {
        match self {
            Self::Syslog => rfc_5424(line).or_else(|| syslog(line, now)),
            Self::Name => name(line),
            Self::Time => timed(line),
            Self::Tail => {
                // CloudWatch counts milliseconds, which this command prints as microseconds, or not at all if none.
                let time = word(line)?.0.strip_suffix(b"+00:00")?;
                let is_of_tail = time.ends_with(b"000") && time.len() == 26 || !time.contains(&b'.');
                let headed = timed(line).filter(|headed| is_of_tail && stamp::leading(headed.text).is_none())?;
                let (sender, text) = word(headed.text)?;
                Some(Headed { sender, text, ..headed })
            }
            Self::Container => {
                let headed = timed(line)?;
                let (sender, rest) = word(headed.text).filter(|(name, _)| matches!(*name, b"stdout" | b"stderr"))?;
                let (tag, text) =
                    word(rest).filter(|(tag, _)| matches!(tag, [b'F' | b'P'] | [b'F' | b'P', b':', ..]))?;
                Some(Headed { sender, is_part: tag[0] == b'P', text, ..headed })
            }
        }
    }
}

pub fn unwrap(form: Form, stream: &Stream, work: &mut Unwrapping) -> Result<Vec<Stream>> {
    let (mut streams, mut locator, mut header_width) = (Streams::default(), stream.locator(), 0);
    for line in lines(&stream.text) {
        work.control.check()?;
        let outer = locator.of(line);
        let is_indented = matches!(line, [b'\t' | b' ', ..]);
        let bare = without_line_end(if is_indented { line } else { without_stray_bytes(line) });
        let Some(headed) = form.split(bare, work.now) else {
            if form == Form::Syslog && is_remark(bare) {
                continue;
            }
            if !is_indented && starts_record(bare) {
                // A log of another form has been joined to it.
                streams.add_part(Sender::default(), outer, line);
            } else {
                // journalctl puts spaces in place of the header when one entry has several lines.
                let is_aligned = form == Form::Syslog && leading_spaces(line) >= header_width;
                streams.extend_last(outer, if is_aligned { &line[header_width..] } else { line });
            }
            continue;
        };
        header_width = bare.len() - headed.text.len();
        let origin = match headed.time {
            Some(_) => Origin { time: headed.time, has_assumed_year: headed.has_assumed_year, ..outer },
            None => outer,
        };
        let sender = Sender { id: FxBuildHasher.hash_one(headed.sender), is_process: form == Form::Syslog };
        if form == Form::Syslog && DROP_NOTICES.iter().any(|notice| headed.text.starts_with(notice.as_bytes())) {
            work.losses.add(Loss::Dropped, outer.line, headed.text);
        }
        let text = match form {
            Form::Syslog if headed.text.starts_with(b"[") && headed.text.ends_with(b" blob data]") => TRUNCATED.into(),
            Form::Syslog => unescaped(headed.text),
            Form::Time => without_inner_times(headed.text),
            _ => headed.text.into(),
        };
        if headed.is_part {
            streams.add_part(sender, origin, &text);
        } else {
            streams.add_line(sender, origin, &text);
        }
    }
    Ok(streams.finish())
}

/// The first word, and what follows the one space after it.
fn word(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (word, rest) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_graphic()).count());
    let rest = if rest.is_empty() { rest } else { rest.strip_prefix(b" ")? };
    (!word.is_empty()).then_some((word, rest))
}

fn timed(line: &[u8]) -> Option<Headed<'_>> {
    let (time, text) = word(line)?;
    Some(Headed { time: Some(platform_time::rfc_3339(time)?), text, ..Headed::default() })
}

fn name(line: &[u8]) -> Option<Headed<'_>> {
    let (sender, rest) = word(line)?;
    if sender.starts_with(b"[pod/") && sender.ends_with(b"]") {
        return Some(Headed { sender, text: rest, ..Headed::default() });
    }
    let is_name = sender[0].is_ascii_alphabetic()
        && sender.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.@".contains(byte));
    let (_, text) = word(&rest[leading_spaces(rest)..]).filter(|(bar, _)| is_name && *bar == b"|")?;
    Some(Headed { sender, text, ..Headed::default() })
}

fn syslog(line: &[u8], now: Micros) -> Option<Headed<'_>> {
    let SyslogTime { time, has_assumed_year, rest } = SyslogTime::leading(after_priority(line).unwrap_or(line), now)?;
    let rest = rest.strip_prefix(b" ")?;
    let (first, after_first) = word(rest)?;
    let (program, text) = if first.ends_with(b"]:") { (first, after_first) } else { word(after_first)? };
    let is_label = prefix_of(&rest[..rest.len().min(rest.len() - text.len() + 1)]).is_some();
    let is_program = program[0].is_ascii_alphabetic() && program.ends_with(b":") && !is_label;
    let sender = &rest[..rest.len() - text.len()];
    is_program.then_some(Headed { time, has_assumed_year, sender: sender.trim_ascii_end(), is_part: false, text })
}

fn rfc_5424(line: &[u8]) -> Option<Headed<'_>> {
    // A stream puts each message's length before it.
    let line = line[leading_digits(line).len()..].trim_ascii_start();
    let headed = timed(after_priority(line)?.strip_prefix(b"1 ")?)?;
    let (_host, rest) = word(headed.text)?;
    let (_program, rest) = word(rest)?;
    let (_process, rest) = word(rest)?;
    let sender = &headed.text[..headed.text.len() - rest.len()];
    let (_kind, rest) = word(rest)?;
    // Heroku leaves out the structured data, even the dash that stands for none.
    let data_length = memchr::memmem::find(rest, b"\"] ").filter(|_| is_structured_data(rest)).map_or(0, |at| at + 3);
    Some(Headed { sender, text: rest.strip_prefix(b"- ").unwrap_or(&rest[data_length..]), ..headed })
}

/// Such as `[timeQuality tzKnown="1"]`.
fn is_structured_data(text: &[u8]) -> bool {
    word(text)
        .is_some_and(|(id, _)| matches!(id, [b'[', first, .., last] if first.is_ascii_alphabetic() && *last != b']'))
}

fn after_priority(line: &[u8]) -> Option<&[u8]> {
    let inside = line.strip_prefix(b"<")?;
    inside[leading_digits(inside).len()..].strip_prefix(b">")
}

/// Such as journalctl's `-- Boot 1f3c --`, and syslog's `Mar  2 02:00:30 host -- MARK --`.
fn is_remark(line: &[u8]) -> bool {
    let is_of_syslog = SyslogTime::leading(line, 0).is_some() && !starts_record(line) && !has_duration(line);
    is_of_syslog || line.starts_with(b"-- ") && line.ends_with(b" --")
}

/// rsyslog writes a control character as `#` and its octal code. These are the ones that SQL has.
fn unescaped(mut text: &[u8]) -> Cow<'_, [u8]> {
    if memchr::memchr(b'#', text).is_none() {
        return text.into();
    }
    let starts_line = |rest: &[u8]| {
        let start = rest[..rest.len().min(LONGEST_PREFIX)].split(|&byte| byte == b'#').next().unwrap_or_default();
        rest.is_empty() || rest.starts_with(b"#011") || prefix_of(start).is_some()
    };
    let mut plain = Vec::new();
    while let Some(at) = memchr::memchr(b'#', text) {
        plain.extend(&text[..at]);
        let (replacement, length): (&[u8], _) = match &text[at..] {
            [_, b'0', b'1', b'1', ..] => (b"\t", 4),
            [_, b'0', b'1', b'2', rest @ ..] if starts_line(rest) => (b"\n", 4),
            [_, b'0', b'1', b'5'] | [_, b'0', b'1', b'5', b'#', ..] => (b"", 4),
            _ => (b"#", 1),
        };
        plain.extend(replacement);
        text = &text[at + length..];
    }
    plain.extend(text);
    plain.into()
}

fn without_inner_times(mut text: &[u8]) -> Cow<'_, [u8]> {
    let mut joined = Vec::new();
    while let Some(next) = text.get(DOCKER_PART_BYTES..).and_then(timed) {
        joined.extend(&text[..DOCKER_PART_BYTES]);
        text = next.text;
    }
    if joined.is_empty() { text.into() } else { [&joined, text].concat().into() }
}
