//! Finding a VM to serve, for an executor that was not given one.

use std::time::Duration;

use wisedb_client::fault::{Fault, Result};
use wisedb_client::queue::{LEASES_OF_OUTAGE, Queue};
use wisedb_client::signals;

use crate::events::{Event, Events};
use crate::serve::USUAL_LEASE;
use crate::spare::Spare;

const PAUSE: Duration = Duration::from_millis(250);

/// Whether a VM is requested, and none that was requested before `$3` has been given up since. It also gives the time.
const IS_WANTED: &str = "
    SELECT coalesce(bool_or(released_at IS NULL) AND every(released_at IS NULL), false), extract(epoch FROM now())
    FROM wisedb.vms
    WHERE vm_type = coalesce($1, vm_type) AND model = coalesce($2, model) AND ready_at IS NULL
      AND (state = 'requested' AND requested_at <= now()
           OR state = 'lost' AND to_timestamp($3) BETWEEN requested_at AND released_at)";

pub struct Wanted {
    pub vm_type: Option<String>,
    pub model: Option<String>,
}

/// Takes a VM once the target is up. An autoscaler counts an executor that waits for its target as a machine,
/// and starts no other, so it waits only for as long as the VM that it was started for does.
pub fn take_vm(wanted: &Wanted, queue: &mut Queue, spare: &mut Spare, events: &mut Events) -> Result<Option<i64>> {
    let [vm_type, model] = [&wanted.vm_type, &wanted.model].map(|name| name.as_ref().map(String::as_bytes));
    let in_queue = |fault: Fault| fault.at("the queue");
    let mut since: Option<Vec<u8>> = None;
    spare.ensure(&events.sender);
    loop {
        for event in events.wait(None, PAUSE) {
            if let Event::Opened(opened) = event {
                spare.accept(opened)?;
            }
        }
        queue.bear_absence(USUAL_LEASE * LEASES_OF_OUTAGE).map_err(in_queue)?;
        if signals::is_draining() {
            return Ok(None);
        } else if spare.ensure(&events.sender) {
            if let Some(reply) = queue.ask("SELECT wisedb.take_vm($1, $2)", &[vm_type, model]).map_err(in_queue)? {
                return Ok(reply.number(0));
            }
        } else if let Some(reply) = queue.ask(IS_WANTED, &[vm_type, model, since.as_deref()]).map_err(in_queue)? {
            if !reply.is_true(0) {
                return Ok(None);
            }
            since = since.or(reply.value(1).map(<[u8]>::to_vec));
        }
    }
}
