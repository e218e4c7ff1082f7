//! A comparison in plain words.

use super::Case;
use super::compare::{Comparison, Policy, Row};
use super::remarks::Remarks;
use crate::advise::charts::{counted, money};
use crate::problem::duration;
use crate::simulate::Setting;
use crate::simulate::rivals::{Step, Thresholds};

/// A replay cannot be trusted to a smaller share of the cost than this.
const LEAST_SAVING: f64 = 0.01;

pub fn description(policy: Policy) -> String {
    match policy {
        Policy::Current { vms } => format!("today's fleet of {}", counted(vms as u64, "VM", "VMs")),
        Policy::Fixed { vms } => format!("a fixed fleet of {}", counted(vms as u64, "VM", "VMs")),
        Policy::Threshold(thresholds) => format!("an autoscaler that {}", autoscaling(thresholds)),
        Policy::Timetable(Setting { thresholds, timetable }) => format!(
            "a timetable for {}, under an autoscaler that {}",
            timetable.map_or("no day", |timetable| timetable.fold.words()),
            autoscaling(thresholds)
        ),
        Policy::Wisedb => "wisedb".into(),
        Policy::Apart => "wisedb with a fleet for each class".into(),
    }
}

fn autoscaling(Thresholds { queue_length, step, idle, min_vms }: Thresholds) -> String {
    let adds = match (step, queue_length) {
        (Step::Slot, 1) => "a slot for each waiting query".into(),
        (Step::Slot, _) => format!("a slot for every {queue_length} waiting queries"),
        (Step::Vm, _) => {
            format!("a VM when {} for each of its slots", counted(queue_length as u64, "query waits", "queries wait"))
        }
    };
    let keeps =
        if min_vms > 0 { format!("keeps at least {}, ", counted(min_vms as u64, "VM", "VMs")) } else { String::new() };
    format!("{keeps}adds {adds} and drops a VM that has been idle for {}", duration::format(idle))
}

/// What wisedb would save, whether something simpler would do as well, and any reason to doubt that.
pub fn verdict(case: &Case, comparison: &Comparison, remarks: &Remarks) -> String {
    let Comparison { current, fixed, threshold, timetable, wisedb, .. } = comparison;
    let monthly = |cost: f64| money(case.monthly(cost));
    let (ours, today) = (wisedb.price.total(), current.price.total());
    let costs = format!(
        "it would cost {} a month, against {} for {}",
        monthly(ours),
        monthly(today),
        description(current.policy)
    );
    let mut sentences = Vec::new();
    if !is_cheaper(wisedb, current) {
        sentences.push(format!("wisedb would save nothing: {costs}."));
    } else if is_later(wisedb, current) {
        sentences.push(format!("wisedb would save nothing unless queries may be later than today: {costs}."));
    } else {
        let share = 100.0 * (1.0 - ours / today);
        sentences.push(format!("wisedb would save {} a month, or {}%: {costs}.", monthly(today - ours), share.floor()));
        if wisedb.price.rental >= current.price.rental {
            sentences.push("All of that is penalty that it avoids, as its rent is no lower.".into());
        } else if current.price.penalty - wisedb.price.penalty > LEAST_SAVING * today {
            let rent = monthly(current.price.rental - wisedb.price.rental);
            sentences.push(format!("Of that saving, {rent} is rent and the rest is penalty that it avoids."));
        }
    }
    sentences.extend(
        match (wisedb.price.goal_met(), current.price.goal_met()) {
            (true, true) => None,
            (true, false) => Some("It would meet the goal, which today's fleet misses."),
            (false, true) => Some("It would miss the goal, which today's fleet meets."),
            (false, false) => Some("Both would miss the goal."),
        }
        .map(String::from),
    );
    if is_cheaper(wisedb, current) {
        let [ours, today] = [wisedb, current].map(|row| duration::roughly(row.summary.mean_response));
        let today = if ours == today { "as it is today".into() } else { format!("against {today} today") };
        sentences.push(format!("The mean response time would be {ours}, {today}."));
    }
    let is_as_good = |rival: &&Row| !is_cheaper(wisedb, rival) && !is_later(rival, wisedb);
    let rivals =
        [fixed, threshold, timetable].into_iter().filter(|rival| is_cheaper(rival, current)).filter(is_as_good);
    if let Some(rival) = rivals.min_by(|a, b| a.price.total().total_cmp(&b.price.total())) {
        let cost = monthly(rival.price.total());
        let miss = if rival.price.goal_met() { "" } else { " and miss the goal" };
        let name = short_name(rival.policy);
        sentences.push(format!("It would save nothing over {name}, which would cost {cost} a month{miss}."));
    }
    sentences.extend(comparison.apart.as_ref().map(|apart| sharing(case, wisedb, apart)));
    sentences.extend(once_learned(comparison));
    if !remarks.doubts.is_empty() {
        sentences.push(format!("Take care: {}.", remarks.doubts.join("; ")));
    }
    sentences.join(" ")
}

fn sharing(case: &Case, shared: &Row, apart: &Row) -> String {
    let (ours, theirs) = (shared.price.total(), apart.price.total());
    let against = format!("a fleet for each, which would cost {} a month", money(case.monthly(theirs)));
    if !is_cheaper(shared, apart) {
        return format!("One fleet for all the classes saves nothing against {against}.");
    }
    let (saving, share) = (money(case.monthly(theirs - ours)), (100.0 * (1.0 - ours / theirs)).floor());
    format!("One fleet for all the classes saves {saving} a month, or {share}%, against {against}.")
}

/// The whole period includes the days on which a rhythm was still unknown, which a model pays for only once. The rest
/// may be no typical part of a month, so it is given only as a share.
fn once_learned(comparison: &Comparison) -> Option<String> {
    let [others @ .., wisedb] = comparison.rows();
    let rivals = others.into_iter().filter(|row| !is_later(row, wisedb) && row.parts[1] > 0.0);
    let best = rivals.min_by(|a, b| a.parts[1].total_cmp(&b.parts[1]))?;
    let change = (100.0 * (wisedb.parts[1] / best.parts[1] - 1.0)).ceil();
    let relation = match change {
        ..0.0 => format!("{}% less than", -change),
        0.0 => "the same as".into(),
        _ => format!("{change}% more than"),
    };
    let rents_ahead = comparison.rhythms.iter().any(|line| line.vms > 0);
    let name = short_name(best.policy);
    rents_ahead.then(|| format!("Once it had learned when the work comes, it would cost {relation} {name}."))
}

fn short_name(policy: Policy) -> String {
    match policy {
        Policy::Threshold(_) => "a tuned autoscaler".into(),
        Policy::Timetable(_) => "a tuned timetable".into(),
        other => description(other),
    }
}

fn is_cheaper(row: &Row, other: &Row) -> bool {
    row.price.total() < (1.0 - LEAST_SAVING) * other.price.total()
}

/// Only under a hard goal, since a penalty is part of the cost.
fn is_later(row: &Row, other: &Row) -> bool {
    row.price.score.violation > other.price.score.violation
}
