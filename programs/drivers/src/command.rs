//! Running another program.

use std::io::ErrorKind;
use std::process::{Command, Stdio};

use crate::failure::{Kind, Result};

/// Returns what it printed. The failure has what it complained of.
pub fn run(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output().map_err(|error| {
        let is_missing = matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied);
        let kind = if is_missing { Kind::WrongSettings } else { Kind::TryAgain };
        kind.because(format!("{name}: {error}"))
    })?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(Kind::Other.because(complaint.split_whitespace().collect::<Vec<_>>().join(" ")));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
