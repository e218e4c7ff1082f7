//! A text as PostgreSQL's scanner cuts it up.

pub use pg_query::protobuf::Token as Kind;

#[derive(Clone, Copy)]
pub struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub start: usize,
    is_keyword: bool,
}

pub fn scan(sql: &str) -> Option<impl Iterator<Item = Token<'_>>> {
    // Where there is no token, pg_query makes a slice from a null pointer.
    let is_blank = sql.bytes().all(|byte| byte.is_ascii_whitespace() || byte == b'\x0b');
    let tokens = if is_blank { Vec::new() } else { pg_query::scan_tokens(sql).ok()? };
    Some(tokens.into_iter().map(|token| Token {
        kind: token.token(),
        text: sql.get(token.start as usize..token.end as usize).unwrap_or_default(),
        start: token.start as usize,
        is_keyword: token.keyword_kind != 0,
    }))
}

/// The same without comments.
pub fn code(sql: &str) -> Option<Vec<Token<'_>>> {
    Some(scan(sql)?.filter(|token| !token.is_comment()).collect())
}

impl Token<'_> {
    pub fn is_comment(&self) -> bool {
        matches!(self.kind, Kind::SqlComment | Kind::CComment)
    }

    /// A constant or a parameter.
    pub fn is_value(&self) -> bool {
        use Kind::{Bconst, Fconst, Iconst, Param, Sconst, Usconst, Xconst};
        matches!(self.kind, Bconst | Fconst | Iconst | Param | Sconst | Usconst | Xconst)
    }

    pub fn is_operator(&self) -> bool {
        !self.is_comment() && self.text.bytes().all(|byte| b"+-*/<>=~!@#%^&|`?".contains(&byte))
    }

    /// What it would name in the catalogs. Most keywords can be names too.
    pub fn name(&self) -> Option<String> {
        if self.kind != Kind::Ident && !self.is_keyword {
            return None;
        }
        Some(match self.text.strip_prefix('"').and_then(|text| text.strip_suffix('"')) {
            Some(quoted) => quoted.replace("\"\"", "\""),
            None => self.text.to_ascii_lowercase(),
        })
    }
}
