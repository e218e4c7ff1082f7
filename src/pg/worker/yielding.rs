//! Lets `claim` wait for a row that the worker is rewriting.
//!
//! A claim passes over locked rows. But the worker locks the head of a lane whenever its forecast
//! moves, which is just when a VM comes for it. That VM would then take a less urgent query, or none.

use std::ptr::read_volatile;

use pgrx::pg_sys;

use super::{background, registry};
use crate::pg::call::check_for_interrupts;
use crate::pg::datum::now;
use crate::problem::{Micros, SECOND};

/// Many cycles long, and shorter than `deadlock_timeout`: the worker may be waiting for the caller's VM.
const LONGEST_WAIT: Micros = SECOND / 2;
const POLL: Micros = SECOND / 5000;

/// Waits for a transaction to end if it is the worker's. Says whether it was, and has.
pub fn await_worker(xid: u32) -> bool {
    let Some((pid, _)) = registry::worker_of(background::this_database()) else { return false };
    // SAFETY: process entries stay in shared memory, and only whole words are read from this one. A
    // stale value costs one short wait, or one row that is passed over.
    unsafe {
        let process = pg_sys::BackendPidGetProc(pid);
        if process.is_null() {
            return false;
        }
        let top = read_volatile(&raw const (*process).xid);
        let (status, subxids) =
            (read_volatile(&raw const (*process).subxidStatus), read_volatile(&raw const (*process).subxids.xids));
        let is_its_own = top == xid.into() || subxids.iter().take(status.count.into()).any(|&sub| sub == xid.into());
        if top == pg_sys::InvalidTransactionId || !(is_its_own || status.overflowed) {
            return false;
        }
        let until = now() + LONGEST_WAIT;
        while now() < until {
            if !pg_sys::TransactionIdIsInProgress(top) {
                return true;
            }
            check_for_interrupts();
            pg_sys::pg_usleep(POLL);
        }
        false
    }
}
