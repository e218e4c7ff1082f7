//! Text between the database's encoding and UTF-8.
//!
//! A SQL_ASCII or WIN1252 database can hold bytes that have no UTF-8 form. Each such byte is read as
//! a character of a private-use range, and written back as the byte, so that reading never fails
//! and loses nothing.

use std::ffi::{CStr, CString, c_char};

use pgrx::{PgSqlErrorCode as Code, PgTryBuilder, pg_sys};

const UTF8: i32 = pg_sys::pg_enc::PG_UTF8 as i32;
/// A byte with no UTF-8 form is read as the character this far above it.
const STRAY_BYTES: u32 = 0x10_FF00;

pub fn is_utf8_database() -> bool {
    // SAFETY: set once, when the backend connects.
    unsafe { pg_sys::GetDatabaseEncoding() == UTF8 }
}

fn stray_byte(character: char) -> Option<u8> {
    u8::try_from(u32::from(character).checked_sub(STRAY_BYTES)?).ok().filter(|byte| !byte.is_ascii())
}

/// `None` if the conversion finds a character that the other encoding lacks.
fn if_convertible<T>(convert: impl FnOnce() -> T + std::panic::UnwindSafe) -> Option<T> {
    // A conversion holds nothing but memory, so its error needs no subtransaction.
    PgTryBuilder::new(|| Some(convert()))
        .catch_when(Code::ERRCODE_UNTRANSLATABLE_CHARACTER, |_| None)
        .catch_when(Code::ERRCODE_CHARACTER_NOT_IN_REPERTOIRE, |_| None)
        .execute()
}

fn encode(text: &str) -> Vec<u8> {
    let text = CString::new(text.replace('\0', "")).unwrap_or_default();
    // SAFETY: the input is a C string of the given length, and so is the result.
    unsafe { CStr::from_ptr(pg_sys::pg_any_to_server(text.as_ptr(), text.count_bytes() as i32, UTF8)) }
        .to_bytes()
        .into()
}

/// Text in the database's encoding. Raises an error for a character that the encoding lacks.
pub fn to_server(text: &str) -> CString {
    if text.is_ascii() || is_utf8_database() {
        return CString::new(text.replace('\0', "")).unwrap_or_default();
    }
    let (mut bytes, mut start) = (Vec::new(), 0);
    for (at, character) in text.char_indices() {
        if let Some(byte) = stray_byte(character) {
            bytes.extend(encode(&text[start..at]));
            bytes.push(byte);
            start = at + character.len_utf8();
        }
    }
    bytes.extend(encode(&text[start..]));
    // SAFETY: reads this many bytes. It raises an error if a file's text has spelled a broken character.
    unsafe { pg_sys::pg_verifymbstr(bytes.as_ptr().cast(), bytes.len() as i32, false) };
    CString::new(bytes).unwrap_or_default()
}

/// A message that the database can hold and any client can receive, with escapes for the rest.
pub fn printable(message: &str) -> String {
    if message.is_ascii() || is_utf8_database() {
        return message.into();
    }
    let spell = |character: char| match stray_byte(character) {
        Some(byte) => format!("\\x{byte:02x}"),
        None if if_convertible(|| encode(&character.to_string())).is_some() => character.to_string(),
        None => character.escape_unicode().to_string(),
    };
    message.chars().map(spell).collect()
}

/// Text in the database's encoding, from bytes that may be in any. They are read as UTF-8 if they can be, or else
/// as the database's own. What is neither is left to `guess`.
pub fn from_unknown(mut bytes: Vec<u8>, guess: impl FnOnce(&[u8]) -> String) -> CString {
    bytes.retain(|&byte| byte != 0);
    let is_own = std::str::from_utf8(&bytes).is_err()
        // SAFETY: reads this many bytes, and is told to raise no error.
        && unsafe { pg_sys::pg_verifymbstr(bytes.as_ptr().cast(), bytes.len() as i32, true) };
    if is_own || bytes.is_ascii() {
        return CString::new(bytes).unwrap_or_default();
    }
    to_server(&printable(&String::from_utf8(bytes).unwrap_or_else(|error| guess(error.as_bytes()))))
}

fn decode(bytes: &[u8]) -> Option<String> {
    let text = CString::new(bytes).ok()?;
    let converted = if_convertible(|| {
        // SAFETY: the input is a C string of the given length, and so is the result.
        unsafe { CStr::from_ptr(pg_sys::pg_server_to_any(text.as_ptr(), bytes.len() as i32, UTF8)) }.to_owned()
    });
    converted?.into_string().ok().filter(|text| text.chars().all(|character| stray_byte(character).is_none()))
}

fn push_stray(text: &mut String, bytes: &[u8]) {
    text.extend(bytes.iter().filter_map(|&byte| char::from_u32(STRAY_BYTES + u32::from(byte))));
}

/// # Safety
/// `text` must be a C string.
pub unsafe fn from_server(text: *const c_char) -> String {
    // SAFETY: the caller gives a C string.
    let bytes = unsafe { CStr::from_ptr(text) }.to_bytes();
    if bytes.is_ascii() || is_utf8_database() {
        return String::from_utf8_lossy(bytes).into_owned();
    }
    if let Some(text) = decode(bytes) {
        return text;
    }
    // In every server encoding, a run of bytes above ASCII is a run of whole characters.
    let mut text = String::new();
    for run in bytes.chunk_by(|a, b| a.is_ascii() == b.is_ascii()) {
        match decode(run) {
            Some(decoded) => text.push_str(&decoded),
            None => push_stray(&mut text, run),
        }
    }
    text
}
