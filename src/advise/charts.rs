//! The report's charts, as inline SVG.

use std::fmt::Write;

use crate::problem::duration::{self, DAY, HOUR, MINUTE};
use crate::problem::price::overrun;
use crate::problem::{Instance, Micros, Plan, SECOND, Vm};

const WIDTH: f64 = 960.0;
const LABELS: f64 = 190.0;
const PLOT: f64 = WIDTH - LABELS - 130.0;
const MOST_ROWS: usize = 40;
/// Runs of equal queries are drawn one by one only while each is this wide, in pixels.
const NARROWEST_BAR: f64 = 6.0;

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;").replace('\'', "&#39;")
}

/// Escaped, and cut to `most` characters.
fn label(text: &str, most: usize) -> String {
    if text.chars().count() <= most {
        escape(text)
    } else {
        escape(&text.chars().take(most - 1).collect::<String>()) + "…"
    }
}

/// At least four significant digits, and at least cents.
pub fn money(amount: f64) -> String {
    let decimals = if amount > 0.0 { (3.0 - amount.log10().floor()).clamp(2.0, 12.0) } else { 0.0 };
    format!("{amount:.*}", decimals as usize)
}

pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// Successive templates get hues far apart. Red is kept for lateness.
pub fn colour(template: usize) -> String {
    format!("hsl({},48%,{}%)", 35 + (170 + template * 107) % 285, [72, 62, 80][template % 3])
}

fn svg(height: f64, title: &str, body: &str) -> String {
    format!(r#"<svg viewBox="0 0 {WIDTH} {height:.0}" role="img" aria-label="{title}">{body}</svg>"#)
}

fn text(out: &mut String, x: f64, y: f64, class: &str, escaped: &str) {
    _ = write!(out, r#"<text x="{x:.1}" y="{y:.1}" class="{class}">{escaped}</text>"#);
}

fn rect(out: &mut String, [x, y, width, height]: [f64; 4], attributes: &str, escaped_title: &str) {
    _ = write!(
        out,
        r#"<rect x="{x:.2}" y="{y:.1}" width="{width:.2}" height="{height:.1}" {attributes}><title>{escaped_title}</title></rect>"#
    );
}

fn line(out: &mut String, [x1, y1, x2, y2]: [f64; 4], class: &str) {
    _ = write!(out, r#"<line x1="{x1:.1}" y1="{y1:.1}" x2="{x2:.1}" y2="{y2:.1}" class="{class}"/>"#);
}

/// A class as the chart shows it.
pub struct Legend<'a> {
    pub template: usize,
    pub name: &'a str,
    pub deadline: Micros,
}

/// The VMs to draw: all, or else the commonest, and the one that ends last.
fn shown<'a>(instance: &Instance, plan: &'a Plan) -> Vec<&'a (Vm, u64)> {
    let mut rows: Vec<&(Vm, u64)> = plan.vms.iter().collect();
    rows.sort_by_key(|(_, copies)| std::cmp::Reverse(*copies));
    if let Some(last) = (0..rows.len()).max_by_key(|&row| rows[row].0.end(instance)).filter(|&last| last >= MOST_ROWS) {
        rows.swap(last, MOST_ROWS - 1);
    }
    rows.truncate(MOST_ROWS);
    rows
}

/// One row for each set of identical VMs. `deadline` is drawn if all queries share it.
pub fn gantt(instance: &Instance, plan: &Plan, classes: &[Legend], deadline: Option<Micros>) -> String {
    let rows = shown(instance, plan);
    let makespan = rows.iter().map(|(vm, _)| vm.end(instance)).max().unwrap_or(SECOND);
    let deadline = deadline.filter(|&deadline| deadline / 4 <= makespan);
    let span = makespan.max(deadline.unwrap_or(0));
    let x = |time: Micros| LABELS + (PLOT + 100.0) * time as f64 / span as f64;
    let (top, pitch) = (24.0, if rows.len() > 12 { 20.0 } else { 30.0 });
    let bottom = top + pitch * rows.len() as f64;
    let mut out = String::new();

    let steps = [1, 1000, SECOND, MINUTE, HOUR, DAY, 1000 * DAY]
        .into_iter()
        .flat_map(|unit| [1, 2, 5, 10, 20, 50, 100, 200].map(|times| unit * times));
    let is_round = |step: &Micros| [MINUTE, HOUR, DAY].iter().all(|unit| step < unit || step % unit == 0);
    let step = steps.filter(is_round).filter(|step| span / step < 9).min().unwrap_or(span);
    for tick in (0..=span / step).map(|index| index * step) {
        line(&mut out, [x(tick), top, x(tick), bottom], "grid");
        text(&mut out, x(tick), bottom + 16.0, "middle faint", &duration::format(tick));
    }
    for (row, (vm, copies)) in rows.iter().enumerate() {
        let (y, height, vm_type) = (top + pitch * row as f64 + 2.0, pitch - 4.0, &instance.vm_types[vm.vm_type]);
        text(
            &mut out,
            LABELS - 10.0,
            y + height / 2.0 + 4.0,
            "end",
            &format!("{} × {}", count(*copies), label(&vm_type.name, 18)),
        );
        if vm_type.boot_time > 0 {
            rect(&mut out, [x(0), y, x(vm_type.boot_time) - x(0), height], r#"class="boot""#, "booting");
        }
        let mut drawn_to = f64::MIN;
        for (run, start, latency) in vm.timed(instance) {
            let class = &classes[run.class];
            let late = overrun(start, latency, run.count, class.deadline).0;
            let at_once = if x(latency) - x(0) >= NARROWEST_BAR { 1 } else { run.count };
            for (first, last, mark) in [(0, run.count - late, ""), (run.count - late, run.count, r#" class="late""#)] {
                for from in (first..last).step_by(at_once as usize) {
                    let queries = at_once.min(last - from);
                    let (begins, ends) =
                        (start + latency * from as Micros, start + latency * (from + queries) as Micros);
                    // Thousands of distinct slivers would only make the page heavy.
                    if x(ends) - drawn_to < 0.5 {
                        continue;
                    }
                    let left = if x(begins) - drawn_to < 1.0 { drawn_to } else { x(begins) };
                    drawn_to = x(ends);
                    let name =
                        if queries > 1 { format!("{} × {}", count(queries), class.name) } else { class.name.into() };
                    let title =
                        format!("{}: {} to {}", label(&name, 80), duration::format(begins), duration::format(ends));
                    rect(
                        &mut out,
                        [left, y, drawn_to - left, height],
                        &format!(r#"fill="{}"{mark}"#, colour(class.template)),
                        &title,
                    );
                    if drawn_to - left >= 7.0 * name.chars().count() as f64 + 6.0 {
                        text(&mut out, (left + drawn_to) / 2.0, y + height / 2.0 + 4.0, "middle", &escape(&name));
                    }
                }
            }
        }
    }
    if let Some(deadline) = deadline {
        line(&mut out, [x(deadline), top - 6.0, x(deadline), bottom], "deadline");
        text(&mut out, x(deadline), top - 10.0, "end alert", &format!("deadline {}", duration::format(deadline)));
    }
    let hidden = plan.vm_count() - rows.iter().map(|(_, copies)| copies).sum::<u64>();
    if hidden > 0 {
        let note = format!(
            "Not drawn: {} more VMs, in {} rarer patterns.",
            count(hidden),
            count((plan.vms.len() - rows.len()) as u64)
        );
        text(&mut out, LABELS, bottom + 38.0, "faint", &note);
    }
    svg(bottom + if hidden > 0 { 46.0 } else { 24.0 }, "Which queries run on which VMs, over time", &out)
}

pub struct Bar {
    pub name: &'static str,
    /// Running, start-up and penalty.
    pub parts: [f64; 3],
    pub note: String,
}

pub const PARTS: [&str; 3] = ["running", "start-up", "penalty"];

pub fn costs(bars: &[Bar], lower_bound: f64) -> String {
    let most = bars.iter().map(|bar| bar.parts.iter().sum::<f64>()).fold(f64::MIN_POSITIVE, f64::max);
    let width = |cost: f64| (PLOT - 130.0) * cost / most;
    let bottom = 24.0 + 26.0 * bars.len() as f64;
    let mut out = String::new();
    for (row, bar) in bars.iter().enumerate() {
        let (y, mut x) = (26.0 + 26.0 * row as f64, LABELS);
        text(&mut out, LABELS - 10.0, y + 15.0, "end", bar.name);
        for (part, cost) in PARTS.iter().zip(bar.parts).filter(|(_, cost)| *cost > 0.0) {
            rect(
                &mut out,
                [x, y, width(cost), 20.0],
                &format!(r#"class="{part}""#),
                &format!("{part}: {}", money(cost)),
            );
            x += width(cost);
        }
        text(&mut out, x + 8.0, y + 15.0, "", &bar.note);
    }
    let x = LABELS + width(lower_bound);
    line(&mut out, [x, 18.0, x, bottom + 2.0], "bound");
    text(&mut out, x, 13.0, "middle faint", &format!("lower bound {}", money(lower_bound)));
    svg(bottom + 6.0, "The cost of each method", &out)
}

pub struct Point {
    /// How loose the goal is, in any unit.
    pub looseness: f64,
    pub goal: String,
    pub cost: f64,
    pub is_own: bool,
}

/// Expects the points in order of looseness.
pub fn curve(points: &[Point]) -> String {
    let scale = |of: fn(&Point) -> f64, from: f64, to: f64| {
        let (low, high) =
            points.iter().map(of).fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(value), high.max(value)));
        move |point: &Point| from + (to - from) * if high > low { (of(point) - low) / (high - low) } else { 0.5 }
    };
    let (x, y) = (scale(|point| point.looseness, LABELS - 60.0, WIDTH - 130.0), scale(|point| point.cost, 150.0, 30.0));
    let mut out = String::new();
    points.windows(2).for_each(|pair| line(&mut out, [x(&pair[0]), y(&pair[0]), x(&pair[1]), y(&pair[1])], "curve"));
    for (index, point) in points.iter().enumerate() {
        let baseline = 186.0 + if points.len() > 4 { 16.0 * (index % 3) as f64 } else { 0.0 };
        line(&mut out, [x(point), y(point), x(point), baseline - 14.0], "grid");
        let class = if point.is_own { "start-up" } else { "running" };
        _ = write!(out, r#"<circle cx="{:.1}" cy="{:.1}" r="6" class="{class}"/>"#, x(point), y(point));
        text(&mut out, x(point), y(point) - 12.0, "middle", &money(point.cost));
        text(&mut out, x(point), baseline, "middle faint", &label(&point.goal, 36));
    }
    svg(if points.len() > 4 { 228.0 } else { 196.0 }, "The cost of this workload under each strategy", &out)
}
