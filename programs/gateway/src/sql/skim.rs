//! The little that is worked out for every statement, in one pass of the scanner.

use std::hash::{DefaultHasher, Hasher};

use super::tokens::{self, Kind, Token};

/// Statements share it if they differ only in constants, the length of lists of them, case, spacing and comments.
pub type Fingerprint = u64;

/// Where a comment or a setting says that statements run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Home,
    Replica,
}

impl Place {
    pub fn named(name: &str) -> Option<Self> {
        let places = [("home", Self::Home), ("replica", Self::Replica)];
        places.into_iter().find_map(|(word, place)| name.trim().eq_ignore_ascii_case(word).then_some(place))
    }

    /// Reads `/* wisedb: replica */`, or the same after `--`.
    fn in_comment(comment: &str) -> Option<Self> {
        let (label, place) = comment.trim_matches(['-', '/', '*']).split_once(':')?;
        Self::named(place).filter(|_| label.trim().eq_ignore_ascii_case("wisedb"))
    }
}

#[derive(Debug, PartialEq)]
pub enum Skim {
    /// It starts as a read does.
    Read {
        fingerprint: Fingerprint,
        place: Option<Place>,
    },
    /// FETCH or MOVE, with its portal's name.
    Fetch(String),
    Other,
}

impl Skim {
    pub fn of(sql: &[u8]) -> Self {
        str::from_utf8(sql).ok().and_then(Self::of_text).unwrap_or(Self::Other)
    }

    fn of_text(sql: &str) -> Option<Self> {
        let (mut words, mut place) = (Vec::with_capacity(sql.len() + 1), None);
        let (mut first, mut last) = (None, None);
        for token in tokens::scan(sql)? {
            if token.is_comment() {
                place = place.or(Place::in_comment(token.text));
                continue;
            }
            match first.get_or_insert(token.kind) {
                Kind::Select | Kind::With | Kind::Table | Kind::Values | Kind::Copy | Kind::Ascii40 => {}
                Kind::Fetch | Kind::Move => {}
                _ => return None,
            }
            if token.kind != Kind::Ascii59 {
                put_word(&mut words, &token);
                last = Some(token);
            }
        }
        if let Kind::Fetch | Kind::Move = first? {
            let is_alone = pg_query::split_with_parser(sql).is_ok_and(|statements| statements.len() == 1);
            return last?.name().filter(|_| is_alone).map(Self::Fetch);
        }
        let mut hasher = DefaultHasher::new();
        hasher.write(&words);
        Some(Self::Read { fingerprint: hasher.finish(), place })
    }
}

fn put_word(words: &mut Vec<u8>, token: &Token) {
    if token.is_value() {
        // The sign belongs to a number that follows an operator, a comma or a bracket.
        if matches!(words[..], [.., b'=' | b'<' | b'>' | b',' | b'(', b' ', b'-', b' ']) {
            words.truncate(words.len() - 2);
        }
        if words.ends_with(b"$ , ") {
            words.truncate(words.len() - 4);
        }
        words.push(b'$');
    } else {
        words.extend(token.text.bytes().map(|byte| byte.to_ascii_lowercase()));
    }
    words.push(b' ');
}

/// Whether these bytes may set `wisedb.route` or `wisedb.trace`.
pub fn mentions_setting(bytes: &[u8]) -> bool {
    const PREFIX: usize = "wisedb".len();
    memchr::memchr_iter(b'.', bytes).any(|dot| {
        let around = dot.checked_sub(PREFIX).and_then(|start| bytes.get(start..dot + ".route".len()));
        around.is_some_and(|name| {
            name.eq_ignore_ascii_case(b"wisedb.route") || name.eq_ignore_ascii_case(b"wisedb.trace")
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn skim(sql: &str) -> Skim {
        Skim::of(sql.as_bytes())
    }

    #[test]
    fn constants_lists_case_and_comments_leave_the_fingerprint_alone() {
        let plain = skim("SELECT a FROM t WHERE b = 1 AND c IN ('x')");
        assert!(matches!(plain, Skim::Read { place: None, .. }));
        assert_eq!(skim("/* report */ select A from T\nwhere b = -2.5 and c in ($1, 'y', E'z');"), plain);
        assert_ne!(skim("SELECT a FROM t2 WHERE b = 1 AND c IN ('x')"), plain);
        assert_ne!(skim("SELECT a FROM t WHERE b > 1 AND c IN ('x')"), plain);
    }

    #[test]
    fn only_a_comment_names_a_place() {
        let place = |sql| if let Skim::Read { place, .. } = skim(sql) { place } else { panic!("{sql}") };
        assert_eq!(place("/* wisedb: replica */ SELECT 1"), Some(Place::Replica));
        assert_eq!(place("SELECT 1 --WISEDB:home"), Some(Place::Home));
        assert_eq!(place("SELECT '/* wisedb: replica */' /* not wisedb: replica */"), None);
    }

    #[test]
    fn other_statements_are_not_reads() {
        for sql in ["UPDATE t SET a = 1", "", " \t\n\x0b\x0c\r", "-- SELECT", "SELECT 'open", "FETCH c; SELECT c"] {
            assert_eq!(skim(sql), Skim::Other, "{sql}");
        }
        assert_eq!(skim("MOVE FORWARD 3 \"C_1\";"), Skim::Fetch("C_1".into()));
    }
}
