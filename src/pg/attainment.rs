//! How a live model stands against its goal, judged on the rows that have finished.

use super::call::Call;
use super::datum::now;
use super::description::Description;
use super::{settings, spi, store};
use crate::learn::Model;
use crate::problem::limits::LONGEST_DURATION;
use crate::problem::{Kind, Metric, Micros, NEVER, Result, judge};

export!(attainment as "wisedb_attainment");

/// The kinds and response times of a model's last finished queries, oldest first. A failed query
/// has no response.
fn recent_responses(name: &str, model: &Model) -> Vec<(Kind, Option<Micros>)> {
    let rows = spi::read(
        "SELECT left(template, 201), latency, left(vm_type, 201), arrived_at, run_at, deadline, state = 'done', finished_at
         FROM wisedb.queue WHERE model = $1 AND state IN ('done', 'failed') AND finished_at IS NOT NULL
         ORDER BY finished_at DESC LIMIT $2",
        &[&name, &(settings::online().goal_window as i64)],
    );
    let (mut responses, now) = (Vec::new(), now());
    for mut row in rows.into_iter().rev() {
        let description = Description::read(&mut row, now);
        let (kind, is_done, finished): (_, bool, Micros) = (description.kind(model), row.take(), row.take());
        // Only a per-query goal needs the template, which may have left the model since.
        if kind.is_ok() || !is_done || !matches!(model.goal.metric, Metric::PerQuery { .. }) {
            let response = is_done.then(|| finished.saturating_sub(description.release).clamp(1, 2 * LONGEST_DURATION));
            responses.push((kind.unwrap_or(description.with_deadline(Kind::of_template(0), model)), response));
        }
    }
    responses
}

/// No row if nothing has finished, or the model cannot be read: `status` must work regardless.
fn attainment(call: &mut Call) -> Result<()> {
    let (name, mut rows): (Option<String>, _) = (call.arg(0, "model")?, call.rows());
    let Some((name, model)) = name.and_then(|name| store::load(&name).ok().map(|model| (name, model))) else {
        return Ok(());
    };
    let (kinds, responses): (Vec<Kind>, Vec<Micros>) =
        recent_responses(&name, &model).into_iter().map(|(kind, response)| (kind, response.unwrap_or(NEVER))).unzip();
    let is_on_time = |(kind, response): &(&Kind, &Micros)| {
        **response < NEVER && **response <= kind.allowed(&model.catalog, &model.goal)
    };
    let on_time = kinds.iter().zip(&responses).filter(is_on_time).count() as f64 / kinds.len() as f64;
    if !kinds.is_empty() {
        rows.put(&[&on_time, &judge(&model.catalog, &model.goal, &kinds, responses).goal_met()]);
    }
    Ok(())
}
