//! `recommend`, `estimate_cost`, `fit_budget`, `explain` and `report`.

use super::call::Call;
use super::compute::compute;
use super::datum::{Text, interval};
use super::models::shift_into;
use super::plans::{Request, names};
use super::spi;
use super::store::{self, Destination};
use crate::advise::strategies::Strategy;
use crate::advise::{budget, report as page, rules, strategies};
use crate::batch::Planner;
use crate::learn::Model;
use crate::learn::tree::Action;
use crate::problem::limits::EXPLAINED_QUERIES;
use crate::problem::{Goal, Result};

export!(
    recommend as "wisedb_recommend",
    estimate_cost as "wisedb_estimate_cost",
    fit_budget as "wisedb_fit_budget",
    explain as "wisedb_explain",
    explain_workload as "wisedb_explain_workload",
    report as "wisedb_report",
);

fn recommend(call: &mut Call) -> Result<()> {
    let (name, k): (String, i64) = (call.arg(0, "model")?, call.arg(1, "k")?);
    let model = store::load(&name)?;
    let (catalog, goal) = (model.catalog.clone(), model.goal.clone());
    let strategies = compute(move |control| strategies::recommend(&catalog, &goal, k, control))?;
    let mut rows = call.rows();
    for strategy in strategies {
        rows.put(&[
            &store_strategy(&name, &model, &strategy)?,
            &strategy.goal.to_string(),
            &strategy.cost_per_query,
            &interval(strategy.mean_response),
            &interval(strategy.p95_response),
            &interval(strategy.worst_response),
        ]);
    }
    Ok(())
}

/// The name of a model for the strategy. One from an earlier run is kept if it is still right,
/// and a user's own model is never overwritten.
fn store_strategy(parent: &str, model: &Model, strategy: &Strategy) -> Result<String> {
    if strategy.tighten == 0 {
        return Ok(parent.into());
    }
    let stem: String = parent.chars().take(170).collect();
    let mut name = format!("{stem}_{}{}", if strategy.tighten < 0 { "loose" } else { "tight" }, strategy.tighten.abs());
    loop {
        let existing = spi::run(
            "SELECT m.strategy_of IS NOT DISTINCT FROM $2, (m.goal, m.snapshot, m.settings) = ($3, p.snapshot, p.settings)
             FROM wisedb.models m, wisedb.models p WHERE m.name = $1 AND p.name = $2",
            &[&name, &parent, &strategy.goal.to_string()],
        );
        match existing.into_iter().next().map(|mut row| (row.take(), row.take())) {
            Some((false, _)) => name.push('_'),
            Some((true, true)) => return Ok(name),
            _ => break,
        }
    }
    let origin = Some(parent.to_string());
    let destination = Destination {
        name,
        replace: true,
        scope: store::load_scope(parent)?,
        shifted_from: origin.clone(),
        strategy_of: origin,
    };
    shift_into(parent, model.clone(), strategy.goal.clone(), &destination).map(|_| destination.name)
}

fn estimate_cost(call: &mut Call) -> Result<()> {
    let request = Request::read(call)?;
    request.refuse_deadlines("estimate_cost")?;
    call.returns(store::load_costs(&request.name, &request.model)?.estimate(&request.model.catalog, &request.workload));
    Ok(())
}

fn fit_budget(call: &mut Call) -> Result<()> {
    let (request, money) = (Request::read(call)?, call.arg(2, "budget")?);
    request.refuse_deadlines("fit_budget")?;
    let bought = compute(move |control| {
        budget::fit_budget(&request.model.catalog, &request.model.goal, &request.workload, money, control)
    })?;
    call.rows().put(&[
        &bought.goal.to_string(),
        &bought.price.total(),
        &(bought.price.vms as i64),
        &interval(bought.price.makespan),
    ]);
    Ok(())
}

fn explain(call: &mut Call) -> Result<()> {
    let model = store::load(&call.arg::<String>(0, "model")?)?;
    let mut rows = call.rows();
    for (rule, number) in rules::rules(&model).into_iter().zip(1_i32..) {
        rows.put(&[&number, &rule.share, &rule.condition, &rule.action]);
    }
    Ok(())
}

fn explain_workload(call: &mut Call) -> Result<()> {
    let request = Request::read(call)?;
    EXPLAINED_QUERIES.check(request.workload.queries())?;
    let Request { model, workload, .. } = &*request.clone();
    let decisions = compute(move |control| Planner::new(&request.model, &request.workload, control)?.decisions())?;
    let mut by_leaf: Vec<_> = rules::rules(model).into_iter().zip(1_i32..).collect();
    by_leaf.sort_by_key(|(rule, _)| rule.leaf);
    let conditions: Vec<_> = by_leaf.iter().map(|(rule, _)| Text::new(&rule.condition)).collect();
    let ((vm_types, templates), mut rows) = (names(&model.catalog), call.rows());
    let verbs = ["rent", "place"].map(Text::new);
    for (decision, step) in decisions.into_iter().zip(1_i64..) {
        let (verb, subject) = match (decision.action, decision.kind) {
            (Action::Rent(vm_type), _) => (&verbs[0], &vm_types[vm_type]),
            (Action::Place(_), kind) => (&verbs[1], &templates[workload.kinds[kind.unwrap_or(0)].template]),
        };
        let index = by_leaf.partition_point(|(rule, _)| rule.leaf < decision.leaf);
        rows.put(&[&step, verb, subject, &by_leaf[index].1, &conditions[index], &decision.is_fallback]);
    }
    Ok(())
}

fn report(call: &mut Call) -> Result<()> {
    let request = Request::read(call)?;
    request.refuse_classes("report")?;
    let goals = spi::read(
        "SELECT DISTINCT other.goal FROM wisedb.models own JOIN wisedb.models other
           ON coalesce(own.strategy_of, own.name) IN (other.strategy_of, other.name)
         WHERE own.name = $1 AND other.snapshot = own.snapshot AND other.goal <> own.goal ORDER BY 1 LIMIT 20",
        &[&request.name],
    );
    let mut goals = goals.into_iter().map(|mut row| row.take::<String>().parse()).collect::<Result<Vec<Goal>>>()?;
    goals.retain(|goal| goal.metric.kind() == request.model.goal.metric.kind());
    call.returns(compute(move |control| {
        page::report(&request.name, &request.model, &request.workload, &goals, control)
    })?);
    Ok(())
}
