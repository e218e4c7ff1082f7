//! What the role that queries run as can do, which every submitter can then do too.

use crate::fault::{Check, Result};
use crate::pq::Connection;

/// Looks in the catalogs, since naming an object in the schema is an error for a role that may not use it.
const MAY_CONFINE: &str = "
    SELECT FROM pg_catalog.pg_proc p JOIN pg_catalog.pg_namespace n ON n.oid = pronamespace
    WHERE nspname = 'wisedb' AND proname = '_confine'
      AND pg_catalog.has_schema_privilege(n.oid, 'USAGE') AND pg_catalog.has_function_privilege(p.oid, 'EXECUTE')";

/// A standby of the queue's server has a copy of the queue. If the session's role sees every row of it, this leaves
/// it only the rows that the submitter sees.
pub fn confine(standby: &mut Connection, submitter: Option<&str>, check: Check) -> Result<()> {
    if !standby.ask(MAY_CONFINE, &[], check)?.is_empty() {
        standby.ask("SELECT wisedb._confine($1)", &[Some(submitter.unwrap_or("").as_bytes())], check)?;
    }
    Ok(())
}
