//! The fields of a csvlog record.
//!
//! A general CSV reader takes any text for a record. This one is strict, so that it notices a record that was cut,
//! and does not swallow the ones that follow it.

use super::stamp::{self, Stamp};

/// The places of the fields that are needed. Later versions add theirs at the end.
const PROCESS: usize = 3;
const SQL_STATE: usize = 12;
const MESSAGE: usize = 13;

/// The fields before the message, which are all on the record's first line.
pub struct Head<'a> {
    pub stamp: Stamp,
    pub process: &'a [u8],
    pub severity: &'a [u8],
    pub length: usize,
}

/// `None` if the line does not start a record.
pub fn head(line: &[u8]) -> Option<Head<'_>> {
    let (stamp, _) = stamp::leading(line.strip_prefix(b"\"").unwrap_or(line))?;
    let (mut fields, mut length) = ([&line[..0]; MESSAGE], 0);
    for slot in &mut fields {
        let (text, end) = field(&line[length..])?;
        if line.get(length + end) != Some(&b',') {
            return None;
        }
        (*slot, length) = (text, length + end + 1);
    }
    // A log_line_prefix can have commas too. A spreadsheet writes the state 00000 as 0.
    let (process, severity, state) = (fields[PROCESS], fields[SQL_STATE - 1], fields[SQL_STATE]);
    let is_state = state == b"0" || (state.len() == 5 && state.iter().all(u8::is_ascii_alphanumeric));
    let is_record = is_state
        && process.iter().all(u8::is_ascii_digit)
        && !severity.is_empty()
        && memchr::memmem::find(&line[..length], b"LOG:  ").is_none();
    is_record.then_some(Head { stamp, process, severity, length })
}

/// Reads on from the head. Gives the message, and the length up to the record's end; `None` if it is damaged.
pub fn message(text: &[u8]) -> Option<(Vec<u8>, usize)> {
    let (quoted, mut length) = field(text)?;
    if text.get(length) != Some(&b',') {
        return None;
    }
    // The later fields can hold whole lines too. Damage there leaves the message good.
    while text.get(length) == Some(&b',')
        && let Some((_, end)) = field(&text[length + 1..])
    {
        length += 1 + end;
    }
    let (mut message, mut rest) = (Vec::with_capacity(quoted.len()), quoted);
    while let Some(quote) = memchr::memchr(b'"', rest) {
        message.extend(&rest[..=quote]);
        rest = rest.get(quote + 2..).unwrap_or_default();
    }
    message.extend(rest);
    Some((message, length))
}

/// The field that the text starts with, with any quotes in it still doubled, and its length.
fn field(text: &[u8]) -> Option<(&[u8], usize)> {
    if !text.starts_with(b"\"") {
        let end = memchr::memchr2(b',', b'\n', text).unwrap_or(text.len());
        return Some((&text[..end], end));
    }
    let mut end = 1;
    loop {
        end += memchr::memchr(b'"', &text[end..])? + 1;
        match text.get(end) {
            Some(b'"') => end += 1,
            Some(b',' | b'\n') | None => return Some((&text[1..end - 1], end)),
            Some(_) => return None,
        }
    }
}
