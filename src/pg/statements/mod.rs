//! Recognising a query however it was typed, and as `pg_stat_statements` rewrites it.
//!
//! A text is scanned, cut into statements, and each is written in one form. The forms are joined
//! by ` ; `, which occurs nowhere else in a fingerprint, so that SQL can take them apart again.

mod blocks;
mod commands;
mod lists;
mod names;
mod normalize;
mod repair;
mod scanner;
mod texts;

use super::call::Call;
use crate::problem::Result;

export!(fingerprint as "wisedb_fingerprint");

/// NULL for a text that is empty, or that PostgreSQL's scanner rejects.
fn fingerprint(call: &mut Call) -> Result<()> {
    call.returns(fingerprint_of(&call.arg::<String>(0, "query")?));
    Ok(())
}

fn fingerprint_of(text: &str) -> Option<String> {
    let tokens = repair::drop_remnants(scanner::scan(&repair::unglue(text))?);
    let forms: Vec<String> =
        commands::split(&tokens).into_iter().map(|statement| commands::form(statement).replace(';', "\\;")).collect();
    Some(forms.join(" ; ")).filter(|joined| !joined.is_empty())
}
