//! Results that a client reads in steps, from a cursor or a portal.

use wisedb::problem::SECOND;
use wisedb::problem::duration::{HOUR, MINUTE};

use crate::logs::{rows, warnings};

/// Each step is its process, the minute of the evening in which it starts, the seconds that it takes, and its message.
fn log(steps: &[(u32, u32, u32, &str)]) -> String {
    let line = |&(process, minute, seconds, message): &(u32, u32, u32, &str)| {
        let end = format!("2024-01-31 {}:{:02}:{seconds:02} UTC", 18 + minute / 60, minute % 60);
        format!("{end} [{process}] LOG:  duration: {seconds}000.000 ms  {}\n", message.replace('\n', "\n\t"))
    };
    steps.iter().map(line).collect()
}

#[test]
fn a_cursor_is_one_run_of_its_query() {
    for (declare, fetch) in [
        ("statement: DECLARE c CURSOR FOR TABLE sales", "statement: FETCH FORWARD 2000 FROM c"),
        ("statement: declare C no scroll cursor with hold for\nTABLE sales;", "statement: fetch 10 in \"c\";"),
        ("statement: /* a; b */ DECLARE \"for\" BINARY CURSOR FOR TABLE sales", "statement: MOVE ALL \"for\""),
        ("statement: BEGIN;declare \"C1\" cursor for TABLE sales;fetch 9 in \"C1\"", "statement: fetch 9 in \"C1\""),
        ("execute <unnamed>: DECLARE c CURSOR FOR TABLE sales", "execute S_2: FETCH c"),
    ] {
        let log = log(&[(7, 0, 0, declare), (7, 1, 20, fetch), (7, 2, 1, "statement: other"), (7, 30, 30, fetch)]);
        let expected = [(0, 50 * SECOND, "TABLE sales".into()), (2 * MINUTE, SECOND, "other".into())];
        assert_eq!((rows(&log), warnings(&log)), (expected.into(), "".into()), "{declare}");
    }
}

#[test]
fn cursors_with_one_name_are_kept_apart() {
    let log = log(&[
        (7, 0, 0, "statement: DECLARE c CURSOR FOR SELECT ';'"),
        (8, 1, 0, "statement: DECLARE c CURSOR FOR TABLE b"),
        (7, 2, 2, "statement: FETCH c"),
        (8, 2, 3, "statement: FETCH c"),
        (7, 3, 0, "statement: CLOSE c"),
        (7, 4, 0, "statement: DECLARE c CURSOR FOR TABLE c"),
        (7, 5, 4, "statement: FETCH c"),
    ]);
    let runs = [(0, 2, "SELECT ';'"), (1, 3, "TABLE b"), (4, 4, "TABLE c")];
    assert_eq!(rows(log), runs.map(|(minute, seconds, text)| (minute * MINUTE, seconds * SECOND, text.into())));
}

#[test]
fn a_declare_that_was_too_quick_to_be_timed_is_used_or_missed_aloud() {
    let fetches = log(&[(7, 0, 20, "statement: FETCH 9 FROM c"), (7, 1, 30, "statement: FETCH 9 FROM c")]);
    assert_eq!(rows(&fetches), [(0, 50 * SECOND, "FETCH 9 FROM c".into())]);
    assert!(warnings(&fetches).contains("DECLARE is not in the log: 1, the first at line 1"));
    let declared = format!("2024-01-31 18:00:00 UTC [7] LOG:  statement: DECLARE c CURSOR FOR TABLE a\n{fetches}");
    assert_eq!((rows(&declared), warnings(&declared)), (vec![(0, 50 * SECOND, "TABLE a".into())], "".into()));
}

#[test]
fn separate_runs_on_one_connection_stay_separate() {
    let run = |start: i64, seconds: i64| (start, seconds * SECOND, "TABLE a".to_string());
    let [first, second] = ["execute fetch from S_1/C_1: TABLE a", "execute fetch from S_1/C_2: TABLE a"];
    assert_eq!(rows(log(&[(7, 0, 5, first), (7, 1, 6, second), (7, 2, 7, first)])), [run(0, 12), run(MINUTE, 6)]);
    assert_eq!(rows(log(&[(7, 0, 5, first), (7, 1, 6, first), (7, 60, 7, first)])), [run(0, 11), run(HOUR, 7)]);
    let start = "execute S_1/C_1: TABLE a";
    let twice = log(&[(7, 0, 1, start), (7, 1, 5, first), (7, 2, 2, start), (7, 3, 6, first)]);
    assert_eq!(rows(twice), [run(0, 6), run(2 * MINUTE, 8)]);
}

#[test]
fn a_plain_log_with_its_newest_record_first_gives_the_same_runs() {
    let forwards = log(&[
        (7, 0, 1, "statement: DECLARE c CURSOR FOR TABLE a"),
        (7, 1, 2, "statement: FETCH c"),
        (7, 2, 4, "execute S_1/C_1: TABLE b"),
        (7, 3, 8, "execute fetch from S_1/C_1: TABLE b"),
    ]) + "2024-01-31 18:04:00 UTC [7] LOG:  statement: TABLE c\n2024-01-31 18:04:01 UTC [7] LOG:  duration: 1000.000 ms\n";
    let backwards: String = forwards.split_inclusive('\n').rev().collect();
    let runs = [(4, 1, "TABLE c"), (2, 12, "TABLE b"), (0, 3, "TABLE a")];
    assert_eq!(rows(&backwards), runs.map(|(minute, seconds, text)| (minute * MINUTE, seconds * SECOND, text.into())));
    assert_eq!(warnings(&backwards), "");
}
