//! Finding PostgreSQL's server programs.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::command::run;
use crate::environment::variable;
use crate::failure::{Kind, Result};

const NEEDED: [&str; 2] = ["pg_ctl", "pg_basebackup"];

/// A link may stand alone in its folder, or lead to a launcher that serves many names. So both ends are tried.
fn folders_of(pg_ctl: PathBuf) -> impl Iterator<Item = PathBuf> {
    [pg_ctl.canonicalize().ok(), Some(pg_ctl)].into_iter().filter_map(|path| Some(path?.parent()?.to_owned()))
}

fn has_all(folder: &Path, major: u32) -> bool {
    NEEDED.iter().all(|name| {
        let version = run(Command::new(folder.join(name)).arg("--version"));
        version.is_ok_and(|version| version.contains(&format!("(PostgreSQL) {major}")))
    })
}

/// The folder that has those of this major version.
pub fn find(major: u32) -> Result<PathBuf> {
    let wanted = format!("PostgreSQL {major}'s {}", NEEDED.join(" and "));
    if let Some(chosen) = variable("WISEDB_LOCAL_BINDIR") {
        let found = folders_of(Path::new(&chosen).join("pg_ctl")).find(|folder| has_all(folder, major));
        return found
            .ok_or_else(|| Kind::WrongSettings.because(format!("WISEDB_LOCAL_BINDIR: {wanted} are not in {chosen}")));
    }
    let on_path = which::which_all("pg_ctl").into_iter().flatten().flat_map(folders_of);
    let configured = run(Command::new("pg_config").arg("--bindir")).ok().map(|folder| folder.trim().into());
    let packaged = [format!("/usr/lib/postgresql/{major}/bin"), format!("/usr/pgsql-{major}/bin")].map(PathBuf::from);
    let found = on_path.chain(configured).chain(packaged).find(|folder| has_all(folder, major));
    found.ok_or_else(|| {
        Kind::WrongSettings.because(format!("{wanted} were not found; set WISEDB_LOCAL_BINDIR to their folder"))
    })
}
