//! All the work that a plan must cover, as an activity network with dense numbers.

use rustc_hash::FxHashMap;

use super::steps::Steps;
use crate::online::estimate::Estimate;
use crate::online::event::{Place, VmId};
use crate::online::job::{Job, QueryId};
use crate::online::state::{Queued, State, reach};
use crate::problem::precedence::topological_order;
use crate::problem::{Micros, NEVER};

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Running {
        lane: usize,
        vm: VmId,
        started: Micros,
    },
    Queued(Place),
    /// It waits for its release, or for parents.
    Coming,
}

pub struct Task {
    pub job: Job,
    pub stage: Stage,
    /// A job that is no step keeps its place, and is here because it takes up VMs.
    pub is_step: bool,
    /// It starts no sooner, whatever its parents here do. [`NEVER`] if that hangs on a job that is not known.
    pub release: Micros,
    pub parents: Vec<usize>,
    pub children: Vec<usize>,
}

pub struct Network<'a> {
    pub state: &'a State,
    pub now: Micros,
    /// In order of id, which breaks ties in rank.
    pub tasks: Vec<Task>,
    /// Parents first.
    pub order: Vec<usize>,
    /// By task, and then by VM type.
    estimates: Vec<Option<Estimate<'a>>>,
}

impl<'a> Network<'a> {
    /// The jobs that are running, queued or `coming`, and all that wait for those.
    /// `elsewhere` gives the finish of any other parent, if that is known.
    pub fn new(
        state: &'a State,
        steps: &Steps,
        coming: impl Iterator<Item = Job>,
        elsewhere: &dyn Fn(QueryId) -> Option<Micros>,
        now: Micros,
    ) -> Self {
        let mut found: Vec<(Job, Stage)> = coming.map(|job| (job, Stage::Coming)).collect();
        for lane in 0..state.lanes() {
            found.extend(state.queue.lane(lane).iter().map(|&Queued { job, place, .. }| (job, Stage::Queued(place))));
            for (vm, machine) in state.fleet.pool(lane).vms() {
                let stage = |started| Stage::Running { lane, vm, started };
                found.extend(machine.running.iter().map(|run| (run.job, stage(run.started))));
            }
        }
        let mut number_of: FxHashMap<QueryId, usize> = found.iter().map(|(job, _)| (job.id, 0)).collect();
        let mut next = 0;
        while let Some(&(parent, _)) = found.get(next) {
            next += 1;
            for child in steps.children(parent.id).filter(|&child| number_of.insert(child, 0).is_none()) {
                found.extend(steps.blocked(child).map(|job| (job, Stage::Coming)));
            }
        }
        found.sort_unstable_by_key(|(job, _)| job.id);
        number_of.extend(found.iter().map(|(job, _)| job.id).zip(0..));

        let mut tasks: Vec<Task> = Vec::with_capacity(found.len());
        for (job, stage) in found {
            let (mut release, mut parents) = (job.release, Vec::new());
            for parent in steps.parents(job.id) {
                match number_of.get(&parent) {
                    Some(&number) => parents.push(number),
                    None => release = release.max(elsewhere(parent).unwrap_or(NEVER)),
                }
            }
            tasks.push(Task { job, stage, is_step: steps.contains(job.id), release, parents, children: Vec::new() });
        }
        for child in 0..tasks.len() {
            for index in 0..tasks[child].parents.len() {
                let parent = tasks[child].parents[index];
                tasks[parent].children.push(child);
            }
        }
        // Only rows that were written with their checks off can form a cycle. Its jobs never start.
        let order = topological_order(&tasks.iter().map(|task| task.parents.as_slice()).collect::<Vec<_>>())
            .unwrap_or_else(|_| (0..tasks.len()).collect());
        let mut estimates = Vec::with_capacity(tasks.len() * state.lanes());
        for task in &tasks {
            estimates.extend((0..state.lanes()).map(|lane| state.estimator.estimate(&task.job, lane)));
        }
        Self { state, now, tasks, order, estimates }
    }

    /// `None` if the type cannot run the task.
    pub fn estimate(&self, task: usize, lane: usize) -> Option<Estimate<'a>> {
        self.estimates[task * self.state.lanes() + lane]
    }

    /// Its mean duration, or [`NEVER`].
    pub fn mean(&self, task: usize, lane: usize) -> Micros {
        self.estimate(task, lane).map_or(NEVER, |duration| duration.mean().round() as Micros)
    }

    /// The slots that it must leave to more urgent jobs.
    pub fn leaves(&self, task: usize, lane: usize) -> usize {
        let reach = self.estimate(task, lane).map_or(0, |duration| reach(&self.tasks[task].job, duration));
        self.state.fleet.pool(lane).kept.from(reach)
    }

    pub fn is_uncertain(&self) -> bool {
        self.estimates.iter().flatten().any(|duration| duration.stddev() > 0.0)
    }

    /// The backward pass of the critical path method: for each task the least of its `own` time, and of
    /// each child's time less the `gap` between the two.
    pub fn pass_back(&self, own: impl Fn(usize) -> Micros, gap: impl Fn(usize, usize) -> Micros) -> Vec<Micros> {
        let mut times = vec![NEVER; self.tasks.len()];
        for &task in self.order.iter().rev() {
            let for_children = self.tasks[task].children.iter().map(|&child| times[child] - gap(task, child));
            times[task] = for_children.fold(own(task), Micros::min).max(-NEVER);
        }
        times
    }
}
