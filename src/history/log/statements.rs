//! Turns a log's messages into timed statements.
//!
//! | message | meaning |
//! |---|---|
//! | `duration: 1.5 ms  statement: TEXT`, or `execute NAME: TEXT` | A statement has ended. |
//! | `duration: 1.5 ms  execute fetch from NAME: TEXT` | More rows of that statement were fetched. |
//! | `duration: 1.5 ms  parse NAME: TEXT`, or `bind` | A step before a statement, which is passed over. |
//! | `duration: 1.5 ms  plan: PLAN` | auto_explain repeats a statement, or a part of one, just before it ends. |
//! | `statement: TEXT`, and later `duration: 1.5 ms` | `log_statement` has logged the text, so it is not repeated. |

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::losses::{Loss, Losses};
use super::prefix::{Client, Severity};
use super::records::{Ending, Record};
use super::runs::{Runs, Statement, Step};
use super::stamp::{Stamp, leading_digits, number};
use super::tokens::is_cut_short;
use crate::problem::limits::LONGEST_DURATION;
use crate::problem::{Micros, SECOND};

/// A text and a later duration belong together only if their times agree this well. `%t` shows whole seconds.
const PAIRING_TOLERANCE: Micros = 2 * SECOND;
/// A parse or a bind that takes this long is work worth telling of. `advise` calls anything quicker trivial.
const SLOW_PREPARATION: Micros = SECOND;
/// A parse and a bind.
const STEPS_BEFORE_EXECUTE: usize = 2;
/// A translation of `duration`, or of `ms  statement`, is no longer than this.
const LONGEST_TRANSLATION: usize = 80;

#[derive(Default)]
pub struct Collector {
    runs: Runs,
    losses: Losses,
    processes: FxHashMap<u64, Process>,
    clients: FxHashSet<Arc<Client>>,
}

#[derive(Default)]
struct Process {
    /// The statement that was logged as it started.
    started: Option<(Option<Stamp>, Step, Ending)>,
    /// The lines of the last quick durations without a text. If an `execute` follows, they were its parse and its bind.
    quick_durations: Vec<usize>,
    /// The time and the line of each plan since its last timed statement.
    plans: Vec<(Option<Stamp>, usize)>,
}

impl Collector {
    pub fn take(&mut self, record: &Record) {
        if record.severity == Severity::Other {
            return;
        }
        if record.severity == Severity::Error {
            if let Some(process) = self.processes.get_mut(&record.process) {
                process.started = None;
            }
        } else if let Some((duration, rest)) = english_duration(&record.message) {
            self.take_duration(record, duration, rest);
        } else if let Some(step) = step(&record.message) {
            self.take_start(record, step);
        } else if record.message.starts_with(b"duration:") {
            self.losses.add(Loss::Damaged, record.line, &record.message);
        } else if is_translated_duration(&record.message) {
            self.losses.add(Loss::Foreign, record.line, b"");
        }
    }

    pub fn finish(mut self) -> (Vec<Statement>, Losses) {
        for process in self.processes.into_values() {
            for line in process.quick_durations {
                self.losses.add(Loss::Unpaired, line, b"");
            }
            for (_, line) in process.plans {
                self.losses.add(Loss::NoStatement, line, b"");
            }
        }
        self.losses.merge(self.runs.losses);
        (self.runs.statements, self.losses)
    }

    fn take_start(&mut self, record: &Record, step: Step) {
        let process = self.processes.entry(record.process).or_default();
        for line in process.quick_durations.drain(..).filter(|_| step.portal.is_none()) {
            self.losses.add(Loss::Unpaired, line, b"");
        }
        self.runs.announce(record.process, &step);
        process.started = Some((record.stamp, step, record.ending));
    }

    fn take_duration(&mut self, record: &Record, duration: Micros, rest: &[u8]) {
        let rest = rest.trim_ascii_start();
        if rest.is_empty() {
            self.pair(record, duration);
        } else if let Some(step) = step(rest) {
            self.add(record, duration, step, record.ending);
        } else if rest.starts_with(b"plan:") {
            self.processes.entry(record.process).or_default().plans.push((record.stamp, record.line));
        } else if duration >= SLOW_PREPARATION || !(rest.starts_with(b"parse ") || rest.starts_with(b"bind ")) {
            self.losses.add(Loss::NoStatement, record.line, &record.message);
        }
    }

    fn pair(&mut self, record: &Record, duration: Micros) {
        let process = self.processes.entry(record.process).or_default();
        let is_another = |start: Option<Stamp>| {
            start.zip(record.stamp).is_some_and(|(start, end)| {
                start.zone == end.zone && (end.wall_clock - duration - start.wall_clock).abs() > PAIRING_TOLERANCE
            })
        };
        match process.started.take_if(|(start, ..)| !is_another(*start)) {
            Some((_, step, ending)) => self.add(record, duration, step, ending),
            None if duration >= SLOW_PREPARATION => self.losses.add(Loss::Unpaired, record.line, b""),
            None => {
                process.quick_durations.push(record.line);
                if process.quick_durations.len() > STEPS_BEFORE_EXECUTE {
                    self.losses.add(Loss::Unpaired, process.quick_durations.remove(0), b"");
                }
            }
        }
    }

    fn add(&mut self, record: &Record, duration: Micros, step: Step, ending: Ending) {
        let Some(end) = record.stamp else { return self.losses.add(Loss::Undated, record.line, b"") };
        if record.has_assumed_year {
            self.losses.add(Loss::Yearless, record.line, b"");
        }
        match ending {
            Ending::Whole if is_cut_short(&step.text) => self.losses.add(Loss::Incomplete, record.line, &step.text),
            Ending::Whole => {}
            Ending::Interrupted => self.losses.add(Loss::Interrupted, record.line, &step.text),
            Ending::Unfinished => self.losses.add(Loss::Unfinished, record.line, &step.text),
        }
        let start = Stamp { wall_clock: end.wall_clock - duration, ..end };
        if let Some(process) = self.processes.get_mut(&record.process) {
            for (logged, line) in process.plans.drain(..) {
                if logged.is_none_or(|logged| logged.ordinal() < start.ordinal() - PAIRING_TOLERANCE) {
                    self.losses.add(Loss::NoStatement, line, b"");
                }
            }
            process.started = None;
        }
        let client = self.shared(record.client());
        let statement = Statement { start, duration, text: step.text, client, line: record.line };
        self.runs.add(record.process, step.portal.as_deref(), step.is_fetch, statement);
    }

    fn shared(&mut self, client: Client) -> Arc<Client> {
        if let Some(known) = self.clients.get(&client) {
            return known.clone();
        }
        let client = Arc::new(client);
        self.clients.insert(client.clone());
        client
    }
}

/// `None` for a step that runs no statement, such as a parse or a bind.
fn step(message: &[u8]) -> Option<Step> {
    if let Some(text) = message.strip_prefix(b"statement:") {
        // The space is trimmed on the way if the first line has nothing else.
        return Some(Step { text: text.strip_prefix(b" ").unwrap_or(text).into(), portal: None, is_fetch: false });
    }
    let named = message.strip_prefix(b"execute ")?;
    let (named, is_fetch) = named.strip_prefix(b"fetch from ").map_or((named, false), |named| (named, true));
    let colon = memchr::memchr_iter(b':', named).find(|colon| matches!(named.get(colon + 1), Some(b' ' | b'\n')))?;
    let text = &named[colon + 1..];
    Some(Step { text: text.strip_prefix(b" ").unwrap_or(text).into(), portal: Some(named[..colon].into()), is_fetch })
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
