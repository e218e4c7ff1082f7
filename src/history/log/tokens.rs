//! Cuts SQL into tokens. PostgreSQL's own scanner cannot run on the thread that reads a log.

use memchr::memmem;

/// A statement's first line often ends in one of these, and a whole statement hardly ever does.
const LOOSE_ENDS: [&str; 10] = [",", "select", "from", "where", "and", "or", "join", "with", "as", "by"];

/// Whether a text cannot be all of a statement that ran, as after `grep duration`.
pub fn is_cut_short(text: &[u8]) -> bool {
    let (mut depth, mut last) = (0, &text[..0]);
    for token in (Tokens { text, at: 0 }) {
        depth += i64::from(token == b"(") - i64::from(token == b")");
        last = token;
    }
    depth > 0 || LOOSE_ENDS.iter().any(|word| is(last, word))
}

pub fn is(token: &[u8], word: &str) -> bool {
    token.eq_ignore_ascii_case(word.as_bytes())
}

fn is_in_word(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_' || !byte.is_ascii()
}

/// Words, quoted texts and single signs, without the space and the comments between them.
pub struct Tokens<'a> {
    pub text: &'a [u8],
    /// Where the last token ended.
    pub at: usize,
}

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        loop {
            let rest = self.text[self.at..].trim_ascii_start();
            let length = match rest {
                [] => return None,
                [b'-', b'-', ..] => memchr::memchr(b'\n', rest).unwrap_or(rest.len()),
                [b'/', b'*', ..] => comment_length(rest),
                [b'e' | b'E', b'\'', ..] => 1 + quoted_length(&rest[1..], true),
                [b'\'' | b'"', ..] => quoted_length(rest, false),
                [b'$', ..] => dollar_quoted_length(rest).unwrap_or(1),
                _ => rest.iter().take_while(|byte| is_in_word(byte) || **byte == b'$').count().max(1),
            };
            self.at = self.text.len() - rest.len() + length;
            if !rest.starts_with(b"--") && !rest.starts_with(b"/*") {
                return Some(&rest[..length]);
            }
        }
    }
}

fn comment_length(text: &[u8]) -> usize {
    let (mut depth, mut at) = (1, 2);
    while depth > 0 && at < text.len() {
        (depth, at) = match text[at..] {
            [b'/', b'*', ..] => (depth + 1, at + 2),
            [b'*', b'/', ..] => (depth - 1, at + 2),
            _ => (depth, at + 1),
        };
    }
    at
}

fn quoted_length(text: &[u8], has_escapes: bool) -> usize {
    let (quote, mut at) = (text[0], 1);
    while let Some(&byte) = text.get(at) {
        let is_escape = (has_escapes && byte == b'\\') || (byte == quote && text.get(at + 1) == Some(&quote));
        if byte == quote && !is_escape {
            return at + 1;
        }
        at += 1 + usize::from(is_escape);
    }
    text.len()
}

fn dollar_quoted_length(text: &[u8]) -> Option<usize> {
    let name = text[1..].iter().take_while(|byte| is_in_word(byte)).count();
    let tag = text.get(..name + 2).filter(|tag| tag.ends_with(b"$") && !tag[1].is_ascii_digit())?;
    Some(memmem::find(&text[tag.len()..], tag).map_or(text.len(), |inside| inside + 2 * tag.len()))
}
