//! The functions that make a goal.

use super::call::Call;
use crate::problem::{Goal, Metric, Result};

export!(
    max_goal as "wisedb_max_goal",
    per_query_goal as "wisedb_per_query_goal",
    average_goal as "wisedb_average_goal",
    percentile_goal as "wisedb_percentile_goal",
    check_goal as "wisedb_check_goal",
);

/// The penalties are the two arguments from `first` on.
fn finish(call: &mut Call, metric: Metric, first: usize) -> Result<()> {
    let penalty = |index, name| call.arg::<Option<f64>>(index, name).map(Option::unwrap_or_default);
    let goal = Goal::new(metric, penalty(first, "penalty_per_second")?, penalty(first + 1, "penalty_per_miss")?)?;
    call.returns(goal.to_string());
    Ok(())
}

fn max_goal(call: &mut Call) -> Result<()> {
    finish(call, Metric::Max { deadline: call.arg(0, "deadline")? }, 1)
}

fn per_query_goal(call: &mut Call) -> Result<()> {
    let deadlines = Metric::parse_deadlines(call.arg::<Option<String>>(1, "deadlines")?.as_deref().unwrap_or("{}"))?;
    finish(call, Metric::PerQuery { factor: call.arg(0, "factor")?, deadlines }, 2)
}

fn average_goal(call: &mut Call) -> Result<()> {
    finish(call, Metric::Average { deadline: call.arg(0, "deadline")? }, 1)
}

fn percentile_goal(call: &mut Call) -> Result<()> {
    finish(call, Metric::Percentile { fraction: call.arg(0, "fraction")?, deadline: call.arg(1, "deadline")? }, 2)
}

fn check_goal(call: &mut Call) -> Result<()> {
    call.arg::<String>(0, "goal")?.parse::<Goal>()?;
    call.returns(true);
    Ok(())
}
