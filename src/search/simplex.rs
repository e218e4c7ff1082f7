//! The revised simplex method, for the small linear programs that bound plans:
//!
//! ```text
//! minimize    Σ_j cost_j · x_j  +  Σ_i shortfall_cost_i · s_i
//! subject to  Σ_j a_ij · x_j + s_i ≥ need_i     for each row i
//!             Σ_{j in G} x_j = 1                for each choice G
//!             x, s ≥ 0
//! ```
//!
//! Any row may fall short at a price, so there is always a feasible basis to start from. Choices are generalized
//! upper bounds (Dantzig and Van Slyke, 1967). One *key* column of each makes up whatever its others leave, so a
//! choice takes no row, and a program with a thousand of them still has a small basis. Its inverse is kept dense.
//!
//! The Rust crates that solve such programs give no duals, cannot add a column, or have no repeatable limit on their
//! work. Here every pivot is charged to a [`Meter`]. Callers work out their bounds from the duals alone, so a solve that
//! is inaccurate or cut short makes a bound weaker, and never wrong.

use crate::problem::Meter;

/// Non-zero coefficients, by row.
pub type Entries = Vec<(usize, f64)>;

/// Callers scale costs to about 10 and coefficients to about 1. Anything less than these is then rounding error.
const LEAST_GAIN: f64 = 2e-9;
const LEAST_PIVOT: f64 = 1e-8;
const LEAST_AMOUNT: f64 = 1e-9;
/// Each need is eased by up to twice this, each by another amount, so that pivots do not tie and cycle (Charnes, 1952).
const PERTURBATION: f64 = 1e-7;
/// Rounding errors in the inverse build up, so it is worked out afresh after this many pivots and two for each row.
const PIVOTS_BETWEEN_INVERSIONS: usize = 100;
/// A solve gives up after this many pivots for each row and choice. Sound ones take about five.
const MOST_PIVOTS_A_ROW: usize = 200;
/// The columns that are priced at every pivot, beyond two for each row. The rest wait until none of those gains.
const SPARE_CANDIDATES: usize = 20;

#[derive(Clone, Copy)]
pub struct Row {
    pub need: f64,
    pub shortfall_cost: f64,
}

struct Column {
    cost: f64,
    entries: Entries,
    role: Role,
    is_basic: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Free,
    InChoice(usize),
    /// It takes up this row's shortfall or its excess.
    Logical(usize),
}

#[derive(Clone, Copy)]
enum Leaving {
    Position(usize),
    KeyOf(usize),
}

#[derive(Default)]
pub struct Simplex {
    rows: Vec<Row>,
    /// By row, its shortfall column. Its excess column is the next.
    logicals: Vec<usize>,
    columns: Vec<Column>,
    /// By choice.
    keys: Vec<usize>,
    /// By position in the basis. Keys have no position.
    basis: Vec<usize>,
    amounts: Vec<f64>,
    /// For each row in turn, a value for each position.
    inverse: Vec<f64>,
    duals: Vec<f64>,
    candidates: Vec<usize>,
    pivots_until_inversion: usize,
}

impl Simplex {
    /// `entries` are by column here. Returns the row's number.
    pub fn add_row(&mut self, row: Row, entries: impl IntoIterator<Item = (usize, f64)>) -> usize {
        let number = self.rows.len();
        self.rows.push(row);
        for (column, value) in entries.into_iter().filter(|&(_, value)| value != 0.0) {
            self.columns[column].entries.push((number, value));
        }
        let shortfall = self.push(row.shortfall_cost, vec![(number, 1.0)], Role::Logical(number));
        self.push(0.0, vec![(number, -1.0)], Role::Logical(number));
        self.logicals.push(shortfall);
        self.basis.push(shortfall);
        self.pivots_until_inversion = 0;
        number
    }

    /// Returns the column's number. No cost may be negative.
    pub fn add_column(&mut self, cost: f64, entries: Entries) -> usize {
        self.push(cost, entries, Role::Free)
    }

    /// Makes these new columns add up to 1, starting with all of it on `key`.
    pub fn add_choice(&mut self, columns: impl IntoIterator<Item = usize>, key: usize) {
        for column in columns {
            self.columns[column].role = Role::InChoice(self.keys.len());
        }
        self.columns[key].is_basic = true;
        self.keys.push(key);
        self.pivots_until_inversion = 0;
    }

    fn push(&mut self, cost: f64, entries: Entries, role: Role) -> usize {
        self.columns.push(Column { cost, entries, role, is_basic: false });
        self.columns.len() - 1
    }

    /// Has the column tried before the others.
    pub fn suggest(&mut self, column: usize) {
        self.candidates.push(column);
    }

    pub fn cost(&self, column: usize) -> f64 {
        self.columns[column].cost
    }

    /// Each lies between zero and its row's shortfall cost.
    pub fn duals(&self) -> Vec<f64> {
        self.duals.iter().zip(&self.rows).map(|(dual, row)| dual.max(0.0).min(row.shortfall_cost)).collect()
    }

    /// What the rows' needs are worth at these duals.
    pub fn worth(&self, duals: &[f64]) -> f64 {
        self.rows.iter().zip(duals).map(|(row, dual)| row.need * dual).sum()
    }

    /// This leaves out the dual of the column's choice, which is the least such value among its columns.
    pub fn reduced_cost(&self, column: usize, duals: &[f64]) -> f64 {
        let Column { cost, ref entries, .. } = self.columns[column];
        cost - entries.iter().map(|&(row, value)| duals[row] * value).sum::<f64>()
    }

    /// The columns that are in use after a solve, with their amounts.
    pub fn solution(&self) -> Vec<(usize, f64)> {
        let amounts = self.basic_amounts(0.0);
        let mut used: Vec<(usize, f64)> = self.keys.iter().map(|&key| (key, 1.0)).collect();
        for (&column, amount) in self.basis.iter().zip(amounts) {
            match self.columns[column].role {
                Role::Logical(_) => continue,
                Role::InChoice(choice) => used[choice].1 -= amount,
                Role::Free => {}
            }
            used.push((column, amount));
        }
        used.retain(|&(_, amount)| amount > LEAST_AMOUNT);
        used.sort_unstable_by_key(|&(column, _)| column);
        used
    }

    /// Goes on from the last basis, and says whether it reached the optimum. If not, the solution is still feasible.
    pub fn solve(&mut self, meter: &mut Meter) -> bool {
        for _ in 0..=MOST_PIVOTS_A_ROW * (self.rows.len() + self.keys.len()) {
            if self.pivots_until_inversion == 0 {
                self.invert(meter);
            }
            if meter.is_spent() {
                return false;
            }
            let Some(entering) = self.best_candidate(meter).or_else(|| self.shortlist(meter)) else { return true };
            if !self.pivot(entering, meter) {
                return false;
            }
        }
        false
    }

    fn choice_of(&self, column: usize) -> Option<usize> {
        if let Role::InChoice(choice) = self.columns[column].role { Some(choice) } else { None }
    }

    /// How the total cost changes with each unit of the column, which its key gives up.
    fn slope(&self, column: usize) -> f64 {
        let of_key = self.choice_of(column).map_or(0.0, |choice| self.reduced_cost(self.keys[choice], &self.duals));
        self.reduced_cost(column, &self.duals) - of_key
    }

    fn gains(&self, column: usize, slope: f64) -> bool {
        slope < -LEAST_GAIN * (1.0 + self.columns[column].cost / 1e3)
    }

    fn best_candidate(&self, meter: &mut Meter) -> Option<usize> {
        let (mut best, mut steepest, mut work) = (None, 0.0, 0);
        for &column in self.candidates.iter().filter(|&&column| !self.columns[column].is_basic) {
            let slope = self.slope(column);
            if slope < steepest && self.gains(column, slope) {
                (best, steepest) = (Some(column), slope);
            }
            work += 4 + self.columns[column].entries.len();
        }
        meter.spend(work / 6);
        best
    }

    /// Prices every column, and keeps the most promising as candidates.
    fn shortlist(&mut self, meter: &mut Meter) -> Option<usize> {
        let outside = (0..self.columns.len()).filter(|&column| !self.columns[column].is_basic);
        let mut slopes: Vec<(f64, usize)> = outside.map(|column| (self.slope(column), column)).collect();
        meter.spend(self.columns.iter().map(|column| 10 + column.entries.len()).sum::<usize>() / 6);
        let most = 2 * self.rows.len() + SPARE_CANDIDATES;
        if slopes.len() > most {
            slopes.select_nth_unstable_by(most, |a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
            slopes.truncate(most);
        }
        self.candidates = slopes.into_iter().map(|(_, column)| column).collect();
        self.candidates.sort_unstable();
        self.best_candidate(meter)
    }

    /// Adds the inverse times these entries to `sum`.
    fn accumulate(&self, entries: impl Iterator<Item = (usize, f64)>, sum: &mut [f64]) {
        let size = self.rows.len();
        for (row, value) in entries {
            for (sum, cell) in sum.iter_mut().zip(&self.inverse[row * size..][..size]) {
                *sum += value * cell;
            }
        }
    }

    /// By position, how fast its amount falls as the column's rises.
    fn direction(&self, column: usize) -> Vec<f64> {
        let mut direction = vec![0.0; self.rows.len()];
        self.accumulate(self.columns[column].entries.iter().copied(), &mut direction);
        if let Some(choice) = self.choice_of(column) {
            let given_up = self.columns[self.keys[choice]].entries.iter().map(|&(row, value)| (row, -value));
            self.accumulate(given_up, &mut direction);
        }
        direction
    }

    /// The amount of each key that the basis or `entering` affects, and how fast it falls.
    fn keys_affected(&self, entering: Option<usize>, direction: &[f64]) -> Vec<(usize, f64, f64)> {
        let mut keys: Vec<_> = entering.into_iter().map(|choice| (choice, 1.0, 1.0)).collect();
        for (position, &column) in self.basis.iter().enumerate() {
            let Some(choice) = self.choice_of(column) else { continue };
            let index = keys.iter().position(|key| key.0 == choice).unwrap_or_else(|| {
                keys.push((choice, 1.0, 0.0));
                keys.len() - 1
            });
            keys[index].1 -= self.amounts[position];
            keys[index].2 -= direction[position];
        }
        keys
    }

    /// The ratio test of Harris (1973): of what reaches zero about first, the largest pivot leaves. Gives the step too.
    fn leaving(&self, entering: usize, direction: &[f64]) -> Option<(Leaving, f64)> {
        let keys = self.keys_affected(self.choice_of(entering), direction);
        let falling = (0..self.basis.len())
            .map(|position| (Leaving::Position(position), self.amounts[position], direction[position]))
            .chain(keys.iter().map(|&(choice, amount, rate)| (Leaving::KeyOf(choice), amount, rate)))
            .filter(|&(_, _, rate)| rate > LEAST_PIVOT)
            .map(|(leaving, amount, rate)| (leaving, amount.max(0.0), rate));
        let longest = falling.clone().map(|(_, amount, rate)| (amount + LEAST_AMOUNT) / rate).fold(f64::MAX, f64::min);
        let first = falling.filter(|&(_, amount, rate)| amount / rate <= longest).max_by(|a, b| a.2.total_cmp(&b.2));
        first.map(|(leaving, amount, rate)| (leaving, amount / rate))
    }

    /// False if nothing limits the column, which only rounding error can cause.
    fn pivot(&mut self, entering: usize, meter: &mut Meter) -> bool {
        let (size, slope, mut direction) = (self.rows.len(), self.slope(entering), self.direction(entering));
        let Some((leaving, step)) = self.leaving(entering, &direction) else { return false };
        meter.spend(10 + size + size * self.columns[entering].entries.len() / 16);
        for (amount, rate) in self.amounts.iter_mut().zip(&direction) {
            *amount = (*amount - step * rate).max(0.0);
        }
        self.columns[entering].is_basic = true;
        let position = match leaving {
            Leaving::Position(position) => position,
            Leaving::KeyOf(choice) => match self.hand_key_over(choice) {
                Some(position) => {
                    direction = self.direction(entering);
                    position
                }
                None => {
                    self.columns[std::mem::replace(&mut self.keys[choice], entering)].is_basic = false;
                    return true;
                }
            },
        };
        let left = std::mem::replace(&mut self.basis[position], entering);
        self.columns[left].is_basic = false;
        if !self.candidates.contains(&left) {
            self.candidates.push(left);
        }
        self.amounts[position] = step;
        self.eliminate(position, &direction, meter);
        for (row, dual) in self.duals.iter_mut().enumerate() {
            *dual += slope * self.inverse[row * size + position];
        }
        self.pivots_until_inversion -= 1;
        true
    }

    /// Has another basic column of the choice trade places with its key, and returns the position.
    fn hand_key_over(&mut self, choice: usize) -> Option<usize> {
        let size = self.rows.len();
        let members: Vec<usize> = (0..size).filter(|&at| self.choice_of(self.basis[at]) == Some(choice)).collect();
        let heir = *members.first()?;
        std::mem::swap(&mut self.keys[choice], &mut self.basis[heir]);
        for cells in self.inverse.chunks_mut(size) {
            cells[heir] = -members.iter().map(|&member| cells[member]).sum::<f64>();
        }
        Some(heir)
    }

    /// Updates the inverse for the column with this direction to take the position.
    fn eliminate(&mut self, position: usize, direction: &[f64], meter: &mut Meter) {
        let (size, mut work) = (self.rows.len(), 0);
        for cells in self.inverse.chunks_mut(size).filter(|cells| cells[position] != 0.0) {
            let factor = cells[position] / direction[position];
            for (cell, rate) in cells.iter_mut().zip(direction) {
                *cell -= factor * rate;
            }
            cells[position] = factor;
            work += 8 + size;
        }
        meter.spend(work / 24);
    }

    fn basic_amounts(&self, perturbation: f64) -> Vec<f64> {
        // Multiples of the golden ratio lie far apart, however many there are.
        let eased =
            |(number, row): (usize, &Row)| row.need - perturbation * (1.0 + (number as f64 * 0.618_034).fract());
        let mut needs: Vec<f64> = self.rows.iter().enumerate().map(eased).collect();
        for &(row, value) in self.keys.iter().flat_map(|&key| &self.columns[key].entries) {
            needs[row] -= value;
        }
        let mut amounts = vec![0.0; needs.len()];
        self.accumulate(needs.into_iter().enumerate(), &mut amounts);
        amounts
    }

    /// Works out the inverse, the amounts and the duals afresh. Where rounding errors have made the basis singular or
    /// infeasible, logical columns replace the others until it is neither.
    fn invert(&mut self, meter: &mut Meter) {
        let size = self.rows.len();
        let mut wanted = std::mem::take(&mut self.basis);
        for &column in &wanted {
            self.columns[column].is_basic = false;
        }
        loop {
            self.factorize(&wanted, meter);
            self.amounts = self.basic_amounts(PERTURBATION);
            let is_negative = |amount: f64| amount < -PERTURBATION;
            let keys = self.keys_affected(None, &vec![0.0; size]);
            let is_sound = |&position: &usize| match self.columns[self.basis[position]].role {
                Role::Logical(_) => true,
                _ if is_negative(self.amounts[position]) => false,
                role => !keys.iter().any(|key| role == Role::InChoice(key.0) && is_negative(key.1)),
            };
            wanted = (0..size).filter(is_sound).map(|position| self.basis[position]).collect();
            if wanted.len() == size {
                break;
            }
        }
        let mut costs = Vec::new();
        for position in 0..size {
            if self.amounts[position] < 0.0 && self.basis[position] == self.logicals[position] {
                self.basis[position] += 1;
                self.amounts[position] *= -1.0;
                for cells in self.inverse.chunks_mut(size) {
                    cells[position] *= -1.0;
                }
            }
            let column = self.basis[position];
            let of_key = self.choice_of(column).map_or(0.0, |choice| self.columns[self.keys[choice]].cost);
            costs.push(self.columns[column].cost - of_key);
            self.columns[column].is_basic = true;
        }
        let dual =
            |row: usize| self.inverse[row * size..][..size].iter().zip(&costs).map(|(cell, cost)| cell * cost).sum();
        self.duals = (0..size).map(dual).collect();
        self.pivots_until_inversion = PIVOTS_BETWEEN_INVERSIONS + 2 * size;
        meter.spend(size * size / 4 + self.keys.len() * (1 + size / 8));
    }

    /// Gauss-Jordan elimination, from the basis in which every row falls short.
    fn factorize(&mut self, wanted: &[usize], meter: &mut Meter) {
        let size = self.rows.len();
        self.inverse = (0..size * size).map(|cell| if cell % (size + 1) == 0 { 1.0 } else { 0.0 }).collect();
        self.basis.clone_from(&self.logicals);
        let (mut is_open, mut others) = (vec![true; size], Vec::new());
        for &column in wanted {
            match self.columns[column].role {
                Role::Logical(row) => is_open[row] = false,
                _ => others.push(column),
            }
        }
        for column in others {
            let direction = self.direction(column);
            meter.spend(size + size * self.columns[column].entries.len() / 16);
            let open = (0..size).filter(|&position| is_open[position] && direction[position].abs() > LEAST_PIVOT);
            if let Some(position) = open.max_by(|&a, &b| direction[a].abs().total_cmp(&direction[b].abs())) {
                self.eliminate(position, &direction, meter);
                (self.basis[position], is_open[position]) = (column, false);
            }
        }
    }
}
