//! Reading a model's classes, and giving rows of how their goals stand.

use super::call::{Call, Rows};
use super::datum::interval;
use super::{spi, store};
use crate::problem::classes::{OWN_GOAL, Standing};
use crate::problem::error::quoted;
use crate::problem::goal::percentile_rank;
use crate::problem::{Catalog, ClassGoal, Goal, Goals, Metric, Micros, NEVER, Result};

export!(check_class_goal as "wisedb_check_class_goal");

/// As for the calendar's tables, it may be missing or not granted.
fn has_table() -> bool {
    spi::first(spi::read("SELECT has_table_privilege(to_regclass('wisedb.classes'), 'SELECT') IS TRUE", &[]))
        == Some(true)
}

pub fn read(model: &str) -> Result<Vec<ClassGoal>> {
    let sql = "SELECT name, goal, during FROM wisedb.classes WHERE model = $1 ORDER BY name, during NULLS FIRST, goal";
    if has_table() { spi::read(sql, &[&model]).into_iter().map(class_goal).collect() } else { Ok(Vec::new()) }
}

/// The rows of each of these classes, from the first model that has it.
pub fn named(names: &Vec<String>) -> Result<Vec<ClassGoal>> {
    let sql = "SELECT name, goal, during FROM wisedb.classes c
               WHERE name = ANY ($1) AND model = (SELECT min(model) FROM wisedb.classes WHERE name = c.name)
               ORDER BY name, during NULLS FIRST, goal";
    if has_table() { spi::read(sql, &[names]).into_iter().map(class_goal).collect() } else { Ok(Vec::new()) }
}

/// From a class's name, a goal and a window.
pub fn class_goal(mut row: spi::Row) -> Result<ClassGoal> {
    let (class, goal, during): (String, String, Option<String>) = (row.take(), row.take(), row.take());
    let goal = goal.parse::<Goal>().map_err(|error| error.at(format_args!("the goal of class {}", quoted(&class))))?;
    Ok(ClassGoal { class, goal, during: during.map(|text| text.parse()).transpose()? })
}

/// A class's per-query goal may leave templates out, as its queries may use only some.
fn check_class_goal(call: &mut Call) -> Result<()> {
    let (model, goal): (String, Goal) = (call.arg(0, "model")?, call.arg::<String>(1, "goal")?.parse()?);
    if let Metric::PerQuery { deadlines, .. } = &goal.metric {
        let with_factor = goal.with_metric(Metric::PerQuery { factor: Some(1.0), deadlines: deadlines.clone() })?;
        with_factor.check_against(&store::load(&model)?.catalog)?;
    }
    call.returns(true);
    Ok(())
}

/// Puts a row of the type `wisedb.standing`.
pub fn put_standing(rows: &mut Rows, catalog: &Catalog, goals: &Goals, goal: usize, standing: Standing) {
    let (row, queries) = (&goals.rows()[goal], standing.kinds.len());
    let attainment = (queries > 0).then(|| standing.on_time as f64 / queries as f64);
    let done = standing.kinds.iter().zip(&standing.responses).filter(|&(_, &response)| response < NEVER);
    let (kinds, mut responses): (Vec<_>, Vec<Micros>) = done.unzip();
    let penalty = Standing { kinds, responses: responses.clone(), on_time: 0 }.judge(catalog, &row.goal).penalty;
    responses.sort_unstable();
    let sum: i128 = responses.iter().map(|&response| i128::from(response)).sum();
    let mean = sum.checked_div(responses.len() as i128).map(|mean| interval(mean as Micros));
    let percentile = |fraction: f64| {
        let rank = percentile_rank(fraction, responses.len() as u64) as usize;
        rank.checked_sub(1).map(|index| interval(responses[index]))
    };
    rows.put(&[
        &(goal != OWN_GOAL).then(|| row.class.clone()),
        &row.goal.to_string(),
        &row.during.as_ref().map(|window| window.text.clone()),
        &(queries > 0).then(|| standing.judge(catalog, &row.goal).goal_met()),
        &(queries as i64),
        &attainment,
        &penalty,
        &mean,
        &percentile(0.95),
        &percentile(1.0),
    ]);
}
