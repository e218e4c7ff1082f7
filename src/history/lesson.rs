//! A history as a model's rhythms would have remembered it, had its queries been queued.

use super::past::{Past, estimate};
use crate::advise::charts::counted;
use crate::online::rhythm::{Homes, Memory};
use crate::problem::calendar::Calendar;
use crate::problem::classes::{ClassId, NO_CLASS};
use crate::problem::duration::{self, DAY, HOUR, MINUTE, scale};
use crate::problem::error::Warning;
use crate::problem::limits::LONGEST_DURATION;
use crate::problem::{Catalog, Error, Goals, Kind, Micros, Result, SECOND, Template};

/// No more of a history than its last months could be remembered.
const LONGEST: Micros = 124 * DAY;
/// A history that ended longer ago than this may teach rhythms that have since stopped.
const STALE: Micros = 7 * DAY;

pub struct Lesson {
    memory: Memory,
    queries: u64,
    remarks: Vec<Warning>,
}

/// Statements that are shorter than this on average would not have been queued.
pub fn least_duration(catalog: &Catalog) -> Micros {
    catalog.templates.iter().map(Template::fastest).fold(SECOND, |least, latency| least.min(latency / 2))
}

impl Lesson {
    /// `now` is since 1970.
    pub fn new(past: &Past, catalog: &Catalog, goals: &Goals, now: Micros) -> Result<Self> {
        let starts = past.runs().map(|run| run.start).filter(|start| (now - LONGEST_DURATION..=now).contains(start));
        let (Some(first), Some(last)) = (starts.clone().min(), starts.max()) else { return Err(nothing_in(past, now)) };
        let (first, homes) = (first.max(last - LONGEST), Homes::new(catalog));
        let mut lesson = Self { memory: Memory::default(), queries: 0, remarks: Vec::new() };
        // Trivial statements show that the log went on.
        let watched = (past.from.clamp(last - LONGEST, first), past.until.min(now).clamp(last, last + STALE));
        lesson.memory.watch(watched.0.div_euclid(MINUTE)..=watched.1.div_euclid(MINUTE));
        let classes: Vec<Option<ClassId>> =
            [Some(NO_CLASS)].into_iter().chain(past.classes.iter().map(|name| goals.class(name))).collect();
        let (mut unknown, mut classless) = (0, 0);
        for template in &past.templates {
            // The model's latencies are those of its VMs, where the history's may be another machine's.
            let (mean, _) = estimate(template.runs.iter());
            let known = catalog.template(&template.name).ok().map(Kind::of_template);
            let (home, factor) = known
                .map_or((homes.main(), 1.0), |kind| (homes.of(kind), homes.work(kind, catalog) as f64 / mean as f64));
            for run in template.runs.iter().filter(|run| (first..=last).contains(&run.start)) {
                let class = classes[usize::from(run.class)];
                classless += u64::from(class.is_none() && goals.has_classes());
                lesson.memory.arrive(home, class.unwrap_or(NO_CLASS), run.start, scale(run.duration, factor));
                (lesson.queries, unknown) = (lesson.queries + 1, unknown + u64::from(known.is_none()));
            }
        }

        let outside = past.runs().filter(|run| run.start > now).count() as u64;
        let ancient = past.runs().filter(|run| run.start < first).count() as u64;
        lesson.remark(ancient, "left out, as they are months older than the rest", "Check the column at.");
        let trivial = format!("left out, as their templates take under {}", duration::format(past.min_duration));
        lesson.remark(past.unusable_rows, "left out, as they lack a start or a duration", "Look for NULLs.");
        lesson.remark(outside, "left out, as they start in the future", "Check the time zone of the column at.");
        lesson.remark(past.trivial_runs, &trivial, "Such statements are best run where they are.");
        let hint = "If they will not be queued for this model, leave them out with a view, and teach it again.";
        lesson.remark(unknown, "counted, although they match no template of the model", hint);
        let hint = "Add the class to wisedb.classes, and teach it again.";
        lesson.remark(classless, "counted as of no class, as the model lacks theirs", hint);
        if now - watched.1 > STALE {
            let message = format!("the history ended {} days ago", (now - watched.1) / DAY);
            lesson
                .remarks
                .push(Warning { message, hint: "Its rhythms are followed until they are seen to have stopped." });
        }
        Ok(lesson)
    }

    fn remark(&mut self, rows: u64, what: &str, hint: &'static str) {
        if rows > 0 {
            self.remarks.push(Warning { message: format!("{}: {what}", counted(rows, "row", "rows")), hint });
        }
    }

    /// It replaces what was remembered of its own period. Returns how many of its queries are kept.
    pub fn teach(mut self, memory: &mut Memory, calendar: &Calendar) -> (u64, Vec<Warning>) {
        let taught = self.memory.clone();
        memory.overwrite_with(std::mem::take(&mut self.memory));
        memory.trim(calendar);
        let kept = taught.hours.iter().filter(|(number, _)| memory.hours.contains_key(number));
        let kept: u64 =
            kept.flat_map(|(_, hour)| hour.loads.iter().flatten()).map(|load| u64::from(load.queries)).sum();
        let hint = "A model remembers its last four weeks, and the starts and ends of three months.";
        self.remark(self.queries - kept, "left out, as they are older than a model remembers", hint);
        (kept, self.remarks)
    }
}

fn nothing_in(past: &Past, now: Micros) -> Error {
    if past.runs().any(|run| run.start > now) {
        Error::invalid("the history's rows start in the future", "Give the times at which queries have really run.")
    } else if past.runs().next().is_some() {
        let message = format!("no row of the history starts in the last {} days", LONGEST_DURATION / (24 * HOUR));
        Error::invalid(message, "Give the times at which queries have really run.")
    } else if past.trivial_runs > 0 {
        let message = format!("every statement of the history takes under {}", duration::format(past.min_duration));
        Error::invalid(message, "Give the history of the queries that the model is for.")
    } else {
        let hint = "Fill it from wisedb.read_log, or from your own record of past runs.";
        Error::invalid("the history has no row with a start and a duration", hint)
    }
}
