//! The fields of a csvlog record.
//!
//! A general CSV reader takes any text for a record. This one is strict, so that it notices a record that was cut,
//! and does not swallow the ones that follow it.

use super::prefix::Client;

/// The places of the fields that are needed. Later versions add theirs at the end.
const USER: usize = 1;
const DATABASE: usize = 2;
const PROCESS: usize = 3;
const SQL_STATE: usize = 12;
const MESSAGE: usize = 13;
const APPLICATION: usize = 22;
/// The server's own, and those that a spreadsheet saves with.
pub const DELIMITERS: &[u8] = b",;\t|";
/// However a time is written, a delimiter follows within this many bytes.
const LONGEST_TIME: usize = 48;

/// The fields before the message, which are all on the record's first line.
pub struct Head<'a> {
    pub time: &'a [u8],
    pub process: &'a [u8],
    pub severity: &'a [u8],
    user: &'a [u8],
    database: &'a [u8],
    delimiter: u8,
    length: usize,
}

pub struct Tail {
    pub message: Vec<u8>,
    pub client: Client,
    /// The length of the whole record.
    pub end: usize,
}

/// `None` if the line does not start a record.
pub fn head(line: &[u8]) -> Option<Head<'_>> {
    let start = &line[..line.len().min(LONGEST_TIME)];
    DELIMITERS.iter().filter(|delimiter| start.contains(delimiter)).find_map(|&delimiter| head_with(line, delimiter))
}

fn head_with(line: &[u8], delimiter: u8) -> Option<Head<'_>> {
    let (mut fields, mut length) = ([&line[..0]; MESSAGE], 0);
    for slot in &mut fields {
        let (text, end) = field(&line[length..], delimiter)?;
        if line.get(length + end) != Some(&delimiter) {
            return None;
        }
        (*slot, length) = (text, length + end + 1);
    }
    // A log_line_prefix can have commas too. A spreadsheet writes the state 00000 as 0, and 22012 as 22012.0.
    let (process, severity, state) = (fields[PROCESS], fields[SQL_STATE - 1], fields[SQL_STATE]);
    let state = state.strip_suffix(b".0").unwrap_or(state);
    let is_record = (1..=5).contains(&state.len())
        && state.iter().all(|byte| byte.is_ascii_digit() || byte.is_ascii_uppercase())
        && fields[0].iter().any(u8::is_ascii_digit)
        && process.iter().all(|byte| byte.is_ascii_digit() || b".,".contains(byte))
        && severity.first().is_some_and(|byte| byte.is_ascii_uppercase() || !byte.is_ascii())
        && memchr::memmem::find(&line[..length], b":  ").is_none();
    let (user, database) = (fields[USER], fields[DATABASE]);
    is_record.then_some(Head { time: fields[0], process, severity, user, database, delimiter, length })
}

/// Reads on from the head, which the text starts with. `None` if the message is damaged.
pub fn tail(head: &Head, text: &[u8]) -> Option<Tail> {
    let (message, length) = field(&text[head.length..], head.delimiter)?;
    let (mut end, mut place, mut application) = (head.length + length, MESSAGE, &text[..0]);
    if text.get(end) != Some(&head.delimiter) {
        return None;
    }
    // The later fields can hold whole lines too. Damage there leaves the message good.
    while text.get(end) == Some(&head.delimiter)
        && let Some((later, length)) = field(&text[end + 1..], head.delimiter)
    {
        (end, place) = (end + 1 + length, place + 1);
        if place == APPLICATION {
            application = later;
        }
    }
    let is_quoted = text[head.length] == b'"';
    let client = Client::new(&undoubled(head.user), &undoubled(head.database), &undoubled(application));
    Some(Tail { message: if is_quoted { undoubled(message) } else { message.into() }, client, end })
}

fn undoubled(quoted: &[u8]) -> Vec<u8> {
    let (mut text, mut rest) = (Vec::with_capacity(quoted.len()), quoted);
    while let Some(quote) = memchr::memchr(b'"', rest) {
        text.extend(&rest[..=quote]);
        rest = rest.get(quote + 2..).unwrap_or_default();
    }
    text.extend(rest);
    text
}

/// The field that the text starts with, with any quotes in it still doubled, and its length.
fn field(text: &[u8], delimiter: u8) -> Option<(&[u8], usize)> {
    if !text.starts_with(b"\"") {
        let end = memchr::memchr2(delimiter, b'\n', text).unwrap_or(text.len());
        return Some((&text[..end], end));
    }
    let mut end = 1;
    loop {
        end += memchr::memchr(b'"', &text[end..])? + 1;
        match text.get(end) {
            Some(b'"') => end += 1,
            Some(&next) if next != delimiter && next != b'\n' && next != b'\r' => return None,
            _ => return Some((&text[1..end - 1], end)),
        }
    }
}
