//! Joins the pieces in which the server sends a message to syslog.
//!
//! `[7-2] TEXT` is the second piece of a process's seventh message. Each line of the message is a piece, including
//! its `DETAIL`, and a long line is cut into several. Pieces can overtake each other, or be dropped on the way.

use rustc_hash::FxHashMap;

use super::Unwrapping;
use crate::history::log::lines::{
    TRUNCATED, WIDEST_TAB, leading_spaces, lines, starts_stderr_record, without_line_end,
};
use crate::history::log::prefix::{prefix_of, split_at_label};
use crate::history::log::stamp::{leading_digits, number};
use crate::history::log::stream::{Origin, Sender, Stream, Streams};
use crate::problem::Result;

/// The server's `PG_SYSLOG_LIMIT`.
const LONGEST_PIECE: usize = 900;

struct Piece<'a> {
    /// `None` with `syslog_sequence_numbers` off.
    message: Option<i64>,
    number: i64,
    text: &'a [u8],
}

/// A `log_line_prefix` can start with such numbers too, but no further line then does.
pub fn are_numbered(stream: &Stream, telling_line: &[u8]) -> bool {
    let Some(telling) = piece(telling_line) else { return false };
    let is_further = |piece: Piece| piece.number > 1 && (stream.is_of_one_process || piece.text.starts_with(b"\t"));
    stream.is_of_one_process && telling.message.is_some() || lines(&stream.text).filter_map(piece).any(is_further)
}

pub fn join(stream: &Stream, work: &mut Unwrapping) -> Result<Vec<Stream>> {
    let (mut messages, mut locator) = (Vec::<(Origin, Vec<Piece>)>::new(), stream.locator());
    // By its number, a message's place, and whether its first piece has come.
    let mut open = FxHashMap::<Option<i64>, (usize, bool)>::default();
    for line in lines(&stream.text) {
        work.control.check()?;
        let (origin, text) = (locator.of(line), without_line_end(line));
        let Some(piece) = piece(text) else {
            match messages.last_mut() {
                Some((_, pieces)) => pieces.push(Piece { text, ..pieces[pieces.len() - 1] }),
                None => messages.push((origin, vec![Piece { message: None, number: 1, text }])),
            }
            continue;
        };
        match open.get_mut(&piece.message).filter(|(_, has_first)| piece.number > 1 || !has_first) {
            Some((place, has_first)) => {
                *has_first |= piece.number == 1;
                messages[*place].1.push(piece);
            }
            None => {
                open.insert(piece.message, (messages.len(), piece.number == 1));
                messages.push((origin, vec![piece]));
            }
        }
    }
    let (mut streams, sender) = (Streams::default(), Sender { id: 0, is_process: stream.is_of_one_process });
    for (origin, mut pieces) in messages {
        if pieces[0].message.is_some() {
            pieces.sort_by_key(|piece| piece.number);
        }
        streams.add_line(sender, origin, &whole(&pieces));
    }
    Ok(streams.finish())
}

fn whole(pieces: &[Piece]) -> Vec<u8> {
    // Without its first piece, the rest must not be taken for more of the message before it.
    let mut text = if pieces[0].number > 1 && !starts_stderr_record(pieces[0].text) {
        [b"LOG:  ", TRUNCATED].concat()
    } else {
        pieces[0].text.to_vec()
    };
    for [before, piece] in pieces.array_windows() {
        if piece.number > before.number + 1 && piece.message.is_some() {
            text.extend(TRUNCATED);
        }
        if piece.number == before.number || starts_line(before.text, piece.text) {
            text.push(b'\n');
        }
        text.extend(if piece.text.is_empty() { b"\t" } else { piece.text });
    }
    text
}

/// Whether a piece is a line of its own, and not the rest of a long one.
fn starts_line(before: &[u8], piece: &[u8]) -> bool {
    let fewest_spaces = if before.len() + piece.len() > LONGEST_PIECE { WIDEST_TAB } else { 2 };
    matches!(piece, [] | [b'\t', ..]) || leading_spaces(piece) >= fewest_spaces || prefix_of(piece).is_some()
}

/// Reads `[7-2] `, or the `[2] ` that is left with `syslog_sequence_numbers` off. A message that is not split has
/// only its sequence number, which is told from a piece's by the label that follows. That one is left in the prefix,
/// as it may as well be `[%p]`.
fn piece(line: &[u8]) -> Option<Piece<'_>> {
    let inside = without_database(line).strip_prefix(b"[")?;
    let (first, rest) = inside.split_at(leading_digits(inside).len());
    let (second, rest) = match rest.strip_prefix(b"-") {
        Some(rest) => (Some(number(leading_digits(rest))?), &rest[leading_digits(rest).len()..]),
        None => (None, rest),
    };
    let text = if rest == b"]" { b"" } else { rest.strip_prefix(b"] ")? };
    let first = number(first)?;
    Some(match second {
        Some(number) => Piece { message: Some(first), number, text },
        None if !text.starts_with(b"\t") && split_at_label(text).is_some() => {
            Piece { message: None, number: 1, text: line }
        }
        None => Piece { message: None, number: first, text },
    })
}

/// Heroku names the database first, as in `[RED] [7-2]`.
fn without_database(line: &[u8]) -> &[u8] {
    match (line, memchr::memchr(b' ', line)) {
        ([b'[', first, ..], Some(space)) if first.is_ascii_alphabetic() && line[space - 1] == b']' => {
            &line[space + 1..]
        }
        _ => line,
    }
}
