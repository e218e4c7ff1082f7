//! What a reader must know before trusting a comparison: what was left out, and what was assumed.

use super::past::{FEWEST_RUNS, PastTemplate};
use super::replay::{judge, most_at_once};
use super::{Case, fixed};
use crate::advise::charts::{count, counted};
use crate::problem::Micros;
use crate::problem::classes::NO_CLASS;
use crate::problem::duration::{self, DAY, HOUR};
use crate::problem::error::{Warning, quoted};

/// A nightly job spans this much in two nights, and a day's log lacks only its quiet hours.
const SHORT_PERIOD: Micros = 20 * HOUR;
/// Longer than a long weekend.
const LONG_SILENCE: Micros = 4 * DAY;
/// A replay misleads if it adds more than this share to the response times or to the costs.
const TELLING_ERROR: f64 = 0.1;
/// Beyond this share of the running time, today's machines mostly do work that the replay leaves out.
const MOSTLY_TRIVIAL: f64 = 0.5;

#[derive(Default)]
pub struct Remarks {
    pub all: Vec<Warning>,
    /// The messages among them that could overturn the verdict, which therefore repeats them.
    pub doubts: Vec<String>,
}

impl Remarks {
    fn note(&mut self, message: String, hint: &'static str) {
        self.all.push(Warning { message, hint });
    }

    fn doubt(&mut self, message: String, hint: &'static str) {
        self.doubts.push(message.clone());
        self.note(message, hint);
    }
}

pub fn remarks(case: &Case) -> Remarks {
    let mut remarks = Remarks::default();
    about_the_queries(case, &mut remarks);
    about_the_period(case, &mut remarks);
    about_the_goal(case, &mut remarks);
    about_the_machines(case, &mut remarks);
    remarks
}

fn about_the_queries(case: &Case, remarks: &mut Remarks) {
    let (past, queries) = (&case.past, case.arrivals.len() as u64);
    let templates = counted(past.templates.len() as u64, "template", "templates");
    remarks.note(
        format!("the history has {} queries of {templates}, over {}", count(queries), duration::roughly(past.period())),
        "",
    );

    let shortest = duration::format(past.min_duration);
    if past.trivial_runs == 0 {
        remarks.note(format!("no trivial statements were left out, as every template takes {shortest} or more"), "");
    } else {
        let replayed_seconds: f64 = past.templates.iter().map(PastTemplate::seconds).sum();
        let share = past.trivial_seconds / (past.trivial_seconds + replayed_seconds);
        remarks.note(
            format!(
                "left out {}, whose templates take under {shortest}: {:.1}% of the statements and {:.1}% of the \
                 running time",
                counted(past.trivial_runs, "trivial statement", "trivial statements"),
                100.0 * past.trivial_runs as f64 / (past.trivial_runs + queries) as f64,
                100.0 * share
            ),
            "They still need a database that is always up, such as your primary. Its cost is in none of these figures.",
        );
        if share > MOSTLY_TRIVIAL {
            remarks.doubt(
                "most of the running time was left out as trivial, and today's machines may be needed for it".into(),
                "A template is trivial if its mean is short, even if a few of its runs are long. To replay more, \
                 lower min_duration.",
            );
        }
    }
    if past.unusable_rows > 0 {
        let rows = counted(past.unusable_rows, "row", "rows");
        let cause = "that pg_cron marks as failed, or whose start or duration is NULL, negative or out of range";
        remarks.note(format!("left out {rows} {cause}"), "");
    }
    if case.pooled_runs > 0 {
        let queries = counted(case.pooled_runs as u64, "query", "queries");
        remarks.note(
            format!(
                "wisedb is told one shared mean for {queries}, whose templates have under {FEWEST_RUNS} runs or \
                 take little of the time"
            ),
            "",
        );
    }
}

fn about_the_period(case: &Case, remarks: &mut Remarks) {
    let period = case.past.period();
    let (first, last) = (case.arrivals[0].at, case.arrivals[case.arrivals.len() - 1].at);
    let longest_gap = case.arrivals.windows(2).map(|pair| pair[1].at - pair[0].at).max().unwrap_or(0);
    let silence = longest_gap.max(first).max(period - last);
    // Seven nights of work span six days, as nothing marks the quiet day that follows the last.
    let missing_gap = longest_gap - (first + period - last);
    if period < SHORT_PERIOD {
        remarks.doubt(
            format!("the cost a month supposes that these {} repeat around the clock", duration::roughly(period)),
            "Give a history of at least a week, so that it has your quiet hours too.",
        );
    } else if silence > LONG_SILENCE {
        remarks.doubt(
            format!("no replayed query started for {}", duration::roughly(silence)),
            "If part of the history is missing there, or a row has a wrong date, the saving is overstated.",
        );
    } else if missing_gap as f64 > TELLING_ERROR * period as f64 {
        remarks.note(
            format!(
                "the history lacks the quiet time after its last query, so a month of wisedb or the autoscaler may \
                 be overpriced by up to {:.0}%",
                100.0 * missing_gap as f64 / period as f64
            ),
            "A longer history makes that error smaller.",
        );
    }
}

fn about_the_goal(case: &Case, remarks: &mut Remarks) {
    if case.is_goal_assumed && case.past.runs().any(|run| run.class == NO_CLASS) {
        remarks.note(
            format!("no goal was given, so the goal is \"{}\"", case.goal),
            "That is twice the time within which 95% of the queries ran, plus a boot. Pass a goal to use your own.",
        );
    }
    if let Some(name) = case.absent_from_goal.first() {
        remarks.note(
            format!("the goal gives template {} a deadline, but no query of it is replayed", quoted(name)),
            "wisedb.find_templates lists the names that the history has.",
        );
    }
    for row in &case.classes {
        let during = row.during.as_ref().map_or(String::new(), |window| format!(" during {}", window.text));
        let is_given = !case.is_goal_assumed || case.past.class_goals.contains(row);
        let hint =
            "That is assumed from its runs. Give the history a column goal, or the class a row in wisedb.classes.";
        remarks.note(
            format!("class {} has the goal \"{}\"{during}", quoted(&row.class), row.goal),
            if is_given { "" } else { hint },
        );
    }
    let is_met_after = |wait: Micros| {
        let responses: Vec<Micros> = case.durations().map(|time| wait + time).collect();
        judge(&case.catalog, &case.goals(), &case.arrivals, &responses).goal_met()
    };
    if !is_met_after(0) {
        remarks.note(
            "no fleet can meet the goal, because queries take too long even if they never wait".into(),
            "Loosen the goal, or use a percentile goal, which lets the slowest queries be late.",
        );
    } else if !is_met_after(case.vm_type().lead_time()) {
        remarks.note(
            "the goal leaves queries no time to wait for a new VM, so only spare VMs can meet it".into(),
            "Machines that start on demand save most if the goal allows for their boot and warm-up.",
        );
    }
}

fn about_the_machines(case: &Case, remarks: &mut Remarks) {
    let vm_type = case.vm_type();
    let at_once = most_at_once(case.past.runs().map(|run| (run.start, run.start + run.duration)));
    let slots = case.current_vms as u64 * u64::from(vm_type.slots);
    let responses: f64 = fixed::replay(case, case.current_vms, 0).responses.iter().map(|&time| time as f64).sum();
    if at_once > slots && responses > (1.0 + TELLING_ERROR) * case.durations().map(|time| time as f64).sum::<f64>() {
        remarks.doubt(
            format!(
                "up to {} queries ran at once, but today's fleet has {}, so it replays slower than it really ran",
                count(at_once),
                counted(slots, "slot", "slots")
            ),
            "Check the argument vms, and set slots in wisedb.vm_types to the queries that one VM runs well at once.",
        );
    }
    if vm_type.lead_time() == 0 {
        remarks.doubt(
            format!("VM type {} starts in no time, which flatters wisedb and the autoscaler", quoted(&vm_type.name)),
            "Set its boot_time and warm_up in wisedb.vm_types, or have wisedb-provisioner calibrate measure them.",
        );
    }
    if vm_type.slowdown > 1.0 {
        remarks.note(
            format!(
                "every duration is multiplied by the VM type's slowdown of {}, under all policies",
                vm_type.slowdown
            ),
            "",
        );
    }
}
