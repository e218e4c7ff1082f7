//! What each policy would cost a month under tighter and looser goals.

use std::fmt::Write;

use super::Case;
use super::compare::Comparison;
use crate::advise::charts::{Axis, LEFT, RIGHT, escape, label, line, money, svg, text};

/// Policies are drawn this far apart, so that equal costs do not hide one another.
const DODGE: f64 = 11.0;

/// Expects the comparisons in order of looseness.
pub fn draw(case: &Case, comparisons: &[Comparison]) -> String {
    let costs: Vec<[f64; 5]> =
        comparisons.iter().map(|comparison| comparison.rows().map(|row| case.monthly(row.price.total()))).collect();
    let axis = Axis::new(costs.iter().flatten().copied().fold(0.0, f64::max), 24.0, 250.0);
    let x = |place: usize| LEFT + (RIGHT - LEFT) * (place as f64 + 0.5) / comparisons.len() as f64;

    let mut out = String::new();
    axis.draw(&mut out, "Cost a month");
    for (place, comparison) in comparisons.iter().enumerate() {
        let class = if comparison.factor == 1.0 { "middle strong" } else { "middle faint" };
        text(&mut out, x(place), axis.bottom + 18.0, class, &label(&name_of(comparison, case), 34));
        let ours = format!("wisedb {}", money(costs[place][4]));
        text(&mut out, x(place), axis.bottom + 34.0, class, &ours);
    }
    for (policy, name) in comparisons[0].rows().map(|row| row.policy.name()).into_iter().enumerate() {
        let x = |place: usize| x(place) + DODGE * (policy as f64 - 2.0);
        let y = |place: usize| axis.y(costs[place][policy]);
        for place in 1..comparisons.len() {
            line(&mut out, [x(place - 1), y(place - 1), x(place), y(place)], &format!("series {name}"));
        }
        for (place, comparison) in comparisons.iter().enumerate() {
            let missed = if comparison.rows()[policy].price.goal_met() { "" } else { " missed" };
            _ = write!(
                out,
                r#"<circle cx="{:.1}" cy="{:.1}" r="5" class="{name}{missed}"><title>{name}: {} a month, {}{missed}</title></circle>"#,
                x(place),
                y(place),
                money(costs[place][policy]),
                escape(&name_of(comparison, case))
            );
        }
    }
    svg(axis.bottom + 42.0, "The cost of each policy under each goal", &out)
}

fn name_of(comparison: &Comparison, case: &Case) -> String {
    if case.classes.is_empty() {
        comparison.goal.metric.to_string()
    } else {
        format!("deadlines × {}", comparison.factor)
    }
}
