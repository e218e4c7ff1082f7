//! Reading server logs. `tests/server/logs.rs` reads those that a real server writes.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use wisedb::history::log::{self, Log, Zone};
use wisedb::problem::duration::{DAY, HOUR, MINUTE};
use wisedb::problem::{Control, Fault, Result, SECOND};

/// 2024-01-31 18:00:00 UTC.
pub const EVENING: i64 = 1_706_724_000 * SECOND;
pub const REPORT: &str = "SELECT 'a \"b\", c'\n\n  FROM t\n\tWHERE é = 1";

pub const STDERR: &str = "\
2024-01-31 18:00:00.000 UTC [7] LOG:  checkpoint starting: time
2024-01-31 18:00:02.500 UTC [8] LOG:  duration: 2500.000 ms  statement: SELECT 'a \"b\", c'
\t
\t  FROM t
\t\tWHERE é = 1
2024-01-31 18:00:03.000 UTC [9] LOG:  duration: 0.100 ms  parse <unnamed>: SELECT $1
2024-01-31 18:00:03.000 UTC [9] LOG:  duration: 0.200 ms  bind <unnamed>: SELECT $1
2024-01-31 18:00:04.000 UTC [9] LOG:  duration: 1000.000 ms  execute <unnamed>: SELECT $1
2024-01-31 18:00:04.000 UTC [9] DETAIL:  parameters: $1 = 'x
\t2024-01-31 18:00:04.000 UTC [9] LOG:  duration: 1.000 ms  statement: forged'
2024-01-31 18:00:05.000 UTC [9] STATEMENT:  SELECT 'LOG:  duration: 1.000 ms  statement: forged'
";
pub const CSVLOG: &str = r#"2024-01-31 18:00:00.000 UTC,,,7,,65ba.7,1,,2024-01-31 17:00:00 UTC,,0,LOG,00000,"checkpoint starting: time",,,,,,,,,"","checkpointer",,0
2024-01-31 18:00:02.500 UTC,"u","d",8,"[local]",65ba.8,1,"SELECT",2024-01-31 17:00:00 UTC,3/0,0,LOG,00000,"duration: 2500.000 ms  statement: SELECT 'a ""b"", c'

  FROM t
	WHERE é = 1",,,,,,,,,"psql","client backend",,0
2024-01-31 18:00:03.000 UTC,"u","d",9,"[local]",65ba.9,1,"BIND",2024-01-31 17:00:00 UTC,3/0,0,LOG,00000,"duration: 0.200 ms  bind <unnamed>: SELECT $1",,,,,,,,,"psql"
2024-01-31 18:00:04.000 UTC,"u","d",9,"[local]",65ba.9,2,"SELECT",2024-01-31 17:00:00 UTC,3/0,0,LOG,00000,"duration: 1000.000 ms  execute <unnamed>: SELECT $1","parameters: $1 = 'x
2024-01-31 18:00:04.000 UTC [9] LOG:  duration: 1.000 ms  statement: forged'",,,,,,,,"psql"
"#;
pub const JSONLOG: &str = r#"{"timestamp":"2024-01-31 18:00:00.000 UTC","pid":7,"error_severity":"LOG","message":"checkpoint starting: time"}
{"timestamp":"2024-01-31 18:00:02.500 UTC","pid":8,"error_severity":"LOG","message":"duration: 2500.000 ms  statement: SELECT 'a \"b\", c'\n\n  FROM t\n\tWHERE é = 1"}
{"timestamp":"2024-01-31 18:00:03.000 UTC","pid":9,"error_severity":"LOG","message":"duration: 0.200 ms  bind <unnamed>: SELECT $1"}
{"timestamp":"2024-01-31 18:00:04.000 UTC","pid":9,"error_severity":"LOG","message":"duration: 1000.000 ms  execute <unnamed>: SELECT $1","detail":"LOG:  duration: 1.000 ms  statement: forged"}
"#;
pub const SYSLOG: &str = "\
2024-01-31T19:00:02.500000+01:00 db postgres[8]: [5-1] LOG:  duration: 2500.000 ms  statement: SELECT 'a
2024-01-31T19:00:02.500000+01:00 db postgres[8]: [5-2]  \"b\", c'
2024-01-31T19:00:02.500000+01:00 db postgres[8]: [5-3] #011
2024-01-31T19:00:02.600000+01:00 db cron[3]: (root) CMD (true)
2024-01-31T19:00:04.000000+01:00 db postgres[9]: [2-1] LOG:  duration: 1000.000 ms  execute <unnamed>: SELECT $1
2024-01-31T19:00:04.100000+01:00 db postgres[8]: [5-4] #011  FROM t
2024-01-31T19:00:04.100000+01:00 db postgres[8]: [5-5] #011#011WHERE é = 1
";
pub const FORMATS: [&str; 4] = [STDERR, CSVLOG, JSONLOG, SYSLOG];

pub fn read(file: impl AsRef<[u8]>) -> Result<Log> {
    log::read(file.as_ref().into(), EVENING + DAY, &Control::new(1))
}

/// Each statement's start after `EVENING`, its duration and its text. A zone that is only named counts as UTC.
pub fn rows(file: impl AsRef<[u8]>) -> Vec<(i64, i64, String)> {
    let row = |statement: log::Statement| {
        let offset = if let Zone::Offset(offset) = statement.start.zone { offset } else { 0 };
        let text = String::from_utf8_lossy(&statement.text).into_owned();
        (statement.start.wall_clock - offset - EVENING, statement.duration, text)
    };
    read(file).unwrap().statements.into_iter().map(row).collect()
}

pub fn expected() -> Vec<(i64, i64, String)> {
    vec![(0, 2_500_000, REPORT.into()), (3 * SECOND, SECOND, "SELECT $1".into())]
}

pub fn warnings(file: impl AsRef<[u8]>) -> String {
    read(file).unwrap().warnings.into_iter().map(|warning| warning.message).collect()
}

pub fn refusal(file: impl AsRef<[u8]>) -> String {
    let error = read(&file).err().unwrap_or_else(|| panic!("it was read as {:?}", rows(&file)));
    assert!(error.fault == Fault::BadFile && !error.hint.is_empty(), "{error}");
    error.message
}

/// The user, the database and the application of each statement.
pub fn clients(file: impl AsRef<[u8]>) -> Vec<String> {
    let names = |client: &log::Client| [&client.user[..], &client.database, &client.application].join(&b'|');
    read(file).unwrap().statements.iter().map(|found| String::from_utf8(names(&found.client)).unwrap()).collect()
}

pub fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_format_gives_the_same_statements_however_the_file_was_saved() {
    for log in FORMATS {
        let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
        let (half, rest) = log.split_at(log.find('\n').unwrap() + 1);
        for (name, file) in [
            ("plain", log.into()),
            ("CRLF", log.replace('\n', "\r\n").into_bytes()),
            ("CR", log.replace('\n', "\r").into_bytes()),
            ("marked", format!("\u{FEFF}{log}").into_bytes()),
            ("joined", format!("{half}\u{FEFF}{rest}").into_bytes()),
            ("no last line end", log.trim_end().into()),
            ("truncated by logrotate", [&[0; 5000], log.as_bytes()].concat()),
            ("stray bytes", [b"\xFF\xFD\x01 junk\n", log.as_bytes(), b"\x1A\x80"].concat()),
            ("UTF-16", utf16(format!("\u{FEFF}{log}"))),
            ("UTF-16 without a mark", utf16(log.into())),
            ("gzip", [gzip(half), gzip(rest)].concat()),
        ] {
            assert_eq!(rows(file), expected(), "{name}: {log}");
        }
        assert_eq!(warnings(log), "");
    }
    assert_eq!(rows([SYSLOG, STDERR, CSVLOG, JSONLOG].concat()), vec![expected(); 4].concat());
}

#[test]
fn a_file_that_is_cut_anywhere_loses_only_the_record_that_is_cut() {
    for log in [STDERR, CSVLOG, JSONLOG].map(|log| log.replace("forged", "").replace("duration: 1.000", "")) {
        let (bytes, whole) = (log.as_bytes(), expected());
        let second = log.find("2024-01-31 18:00:03").unwrap();
        for cut in 0..second - 20 {
            assert_eq!(rows(&bytes[cut..]).last(), whole.last(), "from {cut}");
            // As when the next day's file is put after it.
            let joined = rows([&bytes[..cut], b"\n", bytes].concat());
            assert!(joined.ends_with(&whole) && joined.len() <= 3, "{cut}: {joined:?}");
        }
        for cut in second..bytes.len() {
            let found = rows(&bytes[..cut]);
            assert_eq!(found[0], whole[0], "until {cut}");
            assert!(found[1..].iter().all(|(at, _, text)| *at == whole[1].0 && whole[1].2.starts_with(text)));
        }
    }
    let until = |log: &'static str| &log[..log.rfind("SELECT $1").unwrap() + 3];
    assert!(warnings(until(STDERR)).contains("cut short"));
    assert!(warnings(until(CSVLOG)).contains("incomplete") && warnings(until(JSONLOG)).contains("incomplete"));
    let compressed = gzip(&STDERR.repeat(2000));
    assert!(warnings(&compressed[..compressed.len() / 2]).contains("compressed file is cut short"));
}

#[test]
fn the_time_is_found_in_any_prefix() {
    for (prefix, start) in [
        ("2024-01-31 18:00:01 UTC:10.0.0.1(5511):app@sales:[8]:", 0),
        ("2024-01-31 18:00:01 UTC-65ba8b21.1f4-", 0),
        ("2024-01-31 18:00:01.250 UTC", 250_000),
        ("2024-01-31 18:00:01.250 UTC,app,sales,8,a,b,c,d,e,f,g,h,i,j ", 250_000),
        ("[8] app@sales:  2024-01-31 18:00:01.250 UTC ", 250_000),
        ("     8 2024-01-31 17:00:00 UTC 2024-01-31 18:00:01.250 UTC ", 250_000),
        ("2024-01-31 18:00:01.250 UTC started 2024-01-31 17:00:00 UTC ", 250_000),
        ("2024-01-31 19:00:00 +05 1706724001.250 ", 250_000),
        ("2024-01-31 18:00:01 +03 ", -3 * HOUR),
        ("2024-01-31 18:00:01 -0330 ", 3 * HOUR + 30 * MINUTE),
        ("2024-01-31 18:00:01 +05:45 ", -5 * HOUR - 45 * MINUTE),
        ("2024-01-31 18:00:01 +034711 ", -3 * HOUR),
    ] {
        for verbose in ["", "00000: "] {
            let line = format!("{prefix}LOG:  {verbose}duration: 1000.000 ms  statement: SELECT 1, 2\n");
            assert_eq!(rows(line.repeat(2)), vec![(start, SECOND, "SELECT 1, 2".to_string()); 2], "{line}");
        }
    }
}

#[test]
fn a_duration_finds_the_text_that_its_process_logged_before() {
    let log = "\
2024-01-31 18:00:00 UTC [1]: [1-1] LOG:  statement: one
2024-01-31 18:00:01 UTC [2]: [1-1] LOG:  execute S_1/C_2: two
2024-01-31 18:00:01 UTC [3]: [1-1] LOG:  statement: fails
2024-01-31 18:00:01 UTC [4]: [1-1] LOG:  statement: too quick to have its duration logged
2024-01-31 18:00:02 UTC [3]: [2-1] ERROR:  division by zero
2024-01-31 18:00:02 UTC [3]: [3-1] LOG:  duration: 0.100 ms
2024-01-31 18:00:03 UTC [2]: [2-1] LOG:  duration: 2000.000 ms
2024-01-31 18:00:09 UTC [1]: [2-1] LOG:  duration: 9000.000 ms  plan:
\tQuery Text: one
2024-01-31 18:00:09 UTC [1]: [3-1] LOG:  duration: 9000.000 ms
2024-01-31 18:00:10 UTC [2]: [3-1] LOG:  duration: 4000.000 ms  execute fetch from S_1/C_2: two
2024-01-31 18:09:00 UTC [4]: [2-1] LOG:  duration: 1.000 ms
";
    assert_eq!(rows(log), [(SECOND, 6 * SECOND, "two".into()), (0, 9 * SECOND, "one".into())]);
}

#[test]
fn the_process_is_found_in_any_prefix() {
    for prefix in [
        "TIME [PID] ",
        "TIME [PID-LINE] ",
        "TIME [LINE-1] PID ",
        "PID-65ba8b21.PID-LINE-ana-app-TIME ",
        "TIME LINE PID ana ",
        "TIME 10.0.0.1(5511) LINE pid=PID ",
        "TIME sql_error_code = 00000 pid=\"PID\" log_line=\"LINE\" ",
    ] {
        let line = |second: u32, process: &str, line: &str, message: &str| {
            let prefix = prefix.replace("PID", process).replace("LINE", line);
            format!("{}LOG:  {message}\n", prefix.replace("TIME", &format!("2024-01-31 18:00:0{second} UTC")))
        };
        let log = [
            line(0, "411", "1", "statement: one"),
            line(0, "412", "1", "statement: two"),
            line(4, "411", "2", "duration: 4000.000 ms"),
            line(5, "412", "2", "duration: 5000.000 ms"),
        ];
        assert_eq!(rows(log.concat()), [(0, 4 * SECOND, "one".into()), (0, 5 * SECOND, "two".into())], "{prefix}");
        assert_eq!(warnings(log.concat()), "");
    }
}

#[test]
fn the_client_is_named_where_the_log_names_it() {
    for (prefix, client) in [
        (" [8] ", "||"),
        (" [8] ana@sales ", "ana|sales|"),
        (":10.0.0.1(5511):ana@sales:[8]:", "ana|sales|"),
        (":10.0.0.1(5511):ana@example.com@sales:[8]:", "ana@example.com|sales|"),
        (" [8] ana@sales/psql ", "ana|sales|psql"),
        (" [8]: [1-1] db=sales,user=ana ", "ana|sales|"),
        (" [8] user=ana,db=sales,app=DBeaver 24 - Main,client=10.0.0.1 ", "ana|sales|DBeaver 24 - Main"),
        (" [8] [user=ana,db=sales,app=[unknown]] ", "ana|sales|"),
        (" database=\"sales\" user=\"ana\" application_name=\"job [1 of 2]\" ", "ana|sales|job [1 of 2]"),
    ] {
        assert_eq!(
            clients(format!("2024-01-31 18:00:01 UTC{prefix}LOG:  duration: 1.000 ms  statement: x\n")),
            [client]
        );
    }
    assert_eq!(clients(CSVLOG), ["u|d|psql"; 2]);
    let named = JSONLOG.replace("\"pid\"", r#""user":"u","dbname":"d","application_name":"psql","pid""#);
    assert_eq!(clients(named), ["u|d|psql"; 2]);
}

#[test]
fn a_timed_line_that_gives_no_row_is_counted_and_located() {
    for (lost, cause) in [
        ("2024-01-31 18:00:06 UTC [5] LOG:  duration: 7000.000 ms", "durations that found no statement"),
        ("2024-01-31 18:00:06 UTC [5] LOG:  duration: 0.100 ms", "durations that found no statement"),
        ("2024-01-31 18:00:06 UTC [5] LOG:  duration: 7000.000 ms  plan:\n\tQuery Text: x", "timed plans"),
        ("2024-01-31 18:00:06 UTC [5] LOG:  duration: 7000.000 ms  bind S_1: x", "slow parse or bind"),
        ("2024-01-31 18:00:06 UTC [5] LOG:  duration: 7.000 ms  fastpath function call: \"f\"", "function calls"),
        ("2024-01-31 18:00:06 UTC [5] LOG:  duration: 7,000 ms  statement: x", "damaged"),
        ("G:  duration: 7000.000 ms  statement: x", "damaged"),
        ("[5] LOG:  duration: 7000.000 ms  statement: x", "without a timestamp"),
        (
            "2024-01-31 18:00:06 UTC [5] LOG:  duration: 7.000 ms  statement: x\n [Your log message was truncated]",
            "truncated",
        ),
        ("2024-01-31 18:00:06 UTC [5] LOG:  duration: 7.000 ms  statement: x[Truncated...]", "truncated"),
    ] {
        let log = format!("{STDERR}{lost}\n{lost}\n");
        assert_eq!(rows(&log), expected(), "{lost}");
        let said = warnings(&log);
        assert!(said.contains(cause) && said.contains(": 2, the first at line 12"), "{lost}: {said}");
    }
}

#[test]
fn syslog_without_a_year_gets_the_last_one_and_a_warning() {
    let line = |time: &str, prefix: &str| {
        format!("{time} db postgres[8]: [5-1] {prefix}LOG:  duration: 1000.000 ms  statement: SELECT 1\n")
    };
    assert_eq!(rows(line("Jan 31 18:00:01", ""))[0].0, 0);
    assert_eq!(rows(line("Dec  1 18:00:01", ""))[0].0, -61 * DAY);
    assert!(warnings(line("Jan 31 18:00:01", "")).contains("no year"));
    let dated = line("Jan 31 23:00:01", "2024-01-31 18:00:01.500 UTC ");
    assert_eq!((rows(&dated)[0].0, warnings(&dated)), (500_000, String::new()));
}

#[test]
fn a_log_that_cannot_be_used_is_told_why() {
    let line = |rest: &str| format!("2024-01-31 18:00:01 UTC [8] {rest}\n").into_bytes();
    let (german, russian) = (
        line("LOG:  Dauer: 1.500 ms  Anweisung: SELECT 1"),
        line("СООБЩЕНИЕ:  продолжительность: 1.500 мс, оператор: SELECT 1"),
    );
    let mut damaged = gzip(STDERR);
    damaged[12] ^= 0xFF;
    for (file, cause) in [
        (&german[..], "another language"),
        (&russian, "another language"),
        (b"[8] LOG:  duration: 1.500 ms  statement: SELECT 1\n", "no timestamps"),
        (b"\x28\xB5\x2F\xFD...", "zstd"),
        (b"BZh91AY", "bzip2"),
        (&damaged, "gzip"),
        (b"/var/log/postgresql/postgresql.log", "not a PostgreSQL server log"),
    ] {
        assert!(refusal(file).contains(cause), "{}", refusal(file));
    }
    for (file, cause) in [
        (line("LOG:  elapsed: 1.500 s"), "no statements with durations"),
        (line("LOG:  duration: 1.500 ms"), "log_duration"),
        (Vec::new(), "empty"),
        (
            CSVLOG.replacen("18:00:02", "18:00:0x", 1).into(),
            "rewritten time that were left out: 1, the first at line 2",
        ),
        ([STDERR.as_bytes(), &german].concat(), "another language"),
    ] {
        assert!(warnings(&file).contains(cause), "{}", warnings(&file));
    }
}

#[test]
fn names_in_the_prefix_of_rds_may_have_spaces_and_colons() {
    for client in ["192.0.2.1(5432)", "2001:db8::5(5432)", "[local]"] {
        let line = format!(
            "2024-01-31 18:00:01 UTC:{client}:IAM:Jo Smith@my db:[8]:LOG:  duration: 1.000 ms  statement: TABLE t\n"
        );
        let names = &read(line).unwrap().statements[0].client;
        assert_eq!([&names.user[..], &names.database[..]], [&b"IAM:Jo Smith"[..], b"my db"], "{client}");
    }
}
