//! Streaming standbys on this host. Each lives in a folder that is named for its id, and listens only on a
//! socket there. A folder whose start did not finish, or whose server has stopped, is made anew, unless it was promoted.

mod cores;
mod primary;
mod programs;

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};

pub use self::primary::primary_variable;
use self::primary::{Primary, TICK};
use crate::command::run;
use crate::environment::{address, login, variable};
use crate::failure::{Failure, Kind, Result};
use crate::protocol::{Driver, VmId};

/// It only names the socket, since no standby listens on the network.
const PORT: u16 = 5432;
/// This file in its folder says that a standby has been started and has caught up.
const DONE: &str = "started";
/// A server writes this file when it starts, and no copy includes it.
const HAS_RUN: &str = "postmaster.opts";

pub struct Local {
    /// Holds this queue's standbys.
    home: PathBuf,
}

/// PostgreSQL refuses to run as root, so the whole driver starts again as another user.
fn leave_root() -> Result<()> {
    let name = variable("WISEDB_LOCAL_USER").unwrap_or("postgres".into());
    let user = User::from_name(&name).ok().flatten().filter(|user| !user.uid.is_root());
    let user = user.ok_or_else(|| {
        Kind::WrongSettings.because(format!("standbys cannot run as {name:?}; set WISEDB_LOCAL_USER"))
    })?;
    let mut again = Command::new("/proc/self/exe");
    again.arg0("wisedb-driver-local").args(std::env::args_os().skip(1)).env("HOME", user.dir).current_dir("/");
    Err(again.uid(user.uid.as_raw()).gid(user.gid.as_raw()).exec().into())
}

/// A standby trusts whoever reaches its socket, so the folder must be this user's alone.
fn make_private(folder: &Path) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(folder).and_then(|()| folder.symlink_metadata());
    let metadata = made
        .map_err(Failure::from)
        .map_err(|failure| failure.kind.because(format!("{}: {failure}", folder.display())))?;
    if metadata.uid() != Uid::effective().as_raw() || metadata.mode() & 0o077 != 0 {
        return Err(Kind::WrongSettings.because(format!("{} must be open to this user alone", folder.display())));
    }
    Ok(())
}

/// After a reboot the id in the file may be another process's, so its working directory must be the server's.
fn postmaster(data: &Path) -> Option<Pid> {
    let pid: i32 = fs::read_to_string(data.join("postmaster.pid")).ok()?.lines().next()?.parse().ok()?;
    (fs::read_link(format!("/proc/{pid}/cwd")).ok()? == data.canonicalize().ok()?).then_some(Pid::from_raw(pid))
}

/// The socket asks for no password, and has no encryption. So what the primary's login demands of those is waived.
fn socket(folder: &Path) -> String {
    format!("{} channel_binding=disable gssencmode=disable", address(&folder.to_string_lossy(), PORT))
}

/// Promotion removes `standby.signal`, which a copy that is half made lacks too.
fn refuse_promoted(folder: &Path) -> Result<()> {
    let data = folder.join("data");
    if data.join(HAS_RUN).exists() && !data.join("standby.signal").exists() {
        let folder = folder.display();
        return Err(Kind::Other.because(format!("{folder} has been promoted, and may hold data. Rename or delete it")));
    }
    Ok(())
}

fn remove(folder: &Path) -> Result<()> {
    refuse_promoted(folder)?;
    let data = folder.join("data");
    if let Some(pid) = postmaster(&data) {
        // An immediate shutdown, as nothing there is kept. The second signal wakes a server that was frozen.
        _ = kill(pid, Signal::SIGQUIT).and_then(|()| kill(pid, Signal::SIGCONT));
        while postmaster(&data).is_some() {
            std::thread::sleep(TICK);
        }
    }
    // A promotion may have finished just before the signal.
    refuse_promoted(folder)?;
    // This goes first, or a removal that is interrupted could look like a promotion.
    _ = fs::remove_file(data.join(HAS_RUN));
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
        _ => Ok(()),
    }
}

impl Local {
    fn folder(&self, id: VmId) -> PathBuf {
        self.home.join(id.to_string())
    }

    fn build(&self, folder: &Path) -> Result<()> {
        let mut primary = Primary::connect()?;
        remove(folder)?;
        make_private(folder)?;
        // This process starts the server, which inherits its cores.
        cores::take(&self.home, folder)?;
        primary.copy_to(folder, PORT)?;
        let mut start = Command::new(primary.programs.join("pg_ctl"));
        let log = folder.join("log");
        start.args(["start", "--wait", "--timeout=86400", "-D"]).arg(folder.join("data")).arg("-l").arg(&log);
        // The server's environment would pass secrets on to its backends.
        start.env_clear().envs(
            std::env::vars_os().filter(|(name, _)| ["PATH", "HOME", "LD_LIBRARY_PATH"].iter().any(|kept| name == kept)),
        );
        run(&mut start).map(drop).map_err(|_| {
            let log = fs::read_to_string(&log).unwrap_or_default();
            let cause = log.lines().find(|line| line.contains("FATAL")).or(log.lines().last());
            Kind::Other.because(format!("the standby did not start: {}", cause.unwrap_or("")))
        })?;
        eprintln!("waiting for the standby to stream; see {}", log.display());
        primary.await_standby(&socket(folder))?;
        Ok(fs::write(folder.join(DONE), "")?)
    }
}

impl Driver for Local {
    fn new(queue_id: &str) -> Result<Self> {
        if Uid::effective().is_root() {
            leave_root()?;
        }
        let base = match variable("WISEDB_LOCAL_DIR") {
            Some(chosen) => std::path::absolute(chosen)?,
            None => {
                let own = PathBuf::from(format!("/var/tmp/wisedb-{}", Uid::effective()));
                make_private(&own).map(|()| own)?
            }
        };
        Ok(Self { home: base.join(queue_id) })
    }

    fn start(&self, id: VmId, _vm_type: &str) -> Result<String> {
        make_private(&self.home)?;
        let folder = self.folder(id);
        refuse_promoted(&folder)?;
        if !folder.join(DONE).exists() || postmaster(&folder.join("data")).is_none() {
            self.build(&folder)?;
        }
        Ok(format!("{} {}", login()?.without(&["password", "require_auth"]).connection_string(), socket(&folder)))
    }

    fn stop(&self, id: VmId) -> Result<()> {
        remove(&self.folder(id))
    }

    fn list(&self) -> Result<Vec<VmId>> {
        match fs::read_dir(&self.home) {
            Ok(entries) => Ok(entries.flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            Err(error) => Err(error.into()),
        }
    }
}
