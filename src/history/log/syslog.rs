//! Rewrites a log that went through syslog as the server would have written it to stderr.
//!
//! A line reads `Feb 10 23:15:39 host postgres[10819]: [7-2] TEXT`. The server sends each line of a message by itself,
//! and cuts long ones into pieces, so this is the second piece of that process's seventh message. The pieces of
//! different processes can be mixed.

use chrono::{DateTime, Datelike, NaiveDate};
use rustc_hash::FxHashMap;

use super::records::split_at_label;
use super::stamp::{self, leading_digits, number};
use crate::problem::duration::DAY;
use crate::problem::error::Warning;
use crate::problem::limits::check_memory;
use crate::problem::{Control, Micros, Result};

const MONTHS: [&[u8]; 12] =
    [b"Jan", b"Feb", b"Mar", b"Apr", b"May", b"Jun", b"Jul", b"Aug", b"Sep", b"Oct", b"Nov", b"Dec"];
const TRADITIONAL_TIME: usize = "Feb 10 23:15:39".len();
/// A file may start with a cut line, or with a remark of the program that printed it.
const LINES_TO_JUDGE_BY: usize = 5;
/// The last February 29 is never further back.
const YEARS_TO_TRY: i32 = 9;

struct Piece<'a> {
    time: &'a [u8],
    /// The host, the program and its process.
    sender: &'a [u8],
    is_first: bool,
    text: &'a [u8],
}

pub fn is_syslog(text: &[u8]) -> bool {
    lines(text).take(LINES_TO_JUDGE_BY).any(|line| piece(line).is_some())
}

pub fn as_stderr(text: &[u8], now: Micros, warnings: &mut Vec<Warning>, control: &Control) -> Result<Vec<u8>> {
    check_memory((2 * size_of::<Vec<u8>>() * memchr::memchr_iter(b'\n', text).count() + 2 * text.len()) as u64)?;
    let (mut messages, mut last_of) = (Vec::<Vec<u8>>::new(), FxHashMap::<&[u8], usize>::default());
    let mut has_assumed_year = false;
    for line in lines(text) {
        control.check()?;
        let Some(Piece { time, sender, is_first, text }) = piece(line) else {
            // A log of another format may have been joined to it.
            messages.push(line.into());
            continue;
        };
        let next_line = text.strip_prefix(b"\t").or(text.strip_prefix(b"#011"));
        if next_line.is_some() || !is_first {
            if let Some(&last) = last_of.get(sender) {
                messages[last].extend(if next_line.is_some() { &b"\n\t"[..] } else { b"" });
                push_unescaped(&mut messages[last], next_line.unwrap_or(text));
            }
            continue;
        }
        // Other programs write to the same file.
        let Some((prefix, ..)) = split_at_label(text) else { continue };
        let mut message = Vec::new();
        if stamp::in_prefix(prefix).0.is_none() {
            let with_year = with_year(time, now);
            has_assumed_year |= with_year.is_some();
            message.extend(with_year.as_deref().unwrap_or(time));
        }
        message.extend([b" ", sender, b" "].concat());
        push_unescaped(&mut message, text);
        last_of.insert(sender, messages.len());
        messages.push(message);
    }
    if has_assumed_year {
        warnings.push(Warning {
            message: "syslog's times have no year, so each was taken to lie in the past twelve months".into(),
            hint: "Put %m in log_line_prefix to have the server's own times used.",
        });
    }
    Ok(messages.join(&b'\n'))
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n').map(|line| line.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(line))
}

fn piece(line: &[u8]) -> Option<Piece<'_>> {
    let time_length = match line {
        [_, _, _, b' ', _, _, b' ', _, _, b':', _, _, b':', _, _, ..] if MONTHS.contains(&&line[..3]) => {
            TRADITIONAL_TIME
        }
        [_, _, _, _, _, _, _, _, _, _, b'T', ..] => stamp::leading(line)?.1,
        _ => return None,
    };
    let (time, rest) = line.split_at(time_length);
    let end = memchr::memmem::find(rest, b"]: ")?;
    let (sender, text) = (rest[..=end].trim_ascii(), &rest[end + 3..]);
    if sender.iter().filter(|&&byte| byte == b' ').count() != 1 {
        return None;
    }
    let (piece_number, text) = numbered(text).unwrap_or((1, text));
    Some(Piece { time, sender, is_first: piece_number == 1, text })
}

/// Takes off `[7-2] `, or the `[2] ` that is left with `syslog_sequence_numbers` off. A message that is not split has
/// only its sequence number, which is told from a piece's by the label that follows.
fn numbered(text: &[u8]) -> Option<(i64, &[u8])> {
    let inside = text.strip_prefix(b"[")?;
    let first = leading_digits(inside);
    let Some(after_dash) = inside[first.len()..].strip_prefix(b"-") else {
        let rest = inside[first.len()..].strip_prefix(b"] ")?;
        return Some((if split_at_label(rest).is_some() { 1 } else { number(first)? }, rest));
    };
    let second = leading_digits(after_dash);
    Some((number(second)?, after_dash[second.len()..].strip_prefix(b"] ")?))
}

/// rsyslog writes a control character as `#` and its octal code. These are the ones that SQL has.
fn push_unescaped(message: &mut Vec<u8>, mut text: &[u8]) {
    while let Some(at) = memchr::memchr(b'#', text) {
        message.extend(&text[..at]);
        let (replacement, length): (&[u8], _) = match &text[at..] {
            [_, b'0', b'1', b'1', ..] => (b"\t", 4),
            [_, b'0', b'1', b'2', b'#', b'0', b'1', b'1', ..] => (b"\n", 4),
            [_, b'0', b'1', b'5', ..] => (b"", 4),
            _ => (b"#", 1),
        };
        message.extend(replacement);
        text = &text[at + length..];
    }
    message.extend(text);
}

/// A traditional time as `%t` would write it; `None` for any other.
fn with_year(time: &[u8], now: Micros) -> Option<Vec<u8>> {
    let month = MONTHS.iter().position(|month| time.starts_with(month))? as u32 + 1;
    let day = number(time[4..6].trim_ascii())? as u32;
    // The server's zone may be ahead of UTC.
    let latest = DateTime::from_timestamp_micros(now + DAY)?.date_naive();
    let mut dates = (0..YEARS_TO_TRY).filter_map(|back| NaiveDate::from_ymd_opt(latest.year() - back, month, day));
    let date = dates.find(|&date| date <= latest)?;
    Some([date.to_string().as_bytes(), &time[6..]].concat())
}
