//! Telling the queue how an attempt ended.
//!
//! A user can hold the query's row for any length of time, as with a cancel that is not committed. A report then gives
//! up at once and is sent again later, so that the VM's lease and its other slots do not wait with it.

use wisedb_client::fault::{Fault, Result};
use wisedb_client::queue::{LOCKED, Queue};

use crate::slot::Outcome;

/// The attempt is stale, or its row was deleted.
const TOO_LATE: [&str; 2] = ["55000", "42704"];
/// The worker's own locks are usually shorter than this.
const IMPATIENTLY: &str = "FROM pg_catalog.set_config('lock_timeout', '25', true)";

const NOT_TAKEN: &str = "cancelled or given back already, so the queue did not take the report";
const GIVEN_BACK: &str = "failed, and given back if it has attempts left; see its error column";
const FAILED: &str = "failed; see its error column";

pub enum Answer {
    /// The queue needs nothing more. These are words for the log.
    Settled(&'static str),
    Locked,
    Away,
}

pub fn send(queue: &mut Queue, claim: (i64, i32), outcome: &Outcome) -> Result<Answer> {
    match outcome {
        Outcome::Delivered => Ok(Answer::Settled("done")),
        Outcome::Failed(fault) => fail(queue, claim, fault, if fault.may_pass { GIVEN_BACK } else { FAILED }),
        Outcome::Behind(reason) => fail(queue, claim, reason, "given back, until the replica has caught up"),
        Outcome::Done(rows) => {
            let sql = format!("SELECT wisedb.complete({}, {}, {rows}) {IMPATIENTLY}", claim.0, claim.1);
            match queue.ask_unless_locked(&sql, &[]) {
                Ok(reply) => Ok(reply.map_or(Answer::Away, |_| Answer::Settled("done"))),
                Err(fault) if fault.is(&[LOCKED]) => Ok(Answer::Locked),
                Err(fault) if fault.is(&TOO_LATE) => Ok(Answer::Settled(NOT_TAKEN)),
                // A trigger on the queue may refuse one row, which should not stop the VM.
                Err(fault) => fail(queue, claim, &fault.at("it ran, but could not be completed"), FAILED),
            }
        }
    }
}

fn fail(queue: &mut Queue, (id, attempt): (i64, i32), fault: &Fault, words: &'static str) -> Result<Answer> {
    let sql = format!("SELECT wisedb.fail({id}, {attempt}, $1, {}) {IMPATIENTLY}", fault.may_pass);
    let mut answer = queue.ask_unless_locked(&sql, &[Some(fault.text.as_bytes())]);
    // The queue's encoding may lack a character of the target's message.
    if answer.as_ref().is_err_and(|refusal| refusal.is(&["22P05", "22021"])) {
        answer = queue.ask_unless_locked(&sql, &[Some(fault.text.replace(|c: char| !c.is_ascii(), "?").as_bytes())]);
    }
    match answer {
        Ok(reply) => Ok(reply.map_or(Answer::Away, |_| Answer::Settled(words))),
        Err(refusal) if refusal.is(&[LOCKED]) => Ok(Answer::Locked),
        // The server has answered, so a fault of the role's would show in the next renewal too.
        Err(refusal) if refusal.sqlstate.is_some() => Ok(Answer::Settled(NOT_TAKEN)),
        Err(refusal) => Err(refusal),
    }
}
