//! Training a model, and shifting one to another goal: solving the samples that the learner needs.

use super::learner::{Learner, Solved};
use super::samples::{Purpose, Sample, Sampler, random};
use super::{Model, Samples, Settings};
use crate::problem::{Catalog, Control, Error, Goal, Metric, Result, price};

/// A shift is for exploring, so it spends this share of training's effort.
const SHIFT_SHARE: f64 = 1.0 / 6.0;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Summary {
    pub proved_share: f64,
    /// The tree's mean cost above the best plans known for unseen samples, as a fraction.
    pub gap: f64,
    pub samples_reused: usize,
    pub vertices_expanded: u64,
}

pub struct Trained {
    pub model: Model,
    pub samples: Samples,
    pub summary: Summary,
}

pub fn train(catalog: &Catalog, goal: &Goal, settings: Settings, control: &Control) -> Result<Trained> {
    let learner = Learner::new(Sampler::new(catalog, goal), goal, settings, 1.0, control)?;
    let series = learner.effort.small_samples();
    control.begin("solving samples", series.tasks);
    let solved = series.run(control, |index, meter| {
        let counts =
            learner.sampler.uniform(settings.sample_size, &mut random(settings.seed, Purpose::Training, index));
        learner.solve(&learner.sampler.instance(goal, counts), None, None, meter)
    })?;
    learner.learn(solved)
}

/// Adapts a model to another goal of the same kind, solving again only the samples that need it.
pub fn shift(model: &Model, samples: &Samples, goal: &Goal, control: &Control) -> Result<Trained> {
    if goal.metric.kind() != model.goal.metric.kind() {
        return Err(Error::invalid(
            format!(
                "cannot shift a model whose goal is {} to a goal that is {}",
                model.goal.metric.kind(),
                goal.metric.kind()
            ),
            "Give a goal of the same kind, or train a new model.",
        ));
    }
    let sampler = Sampler::with_groups(&model.catalog, model.group_of.clone());
    let learner = Learner::new(sampler, goal, model.settings, SHIFT_SHARE, control)?;
    let (sampler, mut series) = (&learner.sampler, learner.effort.small_samples());
    series.tasks = series.tasks.min(samples.0.len());
    let tightens = is_nowhere_looser(goal, &model.goal, &model.catalog);
    control.begin("solving samples", series.tasks);
    let solved = series.run(control, |index, meter| {
        let sample = &samples.0[index];
        let counts = sample.plan.counts(sampler.groups());
        let before = price(&sampler.instance(&model.goal, counts.clone()), &sample.plan).score;
        let instance = sampler.instance(goal, counts);
        let plan = sample.plan.clone().arranged(&instance);
        // No plan gets cheaper under a stricter goal, so one that costs the same is still the best.
        if tightens && !before.beats(price(&instance, &plan).score) {
            return Solved { sample: Sample { plan, proved: sample.proved }, expanded: None };
        }
        learner.solve(&instance, Some(plan), (tightens && sample.proved).then_some(before), meter)
    })?;
    learner.learn(solved)
}

/// Whether every plan scores at least as much under `goal` as under `other`.
fn is_nowhere_looser(goal: &Goal, other: &Goal, catalog: &Catalog) -> bool {
    let fraction = |goal: &Goal| if let Metric::Percentile { fraction, .. } = goal.metric { fraction } else { 1.0 };
    goal.penalty().is_at_least(other.penalty())
        && fraction(goal) >= fraction(other)
        && catalog.templates.iter().all(|template| goal.deadline_of(template) <= other.deadline_of(template))
}
