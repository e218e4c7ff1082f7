//! The LP solver, made safe to run inside a database: it cannot panic or pivot forever.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Once;

use microlp::{ComparisonOp, OptimizationDirection, Problem, Solution, Variable};

/// Non-zero coefficients, by row.
pub type Entries = Vec<(usize, f64)>;

/// A row `Σ entries ≥ need`, where each unit of shortfall can be bought at `shortfall_cost`.
#[derive(Clone, Copy)]
pub struct Row {
    pub need: f64,
    pub shortfall_cost: f64,
}

/// The dual of the covering program. The solver reports no duals and cannot add columns, but
/// solving the dual gives both: a new column is a new constraint.
pub struct Dual {
    solution: Solution,
    variables: Vec<Variable>,
}

impl Dual {
    pub fn solve<'a>(rows: &[Row], columns: impl Iterator<Item = (f64, &'a Entries)>) -> Option<Self> {
        let largest = rows.iter().map(|row| row.need.abs()).fold(1.0, f64::max);
        let mut problem = Problem::new(OptimizationDirection::Maximize);
        let variables: Vec<Variable> =
            rows.iter().map(|row| problem.add_var(row.need / largest, (0.0, row.shortfall_cost))).collect();
        for (cost, entries) in columns {
            problem.add_constraint(entries.iter().map(|&(row, value)| (variables[row], value)), ComparisonOp::Le, cost);
        }
        Some(Self { solution: guarded(|| problem.solve())?, variables })
    }

    pub fn with_column(self, cost: f64, entries: &Entries) -> Option<Self> {
        let Self { solution, variables } = self;
        let terms = entries.iter().map(|&(row, value)| (variables[row], value));
        Some(Self { solution: guarded(|| solution.add_constraint(terms, ComparisonOp::Le, cost))?, variables })
    }

    pub fn prices(&self, rows: &[Row]) -> Vec<f64> {
        let price = |(&variable, row): (&Variable, &Row)| self.solution[variable].max(0.0).min(row.shortfall_cost);
        self.variables.iter().zip(rows).map(price).collect()
    }
}

/// How much of each column the cheapest cover uses.
pub fn primal<'a>(rows: &[Row], columns: impl Iterator<Item = (f64, &'a Entries)>) -> Option<Vec<f64>> {
    let mut problem = Problem::new(OptimizationDirection::Minimize);
    let mut terms: Vec<_> =
        rows.iter().map(|row| vec![(problem.add_var(row.shortfall_cost, (0.0, f64::INFINITY)), 1.0)]).collect();
    let mut variables = Vec::new();
    for (cost, entries) in columns {
        let variable = problem.add_var(cost, (0.0, f64::INFINITY));
        entries.iter().for_each(|&(row, value)| terms[row].push((variable, value)));
        variables.push(variable);
    }
    // Small numbers suit the solver's absolute tolerances.
    let scale = rows.iter().map(|row| row.need.abs() / 1e3).fold(1.0, f64::max);
    terms
        .into_iter()
        .zip(rows)
        .for_each(|(terms, row)| problem.add_constraint(terms, ComparisonOp::Ge, row.need / scale));
    let solution = guarded(|| problem.solve())?;
    Some(variables.into_iter().map(|variable| (solution[variable] * scale).max(0.0)).collect())
}

/// The solver has no iteration limit, but it logs a line every thousand pivots. Counting those
/// lines gives a repeatable limit on a solve that cycles.
struct Watchdog;

const MOST_LOG_LINES: u32 = 12;

thread_local! {
    static LOG_LINES: Cell<Option<u32>> = const { Cell::new(None) };
}

impl log::Log for Watchdog {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, _: &log::Record) {
        LOG_LINES.set(LOG_LINES.get().map(|lines| lines + 1));
        if LOG_LINES.get() > Some(MOST_LOG_LINES) {
            resume_unwind(Box::new(()));
        }
    }

    fn flush(&self) {}
}

fn guarded(solve: impl FnOnce() -> Result<Solution, microlp::Error>) -> Option<Solution> {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        if log::set_logger(&Watchdog).is_ok() {
            log::set_max_level(log::LevelFilter::Debug);
        }
    });
    LOG_LINES.set(Some(0));
    let outcome = catch_unwind(AssertUnwindSafe(solve));
    LOG_LINES.set(None);
    outcome.ok()?.ok()
}
