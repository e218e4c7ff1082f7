//! The simplex method against another solver.

use microlp::{ComparisonOp, OptimizationDirection, Problem};
use rand::Rng;
use wisedb::problem::Control;
use wisedb::search::simplex::{Row, Simplex};

use crate::cases::{rng, seeds};

/// Small whole numbers make it degenerate. Each choice has three columns, and these come first.
struct Program {
    rows: Vec<Row>,
    columns: Vec<(f64, Vec<f64>)>,
    choices: usize,
}

impl Program {
    fn random(seed: u64) -> Self {
        let rng = &mut rng(seed);
        let (size, choices) = (rng.gen_range(1..30), rng.gen_range(0..20) * (seed % 2) as usize);
        let mut number = |from: i32, to: i32| f64::from(rng.gen_range(from..to));
        let rows = (0..size).map(|_| Row { need: number(-6, 12), shortfall_cost: 10_f64.powf(number(0, 5)) }).collect();
        let column = |_| (number(0, 20), (0..size).map(|_| number(-1, 3) * number(0, 2)).collect());
        Self { rows, columns: (0..3 * choices + 2 * size).map(column).collect(), choices }
    }

    fn optimum(&self) -> f64 {
        let (mut problem, any) = (Problem::new(OptimizationDirection::Minimize), (0.0, f64::INFINITY));
        let variables: Vec<_> = self.columns.iter().map(|(cost, _)| problem.add_var(*cost, any)).collect();
        for (number, row) in self.rows.iter().enumerate() {
            let shortfall = (problem.add_var(row.shortfall_cost, any), 1.0);
            let terms = variables.iter().zip(&self.columns).map(|(&variable, column)| (variable, column.1[number]));
            problem.add_constraint(terms.chain([shortfall]), ComparisonOp::Ge, row.need);
        }
        for choice in variables.chunks(3).take(self.choices) {
            problem.add_constraint(choice.iter().map(|&variable| (variable, 1.0)), ComparisonOp::Eq, 1.0);
        }
        problem.solve().unwrap().objective()
    }

    /// Solves half of it, adds the other rows and columns, and goes on for this many steps.
    fn solve(&self, steps: u64) -> (Simplex, Vec<usize>, bool) {
        let (control, mut simplex, mut numbers) = (Control::new(1), Simplex::default(), Vec::new());
        let mut rows = 0;
        for (more_rows, columns) in [(self.rows.len() / 2, 3 * self.choices + 1), (self.rows.len(), self.columns.len())]
        {
            simplex.solve(&mut control.meter(steps));
            for row in rows..more_rows {
                simplex.add_row(
                    self.rows[row],
                    numbers.iter().zip(&self.columns).map(|(&at, column)| (at, column.1[row])),
                );
            }
            rows = more_rows;
            for (cost, entries) in &self.columns[numbers.len()..columns] {
                numbers.push(simplex.add_column(*cost, entries[..rows].iter().copied().enumerate().collect()));
                if numbers.len() % 3 == 0 && numbers.len() <= 3 * self.choices {
                    simplex.add_choice(numbers[numbers.len() - 3..].iter().copied(), numbers[numbers.len() - 1]);
                }
            }
        }
        let is_optimal = simplex.solve(&mut control.meter(steps));
        (simplex, numbers, is_optimal)
    }

    /// Checks that the solution is feasible.
    fn cost_of(&self, simplex: &Simplex, numbers: &[usize]) -> f64 {
        let mut amounts = vec![0.0; numbers.len()];
        for (number, amount) in simplex.solution() {
            amounts[numbers.binary_search(&number).unwrap()] = amount;
        }
        assert!(amounts.chunks(3).take(self.choices).all(|choice| (choice.iter().sum::<f64>() - 1.0).abs() < 1e-4));
        let used = || self.columns.iter().zip(&amounts);
        let shortfall = |(number, row): (usize, &Row)| {
            let supplied: f64 = used().map(|(column, amount)| column.1[number] * amount).sum();
            row.shortfall_cost * (row.need - supplied).max(0.0)
        };
        let cost: f64 = used().map(|(column, amount)| column.0 * amount).sum();
        cost + self.rows.iter().enumerate().map(shortfall).sum::<f64>()
    }
}

#[test]
fn solution_and_duals_reach_the_optimum_as_rows_and_columns_are_added() {
    for seed in seeds(600) {
        let program = Program::random(seed);
        let ((simplex, numbers, is_optimal), optimum) = (program.solve(u64::MAX), program.optimum());
        let duals = simplex.duals();
        let reduced: Vec<f64> = numbers.iter().map(|&number| simplex.reduced_cost(number, &duals)).collect();
        let (chosen, free) = reduced.split_at(3 * program.choices);
        assert!(is_optimal && free.iter().all(|&cost| cost > -1e-6), "{seed}");
        let bound =
            simplex.worth(&duals) + chosen.chunks(3).map(|three| three[0].min(three[1]).min(three[2])).sum::<f64>();
        for value in [bound, program.cost_of(&simplex, &numbers)] {
            assert!((value - optimum).abs() < 1e-5 * (1.0 + optimum), "{seed}: {value} is not {optimum}");
        }
    }
}

#[test]
fn a_solve_stops_at_its_work_limit_with_a_feasible_solution() {
    let mut cut_short = 0;
    for seed in seeds(100) {
        let program = Program::random(seed);
        let (simplex, numbers, is_optimal) = program.solve(1000);
        let excess = program.cost_of(&simplex, &numbers) - program.optimum();
        assert!(excess > -1e-3 && (excess < 1e-3 || !is_optimal), "{seed}");
        cut_short += u64::from(excess > 1.0);
    }
    assert!(cut_short > seeds(100).end / 3, "{cut_short}");
}
