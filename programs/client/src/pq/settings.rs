//! A connection string, taken apart by libpq.

use std::ptr::{NonNull, null_mut};

use pq_sys::PQconninfoOption;

use super::strings::{c_string, read_text};
use crate::fault::{Fault, Result};

#[derive(Clone)]
struct Setting {
    keyword: String,
    value: String,
}

/// Only what the string itself says, and nothing from the environment or a service file.
#[derive(Clone, Default)]
pub struct Settings(Vec<Setting>);

impl Settings {
    /// Any other text is the name of a database.
    pub fn is_spelled_out(text: &str) -> bool {
        text.contains('=') || text.starts_with("postgres://") || text.starts_with("postgresql://")
    }

    pub fn parse(text: &str) -> Result<Self> {
        if !text.is_empty() && !Self::is_spelled_out(text) {
            return Self::parse(&pair("dbname", text));
        }
        let (text, mut error) = (c_string(text.as_bytes())?, null_mut());
        // SAFETY: libpq gives either options or an error, and each is freed once.
        unsafe {
            let options = pq_sys::PQconninfoParse(text.as_ptr(), &mut error);
            if options.is_null() {
                let message = read_text(error).unwrap_or_default();
                pq_sys::PQfreemem(error.cast());
                return Err(Fault::lasting(without_secrets(&message)));
            }
            Ok(Self::take(options))
        }
    }

    /// # Safety
    /// `options` must be null or a list from libpq that is not used again.
    pub(super) unsafe fn take(options: *mut PQconninfoOption) -> Self {
        let (Some(mut option), mut settings) = (NonNull::new(options), Vec::new()) else { return Self::default() };
        // SAFETY: the list ends in an option with no keyword.
        unsafe {
            while let Some(keyword) = read_text(option.as_ref().keyword) {
                if let Some(value) = read_text(option.as_ref().val) {
                    settings.push(Setting { keyword, value });
                }
                option = option.add(1);
            }
            pq_sys::PQconninfoFree(options);
        }
        Self(settings)
    }

    pub fn get(&self, keyword: &str) -> Option<&str> {
        self.0.iter().find(|setting| setting.keyword == keyword).map(|setting| setting.value.as_str())
    }

    pub fn keywords(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|setting| setting.keyword.as_str())
    }

    /// Those of `later` win.
    pub fn with(mut self, later: Self) -> Self {
        self.0.retain(|setting| later.get(&setting.keyword).is_none());
        self.0.extend(later.0);
        self
    }

    pub fn without(mut self, keywords: &[&str]) -> Self {
        self.0.retain(|setting| !keywords.contains(&setting.keyword.as_str()));
        self
    }

    /// It may hold a password.
    pub fn connection_string(&self) -> String {
        self.0.iter().map(|setting| pair(&setting.keyword, &setting.value)).collect::<Vec<_>>().join(" ")
    }
}

/// One setting as a connection string.
pub fn pair(keyword: &str, value: &str) -> String {
    format!("{keyword}='{}'", value.replace('\\', r"\\").replace('\'', r"\'"))
}

/// libpq quotes the part that it cannot read, which may be a password. Only an option's name is kept.
fn without_secrets(message: &str) -> String {
    let names_option = ["invalid connection option", "invalid URI query parameter"];
    if names_option.iter().any(|start| message.starts_with(start)) {
        return message.trim().into();
    }
    let kind = message.replace("\"=\"", "=");
    format!(
        "not a valid connection string: {}",
        kind.split('"').next().unwrap_or("").trim_end_matches([' ', ':', '\n'])
    )
}
