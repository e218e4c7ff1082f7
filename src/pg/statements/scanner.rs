//! PostgreSQL's own scanner. Its parser would not do: `pg_stat_statements` writes texts such as
//! `interval $1 day` that do not parse.

use std::ffi::{CStr, CString, c_int};

use pgrx::pg_sys::panic::CaughtError;
use pgrx::{PgSqlErrorCode as Code, PgTryBuilder, pg_sys};

use crate::pg::call::check_for_interrupts;
use crate::pg::encoding::{from_server, to_server};

#[derive(Clone, Debug, PartialEq)]
pub enum Token {
    /// An identifier or a keyword that can be one, folded as PostgreSQL folds it.
    Name(String),
    Reserved(String),
    Integer(i32),
    /// Any other number, as it was written.
    Number(String),
    /// The value of a string constant.
    Text(String),
    Parameter(i32),
    Symbol(String),
}

impl Token {
    /// A constant or a parameter reads `?`.
    pub fn text(&self) -> &str {
        match self {
            Self::Name(text) | Self::Reserved(text) | Self::Symbol(text) => text,
            _ => "?",
        }
    }

    pub fn is(&self, text: &str) -> bool {
        self.text() == text
    }

    pub fn is_constant(&self) -> bool {
        !matches!(self, Self::Name(_) | Self::Reserved(_) | Self::Symbol(_))
    }
}

/// The grammar fixes the numbers of these tokens, so that every parser can share the scanner.
const IDENTIFIERS: std::ops::RangeInclusive<c_int> = 258..=259;
const NUMBER: c_int = 260;
const OPERATOR: c_int = 265;
const INTEGER: c_int = 266;
const PARAMETER: c_int = 267;
const FIRST_SYMBOL: c_int = 268;
const SYMBOLS: [&str; 7] = ["::", "..", ":=", "=>", "<=", ">=", "<>"];
const RESERVED_KEYWORD: u8 = 3;

pub fn is_keyword(word: &str) -> bool {
    // SAFETY: looks a C string up in a constant table.
    CString::new(word)
        .is_ok_and(|word| unsafe { pg_sys::ScanKeywordLookup(word.as_ptr(), &raw const pg_sys::ScanKeywords) } >= 0)
}

pub fn scan(text: &str) -> Option<Vec<Token>> {
    let text = to_server(text);
    // The scanner holds nothing but memory, so its errors need no subtransaction.
    let is_bad_text = |code: Code| {
        [Code::ERRCODE_SYNTAX_ERROR, Code::ERRCODE_FEATURE_NOT_SUPPORTED].contains(&code)
            || code as i32 & 0xFFF == Code::ERRCODE_DATA_EXCEPTION as i32
    };
    PgTryBuilder::new(|| Some(tokens(&text)))
        .catch_others(|caught| match caught {
            CaughtError::PostgresError(ref report) if is_bad_text(report.sql_error_code()) => None,
            other => other.rethrow(),
        })
        .execute()
}

fn tokens(text: &CStr) -> Vec<Token> {
    let mut tokens = Vec::new();
    // SAFETY: the scanner's state outlives it, and each token's value is read as its number says.
    unsafe {
        let state = pg_sys::palloc0(size_of::<pg_sys::core_yy_extra_type>()).cast::<pg_sys::core_yy_extra_type>();
        let scanner = pg_sys::scanner_init(
            text.as_ptr(),
            state,
            &raw const pg_sys::ScanKeywords,
            (&raw const pg_sys::ScanKeywordTokens).cast(),
        );
        // These are all the settings that the scanner copies, and an index needs it to follow none.
        (*state).standard_conforming_strings = true;
        (*state).escape_string_warning = false;
        (*state).backslash_quote = pg_sys::BackslashQuoteType::BACKSLASH_QUOTE_ON as c_int;
        loop {
            check_for_interrupts();
            let (mut value, mut location) = (std::mem::zeroed::<pg_sys::core_YYSTYPE>(), 0);
            tokens.push(match pg_sys::core_yylex(&mut value, &mut location, scanner) {
                0 => break,
                character @ ..256 => Token::Symbol(char::from(character as u8).into()),
                token if IDENTIFIERS.contains(&token) => Token::Name(from_server(value.str_)),
                OPERATOR => Token::Symbol(from_server(value.str_)),
                INTEGER => Token::Integer(value.ival),
                NUMBER => Token::Number(from_server(value.str_)),
                PARAMETER => Token::Parameter(value.ival),
                ..FIRST_SYMBOL => Token::Text(from_server(value.str_)),
                token => match SYMBOLS.get((token - FIRST_SYMBOL) as usize) {
                    Some(&symbol) => Token::Symbol(symbol.into()),
                    None => {
                        let index = pg_sys::ScanKeywordLookup(value.keyword, &raw const pg_sys::ScanKeywords);
                        let category =
                            (&raw const pg_sys::ScanKeywordCategories).cast::<u8>().add(index as usize).read();
                        let word = from_server(value.keyword);
                        if category == RESERVED_KEYWORD { Token::Reserved(word) } else { Token::Name(word) }
                    }
                },
            });
        }
        pg_sys::scanner_finish(scanner);
    }
    tokens
}
