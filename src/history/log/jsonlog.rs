//! The fields of a jsonlog record.

use std::fmt;

use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

#[derive(Deserialize)]
pub struct Fields {
    pub timestamp: Bytes,
    #[serde(default)]
    pub pid: Value,
    #[serde(default)]
    pub user: Bytes,
    #[serde(default)]
    pub dbname: Bytes,
    #[serde(default)]
    pub application_name: Bytes,
    pub error_severity: Bytes,
    pub message: Bytes,
}

/// `None` unless the line starts with a whole record.
pub fn fields(line: &[u8]) -> Option<Fields> {
    line.starts_with(b"{").then(|| serde_json::Deserializer::from_slice(line).into_iter().next()?.ok())?
}

/// A string in any encoding, or the list of bytes that journald writes for one.
#[derive(Default)]
pub struct Bytes(pub Vec<u8>);

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(Self::default())
    }
}

impl<'de> Visitor<'de> for Bytes {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a string")
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Self, E> {
        Ok(Self(bytes.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut bytes: A) -> Result<Self, A::Error> {
        while let Some(byte) = bytes.next_element()? {
            self.0.push(byte);
        }
        Ok(self)
    }
}
