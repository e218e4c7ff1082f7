//! PostgreSQL's protocol, as bytes.
//!
//! Messages are passed on as they came, since text may be in any encoding. Only their first fields are read.

pub mod frame;
pub mod link;
pub mod report;
pub mod request;
pub mod startup;
pub mod tls;

pub fn malformed(what: impl Into<String>) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, what.into())
}
