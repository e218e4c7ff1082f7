//! Reads one cell: its text, and its number in the file's own notation.

use super::bad_file;
use crate::problem::error::quoted;
use crate::problem::{Error, Micros, Result, duration};

const CANNOT_RUN: [&str; 9] = ["", "-", "–", "—", "n/a", "na", "null", "none", "\\n"];
const GROUPING: [char; 4] = [' ', '\u{202F}', '\'', '’'];

/// Without the spaces, invisible marks and quotes that editors leave around a value.
pub fn trim(cell: &str) -> String {
    let cell = cell.trim_matches(|c: char| c.is_whitespace() || "\u{FEFF}\u{200B}\u{200E}\u{1A}".contains(c));
    let unquoted = cell.strip_prefix("=\"").or(cell.strip_prefix('"')).and_then(|rest| rest.strip_suffix('"'));
    unquoted.map_or(cell, str::trim).replace('\u{A0}', " ")
}

/// The digits and marks that a cell starts with, and the rest.
fn split_number(cell: &str) -> (&str, &str) {
    let end =
        cell.find(|c: char| !(c.is_ascii_digit() || ".,".contains(c) || GROUPING.contains(&c))).unwrap_or(cell.len());
    cell.split_at(cell[..end].trim_end_matches(GROUPING).len())
}

fn other(mark: char) -> char {
    if mark == '.' { ',' } else { '.' }
}

/// Whether the digits are grouped in threes by `is_separator`, as in 12,345,678.
fn is_grouped(digits: &str, is_separator: impl Fn(char) -> bool) -> bool {
    let mut groups = digits.split(is_separator);
    groups.next().is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'))
        && groups.all(|group| group.len() == 3)
}

/// The decimal mark, if this number can be read only one way.
fn evident_mark(number: &str) -> Option<char> {
    let last = number.chars().rfind(|c| ".,".contains(*c))?;
    match number.matches(last).count() {
        1 => (!is_grouped(number, |c| c == last)).then_some(last),
        _ => Some(other(last)),
    }
}

pub struct Numbers {
    mark: char,
    /// Whether the user or some cell settles it; otherwise the delimiter only suggests it.
    is_sure: bool,
}

impl Numbers {
    pub fn new<'a>(given: Option<&str>, delimiter: u8, mut cells: impl Iterator<Item = &'a str>) -> Result<Self> {
        let mark = match given {
            Some(".") => Some('.'),
            Some(",") => Some(','),
            Some(given) => {
                return Err(Error::invalid(
                    format!("decimal_mark must be '.' or ',', not {}", quoted(given)),
                    "Or leave it out.",
                ));
            }
            None => cells.find_map(|cell| evident_mark(split_number(cell).0)),
        };
        Ok(Self { mark: mark.unwrap_or(if delimiter == b';' { ',' } else { '.' }), is_sure: mark.is_some() })
    }

    pub fn duration(&self, cell: &str, bare_unit: Micros) -> Result<Option<Micros>> {
        if CANNOT_RUN.contains(&cell.to_lowercase().as_str()) {
            return Ok(None);
        }
        if cell.matches(':').count() == 1 && !cell.contains(['.', ',']) {
            return Err(bad_file(
                format!("{} could be hours or minutes", quoted(cell)),
                "Write it as 00:04:30, or as 4 min 30 s.",
            ));
        }
        let (number, rest) = split_number(cell);
        let (whole, fraction) = number.split_once(self.mark).unwrap_or((number, ""));
        let is_separator = |c: char| c == other(self.mark) || GROUPING.contains(&c);
        let is_doubtful = !self.is_sure && whole.contains(other(self.mark));
        if is_doubtful
            || fraction.contains(is_separator)
            || (whole.contains(is_separator) && !is_grouped(whole, is_separator))
        {
            let why = if is_doubtful {
                "could hold a decimal mark or a thousands separator"
            } else {
                "does not fit the file's other numbers"
            };
            return Err(bad_file(
                format!("{} {why}", quoted(cell)),
                "Use one decimal mark throughout, and name it with decimal_mark => '.' or ','.",
            ));
        }
        let point = if number.contains(self.mark) { "." } else { "" };
        let plain = format!("{}{point}{fraction}{}", whole.replace(is_separator, ""), rest.replace(self.mark, "."));
        duration::parse_in(&plain, bare_unit)
            .map(Some)
            .map_err(|error| bad_file(format!("{} is not a duration", quoted(cell)), error.hint))
    }
}
