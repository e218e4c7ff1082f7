//! From solved samples to a tuned and tested tree.

use super::allotted::{Allotted, Walker};
use super::effort::Effort;
use super::features::{Feature, Grouped};
use super::fit::{Rows, fit};
use super::policy::Rules;
use super::samples::{Purpose, Sample, Sampler, random};
use super::tree::Tree;
use super::tune::{Trial, tune};
use super::{Model, Samples, Settings, Summary, Trained};
use crate::problem::{Control, Goal, Instance, Meter, Penalty, Plan, Result, Score, Target, VmType, limits, price};
use crate::search::astar::{Guide, Weights};
use crate::search::patterns::dual_weights;
use crate::search::{Incumbent, Tolerance, first_fit, large, small};

/// Bounds the memory of fitting, in feature values.
const MOST_VALUES: usize = 30_000_000;
/// A query of a solved sample takes up to this many bytes, and a feature value this many while it is fitted on.
const BYTES_A_QUERY: usize = 64;
const BYTES_A_VALUE: usize = 8;
/// A query makes at most two rows, for itself and its VM. A large sample is thinned to about this many, and all of them
/// together make no more than the last.
const ROWS_A_QUERY: usize = 2;
const ROWS_A_LARGE_SAMPLE: usize = 1000;
const LARGE_ROWS: usize = 30_000;

/// Dual prices are found for mixes of about twice a sample's size, as skewed as small samples are by chance.
const BOUNDING_QUERIES: usize = 40;
const BOUNDING_SKEW: f64 = 0.5;
const BOUNDING_STEPS: u64 = 20_000_000;

/// Large workloads take these in turn: how skewed they are, and how many VMs they fill as samples and as trials.
/// Steeper skews are left to the allotment, as rules for them make the usual mixes dearer.
const SKEWS: [f64; 2] = [0.0, 0.25];
const SAMPLE_VMS: [usize; 3] = [200, 100, 25];
const TRIAL_VMS: [usize; 3] = [100, 100, 300];
/// They have from 2 to 50 queries for each of those VMs. Longer queues teach no more, and take longer to walk.
const QUERIES_A_VM: (usize, usize) = (2, 50);
/// Enough queries to tell how many a VM holds.
const PROBE_QUERIES: usize = 10_000;

/// Tuning can make up this share of a plan's cost, so a smaller gain from an allotment may not last.
const TUNING_GAIN: f64 = 0.03;

pub struct Solved {
    pub sample: Sample,
    /// `None` if an earlier solution was reused.
    pub expanded: Option<u64>,
}

pub struct Learner<'a> {
    pub sampler: Sampler<'a>,
    pub effort: Effort,
    goal: &'a Goal,
    settings: Settings,
    control: &'a Control,
    features: Vec<Feature>,
    weights: Weights,
}

impl<'a> Learner<'a> {
    /// It spends this `share` of training's effort.
    pub fn new(
        sampler: Sampler<'a>,
        goal: &'a Goal,
        settings: Settings,
        share: f64,
        control: &'a Control,
    ) -> Result<Self> {
        goal.check_against(sampler.catalog)?;
        let effort = Effort::new(settings, share, sampler.groups());
        let features = Feature::all(sampler.groups(), sampler.catalog.vm_types.len());
        let queries = settings.samples * settings.sample_size;
        let values = ((ROWS_A_QUERY * queries + LARGE_ROWS) * features.len()).min(MOST_VALUES);
        limits::check_memory((BYTES_A_QUERY * queries + BYTES_A_VALUE * values) as u64)?;
        let mix = |index: usize| {
            sampler.skewed(BOUNDING_QUERIES, BOUNDING_SKEW, &mut random(settings.seed, Purpose::Bounding, index))
        };
        let like = sampler.instance(goal, vec![1; sampler.groups()]);
        let weights = dual_weights(&like, (0..effort.bounding_mixes()).map(mix), &mut control.meter(BOUNDING_STEPS));
        Ok(Self { sampler, effort, goal, settings, control, features, weights })
    }

    pub fn solve(&self, instance: &Instance, hint: Option<Plan>, earlier: Option<Score>, meter: &mut Meter) -> Solved {
        let guide = Guide { earlier, weights: Some(&self.weights) };
        let (best, outcome) = small::solve(instance, hint, guide, meter);
        Solved { sample: Sample { plan: best.plan, proved: outcome.proved }, expanded: Some(outcome.expanded) }
    }

    pub fn learn(self, solved: Vec<Solved>) -> Result<Trained> {
        let (sampler, control) = (&self.sampler, self.control);
        let queries_a_vm = self.queries_a_vm();
        let mut rows = self.large_rows(queries_a_vm)?;

        control.begin("fitting the tree", 0);
        let affordable = MOST_VALUES / (self.features.len() * ROWS_A_QUERY * self.settings.sample_size);
        rows.extend(control.map(&solved[..solved.len().min(affordable)], |solved| {
            let plan = &solved.sample.plan;
            Rows::of(&sampler.instance(self.goal, plan.counts(sampler.groups())), plan, &self.features, 1)
        })?);
        let fitted = fit(&rows, &self.features, control)?;
        drop(rows);

        control.begin("tuning the tree", 0);
        let trials = self.trials(&fitted.tree, queries_a_vm)?;
        let tree = tune(fitted, &trials, sampler.catalog.vm_types.len(), self.effort.tuning_decisions(), control)?;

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

    /// How far an average or percentile goal slips is for a batch's allotment to settle, so the tree learns from plans
    /// that keep it. Caps are left to the walk.
    fn at_scale(&self, counts: Vec<u64>) -> Instance {
        let mut instance = self.sampler.instance(self.goal, counts);
        instance.vm_types = instance.vm_types.iter().map(|vm| VmType { max_vms: None, ..vm.clone() }).collect();
        if matches!(instance.target, Target::Each { .. }) { instance } else { instance.with_penalty(Penalty::HARD) }
    }

    fn queries_a_vm(&self) -> f64 {
        let rng = &mut random(self.settings.seed, Purpose::Scale, u32::MAX as usize);
        let probe = self.at_scale(self.sampler.uniform(PROBE_QUERIES, rng));
        PROBE_QUERIES as f64 / first_fit::start(&probe).vm_count() as f64
    }

    fn large_counts(&self, purpose: Purpose, index: usize, vms: &[usize], queries_a_vm: f64) -> Vec<u64> {
        let vms = vms[index % vms.len()];
        let size = ((vms as f64 * queries_a_vm) as usize).clamp(QUERIES_A_VM.0 * vms, QUERIES_A_VM.1 * vms);
        self.sampler.skewed(size, SKEWS[index % SKEWS.len()], &mut random(self.settings.seed, purpose, index))
    }

    /// Small samples never fill a long VM, nor show what pays over many VMs. Large ones do.
    fn large_rows(&self, queries_a_vm: f64) -> Result<Vec<Rows>> {
        let series = self.effort.large_samples();
        self.control.begin("solving large samples", series.tasks);
        series.run(self.control, |index, meter| {
            let instance = self.at_scale(self.large_counts(Purpose::Scale, index, &SAMPLE_VMS, queries_a_vm));
            let mut best = Incumbent::new(&instance, first_fit::start(&instance));
            large::solve(&instance, &mut best, Tolerance::ROUGH, meter);
            Rows::of(&instance, &best.plan, &self.features, (instance.queries() as usize).div_ceil(ROWS_A_LARGE_SAMPLE))
        })
    }

    /// Small and large workloads count for half each. The small ones have 1, 1.5 or 2 times a sample's queries. Half the
    /// large ones may be walked as allotted. The others never are, since a burst of online queries is not.
    fn trials(&self, tree: &Tree, queries_a_vm: f64) -> Result<Vec<Trial>> {
        let ((small, large), control) = (self.effort.small_and_large_trials(), self.control);
        let trial = |counts, of: usize| Trial {
            grouped: self.sampler.grouped(self.sampler.instance(self.goal, counts)),
            allotted: None,
            weight: 0.5 / of as f64,
        };
        let small_trial = |index: usize| {
            let size = self.settings.sample_size * (2 + index % 3) / 2;
            trial(self.sampler.uniform(size, &mut random(self.settings.seed, Purpose::Tuning, large + index)), small)
        };
        let large_trials = control.map(&(0..large).collect::<Vec<_>>(), |&index| {
            let trial = trial(self.large_counts(Purpose::Tuning, index, &TRIAL_VMS, queries_a_vm), large);
            let may_allot = (index / SKEWS.len()).is_multiple_of(2);
            Trial { allotted: may_allot.then(|| needed_allotment(tree, &trial.grouped, control)).flatten(), ..trial }
        })?;
        Ok((0..small).map(small_trial).chain(large_trials).collect())
    }

    fn gap(&self, tree: &Tree) -> Result<f64> {
        let (series, control) = (self.effort.tests(), self.control);
        control.begin("testing the tree", series.tasks);
        let gaps = series.run(control, |index, meter| {
            let rng = &mut random(self.settings.seed, Purpose::Testing, index);
            let counts = self.sampler.uniform(self.settings.sample_size, rng);
            let grouped = self.sampler.grouped(self.sampler.instance(self.goal, counts));
            let walked = Walker { tree, control, keeps_decisions: false }.walk(&grouped).best.plan;
            let cost = price(&grouped.instance, &walked).total();
            let hint = (!control.is_cancelled()).then_some(walked);
            let least = price(&grouped.instance, &self.solve(&grouped.instance, hint, None, meter).sample.plan).total();
            if least > 0.0 { (cost / least - 1.0).max(0.0) } else { 0.0 }
        })?;
        Ok(gaps.iter().sum::<f64>() / gaps.len() as f64)
    }
}

/// The workload's allotment, if the tree has no hope of doing as well without it.
fn needed_allotment(tree: &Tree, grouped: &Grouped, control: &Control) -> Option<Allotted> {
    let walker = Walker { tree, control, keeps_decisions: false };
    let plain = walker.walk_plainly(grouped, Rules::Obeyed).best;
    let allotted = Allotted::of(grouped, &plain, control).into_iter().next()?;
    let plans = [Rules::Obeyed, Rules::Ignored]
        .into_iter()
        .filter_map(|rules| walker.walk_allotted(grouped, &allotted, rules, 0));
    let cheapest = plans.map(|walked| walked.best.score).fold(Score::WORST, Score::min);
    cheapest.beats(plain.score * (1.0 - TUNING_GAIN)).then_some(allotted)
}
