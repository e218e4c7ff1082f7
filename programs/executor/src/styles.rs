//! Noticing values that were written in a style which another server would misread.
//!
//! A session is told to write portable forms, and the server reports a lasting change of that. It does not
//! report a change that a query takes back, as SET LOCAL does, so the values themselves are looked at too.

use wisedb_client::fault::{Fault, Result};

/// Dates and timestamps, their ranges and multiranges, and arrays of all those.
const DATES: [u32; 18] =
    [1082, 1114, 1184, 3908, 3910, 3912, 4533, 4534, 4535, 1182, 1115, 1185, 3909, 3911, 3913, 6152, 6153, 6155];
const INTERVALS: [u32; 2] = [1186, 1187];

pub fn changed() -> Fault {
    Fault::lasting(
        "the query changed DateStyle, IntervalStyle or client_encoding, so its rows could be misread. \
         Use to_char for text in another style",
    )
}

/// Whether the first number in it is a year with a hyphen after it.
fn is_iso(value: &[u8]) -> bool {
    // An array's bounds may come first, as in `[0:1]={...}`.
    let elements = value.rsplit(|&byte| byte == b'=').next().unwrap_or(value);
    let Some(first) = elements.iter().position(u8::is_ascii_digit) else { return true };
    let digits = elements[first..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    digits >= 4 && elements.get(first + digits) == Some(&b'-')
}

/// Only the SQL standard's form is ambiguous: in `-1 2:00:00` its one sign holds for the hours too.
fn has_bare_days(value: &[u8]) -> bool {
    value.windows(3).any(|three| three[0].is_ascii_digit() && three[1] == b' ' && three[2].is_ascii_digit())
}

pub fn check(type_oid: u32, value: &[u8]) -> Result<()> {
    let is_ambiguous =
        if INTERVALS.contains(&type_oid) { has_bare_days(value) } else { DATES.contains(&type_oid) && !is_iso(value) };
    if is_ambiguous { Err(changed()) } else { Ok(()) }
}
