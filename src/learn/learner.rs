//! From solved samples to a tuned and tested tree.

use super::features::Feature;
use super::fit::{Rows, fit};
use super::policy::walk;
use super::samples::{Purpose, Sample, Sampler, random};
use super::tree::Tree;
use super::tune::{Trial, tune};
use super::{Model, Samples, Settings, Summary, Trained};
use crate::problem::{Control, Goal, Instance, Penalty, Plan, Result, Score, Target, VmType, limits, price};
use crate::search::astar::{Guide, Weights};
use crate::search::patterns::dual_weights;
use crate::search::{Incumbent, Tolerance, first_fit, large, small};

/// Bounds the memory of fitting, in feature values.
const MOST_VALUES: usize = 30_000_000;
const TEST_STEPS: u64 = 600_000;

pub struct Solved {
    pub sample: Sample,
    /// `None` if an earlier solution was reused.
    pub expanded: Option<u64>,
}

pub struct Learner<'a> {
    pub sampler: Sampler<'a>,
    goal: &'a Goal,
    settings: Settings,
    control: &'a Control,
    features: Vec<Feature>,
    weights: Weights,
}

impl<'a> Learner<'a> {
    pub fn new(sampler: Sampler<'a>, goal: &'a Goal, settings: Settings, control: &'a Control) -> Result<Self> {
        goal.check_against(sampler.catalog)?;
        let features = Feature::all(sampler.groups(), sampler.catalog.vm_types.len());
        let queries = settings.samples * settings.sample_size;
        limits::check_memory((64 * queries + 8 * ((2 * queries + 30_000) * features.len()).min(MOST_VALUES)) as u64)?;
        let mix = |index: usize| sampler.skewed(40, 0.5, &mut random(settings.seed, Purpose::Bounding, index));
        let like = sampler.instance(goal, vec![1; sampler.groups()]);
        let weights =
            dual_weights(&like, (0..(settings.samples / 50).min(60)).map(mix), &mut control.meter(20_000_000));
        Ok(Self { sampler, goal, settings, control, features, weights })
    }

    pub fn solve(&self, instance: &Instance, hint: Option<Plan>, earlier: Option<Score>, steps: u64) -> Solved {
        let guide = Guide { earlier, weights: Some(&self.weights) };
        let (best, outcome) = small::solve(instance, hint, guide, &mut self.control.meter(steps));
        self.control.advance();
        Solved { sample: Sample { plan: best.plan, proved: outcome.proved }, expanded: Some(outcome.expanded) }
    }

    /// `polish` scales the effort on fitting, tuning and testing.
    pub fn learn(self, solved: Vec<Solved>, polish: f64) -> Result<Trained> {
        let (sampler, control) = (&self.sampler, self.control);
        let queries_a_vm = self.queries_a_vm();
        let mut rows = self.scale_rows(self.scaled(24.0 * polish.sqrt()), queries_a_vm)?;

        control.begin("fitting the tree", 0);
        let affordable = MOST_VALUES / (self.features.len() * 2 * self.settings.sample_size);
        let wanted = ((solved.len() as f64 * polish) as usize).max(500);
        rows.extend(control.map(&solved[..solved.len().min(affordable).min(wanted)], |solved| {
            let plan = &solved.sample.plan;
            Rows::of(&sampler.instance(self.goal, plan.counts(sampler.groups())), plan, &self.features, 1)
        })?);
        let fitted = fit(&rows, &self.features, control)?;
        drop(rows);

        control.begin("tuning the tree", 0);
        let variety = (sampler.groups() * sampler.catalog.vm_types.len()) as f64 / 10.0;
        let decisions = self.scaled(9e6 * polish * variety.clamp(1.0, 7.0)) as i64;
        let tree = tune(fitted, &self.trials(queries_a_vm), sampler.catalog.vm_types.len(), decisions, control)?;

        let summary = Summary {
            proved_share: solved.iter().filter(|solved| solved.sample.proved).count() as f64 / solved.len() as f64,
            gap: self.gap(&tree, self.scaled(100.0 * polish))?,
            samples_reused: solved.iter().filter(|solved| solved.expanded.is_none()).count(),
            vertices_expanded: solved.iter().filter_map(|solved| solved.expanded).sum(),
        };
        let (catalog, goal) = (sampler.catalog.clone(), self.goal.clone());
        let model = Model { catalog, goal, settings: self.settings, group_of: self.sampler.group_of, tree };
        Ok(Trained { model, samples: Samples(solved.into_iter().map(|solved| solved.sample).collect()), summary })
    }

    /// Effort follows the number of samples, but more slowly.
    fn scaled(&self, usual: f64) -> usize {
        (usual * (self.settings.samples as f64 / Settings::default().samples as f64).sqrt().min(3.0)).ceil() as usize
    }

    /// The tree keeps an average or percentile goal on pace at any size, so it learns from plans
    /// that do. Caps are left to the walk.
    fn at_scale(&self, counts: Vec<u64>) -> Instance {
        let mut instance = self.sampler.instance(self.goal, counts);
        instance.vm_types = instance.vm_types.iter().map(|vm| VmType { max_vms: None, ..vm.clone() }).collect();
        if matches!(instance.target, Target::Each { .. }) { instance } else { instance.with_penalty(Penalty::HARD) }
    }

    fn queries_a_vm(&self) -> f64 {
        let counts = self.sampler.uniform(10_000, &mut random(self.settings.seed, Purpose::Scale, u32::MAX as usize));
        10_000.0 / first_fit::start(&self.at_scale(counts)).vm_count() as f64
    }

    /// Alternately uniform and skewed, and large enough to fill about `vms` VMs.
    fn large_counts(&self, purpose: Purpose, index: usize, vms: usize, queries_a_vm: f64) -> Vec<u64> {
        let size = ((vms as f64 * queries_a_vm) as usize).clamp(2 * vms, 50 * vms);
        let skew = [0.0, 0.25, 0.0, 1.0][index % 4];
        self.sampler.skewed(size, skew, &mut random(self.settings.seed, purpose, index))
    }

    /// Small samples never fill a long VM, nor show what pays over many VMs. Large ones do.
    fn scale_rows(&self, samples: usize, queries_a_vm: f64) -> Result<Vec<Rows>> {
        let indices: Vec<usize> = (0..samples).collect();
        self.control.begin("solving large samples", indices.len());
        self.control.map(&indices, |&index| {
            let instance =
                self.at_scale(self.large_counts(Purpose::Scale, index, [200, 100, 25][index % 3], queries_a_vm));
            let mut best = Incumbent::new(&instance, first_fit::start(&instance));
            let steps = 30_000 * (instance.classes().pow(2) as u64).max(30);
            large::solve(&instance, &mut best, Tolerance::ROUGH, &mut self.control.meter(steps));
            self.control.advance();
            Rows::of(&instance, &best.plan, &self.features, (instance.queries() as usize).div_ceil(1000))
        })
    }

    /// Small and large workloads count for half each.
    fn trials(&self, queries_a_vm: f64) -> Vec<Trial> {
        let (small, large) = (self.scaled(120.0), self.scaled(if self.sampler.groups() > 20 { 20.0 } else { 12.0 }));
        let trial = |counts, of: usize| Trial {
            grouped: self.sampler.grouped(self.sampler.instance(self.goal, counts)),
            weight: 0.5 / of as f64,
        };
        let small_trial = |index: usize| {
            let size = self.settings.sample_size * (2 + index % 3) / 2;
            trial(self.sampler.uniform(size, &mut random(self.settings.seed, Purpose::Tuning, large + index)), small)
        };
        let large_trial = |index: usize| {
            trial(self.large_counts(Purpose::Tuning, index, [100, 100, 300][index % 3], queries_a_vm), large)
        };
        (0..small).map(small_trial).chain((0..large).map(large_trial)).collect()
    }

    fn gap(&self, tree: &Tree, samples: usize) -> Result<f64> {
        self.control.begin("testing the tree", samples);
        let gaps = self.control.map(&(0..samples).collect::<Vec<_>>(), |&index| {
            let counts = self
                .sampler
                .uniform(self.settings.sample_size, &mut random(self.settings.seed, Purpose::Testing, index));
            let grouped = self.sampler.grouped(self.sampler.instance(self.goal, counts));
            let walked = walk(tree, &grouped, self.control, drop);
            let cost = price(&grouped.instance, &walked).total();
            let hint = (!self.control.is_cancelled()).then_some(walked);
            let least =
                price(&grouped.instance, &self.solve(&grouped.instance, hint, None, TEST_STEPS).sample.plan).total();
            if least > 0.0 { (cost / least - 1.0).max(0.0) } else { 0.0 }
        })?;
        Ok(gaps.iter().sum::<f64>() / gaps.len() as f64)
    }
}
