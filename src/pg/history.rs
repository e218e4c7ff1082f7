//! `advise` and `advise_report`.

use super::calendar::{self, Zone};
use super::call::Call;
use super::compute::compute;
use super::datum::{List, POSTGRES_EPOCH, Time, interval};
use super::{classes, messages, settings, spi, store};
use crate::history::compare::{Policy, compare};
use crate::history::past::{MOST_CLASSES, Past, PastTemplate, Run};
use crate::history::remarks::{Remarks, remarks};
use crate::history::verdict::{description, verdict};
use crate::history::{Case, page};
use crate::problem::classes::NO_CLASS;
use crate::problem::error::quoted;
use crate::problem::limits::{ARRIVALS, FLEET, check_delay};
use crate::problem::{Error, Fault, Micros, Result, VmType, duration};

export!(advise as "wisedb_advise", advise_report as "wisedb_advise_report");

/// A row for each template that is replayed, and one for each other kind. Runs past the limit are only counted.
/// Until ALTER EXTENSION UPDATE has run, the function gives no classes, which then come from the outer query.
const TEMPLATES: &str = "
    WITH found AS MATERIALIZED (
        SELECT t.* FROM (SELECT NULL::text[]) AS defaults (classes), LATERAL (
            SELECT kind, name, query, calls, mean_seconds, first_start, last_finish, starts, seconds, classes
            FROM wisedb._past_templates($1::regclass, $2)
        ) t
    ),
    totals AS (SELECT sum(calls) <= $3 AS fits FROM found WHERE kind = 'replayed')
    SELECT kind, sum(calls)::int8, sum(calls * mean_seconds), min(first_start), max(last_finish),
           NULL, NULL, NULL::timestamptz[], NULL::float8[], NULL::text[]
    FROM found GROUP BY kind
    UNION ALL
    SELECT 'template', NULL, NULL, NULL, NULL, name, left(query, 1000), starts, seconds, classes
    FROM found, totals WHERE kind = 'replayed' AND fits";

fn advise(call: &mut Call) -> Result<()> {
    let ((case, remarks), options) = (read_case(call)?, settings::online());
    let (verdict, comparison, case) = compute(move |control| {
        let comparison = compare(&case, &[1.0], options, control)?.remove(0);
        Ok((verdict(&case, &comparison, &remarks), comparison, case))
    })?;
    messages::notice(&verdict);
    let mut rows = call.rows();
    for row in comparison.rows_with_apart() {
        let (price, summary) = (&row.price, &row.summary);
        rows.put(&[
            &row.policy.name(),
            &(summary.most_vms as i64),
            &price.rental,
            &price.penalty,
            &price.total(),
            &case.monthly(price.total()),
            &price.goal_met(),
            &interval(summary.mean_response),
            &interval(summary.p95_response),
            &interval(summary.worst_response),
            &case.goal.to_string(),
            &if row.policy == Policy::Wisedb { verdict.clone() } else { description(row.policy) },
            &row.parts[0],
            &row.parts[1],
            &comparison.settled_monthly(&case, row),
            &Time(case.past.from + comparison.learned_by - POSTGRES_EPOCH),
        ]);
    }
    Ok(())
}

fn advise_report(call: &mut Call) -> Result<()> {
    let ((case, remarks), options, history): (_, _, String) =
        (read_case(call)?, settings::online(), call.arg(0, "history")?);
    let name = history.strip_prefix("public.").unwrap_or(&history).to_string();
    call.returns(compute(move |control| page::page(&name, &case, &remarks, options, control))?);
    Ok(())
}

fn read_case(call: &Call) -> Result<(Case, Remarks)> {
    let history: String = call.arg(0, "history")?;
    let vm_type = vm_type(call.arg(1, "vm_type")?)?;
    let goal = call.arg::<Option<String>>(2, "goal")?.map(|goal| goal.parse()).transpose()?;
    let vms = FLEET.check_argument("vms", call.arg(3, "vms")?)?;
    let min_duration = check_delay("min_duration", call.arg(4, "min_duration")?)?;
    messages::notice(&format!("finding the templates of {history}"));
    let mut past = read_past(&history, min_duration)?;
    if past.classes.len() > MOST_CLASSES {
        let message = format!("the column class is ignored, as it has more than {MOST_CLASSES} values");
        messages::remark(&message, "Make a view that gathers them into a few classes, one for each goal.");
        past.forget_classes();
    }
    if !past.classes.is_empty() {
        let given = spi::read("SELECT * FROM wisedb._past_goals($1::regclass)", &[&history]);
        past.class_goals = given.into_iter().map(classes::class_goal).collect::<Result<_>>()?;
        let has_none = |name: &&String| past.class_goals.iter().all(|row| row.class != **name);
        let others = classes::named(&past.classes.iter().filter(has_none).cloned().collect())?;
        past.class_goals.extend(others);
    }
    let (remarks, case) = compute(move |_| Case::new(past, vm_type, goal, vms).map(|case| (remarks(&case), case)))?;
    for remark in &remarks.all {
        messages::remark(&remark.message, remark.hint);
    }
    Ok((case, remarks))
}

/// The named type, or else the only one.
fn vm_type(name: Option<String>) -> Result<VmType> {
    const HINT: &str = "Name a row of wisedb.vm_types. To add one: \
        INSERT INTO wisedb.vm_types (name, price_per_hour) VALUES ('replica', 0.96).";
    let mut types = store::read_vm_types(&store::Scope::default());
    store::apply_total_caps(&mut types);
    types.retain(|vm_type| name.as_ref().is_none_or(|name| *name == vm_type.name));
    match (types.len(), name) {
        (1, _) => Ok(types.remove(0)),
        (_, Some(name)) => Err(Error::new(Fault::Unknown, format!("VM type {} does not exist", quoted(&name)), HINT)),
        (0, None) => Err(Error::invalid("there is no VM type to price the history with", HINT)),
        (count, None) => Err(Error::invalid(
            format!("vm_type must be given, as there are {count} VM types"),
            format!("Pass the name of one, such as {}.", quoted(&types[0].name)),
        )),
    }
}

pub fn read_past(history: &str, min_duration: Micros) -> Result<Past> {
    let mut past = Past { min_duration, ..Past::default() };
    let (mut firsts, mut lasts, mut classes_of_runs) = (Vec::new(), Vec::new(), Vec::new());
    for mut row in spi::read(TEMPLATES, &[&history, &interval(min_duration), &(ARRIVALS.most as i64)]) {
        let (kind, runs, seconds): (String, Option<i64>, Option<f64>) = (row.take(), row.take(), row.take());
        let (runs, first, last): (_, Option<Micros>, Option<Micros>) =
            (runs.unwrap_or(0) as u64, row.take(), row.take());
        match kind.as_str() {
            "unusable" => {
                past.unusable_rows = runs;
                continue;
            }
            "trivial" => (past.trivial_runs, past.trivial_seconds) = (runs, seconds.unwrap_or(0.0)),
            "replayed" => ARRIVALS
                .check(runs)
                .map_err(|error| Error { hint: "Give a shorter history, or raise min_duration.".into(), ..error })?,
            _ => {
                past.templates.push(template(&mut row));
                classes_of_runs.push(row.take::<Option<List<String>>>().map_or(Vec::new(), |list| list.0));
            }
        }
        firsts.extend(first);
        lasts.extend(last);
    }
    past.set_classes(&classes_of_runs);
    let (from, until) = (firsts.into_iter().min().unwrap_or(0), lasts.into_iter().max().unwrap_or(0));
    let (from, until) = (POSTGRES_EPOCH + from, POSTGRES_EPOCH + until);
    Ok(Past { from, until, calendar: calendar::read(Zone::Session, from, from), ..past })
}

fn template(row: &mut spi::Row) -> PastTemplate {
    let (name, query, List(starts), List(seconds)): (_, _, List<Micros>, List<f64>) =
        (row.take(), row.take(), row.take(), row.take());
    let run = |(start, seconds)| Run {
        start: POSTGRES_EPOCH + start,
        duration: duration::from_seconds(seconds),
        class: NO_CLASS,
    };
    PastTemplate { name, query, runs: starts.into_iter().zip(seconds).map(run).collect() }
}
