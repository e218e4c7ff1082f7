//! Undoes what log rotation, shells and editors do to a file.

use std::io::{ErrorKind, Read};

use encoding_rs::{Encoding, UTF_8};
use flate2::read::MultiGzDecoder;

use super::losses::OWN_COPY_HINT;
use super::stamp;
use crate::problem::error::Warning;
use crate::problem::limits::{LOG_BYTES, check_memory};
use crate::problem::spreadsheet::decode::{decode, unmarked_utf16};
use crate::problem::{Control, Error, Fault, Result};

const GZIP: &[u8] = b"\x1F\x8B";
const OTHER_COMPRESSIONS: [(&[u8], &str); 6] = [
    (b"\x28\xB5\x2F\xFD", "zstd"),
    (b"BZh", "bzip2"),
    (b"\xFD7zXZ\0", "xz"),
    (b"\x04\x22\x4D\x18", "lz4"),
    (b"PK\x03\x04", "zip"),
    (b"7z\xBC\xAF\x27\x1C", "7-Zip"),
];
/// The start of each, its name, and the hint.
const OTHER_FILES: [(&[u8], &str, &str); 4] = [
    (b"LPKSHHRH", "journald's own file", "Print it with journalctl --file NAME --all -o json."),
    (b"ElfFile\0", "a Windows event log", "Set log_destination to stderr or csvlog, and logging_collector to on."),
    (b"\xD0\xCF\x11\xE0", "a workbook or a document", OWN_COPY_HINT),
    (b"%PDF-", "a PDF", OWN_COPY_HINT),
];
/// What a zip file has among its first names if Office or LibreOffice wrote it.
const OFFICE_NAMES: [&str; 5] = ["[Content_Types].xml", "_rels/", "docProps/", "xl/", "vnd.oasis.opendocument"];
/// Decompression stops after this much to look for a cancel.
const CHUNK_BYTES: u64 = 4 << 20;
/// The text, its statements, and their copies as rows are all held at once.
const COPIES_IN_MEMORY: u64 = 3;

/// The file without its compression, and in UTF-8 if it was in UTF-16.
pub fn unpack(mut file: Vec<u8>, warnings: &mut Vec<Warning>, control: &Control) -> Result<Vec<u8>> {
    LOG_BYTES.check(file.len() as u64)?;
    if file.starts_with(GZIP) {
        file = gunzip(&file, warnings, control)?;
    }
    check_kind(&file)?;
    check_memory(COPIES_IN_MEMORY * file.len() as u64)?;
    if let Some(utf16) = utf16_of(&file) {
        file = utf16.decode_with_bom_removal(&file).0.into_owned().into_bytes();
    }
    Ok(file)
}

fn check_kind(file: &[u8]) -> Result<()> {
    let refuse = |what: &str, hint: &str| Err(Error::new(Fault::BadFile, format!("the file is {what}"), hint));
    let is_named = |name: &&str| memchr::memmem::find(&file[..file.len().min(100)], name.as_bytes()).is_some();
    if file.starts_with(b"PK") && OFFICE_NAMES.iter().any(is_named) {
        return refuse("a workbook or a document", OWN_COPY_HINT);
    }
    if let Some((_, name, hint)) = OTHER_FILES.iter().find(|(magic, ..)| file.starts_with(magic)) {
        return refuse(name, hint);
    }
    if let Some((_, name)) = OTHER_COMPRESSIONS.iter().find(|(magic, _)| file.starts_with(magic)) {
        return refuse(&format!("compressed with {name}"), "Decompress it first. Only gzip is read as it is.");
    }
    Ok(())
}

/// The text with LF for each line end, and with no zero bytes and none of a terminal's colours.
pub fn tidy(mut file: Vec<u8>) -> Vec<u8> {
    if file.starts_with(b"\x1B[") || memchr::memmem::find(&file, b"\n\x1B[").is_some() {
        file = without_colours(&file);
    }
    if memchr::memchr(0, &file).is_some() {
        file.retain(|&byte| byte != 0);
    }
    let mut text = without_carriage_returns(file);
    if ends_lines_with_cr(&text) {
        text = text.into_iter().map(|byte| if byte == b'\r' { b'\n' } else { byte }).collect();
    }
    text
}

fn without_colours(mut text: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    while let Some(escape) = memchr::memmem::find(text, b"\x1B[") {
        plain.extend(&text[..escape]);
        let numbers = text[escape + 2..].iter().take_while(|byte| byte.is_ascii_digit() || **byte == b';').count();
        text = text.get(escape + 2 + numbers + 1..).unwrap_or_default();
    }
    plain.extend(text);
    plain
}

/// A statement may hold a lone CR. But a spreadsheet on a Mac ends its rows with CR, and keeps the LF in a cell.
fn ends_lines_with_cr(text: &[u8]) -> bool {
    let records_after = |end: u8| {
        let starts = memchr::memchr_iter(end, text).map(|at| &text[at + 1..]);
        starts.filter(|start| stamp::leading(start.strip_prefix(b"\"").unwrap_or(start)).is_some()).count()
    };
    memchr::memchr(b'\r', text).is_some()
        && (memchr::memchr(b'\n', text.trim_ascii_end()).is_none() && !text.ends_with(b"\n")
            || records_after(b'\r') > records_after(b'\n'))
}

fn gunzip(file: &[u8], warnings: &mut Vec<Warning>, control: &Control) -> Result<Vec<u8>> {
    let (mut decoder, mut text) = (MultiGzDecoder::new(file), Vec::new());
    loop {
        control.check()?;
        LOG_BYTES.check(text.len() as u64).map_err(|error| Error {
            hint: "Decompress it, and read it in parts.".into(),
            ..error.at("after decompression")
        })?;
        // A vector grows by doubling.
        check_memory(2 * text.len() as u64 + CHUNK_BYTES)?;
        match decoder.by_ref().take(CHUNK_BYTES).read_to_end(&mut text) {
            Ok(0) => return Ok(text),
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::UnexpectedEof && !text.is_empty() => {
                let message = "the compressed file is cut short, and was read as far as it goes".into();
                warnings.push(Warning { message, hint: "Copy it again to get the rest." });
                return Ok(text);
            }
            Err(error) => {
                let message = format!("the file is compressed with gzip, but is damaged: {error}");
                return Err(Error::new(Fault::BadFile, message, "Copy it again, in binary mode."));
            }
        }
    }
}

/// PowerShell writes UTF-16. A file that logrotate has truncated may start with a long run of zeros, and is not that.
fn utf16_of(file: &[u8]) -> Option<&'static Encoding> {
    let start = &file[..file.len().min(256)];
    match Encoding::for_bom(file) {
        Some((encoding, _)) => Some(encoding).filter(|&encoding| encoding != UTF_8),
        None if start.windows(2).any(|pair| pair == [0, 0]) => None,
        None => unmarked_utf16(start),
    }
}

/// Drops each CR that ends a line.
pub fn without_carriage_returns(mut text: Vec<u8>) -> Vec<u8> {
    if memchr::memchr(b'\r', &text).is_none() {
        return text;
    }
    let mut length = 0;
    for index in 0..text.len() {
        let byte = text[index];
        while byte == b'\n' && length > 0 && text[length - 1] == b'\r' {
            length -= 1;
        }
        text[length] = byte;
        length += 1;
    }
    text.truncate(length);
    text
}

/// For bytes that are not UTF-8. An editor on Windows is the likeliest cause, unless they look like another script.
pub fn as_utf8(bytes: &[u8]) -> String {
    decode(bytes, None).map_or_else(|_| String::from_utf8_lossy(bytes).into_owned(), |(text, _)| text)
}
