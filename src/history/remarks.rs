//! What a reader must know before trusting a comparison: what was left out, and what was assumed.

use super::past::{FEWEST_RUNS, PastTemplate};
use super::replay::{lateness, most_at_once};
use super::{Case, fixed};
use crate::advise::charts::{count, counted};
use crate::problem::duration::{self, DAY, HOUR};
use crate::problem::error::{Warning, quoted};

/// A nightly job spans this much in two nights, and a day's log lacks only its quiet hours.
const SHORT_PERIOD: i64 = 20 * HOUR;
/// Longer than a long weekend.
const LONG_SILENCE: i64 = 4 * DAY;
/// Today's fleet is described wrongly if its replay adds more than this share to the response times.
const TELLING_WAIT: f64 = 0.1;

pub fn remarks(case: &Case) -> Vec<Warning> {
    let mut remarks = Vec::new();
    let mut say = |message: String, hint: &'static str| remarks.push(Warning { message, hint });
    about_the_history(case, &mut say);
    about_the_goal(case, &mut say);
    about_the_machines(case, &mut say);
    remarks
}

fn about_the_history(case: &Case, say: &mut impl FnMut(String, &'static str)) {
    let (past, queries) = (&case.past, case.arrivals.len() as u64);
    let templates = counted(past.templates.len() as u64, "template", "templates");
    say(
        format!("the history has {} queries of {templates}, over {}", count(queries), duration::roughly(past.period())),
        "",
    );

    let shortest = duration::format(past.min_duration);
    if past.trivial_runs == 0 {
        say(format!("no trivial statements were left out, as every template takes {shortest} or more"), "");
    } else {
        let seconds = past.trivial_seconds + past.templates.iter().map(PastTemplate::seconds).sum::<f64>();
        say(
            format!(
                "left out {}, whose templates take under {shortest}: {:.1}% of the statements and {:.1}% of the \
                 running time",
                counted(past.trivial_runs, "trivial statement", "trivial statements"),
                100.0 * past.trivial_runs as f64 / (past.trivial_runs + queries) as f64,
                100.0 * past.trivial_seconds / seconds
            ),
            "They still need a database that is always up, such as your primary. Its cost is in none of these figures.",
        );
    }
    if past.unusable_rows > 0 {
        let rows = counted(past.unusable_rows, "row", "rows");
        say(format!("left out {rows} whose start or duration is NULL, negative or out of range"), "");
    }
    if case.pooled_runs > 0 {
        let queries = counted(case.pooled_runs as u64, "query", "queries");
        say(
            format!(
                "one shared estimate stands for {queries} of light templates, or of those with under {FEWEST_RUNS} runs"
            ),
            "",
        );
    }
    if past.period() < SHORT_PERIOD {
        say(
            format!(
                "the cost a month supposes that these {} repeat around the clock",
                duration::roughly(past.period())
            ),
            "Give a history of at least a week, so that it has your quiet hours too.",
        );
    }
    let silence = case.arrivals.windows(2).map(|pair| pair[1].at - pair[0].at).max().unwrap_or(0);
    if silence > LONG_SILENCE {
        say(
            format!("no query started for {}", duration::roughly(silence)),
            "If part of the history is missing there, the saving is overstated.",
        );
    }
}

fn about_the_goal(case: &Case, say: &mut impl FnMut(String, &'static str)) {
    if case.is_goal_assumed {
        say(
            format!("no goal was given, so the goal is \"{}\"", case.goal),
            "That is twice the time within which 95% of the queries ran, plus a boot. Pass a goal to use your own.",
        );
    }
    if let Some(name) = case.absent_from_goal.first() {
        say(
            format!("the goal gives template {} a deadline, but no query of it is replayed", quoted(name)),
            "wisedb.find_templates lists the names that the history has.",
        );
    }
    if !lateness(case, &case.goal, case.durations().collect()).goal_met() {
        say(
            "no fleet can meet the goal, because queries take too long even if they never wait".into(),
            "Loosen the goal, or use a percentile goal, which lets the slowest queries be late.",
        );
    }
}

fn about_the_machines(case: &Case, say: &mut impl FnMut(String, &'static str)) {
    let vm_type = case.vm_type();
    let at_once = most_at_once(case.past.runs().map(|run| (run.start, run.start + run.duration)));
    let slots = case.current_vms as u64 * u64::from(vm_type.slots);
    let responses: f64 = fixed::replay(case, case.current_vms).responses.iter().map(|&time| time as f64).sum();
    if at_once > slots && responses > (1.0 + TELLING_WAIT) * case.durations().map(|time| time as f64).sum::<f64>() {
        say(
            format!(
                "up to {} queries ran at once, but today's fleet has {}, so it replays slower than it really ran",
                count(at_once),
                counted(slots, "slot", "slots")
            ),
            "Check the argument vms, and set slots in wisedb.vm_types to the queries that one VM runs well at once.",
        );
    }
    if vm_type.lead_time() == 0 {
        say(
            format!("VM type {} starts in no time, which flatters wisedb and the autoscaler", quoted(&vm_type.name)),
            "Set its boot_time and warm_up in wisedb.vm_types, or have wisedb-provisioner calibrate measure them.",
        );
    }
    if vm_type.slowdown > 1.0 {
        say(
            format!(
                "every duration is multiplied by the VM type's slowdown of {}, under all policies",
                vm_type.slowdown
            ),
            "",
        );
    }
}
