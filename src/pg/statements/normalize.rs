//! Writes a query's tokens in one form, with `?` for whatever `pg_stat_statements` replaces by `$n`.

use super::scanner::Token;

/// Words that an expression follows, though they could also be names.
const BEFORE_EXPRESSIONS: [&str; 10] =
    ["between", "by", "like", "ilike", "set", "first", "next", "zone", "escape", "values"];
/// Reserved words that end an expression.
const OPERANDS: [&str; 6] = ["end", "current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"];
const SIZED_TYPES: [&str; 14] = [
    "numeric",
    "decimal",
    "dec",
    "varchar",
    "char",
    "character",
    "varying",
    "bit",
    "varbit",
    "bpchar",
    "float",
    "time",
    "timestamp",
    "timestamptz",
];
const AFTER_SORT_KEYS: [&str; 17] = [
    ",",
    ")",
    ";",
    "asc",
    "desc",
    "nulls",
    "using",
    "order",
    "limit",
    "offset",
    "fetch",
    "having",
    "window",
    "for",
    "union",
    "intersect",
    "except",
];
const ENDS_SORT_KEYS: [&str; 10] =
    ["select", "limit", "offset", "fetch", "having", "window", "for", "rows", "range", "groups"];

/// Shortening a list reads all that it holds, which deep nesting would make quadratic.
const MOST_LIST_DEPTH: usize = 32;

/// The inside of one pair of brackets.
#[derive(Default)]
struct Level {
    /// Where it starts in the output.
    start: usize,
    /// An IN list or an array, whose length does not matter.
    is_list: bool,
    /// A type's size, as in `numeric(12, 2)`.
    is_size: bool,
    /// Whether a bare number here names a column, as in `ORDER BY 2`.
    has_positions: bool,
}

#[derive(Default)]
struct Writer {
    words: Vec<String>,
    levels: Vec<Level>,
    /// Whether the last word ends an operand, so that a minus after it subtracts.
    after_operand: bool,
}

fn text(token: &Token) -> &str {
    match token {
        Token::Name(text) | Token::Reserved(text) | Token::Symbol(text) => text,
        Token::Integer(_) | Token::Constant => "?",
    }
}

pub fn normalize(tokens: Vec<Token>) -> String {
    let mut tokens = &tokens[..];
    // A prepared statement is recorded with its whole PREPARE command.
    if tokens.first().is_some_and(|first| text(first) == "prepare") {
        tokens = &tokens[tokens.iter().position(|token| text(token) == "as").map_or(0, |at| at + 1)..];
    }
    let mut writer = Writer { levels: vec![Level::default()], ..Writer::default() };
    for (index, token) in tokens.iter().enumerate() {
        writer.write(token, tokens.get(index + 1).map_or(";", text));
    }
    while writer.words.pop_if(|word| word == ";").is_some() {}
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

    fn level(&mut self) -> &mut Level {
        self.levels.last_mut().expect("the outermost level is never closed")
    }

    /// NULL, TRUE and FALSE are constants, except in tests such as IS NOT NULL.
    fn is_constant(&self, token: &Token) -> bool {
        let is_test = self.back(1) == "is" || (self.back(1) == "not" && self.back(2) == "is");
        match token {
            Token::Integer(_) | Token::Constant => true,
            Token::Reserved(word) if word == "all" => self.back(1) == "limit",
            Token::Reserved(word) => ["null", "true", "false"].contains(&word.as_str()) && !is_test,
            Token::Name(_) => self.back(1) == "(" && self.back(2) == "extract",
            Token::Symbol(_) => false,
        }
    }

    fn write(&mut self, token: &Token, next: &str) {
        let starts_key = ["by", ",", "("].contains(&self.back(1));
        match token {
            Token::Integer(number)
                if self.level().is_size
                    || (self.level().has_positions && starts_key && AFTER_SORT_KEYS.contains(&next)) =>
            {
                self.push(number.to_string(), true);
            }
            _ if self.is_constant(token) => self.push("?", true),
            Token::Symbol(minus) if minus == "-" && next == "?" && !self.after_operand => {}
            Token::Symbol(bracket) if bracket == "(" || bracket == "[" => self.open(bracket),
            Token::Symbol(bracket) if bracket == ")" || bracket == "]" => self.close(bracket),
            Token::Name(name) => self.write_name(name),
            Token::Reserved(word) => {
                self.level().has_positions &= !ENDS_SORT_KEYS.contains(&word.as_str());
                self.push(word, OPERANDS.contains(&word.as_str()));
            }
            _ => self.push(text(token), false),
        }
    }

    fn write_name(&mut self, name: &str) {
        // `date'2020-01-01'` is recorded as `date$1`, which scans as one name.
        let glued = name.split_once('$').filter(|(before, after)| {
            ["date", "time", "timestamp", "interval"].contains(before) && after.parse::<u32>().is_ok()
        });
        if let Some((type_name, _)) = glued {
            self.push(type_name, false);
            return self.push("?", true);
        }
        if name == "by" && ["order", "group"].contains(&self.back(1)) {
            // Within a window or an aggregate, a number is only a number.
            let opener =
                self.levels.last().and_then(|level| level.start.checked_sub(2)).map_or("", |at| &self.words[at]);
            self.level().has_positions = opener != "over";
        }
        let is_plain = name.chars().all(|c| c.is_lowercase() || c.is_ascii_digit() || c == '_')
            && !name.starts_with(|c: char| c.is_ascii_digit());
        let could_be_keyword = ["null", "true", "false", "user", "all", "default"].contains(&name)
            || OPERANDS.contains(&name)
            || name.starts_with("current_");
        let word =
            if is_plain && !could_be_keyword { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")) };
        self.push(word, !BEFORE_EXPRESSIONS.contains(&name));
    }

    fn open(&mut self, bracket: &str) {
        let before = self.back(1);
        let groups_columns =
            ["rollup", "cube", "sets"].contains(&before) || (before == "on" && self.back(2) == "distinct");
        let level = Level {
            start: self.words.len() + 1,
            is_list: self.levels.len() <= MOST_LIST_DEPTH && before == if bracket == "(" { "in" } else { "array" },
            is_size: SIZED_TYPES.contains(&before) && bracket == "(",
            has_positions: groups_columns,
        };
        self.levels.push(level);
        self.push(bracket, false);
    }

    fn close(&mut self, bracket: &str) {
        if let Some(level) = (self.levels.len() > 1).then(|| self.levels.pop()).flatten().filter(|level| level.is_list)
        {
            let shortened = shorten(&self.words[level.start..]);
            self.words.splice(level.start.., shortened);
        }
        self.push(bracket, true);
    }
}

/// A list of constants, cast or not, is one `?`; a list of rows of one shape is one such row.
fn shorten(words: &[String]) -> Vec<String> {
    let mut depth = 0;
    let is_comma = |word: &String| {
        depth += i32::from(word == "(" || word == "[") - i32::from(word == ")" || word == "]");
        depth == 0 && word == ","
    };
    let elements: Vec<&[String]> = words.split(is_comma).collect();
    let is_type =
        |words: &[String]| words.iter().all(|word| word.chars().all(|c| c.is_alphanumeric() || "_(),.:\"".contains(c)));
    let is_constant = |element: &&[String]| match element {
        [only] => only == "?",
        [value, cast, name @ ..] if value == "?" && cast == "::" => is_type(name),
        [name, value] => value == "?" && name != "select" && name != "not" && name.chars().all(char::is_alphabetic),
        _ => false,
    };
    match elements[0] {
        _ if elements.iter().all(is_constant) => vec!["?".into()],
        first if first.first().is_some_and(|word| word == "(") && elements.iter().all(|element| *element == first) => {
            first.to_vec()
        }
        _ => words.to_vec(),
    }
}
