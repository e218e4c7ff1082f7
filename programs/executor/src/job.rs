//! A claimed query.

use std::time::{Duration, Instant};

use wisedb_client::pq::Reply;

pub struct Job {
    pub id: i64,
    pub attempt: i32,
    pub claimed: Instant,
    pub sql: Vec<u8>,
    /// Whether `sql` is a template's stored text, and not the submitter's own.
    pub is_template: bool,
    /// A JSON list.
    pub params: Option<Vec<u8>>,
    pub timeout: Option<Duration>,
    pub has_result_table: bool,
    pub replaces_rows: bool,
    /// How large its kept result may be; `None` if it keeps none.
    pub keep_bytes: Option<usize>,
    /// Names the query among the target's advisory locks.
    pub lock_key: i64,
    /// The queue's cluster, and how far its write-ahead log had got at the claim.
    pub system_identifier: i64,
    pub wal_position: u64,
    /// `None` if that role has been dropped.
    pub submitter: Option<String>,
}

impl Job {
    /// It does not wait long for a table that a user has locked, such as `templates`, as renewals would wait behind it.
    pub fn claim(vm: &str) -> String {
        format!(
            "SET LOCAL lock_timeout = 250;
             SELECT id, attempt, sql, is_template, params, extract(epoch FROM timeout), result_table IS NOT NULL,
                    keep_bytes, lock_key, system_identifier, wal_lsn - '0/0', submitter, replace_rows
             FROM wisedb.claim_job({vm})"
        )
    }

    /// Reads the reply to [`Job::claim`]; `None` if nothing was claimed.
    pub fn read(reply: &Reply) -> Option<Self> {
        Some(Self {
            id: reply.number(0)?,
            attempt: reply.number(1)?,
            claimed: Instant::now(),
            sql: reply.value(2)?.to_vec(),
            is_template: reply.is_true(3),
            params: reply.value(4).map(<[u8]>::to_vec),
            // Months and days of opposite signs can come to less than nothing.
            timeout: reply.number(5).map(|seconds: f64| Duration::from_secs_f64(seconds.max(0.0))),
            has_result_table: reply.is_true(6),
            replaces_rows: reply.is_true(12),
            keep_bytes: reply.number(7),
            lock_key: reply.number(8)?,
            system_identifier: reply.number(9)?,
            wal_position: reply.number(10)?,
            submitter: reply.value(11).map(|name| String::from_utf8_lossy(name).into_owned()),
        })
    }

    pub fn wants_rows(&self) -> bool {
        self.has_result_table || self.keep_bytes.is_some()
    }
}
