//! Keeping passwords out of command lines, logs and `wisedb.vms`.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use regex_lite::Regex;
use wisedb_client::fault::Result;
use wisedb_client::pq::Settings;

const HIDDEN: &str = "***";
/// Hiding a shorter text wherever it occurs would garble a message, and show what it was.
const SHORTEST_SECRET: usize = 4;

fn password_in(connection_string: &str) -> Option<String> {
    Settings::parse(connection_string).ok()?.get("password").map(str::to_owned)
}

/// If the command line has the queue's password, starts the program again with it in the environment instead.
pub fn leave_command_line(queue: &str) -> Result<()> {
    let given: Vec<OsString> = std::env::args_os().collect();
    let joined = format!("--queue={queue}");
    let is_queue = |index: usize| {
        let is_pair = |at: usize| given[at] == "--queue" && given.get(at + 1).is_some_and(|value| value == queue);
        given[index] == *joined || is_pair(index) || is_pair(index - 1)
    };
    let kept: Vec<&OsString> = (1..given.len()).filter(|&index| !is_queue(index)).map(|index| &given[index]).collect();
    if kept.len() + 1 == given.len() || password_in(queue).is_none() {
        return Ok(());
    }
    Err(Command::new(std::env::current_exe()?).arg0(&given[0]).args(kept).env("WISEDB_QUEUE", queue).exec().into())
}

#[derive(Clone)]
pub struct Secrets {
    known: Vec<String>,
    spelled_out: Regex,
}

impl Secrets {
    /// Knows the passwords of the queue and of the environment, since a driver may echo any of them.
    pub fn new(queue: &str) -> Self {
        let mut known: Vec<String> = password_in(queue).into_iter().collect();
        for (name, value) in std::env::vars_os() {
            let (name, value) = (name.to_string_lossy(), value.to_string_lossy());
            if ["PASSWORD", "SECRET", "TOKEN"].iter().any(|word| name.contains(word)) {
                known.push(value.into());
            } else if name.starts_with("WISEDB_") {
                known.extend(password_in(&value));
            }
        }
        known.retain(|secret| secret.len() >= SHORTEST_SECRET);
        let pattern =
            r#"(?i)(password"?\s*[=:]\s*)(?:'(?:\\.|[^'])*'?|"(?:\\.|[^"])*"?|\S+)|(://[^:/@\s]*:)[^@\s]*(@)"#;
        Self { known, spelled_out: Regex::new(pattern).expect("the pattern is valid") }
    }

    pub fn hide(&self, text: &str) -> String {
        let text = self.known.iter().fold(text.to_owned(), |text, secret| text.replace(secret, HIDDEN));
        self.spelled_out.replace_all(&text, format!("${{1}}${{2}}{HIDDEN}${{3}}")).into_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::Secrets;

    #[test]
    fn passwords_are_hidden_in_any_spelling() {
        let secrets = Secrets::new("host=queue password='open sesame'");
        for (text, hidden) in [
            ("+ echo host=a password=abc port=1", "+ echo host=a password=*** port=1"),
            (r"PGPASSWORD = 'a \' b' psql", "PGPASSWORD = *** psql"),
            (r#"{"Password": "a b", "x": 1}"#, r#"{"Password": ***, "x": 1}"#),
            ("postgres://me:p%40ss@host:5432/db", "postgres://me:***@host:5432/db"),
            ("it said open sesame", "it said ***"),
            ("password authentication failed at http://host:80/", "password authentication failed at http://host:80/"),
        ] {
            assert_eq!(secrets.hide(text), hidden);
        }
    }
}
