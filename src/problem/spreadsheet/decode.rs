//! From a file's bytes to its text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::bad_file;
use crate::problem::error::quoted;
use crate::problem::{Error, Result};

const NAME_IT: &str = "Pass its encoding, such as encoding => 'windows-1251', or save it as UTF-8.";

/// Also returns the first line that depends on an assumed code page.
pub fn decode(bytes: &[u8], label: Option<&str>) -> Result<(String, Option<usize>)> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
        return Err(bad_file("the file is a workbook, not CSV", "Save the sheet as CSV."));
    }
    let named = label.map(|label| {
        let labels = [label.to_lowercase(), label.to_lowercase().replace("win", "windows-")];
        let found = labels.iter().find_map(|label| Encoding::for_label(label.as_bytes()));
        found.ok_or_else(|| {
            Error::invalid(
                format!("unknown encoding {}", quoted(label)),
                "Use a name such as utf-8, utf-16le, windows-1250 or shift_jis.",
            )
        })
    });
    let (marked, mark_length) =
        Encoding::for_bom(bytes).map_or((None, 0), |(encoding, length)| (Some(encoding), length));
    let bytes = &bytes[mark_length..];
    let encoding = marked.or(named.transpose()?).or_else(|| unmarked_utf16(bytes));
    if let (None, Err(error)) = (encoding, std::str::from_utf8(bytes)) {
        return assume_western(bytes, 1 + bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count());
    }
    let encoding = encoding.unwrap_or(UTF_8);
    let (text, has_errors) = encoding.decode_without_bom_handling(bytes);
    match text.lines().position(|line| line.contains('\0') || (has_errors && line.contains('\u{FFFD}'))) {
        Some(index) => Err(bad_file(format!("line {}: it is not {} text", index + 1, encoding.name()), NAME_IT)),
        None => Ok((text.into_owned(), None)),
    }
}

/// Mostly ASCII text in UTF-16 has a zero in every other byte.
pub fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let zeros_at = |offset: usize| bytes.iter().skip(offset).step_by(2).filter(|&&byte| byte == 0).count();
    [(1, UTF_16LE), (0, UTF_16BE)]
        .into_iter()
        .find(|&(offset, _)| zeros_at(offset) * 4 > bytes.len())
        .map(|(_, encoding)| encoding)
}

/// Western text has an accent here and there. Whole words of high bytes are another script.
fn assume_western(bytes: &[u8], line: usize) -> Result<(String, Option<usize>)> {
    if bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()) {
        return Err(bad_file(format!("line {line}: it is not UTF-8, though other parts of the file are"), NAME_IT));
    }
    if bytes.contains(&0) || bytes.windows(3).any(|run| run.iter().all(|byte| !byte.is_ascii())) {
        return Err(bad_file(format!("line {line}: it is not UTF-8, and its code page cannot be told"), NAME_IT));
    }
    Ok((WINDOWS_1252.decode_without_bom_handling(bytes).0.into_owned(), Some(line)))
}
