//! Planning a batch whose jobs have classes.
//!
//! The solvers know one penalty, and a deadline for each query. So each job is given the tightest deadline of its
//! class, and the batch is planned under the steepest of the classes' penalties and under the mildest. Each plan is
//! priced by the classes' real goals, and the better is kept. No plan costs less by those than it does under the mildest
//! penalty, so that one's lower bound holds.

use super::{Method, Planned, Planner, rows};
use crate::learn::Model;
use crate::problem::classes::GoalSet;
use crate::problem::error::quoted;
use crate::problem::limits::LONGEST_DURATION;
use crate::problem::{Control, Error, Fault, Goal, Goals, Instance, Kind, Metric, Price, Result, Workload};

/// What is needed to plan a workload by its classes. The batch arrives at its goals' time 0.
pub struct ByClass {
    goals: Goals,
    /// The workload's, as they were given.
    kinds: Vec<Kind>,
    /// The steepest first. It is the only one if the classes have one penalty.
    stand_ins: Vec<Goal>,
}

impl ByClass {
    /// Gives each of the workload's kinds its deadline, and the model a goal that plans for those.
    pub fn new(goals: Goals, model: &mut Model, workload: &mut Workload) -> Result<Self> {
        let (kinds, mut penalties) = (workload.kinds.clone(), Vec::new());
        for kind in &mut workload.kinds {
            let applying = goals.applying(*kind, 0);
            for goal in applying.iter().map(|goal| goals.goal(goal)) {
                if goal.is_shared() {
                    return Err(refusal(goals.name(kind.class).filter(|_| applying != GoalSet::OWN), goal));
                }
                let amounts = [goal.penalty_per_second, goal.penalty_per_miss];
                penalties.push(if goal.penalty().is_hard() { [f64::INFINITY; 2] } else { amounts });
            }
            kind.deadline = Some(goals.allowed(applying, *kind));
        }
        let extreme = |pick: fn(f64, f64) -> f64| {
            let [per_second, per_miss] =
                [0, 1].map(|part| penalties.iter().map(|each| each[part]).reduce(pick).unwrap_or(0.0));
            // No penalty at all would make the goal hard.
            let per_second = if per_second + per_miss == 0.0 { f64::MIN_POSITIVE } else { per_second };
            let finite = |amount: f64| if amount.is_finite() { amount } else { 0.0 };
            Goal::new(Metric::Max { deadline: LONGEST_DURATION }, finite(per_second), finite(per_miss))
        };
        let mut stand_ins = vec![extreme(f64::max)?, extreme(f64::min)?];
        stand_ins.dedup();
        model.goal = stand_ins[0].clone();
        Ok(Self { goals, kinds, stand_ins })
    }

    /// `model` and `workload` are those that it was made from.
    pub fn plan(
        &self,
        model: &Model,
        workload: &Workload,
        method: Method,
        wants_bound: bool,
        control: &Control,
    ) -> Result<(Instance, Planned)> {
        let (mut plans, mut bound) = (Vec::new(), None);
        for goal in &self.stand_ins {
            let model = Model { goal: goal.clone(), ..model.clone() };
            let planner = Planner::new(&model, workload, control)?;
            let planned = planner.plan(method)?;
            if wants_bound && self.stand_ins.last() == Some(goal) {
                bound = Some(planner.lower_bound(&planned)?);
            }
            let price = self.price(&model, workload, planner.instance(), &planned);
            plans.push((planner.into_instance(), Planned { price, ..planned }));
        }
        let (instance, best) =
            plans.into_iter().min_by(|a, b| a.1.price.score.total_cmp(&b.1.price.score)).expect("there is a goal");
        Ok((instance, Planned { lower_bound: bound.map(|bound| bound.min(best.price.total())), ..best }))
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
