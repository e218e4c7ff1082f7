//! What a line's `log_line_prefix` says, though the setting itself is not known.
//!
//! The process is taken from a session id (`%c`) or a `pid=`, or else from a number in brackets. Where the id is a
//! bare number, a sample of the log shows which of the prefix's numbers it is: one that recurs, unlike a line number
//! within a session, and that is never small, unlike a line number across sessions or a transaction id.

use std::hash::BuildHasher;

use memchr::memmem;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::stamp::{self, leading_digits, number};

/// What follows a line's label on stderr.
const AFTER_LABEL: &[u8] = b":  ";
const LABELS: [&str; 14] = [
    "LOG",
    "DETAIL",
    "STATEMENT",
    "ERROR",
    "FATAL",
    "PANIC",
    "WARNING",
    "NOTICE",
    "INFO",
    "DEBUG",
    "HINT",
    "CONTEXT",
    "QUERY",
    "LOCATION",
];
const USER_KEYS: [&str; 5] = ["user", "usr", "user_name", "username", "u"];
const DATABASE_KEYS: [&str; 5] = ["db", "database", "dbname", "database_name", "d"];
const APPLICATION_KEYS: [&str; 5] = ["app", "application", "application_name", "appname", "a"];
/// Enough for some process to have logged twice.
const LINES_TO_LEARN_FROM: usize = 2000;
/// No prefix has more numbers than this before its process id.
const COLUMNS_TO_TRY: usize = 8;
/// The digits of a session's start, in a session id.
const SESSION_START_DIGITS: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub enum Severity {
    Log,
    Error,
    Other,
    Translated,
}

impl Severity {
    pub fn of(label: &[u8]) -> Self {
        match label {
            b"LOG" => Self::Log,
            b"ERROR" | b"FATAL" => Self::Error,
            _ if LABELS.iter().any(|known| known.as_bytes() == label) => Self::Other,
            _ => Self::Translated,
        }
    }
}

/// Who sent a statement. Each name is empty if the log does not give it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Client {
    pub user: Vec<u8>,
    pub database: Vec<u8>,
    pub application: Vec<u8>,
}

impl Client {
    pub fn new(user: &[u8], database: &[u8], application: &[u8]) -> Self {
        let known = |name: &[u8]| if name == b"[unknown]" { Vec::new() } else { name.into() };
        Self { user: known(user), database: known(database), application: known(application) }
    }

    /// From names with a key, as in `user=%u`, and otherwise from `%u@%d` or `%u@%d/%a`.
    pub fn in_prefix(prefix: &[u8]) -> Self {
        let value = |keys: &[&str]| value_of(prefix, keys);
        let [user, database, application] = around_at_sign(prefix).unwrap_or_default();
        match (value(&USER_KEYS), value(&DATABASE_KEYS)) {
            (None, None) => Self::new(user, database, value(&APPLICATION_KEYS).unwrap_or(application)),
            (user, database) => {
                Self::new(user.unwrap_or(b""), database.unwrap_or(b""), value(&APPLICATION_KEYS).unwrap_or(b""))
            }
        }
    }
}

/// A line's prefix, severity and message. A prefix can hold anything, even a colon and two spaces.
pub fn split_at_label(line: &[u8]) -> Option<(&[u8], Severity, &[u8])> {
    let mut translated = None;
    for colon in memchr::memchr_iter(b':', line) {
        let (before, Some(message)) = (&line[..colon], line[colon..].strip_prefix(AFTER_LABEL)) else { continue };
        if let Some(label) = LABELS.iter().find(|label| before.ends_with(label.as_bytes())) {
            return Some((&before[..colon - label.len()], Severity::of(label.as_bytes()), message));
        }
        translated = translated.or(Some((before, Severity::Translated, message)));
    }
    translated
}

/// The prefix of a line that has a label in English.
pub fn prefix_of(line: &[u8]) -> Option<&[u8]> {
    split_at_label(line).filter(|&(_, severity, _)| severity != Severity::Translated).map(|(prefix, ..)| prefix)
}

/// Where a log's prefix has the process id, if it does not name it.
#[derive(Clone, Copy)]
pub enum ProcessPlace {
    Brackets,
    /// Among the prefix's numbers.
    Column(usize),
    /// The platform has kept the processes apart.
    Nowhere,
}

impl ProcessPlace {
    pub fn learn(text: &[u8], is_of_one_process: bool) -> Self {
        let lines = text.split(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"\t"));
        let is_of_statement = |line: &&[u8]| {
            ["  duration: ", "  statement: ", "  execute "]
                .iter()
                .any(|word| memmem::find(line, word.as_bytes()).is_some())
        };
        let prefixes = lines.filter(is_of_statement).filter_map(prefix_of).take(LINES_TO_LEARN_FROM);
        let prefixes: Vec<Vec<u8>> = prefixes.map(|prefix| stamp::in_prefix(prefix).1).collect();
        let least_if_recurring = |place: Self| {
            let ids: Vec<i64> = prefixes.iter().filter_map(|prefix| number(place.id_in(prefix)?)).collect();
            let recurs = ids.iter().collect::<FxHashSet<_>>().len() < ids.len();
            // Process 1 serves no client.
            ids.into_iter().min().filter(|&least| recurs && least > 1)
        };
        if least_if_recurring(Self::Brackets).is_some() {
            return Self::Brackets;
        }
        let columns =
            (0..COLUMNS_TO_TRY).filter_map(|column| Some((least_if_recurring(Self::Column(column))?, column)));
        let otherwise = if is_of_one_process { Self::Nowhere } else { Self::Brackets };
        columns.max().map_or(otherwise, |(_, column)| Self::Column(column))
    }

    /// The same for all the lines of one process. The prefix is without its times.
    pub fn process_in(self, prefix: &[u8]) -> u64 {
        match session_id(prefix).or_else(|| value_of(prefix, &["pid"])).or_else(|| self.id_in(prefix)) {
            Some(id) => FxBuildHasher.hash_one(id),
            None if matches!(self, Self::Nowhere) => 0,
            // Its words may at least tell users apart.
            None => FxBuildHasher.hash_one(prefix.iter().filter(|byte| byte.is_ascii_alphabetic()).collect::<Vec<_>>()),
        }
    }

    fn id_in(self, prefix: &[u8]) -> Option<&[u8]> {
        let closed_by = |end: u8| {
            memchr::memchr_iter(b'[', prefix).find_map(|bracket| {
                let inside = prefix[bracket + 1..].trim_ascii_start();
                let digits = leading_digits(inside);
                (!digits.is_empty() && inside[digits.len()..].trim_ascii_start().first() == Some(&end))
                    .then_some(digits)
            })
        };
        match self {
            Self::Brackets => closed_by(b']').or_else(|| closed_by(b'-')),
            Self::Column(column) => words(prefix).filter(|word| number(word).is_some()).nth(column),
            Self::Nowhere => None,
        }
    }
}

/// An address and a virtual transaction id each stay one word.
fn words(prefix: &[u8]) -> impl Iterator<Item = &[u8]> {
    prefix.split(|byte| !byte.is_ascii_alphanumeric() && !b"./_".contains(byte))
}

fn session_id(prefix: &[u8]) -> Option<&[u8]> {
    let is_hex = |digits: &[u8]| !digits.is_empty() && digits.iter().all(u8::is_ascii_hexdigit);
    words(prefix).find(|word| {
        word.get(SESSION_START_DIGITS) == Some(&b'.')
            && is_hex(&word[..SESSION_START_DIGITS])
            && is_hex(&word[SESSION_START_DIGITS + 1..])
    })
}

fn is_in_key(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_'
}

/// The value of the first of the prefix's `key=value` pairs that has one of these keys.
fn value_of<'a>(prefix: &'a [u8], keys: &[&str]) -> Option<&'a [u8]> {
    let (equals, key) = memchr::memchr_iter(b'=', prefix).find_map(|equals| {
        let key = prefix[..equals].rsplit(|byte| !is_in_key(byte)).next()?;
        keys.iter().any(|known| key.eq_ignore_ascii_case(known.as_bytes())).then_some((equals, key))
    })?;
    let rest = &prefix[equals + 1..];
    if let [quote @ (b'"' | b'\''), inside @ ..] = rest {
        return inside.split(|byte| byte == quote).next();
    }
    if rest.starts_with(b"[unknown]") {
        return Some(b"");
    }
    // Only an application's name is likely to have spaces or colons. It ends where the next pair starts.
    if !APPLICATION_KEYS.iter().any(|known| key.eq_ignore_ascii_case(known.as_bytes())) {
        return rest.split(|byte| b" ,;:|])".contains(byte)).next();
    }
    let value = rest.split(|byte| b",;|]".contains(byte)).next()?;
    let end = match memchr::memchr(b'=', value) {
        Some(next) => value[..next].iter().rposition(|byte| !is_in_key(byte)).unwrap_or(0),
        None => value.len(),
    };
    let value = value[..end].trim_ascii();
    Some(value.strip_suffix(b":").unwrap_or(value))
}

/// The user, the database and the application. A user's own name may have an at sign too.
fn around_at_sign(prefix: &[u8]) -> Option<[&[u8]; 3]> {
    let is_border = |byte: &u8| b" ,;:|[]()<>{}\"=".contains(byte);
    let first = memchr::memchr(b'@', prefix)?;
    let (start, end) = names_of_rds(prefix, first).unwrap_or_else(|| {
        let start = prefix[..first].iter().rposition(is_border).map_or(0, |border| border + 1);
        (start, prefix[first..].iter().position(is_border).map_or(prefix.len(), |length| first + length))
    });
    let at = start + memchr::memrchr(b'@', &prefix[start..end])?;
    let (user, place) = (&prefix[start..at], &prefix[at + 1..end]);
    if let Some(slash) = memchr::memchr(b'/', place) {
        let application = prefix[at + slash + 2..].split(|byte| b",;|[]".contains(byte)).next()?;
        return Some([user, &place[..slash], application.trim_ascii()]);
    }
    // This would be `%u@%h`.
    let is_address = place.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.');
    Some([user, if is_address { b"" } else { place }, b""])
}

/// Where the names start and end in `%t:%r:%u@%d:[%p]:`, which lets them have spaces and colons.
fn names_of_rds(prefix: &[u8], at_sign: usize) -> Option<(usize, usize)> {
    let after = |client: &str| memmem::find(&prefix[..at_sign], client.as_bytes()).map(|at| at + client.len());
    let start = after("):").or_else(|| after("[local]:"))?;
    let end = memmem::rfind(prefix, b":[").filter(|&end| end > at_sign && prefix.ends_with(b"]:"))?;
    Some((start, end))
}
