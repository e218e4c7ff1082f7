//! The report's chart of a plan: a row for each set of identical VMs, with a lane in it for each slot.

use std::cmp::Reverse;

use super::charts::{LABELS, PLOT, colour, count, escape, label, line, rect, svg, text};
use crate::problem::duration::{self, DAY, HOUR, MINUTE};
use crate::problem::price::overrun;
use crate::problem::{Instance, Micros, Plan, SECOND, Vm, VmType, WholeVm, whole_vms};

const MOST_ROWS: usize = 40;
/// Rows are left out once the chart has this many lanes, which keeps the page light.
const MOST_LANES: u64 = 320;
/// Runs of equal queries are drawn one by one only while each is this wide, in pixels.
const NARROWEST_BAR: f64 = 6.0;
/// A lane is tall enough for a name, until its row would be taller than the next.
const NAMED_LANE: f64 = 14.0;
const TALLEST_ROW: f64 = 8.0 * NAMED_LANE;
const ROW_GAP: f64 = 4.0;
const TOP: f64 = 24.0;

/// A kind as the chart shows it.
pub struct Legend<'a> {
    pub template: usize,
    pub name: &'a str,
    pub deadline: Micros,
}

struct Chart<'a> {
    instance: &'a Instance,
    kinds: &'a [Legend<'a>],
    span: Micros,
    out: String,
}

/// The VMs to draw: all, or else the commonest, and the one that ends last.
fn shown<'a, 'b>(instance: &Instance, all: &'a [(WholeVm<'b>, u64)]) -> Vec<&'a (WholeVm<'b>, u64)> {
    let mut rows: Vec<&(WholeVm, u64)> = all.iter().collect();
    rows.sort_by_key(|(_, alike)| Reverse(*alike));
    let widest = rows.iter().map(|(whole_vm, _)| instance.slots(whole_vm.vm_type)).max().unwrap_or(1);
    let most = ((MOST_LANES / widest) as usize).clamp(2, MOST_ROWS);
    if let Some(last) = (0..rows.len()).max_by_key(|&row| rows[row].0.end).filter(|&last| last >= most) {
        rows.swap(last, most - 1);
    }
    rows.truncate(most);
    rows
}

/// `deadline` is drawn if all queries share it.
pub fn gantt(instance: &Instance, terms: &[VmType], plan: &Plan, kinds: &[Legend], deadline: Option<Micros>) -> String {
    let all = whole_vms(instance, plan);
    let rows = shown(instance, &all);
    let makespan = rows.iter().map(|(whole_vm, _)| whole_vm.end).max().unwrap_or(SECOND);
    let deadline = deadline.filter(|&deadline| deadline / 4 <= makespan);
    let least_height = if rows.len() > 12 { 16.0 } else { 26.0 };
    let height =
        |whole_vm: &WholeVm| (NAMED_LANE * instance.slots(whole_vm.vm_type) as f64).clamp(least_height, TALLEST_ROW);
    let bottom = TOP + rows.iter().map(|(whole_vm, _)| height(whole_vm) + ROW_GAP).sum::<f64>();

    let mut chart = Chart { instance, kinds, span: makespan.max(deadline.unwrap_or(0)), out: String::new() };
    chart.grid(bottom);
    let mut y = TOP + ROW_GAP / 2.0;
    for (whole_vm, alike) in &rows {
        chart.row(whole_vm, *alike, &terms[whole_vm.vm_type], y, height(whole_vm));
        y += height(whole_vm) + ROW_GAP;
    }
    if let Some(deadline) = deadline {
        let x = chart.x(deadline);
        line(&mut chart.out, [x, TOP - 6.0, x, bottom], "deadline");
        text(&mut chart.out, x, TOP - 10.0, "end alert", &format!("deadline {}", duration::format(deadline)));
    }
    let hidden = all.iter().map(|(_, alike)| alike).sum::<u64>() - rows.iter().map(|(_, alike)| alike).sum::<u64>();
    if hidden > 0 {
        let patterns = count((all.len() - rows.len()) as u64);
        let note = format!("Not drawn: {} more VMs, in {patterns} rarer patterns.", count(hidden));
        text(&mut chart.out, LABELS, bottom + 38.0, "faint", &note);
    }
    svg(bottom + if hidden > 0 { 46.0 } else { 24.0 }, "Which queries run on which VMs, over time", &chart.out)
}

impl Chart<'_> {
    fn x(&self, time: Micros) -> f64 {
        LABELS + (PLOT + 100.0) * time as f64 / self.span as f64
    }

    fn grid(&mut self, bottom: f64) {
        let steps = [1, 1000, SECOND, MINUTE, HOUR, DAY, 1000 * DAY]
            .into_iter()
            .flat_map(|unit| [1, 2, 5, 10, 20, 50, 100, 200].map(|times| unit * times));
        let is_round = |step: &Micros| [MINUTE, HOUR, DAY].iter().all(|unit| step < unit || step % unit == 0);
        let step = steps.filter(is_round).filter(|step| self.span / step < 9).min().unwrap_or(self.span);
        for tick in (0..=self.span / step).map(|index| index * step) {
            let x = self.x(tick);
            line(&mut self.out, [x, TOP, x, bottom], "grid");
            text(&mut self.out, x, bottom + 16.0, "middle faint", &duration::format(tick));
        }
    }

    fn row(&mut self, whole_vm: &WholeVm, alike: u64, terms: &VmType, y: f64, height: f64) {
        let name = format!("{} × {}", count(alike), label(&terms.name, 18));
        text(&mut self.out, LABELS - 10.0, y + height / 2.0 + 4.0, "end", &name);
        let paid_for = if terms.slots > 1 { whole_vm.end } else { 0 };
        for (from, to, class, title) in [
            (0, paid_for, "vacant", "paid for, and not in use"),
            (0, terms.boot_time, "boot", "booting"),
            (terms.boot_time, terms.lead_time(), "warm-up", "warming up"),
        ] {
            if to > from {
                let place = [self.x(from), y, self.x(to) - self.x(from), height];
                rect(&mut self.out, place, &format!(r#"class="{class}""#), title);
            }
        }
        let (lane, mut y) = (height / f64::from(terms.slots), y);
        for &(slot, copies) in &whole_vm.slots {
            // Equal slots that are too thin to tell apart are drawn as one.
            let together = if lane < NARROWEST_BAR { copies } else { 1 };
            for _ in 0..copies / together {
                self.lane(slot, y, lane * together as f64);
                y += lane * together as f64;
            }
        }
    }

    fn lane(&mut self, slot: &Vm, y: f64, height: f64) {
        let mut drawn_to = f64::MIN;
        for (run, start, latency) in slot.timed(self.instance) {
            let kind = &self.kinds[run.kind];
            let late = overrun(start, latency, run.count, kind.deadline).0;
            let at_once = if self.x(latency) - self.x(0) >= NARROWEST_BAR { 1 } else { run.count };
            for (first, last, mark) in [(0, run.count - late, ""), (run.count - late, run.count, r#" class="late""#)] {
                for from in (first..last).step_by(at_once as usize) {
                    let queries = at_once.min(last - from);
                    let (begins, ends) =
                        (start + latency * from as Micros, start + latency * (from + queries) as Micros);
                    // Thousands of distinct slivers would only make the page heavy.
                    if self.x(ends) - drawn_to < 0.5 {
                        continue;
                    }
                    let left = if self.x(begins) - drawn_to < 1.0 { drawn_to } else { self.x(begins) };
                    drawn_to = self.x(ends);
                    let name =
                        if queries > 1 { format!("{} × {}", count(queries), kind.name) } else { kind.name.into() };
                    let title =
                        format!("{}: {} to {}", label(&name, 80), duration::format(begins), duration::format(ends));
                    let fill = format!(r#"fill="{}"{mark}"#, colour(kind.template));
                    rect(&mut self.out, [left, y, drawn_to - left, height], &fill, &title);
                    if height >= NAMED_LANE && drawn_to - left >= 7.0 * name.chars().count() as f64 + 6.0 {
                        text(&mut self.out, (left + drawn_to) / 2.0, y + height / 2.0 + 4.0, "middle", &escape(&name));
                    }
                }
            }
        }
    }
}
