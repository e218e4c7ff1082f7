//! The lines of the view `wisedb.rhythms`. The caller's session loads the model as a new worker would, and plans a week.

use super::live::Live;
use crate::pg::call::Call;
use crate::pg::compute::compute;
use crate::pg::datum::{POSTGRES_EPOCH, Time, now};
use crate::pg::encoding::is_utf8_database;
use crate::problem::Result;
use crate::problem::duration::MINUTE;

pub fn rhythms(call: &mut Call) -> Result<()> {
    let (now, mut rows) = (now(), call.rows());
    // One damaged model must not hide the others.
    let Ok(live) = Live::load(&call.arg::<String>(0, "model")?, now) else { return Ok(()) };
    let (planning, anticipates) = (live.policy.planning(), live.policy.options().anticipates);
    for ((vm_type, class), line) in compute(move |control| planning.lines(now, control))? {
        let mut text = if is_utf8_database() { line.text } else { line.text.replace('–', "-") };
        if !anticipates {
            text += ", if anticipation were on";
        }
        let (name, next) =
            (&live.policy.model().catalog.vm_types[vm_type].name, Time(line.next * MINUTE - POSTGRES_EPOCH));
        rows.put(&[name, &text, &next, &(line.queries as i64), &(line.vms as i32), &live.policy.goals().name(class)]);
    }
    Ok(())
}
