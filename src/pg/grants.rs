//! Granting from an upgrade script.

use pgrx::pg_sys;

use super::call::Call;
use super::spi;
use crate::problem::Result;

export!(grant_level as "wisedb_grant_again", grant as "wisedb_grant");

/// PostgreSQL takes what a script grants for part of the extension, and pg_dump then leaves it out.
fn outside_the_extension(grant: impl FnOnce()) {
    // SAFETY: a flag of this backend. After an error, the command that runs the script clears it.
    let is_in_script = unsafe { (&raw mut pg_sys::creating_extension).replace(false) };
    grant();
    // SAFETY: as above.
    unsafe { pg_sys::creating_extension = is_in_script };
}

/// The upgrade from 0.1.0 gives whole levels.
fn grant_level(call: &mut Call) -> Result<()> {
    let (role, level): (String, String) = (call.arg(0, "role")?, call.arg(1, "level")?);
    outside_the_extension(|| drop(spi::run("SELECT wisedb.grant_access($1::name, $2)", &[&role, &level])));
    call.returns(true);
    Ok(())
}

fn grant(call: &mut Call) -> Result<()> {
    let statement: String = call.arg(0, "statement")?;
    outside_the_extension(|| spi::run_once(&statement));
    call.returns(true);
    Ok(())
}
