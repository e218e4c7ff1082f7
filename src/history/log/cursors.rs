//! Recognises the SQL that works a cursor.

use super::tokens::{Tokens, is};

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
