//! Which earlier minutes a coming one will be like.
//!
//! Each [`Season`] offers two sets of analogs: many, which are precise, and the last three, which follow a change. The
//! choice among them is by backtest: each is asked what it would have forecast for the last few moments that any season
//! thinks like this one, which are the same minute of the last hours, days, weeks and months. So a burst on Mondays is
//! explained only by the weekly season, and a new hourly one only by the last three hours.
//!
//! So few moments are a noisy test. The season that best forecast the whole of the last week therefore stands unless
//! another is clearly better at this time of day, and where no season beats chance, none is used.

use super::past::Past;
use super::period::short_period;
use super::season::{MonthDay, Season};
use crate::problem::calendar::{MINUTES_A_DAY, MINUTES_A_WEEK, MINUTES_AN_HOUR, Minute, day_of};

/// Analogs are chosen for this many minutes at a time.
pub const CELL: Minute = 15;
/// Forecasts are judged on the arrivals within each of these of a minute: one sees a burst, the other a gentle swell.
const REACHES: [Minute; 2] = [CELL / 2, 30];
/// A burst that moves by less than this from day to day is the same burst.
pub const JITTER: Minute = 20;
/// Work is foreseen if at least this share of it is expected.
const FORESEEN: f64 = 0.6;
/// The analogs of a season that has not changed, and those of one that has.
const MANY: usize = 20;
const FEW: usize = 3;
/// The minutes after the latest analogs that are still like them.
const NEAR: Minute = FEW as Minute * MINUTES_AN_HOUR;
/// What comes in no more than this share of the analogs is no rhythm, and is left to the reserve.
const FREAK_ANALOGS: f64 = 0.25;
/// With no season, the analogs are this far apart, which goes through every minute of the hour and hour of the day.
const ODD_GAP: Minute = 67;
/// The moments of the last week on which the usual season is chosen, and how far apart they are.
const WEEK_MOMENTS: (Minute, Minute) = (240, 43);
/// To displace the usual season at one time of day, another must cut the error by this share and this amount. An
/// error is a squared difference of roots, in which chance is about 0.25 for each count.
const LOCAL_GAIN: (f64, f64) = (0.35, 1.0);
/// The same for a season to become the usual one.
const WEEK_GAIN: (f64, f64) = (0.1, 3.0);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lookback {
    pub season: Season,
    depth: usize,
}

/// An earlier minute, as how long before it was, and its share in a forecast.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Analog {
    pub lag: Minute,
    pub weight: f64,
}

/// Chooses from what was known before `until`. All minutes are local.
pub struct Chooser<'a> {
    past: &'a Past<'a>,
    until: Minute,
    /// The periods of up to an hour that are tried.
    periods: Vec<Minute>,
    usual: Lookback,
}

fn many(season: Season) -> Lookback {
    Lookback { season, depth: MANY }
}

fn few(season: Season) -> Lookback {
    Lookback { season, depth: FEW }
}

impl Default for Lookback {
    fn default() -> Self {
        many(Season::None)
    }
}

impl Lookback {
    /// The one that best forecast the last week before `until`.
    pub fn usual(past: &Past, until: Minute) -> Self {
        let Some(last) = past.last_watched_before(until - REACHES[1]) else { return Self::default() };
        let moments = (0..WEEK_MOMENTS.0).map(|ago| last - ago * WEEK_MOMENTS.1).filter(|&at| past.is_watched(at));
        let seasons = [Season::Every(MINUTES_AN_HOUR), Season::Daily, Season::Workweek, Season::Weekly];
        let chooser = Chooser { past, until, periods: Vec::new(), usual: Self::default() };
        let best = chooser.best(&seasons, &moments.collect::<Vec<_>>(), WEEK_GAIN);
        if best.season == Season::None { Self::default() } else { best }
    }
}

impl<'a> Chooser<'a> {
    pub fn new(past: &'a Past<'a>, usual: Lookback, until: Minute) -> Self {
        let short = short_period(past, until);
        // A backtest cannot see a period that is shorter than a cell.
        let unseen = short.filter(|&period| period < CELL && matches!(usual.season, Season::None | Season::Every(_)));
        let usual = unseen.map_or(usual, |period| many(Season::Every(period)));
        Self { past, until, periods: short.into_iter().chain([MINUTES_AN_HOUR]).collect(), usual }
    }

    /// The period that it follows as a rule, if that is shorter than a cell.
    pub fn unseen_period(&self) -> Option<Minute> {
        self.periods.iter().copied().find(|&period| period < CELL)
    }

    /// The season of the cell that holds a minute, and its analogs. There are none if it has no rhythm.
    pub fn choose(&self, minute: Minute) -> (Season, Vec<Analog>) {
        let middle = minute - minute.rem_euclid(CELL) + CELL / 2;
        let (day, calendar) = (day_of(middle), self.past.calendar);
        if !calendar.holidays.contains(&day) {
            return self.choose_for(middle, 0);
        }
        // A holiday has what comes on every day, so it is taken for the quietest day of a week.
        let ordinary = (day..).filter(|day| !calendar.holidays.contains(day)).take(7);
        let choices = ordinary.map(|other| self.choose_for(middle, (other - day) * MINUTES_A_DAY));
        let queries = |(_, analogs): &(Season, Vec<Analog>)| self.forecast(middle, analogs);
        choices.min_by(|a, b| queries(a).total_cmp(&queries(b))).unwrap_or((Season::None, Vec::new()))
    }

    /// Whether a rhythm accounts for the arrivals of a past cell: either it did then, or it would on its next weekday.
    pub fn foresees(&self, start: Minute) -> bool {
        let middle = start + CELL / 2;
        [middle, self.until + (middle - self.until).rem_euclid(MINUTES_A_WEEK)]
            .into_iter()
            .any(|minute| self.forecast(minute, &self.choose(minute).1) >= FORESEEN * self.past.around(middle, JITTER))
    }

    fn forecast(&self, minute: Minute, analogs: &[Analog]) -> f64 {
        analogs.iter().map(|analog| analog.weight * self.past.around(minute - analog.lag, JITTER)).sum()
    }

    /// As if the minute were `later`.
    fn choose_for(&self, minute: Minute, later: Minute) -> (Season, Vec<Analog>) {
        let (target, until) = (minute + later, self.until.min(minute));
        let mut seasons: Vec<Season> = self.periods.iter().copied().map(Season::Every).collect();
        seasons.extend([Season::Daily, Season::Workweek, Season::Weekly]);
        seasons.extend(MonthDay::all_of(day_of(target), self.past.calendar).map(Season::Monthly));
        let moments_of = |seasons: &[Season]| {
            let of_season = |&season: &Season| self.analogs(few(season), target, until - REACHES[1]);
            let mut moments: Vec<Minute> = seasons.iter().flat_map(of_season).collect();
            moments.sort_unstable();
            moments.dedup();
            moments
        };
        let (moments, (short, long)) = (moments_of(&seasons), seasons.split_at(self.periods.len()));
        let mut chosen = self.best(&seasons, &moments, LOCAL_GAIN);
        // The last few hours are a good guide to the next, but to a later day only if they show a change themselves.
        let is_far = target - until > NEAR && short.contains(&chosen.season);
        if is_far && self.best(short, &moments_of(short), LOCAL_GAIN) == self.usual {
            chosen = self.best(long, &moments, LOCAL_GAIN);
        }

        let minutes = self.analogs(chosen, target, until - CELL / 2);
        if chosen.season == Season::None || minutes.len() < 2 {
            return (Season::None, Vec::new());
        }
        // Delay grows as the square of a burst, so this weight makes a freak cost no more than the busiest usual day.
        let counts: Vec<f64> = minutes.iter().map(|&at| self.past.around(at, JITTER)).collect();
        let most = largest_but_freaks(&counts, FREAK_ANALOGS);
        let weight = |count: f64| (if count > most { (most / count).powi(2) } else { 1.0 }) / counts.len() as f64;
        let analogs =
            minutes.iter().zip(&counts).map(|(at, &count)| Analog { lag: minute - at, weight: weight(count) });
        (chosen.season, analogs.collect())
    }

    /// The usual lookback, unless these gain enough on it, each in turn.
    fn best(&self, seasons: &[Season], moments: &[Minute], gain: (f64, f64)) -> Lookback {
        let changing = seasons.iter().filter(|season| !matches!(season, Season::Weekly | Season::Monthly(_)));
        // The last three hours must beat three odd times as recent, or they show only a change of level.
        let level = Some(few(Season::None)).filter(|_| self.usual.season == Season::None);
        let others = seasons.iter().copied().map(many).chain(level).chain(changing.copied().map(few));
        let errors = |lookback: Lookback| moments.iter().map(|&at| self.error(lookback, at)).collect::<Vec<_>>();
        let (mut best, mut least) = (self.usual, errors(self.usual));
        for other in others.filter(|&other| other != self.usual) {
            if least.iter().flatten().sum::<f64>() <= gain.1 {
                break;
            }
            let its = errors(other);
            let pairs = least.iter().zip(&its).filter_map(|(before, after)| before.zip(*after));
            let (before, after) = pairs.fold((0.0, 0.0), |sums, pair| (sums.0 + pair.0, sums.1 + pair.1));
            if after < before * (1.0 - gain.0) - gain.1 {
                (best, least) = (other, its);
            }
        }
        best
    }

    /// How far off a lookback would have been at an earlier minute; `None` if it had nothing to go by.
    fn error(&self, lookback: Lookback, minute: Minute) -> Option<f64> {
        // A month's season is judged at other times by what it would stand beside.
        let is_other_day = |season: Season| !season.are_alike(day_of(minute), day_of(minute), self.past.calendar);
        let lookback = if is_other_day(lookback.season) { self.usual } else { lookback };
        let analogs = self.analogs(lookback, minute, minute - REACHES[1]);
        let (mut error, mut counts) = (0.0, [0.0; MANY]);
        let counts = counts.get_mut(..analogs.len()).filter(|counts| !counts.is_empty())?;
        for reach in REACHES {
            for (count, &at) in counts.iter_mut().zip(&analogs) {
                *count = self.past.around(at, reach);
            }
            let most = second_largest(counts);
            let forecast = counts.iter().map(|count| count.min(most)).sum::<f64>() / counts.len() as f64;
            // Roots make chance about the same at any rate, and Huber's loss keeps one freak from deciding.
            let off = ((forecast + 1.0).sqrt() - (self.past.around(minute, reach) + 1.0).sqrt()).abs();
            error += if off < 1.0 { off * off } else { 2.0 * off - 1.0 };
        }
        Some(error)
    }

    /// The latest watched minutes before `until` that are like this one.
    fn analogs(&self, Lookback { season, depth }: Lookback, minute: Minute, until: Minute) -> Vec<Minute> {
        let (past, mut found) = (self.past, Vec::with_capacity(depth));
        let gap = match season {
            Season::None => ODD_GAP,
            Season::Every(period) => period,
            _ => {
                let days = past.days[..past.days.partition_point(|&day| day < day_of(minute))].iter().rev();
                let alike = days.filter(|&&day| season.are_alike(day, day_of(minute), past.calendar));
                let minutes = alike.map(|day| day * MINUTES_A_DAY + minute.rem_euclid(MINUTES_A_DAY));
                found.extend(minutes.filter(|&at| at < until && past.is_watched(at)).take(depth));
                return found;
            }
        };
        let mut latest = Some(until.min(minute) - 1);
        while let Some(limit) = latest.filter(|_| found.len() < depth) {
            let at = limit - (limit - minute).rem_euclid(gap);
            latest = if past.is_watched(at) { Some(*found.push_mut(at) - 1) } else { past.last_watched_before(at) };
        }
        found
    }
}

/// The largest of two or more values, once this share of them, and at least one, is set aside.
pub fn largest_but_freaks(values: &[f64], share: f64) -> f64 {
    let freaks = ((share * values.len() as f64) as usize).max(1);
    *values.to_vec().select_nth_unstable_by(freaks, |a, b| b.total_cmp(a)).1
}

/// The largest, if there is only one.
fn second_largest(counts: &[f64]) -> f64 {
    let (mut largest, mut second) = (0.0_f64, 0.0_f64);
    for &count in counts {
        (largest, second) = (largest.max(count), second.max(largest.min(count)));
    }
    if counts.len() == 1 { largest } else { second }
}
