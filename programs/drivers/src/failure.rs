//! Why a driver's call failed, as its exit status tells the provisioner.

use std::fmt;
use std::io::ErrorKind;

use wisedb_client::fault::Fault;

pub type Result<T> = std::result::Result<T, Failure>;

/// The numbers are exit statuses. They are those of `sysexits.h`, which a script is unlikely to give by chance.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u8)]
pub enum Kind {
    Other = 1,
    NoCapacity = 69,
    /// The machine may be well, and is to be kept.
    TryAgain = 75,
    WrongSettings = 78,
}

impl Kind {
    pub fn of_status(status: i32) -> Self {
        let named = [Self::NoCapacity, Self::TryAgain, Self::WrongSettings];
        named.into_iter().find(|&kind| kind as i32 == status).unwrap_or(Self::Other)
    }

    pub fn because(self, text: impl ToString) -> Failure {
        Failure { kind: self, text: text.to_string() }
    }
}

#[derive(Debug)]
pub struct Failure {
    pub kind: Kind,
    pub text: String,
}

impl Failure {
    pub fn mentions(&self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.text.contains(phrase))
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        let kind = match fault.sqlstate.as_deref() {
            // A full disk, and no free replication slot.
            Some("53100" | "53400") => Kind::NoCapacity,
            // A role without the right, and a server without enough in its log.
            Some("42501" | "55000") => Kind::WrongSettings,
            _ if fault.may_pass => Kind::TryAgain,
            _ => Kind::Other,
        };
        kind.because(fault)
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Kind::NoCapacity,
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => Kind::WrongSettings,
            _ => Kind::Other,
        };
        kind.because(error)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.text)
    }
}
