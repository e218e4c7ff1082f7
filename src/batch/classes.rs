//! Planning a batch whose jobs have classes.
//!
//! The solvers know one penalty, and a deadline for each query. So each job is given the tightest deadline of its
//! class. Where penalties differ, the batch is planned three ways: under the steepest, under the steepest but without
//! the deadlines of the mildest, and under the mildest. Each plan is priced by the classes' real goals, and the best is
//! kept. No plan costs less by those than it does under the mildest penalty, so that one's lower bound holds.

use super::{Method, Planned, Planner, rows};
use crate::learn::Model;
use crate::problem::classes::GoalSet;
use crate::problem::error::quoted;
use crate::problem::limits::LONGEST_DURATION;
use crate::problem::{Control, Error, Fault, Goal, Goals, Instance, Kind, Metric, Price, Result, Workload};

/// A penalty for each second and for each miss. Both are infinite for a hard goal.
type Amounts = [f64; 2];

/// What is needed to plan a workload by its classes. The batch arrives at its goals' time 0.
pub struct ByClass {
    goals: Goals,
    /// The workload's, as they were given.
    kinds: Vec<Kind>,
    /// Problems that the solvers can take. The last has the mildest penalty.
    stand_ins: Vec<(Goal, Workload)>,
}

fn amounts(goal: &Goal) -> Amounts {
    if goal.penalty().is_hard() { [f64::INFINITY; 2] } else { [goal.penalty_per_second, goal.penalty_per_miss] }
}

/// A goal that has only a penalty to say, as each query brings its deadline.
fn charging([per_second, per_miss]: Amounts) -> Result<Goal> {
    // No penalty at all would make it hard.
    let per_second = if per_second + per_miss == 0.0 { f64::MIN_POSITIVE } else { per_second };
    let finite = |amount: f64| if amount.is_finite() { amount } else { 0.0 };
    Goal::new(Metric::Max { deadline: LONGEST_DURATION }, finite(per_second), finite(per_miss))
}

impl ByClass {
    /// Gives each of the workload's kinds its deadline, and the model a goal that plans for those.
    pub fn new(goals: Goals, model: &mut Model, workload: &mut Workload) -> Result<Self> {
        let (kinds, mut steepest, mut mildest) = (workload.kinds.clone(), [0.0_f64; 2], [f64::INFINITY; 2]);
        for kind in &mut workload.kinds {
            let applying = goals.applying(*kind, 0);
            for goal in applying.iter().map(|goal| goals.goal(goal)) {
                if goal.is_shared() {
                    return Err(refusal(goals.name(kind.class).filter(|_| applying != GoalSet::OWN), goal));
                }
                steepest = [0, 1].map(|part| steepest[part].max(amounts(goal)[part]));
                mildest = [0, 1].map(|part| mildest[part].min(amounts(goal)[part]));
            }
            kind.deadline = Some(goals.allowed(applying, *kind));
        }
        let mut without_mildest = workload.clone();
        for (kind, &given) in without_mildest.kinds.iter_mut().zip(&kinds) {
            let dearer = goals.applying(given, 0).iter().filter(|&goal| amounts(goals.goal(goal)) != mildest);
            kind.deadline = Some(dearer.map(|goal| goals.allowed_by(goal, given)).min().unwrap_or(LONGEST_DURATION));
        }
        model.goal = charging(steepest)?;
        let mut stand_ins = vec![(model.goal.clone(), workload.clone())];
        if steepest != mildest {
            stand_ins.extend([(model.goal.clone(), without_mildest), (charging(mildest)?, workload.clone())]);
            stand_ins.dedup();
        }
        Ok(Self { goals, kinds, stand_ins })
    }

    pub fn plan(
        &self,
        model: &Model,
        method: Method,
        wants_bound: bool,
        control: &Control,
    ) -> Result<(Instance, Planned)> {
        let (mut plans, mut bound) = (Vec::new(), None);
        for (goal, workload) in &self.stand_ins {
            let model = Model { goal: goal.clone(), ..model.clone() };
            let planner = Planner::new(&model, workload, control)?;
            let planned = planner.plan(method)?;
            if wants_bound && plans.len() + 1 == self.stand_ins.len() {
                bound = Some(planner.lower_bound(&planned)?);
            }
            plans.push(Planned { price: self.price(&model, workload, planner.instance(), &planned), ..planned });
        }
        let best = plans.into_iter().min_by(|a, b| a.price.score.total_cmp(&b.price.score)).expect("there is a goal");
        let (goal, workload) = &self.stand_ins[0];
        let lower_bound = bound.map(|bound| bound.min(best.price.total()));
        Ok((workload.instance(&model.catalog, goal)?, Planned { lower_bound, ..best }))
    }

    fn price(&self, model: &Model, workload: &Workload, instance: &Instance, planned: &Planned) -> Price {
        let mut queries = Vec::new();
        rows(&model.catalog, &model.goal, workload, instance, &planned.plan, |row| {
            queries.push((self.kinds[row.kind], 0, row.finish));
        });
        let Price { penalty, violation, score, .. } = self.goals.judge(&model.catalog, queries.into_iter());
        let mut price = Price { penalty, violation, score, ..planned.price };
        price.score.money = price.total();
        price
    }
}

fn refusal(class: Option<&str>, goal: &Goal) -> Error {
    let whose =
        class.map_or("jobs with no class beside those that have one".into(), |name| format!("class {}", quoted(name)));
    Error::new(
        Fault::Unsupported,
        format!("a batch plan cannot honour {whose}, as the goal \"{}\" gives no query a deadline", goal.metric),
        "Use wisedb.simulate to see how such jobs would run, and queue them with wisedb.enqueue as {\"jobs\": [...]}.",
    )
}
