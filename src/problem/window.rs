//! Hours of the week on the local clock, such as `Mon-Fri 09:00-12:00`, `Sat,Sun` or `22:00-06:00`.

use std::ops::Range;
use std::str::FromStr;

use super::calendar::{Calendar, DAY_NAMES, MINUTES_A_DAY, MINUTES_AN_HOUR, Minute, day_of, weekday};
use super::error::quoted;
use super::{Error, Micros, Result};

const HINT: &str = "Write a window like 'Mon-Fri 09:00-12:00', 'Sat,Sun', '22:00-06:00' or 'Mon-Fri except holidays'.";
const EXCEPT_HOLIDAYS: &str = "except holidays";

#[derive(Clone, Debug, PartialEq)]
pub struct Window {
    /// As it was written.
    pub text: String,
    /// The days on which it opens, from Monday.
    days: [bool; 7],
    /// Minutes since that day's midnight. It may close on the next day.
    hours: Range<Minute>,
    skips_holidays: bool,
}

impl Window {
    /// The opening that holds this time, or else the next one.
    pub fn opening(&self, time: Micros, calendar: &Calendar) -> Range<Micros> {
        let mut day = day_of(calendar.local(calendar.minute_at(time))) - 1;
        loop {
            let at = |minute: Minute| calendar.time_of(calendar.utc(day * MINUTES_A_DAY + minute));
            let is_skipped = self.skips_holidays && calendar.holidays.contains(&day);
            if self.days[weekday(day)] && !is_skipped && at(self.hours.end) > time.max(at(self.hours.start)) {
                return at(self.hours.start)..at(self.hours.end);
            }
            day += 1;
        }
    }
}

impl FromStr for Window {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse(text).map_err(|why| Error::invalid(format!("{} is not a window: {why}", quoted(text)), HINT))
    }
}

fn parse(written: &str) -> std::result::Result<Window, String> {
    // Documents and `wisedb.rhythms` write ranges with longer dashes.
    let text = written.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase().replace(['–', '—'], "-");
    let rest = text.strip_suffix(EXCEPT_HOLIDAYS).unwrap_or(&text);
    let (days, hours) = rest.split_at(rest.find(|c: char| c.is_ascii_digit()).unwrap_or(rest.len()));
    if text.is_empty() {
        return Err("it is empty".into());
    }
    Ok(Window {
        text: written.into(),
        days: if days.is_empty() { [true; 7] } else { parse_days(days)? },
        hours: if hours.is_empty() { 0..MINUTES_A_DAY } else { parse_hours(hours)? },
        skips_holidays: rest.len() < text.len(),
    })
}

fn parse_days(text: &str) -> std::result::Result<[bool; 7], String> {
    let day = |name: &str| {
        let name = name.trim();
        let is_it = |full: &&str| name.len() >= 3 && full.to_lowercase().starts_with(name);
        DAY_NAMES.iter().position(is_it).ok_or_else(|| format!("{} is not a day of the week", quoted(name)))
    };
    let mut days = [false; 7];
    for range in text.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last) = (day(first)?, day(last)?);
        for later in 0..=(last + 7 - first) % 7 {
            days[(first + later) % 7] = true;
        }
    }
    Ok(days)
}

fn parse_hours(text: &str) -> std::result::Result<Range<Minute>, String> {
    let (start, end) = text.split_once('-').ok_or("its hours need a start and an end")?;
    let (start, end) = (parse_time(start.trim())?, parse_time(end.trim())?);
    if start == end || start == MINUTES_A_DAY {
        return Err("it must start before 24:00, and end at another time".into());
    }
    Ok(start..if end < start { end + MINUTES_A_DAY } else { end })
}

fn parse_time(text: &str) -> std::result::Result<Minute, String> {
    let number = |digits: &str, least: usize| {
        let is_plain = (least..=2).contains(&digits.len()) && digits.bytes().all(|digit| digit.is_ascii_digit());
        digits.parse::<Minute>().ok().filter(|_| is_plain)
    };
    match text.split_once(':').and_then(|(hour, minute)| number(hour, 1).zip(number(minute, 2))) {
        Some((hour @ 0..24, minute @ 0..60) | (hour @ 24, minute @ 0)) => Ok(hour * MINUTES_AN_HOUR + minute),
        _ => Err(format!("{} is not a time from 00:00 to 24:00", quoted(text))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::duration::HOUR;

    /// In hours since Monday's midnight.
    fn opening(window: &str, hour: Micros, calendar: &Calendar) -> (Micros, Micros) {
        let opening = window.parse::<Window>().unwrap().opening(hour * HOUR, calendar);
        (opening.start / HOUR, opening.end / HOUR)
    }

    #[test]
    fn a_window_opens_on_its_days_and_may_close_on_the_next() {
        let mut calendar = Calendar::default();
        assert_eq!(opening("Mon-Fri 09:00-12:00", 10, &calendar), (9, 12));
        assert_eq!(opening("mon – friday  9:00 – 12:00", 108, &calendar), (177, 180));
        assert_eq!(opening("Sat,Sun", 0, &calendar), (120, 144));
        assert_eq!(opening("Sat-Mon", 24, &calendar), (120, 144));
        assert_eq!(opening("22:00-06:00", 1, &calendar), (-2, 6));
        assert_eq!(opening("Fri 22:00-06:00", 121, &calendar), (118, 126));
        calendar.holidays.insert(day_of(calendar.minute_at(0)));
        assert_eq!(opening("Mon-Fri 09:00-24:00", 0, &calendar), (9, 24));
        assert_eq!(opening("Mon-Fri 09:00-24:00 except holidays", 0, &calendar), (33, 48));
    }

    #[test]
    fn a_window_follows_the_clock_when_it_jumps() {
        let mut calendar = Calendar::default();
        calendar.offsets.push((calendar.minute_at(26 * HOUR), 60));
        assert_eq!(opening("09:00-12:00", 13, &calendar), (32, 35));
        assert_eq!(opening("02:00-03:00", 13, &calendar), (49, 50));
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        let texts = ["", " ", "Mo", "Mon-", "Mon,,Tue", "Mon Tue", "9-17", "09:00", "09:00-09:00", "24:00-01:00"];
        let more = ["09:60-10:00", "09:00-24:01", "9:0-10:00", "09:00-12:00 Mon", "Mon 09:00-12:00,14:00-16:00", "é"];
        for text in texts.into_iter().chain(more) {
            assert!(text.parse::<Window>().is_err_and(|error| error.hint.contains("Mon-Fri 09:00-12:00")), "{text}");
        }
    }
}
