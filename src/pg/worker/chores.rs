//! The models' slow work, done one chore at a time on a thread of low priority. If one fails, what is at hand stays in use.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::fleets::Fleets;
use crate::online::{Chore, Done};
use crate::pg::compute::{Running, spawn};
use crate::problem::{Control, Result};

/// After a round of tuning, the next waits this many times as long. Every model wants one when it is loaded, and none
/// is urgent, so together they get a twentieth of a core, and the database keeps the rest.
const TUNING_REST: u32 = 19;
/// A round that a busy host has starved must not put the next one off for long.
const LONGEST_REST: Duration = Duration::from_secs(10);

struct Underway {
    model: String,
    /// It also gives the time before which no round of tuning is to start.
    thread: JoinHandle<(Result<Done>, Option<Instant>)>,
    _cancels_when_dropped: Running,
}

#[derive(Default)]
pub struct Chores {
    underway: Option<Underway>,
    /// The models take turns, so that a busy one does not keep the others from learning.
    last_model: String,
    tune_at: Option<Instant>,
}

impl Chores {
    /// Drops this model's chore, or with `None` any model's.
    pub fn cancel(&mut self, model: Option<&str>) {
        self.underway.take_if(|chore| model.is_none_or(|model| model == chore.model));
    }

    /// Hands a finished chore's outcome to its model, and starts the next. Says whether a model should decide at once.
    pub fn go_on(&mut self, fleets: &mut Fleets) -> bool {
        let mut has_news = false;
        if let Some(Underway { model, thread, .. }) = self.underway.take_if(|chore| chore.thread.is_finished()) {
            if let Ok((outcome, tune_at)) = thread.join() {
                self.tune_at = self.tune_at.max(tune_at);
                if let (Ok(done), Some((_, live))) = (outcome, fleets.live().find(|(name, _)| **name == model)) {
                    has_news = live.adopt(done);
                }
            }
            self.last_model = model;
        }
        if self.underway.is_none() {
            self.underway = self.next(fleets).and_then(|(model, chore)| start(model, chore));
        }
        has_news
    }

    fn next(&self, fleets: &mut Fleets) -> Option<(String, Chore)> {
        let may_tune = self.tune_at.is_none_or(|tune_at| tune_at <= Instant::now());
        let mut models: Vec<_> = fleets.live().collect();
        models.sort_by_key(|(name, _)| **name <= self.last_model);
        models.into_iter().find_map(|(name, live)| {
            let chore = if may_tune { live.policy.take_chore() } else { live.policy.take_urgent_chore() }?;
            Some((name.clone(), chore))
        })
    }
}

fn start(model: String, chore: Chore) -> Option<Underway> {
    let running = Running(Control::new(1).into());
    let control = running.0.clone();
    let thread = spawn(move || {
        // SAFETY: takes no pointers; on Linux it affects this thread alone.
        unsafe { libc::nice(10) };
        let (began, outcome) = (Instant::now(), chore.run(&control));
        let rest = (began.elapsed() * TUNING_REST).min(LONGEST_REST);
        (outcome, matches!(chore, Chore::Tune(_)).then(|| Instant::now() + rest))
    });
    Some(Underway { model, thread: thread.ok()?, _cancels_when_dropped: running })
}
