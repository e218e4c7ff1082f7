//! How many queries a machine should run at once.
//!
//! At each level, that many sessions take templates in turn from one list. Whole rounds of the list are timed,
//! and the sessions go on with untimed queries until the last timed one ends, so every timed query has had a
//! full machine. The slowdown is their total time over their total time alone, and the work done is the level
//! over the slowdown. The machine's price is the same at every level, so the most work is also the cheapest.
//!
//! Both totals include the opening of each query's session. Quick queries would otherwise seem to run side by side
//! while most of them were waiting to connect.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use wisedb_client::fault::{Fault, Result};
use wisedb_client::log;
use wisedb_client::pq::Server;

use super::alone::Timing;
use super::budget::until;

/// A higher level makes every query slower, so it must do this much more work. Noise alone can give a tenth.
const LEAST_GAIN: f64 = 1.15;
/// A gain below this may come from the machine having sped up since, so both levels are measured once more.
const SURE_GAIN: f64 = 1.5;
/// The climb ends after this many levels in a row without such a gain.
const MOST_FLAT_LEVELS: usize = 2;
/// Quick templates are run for at least this long at each level, if the budget has that many times as much left.
const ENOUGH_TIME: Duration = Duration::from_secs(2);
const LEVELS_BUDGETED: u32 = 8;

/// Besides one for each slot, an executor needs its spares and one to stop a query with. Others need some too.
const CONNECTIONS: &str = "SELECT pg_catalog.current_setting('max_connections')::integer
                                - pg_catalog.current_setting('superuser_reserved_connections')::integer - 5";

#[derive(Clone, Copy)]
pub struct Sharing {
    pub slots: usize,
    pub slowdown: f64,
}

impl Sharing {
    fn work(self) -> f64 {
        self.slots as f64 / self.slowdown
    }
}

/// 2, 3, 4, 6, 8, 12 and so on, which are the numbers of cores that machines have, and at last `most`.
fn levels(most: usize) -> impl Iterator<Item = usize> {
    let usual = (1..).flat_map(|power| [1 << power, 3 << (power - 1)]).take_while(move |&level| level < most);
    usual.chain((most > 1).then_some(most))
}

#[derive(Default)]
struct Tally {
    taken: usize,
    /// No further query is timed.
    is_closed: bool,
    /// Timed queries that are still running.
    running: usize,
    together: f64,
    alone: f64,
    fault: Option<Fault>,
}

impl Tally {
    fn is_over(&self) -> bool {
        self.is_closed && self.running == 0 || self.fault.is_some()
    }
}

fn slowdown_at(slots: usize, machine: &Server, timings: &[Timing], deadline: Instant) -> Result<f64> {
    let (tally, began) = (Mutex::new(Tally::default()), Instant::now());
    let enough = ENOUGH_TIME.min(deadline.saturating_duration_since(began) / LEVELS_BUDGETED);
    let take = || {
        let mut tally = tally.lock().unwrap();
        tally.is_closed |= tally.taken >= slots && tally.taken % timings.len() == 0 && began.elapsed() >= enough;
        tally.running += usize::from(!tally.is_closed);
        tally.taken += 1;
        (!tally.is_over()).then(|| (&timings[(tally.taken - 1) % timings.len()], !tally.is_closed))
    };
    let check = || if tally.lock().unwrap().is_over() { Err(Fault::lasting("it is over")) } else { until(deadline)() };
    let work = || {
        while let Some((timing, is_timed)) = take() {
            let opened = Instant::now();
            let took = timing.template.time(machine, &check).map(|_| opened.elapsed().as_secs_f64());
            let mut tally = tally.lock().unwrap();
            match took {
                Err(fault) if !tally.is_over() => tally.fault = Some(fault),
                Ok(took) if is_timed => {
                    tally.running -= 1;
                    tally.together += took;
                    tally.alone += timing.mean_with_session();
                }
                _ => {}
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..slots {
            scope.spawn(work);
        }
    });
    let Tally { together, alone, fault, .. } = tally.into_inner().unwrap();
    fault.map_or(Ok(together / alone), Err)
}

/// `None` if not even two at once could be measured.
pub fn measure(machine: &Server, timings: &[Timing], max_slots: usize, deadline: Instant) -> Option<Sharing> {
    let check = &until(deadline);
    let allowed = machine.connect(check).and_then(|mut connection| connection.ask(CONNECTIONS, &[], check));
    let most = allowed.ok().and_then(|reply| reply.number(0)).unwrap_or(max_slots).min(max_slots);
    let (mut best, mut flat_levels) = (Sharing { slots: 1, slowdown: 1.0 }, 0);
    for slots in levels(most) {
        let sharing = match slowdown_at(slots, machine, timings, deadline) {
            Ok(slowdown) => Sharing { slots, slowdown: slowdown.max(1.0) },
            Err(fault) => {
                log!("{slots} at once was not measured: {fault}");
                return (slots > 2).then_some(best);
            }
        };
        log!(
            "{slots} at once: each takes {:.2} times as long, for {:.2} times the work",
            sharing.slowdown,
            sharing.work()
        );
        let work_at =
            |slots: usize| slowdown_at(slots, machine, timings, deadline).map(|slowdown| slots as f64 / slowdown);
        let gain = match sharing.work() / best.work() {
            gain if (LEAST_GAIN..SURE_GAIN).contains(&gain) => {
                work_at(best.slots).and_then(|before| Ok(work_at(slots)? / before)).unwrap_or(gain)
            }
            gain => gain,
        };
        (best, flat_levels) = if gain >= LEAST_GAIN { (sharing, 0) } else { (best, flat_levels + 1) };
        if flat_levels == MOST_FLAT_LEVELS {
            break;
        }
    }
    Some(best)
}
