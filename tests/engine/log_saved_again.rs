//! Logs that an editor or a spreadsheet has saved again. `logs.rs` has the encodings and the line ends.

use wisedb::problem::SECOND;

use crate::logs::{CSVLOG, FORMATS, STDERR, expected, refusal, rows, warnings};

fn each_line(log: &str, change: impl Fn(&str) -> String) -> String {
    log.lines().map(|line| change(line) + "\n").collect()
}

/// The csvlog, with each cell changed, and with quotes only where they are needed.
fn sheet(delimiter: u8, row_end: u8, change: impl Fn(usize, &str) -> String) -> Vec<u8> {
    let mut rows = csv::ReaderBuilder::new().has_headers(false).flexible(true).from_reader(CSVLOG.as_bytes());
    let mut options = csv::WriterBuilder::new();
    let mut saved =
        options.flexible(true).delimiter(delimiter).terminator(csv::Terminator::Any(row_end)).from_writer(vec![]);
    for row in rows.records() {
        saved.write_record(row.unwrap().iter().enumerate().map(|(column, cell)| change(column, cell))).unwrap();
    }
    saved.into_inner().unwrap()
}

#[test]
fn an_editors_white_space_changes_no_statement() {
    for (name, file) in [
        ("trimmed", each_line(STDERR, |line| line.trim_end().into())),
        ("two spaces", STDERR.replace("\n\t", "\n  ")),
        ("four spaces", STDERR.replace("\n\t", "\n    ")),
        ("eight spaces", STDERR.replace("\n\t", "\n        ")),
        ("double spaced", STDERR.replace('\n', "\n\n")),
    ] {
        assert_eq!((rows(&file), warnings(&file)), (expected(), "".into()), "{name}");
    }
    let simple = "2024-01-31 18:00:01 UTC [8] LOG:  duration: 1000.000 ms  statement: SELECT 1\n";
    assert_eq!(rows(format!("Pasted:\n    {simple}    {simple}")), vec![(0, SECOND, "SELECT 1".to_string()); 2]);
    for log in FORMATS {
        assert_eq!(rows(format!("Slow queries, log\n\n{log}")), expected());
    }
}

#[test]
fn a_csvlog_is_read_as_a_spreadsheet_saves_it() {
    let as_number = |_, cell: &str| if cell == "00000" { "0".into() } else { cell.into() };
    for delimiter in *b",;\t" {
        for row_end in *b"\n\r" {
            let file = sheet(delimiter, row_end, as_number);
            assert_eq!((rows(&file), warnings(&file)), (expected(), "".into()), "{delimiter} {row_end}");
        }
    }
    let header = "log_time,user_name,database_name,process_id,connection_from,session_id,session_line_num,command_tag,\
        session_start_time,virtual_transaction_id,transaction_id,error_severity,sql_state_code,message\n";
    assert_eq!(rows(format!("sep=,\n{header}{CSVLOG}")), expected());
    let chosen =
        "message;log_time;error_severity\n\"duration: 1000.000 ms  statement: a;\nb\";2024-01-31 18:00:01 UTC;LOG\n";
    assert_eq!(rows(chosen), [(0, SECOND, "a;\nb".into())]);
}

#[test]
fn a_time_that_a_spreadsheet_has_rewritten_is_not_guessed() {
    for time in ["1/31/2024 18:00", "31.01.2024 18:00:02", "00:02.5", "45322.75003", "2024-01-31 06:00:02 PM"] {
        let file = sheet(b',', b'\n', |column, cell| if column == 0 { time.into() } else { cell.into() });
        assert!(refusal(&file).contains("times have been rewritten") && refusal(&file).contains(time), "{time}");
    }
    let zoneless = CSVLOG.replace(" UTC", "");
    assert_eq!(rows(&zoneless), expected());
    assert!(warnings(&zoneless).contains("lost their zone"));
}

#[test]
fn a_stderr_log_that_has_lost_its_shape_is_refused_with_the_cause() {
    let cells = |line: &str| line.matches(',').count();
    for (file, cause) in [
        (each_line(STDERR, |line| line.trim_start().into()), "line 2: a statement's further lines have lost their"),
        (each_line(STDERR, |line| format!("{line}{}", ",".repeat(2 - cells(line)))), "padded its lines with commas"),
        (each_line(STDERR, |line| format!("{line};;")), "padded its lines with semicolons"),
        (each_line(STDERR, |line| format!("\"{}\"", line.replace('"', "\"\""))), "quoted fields"),
        (STDERR.replace("  ", " "), "spaces have been changed"),
        (STDERR.replace(' ', "\u{A0}"), "spaces have been changed"),
        (format!("@timestamp, @message\n2024-01-31 18:00:00.000, \"{STDERR}\""), "spaces after its commas"),
        ("PK\x03\x04\x14\0\x06\0[Content_Types].xml".into(), "workbook"),
        (format!("{{\\rtf1\\ansi\n{STDERR}}}"), "rich text"),
    ] {
        assert!(refusal(&file).contains(cause), "{}", refusal(&file));
    }
    let twice = [STDERR, &STDERR.replace("18:00", "19:00")].concat();
    let reversed: String = twice.lines().rev().map(|line| format!("{line}\n")).collect();
    assert!(warnings(reversed).contains("newest record first"));
}

#[test]
fn a_statement_that_a_spreadsheet_has_cut_is_left_out() {
    for (length, kept) in [(32_766, 2), (32_767, 1), (32_768, 2)] {
        let padded = |cell: &str| cell.chars().chain(std::iter::repeat('é')).take(length).collect();
        let file = sheet(b',', b'\n', |_, cell| if cell.contains("2500.000") { padded(cell) } else { cell.into() });
        assert_eq!((rows(&file).len(), warnings(&file).contains("truncated records")), (kept, kept == 1), "{length}");
    }
}

#[test]
fn a_file_that_lost_its_last_line_end_does_not_take_in_the_next_file() {
    let record = "2024-01-31 18:00:01 UTC [8] LOG:  duration: 1000.000 ms  statement: SELECT 1";
    let joined = format!("{record}\n{record}{record}\n");
    assert_eq!(rows(&joined), [(0, SECOND, "SELECT 1".into())]);
    assert!(warnings(&joined).contains("joined records that were left out: 1, the first at line 2"));
    for quoting in [format!(" -- {record}"), format!(", '{record}'"), format!(", $${record}$$")] {
        assert_eq!(rows(format!("{record}{quoting}\n")), [(0, SECOND, format!("SELECT 1{quoting}"))]);
    }
}

#[test]
fn a_statement_of_which_grep_has_kept_one_line_is_warned_of() {
    let warned =
        |sql: &str| warnings(format!("2024-01-31 18:00:01 UTC [8] LOG:  duration: 1000.000 ms  statement: {sql}\n"));
    for sql in ["SELECT region,", "SELECT count(*) FROM (", "select", "WITH a AS -- totals"] {
        assert!(warned(sql).contains("their SQL is incomplete: 1"), "{sql}");
    }
    for sql in ["SELECT '(', \"from\" -- (,", "SET jit = on", "SELECT (1);", ""] {
        assert_eq!(warned(sql), "", "{sql}");
    }
}

#[test]
fn a_viewers_export_is_read_or_refused() {
    let message = "duration: 1000.000 ms  statement: SELECT 1";
    let record = format!("2024-01-31 18:00:01 UTC [8] LOG:  {message}");
    for export in [
        format!("\"TimeGenerated [UTC]\",errorLevel_s,Message\n\"1/31/2024, 6:00:01.000 PM\",LOG,\"{message}\"\n"),
        format!("Date,Host,Content\n2024-01-31T18:00:01Z,db,\"{record}\"\n"),
    ] {
        assert_eq!((rows(&export), warnings(&export)), (vec![(0, SECOND, "SELECT 1".into())], "".into()));
    }
    assert!(refusal(format!("[0] pg: [[1706724001.0, {{}}], {{\"log\"=>\"{record}\"}}]\n")).contains("quoted fields"));
}
