//! Telling other processes of a change. Before the commit they would see nothing.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use pgrx::{PgXactCallbackEvent, register_xact_callback};

/// An action that runs once when the transaction commits, however many of its rows asked for it.
pub struct AtCommit {
    action: fn(),
    is_due: AtomicBool,
}

impl AtCommit {
    /// The action must raise no error, as the commit cannot be undone by then.
    pub const fn new(action: fn()) -> Self {
        Self { action, is_due: AtomicBool::new(false) }
    }

    pub fn request(&'static self) {
        if self.is_due.swap(true, SeqCst) {
            return;
        }
        register_xact_callback(PgXactCallbackEvent::Abort, || self.is_due.store(false, SeqCst));
        register_xact_callback(PgXactCallbackEvent::Commit, || {
            self.is_due.store(false, SeqCst);
            (self.action)();
        });
    }
}
