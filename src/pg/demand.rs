//! The table of what each model remembers of its arrivals, and `learn_demand`, which fills it from a history.

use std::collections::BTreeSet;

use super::calendar::{self, Zone};
use super::call::Call;
use super::compute::compute;
use super::datum::{Bytes, POSTGRES_EPOCH, Time, now};
use super::history::read_past;
use super::{messages, spi, store};
use crate::history::lesson::{Lesson, least_duration};
use crate::online::rhythm::{Homes, HourNumber, Load, Memory, Source};
use crate::problem::classes::NO_CLASS;
use crate::problem::duration::HOUR;
use crate::problem::{Catalog, Goals, Micros, Result};

export!(learn_demand as "wisedb_learn_demand");

fn time_of(hour: HourNumber) -> Time {
    Time(hour * HOUR - POSTGRES_EPOCH)
}

/// What was remembered for a type that is no template's home any more counts for the main one. What was remembered for
/// a class that has been deleted is left out.
pub fn load(model: &str, catalog: &Catalog, goals: &Goals) -> Memory {
    let (mut memory, homes) = (Memory::default(), Homes::new(catalog));
    let sql = "SELECT hour, vm_type, watched, loads, class FROM wisedb._demand WHERE model = $1";
    for mut row in spi::run(sql, &[&model]) {
        let (start, name, watched, loads, class): (Micros, String, i64, Vec<u8>, String) =
            (row.take(), row.take(), row.take(), row.take(), row.take());
        let number = (start + POSTGRES_EPOCH).div_euclid(HOUR);
        let hour = memory.hours.entry(number).or_default();
        let vm_type = catalog.vm_type(&name).ok().filter(|&vm_type| homes.includes(vm_type)).unwrap_or(homes.main());
        hour.watched |= watched as u64;
        let Some(class) = goals.class(&class).or(class.is_empty().then_some(NO_CLASS)) else { continue };
        for load in Load::decode(&loads, class) {
            hour.add(vm_type, load);
        }
    }
    memory
}

/// Writes the hours that have changed. The caller holds the model's row, so that no other write is waited for.
pub fn save(model: &str, catalog: &Catalog, goals: &Goals, memory: &Memory) {
    let (mut hours, mut names, mut classes, mut watched, mut loads): (Vec<_>, Vec<_>, Vec<_>, Vec<_>, Vec<_>) =
        Default::default();
    for (&number, hour) in memory.unsaved.iter().filter_map(|number| memory.hours.get_key_value(number)) {
        let mut sources: BTreeSet<Source> = hour.sources().collect();
        sources.extend(sources.is_empty().then_some((0, NO_CLASS)));
        for (vm_type, class) in sources {
            hours.push(time_of(number));
            names.push(catalog.vm_types[vm_type].name.as_str());
            classes.push(goals.name(class).unwrap_or_default());
            watched.push(hour.watched as i64);
            loads.push(Bytes(Load::encode(hour.loads_of(vm_type).iter().filter(|load| load.class == class))));
        }
    }
    let changed: Vec<Time> = memory.unsaved.iter().copied().map(time_of).collect();
    spi::run(
        "DELETE FROM wisedb._demand
         WHERE model = $1 AND hour = ANY ($2) AND (hour, vm_type, class) NOT IN (SELECT * FROM unnest($3, $4, $5))",
        &[&model, &changed, &hours, &names, &classes],
    );
    spi::run(
        "INSERT INTO wisedb._demand (model, hour, vm_type, class, watched, loads)
         SELECT $1, * FROM unnest($2, $3, $4, $5, $6)
         ON CONFLICT (model, hour, vm_type, class) DO UPDATE SET watched = excluded.watched, loads = excluded.loads",
        &[&model, &hours, &names, &classes, &watched, &loads],
    );
}

fn learn_demand(call: &mut Call) -> Result<()> {
    let (name, history): (String, String) = (call.arg(0, "model")?, call.arg(1, "history")?);
    let model = store::load(&name)?;
    let (goals, catalog) = (calendar::live_goals(&name, &model)?, model.catalog);
    let (past, now) = (read_past(&history, least_duration(&catalog))?, POSTGRES_EPOCH + now());
    let (lesson, catalog, goals) = compute(move |_| Ok((Lesson::new(&past, &catalog, &goals, now)?, catalog, goals)))?;

    spi::run("SELECT wisedb._hold_demand($1)", &[&name]);
    let (mut memory, calendar) = (load(&name, &catalog, &goals), calendar::read(Zone::Database, 0, now));
    let (queries, remarks) = lesson.teach(&mut memory, &calendar);
    save(&name, &catalog, &goals, &memory);
    for remark in remarks {
        messages::remark(&remark.message, remark.hint);
    }
    call.returns(queries as i64);
    Ok(())
}
