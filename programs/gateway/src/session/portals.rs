//! The portals of reads, and where each one's rows come from.
//!
//! Every portal is bound at home, which checks it, describes it and holds its locks. Only its Executes move.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::BytesMut;

use crate::estimate::stopwatch::Stopwatch;
use crate::relay::ledger::Number;
use crate::route::Move;
use crate::trip::{Traveller, Trip};

/// More of them than this in one transaction are not timed.
const MOST_TIMED: usize = 100;

pub enum Portal {
    AtHome(Arc<Stopwatch>),
    /// It moves if it is the next to run. The bytes are its Parse and Bind for the replica.
    Leaving(Arc<Stopwatch>, Box<Move>, BytesMut),
    Away(Box<Trip>),
    /// It has run to its end on a replica, and not at all at home.
    Spent,
    /// Likewise, to an error. It can outlive that under a savepoint, and must not start again at home.
    Failed,
}

#[derive(Default)]
pub struct Portals {
    /// With the number of each one's Bind.
    all: HashMap<Box<[u8]>, (Portal, Number)>,
    ended_at: Number,
    has_leaving: bool,
    /// Whether a statement has run since the last fetch from a replica, and so may have changed a setting.
    pub has_another_run: bool,
}

impl Portals {
    pub fn get(&self, name: &[u8]) -> Option<&Portal> {
        self.all.get(name).map(|(portal, _)| portal)
    }

    pub fn has_moved(&self, name: &[u8]) -> bool {
        matches!(self.get(name), Some(Portal::Away(_) | Portal::Spent | Portal::Failed))
    }

    pub fn is_any_away(&self) -> bool {
        self.all.values().any(|(portal, _)| matches!(portal, Portal::Away(_)))
    }

    pub fn insert(&mut self, name: &[u8], portal: Portal, bound: Number) {
        self.has_another_run &= !matches!(portal, Portal::Away(_));
        self.has_leaving |= matches!(portal, Portal::Leaving(..));
        if self.all.len() < MOST_TIMED || !matches!(portal, Portal::AtHome(_)) {
            self.all.insert(name.into(), (portal, bound));
        }
    }

    pub fn take(&mut self, name: &[u8]) -> Option<(Portal, Number)> {
        self.all.remove(name)
    }

    pub fn close(&mut self, name: &[u8], traveller: &mut Traveller) {
        if let Some((Portal::Away(trip), _)) = self.take(name) {
            traveller.end(*trip);
        }
    }

    /// Another statement runs first, which may write or change a setting.
    pub fn keep_at_home(&mut self) {
        self.has_another_run = true;
        if std::mem::take(&mut self.has_leaving) {
            for (portal, _) in self.all.values_mut() {
                if let Portal::Leaving(stopwatch, ..) = portal {
                    *portal = Portal::AtHome(stopwatch.clone());
                }
            }
        }
    }

    /// Closes those that were bound before this message.
    pub fn close_ended(&mut self, ended_at: Number, traveller: &mut Traveller) {
        if std::mem::replace(&mut self.ended_at, ended_at) == ended_at || self.all.is_empty() {
            return;
        }
        for (_, (portal, _)) in self.all.extract_if(|_, (_, bound)| *bound < ended_at) {
            if let Portal::Away(trip) = portal {
                traveller.end(*trip);
            }
        }
    }
}
