//! Planning for work that is known before it may start: the steps of pipelines, and jobs with a start time.
//!
//! The rest of the scheduler reacts to the jobs that wait. That is too late for a pipeline, whose
//! parents must leave time for their children, and whose next VMs take a while to boot. So while there are
//! such [`steps`], all the known work is planned to its end:
//!
//! 1. The [`network`] holds every job that is running, queued or soon to be released, and all that wait for those.
//! 2. An [`assignment`] gives each step its VM types, and passes deadlines backwards as the critical path method does
//!    (Kelley and Walker, 1959). The step with the earliest latest start goes first.
//! 3. A [`play`] is list scheduling (Graham, 1966) in that order, on [`leases`] that begin a boot before they are needed
//!    and end when keeping them would cost more than starting again. Uncertain durations are played in several scenarios.
//! 4. The [`search`] picks the caps on the fleet under which rent and delay cost least together.
//!
//! What comes out is a place in the shared queue for each step, and a [`profile`] of how many VMs to have when. No
//! step is bound to a VM. The plan is made again as things happen, as often as a budget allows that grows with the
//! number of events. So the work is linear in the number of steps, and a large pipeline is planned again less often.

mod assignment;
mod leases;
mod network;
mod play;
mod profile;
mod search;
mod steps;

use rustc_hash::FxHashMap;

use self::network::{Network, Stage};
use self::profile::Profile;
use self::search::{Found, Search, Strategy};
use self::steps::Steps;
use crate::online::estimate::Comparison;
use crate::online::event::{Event, Place};
use crate::online::job::{Job, QueryId};
use crate::online::state::{Pool, State};
use crate::problem::{Micros, NEVER, SECOND};

/// The plan is made again once a running step has overrun by this.
const SHORTEST_CHECK: Micros = SECOND;
/// Planning is paid for in jobs played. Each event earns this many, so that all of it is linear in the steps.
const EARNED_BY_EVENT: f64 = 2000.0;
/// The most that can be saved up, which is about a tenth of a second's work.
const MOST_SAVED: f64 = 2e6;
/// News that the plan does not cover waits this long for each job played on credit.
const WAIT_PER_DEBT: f64 = 100.0;
/// Rewriting a row costs as much as playing this many jobs.
const ROW_COST: f64 = 200.0;

pub struct Expectation {
    pub job: Job,
    /// When it must finish, if it and all that wait for it are to be on time.
    pub due: Micros,
    /// Its mean start and finish. `None` if it waits for a job whose finish is not known, or can get no VM.
    pub times: Option<(Micros, Micros)>,
}

struct Schedule {
    strategy: Strategy,
    costs: Option<Comparison>,
    /// By type.
    profiles: Vec<Profile>,
    places: FxHashMap<QueryId, Place>,
    /// The tasks that there were when every strategy was last tried.
    searched_size: usize,
}

/// What has happened since the plan was made.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum News {
    #[default]
    None,
    /// Jobs have run, perhaps not as long as expected, or others have come to share the VMs.
    Progress,
    /// There are other steps or other VMs than were planned for.
    Change,
}

pub struct Pipelines {
    pub steps: Steps,
    plan: Option<Schedule>,
    news: News,
    /// The jobs that may still be played, and when some last were.
    budget: f64,
    planned_at: Micros,
    /// When to see whether the running steps have overrun, and when the next postponed one draws near.
    check_at: Micros,
    approach_at: Micros,
    /// When a step with parents last came. Other jobs that come with it are part of its pipeline.
    announced_at: Option<Micros>,
    /// Steps that have started, whose children need their places reserved, and the places that are.
    started: Vec<QueryId>,
    reserved: FxHashMap<QueryId, Place>,
}

impl Default for Pipelines {
    fn default() -> Self {
        Self {
            steps: Steps::default(),
            plan: None,
            news: News::None,
            budget: MOST_SAVED,
            planned_at: 0,
            check_at: NEVER,
            approach_at: NEVER,
            announced_at: None,
            started: Vec::new(),
            reserved: FxHashMap::default(),
        }
    }
}

impl Pipelines {
    pub fn has_plan(&self) -> bool {
        self.plan.is_some()
    }

    pub fn place_of(&self, id: QueryId) -> Option<Place> {
        self.plan.as_ref()?.places.get(&id).copied()
    }

    /// How many VMs of a type the plan wants now, and when that changes.
    pub fn wanted(&self, lane: usize, now: Micros) -> (usize, Micros) {
        self.plan.as_ref().map_or((0, NEVER), |plan| plan.profiles[lane].at(now))
    }

    /// What the whole plan costs at its largest fleet, against the best plan with another.
    pub fn costs(&self) -> Option<Comparison> {
        self.plan.as_ref()?.costs
    }

    pub fn announce(&mut self, job: Job, after: &[QueryId], now: Micros) {
        self.announced_at = if after.is_empty() { self.announced_at } else { Some(now) };
        self.steps.insert(job, after);
        self.reserved.remove(&job.id);
        self.hear(if after.is_empty() && self.place_of(job.id).is_some() { News::Progress } else { News::Change });
    }

    fn hear(&mut self, news: News) {
        self.budget = (self.budget + EARNED_BY_EVENT).min(MOST_SAVED);
        if news > self.news {
            self.news = news;
        }
    }

    /// To be told before the `state` is.
    pub fn observe(&mut self, event: Event, state: &State, now: Micros) {
        if self.steps.is_empty() && !self.has_plan() {
            return;
        }
        if let Event::Waiting(job) = event
            && self.announced_at == Some(now)
        {
            self.steps.insert(job, &[]);
        }
        let news = match event {
            Event::Started { job, .. } => {
                self.started.push(job.id);
                self.reserved.remove(&job.id);
                return;
            }
            Event::Waiting(job) | Event::Queued(job, _) if self.steps.contains(job.id) => {
                let is_retry = state.fleet.job_running(job.id).is_some();
                let is_altered = state.queue.get(job.id).is_some_and(|queued| queued.job != job);
                if self.place_of(job.id).is_some() && !is_retry && !is_altered { return } else { News::Change }
            }
            Event::Finished { job, .. } if self.steps.contains(job.id) => {
                self.steps.end(job.id, true);
                if self.steps.is_empty() { News::Change } else { News::Progress }
            }
            Event::Dropped(id) | Event::Cleared(id) if self.steps.contains(id) => {
                self.steps.end(id, event == Event::Cleared(id));
                self.reserved.remove(&id);
                News::Change
            }
            _ if !self.has_plan() => return,
            Event::Vm(_) | Event::Cleared(_) => return,
            Event::VmGone(vm) | Event::BootFailed(vm) if state.fleet.type_of(vm).is_none() => return,
            Event::VmGone(_) | Event::BootFailed(_) => News::Change,
            Event::Waiting(_) | Event::Queued(..) | Event::Finished { .. } | Event::Dropped(_) => News::Progress,
        };
        self.hear(news);
    }

    /// When the plan is next to be made, if nothing more happens.
    pub fn replan_at(&self) -> Micros {
        let repaid_at = self.planned_at + (-self.budget.min(0.0) * WAIT_PER_DEBT) as Micros;
        let change_at = if self.news == News::Change { Micros::MIN } else { self.approach_at };
        let progress_at = if self.news == News::Progress { Micros::MIN } else { self.check_at };
        if self.budget >= 0.0 { change_at.min(progress_at) } else { change_at.max(repaid_at) }
    }

    /// Makes the plan again if that is due. Returns the places of the steps that are queued.
    pub fn replan(&mut self, state: &State, now: Micros) -> Option<Vec<(QueryId, Place)>> {
        if self.steps.is_empty() {
            let had_plan = self.has_plan();
            *self = Self::default();
            return had_plan.then(Vec::new);
        } else if self.replan_at() > now {
            return None;
        }
        let earlier = self.plan.take();
        let has_changed = self.news == News::Change || self.approach_at <= now;
        // A step matters once a VM should be booted or kept for it. Twice that is covered, so that many share a plan.
        let reach = |pool: &Pool| pool.lead_time() + pool.break_even_idle();
        let notice = state.fleet.pools().iter().map(reach).fold(SHORTEST_CHECK, Micros::max);
        let near = state.postponed.due_by(now + 2 * notice).copied();
        let network = Network::new(state, &self.steps, near, &|_| None, now);
        self.approach_at =
            Some(state.postponed.next_after(now + 2 * notice)).filter(|&at| at < NEVER).map_or(NEVER, |at| at - notice);
        (self.news, self.planned_at, self.check_at) = (News::None, now, NEVER);
        self.budget = self.budget.max(0.0) - network.tasks.len() as f64;
        if !network.tasks.iter().any(|task| task.is_step && task.release < NEVER) {
            return Some(Vec::new());
        }

        // What is best for the rest changes as parts are done, so all is tried again whenever half has gone.
        let size = network.tasks.len();
        let recent = earlier.as_ref().filter(|plan| !has_changed && 2 * size > plan.searched_size);
        let mut search = Search::new(&network, false);
        let found = search.run(recent.map(|plan| &plan.strategy), |id| earlier.as_ref()?.places.get(&id).copied());
        let queued = self.adopt(&network, found, recent.map_or(size, |plan| plan.searched_size));
        let moves = queued.iter().filter(|&&(id, place)| state.queue.get(id).is_some_and(|now| now.place != place));
        self.budget -= search.work as f64 + ROW_COST * moves.count() as f64;
        Some(queued)
    }

    fn adopt(&mut self, network: &Network, found: Found, searched_size: usize) -> Vec<(QueryId, Place)> {
        let Found { strategy, costs, assignment, plays } = found;
        let (mut places, mut queued) = (FxHashMap::default(), Vec::new());
        for (number, task) in network.tasks.iter().enumerate().filter(|(_, task)| task.is_step) {
            let booking = plays[0].bookings[number];
            let place = assignment.place(number, booking.map_or(assignment.types[number].0, |booking| booking.lane));
            places.extend(booking.map(|_| (task.job.id, place)));
            match (task.stage, booking) {
                (Stage::Queued(_), _) => queued.push((task.job.id, place)),
                (Stage::Running { .. }, Some(booking)) => {
                    self.check_at = self.check_at.min(booking.finish + SHORTEST_CHECK);
                    self.started.push(task.job.id);
                }
                (Stage::Running { .. } | Stage::Coming, _) => {}
            }
        }
        let profile = |lane: usize| {
            Profile::median(&plays.iter().map(|play| play.leases[lane].all.as_slice()).collect::<Vec<_>>())
        };
        let profiles = (0..network.state.lanes()).map(profile).collect();
        self.plan = Some(Schedule { strategy, costs, profiles, places, searched_size });
        queued
    }

    /// The places to reserve for the children of the steps that are running.
    pub fn take_reservations(&mut self) -> Vec<(QueryId, Place)> {
        let mut reservations = Vec::new();
        for parent in std::mem::take(&mut self.started) {
            for query in self.steps.children(parent) {
                if let Some(place) = self.place_of(query)
                    && self.reserved.insert(query, place) != Some(place)
                {
                    reservations.push((query, place));
                }
            }
        }
        reservations
    }

    /// Plans every unfinished job, however far ahead, and changes nothing.
    pub fn expect(
        &self,
        state: &State,
        elsewhere: &dyn Fn(QueryId) -> Option<Micros>,
        now: Micros,
    ) -> Vec<Expectation> {
        let coming = state.postponed.due_by(NEVER).copied().chain(self.steps.all_blocked());
        let network = Network::new(state, &self.steps, coming, elsewhere, now);
        let Found { assignment, plays, .. } = Search::new(&network, true).run(None, |_| None);
        let expectation = |task: usize| {
            let mut sums = (0, 0);
            let all_run = plays.iter().try_for_each(|play| {
                let booking = play.bookings[task]?;
                sums = (sums.0 + (booking.start - now), sums.1 + (booking.finish - now));
                Some(())
            });
            let mean = |sum: Micros| now + sum / plays.len() as Micros;
            let times = all_run.map(|()| (mean(sums.0), mean(sums.1)));
            Expectation { job: network.tasks[task].job, due: assignment.dues[task], times }
        };
        (0..network.tasks.len()).map(expectation).collect()
    }
}
