//! The SQL type `wisedb.role`, which says whose a row is.
//!
//! It is stored as the role's oid, so it follows a rename and is not inherited with a name. It is written and read
//! as the role's present name, so a dump carries it to a cluster with other oids. `regrole` does both, but it refuses
//! a name that the new cluster lacks, and writes a dropped role as a number that may be another's there. Here both
//! are nobody, whose name is empty.

use std::ffi::c_char;

use pgrx::pg_sys::{self, Datum, Oid};

use super::call::Call;
use crate::problem::Result;

export!(
    input as "wisedb_role_in",
    output as "wisedb_role_out",
    receive as "wisedb_role_receive",
    send as "wisedb_role_send",
);

/// # Safety
/// `name` must be a C string.
unsafe fn role_named(name: *const c_char) -> Datum {
    // SAFETY: a catalog look-up, which gives no oid for a name that is not there.
    unsafe { pg_sys::get_role_oid(name, true) }.into()
}

fn name_of(role: Datum) -> *const c_char {
    // SAFETY: a catalog look-up, which gives null for a role that is not there.
    let name = unsafe { pg_sys::GetUserNameFromId(Oid::from_u32(role.value() as u32), true) };
    // SAFETY: copies a constant.
    if name.is_null() { unsafe { pg_sys::pstrdup(c"".as_ptr()) } } else { name }
}

fn input(call: &mut Call) -> Result<()> {
    // SAFETY: an input function is given a C string.
    call.returns_datum(unsafe { role_named(call.only_datum().cast_mut_ptr()) });
    Ok(())
}

fn output(call: &mut Call) -> Result<()> {
    call.returns_datum(name_of(call.only_datum()).into());
    Ok(())
}

fn receive(call: &mut Call) -> Result<()> {
    let message = call.only_datum().cast_mut_ptr::<pg_sys::StringInfoData>();
    // SAFETY: a receive function is given a message, whose rest becomes a C string.
    call.returns_datum(unsafe {
        role_named(pg_sys::pq_getmsgtext(message, (*message).len - (*message).cursor, &mut 0))
    });
    Ok(())
}

fn send(call: &mut Call) -> Result<()> {
    let (name, mut message) = (name_of(call.only_datum()), pg_sys::StringInfoData::default());
    // SAFETY: the name is a C string, and the message is begun before it is written to.
    call.returns_datum(unsafe {
        pg_sys::pq_begintypsend(&mut message);
        pg_sys::pq_sendtext(&mut message, name, libc::strlen(name) as i32);
        pg_sys::pq_endtypsend(&mut message).into()
    });
    Ok(())
}
