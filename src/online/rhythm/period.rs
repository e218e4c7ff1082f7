//! Finds work that recurs every few minutes.
//!
//! The latest minutes are folded at each period in turn. At the true one, a minute's place in the period explains much
//! of how the counts vary, as in a one-way analysis of variance. Multiples of it explain as much, so the shortest wins.

use super::past::Past;
use crate::problem::calendar::{MINUTES_AN_HOUR, Minute};

/// The repeats that are folded, if that many were watched.
const REPEATS: usize = 10;
const FEWEST_REPEATS: usize = 5;
/// Short periods are folded over at least this many minutes, as few minutes show patterns by chance.
const LEAST_SPAN: usize = 90;
/// The F statistic that a period must reach. Random arrivals do in far less than one trial in a thousand.
const LEAST_F: f64 = 12.0;
/// A longer period must explain this many times as much as a shorter one.
const LONGER_GAIN: f64 = 1.3;

/// The period that the minutes before `until` show, if it is under an hour.
pub fn short_period(past: &Past, until: Minute) -> Option<Minute> {
    let last = past.last_watched_before(until)?;
    let watched = (0..REPEATS as Minute * MINUTES_AN_HOUR).map(|ago| last - ago).take_while(|&at| past.is_watched(at));
    // Roots keep one large burst from outweighing all the rest.
    let counts: Vec<f64> = watched.map(|at| past.around(at, 0).sqrt()).collect();
    let mut best: Option<(usize, f64)> = None;
    for period in 2..=(counts.len() / FEWEST_REPEATS).min(MINUTES_AN_HOUR as usize - 1) {
        let repeats = (counts.len() / period).min(REPEATS.max(LEAST_SPAN / period));
        let (share, f) = fold(&counts[..repeats * period], period);
        if f >= LEAST_F && best.is_none_or(|(_, to_beat)| share > LONGER_GAIN * to_beat) {
            best = Some((period, share));
        }
    }
    best.map(|(period, _)| period as Minute)
}

/// The share of the variance that the place in the period explains beyond chance, and the F statistic.
fn fold(counts: &[f64], period: usize) -> (f64, f64) {
    let (size, repeats) = (counts.len() as f64, (counts.len() / period) as f64);
    let mean = counts.iter().sum::<f64>() / size;
    let total: f64 = counts.iter().map(|count| (count - mean).powi(2)).sum();
    let phase_mean = |phase: usize| counts[phase..].iter().step_by(period).sum::<f64>() / repeats;
    let between: f64 = (0..period).map(|phase| repeats * (phase_mean(phase) - mean).powi(2)).sum();
    if total < 1e-9 {
        return (0.0, 0.0);
    }
    let within = (total - between).max(0.0) / (size - period as f64);
    (1.0 - within * (size - 1.0) / total, between / (period - 1) as f64 / within.max(f64::MIN_POSITIVE))
}
