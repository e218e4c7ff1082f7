//! `simulate`, `simulate_cost` and `simulate_classes`.

use std::sync::Arc;

use super::calendar::{self, Zone};
use super::call::Call;
use super::classes::put_standing;
use super::compute::compute;
use super::datum::interval;
use super::plans::{Backend, list_argument, names, put_cost};
use super::{messages, store};
use crate::learn::Model;
use crate::online::sim::Execution;
use crate::problem::calendar::Calendar;
use crate::problem::classes::OWN_GOAL;
use crate::problem::{Arrival, Goals, Result, reach};
use crate::simulate::{Choice, Outcome, Simulation};

export!(simulate as "wisedb_simulate", simulate_cost as "wisedb_simulate_cost", simulate_classes as "wisedb_simulate_classes");

fn run(call: &Call) -> Result<(Arc<Model>, Goals, Vec<Arrival>, Outcome)> {
    let name: String = call.arg(0, "model")?;
    let choice = Choice::new(&call.arg::<String>(2, "policy")?, call.arg(3, "queue_length")?, call.arg(4, "idle")?)?;
    let mut model = store::load(&name)?;
    let (mut samples, options) = (store::load_wait_samples(&name, &model)?, store::load_options(&name)?.0.in_force());
    store::apply_total_caps(&mut model.catalog.vm_types);
    samples.retain_valid(&model);
    let model = Arc::new(model);
    let (arrivals, zero) =
        Arrival::parse_all(&list_argument(call, 1, "arrivals")?, &model.catalog, &mut Backend::of(&name)?)?;
    let calendar = zero.map_or_else(Calendar::default, |zero| calendar::read(Zone::Session, zero, zero));
    let agenda = calendar::agenda(&name, &model.catalog, calendar)?;
    let goals = agenda.goals(&model);
    if let Some(warning) = reach::hopeless_deadline(&model.catalog, &goals, &arrivals) {
        messages::warn(&warning, reach::HINT);
    }
    compute(move |control| {
        let outcome = Simulation { model: model.clone(), arrivals: &arrivals, agenda: &agenda, control }
            .run(choice, samples, options)?;
        Ok((model, goals, arrivals, outcome))
    })
}

fn simulate(call: &mut Call) -> Result<()> {
    let (model, goals, arrivals, outcome) = run(call)?;
    let ((vm_types, templates), mut rows) = (names(&model.catalog), call.rows());
    for (vm, number) in outcome.vms.iter().zip(1_i32..) {
        for (&Execution { query, slot, start, finish }, seq) in vm.runs.iter().zip(1_i32..) {
            let (Arrival { id, kind, .. }, at) = (&arrivals[query], arrivals[query].release());
            let late = finish - at > goals.allowed(goals.applying(*kind, at), *kind);
            let [start, finish, at, requested, released] = [start, finish, at, vm.requested, vm.released].map(interval);
            rows.put(&[
                &number,
                &vm_types[vm.vm_type],
                &seq,
                id,
                &templates[kind.template],
                &start,
                &finish,
                &late,
                &at,
                &requested,
                &released,
                &(slot as i32 + 1),
                &goals.name(kind.class),
            ]);
        }
    }
    Ok(())
}

fn simulate_cost(call: &mut Call) -> Result<()> {
    let (.., arrivals, outcome) = run(call)?;
    put_cost(
        call,
        arrivals.len() as u64,
        &outcome.price,
        outcome.lower_bound,
        &[&(outcome.placements as i64), &outcome.tree_share()],
    );
    Ok(())
}

fn simulate_classes(call: &mut Call) -> Result<()> {
    let ((model, goals, arrivals, outcome), mut rows) = (run(call)?, call.rows());
    for (goal, standing) in goals.standings(outcome.finished(&arrivals), usize::MAX).into_iter().enumerate() {
        if goal != OWN_GOAL || !standing.kinds.is_empty() {
            put_standing(&mut rows, &model.catalog, &goals, goal, standing);
        }
    }
    Ok(())
}
