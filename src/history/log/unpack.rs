//! Undoes what log rotation, shells and editors do to a file.

use std::io::{ErrorKind, Read};

use encoding_rs::{Encoding, UTF_8};
use flate2::read::MultiGzDecoder;

use crate::problem::error::Warning;
use crate::problem::limits::{LOG_BYTES, check_memory};
use crate::problem::spreadsheet::decode::unmarked_utf16;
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
/// Decompression stops after this much to look for a cancel.
const CHUNK_BYTES: u64 = 4 << 20;
/// The text, its statements, and their copies as rows are all held at once.
const COPIES_IN_MEMORY: u64 = 3;

/// The text with LF for each line end, and no zero bytes.
pub fn unpack(mut file: Vec<u8>, warnings: &mut Vec<Warning>, control: &Control) -> Result<Vec<u8>> {
    LOG_BYTES.check(file.len() as u64)?;
    if file.starts_with(GZIP) {
        file = gunzip(&file, warnings, control)?;
    }
    if let Some((_, name)) = OTHER_COMPRESSIONS.iter().find(|(magic, _)| file.starts_with(magic)) {
        return Err(Error::new(
            Fault::BadFile,
            format!("the file is compressed with {name}"),
            "Decompress it first. Only gzip is read as it is.",
        ));
    }
    check_memory(COPIES_IN_MEMORY * file.len() as u64)?;
    if let Some(utf16) = utf16_of(&file) {
        file = utf16.decode_with_bom_removal(&file).0.into_owned().into_bytes();
    }
    if memchr::memchr(0, &file).is_some() {
        file.retain(|&byte| byte != 0);
    }
    // A statement may hold a lone CR, so that ends a line only in a file that has no LF.
    if memchr::memchr(b'\n', &file).is_none() {
        file = file.into_iter().map(|byte| if byte == b'\r' { b'\n' } else { byte }).collect();
    }
    Ok(without_carriage_returns(file))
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
