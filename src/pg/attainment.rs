//! How a live model stands against its goal, judged on the rows that have finished.

use super::call::Call;
use super::{settings, spi, store};
use crate::learn::Model;
use crate::online::simulate::judge;
use crate::problem::limits::LONGEST_DURATION;
use crate::problem::{Catalog, Class, Error, Metric, Micros, NEVER, Result};

export!(attainment as "wisedb_attainment");

/// A queue row's `template`, `latency` and `vm_type`.
pub struct Description {
    template: Option<String>,
    latency: Option<Micros>,
    vm_type: Option<String>,
}

impl Description {
    pub fn read(row: &mut spi::Row) -> Self {
        Self { template: row.take(), latency: row.take(), vm_type: row.take() }
    }

    pub fn class(&self, catalog: &Catalog) -> Result<Class> {
        if self.template.is_none() && self.latency.is_none() {
            return Err(Error::invalid(
                "its query matches no template",
                "Store its text in wisedb.templates.query, or give a latency.",
            ));
        }
        Class::resolve(catalog, self.template.as_deref(), self.latency, self.vm_type.as_deref())
    }
}

/// The classes and response times of a model's last finished queries, oldest first. A failed query
/// has no response.
fn recent_responses(name: &str, model: &Model) -> Vec<(Class, Option<Micros>)> {
    let rows = spi::read(
        "SELECT left(template, 201), latency, left(vm_type, 201), state = 'done', arrived_at, finished_at
         FROM wisedb.queue WHERE model = $1 AND state IN ('done', 'failed') AND finished_at IS NOT NULL
         ORDER BY finished_at DESC LIMIT $2",
        &[&name, &(settings::online().goal_window as i64)],
    );
    let mut responses = Vec::new();
    for mut row in rows.into_iter().rev() {
        let class = Description::read(&mut row).class(&model.catalog);
        let (is_done, arrived, finished): (bool, Micros, Micros) = (row.take(), row.take(), row.take());
        // Only a per-query goal needs the template, which may have left the model since.
        if class.is_ok() || !is_done || !matches!(model.goal.metric, Metric::PerQuery { .. }) {
            let response = is_done.then(|| finished.saturating_sub(arrived).clamp(1, 2 * LONGEST_DURATION));
            responses.push((class.unwrap_or(Class::of_template(0)), response));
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
    let (classes, responses): (Vec<Class>, Vec<Micros>) =
        recent_responses(&name, &model).into_iter().map(|(class, response)| (class, response.unwrap_or(NEVER))).unzip();
    let is_on_time = |(class, response): &(&Class, &Micros)| {
        **response < NEVER && **response <= model.goal.deadline_of(&model.catalog.templates[class.template])
    };
    let on_time = classes.iter().zip(&responses).filter(is_on_time).count() as f64 / classes.len() as f64;
    if !classes.is_empty() {
        rows.put(&[&on_time, &judge(&model, &classes, responses).goal_met()]);
    }
    Ok(())
}
