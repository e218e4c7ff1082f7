//! Where a job waits: in which lane, and how far forward.
//!
//! It joins the lane whose `quote` is least, which is what it would add to rent and delay there, and its `order` in
//! the lane follows the goal. It moves when its lane cannot grow or another runs dry, and that one is clearly better.
//! Where slots are kept for an urgent class, a `gate` holds long jobs back from them.
//!
//! Under an average or percentile goal, a lane that can grow rents what the goal needs. One that cannot must
//! not be given more than the goal allows. So a job that joins it *pledges* its expected delay, which the
//! ledger counts at once, and the next job pays the overdraft if nothing is left.

mod gate;
mod order;
mod quote;

pub use self::gate::Gate;
use self::order::behind_shorter_jobs;
pub use self::order::{SLACK_QUANTILE, rank, written_off};
use self::quote::{Quote, quotes};
use crate::online::estimate::{Estimate, Estimator};
use crate::online::event::Place;
use crate::online::job::Job;
use crate::online::options::SHORTEST_TIMER;
use crate::online::state::{Lane, Queued, State, reach};
use crate::problem::Micros;
use crate::problem::duration::scale;

/// Types whose costs are within this factor count as equal: one may stand in for the other,
/// and no job moves between them.
pub const COST_MARGIN: f64 = 1.1;
/// A stand-in may be slower by this share of the response that is allowed.
const STAND_IN_DELAY: f64 = 0.05;
/// A job that has moved stays for this share of the response that it is allowed.
const MOVE_PAUSE: f64 = 0.05;
/// The jobs at the head of a lane that are offered to other lanes at one time.
const JOBS_OFFERED: usize = 32;

/// A new job in its best lane; `None` if no type can run it.
pub fn route(job: Job, state: &State, now: Micros) -> Option<Queued> {
    let queued = if state.lanes() == 1 {
        queued_in(0, job, &state.estimator)?
    } else {
        let best = quotes(&job, None, state, now).into_iter().min_by(|a, b| a.cost.total_cmp(&b.cost))?;
        Queued { pledge: best.pledge, ..queued_in(best.lane, job, &state.estimator)? }
    };
    Some(behind_shorter_jobs(queued, state))
}

/// The job as it would stand in this lane; `None` if that type cannot run it.
pub fn queued_in(lane: usize, job: Job, estimator: &Estimator) -> Option<Queued> {
    let duration = estimator.estimate(&job, lane)?;
    let running_cost =
        |vm_type: usize, duration: Estimate| estimator.vm_types()[vm_type].slot_price_per_micro() * duration.mean();
    let mut stand_ins = 0;
    for vm_type in (0..estimator.vm_types().len()).filter(|&vm_type| vm_type != lane) {
        let Some(there) = estimator.estimate(&job, vm_type) else { continue };
        let is_cheap = running_cost(vm_type, there) <= COST_MARGIN * running_cost(lane, duration);
        let is_quick = there.longest() - duration.longest() <= STAND_IN_DELAY * job.allowed() as f64;
        stand_ins |= u64::from(is_cheap && is_quick) << vm_type;
    }
    let place = Place { lane, rank: rank(&job, duration, estimator), stand_ins };
    Some(Queued { work: duration.mean(), reach: reach(&job, duration), ..Queued::unweighed(job, place) })
}

/// The jobs that are offered to the other lanes, each with the work that is ahead of it. A lane that has lost VMs
/// offers them all, even those that have only just moved.
pub fn candidates(lane: &Lane, has_lost_vms: bool, now: Micros) -> Vec<(Queued, f64)> {
    let (mut jobs, mut ahead) = (Vec::new(), 0.0);
    for &queued in lane.iter().take(if has_lost_vms { usize::MAX } else { JOBS_OFFERED }) {
        if has_lost_vms || (queued.movable_at <= now && !queued.is_planned) {
            jobs.push((queued, ahead));
        }
        ahead += queued.work;
    }
    jobs
}

/// A job that waits behind this much work, as it would stand in a lane that is clearly better.
pub fn in_better_lane(queued: &Queued, work_ahead: f64, state: &State, now: Micros) -> Option<Queued> {
    let lane = queued.place.lane;
    let asked = |quote: &Quote| quote.cost * if quote.lane == lane { 1.0 } else { COST_MARGIN };
    let quotes = quotes(&queued.job, Some((queued, work_ahead)), state, now);
    let best =
        quotes.iter().min_by(|a, b| asked(a).total_cmp(&asked(b)).then((b.lane == lane).cmp(&(a.lane == lane))))?;
    let movable_at = now + scale(queued.job.allowed(), MOVE_PAUSE).max(SHORTEST_TIMER);
    (best.lane != lane).then_some(Queued {
        movable_at,
        pledge: best.pledge,
        ..queued_in(best.lane, queued.job, &state.estimator)?
    })
}
