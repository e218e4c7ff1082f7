//! Moving a goal towards, or away from, the strictest that can be met.

use crate::problem::duration;
use crate::problem::goal::percentile_rank;
use crate::problem::{Catalog, Error, Goal, Metric, Micros, Result, Workload};

/// The paper's `t + (g - t) × (1 - p)`, where `t` is what a VM for every query achieves on an even
/// mix of templates. A goal already at or past `t` gets no tighter, and loosens in proportion.
pub fn tightened(catalog: &Catalog, goal: &Goal, p: f64) -> Result<Goal> {
    if !(-1000.0..=1.0).contains(&p) {
        return Err(Error::invalid(
            format!("tighten must be from -1000 to 1, not {p:?}"),
            "0.25 moves a quarter of the way to the strictest goal possible; a negative number loosens.",
        ));
    }
    let instance = Workload::of_counts(&vec![1; catalog.templates.len()]).instance(catalog, goal)?;
    let mut earliest: Vec<Micros> = instance.present().map(|template| instance.earliest(template)).collect();
    let between = |given: f64, strictest: f64| {
        if given > strictest { strictest + (given - strictest) * (1.0 - p) } else { given * (1.0 - p.min(0.0)) }
    };
    let deadline = |given: Micros, strictest: Micros| duration::scale(1, between(given as f64, strictest as f64));
    let metric = match &goal.metric {
        Metric::PerQuery { factor, deadlines } => {
            let by_factor =
                catalog.templates.iter().zip(&earliest).filter(|(template, _)| !deadlines.contains_key(&template.name));
            let strictest =
                by_factor.map(|(template, &first)| first as f64 / template.fastest() as f64).fold(1.0, f64::max);
            let own = |(name, &given): (&String, &Micros)| {
                Ok((name.clone(), deadline(given, earliest[catalog.template(name)?])))
            };
            Metric::PerQuery {
                factor: factor.map(|factor| tidy(between(factor, strictest))),
                deadlines: deadlines.iter().map(own).collect::<Result<_>>()?,
            }
        }
        &Metric::Max { deadline: given } => {
            Metric::Max { deadline: deadline(given, earliest.into_iter().max().unwrap_or(0)) }
        }
        &Metric::Average { deadline: given } => {
            Metric::Average { deadline: deadline(given, earliest.iter().sum::<Micros>() / earliest.len() as Micros) }
        }
        &Metric::Percentile { fraction, deadline: given } => {
            earliest.sort_unstable();
            let strictest = earliest[percentile_rank(fraction, earliest.len() as u64) as usize - 1];
            Metric::Percentile { fraction, deadline: deadline(given, strictest) }
        }
    };
    goal.with_metric(metric)
}

/// The same goal with every deadline multiplied by `by`.
pub fn scaled(goal: &Goal, by: f64) -> Result<Goal> {
    let scale = |deadline: &Micros| duration::scale(*deadline, by).max(1);
    goal.with_metric(match &goal.metric {
        Metric::Max { deadline } => Metric::Max { deadline: scale(deadline) },
        Metric::Average { deadline } => Metric::Average { deadline: scale(deadline) },
        Metric::Percentile { fraction, deadline } => {
            Metric::Percentile { fraction: *fraction, deadline: scale(deadline) }
        }
        Metric::PerQuery { factor, deadlines } => Metric::PerQuery {
            factor: factor.map(|factor| tidy(factor * by)),
            deadlines: deadlines.iter().map(|(name, deadline)| (name.clone(), scale(deadline))).collect(),
        },
    })
}

/// Without the noise in the last digits, which would show in the goal's text.
fn tidy(factor: f64) -> f64 {
    format!("{factor:.11e}").parse().unwrap_or(factor)
}
