//! Training a model, and shifting one to another goal: solving the samples that the learner needs.

use super::learner::{Learner, Solved};
use super::samples::{Purpose, Sample, Sampler, random};
use super::{Model, Samples, Settings};
use crate::problem::{Catalog, Control, Error, Goal, Metric, Result, price};

const SAMPLE_STEPS: u64 = 600_000;
const PILOT_SAMPLES: usize = 50;
/// A shift is for exploring, so it spends this share of training's effort on the tree.
const SHIFT_POLISH: f64 = 0.25;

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
    let learner = Learner::new(Sampler::new(catalog, goal), goal, settings, control)?;
    control.begin("solving samples", settings.samples);
    let solve_all = |indices: std::ops::Range<usize>, steps: u64| {
        control.map(&indices.collect::<Vec<_>>(), |&index| {
            let counts =
                learner.sampler.uniform(settings.sample_size, &mut random(settings.seed, Purpose::Training, index));
            learner.solve(&learner.sampler.instance(goal, counts), None, None, steps)
        })
    };
    let mut solved = solve_all(0..settings.samples.min(PILOT_SAMPLES), SAMPLE_STEPS)?;
    let steps = steps_after(solved.iter().map(|solved| &solved.sample));
    solved.extend(solve_all(solved.len()..settings.samples, steps)?);
    learner.learn(solved, 1.0)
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
    let learner =
        Learner::new(Sampler::with_groups(&model.catalog, model.group_of.clone()), goal, model.settings, control)?;
    let (sampler, steps) = (&learner.sampler, steps_after(samples.0.iter()));
    let tightens = is_nowhere_looser(goal, &model.goal, &model.catalog);
    control.begin("solving samples", samples.0.len());
    let solved = control.map(&samples.0, |sample| {
        let counts = sample.plan.counts(sampler.groups());
        let before = price(&sampler.instance(&model.goal, counts.clone()), &sample.plan).score;
        let instance = sampler.instance(goal, counts);
        let plan = sample.plan.clone().arranged(&instance);
        // No plan gets cheaper under a stricter goal, so one that costs the same is still the best.
        if tightens && !before.beats(price(&instance, &plan).score) {
            control.advance();
            return Solved { sample: Sample { plan, proved: sample.proved }, expanded: None };
        }
        learner.solve(&instance, Some(plan), (tightens && sample.proved).then_some(before), steps)
    })?;
    learner.learn(solved, SHIFT_POLISH)
}

/// Whether every plan scores at least as much under `goal` as under `other`.
fn is_nowhere_looser(goal: &Goal, other: &Goal, catalog: &Catalog) -> bool {
    let fraction = |goal: &Goal| if let Metric::Percentile { fraction, .. } = goal.metric { fraction } else { 1.0 };
    goal.penalty().is_at_least(other.penalty())
        && fraction(goal) >= fraction(other)
        && catalog.templates.iter().all(|template| goal.deadline_of(template) <= other.deadline_of(template))
}

/// Where the first samples are hardly ever proved, long searches on the rest would be wasted.
fn steps_after<'a>(samples: impl Iterator<Item = &'a Sample>) -> u64 {
    let proved: Vec<bool> = samples.take(PILOT_SAMPLES).map(|sample| sample.proved).collect();
    if 5 * proved.iter().filter(|&&proved| proved).count() < proved.len() { SAMPLE_STEPS / 4 } else { SAMPLE_STEPS }
}
