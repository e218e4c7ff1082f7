//! An entry with named fields, whether it came from JSON, from a table or from journald.
//!
//! Platforms differ in little but the names that they give to the text, the time and the sender.

use std::borrow::Cow;
use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashSet};

use crate::history::log::lines::{
    LONGEST_PREFIX, first_line, has_duration, lines, starts_record, starts_stderr_record,
};
use crate::history::log::platform_time;
use crate::history::log::prefix::prefix_of;
use crate::history::log::stamp;
use crate::history::log::stream::{Origin, Sender, Streams};

/// Google's, most others', Docker's, and those of log shippers. Case does not count.
pub const TEXT_NAMES: [&str; 9] =
    ["textPayload", "text_payload", "message", "log", "msg", "line", "event_message", "_raw", "content"];
const TIME_NAMES: [&str; 5] = ["timestamp", "__REALTIME_TIMESTAMP", "time", "TimeGenerated", "ts"];
const SENDER_NAMES: [&str; 14] = [
    "logStreamName",
    "logStream",
    "logName",
    "database_id",
    "resourceId",
    "_ResourceId",
    "stream",
    "logging_pod",
    "pod_name",
    "container_name",
    "container_id",
    "_HOSTNAME",
    "_PID",
    "processId",
];
const PROCESS_NAMES: [&str; 2] = ["_PID", "processId"];
const ID_NAMES: [&str; 3] = ["eventId", "insertId", "__CURSOR"];
/// How journald, Docker's driver for it, and Fluent Bit say that a line goes on in the next entry.
const PART_MARKS: [(&str, &str); 4] =
    [("_LINE_BREAK", "line-max"), ("CONTAINER_PARTIAL_MESSAGE", "true"), ("logtag", "P"), ("_p", "P")];
/// The fields of a record under jsonlog's names, and under csvlog's.
const RECORD_NAMES: [[&str; 2]; 7] = [
    ["timestamp", "log_time"],
    ["pid", "process_id"],
    ["user", "user_name"],
    ["dbname", "database_name"],
    ["application_name"; 2],
    ["error_severity"; 2],
    ["message"; 2],
];

#[derive(Default)]
pub struct Entry<'a> {
    pub fields: Vec<(&'a str, Cow<'a, [u8]>)>,
}

/// What an entry takes over from those around it.
#[derive(Clone, Copy, Default)]
pub struct Context {
    pub sender: Sender,
    pub origin: Origin,
}

impl Entry<'_> {
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.fields.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| &value[..])
    }

    fn first_of(&self, names: &[&str]) -> Option<&[u8]> {
        names.iter().find_map(|name| self.get(name).filter(|value| !value.is_empty()))
    }

    pub fn text(&self) -> Option<&[u8]> {
        self.first_of(&TEXT_NAMES).or_else(|| TEXT_NAMES.iter().find_map(|name| self.get(name)))
    }

    pub fn within(&self, Context { mut sender, mut origin }: Context) -> Context {
        for name in SENDER_NAMES.iter().filter_map(|name| self.get(name)) {
            sender.id = FxBuildHasher.hash_one((sender.id, name));
        }
        sender.is_process |= self.first_of(&PROCESS_NAMES).is_some();
        if let Some(time) = TIME_NAMES.iter().find_map(|name| platform_time::in_field(self.get(name)?)) {
            (origin.time, origin.has_assumed_year) = (Some(time), false);
        }
        Context { sender, origin }
    }

    /// A line of jsonlog, if the entry has a record's own fields.
    fn as_record(&self) -> Option<Vec<u8>> {
        self.get("error_severity").and(self.get("message"))?;
        let field = |[name, other]: [&str; 2]| {
            (name.into(), String::from_utf8_lossy(self.first_of(&[other, name]).unwrap_or_default()).into())
        };
        serde_json::to_vec(&serde_json::Map::from_iter(RECORD_NAMES.map(field))).ok()
    }

    /// Azure keeps the label apart from the message, and on some kinds of server the prefix too.
    fn labelled<'t>(&self, text: &'t [u8]) -> Cow<'t, [u8]> {
        let start = first_line(&text[..text.len().min(LONGEST_PREFIX)]);
        let label = self.first_of(&["errorLevel"]).or(text.starts_with(b"duration: ").then_some(b"LOG"));
        let Some(label) = label.filter(|_| !text.starts_with(b"\t") && prefix_of(start).is_none()) else {
            return text.into();
        };
        let words = ["duration: ", "statement: ", "execute "].map(|word| memchr::memmem::find(start, word.as_bytes()));
        let prefix_length = words.into_iter().flatten().min().filter(|_| stamp::leading(text).is_some());
        let (prefix, message) = text.split_at(prefix_length.unwrap_or(0));
        [self.get("prefix").unwrap_or_default(), prefix, label, b":  ", message].concat().into()
    }
}

#[derive(Default)]
pub struct Entries {
    pub streams: Streams,
    /// Downloads that overlap have some entries twice.
    seen: FxHashSet<u64>,
}

impl Entries {
    /// The context is the entry's own. Does nothing if it has no text.
    pub fn add(&mut self, entry: &Entry, Context { sender, mut origin }: Context) {
        let Some(text) = entry.text() else { return };
        if let Some(id) = entry.first_of(&ID_NAMES)
            && !self.seen.insert(FxBuildHasher.hash_one((id, origin.time.map(|time| time.wall_clock), text)))
        {
            return;
        }
        if let Some(record) = entry.as_record() {
            origin.time = entry.get("log_time").and_then(platform_time::in_field).or(origin.time);
            return self.streams.add_line(sender, origin, &record);
        }
        if PART_MARKS.iter().any(|(name, mark)| entry.get(name) == Some(mark.as_bytes())) {
            return self.streams.add_part(sender, origin, text);
        }
        self.add_message(Context { sender, origin }, &entry.labelled(text));
    }

    pub fn add_message(&mut self, Context { sender, mut origin }: Context, text: &[u8]) {
        let prefix = prefix_of(first_line(text)).filter(|_| !text.starts_with(b"\t") && !text.starts_with(b"{"));
        if origin.time.is_none() {
            origin.time = prefix.and_then(|prefix| stamp::in_prefix(prefix).0);
        }
        let is_further_line = |line: &[u8]| line.starts_with(b"\t") || !starts_stderr_record(line);
        let has_lost_tab = |line: &[u8]| is_further_line(line) && !line.starts_with(b"\t") && line.trim_ascii() != b"";
        if prefix.is_none() || !lines(text).skip(1).any(has_lost_tab) {
            return self.streams.add_line(sender, origin, text);
        }
        // The entry shows where the message ends, so some platforms do without the tabs.
        let mut indented = first_line(text).to_vec();
        for line in lines(text).skip(1) {
            indented.extend(is_further_line(line).then_some(b'\t'));
            indented.extend(line);
        }
        self.streams.add_line(sender, origin, &indented);
    }
}

/// Whether a text under an unknown name, or none, is a part of the log.
pub fn is_of_log(text: &[u8]) -> bool {
    text.starts_with(b"\t") || starts_record(first_line(text)) || has_duration(text)
}
