//! What the rhythms expect of one class in one lane in the coming minutes, set against what is really arriving.

use super::prospect::{ABSENT, LATELY, Prospect};
use super::reserve::Reserve;
use super::season::Season;
use super::tally::Holding;
use crate::online::job::Tier;
use crate::problem::duration::{MINUTE, scale};
use crate::problem::{Micros, NEVER, SECOND};

/// While the rhythms account for what has come, the coming arrivals are put at no more than this many times theirs.
const MOST_OVER_EXPECTED: f64 = 2.0;
/// Boots vary, so a VM is requested earlier by this share of its lead time, and by no less than this.
const BOOT_MARGIN: (f64, Micros) = (0.02, 5 * SECOND);
/// VMs wait this many minutes, or a boot if that is less, for work of at least so many expected queries.
const GRACE: usize = 5;
const LEAST_MISSED: f64 = 0.9;
/// Work is taken to use its mean load and this many roots of that.
const SAFETY_ROOTS: f64 = 2.0;

#[derive(Clone, Debug, Default)]
pub struct Outlook {
    start: Micros,
    prospects: Vec<Prospect>,
    reserve: Reserve,
    last_arrival: Option<Micros>,
    /// No minute that begins before this wants a VM, so that a turn need not look.
    first_wanted: Option<Micros>,
}

/// What the outlook asks of a lane at one time.
#[derive(Clone, Copy, Debug)]
pub struct Ahead {
    pub rhythm: Holding,
    /// When that changes.
    pub changes_at: Micros,
    pub reserve: Holding,
    /// Arrivals a microsecond that the next start-up will not exceed.
    pub most_rate: f64,
    /// A backlog of up to this many is one that the rhythms foresaw.
    pub backlog: f64,
    /// The most slots that the work of any minute until a boot from now would fill, and its least urgent tier.
    pub load: (f64, Tier),
}

impl Default for Ahead {
    fn default() -> Self {
        let (rhythm, reserve, backlog, load) = Default::default();
        Self { rhythm, changes_at: NEVER, reserve, most_rate: f64::INFINITY, backlog, load }
    }
}

impl Ahead {
    /// For a scheduler that has only just been loaded. Until its first plan, it neither releases a VM that the plan may
    /// want, nor rents a spare that the plan may rule out.
    pub fn awaited(until: Micros) -> Self {
        let rhythm = Holding { to_keep: usize::MAX, ..Holding::default() };
        Self { rhythm, changes_at: until, most_rate: 0.0, ..Self::default() }
    }

    /// The slots of its VMs that the rhythm's work is likely to use, by the square-root rule of staffing.
    pub fn slots(&self, slots_a_vm: usize) -> usize {
        let (load, _) = self.load;
        ((load + SAFETY_ROOTS * load.sqrt()).ceil() as usize).min(self.rhythm.to_keep.saturating_mul(slots_a_vm))
    }
}

/// How long before it is needed a VM is requested.
pub fn notice(lead_time: Micros) -> Micros {
    lead_time + scale(lead_time, BOOT_MARGIN.0).max(BOOT_MARGIN.1)
}

impl Outlook {
    /// `start` is when the first of them begins.
    pub fn new(start: Micros, prospects: Vec<Prospect>, reserve: Reserve) -> Self {
        if reserve.is_empty() && prospects.iter().all(|prospect| prospect.season == Season::None) {
            return Self::default();
        }
        Self { start, prospects, reserve, ..Self::default() }
    }

    /// Sets the arrivals so far, given those of the minute that begins at each time, and the last of all.
    pub fn count(&mut self, came: impl Fn(Micros) -> u32, last_arrival: Option<Micros>) {
        for (prospect, minute) in self.prospects.iter_mut().zip(0..) {
            prospect.came = came(self.start + minute * MINUTE).into();
        }
        self.last_arrival = last_arrival;
    }

    pub fn arrive(&mut self, at: Micros) {
        if let Some(minute) = self.minute(at) {
            self.prospects[minute].came += 1.0;
            self.last_arrival = self.last_arrival.max(Some(at));
        }
    }

    fn minute(&self, time: Micros) -> Option<usize> {
        usize::try_from((time - self.start).div_euclid(MINUTE)).ok().filter(|&minute| minute < self.prospects.len())
    }

    fn starts(&self, minute: usize) -> Micros {
        self.start + minute as Micros * MINUTE
    }

    /// `start_up` is the idle time that costs as much as starting a VM.
    pub fn ahead(&mut self, lead_time: Micros, start_up: Micros, now: Micros) -> Ahead {
        let Some(present) = self.minute(now) else { return Ahead::default() };
        let came: f64 =
            self.prospects[present.saturating_sub(LATELY as usize)..=present].iter().map(|each| each.came).sum();
        let (prospect, silence) = (self.prospects[present], self.last_arrival.map_or(NEVER, |last| now - last));

        let is_over = silence >= MINUTE && prospect.is_over(came);
        let spell =
            self.prospects[present..].iter().take(LATELY as usize).take_while(|each| is_over && each.vms > 0).count();
        let (mut rhythm, mut changes_at) = self.floor(present + spell, notice(lead_time), now);
        let overdue = self.overdue(present, lead_time);
        if overdue > rhythm.to_keep {
            (rhythm.to_keep, changes_at) = (overdue, changes_at.min(self.starts(present + 1)));
        }
        for vms in [&mut rhythm.to_keep, &mut rhythm.to_rent] {
            *vms = (*vms as f64 * prospect.trust(came)).round() as usize;
        }

        let (minutes, mut most_rate) = ((start_up.max(lead_time) / MINUTE + 1) as usize, f64::INFINITY);
        if prospect.accounts_for(came) {
            let queries: f64 =
                self.prospects.iter().skip(present + spell.max(1)).take(minutes).map(|each| each.queries).sum();
            most_rate = MOST_OVER_EXPECTED * queries / (minutes as Micros * MINUTE) as f64;
        }
        let soon = self.prospects[present..].iter().take((notice(lead_time) / MINUTE) as usize + 2);
        Ahead {
            rhythm,
            changes_at,
            reserve: self.reserve.holding(came, silence / MINUTE),
            most_rate,
            backlog: prospect.peak,
            load: soon.fold((0.0, 0), |(load, tier), each| (each.load.max(load), each.tier.max(tier))),
        }
    }

    /// When more than this many VMs will next be requested, as far as the plan goes.
    pub fn exceeds_at(&self, vms: usize, notice: Micros, now: Micros) -> Micros {
        let larger = self.prospects.iter().enumerate().filter(|(_, prospect)| prospect.vms > vms);
        let mut requests =
            larger.map(|(minute, each)| self.starts(minute) + Micros::from(each.second) * SECOND - notice);
        requests.find(|&at| at > now).unwrap_or(NEVER)
    }

    /// The VMs of work that was due just now and has mostly not come. Even work that was always punctual may be late.
    fn overdue(&self, present: usize, lead_time: Micros) -> usize {
        let grace = GRACE.min((lead_time / MINUTE + 1) as usize);
        let since = |minutes: usize| self.prospects[present.saturating_sub(minutes)..=present].iter();
        let (due, came): (f64, f64) =
            (since(grace).map(|each| each.queries).sum(), since(2 * grace).map(|each| each.came).sum());
        let is_missed = due >= LEAST_MISSED && came < ABSENT * due;
        if is_missed { since(grace).map(|each| each.vms).max().unwrap_or(0) } else { 0 }
    }

    /// What the minutes from `first` on ask for now, and when that changes.
    fn floor(&mut self, first: usize, notice: Micros, now: Micros) -> (Holding, Micros) {
        let (ready, mut holding) = (now + notice, Holding::default());
        if self.first_wanted.is_none_or(|wanted| wanted < now) {
            let wanted = (first..self.prospects.len()).find(|&minute| self.prospects[minute].vms > 0);
            self.first_wanted = Some(wanted.map_or(NEVER, |minute| self.starts(minute)));
        }
        if let Some(wanted) = self.first_wanted.filter(|&wanted| wanted > ready) {
            return (holding, if wanted == NEVER { NEVER } else { wanted - notice });
        }
        let next_minute = |time: Micros| time + MINUTE - (time - self.start).rem_euclid(MINUTE);
        let mut changes_at = next_minute(now).min(next_minute(ready) - notice);
        let mut before = first.checked_sub(1).map_or(0, |minute| self.prospects[minute].vms);
        for (minute, &Prospect { vms, second, costs, .. }) in self.prospects.iter().enumerate().skip(first) {
            let begins = self.starts(minute) + if vms > before { Micros::from(second) * SECOND } else { 0 };
            if begins > ready {
                changes_at = changes_at.min(begins - notice);
                break;
            }
            if vms > holding.to_keep {
                (holding.to_keep, holding.costs) = (vms, costs);
            }
            // A VM that would be ready after its spell is over is of use only if that spell is still to begin.
            if self.starts(minute + 1) > ready || (vms > before && begins >= now) {
                holding.to_rent = holding.to_rent.max(vms);
            }
            before = vms;
        }
        (holding, changes_at)
    }
}
