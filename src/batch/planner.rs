//! Plans one workload by any method, and bounds what any plan for it costs.

use super::Method;
use super::refine::{Effort, refine, search_exactly};
use crate::learn::Model;
use crate::learn::allotted::{Walked, Walker};
use crate::learn::features::Grouped;
use crate::learn::policy::Decision;
use crate::problem::{Control, Error, Fault, Instance, Plan, Price, Result, Workload, price};
use crate::search::{Incumbent, bound, first_fit, slots};

const OPTIMAL_STEPS: u64 = 500_000_000;

pub struct Planner<'a> {
    model: &'a Model,
    grouped: Grouped,
    control: &'a Control,
}

#[derive(Clone, Debug)]
pub struct Planned {
    pub plan: Plan,
    pub price: Price,
    /// No plan costs less. Under a hard goal: no plan that violates it as little as this one.
    /// Found only by the methods that search.
    pub lower_bound: Option<f64>,
}

impl<'a> Planner<'a> {
    pub fn new(model: &'a Model, workload: &Workload, control: &'a Control) -> Result<Self> {
        Ok(Self { model, grouped: model.grouped(workload)?, control })
    }

    pub fn instance(&self) -> &Instance {
        &self.grouped.instance
    }

    pub fn into_instance(self) -> Instance {
        self.grouped.instance
    }

    pub fn plan(&self, method: Method) -> Result<Planned> {
        let (plan, lower_bound) = match method {
            _ if self.instance().queries() == 0 => (Plan::default(), Some(0.0)),
            Method::Tree => (self.walk(false)?.best.plan, None),
            Method::FirstFit(order) => {
                let packed = first_fit::pack(self.instance(), order, self.control).plan();
                self.control.check()?;
                (slots::fill(self.instance(), packed), None)
            }
            Method::Best => self.best().map(|(best, bound)| (best.plan, Some(bound)))?,
            Method::Optimal => self.optimal().map(|best| (best.plan, Some(best.score.money)))?,
        };
        self.control.check()?;
        let price = price(self.instance(), &plan);
        Ok(Planned { plan, price, lower_bound: lower_bound.map(|bound| bound.min(price.total())) })
    }

    /// The plan's lower bound, searching for one if its method did not.
    pub fn lower_bound(&self, planned: &Planned) -> Result<f64> {
        if let Some(bound) = planned.lower_bound {
            return Ok(bound);
        }
        if planned.price.score.violation > self.instance().unavoidable.violation {
            return Ok(bound::floor(self.instance()).min(planned.price.total()));
        }
        Ok(self.best()?.1.min(planned.price.total()))
    }

    /// The steps that build the tree's plan.
    pub fn decisions(&self) -> Result<Vec<Decision>> {
        Ok(self.walk(true)?.decisions)
    }

    fn walk(&self, keeps_decisions: bool) -> Result<Walked> {
        let walked = Walker { tree: &self.model.tree, control: self.control, keeps_decisions }.walk(&self.grouped);
        self.control.check().map(|()| walked)
    }

    fn best(&self) -> Result<(Incumbent, f64)> {
        let instance = self.instance();
        let mut best = self.walk(false)?.best;
        // On a large batch the heuristics are costly to build, and refinement rules most out.
        let heuristics_first = instance.queries() <= 10_000;
        if heuristics_first {
            self.try_heuristics(&mut best)?;
        }
        let bound = refine(instance, &mut best, Effort::Best, self.control);
        if !heuristics_first {
            self.try_heuristics(&mut best)?;
        }
        self.control.check().map(|()| (best, bound))
    }

    fn try_heuristics(&self, best: &mut Incumbent) -> Result<()> {
        let (instance, known) = (self.instance(), best.score);
        let attempt = |&(_, order): &(&str, first_fit::Order)| {
            let packing = first_fit::pack(instance, order, self.control);
            let is_promising = packing.at_least().beats(known) && !self.control.is_cancelled();
            is_promising.then(|| slots::fill(instance, packing.plan()))
        };
        let plans = match instance.queries() {
            ..=10_000 => Method::HEURISTICS.iter().map(attempt).collect(),
            _ => self.control.map(&Method::HEURISTICS, attempt)?,
        };
        for plan in plans.into_iter().flatten() {
            best.offer(instance, plan);
        }
        Ok(())
    }

    fn optimal(&self) -> Result<Incumbent> {
        let instance = self.instance();
        let is_proved = |best: &Incumbent, bound: f64| best.costs_at_most(instance, bound * (1.0 + 2e-8));
        let (mut best, mut bound) = self.best()?;
        if !is_proved(&best, bound) {
            bound = bound.max(refine(instance, &mut best, Effort::Exact, self.control));
        }
        if is_proved(&best, bound) || search_exactly(instance, &mut best, &mut self.control.meter(OPTIMAL_STEPS)) {
            return Ok(best);
        }
        self.control.check()?;
        Err(Error::new(
            Fault::Limit,
            format!(
                "no plan for these {} queries was proved optimal within the work limit; the optimum costs between {bound:.6} and {:.6}",
                instance.queries(),
                best.score.money
            ),
            "Use method => 'best', whose lower_bound says how close its plan is.",
        ))
    }
}
