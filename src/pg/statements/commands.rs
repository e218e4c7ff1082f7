//! Cuts a text into statements, and gives a form to those commands that have one of their own.

use super::blocks;
use super::normalize::normalize;
use super::scanner::Token;

/// The statements that are not empty. The actions of a rule, and the body of a function written
/// as BEGIN ATOMIC, stay with their command.
pub fn split(tokens: &[Token]) -> Vec<&[Token]> {
    let (mut statements, mut start) = (Vec::new(), 0);
    let (mut brackets, mut ends_due) = (0_usize, 0_usize);
    for (index, token) in tokens.iter().enumerate() {
        match token.text() {
            "(" => brackets += 1,
            ")" => brackets = brackets.saturating_sub(1),
            "atomic" if index > start && tokens[index - 1].is("begin") => ends_due += 1,
            "case" if ends_due > 0 => ends_due += 1,
            "end" => ends_due = ends_due.saturating_sub(1),
            ";" if brackets == 0 && ends_due == 0 => {
                statements.push(&tokens[start..index]);
                start = index + 1;
            }
            _ => {}
        }
    }
    statements.push(&tokens[start..]);
    statements.retain(|statement| !statement.is_empty());
    statements
}

/// Newer servers write `$n` for a setting's value and a savepoint's name, even where these are
/// plain words, and take synonyms such as END and COMMIT to be one statement.
pub fn form(statement: &[Token]) -> String {
    let mut words: Vec<&str> = statement.iter().map(Token::text).collect();
    if matches!(words[..], ["begin" | "commit" | "end" | "rollback" | "abort", "work" | "transaction", ..]) {
        words.remove(1);
    }
    let special = match words[..] {
        ["do", ..] => blocks::form(&statement[1..]),
        // A prepared statement is recorded with its whole PREPARE command.
        ["prepare", ..] => words.iter().position(|&word| word == "as").map(|at| normalize(&statement[at + 1..])),
        ["set", ..] => setting(statement),
        ["begin"] | ["start", "transaction"] => Some("begin".into()),
        ["commit" | "end"] => Some("commit".into()),
        ["rollback" | "abort"] => Some("rollback".into()),
        ["rollback", "to", ..] => Some("rollback to ?".into()),
        [command @ ("savepoint" | "release" | "deallocate"), ..] => Some(format!("{command} ?")),
        _ => None,
    };
    special.filter(|form| !form.is_empty()).unwrap_or_else(|| normalize(statement))
}

fn setting(statement: &[Token]) -> Option<String> {
    if let Some(at) = statement.iter().position(|token| token.is("=") || token.is("to")) {
        return Some(format!("{} = ?", normalize(&statement[..at])));
    }
    let at = statement.iter().position(|token| ["role", "authorization"].contains(&token.text()))?;
    Some(format!("{} ?", normalize(&statement[..=at])))
}
