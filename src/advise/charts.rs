//! The charts of a plan's cost, and the inline SVG that every chart is drawn with.

use std::fmt::Write;

const WIDTH: f64 = 960.0;
pub const LABELS: f64 = 190.0;
pub const PLOT: f64 = WIDTH - LABELS - 130.0;
/// The edges of a chart that has an [`Axis`].
pub const LEFT: f64 = 60.0;
pub const RIGHT: f64 = WIDTH - 30.0;

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;").replace('\'', "&#39;")
}

/// Escaped, and cut to `most` characters.
pub fn label(text: &str, most: usize) -> String {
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

pub fn counted(number: u64, one: &str, many: &str) -> String {
    format!("{} {}", count(number), if number == 1 { one } else { many })
}

/// Successive templates get hues far apart. Red is kept for lateness.
pub fn colour(template: usize) -> String {
    format!("hsl({},48%,{}%)", 35 + (170 + template * 107) % 285, [72, 62, 80][template % 3])
}

pub fn svg(height: f64, title: &str, body: &str) -> String {
    format!(r#"<svg viewBox="0 0 {WIDTH} {height:.0}" role="img" aria-label="{title}">{body}</svg>"#)
}

pub fn text(out: &mut String, x: f64, y: f64, class: &str, escaped: &str) {
    _ = write!(out, r#"<text x="{x:.1}" y="{y:.1}" class="{class}">{escaped}</text>"#);
}

pub fn rect(out: &mut String, [x, y, width, height]: [f64; 4], attributes: &str, escaped_title: &str) {
    _ = write!(
        out,
        r#"<rect x="{x:.2}" y="{y:.1}" width="{width:.2}" height="{height:.1}" {attributes}><title>{escaped_title}</title></rect>"#
    );
}

pub fn line(out: &mut String, [x1, y1, x2, y2]: [f64; 4], class: &str) {
    _ = write!(out, r#"<line x1="{x1:.1}" y1="{y1:.1}" x2="{x2:.1}" y2="{y2:.1}" class="{class}"/>"#);
}

/// A vertical scale from zero, in round steps.
pub struct Axis {
    pub top: f64,
    pub bottom: f64,
    step: f64,
    steps: u32,
}

impl Axis {
    pub fn new(most: f64, top: f64, bottom: f64) -> Self {
        const MOST_STEPS: f64 = 5.0;
        let least_step = if most > 0.0 { most / MOST_STEPS } else { 1.0 };
        let power = 10_f64.powf(least_step.log10().floor());
        let step = [1.0, 2.0, 5.0].into_iter().map(|digit| digit * power).find(|&step| step >= least_step);
        let step = step.unwrap_or(10.0 * power);
        Self { top, bottom, step, steps: ((most / step).ceil() as u32).max(1) }
    }

    pub fn y(&self, value: f64) -> f64 {
        self.bottom - (self.bottom - self.top) * value / (self.step * f64::from(self.steps))
    }

    pub fn draw(&self, out: &mut String, title: &str) {
        text(out, LEFT, self.top - 9.0, "strong", title);
        let decimals = (-self.step.log10().floor()).max(0.0) as usize;
        for value in (0..=self.steps).map(|step| self.step * f64::from(step)) {
            line(out, [LEFT, self.y(value), RIGHT, self.y(value)], "grid");
            text(out, LEFT - 8.0, self.y(value) + 4.0, "end faint", &format!("{value:.decimals$}"));
        }
    }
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
