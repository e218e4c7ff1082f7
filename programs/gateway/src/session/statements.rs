//! The statements that a client has prepared, as far as they may move.

use std::collections::HashMap;

use crate::relay::ledger::Number;
use crate::route::{Candidate, Statement};

/// Some clients drop their statements with SQL, which the gateway does not follow. Past this many it forgets them all,
/// and asks home about those that are used again.
const MOST_NAMED: usize = 5000;

#[derive(Default)]
pub struct Statements {
    /// `None` for one that is not a read.
    named: HashMap<Box<[u8]>, Option<Candidate>>,
    /// Home cannot be asked for this one's text. The number is its Parse's.
    unnamed: Option<(Candidate, Statement, Number)>,
}

pub enum Prepared<'a> {
    Read(&'a Candidate),
    Other,
    Unknown,
}

impl<'a> Prepared<'a> {
    pub fn candidate(self) -> Option<&'a Candidate> {
        if let Self::Read(candidate) = self { Some(candidate) } else { None }
    }
}

impl Statements {
    pub fn set_named(&mut self, name: &[u8], candidate: Option<Candidate>) {
        if self.named.len() >= MOST_NAMED {
            self.named.clear();
        }
        self.named.insert(name.into(), candidate);
    }

    pub fn set_unnamed(&mut self, read: Option<(Candidate, Statement, Number)>) {
        self.unnamed = read;
    }

    pub fn close(&mut self, name: &[u8]) {
        self.named.remove(name);
    }

    pub fn get(&self, name: &[u8]) -> Prepared<'_> {
        let candidate = match self.named.get(name) {
            _ if name.is_empty() => self.unnamed.as_ref().map(|(candidate, ..)| candidate),
            Some(candidate) => candidate.as_ref(),
            None => return Prepared::Unknown,
        };
        candidate.map_or(Prepared::Other, Prepared::Read)
    }

    /// `last_parsed` is the last such Parse that home has taken. It skips those that follow an error.
    pub fn unnamed(&self, last_parsed: Number) -> Option<(Candidate, Statement)> {
        let (candidate, statement, _) = self.unnamed.as_ref().filter(|(.., number)| *number == last_parsed)?;
        Some((candidate.clone(), statement.clone()))
    }
}
