//! Random workloads to learn from, and their best plans.

use rand::distributions::{Distribution, WeightedIndex};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

use super::features::Grouped;
use super::model::{Model, from_json, to_json};
use crate::problem::groups::Groups;
use crate::problem::limits::{SAMPLE_SIZE, SAMPLES};
use crate::problem::{Billing, Catalog, Error, Goal, Instance, Kind, Plan, Result, Vm, Workload};

/// More templates than this are grouped for the tree. A small sample would seldom show any one of them.
const MOST_GROUPS: usize = 48;

/// Each use of random workloads has its own stream, so that none is seen twice.
#[derive(Clone, Copy)]
pub enum Purpose {
    Training,
    Scale,
    Tuning,
    Testing,
    Bounding,
}

pub fn random(seed: i64, purpose: Purpose, index: usize) -> ChaCha8Rng {
    let mut rng = ChaCha8Rng::seed_from_u64(seed as u64);
    rng.set_stream((purpose as u64) << 32 | index as u64);
    rng
}

/// Draws workloads whose kinds are the tree's groups, each played by its middle template.
pub struct Sampler<'a> {
    pub catalog: &'a Catalog,
    pub group_of: Vec<usize>,
    pub kinds: Vec<Kind>,
}

impl<'a> Sampler<'a> {
    pub fn new(catalog: &'a Catalog, goal: &Goal) -> Self {
        let templates = catalog.templates.len();
        let all = Instance::of(catalog, goal, &Workload::of_counts(&vec![1; templates]).kinds, vec![1; templates]);
        Self::with_groups(catalog, Groups::of(&all, MOST_GROUPS).index(templates))
    }

    pub fn with_groups(catalog: &'a Catalog, group_of: Vec<usize>) -> Self {
        let middle = |group: usize| {
            let mut members: Vec<usize> = (0..group_of.len()).filter(|&template| group_of[template] == group).collect();
            members.sort_by_key(|&template| catalog.templates[template].fastest());
            Kind::of_template(members.get(members.len() / 2).copied().unwrap_or(0))
        };
        let kinds = (0..=group_of.iter().copied().max().unwrap_or(0)).map(middle).collect();
        Self { catalog, group_of, kinds }
    }

    pub fn groups(&self) -> usize {
        self.kinds.len()
    }

    /// A count for each group, with every template equally likely.
    pub fn uniform(&self, size: usize, rng: &mut ChaCha8Rng) -> Vec<u64> {
        self.weighted(size, &vec![1.0; self.group_of.len()], rng)
    }

    /// As [`Self::uniform`] at a `skew` of 0; at 2 or more a few templates dominate.
    pub fn skewed(&self, size: usize, skew: f64, rng: &mut ChaCha8Rng) -> Vec<u64> {
        let weights: Vec<f64> = self.group_of.iter().map(|_| (0.01 + rng.r#gen::<f64>()).powf(2.0 * skew)).collect();
        self.weighted(size, &weights, rng)
    }

    fn weighted(&self, size: usize, weights: &[f64], rng: &mut ChaCha8Rng) -> Vec<u64> {
        let mut counts = vec![0; self.groups()];
        let templates = WeightedIndex::new(weights).expect("weights are positive");
        templates.sample_iter(rng).take(size).for_each(|template| counts[self.group_of[template]] += 1);
        counts
    }

    /// The tree fills one slot at a time, so it learns from plans whose slots are rented alone.
    pub fn instance(&self, goal: &Goal, counts: Vec<u64>) -> Instance {
        Instance::of(self.catalog, goal, &self.kinds, counts).billed(Billing::BySlot)
    }

    pub fn grouped(&self, instance: Instance) -> Grouped {
        Grouped::new(instance, (0..self.groups()).collect(), self.groups())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    pub plan: Plan,
    pub proved: bool,
}

/// The training samples, kept so that a shift need not solve them all again.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Samples(pub Vec<Sample>);

/// Whether the plan is proved optimal, then each VM as its type followed by its queries' groups.
#[derive(Serialize, Deserialize)]
struct StoredSample(bool, Vec<Vec<usize>>);

impl Samples {
    pub fn store(&self) -> String {
        let vm = |vm: &Vm| std::iter::once(vm.vm_type).chain(vm.kinds()).collect();
        to_json(
            &self
                .0
                .iter()
                .map(|sample| StoredSample(sample.proved, sample.plan.each_vm().map(vm).collect()))
                .collect::<Vec<_>>(),
        )
    }

    /// Drops those that break a cap that has been lowered since.
    pub fn retain_valid(&mut self, model: &Model) {
        let sampler = Sampler::with_groups(&model.catalog, model.group_of.clone());
        self.0.retain(|Sample { plan, .. }| {
            plan.is_valid_for(&sampler.instance(&model.goal, plan.counts(sampler.groups())))
        });
    }

    /// Reads the first `most`.
    pub fn load(json: &str, model: &Model, most: usize) -> Result<Self> {
        let (sampler, goal) = (Sampler::with_groups(&model.catalog, model.group_of.clone()), &model.goal);
        let stored: Vec<StoredSample> = from_json("samples", json)?;
        let sample = |StoredSample(proved, vms): StoredSample| {
            let vm = |numbers: &Vec<usize>| {
                let (&vm_type, groups) = numbers.split_first()?;
                groups
                    .iter()
                    .all(|&group| group < sampler.groups())
                    .then(|| Vm::holding(vm_type, groups.iter().copied()))
            };
            let plan: Plan = vms.iter().map(vm).collect::<Option<_>>()?;
            let instance = sampler.instance(goal, plan.counts(sampler.groups()));
            ((1..=SAMPLE_SIZE.most).contains(&instance.queries()) && plan.is_valid_for(&instance))
                .then_some(Sample { plan, proved })
        };
        let samples: Option<Vec<Sample>> = stored.into_iter().take(most).map(sample).collect();
        let samples = samples.filter(|samples| (1..=SAMPLES.most).contains(&(samples.len() as u64)));
        samples.map(Self).ok_or_else(|| Error::damaged("its samples are not valid plans"))
    }
}
