//! Notices that lines are in a wrapping which nothing has taken off.
//!
//! A prefix can hold anything, so the first line of a statement reads well in almost any wrapping. The harm shows
//! later: the statement's other lines are not found, or what follows its text becomes a part of it.

use super::lines::{LONGEST_PREFIX, first_line, has, lines};
use super::losses::{OWN_COPY_HINT, excerpt};
use super::prefix::prefix_of;
use super::stamp::{self, leading_digits};
use crate::problem::{Error, Fault, Result};

const UNWRAP_HINT: &str = "Take off what was added to each line, or set log_destination to csvlog or jsonlog. \
    Each further line of a statement must start with a tab.";
/// What a tab becomes on the way.
const INDENTS: [&[u8]; 5] = [b"\t", b"  ", b"#011", b"\\t", b"^I"];
const CLAUSES: [&str; 20] = [
    "select",
    "from",
    "where",
    "and",
    "or",
    "join",
    "left",
    "right",
    "inner",
    "cross",
    "on",
    "group",
    "having",
    "order",
    "limit",
    "union",
    "set",
    "values",
    "returning",
    "with",
];
/// A spreadsheet pads every row, so a few show it.
const LINES_TO_JUDGE_BY: usize = 50;

/// Refuses a line that starts as the last statement's did before the server's time, and is indented after that.
pub fn check_for_wrapper(last_prefix: &[u8], line: &[u8]) -> Result<()> {
    let line = line.trim_ascii_start();
    let (in_prefix, in_line) = alike_lengths(last_prefix, line);
    let is_indented = INDENTS.iter().any(|indent| line[in_line..].starts_with(indent));
    if in_line > 0 && is_indented && stamp::in_prefix(&last_prefix[in_prefix..]).0.is_some() {
        return Err(unknown_wrapper(&line[..in_line]));
    }
    Ok(())
}

/// Refuses the line after a statement if it is plainly more of the SQL.
pub fn check_for_lost_sql(prefix: &[u8], line: &[u8]) -> Result<()> {
    if starts_as_sql(line) {
        let message = format!("a statement's further lines have lost their indentation, as in {}", excerpt(line));
        return Err(Error::new(Fault::BadFile, message, OWN_COPY_HINT));
    }
    let after_tabs = memchr::memchr_iter(b'\t', line).take_while(|&tab| tab < LONGEST_PREFIX);
    match after_tabs.chain([alike_lengths(prefix, line).1]).find(|&at| starts_as_sql(&line[at..])) {
        Some(at) => Err(unknown_wrapper(&line[..at])),
        None => Ok(()),
    }
}

/// Refuses a message that has the next record on its own line, after a tab or an escaped line end.
pub fn check_for_joined_lines(message: &[u8]) -> Result<()> {
    for at in memchr::memchr2_iter(b'\t', b'\\', message).filter(|&at| at > 0 && message[at - 1] != b'\n') {
        let (joint, rest) = match &message[at..] {
            [b'\t', rest @ ..] => ("tabs", rest),
            [b'\\', b'n', rest @ ..] => ("\\n", rest),
            _ => continue,
        };
        if stamp::leading(rest).is_some() && prefix_of(first_line(&rest[..rest.len().min(LONGEST_PREFIX)])).is_some() {
            return Err(Error::new(
                Fault::BadFile,
                format!("the log's records are joined by {joint} instead of line ends"),
                "Export it as JSON, as with the AWS command's --output json.",
            ));
        }
    }
    Ok(())
}

/// Whether a statement has an escaped line end and tab outside its strings, where SQL has no use for them.
pub fn has_escaped_lines(message: &[u8]) -> bool {
    let is_escaped = |part: &[u8]| has(part, "\\n\\t") || has(part, "#012#011");
    memchr::memchr2(b'\\', b'#', message).is_some()
        && first_line(message).len() == message.len()
        && message.split(|&byte| byte == b'\'').step_by(2).any(is_escaped)
}

/// Whether another record starts in the middle of a statement's line, as when a file with no last line end is joined to
/// the next. In a string or a comment, that is only a quotation.
pub fn runs_into_record(message: &[u8]) -> bool {
    let mut outside_strings = message.split(|&byte| byte == b'\'').step_by(2).flat_map(lines);
    has(message, "LOG:  ")
        && !["$$", "/*"].iter().any(|opening| has(message, opening))
        && outside_strings.any(|line| has(line, "LOG:  ") && !has(line, "--"))
}

/// Whether a cell is exactly as long as Excel lets one be, which cuts a longer one in silence.
pub fn fills_a_cell(text: &[u8]) -> bool {
    const LONGEST_CELL: usize = 32_767;
    text.len() >= LONGEST_CELL && String::from_utf8_lossy(text).encode_utf16().count() == LONGEST_CELL
}

/// Refuses a stderr log whose lines a spreadsheet has cut into cells, and padded to one width.
pub fn check_for_padding(text: &[u8]) -> Result<()> {
    let lines: Vec<&[u8]> = lines(text).take(LINES_TO_JUDGE_BY).filter_map(|line| line.strip_suffix(b"\n")).collect();
    if lines.len() < 2 || !lines.iter().any(|line| prefix_of(line).is_some()) {
        return Ok(());
    }
    // One semicolon may well end a statement.
    for (padding, name) in [(&b","[..], "commas"), (b";;", "semicolons"), (b"\t", "tabs")] {
        let cells = |line: &[u8]| -> usize {
            let unquoted = line.split(|&byte| byte == b'"').step_by(2);
            unquoted.map(|part| memchr::memchr_iter(padding[0], part).count()).sum()
        };
        let ends_record = |place: usize| match lines.get(place + 1) {
            Some(next) => prefix_of(next).is_some(),
            None => lines.len() < LINES_TO_JUDGE_BY && text.ends_with(b"\n"),
        };
        let is_padded = (0..lines.len()).any(|place| lines[place].ends_with(padding) && ends_record(place));
        if is_padded && lines.iter().all(|line| cells(line) == cells(lines[0])) {
            let message = format!("a spreadsheet has saved the log, and padded its lines with {name}");
            return Err(Error::new(Fault::BadFile, message, OWN_COPY_HINT));
        }
    }
    Ok(())
}

/// Whether the message after this prefix is inside a quoted field, whose escapes and end are not known.
pub fn opens_quote(prefix: &[u8]) -> bool {
    let mut open = None;
    for at in memchr::memchr2_iter(b'"', b'\'', prefix) {
        if open == Some(prefix[at]) {
            open = None;
        } else if open.is_none() && (at == 0 || b" \t=>:,;|([{".contains(&prefix[at - 1])) {
            open = Some(prefix[at]);
        }
    }
    open.is_some()
}

fn unknown_wrapper(wrapper: &[u8]) -> Error {
    if wrapper.ends_with(b"\"") {
        return Error::new(
            Fault::BadFile,
            "the log's lines are in quoted fields, as a spreadsheet saves them",
            OWN_COPY_HINT,
        );
    }
    let message = format!("the log's lines are in an unknown wrapping, which starts them with {}", excerpt(wrapper));
    Error::new(Fault::BadFile, message, UNWRAP_HINT)
}

/// How far each of two texts goes while they are the same but for their numbers.
fn alike_lengths(first: &[u8], second: &[u8]) -> (usize, usize) {
    let (mut in_first, mut in_second) = (0, 0);
    loop {
        let digits = (leading_digits(&first[in_first..]).len(), leading_digits(&second[in_second..]).len());
        if digits.0 > 0 && digits.1 > 0 {
            (in_first, in_second) = (in_first + digits.0, in_second + digits.1);
        } else if in_first < first.len() && first.get(in_first) == second.get(in_second) {
            (in_first, in_second) = (in_first + 1, in_second + 1);
        } else {
            return (in_first, in_second);
        }
    }
}

/// A sentence starts with one capital, and SQL with all or none.
fn starts_as_sql(text: &[u8]) -> bool {
    let word = text.trim_ascii_start().split(u8::is_ascii_whitespace).next().unwrap_or_default();
    CLAUSES.iter().any(|clause| word == clause.as_bytes() || word == clause.to_uppercase().as_bytes())
}
