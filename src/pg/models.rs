//! `train`, `retrain` and `shift`.

use std::time::Instant;

use super::call::Call;
use super::compute::compute;
use super::datum::interval;
use super::store::{self, Destination, Scope};
use super::{messages, spi};
use crate::advise::estimate::Costs;
use crate::advise::tighten::tightened;
use crate::learn::{self, Model, Samples, Settings, Trained};
use crate::problem::error::quoted;
use crate::problem::{Catalog, Control, Error, Goal, Result, Workload};

export!(train as "wisedb_train", retrain as "wisedb_retrain", shift as "wisedb_shift");

fn train(call: &mut Call) -> Result<()> {
    let scope = Scope { templates: call.arg(2, "templates")?, vm_types: call.arg(3, "vm_types")? };
    let destination =
        Destination { name: call.arg(0, "model")?, replace: call.arg(7, "replace")?, scope, ..Default::default() };
    let goal = call.arg::<String>(1, "goal")?.parse()?;
    let settings = Settings::new(call.arg(4, "samples")?, call.arg(5, "sample_size")?, call.arg(6, "seed")?)?;
    let catalog = store::read_catalog(&destination.scope, call.arg(8, "headroom")?)?;
    train_into(call, &destination, catalog, goal, settings)
}

fn retrain(call: &mut Call) -> Result<()> {
    let name: String = call.arg(0, "model")?;
    let (Model { catalog, goal, settings, .. }, scope) = (store::load(&name)?, store::load_scope(&name)?);
    let catalog = store::read_what_remains(&scope, catalog.headroom).map_err(store::about(&name))?;
    goal.check_against(&catalog).map_err(store::about(&name))?;
    let mut origin =
        spi::read("SELECT shifted_from, strategy_of FROM wisedb.models WHERE name = $1", &[&name]).remove(0);
    let destination =
        Destination { name, replace: true, scope, shifted_from: origin.take(), strategy_of: origin.take() };
    train_into(call, &destination, catalog, goal, settings)
}

fn train_into(
    call: &mut Call,
    destination: &Destination,
    catalog: Catalog,
    goal: Goal,
    settings: Settings,
) -> Result<()> {
    destination.check()?;
    goal.check_against(&catalog)?;
    messages::notice(&format!(
        "training model {} on up to {} samples of {} queries",
        quoted(&destination.name),
        settings.samples,
        settings.sample_size
    ));
    let started = Instant::now();
    let trained = build(destination, move |control| learn::train(&catalog, &goal, settings, control))?;
    summarize(call, destination, &trained, started)
}

fn shift(call: &mut Call) -> Result<()> {
    let (name, started): (String, _) = (call.arg(0, "model")?, Instant::now());
    let model = store::load(&name)?;
    let goal = match (call.arg::<Option<f64>>(2, "tighten")?, call.arg::<Option<String>>(3, "goal")?) {
        (Some(tighten), None) => tightened(&model.catalog, &model.goal, tighten)?,
        (None, Some(goal)) => goal.parse()?,
        _ => {
            return Err(Error::invalid(
                "shift needs exactly one of tighten and goal",
                "For example: tighten => 0.25, or goal => wisedb.max_goal('10 min').",
            ));
        }
    };
    let destination = Destination {
        name: call.arg(1, "new_model")?,
        replace: call.arg(4, "replace")?,
        scope: store::load_scope(&name)?,
        shifted_from: Some(name.clone()),
        strategy_of: None,
    };
    let trained = shift_into(&name, model, goal, &destination)?;
    summarize(call, &destination, &trained, started)
}

pub fn shift_into(name: &str, model: Model, goal: Goal, destination: &Destination) -> Result<Trained> {
    destination.check()?;
    let (name, samples) = (name.to_string(), store::load_samples(name)?);
    build(destination, move |control| {
        learn::shift(&model, &Samples::load(&samples, &model, usize::MAX).map_err(store::about(&name))?, &goal, control)
    })
}

fn build(
    destination: &Destination,
    learn: impl FnOnce(&Control) -> Result<Trained> + Send + 'static,
) -> Result<Trained> {
    let (trained, costs) = compute(move |control| {
        let trained = learn(control)?;
        Costs::measure(&trained.model.catalog, &trained.model.goal, control).map(|costs| (trained, costs))
    })?;
    destination.save(&trained, &costs).map(|()| trained)
}

fn summarize(call: &mut Call, destination: &Destination, trained: &Trained, started: Instant) -> Result<()> {
    let Trained { model, summary, .. } = trained;
    let one_of_each = Workload::of_counts(&vec![1; model.catalog.templates.len()]);
    super::plans::warn_if_out_of_reach(model, &one_of_each, &one_of_each.instance(&model.catalog, &model.goal)?);
    call.rows().put(&[
        &destination.name,
        &model.goal.to_string(),
        &(model.tree.nodes.len() as i32),
        &(model.tree.depth() as i32),
        &interval(started.elapsed().as_millis() as i64 * 1000),
        &summary.proved_share,
        &summary.gap,
        &(summary.samples_reused as i32),
        &(summary.vertices_expanded as i64),
    ]);
    Ok(())
}
