//! The table of what each model remembers of its arrivals, and `learn_demand`, which fills it from a history.

use super::calendar::{self, Zone};
use super::call::Call;
use super::compute::compute;
use super::datum::{Bytes, Time, now};
use super::history::read_past;
use super::plans::POSTGRES_EPOCH;
use super::{messages, spi, store};
use crate::history::lesson::{Lesson, least_duration};
use crate::online::rhythm::{Homes, HourNumber, Load, Memory};
use crate::problem::duration::HOUR;
use crate::problem::{Catalog, Micros, Result};

export!(learn_demand as "wisedb_learn_demand");

fn time_of(hour: HourNumber) -> Time {
    Time(hour * HOUR - POSTGRES_EPOCH)
}

/// What was remembered for a type that is no template's home any more counts for the main one.
pub fn load(model: &str, catalog: &Catalog) -> Memory {
    let (mut memory, homes) = (Memory::default(), Homes::new(catalog));
    let sql = "SELECT hour, vm_type, watched, loads FROM wisedb._demand WHERE model = $1";
    for mut row in spi::run(sql, &[&model]) {
        let (start, name, watched, loads): (Micros, String, i64, Vec<u8>) =
            (row.take(), row.take(), row.take(), row.take());
        let hour = memory.hours.entry((start + POSTGRES_EPOCH).div_euclid(HOUR)).or_default();
        let vm_type = catalog.vm_type(&name).ok().filter(|&vm_type| homes.includes(vm_type)).unwrap_or(homes.main());
        hour.watched |= watched as u64;
        for load in Load::decode(&loads) {
            hour.add(vm_type, load);
        }
    }
    memory
}

/// Writes the hours that have changed. The caller holds the model's row, so that no other write is waited for.
pub fn save(model: &str, catalog: &Catalog, memory: &Memory) {
    let (mut hours, mut names, mut watched, mut loads) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for (&number, hour) in memory.unsaved.iter().filter_map(|number| memory.hours.get_key_value(number)) {
        let is_silent = hour.loads.iter().all(Vec::is_empty);
        for (vm_type, terms) in catalog.vm_types.iter().enumerate() {
            if !hour.loads_of(vm_type).is_empty() || (is_silent && vm_type == 0) {
                hours.push(time_of(number));
                names.push(terms.name.as_str());
                watched.push(hour.watched as i64);
                loads.push(Bytes(Load::encode(hour.loads_of(vm_type))));
            }
        }
    }
    let changed: Vec<Time> = memory.unsaved.iter().copied().map(time_of).collect();
    spi::run(
        "DELETE FROM wisedb._demand
         WHERE model = $1 AND hour = ANY ($2) AND (hour, vm_type) NOT IN (SELECT * FROM unnest($3, $4))",
        &[&model, &changed, &hours, &names],
    );
    spi::run(
        "INSERT INTO wisedb._demand (model, hour, vm_type, watched, loads) SELECT $1, * FROM unnest($2, $3, $4, $5)
         ON CONFLICT (model, hour, vm_type) DO UPDATE SET watched = excluded.watched, loads = excluded.loads",
        &[&model, &hours, &names, &watched, &loads],
    );
}

fn learn_demand(call: &mut Call) -> Result<()> {
    let (name, history): (String, String) = (call.arg(0, "model")?, call.arg(1, "history")?);
    let catalog = store::load(&name)?.catalog;
    let (past, now) = (read_past(&history, least_duration(&catalog))?, POSTGRES_EPOCH + now());
    let (lesson, catalog) = compute(move |_| Ok((Lesson::new(&past, &catalog, now)?, catalog)))?;

    spi::run("SELECT wisedb._hold_demand($1)", &[&name]);
    let (mut memory, calendar) = (load(&name, &catalog), calendar::read(Zone::Database, 0, now));
    let (queries, remarks) = lesson.teach(&mut memory, &calendar);
    save(&name, &catalog, &memory);
    for remark in remarks {
        messages::remark(&remark.message, remark.hint);
    }
    call.returns(queries as i64);
    Ok(())
}
