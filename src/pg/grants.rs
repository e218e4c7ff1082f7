//! Granting from an upgrade script.

use pgrx::pg_sys;

use super::call::Call;
use super::spi;
use crate::problem::Result;

export!(grant_again as "wisedb_grant_again");

/// PostgreSQL takes what a script grants for part of the extension, and pg_dump then leaves it out.
fn grant_again(call: &mut Call) -> Result<()> {
    let (role, level): (String, String) = (call.arg(0, "role")?, call.arg(1, "level")?);
    // SAFETY: a flag of this backend. After an error, the command that runs the script clears it.
    let is_in_script = unsafe { (&raw mut pg_sys::creating_extension).replace(false) };
    spi::run("SELECT wisedb.grant_access($1::name, $2)", &[&role, &level]);
    // SAFETY: as above.
    unsafe { pg_sys::creating_extension = is_in_script };
    call.returns(true);
    Ok(())
}
