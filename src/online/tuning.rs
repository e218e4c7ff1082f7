//! The user's options, and every number that was chosen by experiment.
//!
//! Those that bear on cost were tuned together, on the parts of the traces that `benches/uncertain.py`
//! does not keep aside, and on generated streams. They sit in a broad
//! optimum, where one step in any of them gained little. The rest bound the scheduler's work.

use crate::problem::duration::{HOUR, MINUTE};
use crate::problem::{Micros, SECOND};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Options {
    /// The share of its queries' slack that a new VM may be put off by.
    pub patience: f64,
    /// The finished queries that an average or percentile goal is judged on.
    pub goal_window: usize,
    /// The most VMs of one type that may be requested and not yet ready, unless more are ready.
    pub most_booting: usize,
    /// How long past its boot time a VM is waited for.
    pub boot_timeout: Micros,
}

impl Options {
    pub const DEFAULT: Self = Self { patience: 0.9, goal_window: 1000, most_booting: 100, boot_timeout: 5 * MINUTE };
}

impl Default for Options {
    fn default() -> Self {
        Self::DEFAULT
    }
}

/// Declares the values of each part, so that a value stands beside its name and its reason.
macro_rules! tuning {
    ($($part:ident: $name:ident { $($(#[$doc:meta])+ $field:ident: $type:ty = $value:expr,)+ })+) => {
        $(pub struct $name { $($(#[$doc])+ pub $field: $type,)+ })+

        pub struct Tuning { $(pub $part: $name,)+ }

        pub const TUNING: Tuning = Tuning { $($part: $name { $($field: $value,)+ },)+ };
    };
}

tuning! {
    durations: DurationsTuning {
        /// How many runs the recorded mean and deviation count for.
        runs_in_prior: f64 = 10.0,
        /// With this many runs beyond a quantile, they weigh as much as the log-normal curve does.
        runs_beyond_quantile: f64 = 3.0,
        /// Enough to see a run that comes once in a hundred, and few enough to follow a change.
        runs_remembered: usize = 256,
        /// The share of new runs at which a distribution is fitted again.
        refit_share: f64 = 0.06,
        /// A job is in a burst if it follows one of its template within this share of its latency.
        /// Those are often another use of the template, and much shorter.
        burst_gap: f64 = 0.05,
        /// The runs in a spell: about as many as wait in a short queue.
        spell_runs: usize = 12,
        /// Until spells have been seen, they are taken to vary by this share of what single runs do.
        spell_stddev: f64 = 0.5,
    }

    pace: PaceTuning {
        /// The runs that the moving average spans.
        runs: f64 = 4.0,
        /// The runs that the regression spans.
        regression_runs: f64 = 1000.0,
        /// How much of the average is taken to carry over, until that has been measured.
        prior_persistence: f64 = 0.5,
        /// The weight of a query that has overrun and not yet finished, against one that has.
        running_weight: f64 = 0.25,
        /// Limits on a surprise, so that one freak run does not set the pace.
        surprises: (f64, f64) = (-2.0, 3.0),
    }

    ledger: LedgerTuning {
        /// Among plans of equal cost the quickest wins, as response time costs this share of rent.
        haste: f64 = 1e-4,
        /// A hard goal puts no price on lateness. Here a second of it is worth this many of rent.
        hard_lateness: f64 = 300.0,
        /// The same for a second on a mean or a percentile, which many queries share.
        hard_shared_lateness: f64 = 10_000.0,
        /// And a miss is worth this many VMs that are held for a whole deadline.
        hard_miss: f64 = 10.0,
        /// Where VMs start for free, prices are scaled as if that cost this share of a deadline's rent.
        least_overhead: f64 = 0.01,
        /// The usual price of a deadline's worth of response time, in start-ups.
        average_price: f64 = 0.025,
        /// The fall in the balance that multiplies the price by e, in deadlines times the root of the window.
        average_scale: f64 = 1.2,
        /// The usual price of a late query, in start-ups.
        percentile_price: f64 = 0.25,
        /// The fall that multiplies the price by e, in roots of the late queries that the window allows.
        percentile_scale: f64 = 2.0,
        /// Being late by a deadline counts for this many more misses, so that no query waits for ever.
        percentile_lateness: f64 = 1.0,
        /// Late responses are taken to spread over this share of the deadline.
        percentile_tail: f64 = 0.25,
        /// The balance, in those falls, at which the usual price holds. It is kept back for a bad spell.
        reserve: f64 = 1.5,
        /// The reserve is larger if need be, so that with a full window and no balance left, the price
        /// is this share of the penalty.
        price_at_zero: f64 = 0.5,
        /// How many falls the price may follow, downwards and upwards.
        steps_down: f64 = 4.0,
        /// Upwards it stops sooner at the penalty, unless that is steep.
        steps_up: f64 = 6.0,
        /// The share of the penalty that a queue pays for overdrawing the balance. Later queries
        /// mostly make it up.
        overdraft: f64 = 0.1,
        /// The first few queries are not judged alone, as each would be worth many VMs.
        fewest_queries: usize = 100,
    }

    dispatch: DispatchTuning {
        /// Slack is reckoned on the duration that this share of runs exceed.
        slack_quantile: f64 = 0.1,
        /// Under an average goal, the most deadlines by which short jobs overtake a long one.
        average_overtaking: f64 = 12.0,
        /// The same under a percentile goal, where long jobs have the least slack.
        percentile_overtaking: f64 = 3.0,
        /// Under a percentile goal, a job that is this likely to be late even if it starts now is written off.
        hopeless: f64 = 0.7,
        /// It then lets others pass for this many deadlines.
        written_off_for: f64 = 3.0,
        /// How far down a lane such jobs are looked for. They gather at its head.
        jobs_judged: usize = 16,
    }

    routing: RoutingTuning {
        /// Types whose costs are within this factor count as equal: one may stand in for the other,
        /// and no job moves between them.
        margin: f64 = 1.1,
        /// A stand-in may be slower by this share of the response that is allowed.
        stand_in_delay: f64 = 0.05,
        /// The share of a closed lane's forgone savings that is kept at each arrival.
        regret_kept: f64 = 0.95,
        /// A job that has moved stays for this share of the response that it is allowed.
        move_pause: f64 = 0.05,
        /// The jobs at an end of a lane that are offered to other lanes at one time.
        jobs_offered: usize = 32,
        /// The slots that are asked when they will be free.
        slots_sampled: usize = 8,
        /// The same in a lane that cannot grow, where their order counts as well as their mean.
        slots_sampled_at_cap: usize = 64,
        /// A lane that may rent no more than this many VMs is short of room.
        room_to_grow: usize = 2,
        /// The weight of a slow spell in such a lane.
        slow_spell_weight: f64 = 0.1,
    }

    forecast: ForecastTuning {
        /// The chance, and so the weight, of the scenario in which everything runs long.
        unlucky_weight: f64 = 0.01,
        /// In it, the work up to each job is this many standard deviations above its mean.
        unlucky_stddevs: f64 = 2.5,
        /// The jobs that a spell's pace holds for in full.
        spell_reach: f64 = 24.0,
        /// Scenarios times jobs and slots, which bounds the work of a small forecast.
        steps: usize = 64,
        /// A slow, a middling and a fast spell.
        fewest_scenarios: usize = 3,
    }

    capacity: CapacityTuning {
        /// Putting a VM off for a whole deadline is worth this share of its start-up.
        waiting_worth: f64 = 0.25,
        /// The share of `wisedb.patience` that applies while the lane has a VM. The rest of the slack
        /// is for jobs that overtake.
        busy_patience: f64 = 0.75,
        /// A shorter deferral than this share of the deadline is not worth its review.
        shortest_deferral: f64 = 0.02,
        /// A deferral that costs too much is tried again, shorter by this factor.
        deferral_divisor: Micros = 3,
        /// A deferred VM is reviewed this long before its time, while no provisioner has acted on it.
        notice: Micros = SECOND / 10,
        /// A type that failed to boot is distrusted for this many time-outs for each failure.
        distrust_timeouts: f64 = 4.0,
    }

    demand: DemandTuning {
        /// The arrivals that the rate is taken from, and that expected jobs are copied from.
        arrivals_kept: usize = 32,
        /// The arrivals that the moving averages span.
        arrivals_averaged: usize = 64,
        /// The fewest that give a rate at all.
        fewest_arrivals: usize = 4,
        /// A pause of more than this many gaps is a silence.
        silent_gaps: f64 = 4.0,
        /// The share of the arrivals that a forecast counts on. The rest is left to later decisions.
        share_expected: f64 = 0.35,
        /// How far ahead it does so, in boot times.
        boots_ahead: f64 = 1.5,
        /// A VM is put off for at most this many times as long as the stream has lasted.
        reach: f64 = 2.0,
        /// A new VM may run dry if the load is less than this many VMs above the others.
        dry_margin: f64 = 2.0,
        /// The arrivals that must be expected meanwhile for a deferral to pay.
        least_company: f64 = 0.5,
    }

    standby: StandbyTuning {
        /// No VM is kept through a longer silence, so that a forgotten fleet stops costing money.
        longest: Micros = HOUR,
        /// How long an idle VM is kept if only starting it costs anything.
        free_idle: Micros = 10 * MINUTE,
        /// VMs are kept for retries that are due within this time. It is the longest that one waits.
        held_ahead: Micros = MINUTE,
        /// A standing VM is reviewed after this share of the boot time, or of the silence so far.
        review_share: f64 = 0.25,
        /// The load follows the pace to this power, as a spell may be over before a VM has booted.
        pace_power: f64 = 0.3,
        /// If all waiting for boots costs less than this share of a VM's rent, the model is not run.
        least_harm: f64 = 0.05,
        /// The Allen-Cunneen factor is trusted up to this, and down to its inverse.
        most_variability: f64 = 4.0,
        /// A further standing VM must win back its start-up within this many arrivals.
        arrivals_to_pay_back: f64 = 3.5,
    }

    pipeline: PipelineTuning {
        /// The reluctances that are tried, as multiples of the time that a start-up costs.
        reluctances: &'static [f64] = &[0.0, 1.0, 4.0, 16.0],
        /// The shares of its path's spare time that a step may spend on a slower, cheaper type.
        thrifts: [f64; 3] = [1.0, 0.5, 0.0],
        /// The VM types that are tried as the one for all steps.
        types_tried: usize = 3,
        /// Scenarios times jobs, which bounds the work of pricing a plan.
        scenario_steps: usize = 4000,
        /// A step whose duration is uncertain keeps its rank until that is off by this share of the path ahead of it.
        rank_tolerance: f64 = 0.1,
        /// Where durations are exact, a miss of a hard goal counts this many times more, so that no rent outweighs it.
        certain_miss: f64 = 1000.0,
        /// While a step runs, the plan is made again after this share of the time that it is expected to need.
        check_share: f64 = 0.5,
        /// And no sooner than this.
        shortest_check: Micros = SECOND,
        /// Planning is paid for in jobs played. Each event earns this many, so that all of it is linear in the steps.
        earned_by_event: f64 = 2000.0,
        /// The most that can be saved up, which is about a tenth of a second's work.
        most_saved: f64 = 2e6,
        /// News that the plan does not cover waits this long for each job played on credit.
        wait_per_debt: f64 = 100.0,
        /// Rewriting a row costs as much as playing this many jobs.
        row_cost: f64 = 200.0,
    }

    review: ReviewTuning {
        /// Each arrival pays for reading this many jobs and slots.
        jobs_per_arrival: usize = 8,
        /// Other reviews are this far apart for each of those, which keeps them to a few percent of a core.
        gap_per_job: Micros = 50,
        /// A new job is reviewed within this share of its slack.
        slack_share: f64 = 0.5,
        /// With no news, a lane is reviewed after this share of the response that is allowed.
        gap_share: f64 = 0.2,
        /// The jobs at its head that this is judged on.
        jobs_watched: usize = 8,
        /// No timer is shorter, as a cycle of the worker takes a few milliseconds.
        shortest_gap: Micros = SECOND / 50,
    }

    tree: TreeTuning {
        /// The most jobs that the tree is asked to plan.
        jobs: usize = 28,
        /// More jobs than this at one time are a burst, for which its plan is refined as a batch's is.
        burst: usize = 12,
        /// The most jobs then, which take some tens of milliseconds.
        burst_jobs: usize = 2000,
        /// Its plan rewrites rows, so it must save this share of a start-up.
        margin: f64 = 0.05,
        /// Jobs of one class whose waits are within this fraction of their deadline count as equal.
        waits_a_deadline: Micros = 64,
    }

    tuner: TunerTuning {
        /// The arrivals that are replayed. With the next three, this bounds the work for an arrival.
        arrivals_replayed: usize = 1500,
        /// The arrivals that one round may replay in all, which sets how many knobs get a turn.
        arrivals_a_round: usize = 6000,
        /// A round is due when the arrivals so far have grown by this share.
        round_growth: f64 = 0.35,
        /// The fewest and the most arrivals between rounds.
        round_gaps: (usize, usize) = (6, 10_000),
        /// The arrivals must span this many times their deadline and a boot.
        least_span: f64 = 5.0,
        /// A change must gain this share of the cost, over the root of the number of arrivals.
        least_gain: f64 = 0.6,
        /// Each step away from the first settings must also gain this share.
        step_gain: f64 = 0.025,
        /// The VM types that are tried as the favoured one.
        types_tried: usize = 3,
    }

    pencil: PencilTuning {
        /// The most rows that a cycle of the worker takes in, or places in one lane.
        rows_a_cycle: usize = 2000,
        /// The rows at the head of a lane whose forecasts are kept current.
        head: usize = 24,
        /// One of them is rewritten when it is off by this share of its wait or its duration.
        tolerance: f64 = 0.25,
        /// And by no less than this.
        least_tolerance: Micros = SECOND,
    }
}
