//! Statements of the gateway's own, sent together, and their answers.
//!
//! They use a prepared statement and a portal with names, which leaves a client's unnamed ones as they are.

use std::io;

use bytes::{BufMut, BytesMut};
use fallible_iterator::FallibleIterator;
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;

use crate::wire::frame::{self, Frame};
use crate::wire::link::Link;
use crate::wire::malformed;
use crate::wire::report::Complaint;

const NAME: &[u8] = b"wisedb gateway\0";
/// A count of zero: no types, no formats, or no parameters.
pub const NONE: &[u8] = &[0, 0];
/// The plan of a statement over thousands of partitions fits in this.
const LONGEST_ANSWER: usize = 64 << 20;

#[derive(Default)]
pub struct Batch(BytesMut);

impl Batch {
    pub fn run(&mut self, sql: &str, parameters: &[&[u8]]) -> &mut Self {
        self.prepare(sql, NONE).run_again(parameters)
    }

    /// `types` is the end of a Parse.
    pub fn prepare(&mut self, sql: &str, types: &[u8]) -> &mut Self {
        frame::put(&mut self.0, b'C', &[b"S", NAME]);
        frame::put(&mut self.0, b'P', &[NAME, sql.as_bytes(), b"\0", types]);
        self
    }

    pub fn run_again(&mut self, parameters: &[&[u8]]) -> &mut Self {
        let mut encoded = NONE.to_vec();
        encoded.put_u16(parameters.len() as u16);
        for parameter in parameters {
            encoded.put_u32(parameter.len() as u32);
            encoded.put_slice(parameter);
        }
        self.run_encoded(&encoded)
    }

    /// `parameters` are their formats and values, as in a Bind.
    pub fn run_encoded(&mut self, parameters: &[u8]) -> &mut Self {
        frame::put(&mut self.0, b'C', &[b"P", NAME]);
        frame::put(&mut self.0, b'B', &[NAME, NAME, parameters, NONE]);
        frame::put(&mut self.0, b'E', &[NAME, &[0; 4]]);
        self
    }

    pub fn append(&mut self, later: &Self) -> &mut Self {
        self.0.extend_from_slice(&later.0);
        self
    }

    /// It leaves nothing behind, unless it fails.
    pub fn put_unsynced(&self, out: &mut BytesMut) {
        out.extend_from_slice(&self.0);
        frame::put(out, b'C', &[b"P", NAME]);
        frame::put(out, b'C', &[b"S", NAME]);
    }

    pub fn put(&self, out: &mut BytesMut) {
        self.put_unsynced(out);
        frontend::sync(out);
    }

    /// For a connection that no client shares.
    pub async fn ask(&self, link: &mut Link) -> io::Result<Answers> {
        let mut answers = Answers::default();
        self.put(&mut link.output);
        while !answers.take(link, &mut BytesMut::new())? {
            link.read().await?;
        }
        Ok(answers)
    }
}

#[derive(Default)]
pub struct Row(Vec<Option<Vec<u8>>>);

impl Row {
    pub fn bytes(&self, column: usize) -> Option<&[u8]> {
        self.0.get(column)?.as_deref()
    }

    /// `None` also if it is not UTF-8.
    pub fn text(&self, column: usize) -> Option<&str> {
        str::from_utf8(self.bytes(column)?).ok()
    }

    pub fn number(&self, column: usize) -> Option<u64> {
        self.text(column)?.parse().ok()
    }

    pub fn is_true(&self, column: usize) -> bool {
        self.bytes(column) == Some(b"t")
    }
}

#[derive(Default)]
pub struct Answers {
    /// Of each statement that ended well.
    pub results: Vec<Vec<Row>>,
    rows: Vec<Row>,
    pub error: Option<Complaint>,
    /// The transaction's state afterwards.
    pub status: u8,
}

impl Answers {
    /// Takes what has come, and says whether that was all. What is meant for the session's client goes to `client`.
    pub fn take(&mut self, link: &mut Link, client: &mut BytesMut) -> io::Result<bool> {
        while let Some(frame) = Frame::begun(&link.input)? {
            let (tag, length) = (frame.tag, frame.length);
            if length > LONGEST_ANSWER {
                return Err(malformed("an answer is too long"));
            } else if !frame.is_whole() {
                break;
            }
            let mut is_for_client = matches!(tag, b'A' | b'S');
            match tag {
                b'D' => {
                    let Some(Message::DataRow(row)) = Message::parse(&mut link.input)? else { continue };
                    let values = row.ranges().map(|range| Ok(range.map(|range| row.buffer()[range].to_vec())));
                    self.rows.push(Row(values.collect()?));
                    continue;
                }
                b'C' => self.results.push(std::mem::take(&mut self.rows)),
                b'E' => is_for_client = self.error.insert(Complaint(frame.body.into())).ends_session(),
                b'Z' => self.status = frame.body.first().copied().unwrap_or_default(),
                _ => {}
            }
            link.pass(length, is_for_client.then_some(client));
            if tag == b'Z' {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
