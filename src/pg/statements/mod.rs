//! Recognising a query however it was typed, and as `pg_stat_statements` rewrites it.

mod normalize;
mod scanner;

use super::call::Call;
use crate::problem::Result;

export!(fingerprint as "wisedb_fingerprint");

/// NULL for a text that is empty, or that PostgreSQL's scanner rejects.
fn fingerprint(call: &mut Call) -> Result<()> {
    let tokens = scanner::scan(&call.arg::<String>(0, "query")?);
    call.returns(tokens.map(normalize::normalize).filter(|text| !text.is_empty()));
    Ok(())
}
