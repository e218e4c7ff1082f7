//! The work of one plan: for each class on each VM type, what the coming minutes call for.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use super::analogs::{Chooser, Lookback};
use super::hindsight::Tables;
use super::homes::Homes;
use super::lines::{Line, lines};
use super::memory::{Load, Memory, OLDEST_ARRIVAL, Source};
use super::outlook::{Outlook, notice};
use super::past::Past;
use super::prospect::LATELY;
use super::reserve::Reserve;
use super::setbacks::Setbacks;
use super::terms::Terms;
use super::timetable::{in_hindsight, plan};
use crate::online::state::State;
use crate::problem::calendar::{Calendar, MINUTES_A_DAY, MINUTES_AN_HOUR, Minute, day_of};
use crate::problem::classes::ClassId;
use crate::problem::duration::MINUTE;
use crate::problem::{Control, Micros, Result, VmType};

/// The most minutes that a plan is used for.
pub const LONGEST_PLAN: Minute = MINUTES_AN_HOUR;
/// A plan looks this much further than it is used, so that it sees what a VM at its end is good for.
const LOOK_BEYOND: Minute = 25;

pub type Outlooks = BTreeMap<Source, Outlook>;
pub type Habits = BTreeMap<Source, Habit>;

/// What takes weeks of replays to learn, and so is kept from plan to plan.
#[derive(Clone, Debug, Default)]
pub struct Habit {
    usual: Lookback,
    reserve: Reserve,
    setbacks: Setbacks,
}

/// All that a plan needs.
pub struct Planning {
    memory: Arc<Memory>,
    calendar: Calendar,
    /// By VM type, for no class yet; `None` for one that is no template's home.
    terms: Vec<Option<Terms>>,
    /// Empty if they are to be learned again.
    habits: Habits,
}

impl Planning {
    pub(super) fn new(memory: Arc<Memory>, homes: &Homes, habits: Habits, state: &State) -> Self {
        let estimator = &state.estimator;
        let owned = estimator.vm_types().iter().filter(|vm_type| vm_type.is_owned());
        let owned_slots = owned.filter_map(|vm_type| vm_type.share().max_vms).map(|slots| slots as usize).sum();
        let terms = |(number, vm_type): (usize, &VmType)| {
            let boot_time = state.fleet.pool(number).lead_time();
            homes.includes(number).then(|| Terms {
                vm_type: VmType { boot_time, warm_up: 0, ..vm_type.clone() },
                owned_slots: if vm_type.is_owned() { 0 } else { owned_slots },
                class: ClassId::default(),
                goals: estimator.goals.clone(),
                rates: estimator.ledgers.iter().map(|ledger| ledger.rates_ahead()).collect(),
                patience: estimator.options.patience,
                templates: Terms::templates_of(&estimator.model.catalog, number),
            })
        };
        let terms = estimator.vm_types().iter().enumerate().map(terms).collect();
        Self { memory, calendar: state.agenda.calendar.clone(), terms, habits }
    }

    fn terms_of(&self, (vm_type, class): Source) -> Option<Terms> {
        Some(Terms { class, ..self.terms.get(vm_type)?.clone()? })
    }

    /// Those that anything has arrived for.
    fn sources(&self) -> impl Iterator<Item = (Source, Terms)> {
        let sources = self.memory.sources();
        sources.into_iter().filter_map(|source| Some((source, self.terms_of(source)?)))
    }

    /// The outlooks for this span, with each hour of it planned from what was known at its start.
    pub fn outlooks(&self, span: RangeInclusive<Micros>, control: &Control) -> Result<(Outlooks, Habits)> {
        let last = self.calendar.minute_at(*span.end());
        let first = self.calendar.minute_at(*span.start()).max(last - OLDEST_ARRIVAL);
        let (mut outlooks, mut habits) = (Outlooks::new(), self.habits.clone());
        for (source, terms) in self.sources() {
            let past = Past::new(&self.memory, source.0, &terms, &self.calendar);
            let (until, Habit { usual, reserve, setbacks }) =
                (self.calendar.local(last), habits.entry(source).or_default());
            if past.is_empty() {
                continue;
            }
            let (tables, mut prospects) = (&mut Tables::new(&past, &terms, control), Vec::new());
            if self.habits.is_empty() {
                *usual = Lookback::usual(&past, until);
                *reserve = Reserve::learn(tables, &Chooser::new(&past, *usual, until), until)?;
            }
            reserve.least = setbacks.holding(tables, &Chooser::new(&past, *usual, until), until)?;
            let lead = (notice(terms.vm_type.lead_time()) / MINUTE + 1).min(MINUTES_A_DAY);
            for now in (first..=last).step_by(LONGEST_PLAN as usize) {
                let planned = plan(tables, *usual, now, now - LATELY..now + LONGEST_PLAN + lead + LOOK_BEYOND)?;
                // What the plan before had begun to rent for stands.
                let standing = if now == first { 0 } else { (LATELY + lead) as usize };
                prospects.truncate((now - first) as usize + standing);
                prospects.extend(&planned[standing..]);
            }
            outlooks.insert(source, Outlook::new(self.calendar.time_of(first - LATELY), prospects, reserve.clone()));
        }
        Ok((outlooks, habits))
    }

    /// Tells each outlook of the arrivals so far. Those of its class on any type end a silence.
    pub fn count(&self, outlooks: &mut Outlooks) {
        for (&source, outlook) in outlooks {
            let Some(terms) = self.terms_of(source) else { continue };
            let counts = |minute: Minute, load: &Load| terms.tier(load, self.calendar.time_of(minute)).is_some();
            let came = |at: Micros| {
                let minute = self.calendar.minute_at(at);
                self.memory.loads(source.0, minute).find(|load| counts(minute, load)).map_or(0, |load| load.queries)
            };
            outlook.count(came, self.memory.last_arrival(counts).map(|until| until - self.calendar.zero));
        }
    }

    /// The rhythms in words, as of this time.
    pub fn lines(&self, now: Micros, control: &Control) -> Result<Vec<(Source, Line)>> {
        let (minute, mut calendar, mut all) = (self.calendar.minute_at(now), self.calendar.clone(), Vec::new());
        calendar.holidays.split_off(&day_of(calendar.local(minute)));
        for (source, terms) in self.sources() {
            let pasts = [&calendar, &self.calendar].map(|calendar| Past::new(&self.memory, source.0, &terms, calendar));
            let [tables, dated] = &mut pasts.each_ref().map(|past| Tables::new(past, &terms, control));
            let usual = Lookback::usual(tables.past, calendar.local(minute));
            all.extend(lines(tables, dated, usual, minute)?.into_iter().map(|line| (source, line)));
        }
        Ok(all)
    }

    /// The cheapest floor for each of these local minutes, had their arrivals been known.
    pub fn in_hindsight(&self, source: Source, minutes: Range<Minute>, control: &Control) -> Result<Vec<usize>> {
        let Some(terms) = &self.terms_of(source) else { return Ok(Vec::new()) };
        let past = Past::new(&self.memory, source.0, terms, &self.calendar);
        in_hindsight(&mut Tables::new(&past, terms, control), minutes)
    }
}
