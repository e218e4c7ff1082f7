//! The times in a log.

use std::cmp::Ordering;
use std::ops::Range;

use chrono::NaiveDate;

use crate::problem::duration::{HOUR, MINUTE};
use crate::problem::{Micros, SECOND};

const DATE_AND_TIME: usize = "2024-01-31 18:00:00".len();
const EPOCH_DIGITS: usize = 10;
const LONGEST_ABBREVIATION: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp {
    /// What the server's clock showed, counted from 1970.
    pub wall_clock: Micros,
    pub zone: Zone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Zone {
    /// East of UTC.
    Offset(Micros),
    /// Padded with spaces. Only a database of time zones can say what it means.
    Abbreviation([u8; LONGEST_ABBREVIATION]),
    Unstated,
}

impl Stamp {
    /// Orders the times of one log. It is the instant itself only if the zone is an offset.
    pub fn ordinal(self) -> Micros {
        self.wall_clock - if let Zone::Offset(offset) = self.zone { offset } else { 0 }
    }
}

/// Whether a series of times mostly rises or falls.
#[derive(Default)]
pub struct Trend {
    last: Option<Micros>,
    /// How many more times it rose than it fell.
    rises: isize,
}

impl Trend {
    pub fn note(&mut self, time: Option<Stamp>) {
        if let Some(time) = time.map(Stamp::ordinal)
            && let Some(last) = self.last.replace(time)
        {
            self.rises += time.cmp(&last) as isize;
        }
    }

    pub fn direction(&self) -> Ordering {
        self.rises.cmp(&0)
    }
}

/// The time of a line, from anywhere in its prefix, and the prefix without its times.
///
/// A prefix may also have `%s`, the start of the session. That is never the later one.
pub fn in_prefix(prefix: &[u8]) -> (Option<Stamp>, Vec<u8>) {
    let (mut latest, mut rest, mut at) = (None::<(bool, Stamp)>, Vec::new(), 0);
    while let Some(&byte) = prefix.get(at) {
        let follows_digit = at > 0 && prefix[at - 1].is_ascii_digit();
        let as_epoch = if follows_digit { None } else { leading_epoch(&prefix[at..]) };
        let Some((stamp, length)) = as_epoch.or_else(|| leading(&prefix[at..])) else {
            rest.push(byte);
            at += 1;
            continue;
        };
        // Seconds since 1970 cannot be compared with a local time, but are never a session's start.
        let key = (as_epoch.is_some(), stamp.wall_clock);
        if latest.is_none_or(|(is_epoch, other)| key > (is_epoch, other.wall_clock)) {
            latest = Some((key.0, stamp));
        }
        at += length;
    }
    (latest.map(|(_, stamp)| stamp), rest)
}

/// The time that the text starts with, as `%m`, `%t` and RFC 3339 write it, and its length.
pub fn leading(text: &[u8]) -> Option<(Stamp, usize)> {
    let [_, _, _, _, b'-', _, _, b'-', _, _, b' ' | b'T', _, _, b':', _, _, b':', _, _, ..] = text else { return None };
    let field = |range: Range<usize>| number(&text[range]).map(|value| value as u32);
    let date = NaiveDate::from_ymd_opt(field(0..4)? as i32, field(5..7)?, field(8..10)?)?;
    let whole = date.and_hms_opt(field(11..13)?, field(14..16)?, field(17..19)?)?.and_utc().timestamp_micros();
    let (fraction, fraction_length) = fraction(&text[DATE_AND_TIME..]);
    let (zone, zone_length) = zone(&text[DATE_AND_TIME + fraction_length..]);
    Some((Stamp { wall_clock: whole + fraction, zone }, DATE_AND_TIME + fraction_length + zone_length))
}

/// A field that is all one time. `None` if a spreadsheet has written it in a way of its own, which may hide the day
/// or the seconds.
pub fn whole(field: &[u8]) -> Option<Stamp> {
    let time = field.trim_ascii();
    let is_of_12_hours = time.ends_with(b" AM") || time.ends_with(b" PM");
    leading(time).filter(|&(_, length)| length == time.len() && !is_of_12_hours).map(|(stamp, _)| stamp)
}

/// As `%n` writes it.
fn leading_epoch(text: &[u8]) -> Option<(Stamp, usize)> {
    let (fraction, length) = fraction(text.get(EPOCH_DIGITS..)?);
    let seconds = number(&text[..EPOCH_DIGITS]).filter(|_| length == ".123".len())?;
    Some((Stamp { wall_clock: seconds * SECOND + fraction, zone: Zone::Offset(0) }, EPOCH_DIGITS + length))
}

/// The value of at most 18 digits, with nothing else among them.
pub fn number(digits: &[u8]) -> Option<i64> {
    let is_number = (1..=18).contains(&digits.len()) && digits.iter().all(u8::is_ascii_digit);
    is_number.then(|| digits.iter().fold(0, |value, digit| 10 * value + i64::from(digit - b'0')))
}

pub fn leading_digits(text: &[u8]) -> &[u8] {
    &text[..text.iter().take_while(|byte| byte.is_ascii_digit()).count()]
}

/// Such as `.250`, and its length.
pub fn fraction(text: &[u8]) -> (Micros, usize) {
    let digits = text.strip_prefix(b".").map_or(&[][..], leading_digits);
    let significant = &digits[..digits.len().min(6)];
    number(significant).map_or((0, 0), |value| (value * 10_i64.pow(6 - significant.len() as u32), 1 + digits.len()))
}

fn zone(text: &[u8]) -> (Zone, usize) {
    let space = usize::from(text.starts_with(b" "));
    let text = &text[space..];
    if let Some((offset, length)) = offset(text) {
        return (Zone::Offset(offset), space + length);
    }
    // Guam's is the only abbreviation with a small letter.
    let capitals = text.iter().take(LONGEST_ABBREVIATION).take_while(|byte| byte.is_ascii_uppercase()).count();
    let length = if text.starts_with(b"ChST") { 4 } else { capitals };
    let zone = match &text[..length] {
        b"" => return (Zone::Unstated, 0),
        b"Z" | b"UTC" | b"GMT" => Zone::Offset(0),
        name => Zone::Abbreviation(std::array::from_fn(|index| name.get(index).copied().unwrap_or(b' '))),
    };
    (zone, space + length)
}

/// Such as `+03`, `-0330` or `+05:45`.
fn offset(text: &[u8]) -> Option<(Micros, usize)> {
    let [sign @ (b'+' | b'-'), rest @ ..] = text else { return None };
    let hours = number(rest.get(..2)?)?;
    // The prefix may go on with any digits, but zones differ only by quarters of an hour.
    let colon = usize::from(rest.get(2) == Some(&b':'));
    let digits = leading_digits(&rest[2 + colon..]);
    let minutes = number(digits).filter(|minutes| digits.len() == 2 && [0, 15, 30, 45].contains(minutes));
    let size = hours * HOUR + minutes.unwrap_or(0) * MINUTE;
    Some((if *sign == b'-' { -size } else { size }, if minutes.is_some() { 5 + colon } else { 3 }))
}
