//! A provisioner, and a driver for it whose machines are only files.

use std::fs;
use std::process::Command;

use crate::cluster::{Cluster, Db, eventually};
use crate::runner::{Program, local, program};

pub const QUICK: &str = r#""SELECT 1""#;

pub struct Yard {
    folder: tempfile::TempDir,
    pub queue: String,
    pub machine: String,
}

impl Yard {
    pub fn new(queue: &Cluster, machine: &Cluster) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("up")).unwrap();
        Self { folder, queue: local(queue), machine: local(machine) }
    }

    pub fn command(&self) -> Command {
        let mut command = program("wisedb-provisioner");
        command.env("WISEDB_QUEUE", &self.queue).env("WISEDB_DRIVER", "tests/fixtures/driver.sh");
        command.env("FLEET", self.folder.path()).env("MACHINE", &self.machine);
        command
    }

    /// Through a program such as `nohup`, which must become the provisioner rather than start a child.
    pub fn command_under(&self, launcher: &str, arguments: &[&str]) -> Command {
        let (provisioner, mut command) = (self.command(), Command::new(launcher));
        command.args(arguments).arg(provisioner.get_program()).env_clear();
        command.envs(provisioner.get_envs().filter_map(|(name, value)| Some((name, value?))));
        command
    }

    pub fn provision(&self, arguments: &[&str]) -> Program {
        Program::spawn(self.command().args(arguments))
    }

    /// Has the driver run this shell code before each such call.
    pub fn on(&self, verb: &str, code: &str) {
        let draft = self.folder.path().join("draft");
        fs::write(&draft, code).unwrap();
        fs::rename(draft, self.folder.path().join(format!("on-{verb}"))).unwrap();
    }

    /// Makes each such call wait until [`open`](Self::open).
    pub fn close(&self, verb: &str) {
        self.on(verb, r#"while [[ -s $FLEET/on-$1 ]]; do sleep 0.02; done"#);
    }

    pub fn open(&self, verb: &str) {
        self.on(verb, "");
    }

    pub fn add(&self, id: &str) {
        fs::write(self.folder.path().join("up").join(id), "").unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.folder.path().join(name)).unwrap_or_default()
    }

    /// The lines of the driver's log that start with these words.
    pub fn calls(&self, words: &str) -> Vec<String> {
        self.read("calls").lines().filter(|line| line.starts_with(words)).map(str::to_owned).collect()
    }

    pub fn up(&self) -> String {
        let names = fs::read_dir(self.folder.path().join("up")).unwrap().map(|entry| entry.unwrap().file_name());
        let mut names: Vec<String> = names.map(|name| name.into_string().unwrap()).collect();
        names.sort();
        names.join(" ")
    }

    #[track_caller]
    pub fn wait_for_up(&self, ids: &str) {
        eventually(&format!("the machines to be [{ids}]"), || self.up() == ids);
    }

    /// Until every query has ended, and every machine has been stopped and reported so.
    #[track_caller]
    pub fn wait_for_quiet(&self, db: &mut Db) {
        wait_for_quiet(db);
        self.wait_for_up("");
        assert_eq!(self.calls("overlap"), [""; 0]);
    }
}

#[track_caller]
pub fn wait_for_quiet(db: &mut Db) {
    db.wait_for(
        "SELECT (SELECT count(*) FROM wisedb.queue WHERE finished_at IS NULL),
                (SELECT count(*) FROM wisedb.vms WHERE released_at IS NULL OR machine <> 'stopped')",
        "0|0",
    );
}

/// Each query then wants a VM of its own, up to this many.
pub fn with_cap(db: &mut Db, cap: u32) {
    db.run(&format!(
        "UPDATE wisedb.vm_types SET max_vms = {cap};
         SELECT FROM wisedb.train('m', wisedb.max_goal('1 s'), samples => 1, replace => true)"
    ));
}

/// The command lines of all the processes that have these words in theirs.
pub fn command_lines_with(words: &str) -> Vec<String> {
    let lines = fs::read_dir("/proc").unwrap().filter_map(|entry| fs::read(entry.ok()?.path().join("cmdline")).ok());
    lines.map(|line| String::from_utf8_lossy(&line).replace('\0', " ")).filter(|line| line.contains(words)).collect()
}
