//! Picks a few goals around the user's that differ the most in what they cost.

use super::estimate::{attribute, even_mix};
use super::tighten::tightened;
use super::{plan_without_tree, responses};
use crate::batch::refine::Effort;
use crate::problem::limits::STRATEGIES;
use crate::problem::{Catalog, Control, Goal, Micros, Result, price};

const PRICING_QUERIES: u64 = 5000;

#[derive(Clone, Debug)]
pub struct Strategy {
    /// In percent; 0 is the user's own goal.
    pub tighten: i32,
    pub goal: Goal,
    pub cost_per_query: f64,
    pub mean_response: Micros,
    pub p95_response: Micros,
    pub worst_response: Micros,
    /// In ascending order.
    template_costs: Vec<f64>,
}

/// At most `k` strategies, loosest first. The user's goal is always among them.
pub fn recommend(catalog: &Catalog, goal: &Goal, k: i64, control: &Control) -> Result<Vec<Strategy>> {
    let k = STRATEGIES.check_argument("k", k)?;
    let side = k.max(4) as i32;
    let mut ladder: Vec<(i32, Goal)> = Vec::new();
    for tighten in (-side..=side).map(|rung| rung * 100 / (side + 1)) {
        let rung = if tighten == 0 { goal.clone() } else { tightened(catalog, goal, f64::from(tighten) / 100.0)? };
        if tighten == 0 || (rung != *goal && ladder.iter().all(|(_, other)| *other != rung)) {
            ladder.push((tighten, rung));
        }
    }
    control.begin("pricing goals", ladder.len());
    let priced = control.map(&ladder, |(tighten, goal)| assess(catalog, goal, *tighten, control))?;
    Ok(prune(priced.into_iter().collect::<Result<_>>()?, k))
}

fn assess(catalog: &Catalog, goal: &Goal, tighten: i32, control: &Control) -> Result<Strategy> {
    let instance = even_mix(catalog, PRICING_QUERIES).instance(catalog, goal)?;
    let plan = plan_without_tree(&instance, Effort::Rough, control)?.0.plan;
    let mut template_costs = attribute(&instance, &plan);
    template_costs.sort_by(f64::total_cmp);
    control.advance();
    Ok(Strategy {
        tighten,
        goal: goal.clone(),
        cost_per_query: price(&instance, &plan).total() / instance.queries() as f64,
        mean_response: responses::mean(&instance, &plan),
        p95_response: responses::percentile(&instance, &plan, 0.95),
        worst_response: responses::worst(&instance, &plan),
        template_costs,
    })
}

/// Drops the stricter of the two closest neighbours, unless it is the user's, until `k` are left.
fn prune(mut strategies: Vec<Strategy>, k: usize) -> Vec<Strategy> {
    while strategies.len() > k {
        let distance =
            |&index: &usize| earth_movers(&strategies[index - 1].template_costs, &strategies[index].template_costs);
        let Some(stricter) = (1..strategies.len()).min_by(|a, b| distance(a).total_cmp(&distance(b))) else { break };
        strategies.remove(if strategies[stricter].tighten == 0 { stricter - 1 } else { stricter });
    }
    strategies
}

/// On a line, the cheapest way to move one set of equal weights onto another keeps their order.
fn earth_movers(sorted: &[f64], other: &[f64]) -> f64 {
    sorted.iter().zip(other).map(|(a, b)| (a - b).abs()).sum::<f64>() / sorted.len() as f64
}
