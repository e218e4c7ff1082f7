//! Makes the length of a list not matter, by keeping one element of each shape.
//!
//! PostgreSQL 18 writes a list of constants as a single `$n`, even where they are cast or in
//! brackets, so every such element has the shape `?`.

use rustc_hash::FxHashSet;

use super::names::is_built_in_type;

const INTERVAL_FIELDS: [&str; 6] = ["year", "month", "day", "hour", "minute", "second"];

/// The inside of an IN list or an array, with each shape once.
pub fn shorten(words: &[String]) -> Vec<String> {
    let mut seen = FxHashSet::default();
    join(shapes(words).filter(|&shape| seen.insert(shape)))
}

/// The inside of a row, whose length does matter, with its constants bare.
pub fn without_casts(words: &[String]) -> Vec<String> {
    join(shapes(words))
}

fn join<'a>(elements: impl Iterator<Item = &'a [String]>) -> Vec<String> {
    elements.collect::<Vec<_>>().join(&",".to_string())
}

fn shapes(words: &[String]) -> impl Iterator<Item = &[String]> {
    let mut depth = 0;
    let is_comma = move |word: &String| {
        depth += i32::from(word == "(" || word == "[") - i32::from(word == ")" || word == "]");
        depth == 0 && word == ","
    };
    words.split(is_comma).map(|element| bare_constant(element).unwrap_or(element))
}

/// The `?` of an element that is a constant with nothing but types and brackets around it.
fn bare_constant(element: &[String]) -> Option<&[String]> {
    let at = element.iter().position(|word| word == "?")?;
    let opening = element.iter().take_while(|word| ["(", "cast"].contains(&word.as_str())).count();
    let (before, after) = (&element[opening..at], &element[at + 1..]);
    let is_typed_literal = match before {
        [name, bracket] if bracket == "(" => is_built_in_type(name),
        [.., last] if last == "(" || last == "," => false,
        _ => could_name_types(before),
    };
    let is_only_cast = could_name_types(after)
        && after.first().is_none_or(|word| [")", "::", "as"].contains(&&**word) || INTERVAL_FIELDS.contains(&&**word));
    // A comma within the opening brackets makes a row.
    let mut depth = 0;
    let is_row = after.iter().any(|word| {
        depth += i32::from(word == "(") - i32::from(word == ")" && depth > 0);
        depth == 0 && word == ","
    });
    (is_typed_literal && is_only_cast && !is_row).then(|| &element[at..=at])
}

fn could_name_types(words: &[String]) -> bool {
    words.iter().all(|word| {
        let is_name = word.starts_with(|c: char| c.is_alphanumeric() || c == '_' || c == '"');
        let is_operator = ["select", "not", "and", "or", "is", "in", "like", "ilike", "at"].contains(&word.as_str());
        (is_name && !is_operator) || ["(", ")", "[", "]", ",", ".", "::"].contains(&word.as_str())
    })
}
