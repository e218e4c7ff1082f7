//! Errors that say what was wrong and what to do about it.

use std::fmt;

pub type Result<T> = std::result::Result<T, Error>;

/// The kind of an error. The PostgreSQL layer gives each a SQLSTATE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Invalid,
    Missing,
    Unknown,
    Duplicate,
    BadFile,
    Limit,
    Memory,
    Damaged,
    Unsupported,
    Cancelled,
    Bug,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Error {
    pub fault: Fault,
    pub message: String,
    pub hint: String,
}

/// Something that a user should know, though the work went on.
#[derive(Clone, Debug, PartialEq)]
pub struct Warning {
    pub message: String,
    pub hint: &'static str,
}

impl Error {
    pub fn new(fault: Fault, message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { fault, message: message.into(), hint: hint.into() }
    }

    pub fn invalid(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self::new(Fault::Invalid, message, hint)
    }

    pub fn damaged(what: impl fmt::Display) -> Self {
        Self::new(
            Fault::Damaged,
            format!("the stored model is damaged: {what}"),
            "Train it again with wisedb.train(..., replace => true), or restore it from a backup.",
        )
    }

    /// Says where in the input the error lies.
    pub fn at(mut self, place: impl fmt::Display) -> Self {
        self.message = format!("{place}: {}", self.message);
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// A user's text for a message: in quotes, and cut short if it is long.
pub fn quoted(text: &str) -> String {
    format!("\"{}\"", shortened(text))
}

pub fn shortened(text: &str) -> String {
    const LONGEST: usize = 80;
    let mut short: String = text.chars().take(LONGEST).collect();
    if short.len() < text.len() {
        short.push_str("...");
    }
    short.replace('\0', "\\0")
}
