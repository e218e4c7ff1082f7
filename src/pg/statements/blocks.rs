//! DO blocks. To the scanner the body is one constant, but it is all that tells two blocks apart.
//!
//! The constants inside a body are kept, since they bound its loops and hold the SQL that it
//! executes. Dates are the exception: a block takes no parameters, so a job writes tonight's date in.

use super::names;
use super::scanner::{Token, scan};

/// The form of a block, from what follows DO.
pub fn form(arguments: &[Token]) -> Option<String> {
    let (language, body) = match arguments {
        [Token::Text(body)] => ("plpgsql", body),
        [keyword, Token::Name(language) | Token::Text(language), Token::Text(body)]
        | [Token::Text(body), keyword, Token::Name(language) | Token::Text(language)]
            if keyword.is("language") =>
        {
            (language.as_str(), body)
        }
        _ => return None,
    };
    // Other languages have other comments and quotes, and their spacing may matter.
    let tokens = if language == "plpgsql" { scan(body) } else { None };
    let Some(tokens) = tokens else {
        return Some(format!("do language {} {}", names::form(language), quoted(body.trim())));
    };
    let mut words: Vec<String> = tokens.iter().map(word).collect();
    words.pop_if(|last| last == ";");
    Some(format!("do $$ {} $$", words.join(" ")))
}

fn word(token: &Token) -> String {
    match token {
        Token::Name(name) => names::form(name),
        Token::Reserved(text) | Token::Symbol(text) | Token::Number(text) => text.clone(),
        Token::Integer(number) => number.to_string(),
        Token::Parameter(number) => format!("${number}"),
        Token::Text(text) if is_date(text) => "?".into(),
        Token::Text(text) => quoted(text),
    }
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// An ISO date, with or without a time.
fn is_date(text: &str) -> bool {
    let shape: String = text.chars().map(|c| if c.is_ascii_digit() { '9' } else { c }).collect();
    shape.strip_prefix("9999-99-99").is_some_and(|time| time.chars().all(|c| "9 T:.+-Z".contains(c)))
}
