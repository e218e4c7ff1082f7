//! `simulate` and `simulate_cost`, and how a live model stands against its goal.

use std::sync::Arc;

use super::call::Call;
use super::compute::compute;
use super::datum::interval;
use super::plans::{Backend, list_argument, names, put_cost};
use super::{settings, spi, store};
use crate::learn::Model;
use crate::online::simulate::{Choice, Outcome, Simulation, judge};
use crate::problem::{Arrival, Class, Micros, Result};

export!(simulate as "wisedb_simulate", simulate_cost as "wisedb_simulate_cost", attainment as "wisedb_attainment");

fn run(call: &Call) -> Result<(Arc<Model>, Vec<Arrival>, Outcome)> {
    let name: String = call.arg(0, "model")?;
    let choice = Choice::new(&call.arg::<String>(2, "policy")?, call.arg(3, "queue_length")?, call.arg(4, "idle")?)?;
    let model = Arc::new(store::load(&name)?);
    let arrivals = Arrival::parse_all(&list_argument(call, 1, "arrivals")?, &model.catalog, &mut Backend::default())?;
    let (samples, options) = (store::load_wait_samples(&name, &model)?, settings::online());
    compute(move |control| {
        let outcome =
            Simulation { model: model.clone(), arrivals: &arrivals, control }.run(choice, samples, options)?;
        Ok((model, arrivals, outcome))
    })
}

fn simulate(call: &mut Call) -> Result<()> {
    let (model, arrivals, outcome) = run(call)?;
    let ((vm_types, templates), mut rows) = (names(&model.catalog), call.rows());
    for (vm, number) in outcome.vms.iter().zip(1_i32..) {
        for (&(query, start, finish), seq) in vm.runs.iter().zip(1_i32..) {
            let Arrival { id, class, at, .. } = arrivals[query];
            let late = finish - at > model.goal.deadline_of(&model.catalog.templates[class.template]);
            let [start, finish, at, requested, released] = [start, finish, at, vm.requested, vm.released].map(interval);
            rows.put(&[
                &number,
                &vm_types[vm.vm_type],
                &seq,
                &id,
                &templates[class.template],
                &start,
                &finish,
                &late,
                &at,
                &requested,
                &released,
            ]);
        }
    }
    Ok(())
}

fn simulate_cost(call: &mut Call) -> Result<()> {
    let (_, arrivals, outcome) = run(call)?;
    put_cost(call, arrivals.len() as u64, &outcome.price, outcome.lower_bound, &[&(outcome.placements as i64)]);
    Ok(())
}

/// The classes and response times of a model's last finished queries, oldest first.
pub fn recent_responses(name: &str, model: &Model) -> Vec<(Class, Micros)> {
    let rows = spi::read(
        "SELECT template, latency, vm_type, finished_at - arrived_at
         FROM (SELECT * FROM wisedb.queue WHERE finished_at IS NOT NULL ORDER BY finished_at DESC LIMIT 200000) recent
         WHERE model = $1 AND state = 'done' LIMIT $2",
        &[&name, &(settings::online().goal_window as i64)],
    );
    let response =
        |mut row: spi::Row| Some((super::worker::class_of(&model.catalog, &mut row).ok()?, row.take::<i64>().max(1)));
    rows.into_iter().rev().filter_map(response).collect()
}

/// No row if nothing has finished, or the model cannot be read: `status` must work regardless.
fn attainment(call: &mut Call) -> Result<()> {
    let (name, mut rows): (Option<String>, _) = (call.arg(0, "model")?, call.rows());
    let Some((name, model)) = name.and_then(|name| store::load(&name).ok().map(|model| (name, model))) else {
        return Ok(());
    };
    let (classes, responses): (Vec<Class>, Vec<Micros>) = recent_responses(&name, &model).into_iter().unzip();
    let is_on_time = |(class, response): &(&Class, &Micros)| {
        **response <= model.goal.deadline_of(&model.catalog.templates[class.template])
    };
    let on_time = classes.iter().zip(&responses).filter(is_on_time).count() as f64 / classes.len() as f64;
    if !classes.is_empty() {
        rows.put(&[&on_time, &judge(&model, &classes, responses).goal_met()]);
    }
    Ok(())
}
