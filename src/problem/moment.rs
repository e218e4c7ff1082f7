//! Points in time in a workload: a duration from its start, or a timestamp.
//!
//! Whatever reads as a duration is one. A bare number too large for that is seconds since 1970.
//! Anything else goes to the host as a timestamp, but only if no setting could change which date it is.

use super::duration::{self, DAY};
use super::error::quoted;
use super::limits::LONGEST_DURATION;
use super::{Error, Host, Micros, Result, SECOND};

const HINT: &str = "Write a duration like '30 s', a timestamp like '2024-01-31 18:00:00+00', or seconds since 1970.";
/// As seconds this is the year 2286, and as milliseconds it is April 1970.
const EPOCH_SECONDS_END: Micros = 10_000_000_000 * SECOND;
const MONTHS: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moment {
    AfterStart(Micros),
    /// Since 1970 began in UTC.
    Timestamp(Micros),
}

impl Moment {
    pub fn parse(text: &str, host: &dyn Host) -> Result<Self> {
        let text = text.trim();
        let Ok(micros) = duration::parse(text) else { return timestamp(text, host).map(Self::Timestamp) };
        if micros <= LONGEST_DURATION || text.parse::<f64>().is_err() {
            Ok(Self::AfterStart(micros))
        } else if micros < EPOCH_SECONDS_END {
            Ok(Self::Timestamp(micros))
        } else {
            Err(Error::invalid(
                format!("{} is ambiguous: it could count milliseconds or a smaller unit since 1970", quoted(text)),
                "Give seconds since 1970: divide milliseconds by 1000.0, and microseconds by 1000000.0.",
            ))
        }
    }

    pub fn since_1970(self) -> Option<Micros> {
        if let Self::Timestamp(time) = self { Some(time) } else { None }
    }

    /// The time of each from the start. Timestamps count from the earliest.
    pub fn offsets(moments: &[Self]) -> Result<Vec<Micros>> {
        let is_timestamp = |moment: &Self| matches!(moment, Self::Timestamp(_));
        let times = moments.iter().map(|&(Self::AfterStart(time) | Self::Timestamp(time))| time);
        if let Some(first) = times.clone().next().filter(|_| times.clone().all(is_compact_date)) {
            return Err(Error::invalid(
                format!("{} is ambiguous: it could be seconds, or a date without its hyphens", first / SECOND),
                "Write dates like '2024-01-31 18:00', and durations in another unit, like '234 days'.",
            ));
        }
        let Some(stamped) = moments.iter().position(is_timestamp) else { return Ok(times.collect()) };
        if let Some(other) = moments.iter().position(|moment| !is_timestamp(moment)) {
            return Err(Error::invalid(
                format!(
                    "durations and timestamps cannot be mixed: entry {} has a duration, and entry {} a timestamp",
                    other + 1,
                    stamped + 1
                ),
                "Give every entry a timestamp, or every entry its time since the start.",
            ));
        }
        let earliest = times.clone().min().unwrap_or(0);
        let offsets: Vec<Micros> = times.map(|time| time.saturating_sub(earliest)).collect();
        if let Some(late) = offsets.iter().position(|&offset| offset > LONGEST_DURATION) {
            return Err(Error::invalid(
                format!("entry {} is more than {} days after the earliest", late + 1, LONGEST_DURATION / DAY),
                "Look for a mistyped year, or a date that stands for a missing one.",
            ));
        }
        Ok(offsets)
    }
}

/// Whether a number of seconds is also a date of this century, as in 20240131 or 2024013118.
fn is_compact_date(time: Micros) -> bool {
    let digits = time / SECOND;
    let (date, hour) = if digits >= 1_000_000_000 { (digits / 100, digits % 100) } else { (digits, 0) };
    let (year, month, day) = (date / 10_000, date / 100 % 100, date % 100);
    time % SECOND == 0
        && (2000..2100).contains(&year)
        && (1..=12).contains(&month)
        && (1..=31).contains(&day)
        && hour < 24
}

fn timestamp(text: &str, host: &dyn Host) -> Result<Micros> {
    let numbers: Vec<&str> = text.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty()).collect();
    let is_year_first = numbers.first().is_some_and(|first| [4, 8].contains(&first.len()) && text.starts_with(first));
    let names_month = text
        .split(|c: char| !c.is_ascii_alphabetic())
        .any(|word| word.get(..3).is_some_and(|start| MONTHS.contains(&start.to_ascii_lowercase().as_str())));
    let has_full_year = text.split([' ', ',', '-', '/']).any(|word| word.len() == 4 && word.parse::<u16>().is_ok());
    let time = if is_year_first {
        // ISO 8601 allows a comma before the fraction of a second, and PostgreSQL does not.
        host.timestamp(&text.replacen(',', if text.contains(", ") { "" } else { "." }, 1))
    } else if names_month && has_full_year {
        host.timestamp(text)
    } else if (names_month && numbers.len() >= 2) || text.split(' ').any(is_date_in_numbers) {
        return Err(Error::invalid(
            format!("{} is ambiguous: its day, month and year could be read in more than one order", quoted(text)),
            "Put the year first, as in '2024-01-31 18:00:00', or convert the text with to_timestamp().",
        ));
    } else {
        None
    };
    time.ok_or_else(|| Error::invalid(format!("{} is not a duration or a timestamp", quoted(text)), HINT))
}

fn is_date_in_numbers(word: &str) -> bool {
    word.split(['/', '.', '-']).take_while(|field| field.starts_with(|c: char| c.is_ascii_digit())).count() >= 3
}
