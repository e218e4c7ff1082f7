//! Reads the timed statements of a PostgreSQL server log.
//!
//! A file goes through four steps, each of which looks at a byte a bounded number of times:
//!
//! 1. [`unpack`] undoes what happened to it after the server wrote it, such as compression or other line ends.
//! 2. [`wrappers`] takes off what platforms have put around it, which leaves a [`stream`] for each sender.
//! 3. [`records`] cuts a stream into the server's messages. Each is recognised by itself as stderr, csvlog or jsonlog,
//!    so formats can be mixed, and damage costs only the record that it is in.
//! 4. [`statements`] turns the messages that give a duration into statements.
//!
//! What gives no statement, or a doubtful one, is counted in [`losses`]. Each database logs in its own encoding, so a
//! statement stays bytes. The forms are those of PostgreSQL's `src/backend/utils/error/` and
//! `src/backend/tcop/postgres.c`.

mod csvlog;
mod cursors;
mod disguises;
mod jsonlog;
mod lines;
mod losses;
mod platform_time;
mod prefix;
mod records;
mod runs;
mod stamp;
mod statements;
mod stream;
mod tokens;
mod unpack;
mod wrappers;

pub use losses::{Loss, Losses};
pub use prefix::Client;
pub use runs::Statement;
pub use stamp::{Stamp, Zone};
pub use unpack::as_utf8;

use crate::problem::error::Warning;
use crate::problem::limits::check_memory;
use crate::problem::{Control, Micros, Result};
use records::{Record, Records};
use stamp::Trend;
use statements::Collector;
use stream::Stream;
use wrappers::Unwrapping;

/// More than are ever met, as in an export of a shipper's JSON around a container's file around CloudNativePG's.
const MOST_WRAPPINGS: usize = 6;

#[derive(Default)]
pub struct Log {
    /// In the order of the file.
    pub statements: Vec<Statement>,
    pub warnings: Vec<Warning>,
}

/// `now` counts from 1970, and gives a year to those times of syslog that have none.
pub fn read(file: Vec<u8>, now: Micros, control: &Control) -> Result<Log> {
    let (mut log, mut losses) = (Log::default(), Losses::default());
    let mut text = unpack::unpack(file, &mut log.warnings, control)?;
    // This one counts its bytes, zeros included.
    if !wrappers::is_journal_export(&text) {
        text = unpack::tidy(text);
    }
    let (mut waiting, mut records, mut is_blank) = (vec![(Stream::of_file(text), 0)], 0, true);
    while let Some((stream, depth)) = waiting.pop() {
        if depth < MOST_WRAPPINGS
            && let Some(inner) = wrappers::take_off(&stream, &mut Unwrapping { now, losses: &mut losses, control })?
        {
            waiting.extend(inner.into_iter().rev().map(|stream| (stream, depth + 1)));
        } else {
            is_blank &= stream.text.trim_ascii().is_empty();
            records += read_plain(&stream, &mut log.statements, &mut losses, control)?;
        }
    }
    log.statements.sort_by_key(|statement| statement.line);
    if log.statements.is_empty() {
        log.warnings.push(losses.why_none(records, is_blank)?);
    }
    log.warnings.extend(losses.warnings());
    Ok(log)
}

/// Adds the statements of a log as the server wrote it. Returns how many records it has.
fn read_plain(stream: &Stream, found: &mut Vec<Statement>, losses: &mut Losses, control: &Control) -> Result<usize> {
    disguises::check_for_padding(&stream.text)?;
    let (mut records, mut collector) = (Records::new(stream, control), Collector::default());
    let mut trend = Trend::default();
    while let Some(record) = records.read()? {
        trend.note(record.stamp);
        collector.take(&record);
    }
    if trend.direction().is_lt() {
        collector = collect_backwards(stream, records.count, control)?;
    }
    let (statements, lost) = collector.finish();
    if found.is_empty() {
        *found = statements;
    } else {
        found.extend(statements);
    }
    losses.merge(lost);
    losses.merge(records.losses);
    Ok(records.count)
}

/// For a log that has its newest record first, since a statement's text, duration and fetches must be met in order.
fn collect_backwards(stream: &Stream, count: usize, control: &Control) -> Result<Collector> {
    check_memory((stream.text.len() + count * size_of::<Record>()) as u64)?;
    let (mut records, mut all) = (Records::new(stream, control), Vec::with_capacity(count));
    while let Some(record) = records.read()? {
        all.push(record);
    }
    let mut collector = Collector::default();
    for record in all.iter().rev() {
        collector.take(record);
    }
    Ok(collector)
}
