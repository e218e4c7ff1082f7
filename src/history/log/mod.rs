//! Reads the timed statements of a PostgreSQL server log.
//!
//! A file goes through four steps, each of which looks at a byte a bounded number of times:
//!
//! 1. [`unpack`] undoes what happened to it after the server wrote it, such as compression or other line ends.
//! 2. [`syslog`] joins the pieces that syslog cuts a message into.
//! 3. [`records`] cuts it into the server's messages. Each is recognised by itself as stderr, csvlog or jsonlog, so
//!    formats can be mixed, and damage costs only the record that it is in.
//! 4. [`statements`] turns the messages that give a duration into statements.
//!
//! Each database logs in its own encoding, so a statement stays bytes. The forms are those of PostgreSQL's
//! `src/backend/utils/error/` and `src/backend/tcop/postgres.c`.

mod csvlog;
mod records;
mod stamp;
mod statements;
mod syslog;
mod unpack;

pub use stamp::{Stamp, Zone};
pub use statements::Statement;

use crate::problem::error::Warning;
use crate::problem::{Control, Error, Fault, Micros, Result};
use statements::{Collector, Passed};

const LANGUAGE_HINT: &str = "Set lc_messages = 'C' on the server, reload it, and read what it logs from then on.";
const DAMAGE_HINT: &str = "One or two are usual where a file was cut, or was copied while the server was writing it. \
    If a spreadsheet or a log viewer has saved the file, use the server's own copy.";
const FORMAT_HINT: &str =
    "Pass the contents of a stderr, csvlog, jsonlog or syslog file, as in pg_read_binary_file('log/name.log').";
const PREFIX_HINT: &str = "Put %m in log_line_prefix, or set log_destination to csvlog or jsonlog.";
const DURATION_HINT: &str =
    "Set log_min_duration_statement, for example to '1s'. It logs each slower statement together with its duration.";

pub struct Log {
    /// In the order in which they were logged.
    pub statements: Vec<Statement>,
    pub warnings: Vec<Warning>,
}

/// `now` counts from 1970, and gives a year to those times of syslog that have none.
pub fn read(file: Vec<u8>, now: Micros, control: &Control) -> Result<Log> {
    let mut warnings = Vec::new();
    let mut text = unpack::unpack(file, &mut warnings, control)?;
    if syslog::is_syslog(&text) {
        text = syslog::as_stderr(&text, now, &mut warnings, control)?;
    }
    let (mut records, mut collector) = (records::Records::new(&text, control), Collector::default());
    for record in &mut records {
        collector.take(record);
    }
    control.check()?;
    let (statements, passed) = (collector.statements, collector.passed);
    if statements.is_empty() {
        warnings.push(why_none(&passed, records.damaged, text.trim_ascii().is_empty())?);
    }
    for (count, what, hint) in [
        (records.damaged, "damaged or incomplete records", DAMAGE_HINT),
        (passed.undated, "statements without a timestamp", PREFIX_HINT),
        (passed.foreign, "lines in another language", LANGUAGE_HINT),
    ] {
        if count > 0 {
            warnings.push(Warning { message: format!("{what} that were left out: {count}"), hint });
        }
    }
    if collector.ends_in_mid_line {
        let message = "the last statement has no line end, so its text may be cut short".into();
        warnings.push(Warning { message, hint: "That is usual for a file that the server is still writing." });
    }
    Ok(Log { statements, warnings })
}

/// A quiet log is only worth a warning, so that one such file does not stop the reading of a whole directory.
fn why_none(passed: &Passed, damaged: usize, is_blank: bool) -> Result<Warning> {
    let refuse = |message: &str, hint: &str| Err(Error::new(Fault::BadFile, message, hint));
    let message = if passed.foreign > 0 {
        return refuse("the log is in another language, and only English can be read", LANGUAGE_HINT);
    } else if passed.undated > 0 {
        return refuse("the log's statements have no timestamps", PREFIX_HINT);
    } else if passed.without_text > 0 {
        "the log has durations without their statements, as log_duration and auto_explain write them"
    } else if passed.records > 0 {
        "the log has no statements with durations"
    } else if damaged > 0 {
        return Ok(Warning { message: "the log has no record as the server writes them".into(), hint: FORMAT_HINT });
    } else if is_blank {
        "the log is empty, so it has no statements with durations"
    } else {
        return refuse("the file is not a PostgreSQL server log", FORMAT_HINT);
    };
    Ok(Warning { message: message.into(), hint: DURATION_HINT })
}
