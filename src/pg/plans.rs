//! `schedule` and `schedule_cost`.

use std::sync::Arc;

use pgrx::pg_sys::panic::CaughtError;
use pgrx::{PgSqlErrorCode as Code, PgTryBuilder, pg_sys};
use rustc_hash::FxHashMap;

use super::calendar::{self, Zone};
use super::call::Call;
use super::compute::compute;
use super::datum::{POSTGRES_EPOCH, Text, Time, ToSql, interval};
use super::encoding::to_server;
use super::{classes, messages, spi, store};
use crate::batch::{self, ByClass, Method, Planned, Planner};
use crate::learn::Model;
use crate::problem::classes::{NO_CLASS, names_of};
use crate::problem::error::quoted;
use crate::problem::limits::LONGEST_DURATION;
use crate::problem::{Catalog, Error, Fault, Host, Instance, Micros, Price, Result, Score, Target, Workload, duration};

export!(schedule as "wisedb_schedule", schedule_cost as "wisedb_schedule_cost");

/// A model and a workload, from a function's first two arguments.
pub struct Request {
    pub name: String,
    pub model: Model,
    pub workload: Workload,
    /// If any of its jobs has a class.
    by_class: Option<ByClass>,
}

#[derive(Default)]
pub struct Backend {
    /// The last texts that it matched, as a list tends to repeat them.
    templates: FxHashMap<String, Option<String>>,
    classes: Vec<String>,
}

impl Backend {
    pub fn of(model: &str) -> Result<Self> {
        Ok(Self { templates: FxHashMap::default(), classes: names_of(&classes::read(model)?) })
    }
}

impl Host for Backend {
    fn template_of(&mut self, query: &str) -> Result<Option<String>> {
        if self.templates.len() > 1000 {
            self.templates.clear();
        }
        let look_up = || spi::first(spi::read("SELECT wisedb._template_of($1)", &[&query])).flatten();
        Ok(self.templates.entry(query.into()).or_insert_with(look_up).clone())
    }

    fn classes(&self) -> &[String] {
        &self.classes
    }

    fn timestamp(&self, text: &str) -> Option<Micros> {
        let text = to_server(text);
        // SAFETY: the input function takes a C string and returns a timestamp by value. It holds
        // nothing but memory, so its error needs no subtransaction.
        let read = || unsafe {
            let input = pg_sys::F_TIMESTAMPTZ_IN.into();
            Some(pg_sys::OidInputFunctionCall(input, text.as_ptr().cast_mut(), pg_sys::TIMESTAMPTZOID, -1).value())
        };
        let is_bad_text = |code: Code| code as i32 & 0xFFF == Code::ERRCODE_DATA_EXCEPTION as i32;
        let time = PgTryBuilder::new(read)
            .catch_others(|caught| match caught {
                CaughtError::PostgresError(ref report) if is_bad_text(report.sql_error_code()) => None,
                other => other.rethrow(),
            })
            .execute()? as Micros;
        // The least and the greatest values are the infinities.
        time.checked_add(POSTGRES_EPOCH).filter(|_| time != Micros::MIN)
    }

    fn now(&self) -> Micros {
        // SAFETY: only reads a variable.
        POSTGRES_EPOCH + unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
    }

    fn add(&self, time: Micros, span: duration::Span) -> Option<Micros> {
        // Parts of opposite signs can be too large for PostgreSQL, although their sum is not.
        let largest = (30 * i64::from(span.months).abs()).max(i64::from(span.days).abs());
        if largest > 2 * LONGEST_DURATION / duration::DAY {
            return None;
        }
        let sum = spi::read(
            "SELECT $1 + (make_interval(months => $2, days => $3) + $4)",
            &[&Time(time - POSTGRES_EPOCH), &span.months, &span.days, &interval(span.time())],
        );
        spi::first::<Micros>(sum).map(|time| time + POSTGRES_EPOCH)
    }

    fn warn(&self, message: &str, hint: &str) {
        messages::warn(message, hint);
    }

    fn poll(&self) {
        super::call::check_for_interrupts();
    }
}

/// NULL is an empty list, as that is what `jsonb_agg` makes of no rows.
pub fn list_argument(call: &Call, index: usize, name: &str) -> Result<String> {
    Ok(call.arg::<Option<String>>(index, name)?.unwrap_or("[]".into()))
}

impl Request {
    pub fn read(call: &Call) -> Result<Arc<Self>> {
        let name: String = call.arg(0, "model")?;
        let (mut model, mut backend) = (store::load(&name)?, Backend::of(&name)?);
        store::apply_total_caps(&mut model.catalog.vm_types);
        let mut workload = Workload::parse(&list_argument(call, 1, "workload")?, &model.catalog, &mut backend)?;
        let mut by_class = None;
        if workload.kinds.iter().any(|kind| kind.class != NO_CLASS) {
            let goals = calendar::goals(&name, &model, Zone::Session, backend.now())?;
            by_class = Some(ByClass::new(goals, &mut model, &mut workload)?);
        }
        Ok(Arc::new(Self { name, model, workload, by_class }))
    }

    /// For a function that knows only one goal.
    pub fn refuse_classes(&self, function: &str) -> Result<()> {
        if self.by_class.is_none() {
            return Ok(());
        }
        Err(Error::new(
            Fault::Unsupported,
            format!("{function} cannot honour a job's class"),
            "Leave the classes out, or use wisedb.schedule_cost.",
        ))
    }

    /// For a function that works from the model's goal alone.
    pub fn refuse_deadlines(&self, function: &str) -> Result<()> {
        self.refuse_classes(function)?;
        if !self.workload.has_deadlines() {
            return Ok(());
        }
        Err(Error::new(
            Fault::Unsupported,
            format!("{function} cannot honour a job's own deadline"),
            "Leave the deadlines out, or use wisedb.schedule_cost.",
        ))
    }

    /// Warns if the plan misses the goal.
    pub fn plan(self: &Arc<Self>, method: Method, wants_bound: bool) -> Result<(Instance, Planned)> {
        let request = self.clone();
        let (instance, planned) = compute(move |control| {
            if let Some(by_class) = &request.by_class {
                return by_class.plan(&request.model, method, wants_bound, control);
            }
            let planner = Planner::new(&request.model, &request.workload, control)?;
            let mut planned = planner.plan(method)?;
            if wants_bound {
                planned.lower_bound = Some(planner.lower_bound(&planned)?);
            }
            Ok((planner.into_instance(), planned))
        })?;
        if !planned.price.goal_met() && !warn_if_out_of_reach(&self.model, &self.workload, &instance) {
            explain_miss(&instance, &planned);
        }
        Ok((instance, planned))
    }
}

/// Warns, and says so, if even a VM for every query would miss the goal.
pub fn warn_if_out_of_reach(model: &Model, workload: &Workload, instance: &Instance) -> bool {
    if instance.unavoidable == Score::ZERO {
        return false;
    }
    let reason = match (&instance.target, &instance.reachable) {
        (Target::Each { deadlines }, _) => {
            let worst = instance.present().max_by_key(|&kind| instance.earliest(kind) - deadlines[kind]).unwrap_or(0);
            let deadline = match deadlines[worst] {
                ..=0 => "that has passed".into(),
                left => format!("of {}", duration::format(left)),
            };
            format!(
                "a query of template {} takes {} against a deadline {deadline}",
                quoted(&model.catalog.templates[workload.kinds[worst].template].name),
                duration::format(instance.earliest(worst)),
            )
        }
        (_, Target::Total { budget }) => {
            format!("the mean response time is {}", duration::format((budget / i128::from(instance.queries())) as i64))
        }
        _ => format!("the percentile is {}", duration::format(instance.due(0))),
    };
    messages::warn(
        &format!("the goal cannot be met: even with the fastest VM to each query, {reason}"),
        "Loosen the goal, or add a VM type that is faster or boots sooner. Its slowdown and warm_up count too. \
         A queued query can still meet it on a VM that is already up.",
    );
    true
}

fn explain_miss(instance: &Instance, planned: &Planned) {
    let slots = planned.plan.vms_by_type(instance.types());
    let is_at_cap = |&vm_type: &usize| slots[vm_type].div_ceil(instance.slots(vm_type)) >= instance.whole_cap(vm_type);
    if let Some(vm_type) = (0..instance.types()).find(is_at_cap) {
        let (name, cap) = (quoted(&instance.vm_types[vm_type].name), instance.whole_cap(vm_type));
        messages::warn(
            &format!("the goal is not met: VM type {name} is at its max_vms of {cap}"),
            "Raise max_vms and retrain the model, or max_total_vms if that is lower. Or loosen the goal, or run fewer queries.",
        );
    } else if planned.price.penalty > 0.0 {
        messages::notice("the plan misses the goal, as its penalty costs less than meeting it would");
    }
}

/// The names of a catalog's VM types and templates, ready for result rows.
pub fn names(catalog: &Catalog) -> (Vec<Text>, Vec<Text>) {
    (
        catalog.vm_types.iter().map(|vm| Text::new(&vm.name)).collect(),
        catalog.templates.iter().map(|template| Text::new(&template.name)).collect(),
    )
}

pub fn method_argument(call: &Call) -> Result<Method> {
    call.arg::<String>(2, "method")?.parse()
}

fn schedule(call: &mut Call) -> Result<()> {
    let (method, request) = (method_argument(call)?, Request::read(call)?);
    let (instance, planned) = request.plan(method, false)?;
    let Request { model, workload, .. } = &*request;
    let ((vm_types, templates), mut rows) = (names(&model.catalog), call.rows());
    batch::rows(&model.catalog, &model.goal, workload, &instance, &planned.plan, |row| {
        let template = &templates[workload.kinds[row.kind].template];
        let (start, finish) = (interval(row.start), interval(row.finish));
        rows.put(&[
            &(row.vm as i32),
            &vm_types[row.vm_type],
            &(row.seq as i32),
            &row.id,
            template,
            &start,
            &finish,
            &row.late,
            &(row.slot as i32),
        ]);
    });
    Ok(())
}

fn schedule_cost(call: &mut Call) -> Result<()> {
    let (method, request) = (method_argument(call)?, Request::read(call)?);
    let planned = request.plan(method, true)?.1;
    put_cost(call, request.workload.queries(), &planned.price, planned.lower_bound.unwrap_or(0.0), &[]);
    Ok(())
}

pub fn put_cost(call: &mut Call, queries: u64, price: &Price, lower_bound: f64, more: &[&dyn ToSql]) {
    let (queries, vms, makespan) = (queries as i64, price.vms as i64, interval(price.makespan));
    let columns: [&dyn ToSql; 8] =
        [&queries, &vms, &price.rental, &price.penalty, &price.total(), &lower_bound, &price.goal_met(), &makespan];
    call.rows().put(&[&columns, more].concat());
}
