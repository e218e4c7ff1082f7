//! Reads a log that a viewer has exported as a table, with a header row that names the column of the text.

use std::borrow::Cow;

use csv::{ByteRecord, ReaderBuilder};

use super::Unwrapping;
use super::entry::{Context, Entries, Entry, TEXT_NAMES};
use crate::history::log::csvlog::DELIMITERS;
use crate::history::log::disguises::fills_a_cell;
use crate::history::log::lines::{has_duration, without_stray_bytes};
use crate::history::log::losses::Loss;
use crate::history::log::stream::Stream;
use crate::problem::Result;

pub struct Header<'a> {
    line: &'a [u8],
    delimiter: u8,
    names: Vec<String>,
}

impl<'a> Header<'a> {
    pub fn among(lead: &[&'a [u8]]) -> Option<Self> {
        let with = |line: &'a [u8], delimiter: u8| {
            let mut cells = ByteRecord::new();
            reader(line, delimiter).read_byte_record(&mut cells).ok()?;
            let names: Vec<String> = cells.iter().map(|cell| plain_name(&String::from_utf8_lossy(cell))).collect();
            // Any other lone word is more likely a title, above lines that are not cells.
            let is_header = (names.len() > 1 || line.starts_with(b"@") || line.starts_with(b"\""))
                && names.iter().any(|name| TEXT_NAMES.iter().any(|known| name.eq_ignore_ascii_case(known)));
            is_header.then_some(Self { line, delimiter, names })
        };
        // A line of SQL starts with a tab, and the last line has a record.
        let lines = lead[..lead.len().saturating_sub(1)].iter().filter(|line| !line.starts_with(b"\t"));
        lines
            .map(|line| without_stray_bytes(line))
            .find_map(|line| DELIMITERS.iter().find_map(|&sign| with(line, sign)))
    }
}

pub fn unwrap(header: &Header, stream: &Stream, work: &mut Unwrapping) -> Result<Vec<Stream>> {
    let start = header.line.as_ptr().addr() - stream.text.as_ptr().addr() + header.line.len();
    let body = &stream.text[start..];
    let (mut rows, mut cells) = (reader(body, header.delimiter), ByteRecord::new());
    let (mut entries, mut locator, mut end) = (Entries::default(), stream.locator(), 0);
    while rows.read_byte_record(&mut cells).unwrap_or(false) {
        work.control.check()?;
        let row = &body[end..rows.position().byte() as usize];
        end += row.len();
        let origin = locator.of(row.trim_ascii_start());
        // A row with more cells has had its text cut at a delimiter. One with an open quote has itself been cut.
        let has_more_cells = cells.iter().skip(header.names.len()).any(|cell| !cell.is_empty());
        let is_open = end == body.len() && memchr::memchr_iter(b'"', row).count() % 2 == 1;
        let entry =
            Entry { fields: header.names.iter().map(String::as_str).zip(cells.iter().map(Cow::from)).collect() };
        let is_timed_elsewhere = !entry.text().is_some_and(has_duration) && has_duration(row);
        if has_more_cells || is_open || is_timed_elsewhere {
            work.losses.add(Loss::Damaged, origin.line, row);
        } else if entry.text().is_some_and(fills_a_cell) {
            work.losses.add(Loss::Truncated, origin.line, b"");
        } else if without_stray_bytes(row) != header.line && cells.iter().any(|cell| !cell.is_empty()) {
            entries.add(&entry, entry.within(Context { origin, ..Context::default() }));
        }
    }
    Ok(entries.streams.finish())
}

fn reader(text: &[u8], delimiter: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(text)
}

/// Without what Insights, Google and Azure add, as in `@message`, `labels.database_id`, `errorLevel_s` and
/// `TimeGenerated [UTC]`.
fn plain_name(name: &str) -> String {
    let name = name.trim_end().trim_start_matches('@').trim_end_matches(" [UTC]");
    let name = name.rsplit('.').next().unwrap_or(name);
    name.strip_suffix("_s").or(name.strip_suffix("_d")).unwrap_or(name).into()
}
