//! Errors and notices: the gateway's own, and reading a server's.

use bytes::BytesMut;

use super::frame::{self, split_text};

/// All of it is for the client to see.
#[derive(Debug)]
pub struct Report {
    pub sqlstate: &'static str,
    pub message: String,
    pub hint: &'static str,
}

impl Report {
    pub fn new(sqlstate: &'static str, message: impl Into<String>, hint: &'static str) -> Self {
        Self { sqlstate, message: message.into(), hint }
    }

    pub fn violation(message: impl Into<String>) -> Self {
        Self::new("08P01", message, "wisedb-gateway speaks version 3.0 of PostgreSQL's protocol.")
    }

    /// In PostgreSQL's own words, which clients match.
    pub fn cancelled() -> Self {
        Self::new("57014", "canceling statement due to user request", "")
    }

    pub fn fatal(&self) -> BytesMut {
        self.encode(b'E', "FATAL")
    }

    pub fn error(&self) -> BytesMut {
        self.encode(b'E', "ERROR")
    }

    pub fn notice(&self) -> BytesMut {
        self.encode(b'N', "NOTICE")
    }

    fn encode(&self, tag: u8, severity: &str) -> BytesMut {
        // Every client encoding has ASCII.
        let message = self.message.replace(|letter: char| !letter.is_ascii() || letter == '\0', "?");
        let mut fields = format!("S{severity}\0V{severity}\0C{}\0M{message}\0", self.sqlstate);
        if !self.hint.is_empty() {
            fields += &format!("H{}\0", self.hint);
        }
        let mut out = BytesMut::new();
        frame::put(&mut out, tag, &[fields.as_bytes(), b"\0"]);
        out
    }
}

/// A server's error or notice.
#[derive(Clone, Debug)]
pub struct Complaint(pub Vec<u8>);

impl Complaint {
    fn field(&self, kind: u8) -> &[u8] {
        let mut rest = &self.0[..];
        while let Some(([found, value @ ..], after)) = split_text(rest) {
            if *found == kind {
                return value;
            }
            rest = after;
        }
        b""
    }

    /// Whether its SQLSTATE starts with one of these.
    pub fn is(&self, classes: &[&str]) -> bool {
        classes.iter().any(|class| self.field(b'C').starts_with(class.as_bytes()))
    }

    pub fn ends_session(&self) -> bool {
        matches!(self.field(b'V'), b"FATAL" | b"PANIC")
    }

    /// As it came.
    pub fn error(&self) -> BytesMut {
        let mut out = BytesMut::new();
        frame::put(&mut out, b'E', &[&self.0]);
        out
    }
}

impl std::fmt::Display for Complaint {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let [sqlstate, message] = [b'C', b'M'].map(|kind| String::from_utf8_lossy(self.field(kind)));
        write!(out, "{sqlstate}: {message}")
    }
}
