//! Counts what a log has lost or could not give, so that nothing is dropped in silence.

use std::collections::BTreeMap;

use crate::problem::error::{Warning, quoted};
use crate::problem::{Error, Fault, Result};

const FORMAT_HINT: &str =
    "Pass the contents of a stderr, csvlog, jsonlog or syslog file, as in pg_read_binary_file('log/name.log').";
pub const OWN_COPY_HINT: &str = "Read the file as the server wrote it, before any spreadsheet or viewer saved it.";
const LANGUAGE_HINT: &str = "Set lc_messages = 'C' on the server, reload it, and read what it logs from then on.";
const PREFIX_HINT: &str = "Put %m in log_line_prefix, or set log_destination to csvlog or jsonlog.";
const DURATION_HINT: &str =
    "Set log_min_duration_statement, for example to '1s'. It logs each slower statement together with its duration.";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    Damaged,
    Undated,
    Foreign,
    Quoted,
    Escaped,
    Respaced,
    Truncated,
    Dropped,
    Interrupted,
    Unfinished,
    Incomplete,
    Unpaired,
    NoStatement,
    Undeclared,
    RewrittenTime,
    Zoneless,
    Yearless,
    Reversed,
    MorePages,
    NotUtf8,
}

impl Loss {
    /// What is counted, and the hint.
    fn wording(self) -> (&'static str, &'static str) {
        match self {
            Self::Damaged => (
                "damaged or incomplete records that were left out",
                "One or two are usual where a file was cut, or was copied while the server was writing it. If a \
                 spreadsheet or a log viewer has saved the file, use the server's own copy.",
            ),
            Self::Undated => ("statements without a timestamp that were left out", PREFIX_HINT),
            Self::Foreign => ("lines in another language that were left out", LANGUAGE_HINT),
            Self::Quoted => ("statements in a quoted field of an unknown wrapping that were left out", OWN_COPY_HINT),
            Self::Escaped => ("statements with escaped line ends or joined records that were left out", OWN_COPY_HINT),
            Self::Respaced => ("statements with changed spaces that were left out", OWN_COPY_HINT),
            Self::Dropped => (
                "notices that the platform has dropped lines",
                "Statements from around those times may be missing. Log less, or raise the platform's rate limit.",
            ),
            Self::Truncated => (
                "truncated records that were left out",
                "RDS cuts each page at 1 MB, so ask it for fewer lines at a time. journalctl needs --all. syslog drops \
                 lines that come too fast. Excel cuts a cell at 32,767 characters.",
            ),
            Self::Interrupted => (
                "statements that may be cut short, as the next line is not the server's",
                "That does no harm if another program writes to the same log. Otherwise, use the server's own copy.",
            ),
            Self::Unfinished => (
                "statements that may be cut short, as they have no line end",
                "That is usual for the last one in a file that the server is still writing.",
            ),
            Self::Incomplete => (
                "statements that may be cut short, as their SQL is incomplete",
                "Pass the whole log. A filter such as grep keeps only the first line of every statement.",
            ),
            Self::Unpaired => (
                "durations that found no statement, and gave no row",
                "log_duration logs no text. Use log_min_duration_statement, and keep %p or %c in log_line_prefix.",
            ),
            Self::NoStatement => (
                "timed plans, function calls, and slow parse or bind steps that gave no row",
                "Only a statement's own duration is read. Set log_min_duration_statement no higher than \
                 auto_explain.log_min_duration.",
            ),
            Self::Undeclared => (
                "cursors that have a FETCH as their query, since their DECLARE is not in the log",
                "A DECLARE is too quick for log_min_duration_statement. Set log_statement = 'all' for the role that \
                 uses cursors.",
            ),
            Self::RewrittenTime => ("records with a rewritten time that were left out", OWN_COPY_HINT),
            Self::Zoneless => (
                "times that have lost their zone, and were read in this session's",
                "Set TimeZone to the log_timezone of the server that wrote the log, or use the server's own copy.",
            ),
            Self::Yearless => (
                "times from syslog that have no year, and were taken to lie in the past twelve months",
                "Put %m in log_line_prefix to have the server's own times used.",
            ),
            Self::Reversed => (
                "statements of several lines in a log that has its newest record first",
                "If the log was reversed line by line, they have each other's lines. Export it oldest first.",
            ),
            Self::MorePages => (
                "downloads that stop before the log's end",
                "Run the AWS command without --no-paginate and --max-items. For RDS, add --starting-token 0.",
            ),
            Self::NotUtf8 => (
                "texts that are not UTF-8, and were read as Windows-1252 or had bytes replaced",
                "If their letters look wrong, convert the file to UTF-8 first, for example with iconv.",
            ),
        }
    }
}

#[derive(Default)]
pub struct Losses {
    tallies: BTreeMap<Loss, Tally>,
}

struct Tally {
    count: usize,
    first_line: usize,
    /// Empty if there is nothing to show.
    example: String,
}

impl Losses {
    pub fn add(&mut self, loss: Loss, line: usize, example: &[u8]) {
        self.count(loss, 1, line, || if example.is_empty() { String::new() } else { excerpt(example) });
    }

    pub fn merge(&mut self, other: Self) {
        for (loss, Tally { count, first_line, example }) in other.tallies {
            self.count(loss, count, first_line, || example);
        }
    }

    fn count(&mut self, loss: Loss, count: usize, line: usize, example: impl FnOnce() -> String) {
        let tally = self.tallies.entry(loss).or_insert(Tally { count: 0, first_line: usize::MAX, example: "".into() });
        tally.count += count;
        if line < tally.first_line {
            (tally.first_line, tally.example) = (line, example());
        }
    }

    pub fn warnings(&self) -> impl Iterator<Item = Warning> {
        self.tallies.iter().map(|(loss, Tally { count, first_line, example })| {
            let ((what, hint), colon) = (loss.wording(), if example.is_empty() { "" } else { ": " });
            Warning { message: format!("{what}: {count}, the first at line {first_line}{colon}{example}"), hint }
        })
    }

    /// Explains a log that gave no statement. A quiet one is only worth a warning, so that one such file does not stop
    /// the reading of a whole directory.
    pub fn why_none(&self, records: usize, is_blank: bool) -> Result<Warning> {
        let refuse = |message: &str, hint: &str| Err(Error::new(Fault::BadFile, message, hint));
        let example = |loss: Loss| {
            self.tallies
                .get(&loss)
                .map(|tally| format!("line {} {}", tally.first_line, tally.example).trim().to_string())
        };
        let has = |loss: Loss| self.tallies.contains_key(&loss);
        let message = if has(Loss::Foreign) {
            return refuse("the log is in another language, and only English can be read", LANGUAGE_HINT);
        } else if has(Loss::Undated) {
            return refuse("the log's statements have no timestamps", PREFIX_HINT);
        } else if let Some(time) = example(Loss::RewrittenTime) {
            return refuse(&format!("the log's times have been rewritten, as in {time}"), OWN_COPY_HINT);
        } else if let Some(line) = example(Loss::Quoted) {
            return refuse(&format!("the log is in quoted fields of an unknown wrapping, as in {line}"), OWN_COPY_HINT);
        } else if let Some(line) = example(Loss::Escaped) {
            return refuse(&format!("the log's line ends have been escaped, as in {line}"), OWN_COPY_HINT);
        } else if let Some(line) = example(Loss::Respaced) {
            return refuse(&format!("the log's spaces have been changed, as by a web page, in {line}"), OWN_COPY_HINT);
        } else if has(Loss::Unpaired) || has(Loss::NoStatement) {
            "the log has durations without their statements, as log_duration and auto_explain write them"
        } else if has(Loss::Truncated) || (has(Loss::Damaged) && records > 0) {
            return Ok(Warning {
                message: "the log has no whole statement with a duration".into(),
                hint: "The warnings that follow say what was left out.",
            });
        } else if records > 0 {
            "the log has no statements with durations"
        } else if let Some(line) = example(Loss::Damaged) {
            return refuse(
                &format!("the log's records are damaged, or in an unknown form, as in {line}"),
                OWN_COPY_HINT,
            );
        } else if is_blank {
            "the log is empty, so it has no statements with durations"
        } else {
            return refuse("the file is not a PostgreSQL server log", FORMAT_HINT);
        };
        Ok(Warning { message: message.into(), hint: DURATION_HINT })
    }
}

/// The start of a line, in quotes, for a message.
pub fn excerpt(text: &[u8]) -> String {
    const MORE_THAN_IS_SHOWN: usize = 400;
    let line = text[..text.len().min(MORE_THAN_IS_SHOWN)].split(|&byte| byte == b'\n').next().unwrap_or_default();
    quoted(&String::from_utf8_lossy(line))
}
