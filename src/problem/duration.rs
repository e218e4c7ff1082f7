//! Durations as whole microseconds, read from and written as text.

use super::error::quoted;
use super::{Error, Result};

pub type Micros = i64;

pub const SECOND: Micros = 1_000_000;
pub const MINUTE: Micros = 60 * SECOND;
pub const HOUR: Micros = 60 * MINUTE;
pub const DAY: Micros = 24 * HOUR;
const MONTH: Micros = 30 * DAY;
/// Later than any real time, yet safe to add to one. The latency of what a VM type cannot run.
pub const NEVER: Micros = i64::MAX / 4;

pub const HINT: &str = "Write a duration like '250 ms', '95 s', '4 min' or '00:04:00'; a bare number is seconds.";

pub fn seconds(duration: Micros) -> f64 {
    duration as f64 / SECOND as f64
}

pub fn from_seconds(seconds: f64) -> Micros {
    scale(SECOND, seconds)
}

pub fn scale(duration: Micros, factor: f64) -> Micros {
    ((duration as f64 * factor).round() as Micros).clamp(-NEVER, NEVER)
}

pub fn unit(name: &str) -> Option<Micros> {
    Some(match name {
        "us" | "µs" | "μs" | "usec" | "usecs" | "microsecond" | "microseconds" => 1,
        "ms" | "msec" | "msecs" | "millis" | "millisecond" | "milliseconds" => 1_000,
        "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => MINUTE,
        "h" | "hr" | "hrs" | "hour" | "hours" => HOUR,
        "d" | "day" | "days" => DAY,
        "w" | "week" | "weeks" => 7 * DAY,
        "mon" | "mons" | "month" | "months" => MONTH,
        _ => return None,
    })
}

/// A duration, and the whole months and days in it. A calendar counts those, where `micros` has 30 days and 24 hours.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Span {
    pub micros: Micros,
    pub months: i32,
    pub days: i32,
}

impl Span {
    /// What is left without the months and the days.
    pub fn time(self) -> Micros {
        self.micros.saturating_sub((30 * i64::from(self.months) + i64::from(self.days)).saturating_mul(DAY))
    }
}

/// Reads seconds, amounts with units, clock times, and the styles PostgreSQL prints intervals in.
pub fn parse(text: &str) -> Result<Micros> {
    parse_in(text, SECOND)
}

/// As [`parse`], with a bare number counted in `bare_unit`.
pub fn parse_in(text: &str, bare_unit: Micros) -> Result<Micros> {
    parse_span(text, bare_unit).map(|span| span.micros)
}

/// As in PostgreSQL, a fraction of a month is days, and a fraction of a day is hours.
pub fn parse_span(text: &str, bare_unit: Micros) -> Result<Span> {
    let lower = text.trim().to_lowercase();
    let parts = match (number(&lower), lower.strip_prefix('p')) {
        (Some(amount), _) => Some(vec![(amount, bare_unit)]),
        (None, Some(iso)) if !iso.split('t').next().is_some_and(|date| date.contains('m')) => {
            parts_of(&iso.replacen('t', " ", 1))
        }
        _ => parts_of(lower.trim_start_matches('@')),
    };
    let (mut micros, mut months, mut days) = (0.0, 0.0, 0.0);
    for &(amount, unit) in parts.iter().flatten() {
        micros += amount * unit as f64;
        if unit == MONTH {
            months += amount.trunc();
            days += (30.0 * amount.fract()).trunc();
        } else if unit >= DAY {
            days += (amount * (unit / DAY) as f64).trunc();
        }
    }
    if parts.is_none_or(|parts| parts.is_empty()) || !micros.is_finite() {
        return Err(Error::invalid(format!("{} is not a duration", quoted(text)), HINT));
    }
    Ok(Span { micros: scale(1, micros), months: months as i32, days: days as i32 })
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|value: &f64| value.is_finite())
}

/// Each amount with its unit.
fn parts_of(text: &str) -> Option<Vec<(f64, Micros)>> {
    let (mut rest, mut parts) = (text.trim_start(), Vec::new());
    while !rest.is_empty() {
        let (amount, after) = split_while(rest, |c| c.is_ascii_digit() || "+-.:".contains(c));
        let (name, after) = split_while(after.trim_start(), char::is_alphabetic);
        parts.push(match amount.contains(':') {
            true if name.is_empty() => (clock_time(amount)?, 1),
            _ => (number(amount)?, unit(name)?),
        });
        rest = after.trim_start();
    }
    Some(parts)
}

fn split_while(text: &str, keep: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !keep(c)).unwrap_or(text.len()))
}

/// As in PostgreSQL, `1:30` is hours and minutes but `1:30.5` is minutes and seconds.
fn clock_time(text: &str) -> Option<f64> {
    let sign = if text.starts_with('-') { -1.0 } else { 1.0 };
    let fields: Vec<f64> =
        text.strip_prefix(['+', '-']).unwrap_or(text).split(':').map(number).collect::<Option<_>>()?;
    let units: &[Micros] = match fields.len() {
        2 if text.contains('.') => &[MINUTE, SECOND],
        2 | 3 => &[HOUR, MINUTE, SECOND],
        _ => return None,
    };
    let in_range = fields[0] >= 0.0 && fields[1..].iter().all(|field| (0.0..60.0).contains(field));
    in_range.then(|| sign * fields.iter().zip(units).map(|(field, &unit)| field * unit as f64).sum::<f64>())
}

/// Exact and readable, like `1 h 5 min 2.5 s`. Both [`parse`] and PostgreSQL read it back.
pub fn format(duration: Micros) -> String {
    let size = duration.saturating_abs();
    let sign = if duration < 0 { "-" } else { "" };
    if (1..SECOND).contains(&size) {
        return format!("{sign}{} ms", size as f64 / 1e3);
    }
    let parts = [((size / HOUR) as f64, "h"), ((size % HOUR / MINUTE) as f64, "min"), (seconds(size % MINUTE), "s")];
    let shown: Vec<String> =
        parts.iter().filter(|part| part.0 > 0.0).map(|(amount, unit)| format!("{sign}{amount} {unit}")).collect();
    if shown.is_empty() { "0 s".into() } else { shown.join(" ") }
}

/// For a reader who wants only its size, like `6.9 days` or `42 s`.
pub fn roughly(duration: Micros) -> String {
    let units = [(DAY, "days"), (HOUR, "h"), (MINUTE, "min"), (SECOND, "s")];
    let (unit, name) = units.into_iter().find(|(unit, _)| duration >= 2 * unit).unwrap_or((1000, "ms"));
    let amount = duration as f64 / unit as f64;
    format!("{} {name}", if amount < 10.0 { (10.0 * amount).round() / 10.0 } else { amount.round() })
}

/// Rounded to `digits` significant decimal digits.
pub fn rounded(duration: Micros, digits: u32) -> Micros {
    let step = 10_i64.pow((duration.unsigned_abs().max(1).ilog10() + 1).saturating_sub(digits));
    (duration + duration.signum() * step / 2) / step * step
}
