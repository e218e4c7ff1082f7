//! Reading what `EXPLAIN (VERBOSE, FORMAT JSON)` says.

use serde_json::Value;

use super::names::Names;
use super::read::{LOCKS, WRITES};

/// The planner adds this to the cost of a step that is turned off and cannot be avoided, before PostgreSQL 18.
const DISABLE_COST: f64 = 1e10;

pub const FEATURES: usize = 11;

/// What a duration is learned from.
#[derive(Clone, Debug, Default)]
pub struct Outline {
    pub cost: f64,
    /// The cost; rows out; rows through all steps; subplans; workers; functions, whose rows the planner only guesses;
    /// and the share of each kind of [`Work`].
    pub features: [f64; FEATURES],
}

enum Work {
    SequentialScan,
    IndexScan,
    Join,
    Grouping,
    Sort,
}

impl Work {
    fn of(node_type: &str) -> Option<Self> {
        match node_type {
            "Seq Scan" => Some(Self::SequentialScan),
            "Nested Loop" | "Hash Join" | "Merge Join" => Some(Self::Join),
            "Aggregate" | "Group" | "WindowAgg" | "Unique" | "SetOp" => Some(Self::Grouping),
            "Sort" | "Incremental Sort" => Some(Self::Sort),
            _ if node_type.starts_with("Index") || node_type.starts_with("Bitmap") => Some(Self::IndexScan),
            _ => None,
        }
    }
}

pub struct Plan(Value);

fn number(step: &Value, key: &str) -> f64 {
    step[key].as_f64().unwrap_or(0.0)
}

fn cost(step: &Value) -> f64 {
    let total = number(step, "Total Cost");
    if number(step, "Startup Cost") >= DISABLE_COST { total % DISABLE_COST } else { total }
}

fn children(step: &Value) -> &[Value] {
    step["Plans"].as_array().map_or(&[], Vec::as_slice)
}

fn holds_expressions(key: &str) -> bool {
    ["Output", "Call", "Filter", "Cond", "Key"].iter().any(|ending| key.ends_with(ending))
}

impl Plan {
    pub fn read(json: &str) -> Option<Self> {
        let mut plans: Value = serde_json::from_str(json).ok()?;
        plans.pointer_mut("/0/Plan").map(|top| Self(top.take()))
    }

    fn steps(&self) -> impl Iterator<Item = &Value> {
        let mut stack = vec![&self.0];
        std::iter::from_fn(move || stack.pop().inspect(|step| stack.extend(children(step))))
    }

    pub fn outline(&self) -> Outline {
        let ([mut rows, mut subplans, mut workers, mut functions, mut all_work], mut work) = ([0.0; 5], [0.0; 5]);
        for step in self.steps() {
            let own_cost = (cost(step) - children(step).iter().map(cost).sum::<f64>()).max(0.0);
            if let Some(kind) = step["Node Type"].as_str().and_then(Work::of) {
                work[kind as usize] += own_cost;
            }
            all_work += own_cost;
            rows += number(step, "Plan Rows");
            workers += number(step, "Workers Planned");
            subplans += f64::from(step["Parent Relationship"] == "SubPlan");
            functions += f64::from(step["Node Type"] == "Function Scan");
        }
        let cost = cost(&self.0).max(1.0);
        let [scans, indexes, joins, groups, sorts] = work.map(|part| part / all_work.max(1.0));
        let rows_out = number(&self.0, "Plan Rows");
        let features =
            [cost, rows_out / cost, rows / cost, subplans, workers, functions, scans, indexes, joins, groups, sorts];
        Outline { cost, features }
    }

    /// Adds what the planner has brought to light, such as partitions. An error says why the statement stays at home.
    pub fn add_names(&self, names: &mut Names) -> Result<(), &'static str> {
        for step in self.steps() {
            match step["Node Type"].as_str() {
                Some("ModifyTable") => return Err(WRITES),
                Some("LockRows") => return Err(LOCKS),
                _ => {}
            }
            for (key, value) in step.as_object().into_iter().flatten() {
                if key == "Schema" || key == "Relation Name" {
                    names.words.extend(value.as_str().map(str::to_owned));
                } else if holds_expressions(key) {
                    let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
                    names.add(&values.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(", "))?;
                }
            }
        }
        Ok(())
    }
}
