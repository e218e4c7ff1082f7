//! The executor's life: claim, run, report, until the VM is released or a signal comes.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use postgres::types::ToSql;
use postgres::{Client, Row};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::job::{self, Failure};
use crate::queue::{Answer, Queue};
use crate::server::{Server, describe, is_passing};

/// How soon a signal is noticed, and a failed request repeated.
const PAUSE: Duration = Duration::from_millis(100);
/// How long a draining executor tries to tell an unreachable queue that it is leaving.
const FAREWELL: Duration = Duration::from_secs(5);

pub struct Executor {
    queue: Queue,
    target: Server,
    heartbeat: Duration,
    signal: Arc<AtomicBool>,
    signals: u32,
}

impl Executor {
    pub fn new(queue: Queue, target: Server, heartbeat: Duration) -> Result<Self> {
        let signal = Arc::new(AtomicBool::new(false));
        for number in [SIGTERM, SIGINT] {
            signal_hook::flag::register(number, signal.clone())?;
        }
        Ok(Self { queue, target, heartbeat, signal, signals: 0 })
    }

    /// 1 asks it to drain, and 2 to stop at once.
    fn signals(&mut self) -> u32 {
        if self.signal.swap(false, SeqCst) {
            self.signals += 1;
            eprintln!("{}", if self.signals == 1 { "draining" } else { "stopping" });
        }
        self.signals
    }

    /// Repeats a request until the queue answers, or for a short while after `signals` signals.
    fn insist(&mut self, signals: u32, sql: &str, parameters: &[&(dyn ToSql + Sync)]) -> Result<Answer> {
        let mut give_up_at = None;
        loop {
            let answer = self.queue.ask(sql, parameters)?;
            let is_out_of_time =
                self.signals() >= signals && *give_up_at.get_or_insert(Instant::now() + FAREWELL) < Instant::now();
            if !matches!(answer, Answer::Unreachable) || is_out_of_time {
                return Ok(answer);
            }
            std::thread::sleep(PAUSE);
        }
    }

    /// `None` if a signal comes first. No heartbeats are sent meanwhile, so the queries of a VM whose
    /// server is gone move elsewhere.
    fn connect_to_target(&mut self) -> Result<Option<Client>> {
        let mut complaint = String::new();
        while self.signals() == 0 {
            match self.target.connect() {
                Ok(client) => return Ok(Some(client)),
                Err(error) if !is_passing(&error) => bail!("the target: {}", describe(&error)),
                Err(error) if complaint == describe(&error) => {}
                Err(error) => {
                    complaint = describe(&error);
                    eprintln!("cannot reach the target, and will keep trying: {complaint}");
                }
            }
            std::thread::sleep(PAUSE);
        }
        Ok(None)
    }

    pub fn take_vm(&mut self, vm_type: Option<String>, model: Option<String>) -> Result<Option<i64>> {
        if self.connect_to_target()?.is_none() {
            return Ok(None);
        }
        let answer = self.insist(1, "SELECT wisedb.take_vm($1, $2)", &[&vm_type, &model])?;
        Ok(if let Answer::Row(Some(row)) = answer { row.get(0) } else { None })
    }

    pub fn serve(&mut self, vm: i64) -> Result<()> {
        eprintln!("serving VM {vm}");
        self.queue.listen_for(vm);
        while let Some(mut target) = self.connect_to_target()? {
            while self.signals() == 0 && target.is_valid(self.heartbeat.max(FAREWELL)).is_ok() {
                if let Answer::Row(Some(claimed)) =
                    self.queue.ask("SELECT id, attempts, payload, query FROM wisedb.claim($1)", &[&vm])?
                {
                    self.execute(vm, target, &claimed)?;
                    break;
                }
                if !self.is_wanted(vm)? {
                    eprintln!("VM {vm} is no longer wanted");
                    return Ok(());
                }
                let until = Instant::now() + self.heartbeat;
                while Instant::now() < until && self.signals() == 0 && !self.queue.wait(PAUSE.min(self.heartbeat)) {}
            }
        }
        self.insist(1, "SELECT wisedb.release_vm($1)", &[&vm]).map(drop)
    }

    fn is_wanted(&mut self, vm: i64) -> Result<bool> {
        Ok(
            !matches!(self.queue.ask("SELECT wisedb.heartbeat($1)", &[&vm])?, Answer::Row(Some(row)) if !row.get::<_, bool>(0)),
        )
    }

    /// The log gets no query text and no server message, as either may hold a secret.
    fn execute(&mut self, vm: i64, target: Client, claimed: &Row) -> Result<()> {
        let (id, attempt, payload, query): (i64, i32, _, _) =
            (claimed.get(0), claimed.get(1), claimed.try_get(2).unwrap_or(None), claimed.get(3));
        let (cancel, (sender, receiver), started) = (target.cancel_token(), mpsc::channel(), Instant::now());
        std::thread::spawn(move || sender.send(job::run(target, payload, query)));
        let (mut beat_at, mut is_abandoned) = (started, false);
        let outcome = loop {
            match receiver.recv_timeout(PAUSE.min(self.heartbeat)) {
                Ok(outcome) => break outcome,
                Err(mpsc::RecvTimeoutError::Disconnected) => {
                    break Err(Failure { reason: "the executor failed".into(), deserves_retry: false });
                }
                Err(mpsc::RecvTimeoutError::Timeout) => {}
            }
            if beat_at.elapsed() >= self.heartbeat {
                beat_at = Instant::now();
                is_abandoned |= !self.is_wanted(vm)?;
            }
            is_abandoned |= self.signals() > 1;
            if is_abandoned {
                _ = cancel.cancel_query(self.target.tls.clone());
            }
        };
        let (answer, ending) = match outcome {
            Ok(()) => (self.insist(2, "SELECT wisedb.complete($1, $2)", &[&id, &attempt])?, "done"),
            Err(Failure { reason, deserves_retry }) => {
                let parameters: [&(dyn ToSql + Sync); 4] = [&id, &attempt, &reason, &(deserves_retry || is_abandoned)];
                (self.insist(2, "SELECT wisedb.fail($1, $2, $3, $4)", &parameters)?, "failed; see its error column")
            }
        };
        let note = if matches!(answer, Answer::Row(_)) { "" } else { ", but the queue did not take the report" };
        eprintln!("query {id}, attempt {attempt}, after {:.3} s: {ending}{note}", started.elapsed().as_secs_f64());
        Ok(())
    }
}
