//! A log's lines, and which of them start a record.

use super::prefix::{Severity, prefix_of, split_at_label};
use super::{csvlog, jsonlog, stamp};

/// RDS writes this where it has cut the log. It also stands for the gaps that other wrappers show.
pub const TRUNCATED: &[u8] = b"[Your log message was truncated]";
/// No prefix is longer.
pub const LONGEST_PREFIX: usize = 500;
/// `journalctl` prints a tab as this many spaces, and no editor makes it wider.
pub const WIDEST_TAB: usize = 8;

/// With its line end, if it has one.
pub fn first_line(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(b'\n', text).map_or(text.len(), |end| end + 1)]
}

/// Each with its line end, if it has one.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = text;
    std::iter::from_fn(move || {
        let line = first_line(rest);
        rest = &rest[line.len()..];
        (!line.is_empty()).then_some(line)
    })
}

pub fn without_line_end(line: &[u8]) -> &[u8] {
    line.strip_suffix(b"\n").unwrap_or(line)
}

/// A byte-order mark and stray bytes can start any line once files have been joined.
pub fn without_stray_bytes(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|&&byte| !byte.is_ascii_graphic() && byte != b'\n').count()..]
}

pub fn leading_spaces(line: &[u8]) -> usize {
    line.iter().take_while(|&&byte| byte == b' ').count()
}

pub fn has(text: &[u8], part: impl AsRef<[u8]>) -> bool {
    memchr::memmem::find(text, part.as_ref()).is_some()
}

/// Also if its space has become a no-break space.
pub fn has_duration(text: &[u8]) -> bool {
    const WORD: &[u8] = b"duration:";
    memchr::memmem::find_iter(text, WORD)
        .any(|at| matches!(text[at + WORD.len()..], [b' ' | 0xA0, b'0'..=b'9', ..] | [0xC2, 0xA0, b'0'..=b'9', ..]))
}

/// In English, and in any of the three formats.
pub fn starts_record(line: &[u8]) -> bool {
    prefix_of(line).is_some() || csvlog::head(line).is_some() || jsonlog::fields(line).is_some()
}

/// An unknown label counts only after a time.
pub fn starts_stderr_record(line: &[u8]) -> bool {
    split_at_label(line)
        .is_some_and(|(prefix, severity, _)| severity != Severity::Translated || stamp::in_prefix(prefix).0.is_some())
}
