//! Asking home something in the client's own session, and leaving no trace there.
//!
//! Only that session knows its settings, its temporary tables and whether it has written. Within a transaction the
//! questions run under a savepoint, which is always rolled back. Otherwise they are a transaction of their own.

use std::future::pending;

use super::{End, Event, Halt, Relay};
use crate::server::batch::{Answers, Batch, Row};
use crate::wire::report::{Complaint, Report};

/// A time-out or a cancel, which the client's statement would have met too.
const INTERRUPTED: [&str; 3] = ["57014", "55P03", "40P01"];

/// The rows of each statement, or why home refused one.
type Probed = Result<Vec<Vec<Row>>, Complaint>;

fn undo(batch: &mut Batch) -> &mut Batch {
    batch.run("ROLLBACK TO wisedb_gateway", &[]).run("RELEASE wisedb_gateway", &[])
}

impl Relay {
    /// Waits for home to be quiet, and says whether it can be asked now.
    pub async fn may_probe(&mut self) -> Result<bool, Halt> {
        if !self.settle().await? || !self.ledger.may_sync() {
            return Ok(false);
        }
        let mut was_cancelled = false;
        if !self.ledger.is_synced() {
            self.ask(&Batch::default(), &mut was_cancelled).await?;
        }
        if was_cancelled { Err(Report::cancelled().into()) } else { Ok(self.ledger.status != b'E') }
    }

    /// Only after [`may_probe`](Self::may_probe).
    pub async fn probe(&mut self, questions: &Batch) -> Result<Probed, Halt> {
        let (is_in_block, mut batch, mut was_cancelled) = (self.ledger.status == b'T', Batch::default(), false);
        if is_in_block {
            undo(batch.run("SAVEPOINT wisedb_gateway", &[]).append(questions));
        }
        let mut answers = self.ask(if is_in_block { &batch } else { questions }, &mut was_cancelled).await?;
        if answers.error.is_some() {
            // This also closes what the error has left open.
            let mut repair = Batch::default();
            self.ask(if is_in_block { undo(&mut repair) } else { &repair }, &mut was_cancelled).await?;
        }
        match answers.error {
            Some(error) if error.is(&INTERRUPTED) || self.ledger.status == b'E' => Err(Halt::Failed(error.error())),
            _ if was_cancelled => Err(Report::cancelled().into()),
            Some(error) => Ok(Err(error)),
            None if is_in_block => Ok(Ok(answers.results.drain(1..answers.results.len() - 2).collect())),
            None => Ok(Ok(answers.results)),
        }
    }

    async fn ask(&mut self, batch: &Batch, was_cancelled: &mut bool) -> Result<Answers, End> {
        let mut answers = Answers::default();
        batch.put(&mut self.home.output);
        while !answers.take(&mut self.home, &mut self.client.output).map_err(|_| End::HomeClosed)? {
            match self.wait(pending::<()>()).await {
                Ok(Event::Cancel(_receipt)) => {
                    *was_cancelled = true;
                    self.address.cancel(self.key).await;
                }
                Ok(_) => {}
                Err(end) => {
                    // So that the question is cancelled as the session ends.
                    self.ledger.is_lost = true;
                    return Err(end);
                }
            }
        }
        self.ledger.hear_ready(answers.status, self.ledger.last_sent + 1);
        Ok(answers)
    }
}
