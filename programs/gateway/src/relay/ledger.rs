//! What home still owes an answer to, and the state of its transaction.
//!
//! Home answers in order, so each message that is sent adds an entry, and the answer that ends it takes the first one
//! off. There are two exceptions. After an error, home skips all of the extended protocol's messages up to a Sync. And
//! while it takes the rows of a COPY, it ignores Syncs.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::SemaphorePermit;

use crate::estimate::Reading;
use crate::estimate::stopwatch::Stopwatch;

/// Messages are numbered as they are sent.
pub type Number = u64;

/// Who gets a message's answers.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Audience {
    #[default]
    Client,
    /// The message is the gateway's, but an error stands for one that the client's next message would have met.
    ClientIfError,
    Nobody,
}

/// What goes with a message until it has been answered.
#[derive(Default)]
pub struct Escort {
    pub audience: Audience,
    pub stopwatch: Option<Arc<Stopwatch>>,
    /// A place among the heavy statements at home.
    pub _permit: Option<SemaphorePermit<'static>>,
    pub parses_unnamed: bool,
}

struct Entry {
    tag: u8,
    number: Number,
    escort: Escort,
    /// Of a statement that is timed, and whether no other was under way then.
    sent: Option<(Instant, bool)>,
}

impl Entry {
    fn is_ended_by(&self, answer: u8) -> bool {
        match self.tag {
            b'P' => answer == b'1',
            b'B' => answer == b'2',
            b'C' => answer == b'3',
            b'D' => matches!(answer, b'T' | b'n'),
            b'E' => matches!(answer, b'C' | b'I' | b's'),
            _ => answer == b'Z',
        }
    }

    fn ends_copy(&self) -> bool {
        matches!(self.tag, b'c' | b'f')
    }
}

#[derive(Default)]
pub struct Ledger {
    owed: VecDeque<Entry>,
    pub last_sent: Number,
    /// The last Query or Execute that was sent, and that was answered.
    last_statement: (Number, Number),
    pub last_unnamed_parsed: Number,
    /// No portal from before this message is left.
    pub portals_ended_at: Number,
    /// As of the last ReadyForQuery: `I` for none, `T` for a transaction, and `E` for one that has failed.
    pub status: u8,
    is_in_block: bool,
    /// Whether a message of the extended protocol has been sent since the last Sync.
    is_unsynced: bool,
    has_uncommitted_work: bool,
    pub is_skipping: bool,
    pub is_copying: bool,
    /// The answers did not fit, so from here on nothing is put between a client's messages.
    pub is_lost: bool,
}

impl Ledger {
    pub fn new(is_lost: bool) -> Self {
        Self { status: b'I', is_lost, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.owed.is_empty()
    }

    /// Whether `status` holds now.
    pub fn is_synced(&self) -> bool {
        self.is_empty() && !self.is_unsynced
    }

    /// Whether a Sync of the gateway's would change nothing. In a pipeline it would commit what went before.
    pub fn may_sync(&self) -> bool {
        self.is_empty() && !self.is_skipping && !self.is_lost && (self.is_in_block || !self.has_uncommitted_work)
    }

    pub fn send(&mut self, tag: u8, escort: Escort) {
        self.last_sent += 1;
        match tag {
            b'H' | b'X' | b'd' => return,
            b'c' | b'f' if std::mem::take(&mut self.is_copying) || self.is_empty() => return,
            b'S' if self.is_copying => return,
            b'S' => (self.is_skipping, self.is_unsynced) = (false, false),
            _ if self.is_skipping => return,
            b'Q' | b'F' => self.is_unsynced = false,
            b'c' | b'f' => {}
            _ => self.is_unsynced = true,
        }
        let sent = escort.stopwatch.as_ref().map(|_| (Instant::now(), self.last_statement.0 <= self.last_statement.1));
        if matches!(tag, b'Q' | b'E') {
            self.last_statement.0 = self.last_sent;
        }
        self.owed.push_back(Entry { tag, number: self.last_sent, escort, sent });
    }

    /// Takes a message from home, and says whether it is for the client.
    pub fn hear(&mut self, tag: u8, body: &[u8]) -> bool {
        let (audience, number) =
            self.owed.front().map_or((Audience::Client, 0), |first| (first.escort.audience, first.number));
        match tag {
            b'D' | b'd' | b'N' => return audience == Audience::Client,
            b'A' | b'S' => return true,
            b'E' => {
                self.hear_error();
                return audience != Audience::Nobody;
            }
            b'G' => self.hear_copy_start(),
            b'2' => self.has_uncommitted_work = true,
            b'C' => self.hear_command(body, number),
            b'Z' => self.hear_ready(body.first().copied().unwrap_or_default(), number),
            _ => {}
        }
        if self.owed.front().is_some_and(|first| first.is_ended_by(tag)) {
            self.end_first();
        } else if matches!(tag, b'Z' | b'1' | b'2' | b'3') {
            self.is_lost = true;
            self.owed.clear();
        }
        audience == Audience::Client
    }

    /// Also for the answer to a Sync of the gateway's, which has no entry.
    pub fn hear_ready(&mut self, status: u8, number: Number) {
        (self.status, self.is_in_block, self.has_uncommitted_work) = (status, status != b'I', false);
        self.is_unsynced &= !self.is_empty();
        if status == b'I' {
            self.portals_ended_at = self.portals_ended_at.max(number);
        }
    }

    fn hear_command(&mut self, command: &[u8], number: Number) {
        match command {
            b"BEGIN\0" | b"START TRANSACTION\0" => self.is_in_block = true,
            b"ROLLBACK\0" => (self.is_in_block, self.has_uncommitted_work) = (false, false),
            b"COMMIT\0" | b"PREPARE TRANSACTION\0" => {
                (self.is_in_block, self.has_uncommitted_work, self.portals_ended_at) = (false, false, number);
            }
            _ => self.has_uncommitted_work = true,
        }
    }

    fn hear_error(&mut self) {
        self.is_copying = false;
        match self.owed.front_mut() {
            None => self.is_skipping = self.is_unsynced,
            // ReadyForQuery follows.
            Some(first @ Entry { tag: b'Q' | b'F' | b'S', .. }) => stop_watch(first, Reading::AtLeast),
            Some(first) => {
                stop_watch(first, Reading::AtLeast);
                let skipped = self.owed.iter().position(|entry| entry.tag == b'S');
                self.is_skipping = skipped.is_none();
                for entry in self.owed.drain(..skipped.unwrap_or(self.owed.len())) {
                    self.last_statement.1 = entry.number;
                }
            }
        }
    }

    fn hear_copy_start(&mut self) {
        let end = self.owed.iter().find(|entry| entry.ends_copy()).map(|entry| entry.number);
        self.is_copying = end.is_none();
        // With its Sync ignored, an Execute is still unsynced.
        self.is_unsynced |= self.owed.front().is_some_and(|first| first.tag == b'E') && end.is_none();
        self.owed.retain(|entry| {
            Some(entry.number) != end && (entry.tag != b'S' || end.is_some_and(|end| entry.number > end))
        });
    }

    fn end_first(&mut self) {
        let Some(mut first) = self.owed.pop_front() else { return };
        if matches!(first.tag, b'Q' | b'E') {
            let was_alone = first.sent.is_some_and(|(_, was_first)| was_first) && self.last_statement.0 == first.number;
            stop_watch(&mut first, if was_alone { Reading::Exact } else { Reading::AtMost });
            self.last_statement.1 = first.number;
        } else if first.escort.parses_unnamed {
            self.last_unnamed_parsed = first.number;
        }
        // Home ignores the end of a COPY that has failed.
        while self.owed.front().is_some_and(Entry::ends_copy) {
            self.owed.pop_front();
        }
    }
}

fn stop_watch(entry: &mut Entry, reading: Reading) {
    if let Some((stopwatch, (sent, _))) = entry.escort.stopwatch.take().zip(entry.sent) {
        stopwatch.add(sent.elapsed(), reading);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays messages to home, after `>`, and its answers, after `<`.
    fn after(script: &str) -> Ledger {
        let mut ledger = Ledger::new(false);
        for part in script.split(' ') {
            for tag in part.bytes().skip(1) {
                match (part.starts_with('>'), tag) {
                    (true, _) => ledger.send(tag, Escort::default()),
                    (false, b'b') => _ = ledger.hear(b'C', b"BEGIN\0"),
                    (false, _) => _ = ledger.hear(tag, b"I"),
                }
            }
        }
        ledger
    }

    #[test]
    fn it_is_in_step_after_errors_and_copies() {
        for script in [
            ">PBDES <12TDDCZ",
            ">PBESPBES <1EZ12CZ",
            ">PBH <E >EQS <Z",
            ">QQ <EZTDCZ",
            ">PBES <12G >ddcS <CZ",
            ">PBESdcS <12GCZ",
            ">PBES <12G >d <E >dcS <Z",
            ">Q <G >dc <CG >d <EZ >c",
            ">QdcQ <EZCZ",
        ] {
            let ledger = after(script);
            assert!(ledger.is_synced() && ledger.may_sync(), "{script}");
        }
    }

    #[test]
    fn a_sync_is_never_put_where_it_would_commit_or_hide_an_error() {
        assert!(after(">PH <1").may_sync());
        assert!(after(">PBEPH <12b1").may_sync());
        for script in [">PBEPH <12C1", ">PBH <12", ">PH <E", ">PBE", ">S <ZZ"] {
            assert!(!after(script).may_sync(), "{script}");
        }
    }
}
