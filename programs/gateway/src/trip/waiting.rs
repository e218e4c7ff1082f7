//! Telling a client why its statement has not started.

use std::pin::pin;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use crate::queue::Standing;
use crate::relay::{Halt, Relay};
use crate::route::Move;
use crate::wire::report::Report;

const FIRST_NOTICE: Duration = Duration::from_secs(5);
const NOTICE_GAP: Duration = Duration::from_secs(60);

pub struct Waiting {
    arrived: Instant,
    notice_at: Instant,
    is_silent: bool,
}

impl Waiting {
    pub fn new(moved: &Move) -> Self {
        let arrived = Instant::from_std(moved.arrived);
        Self { arrived, notice_at: arrived + FIRST_NOTICE, is_silent: moved.snapshot.hides_notices() }
    }

    pub async fn during<T>(
        &mut self,
        relay: &mut Relay,
        other: impl Future<Output = T>,
        reason: impl Fn() -> String,
    ) -> Result<T, Halt> {
        let mut other = pin!(other);
        loop {
            if let Ok(done) = relay.during(timeout_at(self.notice_at, &mut other)).await? {
                return Ok(done);
            }
            self.notice_at = Instant::now() + NOTICE_GAP;
            if !self.is_silent {
                let message =
                    format!("this statement has waited {} s, as {}", self.arrived.elapsed().as_secs(), reason());
                let hint = "To run a statement at once, on the primary, put /* wisedb: home */ in it.";
                relay.client.output.extend(Report::new("00000", message, hint).notice());
            }
        }
    }
}

/// `left` is the time until `--max-wait`.
pub fn explain(standing: &Standing, left: Duration) -> String {
    let (reason, seconds_left) = match standing {
        Standing::Waiting { reason, seconds_left } => (reason.as_str(), *seconds_left),
        _ => ("its last replica failed", None),
    };
    match seconds_left.filter(|seconds| (0.5..left.as_secs_f64()).contains(seconds)) {
        Some(seconds) => format!("{reason}; it should start in about {seconds:.0} s"),
        None => format!("{reason}; it will run on the primary if it has not started in {:.0} s", left.as_secs_f64()),
    }
}
