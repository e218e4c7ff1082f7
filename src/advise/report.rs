//! One self-contained HTML page that shows a plan and what it costs.

use super::charts::{self, Bar, PARTS, Point, count, escape, money};
use super::gantt::{Legend, gantt};
use super::html::{document, key};
use super::plan_without_tree;
use crate::batch::refine::Effort;
use crate::batch::{Method, Planned, Planner};
use crate::learn::Model;
use crate::problem::price::overrun;
use crate::problem::{Control, Goal, Instance, Kind, Metric, Price, Result, Vm, Workload, duration, price};

const MOST_KEYS: usize = 50;

/// `strategies` are the other goals to show the workload's cost under.
pub fn report(
    name: &str,
    model: &Model,
    workload: &Workload,
    strategies: &[Goal],
    control: &Control,
) -> Result<String> {
    let planner = Planner::new(model, workload, control)?;
    let best = planner.plan(Method::Best)?;
    let bound = planner.lower_bound(&best)?;
    let legend = |kind: &Kind| {
        let template = &model.catalog.templates[kind.template];
        Legend { template: kind.template, name: &template.name, deadline: kind.allowed(&model.catalog, &model.goal) }
    };
    let kinds: Vec<Legend> = workload.kinds.iter().map(legend).collect();

    let mut page = format!("<h1>{}</h1><p>Goal: {}</p>\n", escape(name), escape(&model.goal.to_string()));
    page += &figures(planner.instance(), &best, bound, &kinds);
    if workload.queries() > 0 {
        page += &plan_section(model, planner.instance(), &best, &kinds);
        page += &cost_section(&planner, best.price, bound)?;
        page += &curve_section(model, workload, best.price, strategies, control)?;
    }
    Ok(document(&format!("wisedb plan: {name}"), &page))
}

fn figures(instance: &Instance, best: &Planned, bound: f64, kinds: &[Legend]) -> String {
    let late_on = |vm: &Vm| {
        vm.timed(instance)
            .map(|(run, start, latency)| overrun(start, latency, run.count, kinds[run.kind].deadline).0)
            .sum::<u64>()
    };
    let late: u64 = best.plan.vms.iter().map(|(vm, copies)| late_on(vm) * copies).sum();
    let above_bound = if bound > 0.0 { 100.0 * (best.price.total() / bound - 1.0) } else { 0.0 };
    let figures = [
        ("queries", count(instance.queries())),
        ("VMs", count(best.price.vms)),
        ("total cost", money(best.price.total())),
        ("above the lower bound", format!("{above_bound:.2}%")),
        ("last finish", duration::format(duration::rounded(best.price.makespan, 4))),
        ("past the deadline", count(late)),
        ("goal", if best.price.goal_met() { "met" } else { "<span class=\"alert\">missed</span>" }.into()),
    ];
    format!(
        "<dl>{}</dl>\n",
        figures.map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>")).concat()
    )
}

fn plan_section(model: &Model, instance: &Instance, best: &Planned, kinds: &[Legend]) -> String {
    let deadline =
        kinds.first().map(|kind| kind.deadline).filter(|_| !matches!(model.goal.metric, Metric::PerQuery { .. }));
    let mut templates: Vec<&Legend> = kinds.iter().collect();
    templates.dedup_by_key(|kind| kind.template);
    let template_key = |kind: &&Legend| {
        let name = match deadline {
            Some(_) => kind.name.to_string(),
            None => format!("{} (deadline {})", kind.name, duration::format(duration::rounded(kind.deadline, 4))),
        };
        key(&format!("style=\"background:{}\"", charts::colour(kind.template)), &name)
    };
    let mut keys: String = templates.iter().take(MOST_KEYS).map(template_key).collect();
    let terms = &model.catalog.vm_types;
    if terms.iter().any(|vm| vm.boot_time > 0) {
        keys += &key("class=\"boot\"", "booting");
    }
    if terms.iter().any(|vm| vm.warm_up > 0) {
        keys += &key("class=\"warm-up\"", "warming up");
    }
    if instance.has_slots() {
        keys += &key("class=\"vacant\"", "a slot that is not in use");
    }
    keys += &key("class=\"late\"", "past the deadline");
    format!(
        "<h2>Plan</h2><p>Identical VMs share a row{}.</p>{}<p>{keys}</p>\n",
        if instance.has_slots() { ", which has a lane for each slot" } else { "" },
        gantt(instance, terms, &best.plan, kinds, deadline)
    )
}

fn cost_section(planner: &Planner, best: Price, bound: f64) -> Result<String> {
    let mut prices = vec![("best", best), ("tree", planner.plan(Method::Tree)?.price)];
    for (name, order) in Method::HEURISTICS {
        prices.push((name, planner.plan(Method::FirstFit(order))?.price));
    }
    let bar = |&(name, price): &(&'static str, Price)| Bar {
        name,
        parts: [price.rental - price.startup, price.startup, price.penalty],
        note: format!(
            "{} on {} VMs{}",
            money(price.total()),
            count(price.vms),
            if price.goal_met() { "" } else { ", goal missed" }
        ),
    };
    let bars: Vec<Bar> = prices.iter().map(bar).collect();
    let key = |(part, cost): (&&str, f64)| key(&format!("class=\"{part}\""), &format!("{part} {}", money(cost)));
    let keys: String = PARTS.iter().zip(bars[0].parts).map(key).collect();
    Ok(format!("<h2>Cost</h2><p>The plan above is <b>best</b>: {keys}</p>{}\n", charts::costs(&bars, bound)))
}

fn curve_section(
    model: &Model,
    workload: &Workload,
    own: Price,
    strategies: &[Goal],
    control: &Control,
) -> Result<String> {
    if strategies.is_empty() {
        return Ok(String::new());
    }
    let point = |goal: &Goal, cost: f64| Point {
        looseness: model.catalog.templates.iter().map(|template| goal.deadline_of(template) as f64).sum(),
        goal: goal.metric.to_string(),
        cost,
        is_own: *goal == model.goal,
    };
    let others = control.map(strategies, |goal| {
        let instance = workload.instance(&model.catalog, goal)?;
        Ok(point(goal, price(&instance, &plan_without_tree(&instance, Effort::Best, control)?.0.plan).total()))
    })?;
    let mut points = others.into_iter().chain([Ok(point(&model.goal, own.total()))]).collect::<Result<Vec<_>>>()?;
    points.sort_by(|a, b| a.looseness.total_cmp(&b.looseness));
    Ok(format!(
        "<h2>Cost against goal</h2><p>This workload under each recommended strategy.</p>{}\n",
        charts::curve(&points)
    ))
}
