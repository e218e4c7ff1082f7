//! Mends what `pg_stat_statements` breaks when it writes `$n` over a constant.
//!
//! It adds no spaces, so `LIKE'x'AND` becomes `LIKE$1AND`, which is one name. And it takes a
//! negative constant to be a minus and one more token, so `-(5)` becomes `$15)` and `- - 5`
//! becomes `$1 5`.

use rustc_hash::FxHashMap;

use super::names::is_built_in_type;
use super::scanner::{Token, is_keyword};

/// No keyword or type has a longer name, so no more of a word needs reading.
const LONGEST_NAME: usize = 63;
/// A number with more digits may not fit the scanner's integer.
const MOST_PARAMETER_DIGITS: usize = 9;
/// Looking past any number of signs and brackets would be quadratic.
const MOST_SIGNS: usize = 32;

fn is_in_name(character: char) -> bool {
    character.is_ascii_alphanumeric() || "_$".contains(character) || !character.is_ascii()
}

/// Puts spaces around each `$n`, unless it ends a name such as `part$1`.
pub fn unglue(text: &str) -> String {
    let mut pieces = text.split('$');
    let mut spaced = String::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let (digits, rest) = piece.split_at(piece.bytes().take_while(u8::is_ascii_digit).count());
        if !digits.is_empty() {
            end_keyword(&mut spaced);
        }
        spaced.push('$');
        if digits.len() > MOST_PARAMETER_DIGITS {
            spaced.extend([&digits[..1], " ", &digits[1..]]);
        } else {
            spaced.push_str(digits);
        }
        if !digits.is_empty() && rest.starts_with(is_in_name) {
            spaced.push(' ');
        }
        spaced.push_str(rest);
    }
    spaced
}

/// Adds a space if the last word is one that a constant can follow.
fn end_keyword(text: &mut String) {
    let length: usize = text.chars().rev().take(LONGEST_NAME).take_while(|&c| is_in_name(c)).map(char::len_utf8).sum();
    let word = text[text.len() - length..].to_ascii_lowercase();
    if word == "n" {
        // The scanner reads `N'x'` as `nchar 'x'`.
        text.push_str("char ");
    } else if is_keyword(&word) || is_built_in_type(&word) {
        text.push(' ');
    }
}

/// The length of the minus signs and opening brackets that start `tokens`, and how many are brackets.
pub fn leading_signs(tokens: &[Token]) -> (usize, usize) {
    let length = tokens.iter().take(MOST_SIGNS).take_while(|token| token.is("-") || token.is("(")).count();
    (length, tokens[..length].iter().filter(|token| token.is("(")).count())
}

/// Drops what is left of each negative constant after its `$n`.
pub fn drop_remnants(tokens: Vec<Token>) -> Vec<Token> {
    let count = |bracket| tokens.iter().filter(|token| token.is(bracket)).count();
    let mut unopened = count(")").saturating_sub(count("("));
    let mut uses = FxHashMap::<i32, usize>::default();
    for token in &tokens {
        if let Token::Parameter(number) = token {
            *uses.entry(*number).or_default() += 1;
        }
    }
    // Constants are numbered in order, so one that is out of line has swallowed a remnant's digits.
    let is_out_of_line = |number: i32| number >= 10 && (uses[&number] > 1 || !uses.contains_key(&(number - 1)));

    let (mut kept, mut rest) = (Vec::new(), &tokens[..]);
    while let [token, after @ ..] = rest {
        kept.push(token.clone());
        rest = after;
        let &Token::Parameter(number) = token else { continue };
        let (signs, brackets) = leading_signs(rest);
        let could_subtract = unopened == 0 && rest.first().is_some_and(|next| next.is("-"));
        let has_remnant = matches!(rest.get(signs), Some(Token::Integer(_) | Token::Number(_))) && !could_subtract;
        if has_remnant {
            rest = &rest[(signs + 1 + brackets).min(rest.len())..];
        }
        if unopened > 0 && (has_remnant || is_out_of_line(number)) && rest.first().is_some_and(|next| next.is(")")) {
            rest = &rest[1..];
            unopened -= 1;
        }
    }
    kept
}
