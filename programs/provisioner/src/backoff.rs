//! Pauses that grow while something keeps failing.

use std::time::{Duration, Instant};

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Default)]
pub struct Backoff {
    pub failures: u32,
    until: Option<Instant>,
}

impl Backoff {
    /// Failures within one pause count once, as they likely have one cause.
    pub fn fail(&mut self) {
        if self.is_over() {
            let pause = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(self.failures)).min(LONGEST_PAUSE);
            *self = Self { failures: self.failures + 1, until: Some(Instant::now() + pause) };
        }
    }

    pub fn is_over(&self) -> bool {
        self.until.is_none_or(|until| until <= Instant::now())
    }
}
