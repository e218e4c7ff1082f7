//! What a client sends once it has logged in.

use super::frame::{Frame, split_text};
use super::report::Report;

/// PostgreSQL's own limit on the messages that hold only names and numbers.
const LONGEST_SHORT_MESSAGE: usize = 10_000;
/// PostgreSQL tells names apart by this many bytes.
const LONGEST_NAME: usize = 63;

/// `None` stands for a part that is malformed or too long to hold. Home gets such a message as it is.
#[derive(Debug, PartialEq)]
pub enum Request<'a> {
    Query(Option<&'a [u8]>),
    Parse { statement: &'a [u8], definition: Option<Definition<'a>> },
    Bind { portal: &'a [u8], statement: &'a [u8], arguments: Option<Arguments<'a>> },
    Execute { portal: &'a [u8] },
    CloseStatement(&'a [u8]),
    ClosePortal(&'a [u8]),
    Other,
}

#[derive(Debug, PartialEq)]
pub struct Definition<'a> {
    pub sql: &'a [u8],
    /// Their number, and then each.
    pub types: &'a [u8],
}

/// The end of a Bind.
#[derive(Debug, PartialEq)]
pub struct Arguments<'a> {
    /// Their formats and values.
    pub parameters: &'a [u8],
    pub result_formats: &'a [u8],
}

/// Refuses a message by its header, before its body has come.
pub fn check(frame: &Frame, longest: usize) -> Result<(), Report> {
    let (tag, length) = (frame.tag, frame.length - 1);
    match tag {
        b'Q' | b'P' | b'B' | b'F' | b'd' if length > longest => Err(Report::new(
            "54000",
            format!("a message may have at most {longest} bytes, not {length}"),
            "Send less at a time, or raise --max-message-mb of wisedb-gateway.",
        )),
        b'Q' | b'P' | b'B' | b'F' | b'd' => Ok(()),
        b'C' | b'D' | b'E' | b'H' | b'S' | b'X' | b'c' | b'f' if length <= LONGEST_SHORT_MESSAGE => Ok(()),
        _ => Err(Report::violation(format!("invalid frontend message of type {tag} and length {length}"))),
    }
}

fn split_name(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    split_text(bytes).map(|(name, rest)| (&name[..name.len().min(LONGEST_NAME)], rest))
}

fn split_count(bytes: &[u8]) -> Option<(usize, &[u8])> {
    bytes.split_first_chunk().map(|(count, rest)| (u16::from_be_bytes(*count).into(), rest))
}

impl<'a> Request<'a> {
    pub fn read(frame: &Frame<'a>) -> Self {
        Self::try_read(frame).unwrap_or(Self::Other)
    }

    fn try_read(frame: &Frame<'a>) -> Option<Self> {
        let whole = |rest: &'a [u8]| Some(rest).filter(|_| frame.is_whole());
        Some(match frame.tag {
            b'Q' => Self::Query(
                whole(frame.body).and_then(split_text).and_then(|(sql, rest)| rest.is_empty().then_some(sql)),
            ),
            b'P' => {
                let (statement, rest) = split_name(frame.body)?;
                let definition = whole(rest).and_then(split_text).map(|(sql, types)| Definition { sql, types });
                Self::Parse { statement, definition }
            }
            b'B' => {
                let (portal, rest) = split_name(frame.body)?;
                let (statement, rest) = split_name(rest)?;
                Self::Bind { portal, statement, arguments: whole(rest).and_then(Arguments::read) }
            }
            b'E' => Self::Execute { portal: split_name(frame.body).filter(|(_, most_rows)| most_rows.len() == 4)?.0 },
            b'C' => match frame.body.split_first()? {
                (b'S', name) => Self::CloseStatement(split_name(name)?.0),
                (b'P', name) => Self::ClosePortal(split_name(name)?.0),
                _ => Self::Other,
            },
            _ => Self::Other,
        })
    }
}

impl<'a> Arguments<'a> {
    fn read(bytes: &'a [u8]) -> Option<Self> {
        let (formats, rest) = split_count(bytes)?;
        let (values, mut rest) = split_count(rest.get(2 * formats..)?)?;
        for _ in 0..values {
            let (length, after) = rest.split_first_chunk()?;
            // NULL has the length -1.
            rest = after.get(i32::from_be_bytes(*length).max(0) as usize..)?;
        }
        Some(Self { parameters: &bytes[..bytes.len() - rest.len()], result_formats: rest })
    }
}
