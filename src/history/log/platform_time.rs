//! The times that platforms give to a log's lines. They order the lines, and date those that the server has not.

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime};

use super::stamp::{self, Stamp, Zone, leading_digits, number};
use crate::problem::duration::DAY;
use crate::problem::{Micros, SECOND};

const MONTHS: [&[u8]; 12] =
    [b"Jan", b"Feb", b"Mar", b"Apr", b"May", b"Jun", b"Jul", b"Aug", b"Sep", b"Oct", b"Nov", b"Dec"];
const WEEKDAYS: [&[u8]; 7] = [b"Mon ", b"Tue ", b"Wed ", b"Thu ", b"Fri ", b"Sat ", b"Sun "];
/// The last February 29 is never further back.
const YEARS_TO_TRY: i32 = 9;

/// The whole text as a time with a `T` in it.
pub fn rfc_3339(text: &[u8]) -> Option<Stamp> {
    in_field(text).filter(|_| text.get("2026-03-02".len()) == Some(&b'T'))
}

/// A date and a time, or else seconds, milliseconds, microseconds or nanoseconds since 1970. AWS leaves out its zone,
/// which is UTC.
pub fn in_field(text: &[u8]) -> Option<Stamp> {
    let utc = Zone::Offset(0);
    if let Some((stamp, _)) = stamp::leading(text).filter(|&(_, length)| length == text.len()) {
        return Some(if stamp.zone == Zone::Unstated { Stamp { zone: utc, ..stamp } } else { stamp });
    }
    // Azure's portal writes the browser's local form. Only the American one has these capitals, and so a known order.
    if text.ends_with(b" AM") || text.ends_with(b" PM") {
        let time = NaiveDateTime::parse_from_str(str::from_utf8(text).ok()?, "%m/%d/%Y, %I:%M:%S%.f %p").ok()?;
        return Some(Stamp { wall_clock: time.and_utc().timestamp_micros(), zone: utc });
    }
    let whole = leading_digits(text);
    let (fraction, fraction_length) = stamp::fraction(&text[whole.len()..]);
    let wall_clock = match whole.len() {
        10 => number(whole)? * SECOND + fraction,
        13 => number(whole)? * 1000,
        16 | 19 => number(&whole[..16])?,
        _ => return None,
    };
    (whole.len() + fraction_length == text.len()).then_some(Stamp { wall_clock, zone: utc })
}

/// The time that starts a line of syslog or of `journalctl`.
pub struct SyslogTime<'a> {
    /// `None` if it counts from the machine's start.
    pub time: Option<Stamp>,
    pub has_assumed_year: bool,
    pub rest: &'a [u8],
}

impl<'a> SyslogTime<'a> {
    pub fn leading(line: &'a [u8], now: Micros) -> Option<Self> {
        let until = |end: usize, time| Some(Self { time, has_assumed_year: false, rest: &line[end..] });
        if let [_, _, _, b' ', _, _, b' ', _, _, b':', _, _, b':', _, _, ..] = line {
            return Self::without_year(line, now);
        }
        if let Some(dated) = WEEKDAYS.iter().find_map(|day| line.strip_prefix(*day)) {
            let (time, length) = stamp::leading(dated)?;
            return until(line.len() - dated.len() + length, Some(time));
        }
        if let Some(inside) = line.strip_prefix(b"[") {
            let length = inside.iter().take_while(|byte| byte.is_ascii_digit() || b" .<>*".contains(byte)).count();
            let is_uptime = inside.get(length) == Some(&b']') && inside[..length].contains(&b'.');
            return until(length + 1 + usize::from(is_uptime), None).filter(|_| is_uptime);
        }
        let word = line.split(|&byte| byte == b' ').next()?;
        // The server's `%n` has only three decimals.
        let is_since_1970 = word.len() == "1772416830.250123".len();
        until(word.len(), Some(if is_since_1970 { in_field(word) } else { rfc_3339(word) }?))
    }

    /// Takes a time such as `Mar  2 02:00:30` to lie in the past twelve months.
    fn without_year(line: &'a [u8], now: Micros) -> Option<Self> {
        let month = MONTHS.iter().position(|month| line.starts_with(month))? as u32 + 1;
        let field = |start: usize| number(line[start..start + 2].trim_ascii()).map(|value| value as u32);
        let day = field(4)?;
        // The server's zone may be ahead of UTC.
        let latest = DateTime::from_timestamp_micros(now + DAY)?.date_naive();
        let mut dates = (0..YEARS_TO_TRY).filter_map(|back| NaiveDate::from_ymd_opt(latest.year() - back, month, day));
        let whole = dates.find(|&date| date <= latest)?.and_hms_opt(field(7)?, field(10)?, field(13)?)?;
        let rest = &line["Mar  2 02:00:30".len()..];
        let (fraction, length) = stamp::fraction(rest);
        let time = Stamp { wall_clock: whole.and_utc().timestamp_micros() + fraction, zone: Zone::Unstated };
        Some(Self { time: Some(time), has_assumed_year: true, rest: &rest[length..] })
    }
}
