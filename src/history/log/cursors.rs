//! Recognises the SQL that works a cursor.
//!
//! PostgreSQL's own scanner cannot run on the thread that reads a log, and only a statement's first words are needed.

use memchr::memmem;

/// Drivers send these in one text with a cursor's commands.
const COMPANIONS: [&str; 8] = ["begin", "start", "savepoint", "release", "commit", "end", "rollback", "set"];
const COMMANDS: [&str; 4] = ["declare", "fetch", "move", "close"];

/// What one text does with one cursor.
#[derive(Default)]
pub struct Use<'a> {
    /// As the server knows it: without quotes, or else in small letters.
    pub name: Vec<u8>,
    /// The query, if the text declares the cursor.
    pub query: Option<&'a [u8]>,
    pub fetches: bool,
    pub closes: bool,
}

/// `None` if the text has no cursor, has several, or also does other work.
pub fn use_in(text: &[u8]) -> Option<Use<'_>> {
    let (mut tokens, mut found) = (Tokens { text, at: 0 }, None::<Use>);
    while let Some(first) = tokens.next() {
        if first == b";" {
            continue;
        }
        let command = COMMANDS.iter().chain(&COMPANIONS).find(|word| is(first, word))?;
        let (mut words, mut query_start, mut end) = (Vec::new(), None, tokens.at);
        while let Some(token) = tokens.next().filter(|token| token != b";") {
            end = tokens.at;
            if query_start.is_none() && is(token, "for") {
                query_start = Some(end);
            } else if query_start.is_none() {
                words.push(token);
            }
        }
        let name = match *command {
            "declare" => words.first()?,
            "close" if is(words.last()?, "all") => continue,
            "fetch" | "move" | "close" => words.last()?,
            _ => continue,
        };
        let name = name
            .strip_prefix(b"\"")
            .and_then(|name| name.strip_suffix(b"\""))
            .map_or_else(|| name.to_ascii_lowercase(), Vec::from);
        let found = found.get_or_insert_with(|| Use { name: name.clone(), ..Use::default() });
        if found.name != name {
            return None;
        }
        match *command {
            "declare" => (found.query, found.closes) = (Some(text[query_start?..end].trim_ascii()), false),
            "close" => found.closes = true,
            _ => found.fetches = true,
        }
    }
    found
}

fn is(token: &[u8], word: &str) -> bool {
    token.eq_ignore_ascii_case(word.as_bytes())
}

fn is_in_word(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_' || !byte.is_ascii()
}

/// Words, quoted texts and single signs, without the space and the comments between them.
struct Tokens<'a> {
    text: &'a [u8],
    /// Where the last token ended.
    at: usize,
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
