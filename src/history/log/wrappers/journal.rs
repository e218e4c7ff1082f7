//! Reads `journalctl -o export`.
//!
//! A blank line ends an entry. A field is `NAME=text` on a line, or else its name on a line, its length in eight bytes,
//! its bytes and a line end.

use super::Unwrapping;
use super::entry::{Context, Entries, Entry};
use crate::history::log::lines::{first_line, without_line_end, without_stray_bytes};
use crate::history::log::losses::Loss;
use crate::history::log::stream::Stream;
use crate::problem::Result;

pub fn is_export(text: &[u8]) -> bool {
    ["__CURSOR=", "__REALTIME_TIMESTAMP="].iter().any(|name| without_stray_bytes(text).starts_with(name.as_bytes()))
}

pub fn unwrap(stream: &Stream, work: &mut Unwrapping) -> Result<Vec<Stream>> {
    let (mut entries, mut locator, mut rest) =
        (Entries::default(), stream.locator(), without_stray_bytes(&stream.text));
    while !rest.is_empty() {
        work.control.check()?;
        let origin = locator.of(rest);
        let Some(entry) = take_entry(&mut rest) else {
            work.losses.add(Loss::Damaged, origin.line, b"");
            continue;
        };
        entries.add(&entry, entry.within(Context { origin, ..Context::default() }));
    }
    Ok(entries.streams.finish())
}

/// `None` if it is cut short or damaged.
fn take_entry<'a>(rest: &mut &'a [u8]) -> Option<Entry<'a>> {
    let (mut entry, mut is_whole) = (Entry::default(), true);
    while !rest.is_empty() {
        let line = first_line(rest);
        *rest = &rest[line.len()..];
        is_whole &= line.ends_with(b"\n");
        let line = without_line_end(line);
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        if line.is_empty() {
            break;
        }
        let field = match memchr::memchr(b'=', line) {
            Some(equals) => Some((&line[..equals], &line[equals + 1..])),
            None => take_bytes(rest).map(|value| (line, value)),
        };
        match field {
            Some((name, value)) => entry.fields.push((std::str::from_utf8(name).unwrap_or(""), value.into())),
            None => is_whole = false,
        }
    }
    is_whole.then_some(entry)
}

fn take_bytes<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, after) = rest.split_first_chunk()?;
    let (value, after) = after.split_at_checked(usize::try_from(u64::from_le_bytes(*length)).ok()?)?;
    *rest = after.strip_prefix(b"\n")?;
    Some(value)
}
