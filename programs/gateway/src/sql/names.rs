//! Every name that some SQL may refer to.
//!
//! Nothing is resolved here, so a column counts as a table of its name would. That errs towards home, and works alike
//! for a statement, a view, a policy and a function's body.

use std::collections::BTreeSet;

use super::tokens::{self, Kind, Token};

#[derive(Debug, Default)]
pub struct Names {
    /// Each may be a relation or a schema.
    pub words: BTreeSet<String>,
    /// Those before a bracket.
    pub calls: BTreeSet<String>,
    pub operators: BTreeSet<String>,
    /// What `current_setting` is asked for.
    pub settings: BTreeSet<String>,
}

impl Names {
    /// An error says what cannot be known of the text.
    pub fn add(&mut self, sql: &str) -> Result<(), &'static str> {
        let tokens = tokens::code(sql).ok_or("it uses SQL that cannot be read")?;
        for (place, token) in tokens.iter().enumerate() {
            if token.kind == Kind::Uident {
                return Err("it spells a name in Unicode escapes");
            } else if token.is_operator() {
                self.operators.insert(token.text.into());
            }
            let Some(name) = token.name() else { continue };
            if let [Token { kind: Kind::Ascii40, .. }, arguments @ ..] = &tokens[place + 1..] {
                if name == "current_setting" {
                    let setting = constant_argument(arguments).ok_or("it reads a setting whose name is computed")?;
                    self.settings.insert(setting.to_ascii_lowercase());
                }
                self.calls.insert(name.clone());
            }
            self.words.insert(name);
        }
        Ok(())
    }

    /// It grows with every name that calls for another look at the catalogs.
    pub fn count(&self) -> usize {
        self.words.len() + self.calls.len() + self.operators.len()
    }
}

/// An error says what a body in PL/pgSQL does that its names do not show.
pub fn check_procedure(body: &str) -> Result<(), &'static str> {
    for token in tokens::scan(body).ok_or("cannot be read")? {
        if token.kind == Kind::Execute {
            return Err("runs dynamic SQL");
        } else if token.kind == Kind::Cursor || token.text.eq_ignore_ascii_case("refcursor") {
            return Err("may leave a cursor open");
        }
    }
    Ok(())
}

/// The first argument, if it is a plain string and perhaps a cast.
fn constant_argument<'a>(arguments: &[Token<'a>]) -> Option<&'a str> {
    let (first, next) = match arguments {
        [first, Token { kind: Kind::Typecast, .. }, _, next, ..] | [first, next, ..] => (first, next),
        _ => return None,
    };
    let text = first.text.strip_prefix('\'')?.strip_suffix('\'')?;
    (matches!(next.kind, Kind::Ascii41 | Kind::Ascii44) && !text.contains('\'')).then_some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_setting_is_known_only_by_a_constant_name() {
        let mut names = Names::default();
        names.add("SELECT current_setting('App.a'), pg_catalog.CURRENT_SETTING /**/ ('app.b'::text, true)").unwrap();
        assert_eq!(Vec::from_iter(&names.settings), ["app.a", "app.b"]);
        for argument in ["'app.' || k", "$1", "'app.'::text || 'a'", "'app.'\n'a'", "E'app.\\x61'"] {
            assert!(names.add(&format!("SELECT current_setting({argument})")).is_err(), "{argument}");
        }
    }

    #[test]
    fn names_are_as_the_catalogs_have_them() {
        let mut names = Names::default();
        names.add(r#"SELECT "My""F"(Data) <-> 'not_this' FROM S.T -- nor_this"#).unwrap();
        assert_eq!(Vec::from_iter(&names.words), ["My\"F", "data", "from", "s", "select", "t"]);
        assert_eq!(Vec::from_iter(&names.calls), ["My\"F"]);
        assert_eq!(Vec::from_iter(&names.operators), ["<->"]);
    }
}
