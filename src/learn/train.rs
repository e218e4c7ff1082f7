//! Training a model, and shifting one to another goal.

use super::features::Feature;
use super::fit::{Rows, fit};
use super::policy::walk;
use super::samples::{Purpose, Sample, Sampler, random};
use super::tree::Tree;
use super::tune::{Trial, tune};
use super::{Model, Samples, Settings};
use crate::problem::{
    Catalog, Control, Error, Goal, Instance, Metric, Penalty, Plan, Result, Score, Target, VmType, limits, price,
};
use crate::search::patterns::{self, Tolerance};
use crate::search::{Incumbent, first_fit, small};

pub const SAMPLE_STEPS: u64 = 600_000;
const PILOT_SAMPLES: usize = 50;
/// Bounds the memory of fitting, in feature values.
const MOST_VALUES: usize = 30_000_000;
const DEFAULT_SAMPLES: f64 = 3000.0;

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

struct Solved {
    sample: Sample,
    expanded: Option<u64>,
}

pub fn train(catalog: &Catalog, goal: &Goal, settings: Settings, control: &Control) -> Result<Trained> {
    goal.check_against(catalog)?;
    let sampler = Sampler::new(catalog, goal);
    check_memory(&sampler, settings)?;
    control.begin("solving samples", settings.samples);
    let solve_all = |indices: std::ops::Range<usize>, steps: u64| {
        control.map(&indices.collect::<Vec<_>>(), |&index| {
            let counts = sampler.uniform(settings.sample_size, &mut random(settings.seed, Purpose::Training, index));
            solve(&sampler.instance(goal, counts), None, None, steps, control)
        })
    };
    let mut solved = solve_all(0..settings.samples.min(PILOT_SAMPLES), SAMPLE_STEPS)?;
    let steps = steps_after(solved.iter().map(|solved| &solved.sample));
    solved.extend(solve_all(solved.len()..settings.samples, steps)?);
    Learner { sampler, goal, settings, control }.learn(solved)
}

/// Adapts a model to another goal of the same kind, solving again only the samples that need it.
pub fn shift(model: &Model, samples: &Samples, goal: &Goal, control: &Control) -> Result<Trained> {
    if goal.metric.kind() != model.goal.metric.kind() {
        return Err(Error::invalid(
            format!("cannot shift a model from a {} goal to a {} goal", model.goal.metric.kind(), goal.metric.kind()),
            "Give a goal of the same kind, or train a new model.",
        ));
    }
    goal.check_against(&model.catalog)?;
    let sampler = Sampler::with_groups(&model.catalog, model.group_of.clone());
    let steps = steps_after(samples.0.iter());
    let tightens = is_nowhere_looser(goal, &model.goal, &model.catalog);
    check_memory(&sampler, model.settings)?;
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
        solve(&instance, Some(plan), (tightens && sample.proved).then_some(before), steps, control)
    })?;
    Learner { sampler, goal, settings: model.settings, control }.learn(solved)
}

/// Whether every plan scores at least as much under `goal` as under `other`.
fn is_nowhere_looser(goal: &Goal, other: &Goal, catalog: &Catalog) -> bool {
    let fraction = |goal: &Goal| if let Metric::Percentile { fraction, .. } = goal.metric { fraction } else { 1.0 };
    goal.penalty().is_at_least(other.penalty())
        && fraction(goal) >= fraction(other)
        && catalog.templates.iter().all(|template| goal.deadline_of(template) <= other.deadline_of(template))
}

fn check_memory(sampler: &Sampler, settings: Settings) -> Result<()> {
    let queries = settings.samples * settings.sample_size;
    let features = Feature::all(sampler.groups(), sampler.catalog.vm_types.len()).len();
    limits::check_memory((64 * queries + 8 * ((2 * queries + 30_000) * features).min(MOST_VALUES)) as u64)
}

/// Where the first samples are hardly ever proved, long searches on the rest would be wasted.
fn steps_after<'a>(samples: impl Iterator<Item = &'a Sample>) -> u64 {
    let proved: Vec<bool> = samples.take(PILOT_SAMPLES).map(|sample| sample.proved).collect();
    if 5 * proved.iter().filter(|&&proved| proved).count() < proved.len() { SAMPLE_STEPS / 4 } else { SAMPLE_STEPS }
}

fn solve(instance: &Instance, hint: Option<Plan>, earlier: Option<Score>, steps: u64, control: &Control) -> Solved {
    let (best, outcome) = small::solve(instance, hint, earlier, &mut control.meter(steps));
    control.advance();
    Solved { sample: Sample { plan: best.plan, proved: outcome.proved }, expanded: Some(outcome.expanded) }
}

struct Learner<'a> {
    sampler: Sampler<'a>,
    goal: &'a Goal,
    settings: Settings,
    control: &'a Control,
}

impl Learner<'_> {
    fn learn(self, solved: Vec<Solved>) -> Result<Trained> {
        let (sampler, control) = (&self.sampler, self.control);
        let features = Feature::all(sampler.groups(), sampler.catalog.vm_types.len());
        let queries_a_vm = self.queries_a_vm();
        let mut rows = self.scale_rows(&features, queries_a_vm)?;

        control.begin("fitting the tree", 0);
        let affordable = MOST_VALUES / (features.len() * 2 * self.settings.sample_size);
        rows.extend(control.map(&solved[..solved.len().min(affordable)], |solved| {
            let plan = &solved.sample.plan;
            Rows::of(&sampler.instance(self.goal, plan.counts(sampler.groups())), plan, &features, 1)
        })?);
        let fitted = fit(&rows, &features, control)?;
        drop(rows);

        control.begin("tuning the tree", 0);
        let variety = (sampler.groups() * sampler.catalog.vm_types.len()) as f64 / 10.0;
        let decisions = self.scaled(6_000_000) as f64 * variety.clamp(1.0, 10.0);
        let tree = tune(fitted, &self.trials(queries_a_vm), sampler.catalog.vm_types.len(), decisions as i64, control)?;

        let summary = Summary {
            proved_share: solved.iter().filter(|solved| solved.sample.proved).count() as f64 / solved.len() as f64,
            gap: self.gap(&tree)?,
            samples_reused: solved.iter().filter(|solved| solved.expanded.is_none()).count(),
            vertices_expanded: solved.iter().filter_map(|solved| solved.expanded).sum(),
        };
        let (catalog, goal) = (sampler.catalog.clone(), self.goal.clone());
        let model = Model { catalog, goal, settings: self.settings, group_of: self.sampler.group_of, tree };
        Ok(Trained { model, samples: Samples(solved.into_iter().map(|solved| solved.sample).collect()), summary })
    }

    /// Effort follows the number of samples, but more slowly.
    fn scaled(&self, usual: usize) -> usize {
        (usual as f64 * (self.settings.samples as f64 / DEFAULT_SAMPLES).sqrt().min(3.0)).ceil() as usize
    }

    /// The tree keeps an average or percentile goal on pace at any size, so it learns from plans
    /// that do. Caps are left to the walk.
    fn at_scale(&self, counts: Vec<u64>) -> Instance {
        let mut instance = self.sampler.instance(self.goal, counts);
        instance.vm_types = instance.vm_types.iter().map(|vm| VmType { max_vms: None, ..vm.clone() }).collect();
        if matches!(instance.target, Target::Each { .. }) { instance } else { instance.with_penalty(Penalty::HARD) }
    }

    fn queries_a_vm(&self) -> f64 {
        let instance = self
            .at_scale(self.sampler.uniform(10_000, &mut random(self.settings.seed, Purpose::Scale, u32::MAX as usize)));
        10_000.0 / first_fit::start(&instance).vm_count() as f64
    }

    /// Alternately uniform and skewed, and large enough to fill about `vms` VMs.
    fn large_counts(&self, purpose: Purpose, index: usize, vms: usize, queries_a_vm: f64) -> Vec<u64> {
        let size = ((vms as f64 * queries_a_vm) as usize).clamp(2 * vms, 50 * vms);
        let skew = [0.0, 0.25, 0.0, 1.0][index % 4];
        self.sampler.skewed(size, skew, &mut random(self.settings.seed, purpose, index))
    }

    /// Small samples never fill a long VM, nor show what pays over many VMs. Large ones do.
    fn scale_rows(&self, features: &[Feature], queries_a_vm: f64) -> Result<Vec<Rows>> {
        let indices: Vec<usize> = (0..self.scaled(24)).collect();
        self.control.begin("solving large samples", indices.len());
        self.control.map(&indices, |&index| {
            let instance =
                self.at_scale(self.large_counts(Purpose::Scale, index, [200, 100, 25][index % 3], queries_a_vm));
            let mut best = Incumbent::new(&instance, first_fit::start(&instance));
            let steps = 30_000 * (instance.classes().pow(2) as u64).max(30);
            patterns::solve(&instance, &mut best, Tolerance::ROUGH, &mut self.control.meter(steps));
            self.control.advance();
            Rows::of(&instance, &best.plan, features, (instance.queries() as usize).div_ceil(1000))
        })
    }

    /// Small and large workloads count for half each.
    fn trials(&self, queries_a_vm: f64) -> Vec<Trial> {
        let (small, large) = (self.scaled(120), self.scaled(if self.sampler.groups() > 20 { 20 } else { 8 }));
        let trial = |counts, of: usize| Trial {
            grouped: self.sampler.grouped(self.sampler.instance(self.goal, counts)),
            weight: 0.5 / of as f64,
        };
        let size = |index: usize| self.settings.sample_size * (2 + index % 3) / 2;
        let small_counts =
            |index| self.sampler.uniform(size(index), &mut random(self.settings.seed, Purpose::Tuning, large + index));
        let small_trials = (0..small).map(|index| trial(small_counts(index), small));
        small_trials
            .chain((0..large).map(|index| {
                trial(self.large_counts(Purpose::Tuning, index, [100, 100, 300][index % 3], queries_a_vm), large)
            }))
            .collect()
    }

    fn gap(&self, tree: &Tree) -> Result<f64> {
        let indices: Vec<usize> = (0..self.scaled(100)).collect();
        self.control.begin("testing the tree", indices.len());
        let gaps = self.control.map(&indices, |&index| {
            let counts = self
                .sampler
                .uniform(self.settings.sample_size, &mut random(self.settings.seed, Purpose::Testing, index));
            let grouped = self.sampler.grouped(self.sampler.instance(self.goal, counts));
            let walked = walk(tree, &grouped, self.control, drop);
            let cost = price(&grouped.instance, &walked).total();
            let hint = (!self.control.is_cancelled()).then_some(walked);
            let least =
                price(&grouped.instance, &solve(&grouped.instance, hint, None, SAMPLE_STEPS, self.control).sample.plan)
                    .total();
            if least > 0.0 { (cost / least - 1.0).max(0.0) } else { 0.0 }
        })?;
        Ok(gaps.iter().sum::<f64>() / gaps.len() as f64)
    }
}
