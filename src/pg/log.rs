//! `read_log`.

use rustc_hash::FxHashMap;

use super::call::Call;
use super::compute::compute;
use super::datum::{POSTGRES_EPOCH, Text, Time, interval};
use super::plans::Backend;
use super::{encoding, messages, spi};
use crate::history::log::{self, Loss, Losses, Stamp, Statement, Zone};
use crate::problem::duration::{HOUR, MINUTE};
use crate::problem::error::quoted;
use crate::problem::limits::LOG_BYTES;
use crate::problem::{Host, Micros, Result};

export!(read_log as "wisedb_read_log");

/// Clocks change only at the start of a quarter of an hour, so an offset is looked up once for each.
const QUARTER: Micros = 15 * MINUTE;

/// Zones in use today that share these names are hours apart.
const AMBIGUOUS_ZONES: [&str; 2] = ["CST", "IST"];

fn read_log(call: &mut Call) -> Result<()> {
    LOG_BYTES.check(call.size_of(0))?;
    let (file, now): (Vec<u8>, _) = (call.arg(0, "file")?, Backend::default().now());
    let log = compute(move |control| log::read(file, now, control))?;
    for warning in &log.warnings {
        messages::warn(&warning.message, warning.hint);
    }
    let (mut clock, mut rows) = (Clock::default(), call.rows());
    let mut losses = Losses::default();
    for Statement { start, duration, text, client, line } in log.statements {
        let query = text_of(text, line, &mut losses);
        let names = [&client.user, &client.database, &client.application]
            .map(|name| (!name.is_empty()).then(|| text_of(name.clone(), line, &mut losses)));
        rows.put(&[&clock.time_of(start), &interval(duration), &query, &names[0], &names[1], &names[2]]);
        for text in names.into_iter().flatten().chain([query]) {
            text.free();
        }
    }
    for warning in losses.warnings() {
        messages::warn(&warning.message, warning.hint);
    }
    Ok(())
}

fn text_of(bytes: Vec<u8>, line: usize, losses: &mut Losses) -> Text {
    let text = encoding::from_unknown(bytes, |bytes| {
        losses.add(Loss::NotUtf8, line, b"");
        log::as_utf8(bytes)
    });
    Text::of_server(&text)
}

/// Turns a log's local times into instants.
#[derive(Default)]
struct Clock {
    offsets: FxHashMap<(Zone, Micros), Micros>,
    has_warned: bool,
}

impl Clock {
    fn time_of(&mut self, Stamp { wall_clock, zone }: Stamp) -> Time {
        let key = (zone, wall_clock.div_euclid(QUARTER) * QUARTER - POSTGRES_EPOCH);
        let offset = match (zone, self.offsets.get(&key)) {
            (Zone::Offset(offset), _) | (_, Some(&offset)) => offset,
            (_, None) => {
                let offset = self.look_up(zone, key.1);
                *self.offsets.entry(key).or_insert(offset)
            }
        };
        Time(wall_clock - offset - POSTGRES_EPOCH)
    }

    /// CST and IST each mean several zones, so the session's own use of a name comes before PostgreSQL's list.
    fn look_up(&mut self, zone: Zone, wall_clock: Micros) -> Micros {
        let mut session = spi::read(
            "SELECT to_char(instant, 'TZ'), $1 - instant, current_setting('TimeZone')
             FROM (SELECT ($1 AT TIME ZONE 'UTC')::timestamptz) AS local (instant)",
            &[&Time(wall_clock)],
        )
        .remove(0);
        let (session_name, session_offset, session_zone): (String, Micros, String) =
            (session.take(), session.take(), session.take());
        let Zone::Abbreviation(name) = zone else { return session_offset };
        let name = String::from_utf8_lossy(name.trim_ascii());
        if name.eq_ignore_ascii_case(&session_name) {
            return session_offset;
        }
        let local =
            chrono::DateTime::from_timestamp_micros(POSTGRES_EPOCH + wall_clock).unwrap_or_default().naive_utc();
        let Some(instant) = Backend::default().timestamp(&format!("{local} {name}")) else {
            self.warn(&format!("time zone {} is not known, and was read as {}", quoted(&name), quoted(&session_zone)));
            return session_offset;
        };
        let offset = POSTGRES_EPOCH + wall_clock - instant;
        if AMBIGUOUS_ZONES.contains(&&*name) {
            let hours = offset as f64 / HOUR as f64;
            self.warn(&format!("time zone {} has several meanings, and was read as UTC{hours:+}", quoted(&name)));
        }
        offset
    }

    fn warn(&mut self, message: &str) {
        if !std::mem::replace(&mut self.has_warned, true) {
            messages::warn(message, "Set TimeZone to the log_timezone of the server that wrote the log.");
        }
    }
}
