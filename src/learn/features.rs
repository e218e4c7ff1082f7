//! A vertex of the scheduling graph as the tree sees it.

use serde::{Deserialize, Serialize};

use crate::problem::duration::seconds;
use crate::problem::{Instance, Micros, NEVER, Run, Score, Target};
use crate::search::fluid::Quota;
use crate::search::pace::{Pace, excused_counts};

/// Stands in for an infinite cost, which neither JSON nor the learner can hold.
pub const IMPOSSIBLE: f32 = 1e30;

/// The numbers in parentheses are groups of templates, except in `OnType`. Times are in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Feature {
    /// The paper's five.
    WaitTime,
    ProportionOf(usize),
    Supports(usize),
    CostOf(usize),
    Have(usize),
    /// One is left, and would keep the goal on pace on the newest VM.
    Fits(usize),
    /// How long before its latest finish it would end; -1 if it does not fit.
    SpareAfter(usize),
    /// Its share of the queries that are left.
    ShareOf(usize),
    /// The work that is left, at the fastest latencies.
    Backlog,
    /// The number of queries on the newest VM.
    Held,
    OnType(usize),
}

impl Feature {
    pub fn all(groups: usize, vm_types: usize) -> Vec<Self> {
        let by_group =
            [Self::Fits, Self::Have, Self::SpareAfter, Self::ShareOf, Self::ProportionOf, Self::Supports, Self::CostOf];
        let mut features = vec![Self::WaitTime, Self::Held, Self::Backlog];
        features.extend((0..vm_types).map(Self::OnType));
        features.extend(by_group.iter().flat_map(|feature| (0..groups).map(feature)));
        features
    }

    pub fn exists(self, groups: usize, vm_types: usize) -> bool {
        match self {
            Self::WaitTime | Self::Backlog | Self::Held => true,
            Self::OnType(vm_type) => vm_type < vm_types,
            Self::ProportionOf(group)
            | Self::Supports(group)
            | Self::CostOf(group)
            | Self::Have(group)
            | Self::Fits(group)
            | Self::SpareAfter(group)
            | Self::ShareOf(group) => group < groups,
        }
    }
}

/// A workload sorted into the tree's groups.
pub struct Grouped {
    pub instance: Instance,
    pub group_of: Vec<usize>,
    /// Late queries that a percentile goal excuses. The tree never sees them.
    pub excused: Vec<u64>,
    /// Each group's kinds, longest last.
    pools: Vec<Vec<Run>>,
    fastest: Vec<Micros>,
    /// By kind, the cost on a VM of its own that is sure to be available.
    pub alone: Vec<Score>,
    /// By kind, where the queries are one type's allotment.
    pub pace: Option<Vec<Micros>>,
}

impl Grouped {
    pub fn new(instance: Instance, group_of: Vec<usize>, groups: usize) -> Self {
        let excused = excused_counts(&instance);
        Self::excusing(instance, group_of, groups, excused)
    }

    pub fn excusing(instance: Instance, group_of: Vec<usize>, groups: usize, excused: Vec<u64>) -> Self {
        let fastest: Vec<Micros> = (0..instance.kinds()).map(|kind| instance.fastest(kind)).collect();
        let mut pools = vec![Vec::new(); groups];
        for kind in instance.present().filter(|&kind| instance.counts[kind] > excused[kind]) {
            pools[group_of[kind]].push(Run { kind, count: instance.counts[kind] - excused[kind] });
        }
        pools.iter_mut().for_each(|pool: &mut Vec<Run>| pool.sort_by_key(|run| fastest[run.kind]));
        let (pace, queries) = (Pace::new(&instance), instance.queries());
        let alone = |kind: usize| {
            let plentiful = instance.types_running(kind).filter(|&vm_type| instance.vm_types[vm_type].cap() >= queries);
            let on_time = plentiful.filter(|&vm_type| instance.alone(kind, vm_type) <= pace.steady(kind));
            on_time
                .map(|vm_type| Score::money(instance.vm_types[vm_type].bill(instance.alone(kind, vm_type))))
                .fold(Score::WORST, Score::min)
        };
        let alone = (0..instance.kinds()).map(alone).collect();
        Self { instance, group_of, excused, pools, fastest, alone, pace: None }
    }

    pub fn allotted(&self, Quota { vm_type, instance, excused, pace }: Quota) -> Self {
        let alone = |kind: usize| Score::money(instance.vm_types[vm_type].bill(instance.alone(kind, vm_type)));
        let alone = (0..instance.kinds()).map(alone).collect();
        Self { alone, pace: Some(pace), ..Self::excusing(instance, self.group_of.clone(), self.groups(), excused) }
    }

    pub fn groups(&self) -> usize {
        self.pools.len()
    }
}

/// The next query of a group.
#[derive(Clone, Copy)]
struct Head {
    kind: usize,
    /// On the newest VM.
    latency: Micros,
    steady: Micros,
    /// The group's queries: all, those that are left, and those on the newest VM.
    all: u64,
    left: u64,
    on_vm: u64,
}

/// A plan under construction: the newest VM, and the queries that are left.
pub struct State<'a> {
    pub grouped: &'a Grouped,
    pub pace: Pace<'a>,
    pub vm_type: Option<usize>,
    pub held: u64,
    /// The queries that it began with, and those that are left.
    pub queries: u64,
    pub left: u64,
    pub rented: Vec<u64>,
    pub clock: Micros,
    backlog: Micros,
    pools: Vec<Vec<Run>>,
    heads: Vec<Head>,
}

impl<'a> State<'a> {
    pub fn new(grouped: &'a Grouped) -> Self {
        let runs = grouped.pools.iter().flatten();
        let head = |pool: &Vec<Run>| {
            let all = pool.iter().map(|run| run.count).sum();
            Head { kind: 0, latency: NEVER, steady: 0, all, left: all, on_vm: 0 }
        };
        let queries = runs.clone().map(|run| run.count).sum();
        let mut state = Self {
            grouped,
            pace: Pace::planned(&grouped.instance, grouped.pace.as_deref()),
            vm_type: None,
            held: 0,
            queries,
            left: queries,
            rented: vec![0; grouped.instance.types()],
            clock: 0,
            backlog: runs.map(|run| grouped.fastest[run.kind] * run.count as Micros).sum(),
            pools: grouped.pools.clone(),
            heads: grouped.pools.iter().map(head).collect(),
        };
        (0..state.heads.len()).for_each(|group| state.refresh(group));
        state
    }

    fn refresh(&mut self, group: usize) {
        let head = &mut self.heads[group];
        head.latency = NEVER;
        if let Some(run) = self.pools[group].last() {
            (head.kind, head.steady) = (run.kind, self.pace.steady(run.kind));
            head.latency = self.vm_type.map_or(NEVER, |vm_type| self.grouped.instance.latency(run.kind, vm_type));
        }
    }

    pub fn groups(&self) -> std::ops::Range<usize> {
        0..self.heads.len()
    }

    /// The kind of the group's next query.
    pub fn next_kind(&self, group: usize) -> Option<usize> {
        (self.heads[group].left > 0).then_some(self.heads[group].kind)
    }

    /// How many more of the group's queries must be placed, for this share of them to be.
    pub fn shortfall(&self, group: usize, share: f64) -> f64 {
        let Head { all, left, .. } = self.heads[group];
        share * all as f64 - (all - left) as f64
    }

    pub fn fastest(&self, kind: usize) -> Micros {
        self.grouped.fastest[kind]
    }

    pub fn rent(&mut self, vm_type: usize) {
        let is_same = self.vm_type.replace(vm_type) == Some(vm_type);
        self.rented[vm_type] += 1;
        (self.held, self.clock) = (0, self.grouped.instance.vm_types[vm_type].boot_time);
        for group in self.groups() {
            self.heads[group].on_vm = 0;
            if !is_same {
                self.refresh(group);
            }
        }
    }

    /// Puts the group's next query on the newest VM, and returns its kind.
    pub fn place(&mut self, group: usize) -> usize {
        let Head { kind, latency, .. } = self.heads[group];
        self.clock += latency;
        self.pace.record(kind, self.clock);
        self.held += 1;
        self.heads[group].on_vm += 1;
        self.take(group, 1);
        kind
    }

    /// Gives up on the group's next kind, and returns its queries.
    pub fn set_aside(&mut self, group: usize) -> Option<Run> {
        let run = *self.pools[group].last()?;
        self.take(group, run.count);
        Some(run)
    }

    fn take(&mut self, group: usize, count: u64) {
        let Some(run) = self.pools[group].last_mut() else { return };
        run.count -= count;
        self.heads[group].left -= count;
        self.left -= count;
        self.backlog -= self.grouped.fastest[run.kind] * count as Micros;
        if run.count == 0 {
            self.pools[group].pop();
            self.refresh(group);
        }
    }

    pub fn supports(&self, group: usize) -> bool {
        self.heads[group].latency < NEVER
    }

    /// Negative if the group's next query would put the goal behind its pace.
    pub fn spare(&self, group: usize) -> Micros {
        let head = &self.heads[group];
        head.steady + self.pace.saved() - self.clock - head.latency
    }

    /// The weight of the edge that places the group's next query; `None` if there is no such edge,
    /// or it would put an average or percentile goal behind its pace.
    pub fn cost(&self, group: usize) -> Option<Score> {
        let (instance, head) = (&self.grouped.instance, &self.heads[group]);
        let vm = &instance.vm_types[self.vm_type.filter(|_| self.supports(group))?];
        let billed = (self.clock + head.latency).max(vm.min_billed) - self.clock.max(vm.min_billed);
        let rent = Score::money(vm.price_per_micro() * billed as f64);
        match self.spare(group) {
            spare if spare >= 0 => Some(rent),
            spare if matches!(instance.target, Target::Each { .. }) && !instance.penalty.is_hard() => {
                Some(rent + instance.charge(head.kind, -spare as f64))
            }
            _ => None,
        }
    }

    pub fn fits(&self, group: usize) -> bool {
        self.supports(group) && self.spare(group) >= 0
    }

    /// Whether the group's next query keeps the pace, or pays a smaller penalty than a VM of its own would cost.
    pub fn is_placeable(&self, group: usize) -> bool {
        let Some((kind, cost)) = self.next_kind(group).zip(self.cost(group)) else { return false };
        let alone = self.grouped.alone[kind];
        // Without a VM of its own to compare with, no penalty is known to be worth paying.
        cost <= alone && (self.fits(group) || alone.violation == 0.0)
    }

    pub fn value(&self, feature: Feature) -> f32 {
        let flag = |is_set: bool| f32::from(u8::from(is_set));
        match feature {
            Feature::WaitTime => seconds(self.clock) as f32,
            Feature::ProportionOf(group) => self.heads[group].on_vm as f32 / self.held.max(1) as f32,
            Feature::Supports(group) => flag(self.supports(group)),
            Feature::CostOf(group) => self.cost(group).map_or(IMPOSSIBLE, |cost| (cost.money as f32).min(IMPOSSIBLE)),
            Feature::Have(group) => flag(self.heads[group].left > 0),
            Feature::Fits(group) => flag(self.fits(group)),
            Feature::SpareAfter(group) if self.fits(group) => seconds(self.spare(group)) as f32,
            Feature::SpareAfter(_) => -1.0,
            Feature::ShareOf(group) => self.heads[group].left as f32 / self.left.max(1) as f32,
            Feature::Backlog => seconds(self.backlog) as f32,
            Feature::Held => self.held as f32,
            Feature::OnType(vm_type) => flag(self.vm_type == Some(vm_type)),
        }
    }
}
