//! Telling the queue how an attempt ended.

use std::time::Duration;

use wisedb_client::fault::{Fault, Result};
use wisedb_client::queue::Queue;

use crate::slot::Outcome;

/// The attempt is stale, or its row was deleted.
const TOO_LATE: [&str; 2] = ["55000", "42704"];
const NOT_TAKEN: &str = "cancelled or given back already, so the queue did not take the report";
const GIVEN_BACK: &str = "failed, and given back if it has attempts left; see its error column";
const FAILED: &str = "failed; see its error column";

/// Returns words for the log, or `None` if the queue is away.
pub fn send(
    queue: &mut Queue,
    claim: (i64, i32),
    outcome: &Outcome,
    max_lag: Duration,
) -> Result<Option<&'static str>> {
    match outcome {
        Outcome::Delivered => Ok(Some("done")),
        Outcome::Failed(fault) => fail(queue, claim, fault),
        Outcome::Behind(_) => {
            let reason = format!("the replica lags by more than {} s", max_lag.as_secs_f64());
            Ok(fail(queue, claim, &Fault::passing(reason))?.map(|_| "given back, as the replica lags; waiting for it"))
        }
        Outcome::Done(rows) => {
            match queue.ask(&format!("SELECT wisedb.complete({}, {}, {rows})", claim.0, claim.1), &[]) {
                Ok(reply) => Ok(reply.map(|_| "done")),
                Err(fault) if fault.is(&TOO_LATE) => Ok(Some(NOT_TAKEN)),
                // A trigger on the queue may refuse one row, which should not stop the VM.
                Err(fault) => fail(queue, claim, &fault.at("it ran, but could not be completed")),
            }
        }
    }
}

fn fail(queue: &mut Queue, (id, attempt): (i64, i32), fault: &Fault) -> Result<Option<&'static str>> {
    let sql = format!("SELECT wisedb.fail({id}, {attempt}, $1, {})", fault.may_pass);
    let mut answer = queue.ask(&sql, &[Some(fault.text.as_bytes())]);
    // The queue's encoding may lack a character of the target's message.
    if answer.as_ref().is_err_and(|refusal| refusal.is(&["22P05", "22021"])) {
        answer = queue.ask(&sql, &[Some(fault.text.replace(|c: char| !c.is_ascii(), "?").as_bytes())]);
    }
    match answer {
        Ok(reply) => Ok(reply.map(|_| if fault.may_pass { GIVEN_BACK } else { FAILED })),
        // The server has answered, so a fault of the role's would show in the next renewal too.
        Err(refusal) if refusal.sqlstate.is_some() => Ok(Some(NOT_TAKEN)),
        Err(refusal) => Err(refusal),
    }
}
