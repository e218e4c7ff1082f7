//! Seeing to it that no process outlives the test that started it.

use std::cell::RefCell;

use rustix::process::{Pid, Signal, kill_process};

/// Its start time tells it from a later process with the same id.
#[derive(PartialEq)]
pub struct Process {
    pid: u32,
    started: String,
}

impl Process {
    /// `None` once it has ended.
    pub fn find(pid: u32) -> Option<Self> {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
        (fields[0] != "Z").then(|| Self { pid, started: fields[19].into() })
    }

    pub fn is_running(&self) -> bool {
        Self::find(self.pid).as_ref() == Some(self)
    }

    pub fn signal(&self, signal: Signal) {
        if self.is_running() {
            _ = kill_process(Pid::from_raw(self.pid.cast_signed()).unwrap(), signal);
        }
    }

    fn children(&self) -> Vec<Self> {
        let mut children = Vec::new();
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.pid)).into_iter().flatten().flatten() {
            let pids = std::fs::read_to_string(thread.path().join("children")).unwrap_or_default();
            children.extend(pids.split_whitespace().filter_map(|pid| Self::find(pid.parse().ok()?)));
        }
        children
    }

    pub fn kill_with_descendants(&self) {
        if !self.is_running() {
            return;
        }
        // So that it starts no other child meanwhile.
        self.signal(Signal::STOP);
        for child in self.children() {
            child.kill_with_descendants();
        }
        self.signal(Signal::KILL);
    }

    /// For a process that is about to end. Its children may work on, as some tests need, until the test ends.
    pub fn kill_children_after_the_test(&self) {
        if self.is_running() {
            ORPHANS.with_borrow_mut(|orphans| orphans.0.extend(self.children()));
        }
    }
}

struct Orphans(Vec<Process>);

thread_local! {
    /// Each test has a thread of its own.
    static ORPHANS: RefCell<Orphans> = const { RefCell::new(Orphans(Vec::new())) };
}

impl Drop for Orphans {
    fn drop(&mut self) {
        for orphan in &self.0 {
            orphan.kill_with_descendants();
        }
    }
}
