//! Writes a statement's tokens in one form, with `?` for whatever `pg_stat_statements` replaces by `$n`.
//!
//! There is no parse tree, so each token is judged by the words just before it and by what its
//! brackets are for. A number is kept only where it is surely a column's position or a type's size:
//! keeping one that the server replaces would stop a text from matching itself.

use rustc_hash::FxHashSet;

use super::lists;
use super::names::{self, OPERANDS};
use super::repair::leading_signs;
use super::scanner::Token;

/// Words that an expression follows, though they could also be names.
const BEFORE_EXPRESSIONS: [&str; 10] =
    ["between", "by", "like", "ilike", "set", "first", "next", "zone", "escape", "values"];
const SIZED_TYPES: &str = "numeric decimal dec varchar char nchar character varying bit varbit bpchar float time timetz timestamp timestamptz \
     interval second";
const AFTER_SORT_KEYS: &str =
    ", ) ; asc desc nulls using order limit offset fetch having window for union intersect except with on returning";
const ENDS_SORT_KEYS: [&str; 8] = ["select", "limit", "offset", "fetch", "having", "window", "for", "returning"];
const MARKS_QUERY: [&str; 6] = ["select", "values", "table", "union", "intersect", "except"];
const NORMAL_FORMS: [&str; 4] = ["nfc", "nfd", "nfkc", "nfkd"];

/// Shortening a list reads all that it holds, which deep nesting would make quadratic.
const MOST_LIST_DEPTH: usize = 32;

/// What a pair of brackets is for.
#[derive(Clone, Copy, Default, PartialEq)]
enum Kind {
    InList,
    Array,
    /// A row of an IN list.
    Row,
    ValuesRow,
    /// A type's size, as in `numeric(12, 2)`.
    Size,
    /// `OPERATOR(...)` or `DISTINCT ON (...)`, which an expression follows.
    Prefix,
    #[default]
    Other,
}

/// The clauses in which a bare number names a column, as in `ORDER BY 2`.
#[derive(Clone, Copy, PartialEq)]
enum Keys {
    Sorting,
    Grouping,
}

/// The inside of one pair of brackets.
#[derive(Default)]
struct Level {
    /// Where it starts in the output.
    start: usize,
    kind: Kind,
    /// In the ORDER BY of a window or an aggregate, which are not queries, a number is only a number.
    is_query: bool,
    keys: Option<Keys>,
    /// The shapes of the rows so far, while a VALUES list goes on.
    rows: Option<FxHashSet<Vec<String>>>,
}

#[derive(Default)]
struct Writer {
    words: Vec<String>,
    levels: Vec<Level>,
    /// Whether the last word ends an operand, so that a minus after it subtracts.
    after_operand: bool,
}

fn is_among(word: &str, words: &str) -> bool {
    words.split(' ').any(|known| known == word)
}

pub fn normalize(mut tokens: &[Token]) -> String {
    let mut writer = Writer { levels: vec![Level { is_query: true, ..Level::default() }], ..Writer::default() };
    while let [token, rest @ ..] = tokens {
        if let Some(length) = writer.long_constant(tokens) {
            writer.push("?", true);
            tokens = &tokens[length..];
        } else {
            writer.write(token, rest.first().map_or(";", Token::text));
            tokens = rest;
        }
    }
    writer.words.join(" ")
}

impl Writer {
    fn back(&self, steps: usize) -> &str {
        self.words.len().checked_sub(steps).map_or("", |index| &self.words[index])
    }

    fn push(&mut self, word: impl Into<String>, ends_operand: bool) {
        self.words.push(word.into());
        self.after_operand = ends_operand;
    }

    fn level(&self) -> &Level {
        self.levels.last().expect("the outermost level is never closed")
    }

    fn level_mut(&mut self) -> &mut Level {
        self.levels.last_mut().expect("the outermost level is never closed")
    }

    /// The length of a constant of several tokens, such as `-(5)`, if `tokens` starts with one.
    fn long_constant(&self, tokens: &[Token]) -> Option<usize> {
        match tokens {
            [constant, keyword, Token::Text(_), ..] if constant.is_constant() && keyword.is("uescape") => Some(3),
            [minus, ..] if minus.is("-") && !self.after_operand => {
                let (signs, brackets) = leading_signs(tokens);
                let (constant, closers) = tokens.get(signs..=signs + brackets)?.split_first()?;
                (constant.is_constant() && closers.iter().all(|token| token.is(")"))).then_some(signs + 1 + brackets)
            }
            _ => None,
        }
    }

    /// Whether the parser makes a constant of this word. It does of NULL, except in tests such as IS NULL.
    fn is_constant_word(&self, token: &Token, next: &str) -> bool {
        let is_test = self.back(1) == "is" || (self.back(1) == "not" && self.back(2) == "is");
        let function = self.level().start.checked_sub(2).map_or("", |at| &self.words[at]);
        match token {
            Token::Reserved(word) if word == "all" => self.back(1) == "limit",
            Token::Reserved(word) => ["null", "true", "false"].contains(&word.as_str()) && !is_test,
            Token::Name(name) if NORMAL_FORMS.contains(&name.as_str()) => {
                next == "normalized" || (function == "normalize" && self.back(1) == ",")
            }
            Token::Name(_) => function == "extract" && self.back(1) == "(",
            _ => false,
        }
    }

    fn starts_key(&self) -> bool {
        self.level().keys.is_some() && ["by", "distinct", ",", "("].contains(&self.back(1))
    }

    fn write(&mut self, token: &Token, next: &str) {
        if !token.is(",") && !token.is("(") {
            self.level_mut().rows = token.is("values").then(FxHashSet::default);
        }
        if MARKS_QUERY.contains(&token.text()) {
            self.level_mut().is_query = true;
        }
        match token {
            Token::Integer(number)
                if self.level().kind == Kind::Size || (self.starts_key() && is_among(next, AFTER_SORT_KEYS)) =>
            {
                self.push(number.to_string(), true);
            }
            _ if token.is_constant() || self.is_constant_word(token, next) => self.push("?", true),
            Token::Symbol(bracket) if bracket == "(" || bracket == "[" => self.open(bracket),
            Token::Symbol(bracket) if bracket == ")" || bracket == "]" => self.close(bracket),
            Token::Name(name) => self.write_name(name),
            Token::Reserved(word) => {
                if ENDS_SORT_KEYS.contains(&word.as_str()) {
                    self.level_mut().keys = None;
                }
                self.push(word, OPERANDS.contains(&word.as_str()));
            }
            _ => self.push(token.text(), false),
        }
    }

    fn write_name(&mut self, name: &str) {
        if name == "by" && self.level().is_query {
            self.level_mut().keys = match self.back(1) {
                "order" => Some(Keys::Sorting),
                "group" => Some(Keys::Grouping),
                _ => None,
            };
        }
        self.push(names::form(name), !BEFORE_EXPRESSIONS.contains(&name));
    }

    fn kind_opened_by(&self, bracket: &str) -> Kind {
        let (before, outer) = (self.back(1), self.level());
        let starts_element = ["(", "[", ","].contains(&before);
        match bracket {
            "(" if is_among(before, SIZED_TYPES) => Kind::Size,
            "(" if before == "operator" || (before == "on" && self.back(2) == "distinct") => Kind::Prefix,
            _ if self.levels.len() > MOST_LIST_DEPTH => Kind::Other,
            "(" if before == "in" => Kind::InList,
            "(" if outer.rows.is_some() => Kind::ValuesRow,
            "(" if outer.kind == Kind::InList && starts_element => Kind::Row,
            "[" if before == "array" || (outer.kind == Kind::Array && starts_element) => Kind::Array,
            _ => Kind::Other,
        }
    }

    fn open(&mut self, bracket: &str) {
        let groups_columns = self.level().keys == Some(Keys::Grouping)
            && (self.starts_key() || ["rollup", "cube", "sets"].contains(&self.back(1)));
        let keys = match (self.back(2), self.back(1)) {
            ("distinct", "on") => Some(Keys::Sorting),
            _ => groups_columns.then_some(Keys::Grouping),
        };
        let kind = self.kind_opened_by(bracket);
        self.levels.push(Level { start: self.words.len() + 1, kind, keys, ..Level::default() });
        self.push(bracket, false);
    }

    fn close(&mut self, bracket: &str) {
        if self.levels.len() == 1 {
            return self.push(bracket, true);
        }
        let Level { start, kind, is_query, .. } = self.levels.pop().unwrap_or_default();
        let inside = match kind {
            Kind::InList | Kind::Array if !is_query => lists::shorten(&self.words[start..]),
            Kind::Row | Kind::ValuesRow if !is_query => lists::without_casts(&self.words[start..]),
            _ => return self.push(bracket, kind != Kind::Prefix),
        };
        let is_repeated_row = self.level_mut().rows.as_mut().is_some_and(|rows| !rows.insert(inside.clone()));
        if is_repeated_row {
            // Its opening bracket goes too, and the comma before that.
            self.words.truncate(start - 2);
            self.after_operand = true;
        } else {
            self.words.splice(start.., inside);
            self.push(bracket, true);
        }
    }
}
