//! Turns a log's messages into timed statements.
//!
//! | message | meaning |
//! |---|---|
//! | `duration: 1.5 ms  statement: TEXT`, or `execute NAME: TEXT` | A statement has ended. |
//! | `duration: 1.5 ms  execute fetch from NAME: TEXT` | More rows of that statement were fetched. |
//! | `duration: 1.5 ms  parse NAME: TEXT`, or `bind` | A step before a statement, which is passed over. |
//! | `statement: TEXT`, and later `duration: 1.5 ms` | `log_statement` has logged the text, so it is not repeated. |

use rustc_hash::FxHashMap;

use super::records::{Record, Severity};
use super::stamp::{Stamp, leading_digits, number};
use crate::problem::limits::LONGEST_DURATION;
use crate::problem::{Micros, SECOND};

/// A text and a later duration belong together only if their times agree this well. `%t` shows whole seconds.
const PAIRING_TOLERANCE: Micros = 2 * SECOND;
/// A translation of `duration`, or of `ms  statement`, is no longer than this.
const LONGEST_TRANSLATION: usize = 80;

#[derive(Clone, Debug, PartialEq)]
pub struct Statement {
    pub start: Stamp,
    pub duration: Micros,
    pub text: Vec<u8>,
}

/// Counts of what gave no statement, to explain a log that has none.
#[derive(Default)]
pub struct Passed {
    pub records: usize,
    pub undated: usize,
    pub foreign: usize,
    pub without_text: usize,
}

#[derive(Default)]
pub struct Collector {
    pub statements: Vec<Statement>,
    pub passed: Passed,
    pub ends_in_mid_line: bool,
    /// By process, the statement that was logged as it started.
    started: FxHashMap<u64, (Option<Stamp>, Step)>,
    /// By process, the place of the last statement that it executed.
    last: FxHashMap<u64, usize>,
}

struct Step {
    text: Vec<u8>,
    is_fetch: bool,
}

impl Collector {
    pub fn take(&mut self, record: Record) {
        self.passed.records += 1;
        if record.severity == Severity::Error {
            self.started.remove(&record.process);
        } else if record.severity != Severity::Other {
            self.take_message(&record);
        }
    }

    fn take_message(&mut self, record: &Record) {
        let Some((duration, rest)) = english_duration(&record.message) else {
            if let Some(step) = step(&record.message) {
                self.started.insert(record.process, (record.stamp, step));
            } else if is_translated_duration(&record.message) {
                self.passed.foreign += 1;
            }
            return;
        };
        let step = match rest.strip_prefix(b"  ") {
            Some(rest) => step(rest),
            None => self.take_started(record, duration),
        };
        match (step, record.stamp) {
            (None, _) => self.passed.without_text += 1,
            (Some(_), None) => self.passed.undated += 1,
            (Some(step), Some(end)) => {
                self.ends_in_mid_line = record.may_be_cut && !rest.is_empty();
                self.add(record.process, end, duration, step);
            }
        }
    }

    fn take_started(&mut self, record: &Record, duration: Micros) -> Option<Step> {
        let (start, step) = self.started.remove(&record.process)?;
        let is_another = start.zip(record.stamp).is_some_and(|(start, end)| {
            start.zone == end.zone && (end.wall_clock - duration - start.wall_clock).abs() > PAIRING_TOLERANCE
        });
        (!is_another).then_some(step)
    }

    fn add(&mut self, process: u64, end: Stamp, duration: Micros, step: Step) {
        if step.is_fetch
            && let Some(&last) = self.last.get(&process)
            && self.statements[last].text == step.text
        {
            let whole = &mut self.statements[last].duration;
            *whole = (*whole + duration).min(LONGEST_DURATION);
            return;
        }
        self.last.insert(process, self.statements.len());
        let start = Stamp { wall_clock: end.wall_clock - duration, ..end };
        self.statements.push(Statement { start, duration, text: step.text });
    }
}

/// `None` for a step that runs no statement, such as a parse or a bind.
fn step(message: &[u8]) -> Option<Step> {
    if let Some(text) = message.strip_prefix(b"statement: ") {
        return Some(Step { text: text.into(), is_fetch: false });
    }
    let named = message.strip_prefix(b"execute ")?;
    let text = &named[memchr::memmem::find(named, b": ")? + 2..];
    Some(Step { text: text.into(), is_fetch: named.starts_with(b"fetch from ") })
}

fn english_duration(message: &[u8]) -> Option<(Micros, &[u8])> {
    let (duration, rest) = milliseconds(message.strip_prefix(b"duration: ")?)?;
    Some((duration, rest.strip_prefix(b" ms")?))
}

/// The server writes three decimals.
fn milliseconds(text: &[u8]) -> Option<(Micros, &[u8])> {
    let whole = leading_digits(text);
    let rest = text[whole.len()..].strip_prefix(b".").unwrap_or(&text[whole.len()..]);
    let decimals = leading_digits(rest);
    let thousandths: [u8; 3] = std::array::from_fn(|place| decimals.get(place).copied().unwrap_or(b'0'));
    let duration = number(whole)?.checked_mul(1000)?.checked_add(number(&thousandths)?)?;
    (duration <= LONGEST_DURATION).then_some((duration, &rest[decimals.len()..]))
}

/// Whether it has the shape of `Dauer: 1.234 ms  Anweisung: TEXT`, which holds in every language and encoding.
fn is_translated_duration(message: &[u8]) -> bool {
    let colon_in = |text: &[u8]| text.iter().take(LONGEST_TRANSLATION).position(|&byte| byte == b':');
    let Some(after) = colon_in(message).and_then(|colon| message[colon + 1..].strip_prefix(b" ")) else { return false };
    let has_three_decimals = |rest: &[u8]| after[..after.len() - rest.len()].iter().rev().nth(3) == Some(&b'.');
    milliseconds(after).is_some_and(|(_, rest)| has_three_decimals(rest) && colon_in(rest).is_some())
}
