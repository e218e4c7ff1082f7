//! Finds the thrift and the caps under which a network costs least.
//!
//! Too few VMs make jobs late, and too many pay for start-ups. So for each thrift and reluctance, each
//! type's cap is moved in steps that grow while they gain and shrink when they do not.

use super::assignment::{Assignment, THRIFTS};
use super::leases::Leases;
use super::network::{Network, Stage};
use super::play::{Limits, Play, Played};
use crate::online::estimate::{Comparison, Cost, FEWEST_SCENARIOS, STRATA, Tab};
use crate::online::event::Place;
use crate::online::job::QueryId;

/// The reluctances that are tried, as multiples of the time that a start-up costs.
const RELUCTANCES: &[f64] = &[0.0, 1.0, 4.0, 16.0];
/// Scenarios times jobs, which bounds the work of pricing a plan.
const PRICING_BUDGET: usize = 4000;
/// Where durations are exact, a miss of a hard goal counts this many times more, so that no rent outweighs it.
const CERTAIN_MISS: f64 = 1000.0;
/// Costs that differ by less than this share are equal.
const ROUNDING: f64 = 1e-10;

#[derive(Clone, Debug, PartialEq)]
pub struct Strategy {
    pub thrift: f64,
    pub limits: Limits,
}

pub struct Found<'a> {
    pub strategy: Strategy,
    pub costs: Option<Comparison>,
    pub assignment: Assignment,
    /// By scenario.
    pub plays: Vec<Played<'a>>,
}

pub struct Search<'a, 'b> {
    network: &'b Network<'a>,
    counts_deferred: bool,
    scenarios: usize,
    tab: Tab<'a>,
    /// The jobs that have been played.
    pub work: usize,
    tried: Vec<Cost>,
}

struct Priced {
    limits: Limits,
    cost: Cost,
}

fn is_less(cost: Cost, other: Cost) -> bool {
    cost.total() < other.total() * (1.0 - ROUNDING)
}

fn open_tab<'a>(network: &Network<'a>, is_uncertain: bool) -> Tab<'a> {
    let (estimator, mut tab) = (&network.state.estimator, Tab::new(&network.state.estimator.goals));
    let price = |goal: usize| {
        let jobs = network.tasks.iter().map(|task| &task.job).filter(|job| job.goals.iter().any(|its| its == goal));
        let (ledger, size) = (&estimator.ledgers[goal], jobs.clone().count());
        let mut delay_price = estimator.delay_price(goal, size, ledger.pledged);
        if !ledger.is_shared() {
            // Haste only breaks ties, however many jobs it adds up over.
            delay_price.rates.response /= size as f64;
            if estimator.goals.goal(goal).penalty().is_hard() {
                let allowed = jobs.map(|job| job.seen_by(goal, &estimator.goals).allowed()).max().unwrap_or(0);
                let weight = if is_uncertain { estimator.knobs.urgency } else { CERTAIN_MISS };
                delay_price.rates.miss = weight * ledger.hard_miss(estimator.vm_types(), allowed);
            }
        }
        delay_price
    };
    for goal in network.tasks.iter().flat_map(|task| task.job.goals.iter()) {
        tab.open(goal, || price(goal));
    }
    tab
}

impl<'a, 'b> Search<'a, 'b> {
    pub fn new(network: &'b Network<'a>, counts_deferred: bool) -> Self {
        let (size, is_uncertain) = (network.tasks.len().max(1), network.is_uncertain());
        let scenarios = (PRICING_BUDGET / size).clamp(FEWEST_SCENARIOS, STRATA);
        Self {
            network,
            counts_deferred,
            scenarios: if is_uncertain { scenarios } else { 1 },
            tab: open_tab(network, is_uncertain),
            work: 0,
            tried: Vec::new(),
        }
    }

    /// Tries everything, or else only what is near the strategy of an `earlier` plan. `places` are that plan's.
    pub fn run(&mut self, earlier: Option<&Strategy>, places: impl Fn(QueryId) -> Option<Place>) -> Found<'a> {
        let thrifts = earlier.map_or_else(|| THRIFTS.to_vec(), |strategy| vec![strategy.thrift]);
        let mut tried: Vec<(f64, Assignment, Priced)> = Vec::new();
        for thrift in thrifts {
            let assignment = Assignment::new(self.network, thrift, &places);
            self.work += self.network.tasks.len() * self.network.state.lanes();
            if tried.iter().all(|(_, other, _)| other.types != assignment.types) {
                let priced = self.best_limits(&assignment, earlier.map(|strategy| &strategy.limits));
                tried.push((thrift, assignment, priced));
            }
        }
        let best = tried.into_iter().min_by(|a, b| a.2.cost.total().total_cmp(&b.2.cost.total()));
        let (thrift, assignment, Priced { limits, cost }) = best.expect("there is a thrift");
        let plays = (0..self.scenarios).map(|scenario| self.play(&assignment, &limits, scenario)).collect();
        Found { strategy: Strategy { thrift, limits }, costs: Comparison::among(&self.tried, cost), assignment, plays }
    }

    fn best_limits(&mut self, assignment: &Assignment, earlier: Option<&Limits>) -> Priced {
        let uncapped = Limits { caps: vec![usize::MAX; self.network.state.lanes()], reluctance: 0.0 };
        let mut best = self.price(assignment, earlier.cloned().unwrap_or(uncapped.clone()));
        let is_fresh = earlier.is_none() || best.cost.total().is_infinite();
        if is_fresh {
            best = self.price(assignment, uncapped.clone());
        }
        best = self.descend(assignment, best, is_fresh);
        let first = best.limits.reluctance;
        for &reluctance in RELUCTANCES.iter().filter(|&&other| other != first) {
            let caps = if is_fresh { &uncapped } else { &best.limits }.caps.clone();
            let mut priced = self.price(assignment, Limits { caps, reluctance });
            if is_fresh {
                priced = self.descend(assignment, priced, true);
            }
            if is_less(priced.cost, best.cost) {
                best = priced;
            }
        }
        best
    }

    /// Moves each cap in turn, the dearest type's first.
    fn descend(&mut self, assignment: &Assignment, mut best: Priced, is_fresh: bool) -> Priced {
        let (pools, used) =
            (self.network.state.fleet.pools(), assignment.types.iter().fold(0, |all, types| all | types.1));
        let mut lanes: Vec<usize> = (0..pools.len()).filter(|lane| used >> lane & 1 == 1).collect();
        lanes.sort_by(|&a, &b| pools[b].terms.slot_price_per_micro().total_cmp(&pools[a].terms.slot_price_per_micro()));
        for lane in lanes {
            let mut step = if is_fresh { best.limits.caps[lane].div_ceil(2) } else { 1 };
            let mut beaten = None;
            while step > 0 {
                let cap = best.limits.caps[lane];
                let tried = [cap.checked_sub(step), Some(cap + step)].into_iter().flatten();
                let better = tried.filter(|&other| Some(other) != beaten).find_map(|other| {
                    let mut limits = best.limits.clone();
                    limits.caps[lane] = other;
                    Some(self.price(assignment, limits)).filter(|priced| is_less(priced.cost, best.cost))
                });
                match better {
                    Some(priced) => (best, beaten, step) = (priced, Some(cap), if is_fresh { step } else { step * 2 }),
                    None => step /= 2,
                }
            }
        }
        best
    }

    fn play(&mut self, assignment: &Assignment, limits: &Limits, scenario: usize) -> Played<'a> {
        self.work += self.network.tasks.len();
        Play::run(self.network, assignment, limits, scenario, self.counts_deferred)
    }

    /// The mean cost over the scenarios. A cap that was never reached comes back as the most VMs that were used.
    fn price(&mut self, assignment: &Assignment, mut limits: Limits) -> Priced {
        let (mut cost, mut used) = (Cost::default(), vec![0; limits.caps.len()]);
        for scenario in 0..self.scenarios {
            let played = self.play(assignment, &limits, scenario);
            cost.rent += played.leases.iter().map(Leases::bill).sum::<f64>() / self.scenarios as f64;
            cost.delay += self.delay_cost(&played) / self.scenarios as f64;
            for (used, fleet) in used.iter_mut().zip(&played.leases) {
                *used = fleet.most_live.max(*used);
            }
        }
        cost.vms = used.iter().sum();
        self.tried.push(cost);
        for (cap, used) in limits.caps.iter_mut().zip(used) {
            *cap = used.min(*cap);
        }
        Priced { limits, cost }
    }

    fn delay_cost(&mut self, played: &Played) -> f64 {
        if played.has_stranded {
            return f64::INFINITY;
        }
        let network = self.network;
        for (task, booking) in played.bookings.iter().enumerate() {
            let Some((booking, duration)) = booking.and_then(|each| Some((each, network.estimate(task, each.lane)?)))
            else {
                continue;
            };

            if !matches!(network.tasks[task].stage, Stage::Running { .. }) {
                self.tab.add(&network.tasks[task].job, duration, booking.start);
            }
        }
        self.tab.settle()
    }
}
