//! Trees for jobs that have waited, in a bounded cache.
//!
//! Under a max or per-query goal, waiting equals a tighter deadline, so the model is shifted.
//! Under the others, a model is trained with a second, slower copy of each template.

use std::sync::Arc;

use crate::learn;
use crate::learn::samples::Sampler;
use crate::learn::tree::Tree;
use crate::learn::{Model, Samples, Settings};
use crate::problem::duration::scale;
use crate::problem::{Catalog, Control, Metric, Micros, Result, Template, VmType};

/// Waits are rounded to this fraction of the deadline, up to twice the deadline, which bounds the cache.
const STEPS_A_DEADLINE: Micros = 4;
/// How many of the stored samples these models learn from. They are made while queries wait, so they must be quick.
pub const CACHED_TREE_SAMPLES: usize = 150;

pub struct WaitedTree {
    /// The wait in steps; 0 is the stored model.
    pub key: Micros,
    pub tree: Tree,
    pub groups: usize,
    /// Each template's group, and its group once it has waited this long.
    pub fresh: Vec<usize>,
    pub waited: Vec<usize>,
}

pub struct TreeCache {
    model: Arc<Model>,
    samples: Arc<Samples>,
    step: Micros,
    stored: WaitedTree,
    cache: Vec<WaitedTree>,
    missing: Option<Micros>,
}

/// The making of one model. It takes a while, so its owner runs it aside.
pub struct Training {
    model: Arc<Model>,
    samples: Arc<Samples>,
    key: Micros,
    wait: Micros,
}

impl TreeCache {
    pub fn new(model: Arc<Model>, samples: Samples) -> Self {
        let deadlines = model.catalog.templates.iter().map(|template| model.goal.deadline_of(template) as f64);
        let step = (deadlines.sum::<f64>() / model.catalog.templates.len() as f64) as Micros / STEPS_A_DEADLINE;
        let stored = WaitedTree::of(0, Model::clone(&model));
        Self { model, samples: Arc::new(samples), step: step.max(1), stored, cache: Vec::new(), missing: None }
    }

    /// The cached model nearest to this wait, and the wait that it is for. Never waits for training.
    pub fn nearest(&mut self, wait: Micros) -> (&WaitedTree, Micros) {
        let key = ((wait + self.step / 2) / self.step).clamp(0, 2 * STEPS_A_DEADLINE);
        let model = self.cache.iter().fold(&self.stored, |best, model| {
            if (model.key - key).abs() < (best.key - key).abs() { model } else { best }
        });
        if model.key != key {
            self.missing = Some(key);
        }
        (model, model.key * self.step)
    }

    /// The model that was last missed, if it is still missing and there is anything to learn it from.
    pub fn take_training(&mut self) -> Option<Training> {
        self.samples.0.first()?;
        let key = self.missing.take().filter(|&key| self.cache.iter().all(|model| model.key != key))?;
        Some(Training { model: self.model.clone(), samples: self.samples.clone(), key, wait: key * self.step })
    }

    pub fn add(&mut self, model: WaitedTree) {
        self.cache.retain(|cached| cached.key != model.key);
        self.cache.push(model);
    }
}

impl WaitedTree {
    fn of(key: Micros, model: Model) -> Self {
        Self { key, groups: model.groups(), tree: model.tree, fresh: model.group_of.clone(), waited: model.group_of }
    }
}

impl Training {
    pub fn run(&self, control: &Control) -> Result<WaitedTree> {
        let settings =
            Settings { samples: CACHED_TREE_SAMPLES.min(self.model.settings.samples), ..self.model.settings };
        let model = Model { settings, ..Model::clone(&self.model) };
        let tighter = |template: &Template| (model.goal.deadline_of(template) - self.wait).max(1);
        let templates = &model.catalog.templates;
        let metric = match model.goal.metric {
            Metric::Max { .. } => Metric::Max { deadline: tighter(&templates[0]) },
            Metric::PerQuery { .. } => Metric::PerQuery {
                factor: None,
                deadlines: templates.iter().map(|template| (template.name.clone(), tighter(template))).collect(),
            },
            Metric::Average { .. } | Metric::Percentile { .. } => return self.augmented(&model, control),
        };
        Ok(WaitedTree::of(
            self.key,
            learn::shift(&model, &self.samples, &model.goal.with_metric(metric)?, control)?.model,
        ))
    }

    fn augmented(&self, model: &Model, control: &Control) -> Result<WaitedTree> {
        let sampler = Sampler::with_groups(&model.catalog, model.group_of.clone());
        let copy = |wait: Micros| {
            sampler.kinds.iter().map(move |kind| {
                let template = &model.catalog.templates[kind.template];
                // Planning multiplies a latency by the slowdown, which a wait is not subject to.
                let longer =
                    |(latency, vm): (&Option<Micros>, &VmType)| Some((*latency)? + scale(wait, 1.0 / vm.slowdown));
                let latencies = template.latencies.iter().zip(&model.catalog.vm_types).map(longer).collect();
                Template { latencies, ..template.clone() }
            })
        };
        let catalog = Catalog { templates: copy(0).chain(copy(self.wait)).collect(), ..model.catalog.clone() };
        let trained = learn::train(&catalog, &model.goal, model.settings, control)?.model;
        let groups_from = |first: usize| model.group_of.iter().map(|group| trained.group_of[first + group]).collect();
        Ok(WaitedTree {
            fresh: groups_from(0),
            waited: groups_from(sampler.groups()),
            ..WaitedTree::of(self.key, trained)
        })
    }
}
