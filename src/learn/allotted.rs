//! The tree's plan for a whole batch.
//!
//! A tree sees one VM at a time. So it cannot know that a dear type is the cheap one for this batch, or that a penalty
//! shared by all its queries is worth paying. If its plan leaves room for such savings, the batch is
//! [allotted](fluid::allot), and each VM type's queries are walked apart at the pace that was found for them.
//!
//! Queries are not fluid, so some are left when the allotted VMs are full. They are squeezed onto those VMs, or planned
//! as a batch of their own. And since rules can mislead on a mix that they were not made for, walks are also tried by the
//! fallback alone. Of all these plans the cheapest is kept.

use super::features::Grouped;
use super::policy::{self, Decision, Rules};
use super::tree::Tree;
use crate::problem::{Control, Instance, Micros, Plan, Score};
use crate::search::fluid::Allotment;
use crate::search::remainder::Remainder;
use crate::search::{Incumbent, fluid, large, overflow, slots};

/// Each round leaves a few percent of its queries, so further ones would have nothing to gain.
const MOST_ROUNDS: usize = 2;
/// An allotment must promise to save this share of the cost.
const LEAST_SAVING: f64 = 0.001;
/// Even good packing wastes this share of one query's cost on each VM, so a plan that close to fluid is not allotted.
const PACKING_WASTE: f64 = 0.02;
/// Up to this many queries a walk takes a few milliseconds, and the plain one is worth checking against the fallback.
/// Past that, further walks must promise a few times more.
const QUICK_WALK: u64 = 25_000;
const SLOW_WALK_WASTE: f64 = 0.06;

pub struct Walked {
    pub best: Incumbent,
    /// Empty unless they were asked for.
    pub decisions: Vec<Decision>,
}

impl Walked {
    fn or_cheaper(self, other: Option<Self>) -> Self {
        other.filter(|other| other.best.score.beats(self.best.score)).unwrap_or(self)
    }
}

/// A batch's queries by the VM type that should run them.
pub struct Allotted {
    quotas: Vec<Grouped>,
    percentile: Micros,
    fluid_cost: f64,
}

impl Allotted {
    /// The ways to allot it, likeliest first. There are none if they promise too little over `known`.
    pub fn of(grouped: &Grouped, known: &Incumbent, control: &Control) -> Vec<Self> {
        let instance = &grouped.instance;
        let allotments = if known.violates(instance) {
            let steep = large::steep_penalty(instance, known);
            fluid::allot(&steep, &Incumbent::new(&steep, known.plan.clone()), LEAST_SAVING, control)
        } else {
            fluid::allot(instance, known, LEAST_SAVING, control)
        };
        let allotted = |Allotment { quotas, percentile, cost }| {
            let quotas = quotas.into_iter().map(|quota| grouped.allotted(quota)).collect();
            Self { quotas, percentile, fluid_cost: cost }
        };
        allotments.into_iter().map(allotted).collect()
    }
}

/// A cancelled walk returns an empty plan.
#[derive(Clone, Copy)]
pub struct Walker<'a> {
    pub tree: &'a Tree,
    pub control: &'a Control,
    pub keeps_decisions: bool,
}

impl Walker<'_> {
    pub fn walk(self, grouped: &Grouped) -> Walked {
        self.walk_in_rounds(grouped, MOST_ROUNDS)
    }

    fn walk_in_rounds(self, grouped: &Grouped, rounds: usize) -> Walked {
        let plain = self.walk_plainly(grouped, Rules::Obeyed);
        if rounds == 0 || self.control.is_cancelled() {
            return plain;
        }
        let allotments = Allotted::of(grouped, &plain.best, self.control);
        let Some(&Allotted { fluid_cost, .. }) = allotments.first() else { return plain };
        let queries = grouped.instance.queries();
        let waste = if queries <= QUICK_WALK { PACKING_WASTE } else { SLOW_WALK_WASTE };
        let is_tight = |Walked { best, .. }: &Walked| {
            let allowed = 1.0 + waste * best.plan.vm_count() as f64 / queries as f64;
            best.costs_at_most(&grouped.instance, fluid_cost * allowed)
        };
        let mut kept = plain.or_cheaper((queries <= QUICK_WALK).then(|| self.walk_plainly(grouped, Rules::Ignored)));
        for allotted in &allotments {
            for rules in [Rules::Ignored, Rules::Obeyed] {
                if !is_tight(&kept) {
                    kept = kept.or_cheaper(self.walk_allotted(grouped, allotted, rules, rounds - 1));
                }
            }
        }
        kept
    }

    pub fn walk_plainly(self, grouped: &Grouped, rules: Rules) -> Walked {
        let mut decisions = Vec::new();
        let (plan, capped_out) = self.steps(grouped, rules, &mut decisions);
        let plan = overflow::complete(&grouped.instance, plan, &capped_out, &grouped.excused);
        self.priced(&grouped.instance, plan, decisions)
    }

    /// What is left may be allotted again, `rounds` times.
    pub fn walk_allotted(self, grouped: &Grouped, allotted: &Allotted, rules: Rules, rounds: usize) -> Option<Walked> {
        let (instance, percentile, none) = (&grouped.instance, allotted.percentile, vec![0; grouped.instance.kinds()]);
        let (mut settled, mut overfilled) = (Plan::default(), Plan::default());
        let (mut decisions, mut left) = (Vec::new(), none.clone());
        for quota in &allotted.quotas {
            let (plan, capped_out) = self.steps(quota, rules, &mut decisions);
            self.control.check().ok()?;
            let plan = overflow::complete(&quota.instance, plan, &none, &quota.excused);
            let squeezed = overflow::squeeze(&quota.instance, plan.clone(), &capped_out, percentile);
            overfilled.vms.extend(squeezed.unwrap_or_default().vms);
            settled.vms.extend(plan.vms);
            for (left, count) in left.iter_mut().zip(capped_out) {
                *left += count;
            }
        }
        if left == none {
            return Some(self.priced(instance, settled, decisions));
        }
        let on_own_type = overfilled.is_valid_for(instance).then_some(overfilled);
        let on_any_type =
            (allotted.quotas.len() > 1).then(|| overflow::squeeze(instance, settled.clone(), &left, percentile));
        let squeezed = on_own_type.into_iter().chain(on_any_type.flatten());
        let mut plans: Vec<Walked> = squeezed.map(|plan| self.priced(instance, plan, decisions.clone())).collect();
        if let Some(rest) = Remainder::new(instance, &settled, &left, percentile, 0) {
            let (plan, further) = self.walk_remainder(grouped, &rest, rounds);
            decisions.extend(further);
            plans.push(self.priced(instance, rest.join(settled, &plan), decisions));
        }
        plans.into_iter().reduce(|kept, other| kept.or_cheaper(Some(other)))
    }

    fn walk_remainder(self, whole: &Grouped, rest: &Remainder, rounds: usize) -> (Plan, Vec<Decision>) {
        let group_of = rest.kinds.iter().map(|&kind| whole.group_of[kind]).collect();
        let grouped = Grouped::new(rest.instance.clone().billed(whole.instance.billing), group_of, whole.groups());
        let Walked { best, mut decisions } = self.walk_in_rounds(&grouped, rounds);
        for decision in &mut decisions {
            decision.kind = decision.kind.map(|kind| rest.kinds[kind]);
        }
        (best.plan, decisions)
    }

    fn steps(self, grouped: &Grouped, rules: Rules, decisions: &mut Vec<Decision>) -> (Plan, Vec<u64>) {
        let observe = |decision| {
            if self.keeps_decisions {
                decisions.push(decision);
            }
        };
        policy::walk_within_caps(self.tree, rules, grouped, self.control, |_, _| None, observe)
    }

    fn priced(self, instance: &Instance, plan: Plan, decisions: Vec<Decision>) -> Walked {
        let best = if self.control.is_cancelled() {
            Incumbent { plan: Plan::default(), score: Score::WORST }
        } else {
            Incumbent::new(instance, slots::fill(instance, plan))
        };
        Walked { best, decisions }
    }
}
