//! Logs in the forms in which platforms hand them out.

use serde_json::{Value, json};
use wisedb::problem::SECOND;

use crate::logs::{CSVLOG, EVENING, JSONLOG, REPORT, STDERR, clients, expected, gzip, refusal, rows, warnings};

const TIME: &str = "2024-01-31T18:00:02.500000000Z";
const MILLISECONDS: i64 = EVENING / 1000;

fn each<'a>(parts: impl IntoIterator<Item = &'a str>, wrap: impl Fn(i64, &str) -> String) -> String {
    parts.into_iter().zip(0..).map(|(part, place)| wrap(place, part) + "\n").collect()
}

/// The records of `STDERR`, each with all its lines.
fn records() -> Vec<&'static str> {
    let ends = STDERR.match_indices('\n').map(|(end, _)| end).filter(|end| !STDERR[end + 1..].starts_with('\t'));
    ends.scan(0, |start, end| Some(&STDERR[std::mem::replace(start, end + 1)..end])).collect()
}

fn list<'a>(parts: impl IntoIterator<Item = &'a str>, wrap: impl Fn(i64, &str) -> Value) -> Vec<Value> {
    parts.into_iter().zip(0..).map(|(part, place)| wrap(place, part)).collect()
}

fn reversed(mut values: Vec<Value>) -> Vec<Value> {
    values.reverse();
    values
}

fn one_a_line(values: &[Value]) -> String {
    values.iter().map(|value| format!("{value}\n")).collect()
}

fn cell(text: &str) -> String {
    format!("\"{}\"", text.replace('"', "\"\""))
}

fn second(place: i64) -> String {
    format!("2024-01-31T18:00:{place:02}.000Z")
}

fn of_aws() -> Vec<(&'static str, String)> {
    let (page, next_page) = STDERR.split_at(STDERR.find("\t  FROM").unwrap());
    let event = |n, text: &str| json!({"eventId": format!("{n}"), "timestamp": MILLISECONDS + n, "message": text});
    let events = list(records(), event);
    let row =
        |n, text: &str| json!([{"field": "@timestamp", "value": second(n)}, {"field": "@message", "value": text}]);
    let at = |n: i64| MILLISECONDS + n;
    let filtered = each(records(), |n, text| format!("EVENTS\t39{n}\t{}\tdb.0\t{text}\t{}", at(9), at(n)));
    let got = each(records(), |n, text| format!("EVENTS\t{}\t{text}\t{}", at(9), at(n)));
    let insights =
        each(records().into_iter().rev(), |n, text| format!("2024-01-31 18:00:0{}.000,{}", 9 - n, cell(text)));
    vec![
        ("RDS", format!("{:#}", json!({"LogFileData": STDERR}))),
        ("RDS, csvlog", format!("{:#}", json!({"LogFileData": CSVLOG}))),
        ("RDS, only the data", json!(STDERR).to_string()),
        (
            "RDS, pages",
            each([page, next_page], |n, page| {
                format!("{:#}", json!({"LogFileData": page, "AdditionalDataPending": n == 0}))
            }),
        ),
        ("RDS, text", format!("{page}\n{next_page}\n")),
        ("RDS, pages of text", format!("True\t{page}\t2:1\nFalse\t{next_page}\t2:2\n")),
        ("CloudWatch", format!("{:#}", json!({"events": events, "searchedLogStreams": []}))),
        ("CloudWatch, overlapping", format!("{}{}", json!({"events": events[..4]}), json!({"events": events[1..]}))),
        ("CloudWatch, only messages", format!("{:#}", json!(records()))),
        ("CloudWatch, subscription", json!({"messageType": "DATA_MESSAGE", "logEvents": events}).to_string()),
        ("filter-log-events, text", format!("{filtered}SEARCHEDLOGSTREAMS\tdb.0\tTrue\n")),
        ("get-log-events, text", format!("b/3951\tf/3952\n{got}")),
        ("logs tail", each(records(), |_, text| format!("2024-01-31T18:00:02.500000+00:00 db.0 {text}"))),
        ("logs tail, by line", each(STDERR.lines(), |_, text| format!("2024-01-31T18:00:02+00:00 ecs/db/1f {text}"))),
        ("logs tail, short", each(records(), |_, text| format!("2024-01-31T18:00:02 {text}"))),
        ("export to S3", each(records(), |n, text| format!("{} {text}", second(n)))),
        ("Insights", format!("{:#}", json!({"results": reversed(list(records(), row)), "status": "Complete"}))),
        ("Insights, CSV", format!("@timestamp,@message\n{insights}")),
    ]
}

fn of_google_and_azure() -> Vec<(&'static str, String)> {
    let resource = json!({"type": "cloudsql_database", "labels": {"database_id": "p:db"}});
    let entry = |n, text: &str| json!({"textPayload": text, "timestamp": second(n), "resource": resource});
    let mut shuffled = list(STDERR.lines(), entry);
    shuffled.rotate_left(3);
    let untabbed: Vec<String> = records().iter().map(|record| record.replace("\n\t", "\n")).collect();
    let flexible = |n, text: &str| json!({"time": second(n), "properties": {"errorLevel": "LOG", "message": text}});
    let single = |_, text: &str| {
        let (prefix, message) = text.split_once("LOG:  ").filter(|_| !text.contains("forged")).unwrap_or_default();
        json!({"properties": {"prefix": prefix, "errorLevel": "LOG", "message": message}})
    };
    let table = each(records(), |_, text| format!("\"1/31/2024, 6:00:02 PM\",{},LOG", cell(text)));
    vec![
        ("gcloud", format!("{:#}", json!(reversed(list(records(), entry))))),
        ("gcloud, by line", format!("{:#}", json!(reversed(list(STDERR.lines(), entry))))),
        ("gcloud, at one time", format!("{:#}", json!(reversed(list(STDERR.lines(), |_, text| entry(0, text)))))),
        ("Google's sink", one_a_line(&shuffled)),
        (
            "Google's CSV",
            format!("timestamp,text_payload\n{}", each(records(), |n, text| format!("{},{}", second(n), cell(text)))),
        ),
        ("Azure", one_a_line(&list(records(), flexible))),
        ("Azure, Event Hubs", json!({"records": list(untabbed[..5].iter().map(String::as_str), flexible)}).to_string()),
        ("Azure, prefix apart", one_a_line(&list(untabbed.iter().map(String::as_str), single))),
        ("Azure, CSV", format!("\"TimeGenerated [UTC]\",Message,\"errorLevel_s\"\n{table}")),
    ]
}

fn cloud_native_pg() -> String {
    let record = |_, line: &str| {
        let fields: Value = serde_json::from_str(line).unwrap();
        let record = json!({
            "log_time": fields["timestamp"], "process_id": fields["pid"].to_string(), "error_severity": "LOG",
            "message": fields["message"], "detail": fields["detail"],
            "user_name": "ana", "database_name": "sales", "application_name": "psql",
        });
        json!({"level": "info", "logger": "postgres", "msg": "record", "record": record})
    };
    let start = json!({"level": "info", "msg": "2024-01-31 17:00:00.000 UTC [25] LOG:  starting PostgreSQL"});
    format!(
        "Defaulted container \"postgres\" out of: postgres\n{start}\n{}",
        one_a_line(&list(JSONLOG.lines(), record))
    )
}

fn of_containers() -> Vec<(&'static str, String)> {
    let halves = |line: &str| line.split_at(line.floor_char_boundary(line.len() / 2)).0.len();
    let file = |log: &str| {
        each(log.lines(), |_, line| {
            let (start, end) = line.split_at(halves(line));
            format!("{TIME} stderr P {start}\n{TIME} stdout F waiting\n{TIME} stderr F {end}")
        })
    };
    let docker = |text: &str| json!({"log": text, "stream": "stderr", "time": TIME});
    let json_file = |log: &str| {
        each(log.lines(), |_, line| {
            format!("{}\n{}", docker(&line[..halves(line)]), docker(&format!("{}\n", &line[halves(line)..])))
        })
    };
    let before = |header: &str| each(STDERR.lines(), |_, line| format!("{header}{line}"));
    let shipped = |_, line: &str| json!({"log": line, "stream": "stderr", "kubernetes": {"pod_name": "db-0"}});
    vec![
        ("json-file", json_file(STDERR)),
        ("json-file, csvlog", json_file(CSVLOG)),
        ("json-file, terminal", each(STDERR.lines(), |_, line| docker(&format!("{line}\r\n")).to_string())),
        ("docker logs -t", before(&format!("{TIME} "))),
        ("times with an offset", before("2024-01-31T18:00:02+00:00 ")),
        ("Compose", each(STDERR.lines(), |_, line| format!("db-1   | {line}\nweb-1  | GET /"))),
        ("Compose, times", before(&format!("db_1  | {TIME} "))),
        ("Compose, colours", before("\x1B[36mdb-1  | \x1B[0m")),
        ("CRI", file(STDERR)),
        ("CRI, csvlog", file(CSVLOG)),
        ("CRI, jsonlog", file(JSONLOG)),
        ("kubectl", before("[pod/db-0/postgres] 2024-01-31T19:00:02.500000000+01:00 ")),
        ("Fluent Bit", one_a_line(&list(STDERR.lines(), shipped))),
        ("CloudNativePG", cloud_native_pg()),
        ("CloudNativePG, CRI", file(&cloud_native_pg())),
    ]
}

fn of_syslog_and_journald() -> Vec<(&'static str, String)> {
    let short = |time: &str| {
        let line = |_, line: &str| {
            format!("{time} db postgres[7]: {}", line.replacen('\t', "        ", usize::from(line.starts_with('\t'))))
        };
        format!("-- Journal begins at Mon 2024-01-01 --\n{}-- Boot 1f3c --\n", each(STDERR.lines(), line))
    };
    let pieces = |header: &str| {
        let message = |n, text: &str| each(text.lines(), |part, line| format!("{header}[{n}-{}] {line}", part + 1));
        records().into_iter().zip(5..).map(|(text, n)| message(n, text)).collect::<String>()
    };
    let header = "Jan 31 18:00:02 db postgres[7]: ";
    let aligned = format!("\n{}", " ".repeat(header.len()));
    let entry = |n: i64, line: &str| {
        let message = if n % 2 == 0 { json!(line) } else { json!(line.as_bytes()) };
        json!({"__REALTIME_TIMESTAMP": (EVENING + n).to_string(), "_PID": "7", "MESSAGE": message})
    };
    let exported = |n: i64, text: &str| {
        let length: String = (text.len() as u64).to_le_bytes().map(char::from).iter().collect();
        let message = if text.contains('\n') { format!("\n{length}{text}") } else { format!("={text}") };
        format!("__CURSOR=s=1;i={n}\n__REALTIME_TIMESTAMP={}\nMESSAGE{message}\n", EVENING + n)
    };
    vec![
        ("short", short("Jan 31 18:00:02")),
        ("short-precise", short("Jan 31 18:00:02.500000")),
        ("short-iso", short("2024-01-31T18:00:02+0000")),
        ("short-full", short("Wed 2024-01-31 18:00:02 UTC")),
        ("short-monotonic", short("[    5.000000]")),
        ("short-unix", short("1706724002.500000")),
        ("short, whole messages", each(records(), |_, text| format!("{header}{}", text.replace('\n', &aligned)))),
        ("cat, pieces", pieces("")),
        ("json", one_a_line(&list(STDERR.lines(), entry))),
        ("json, reversed", one_a_line(&reversed(list(STDERR.lines(), entry)))),
        ("json, pieces", one_a_line(&list(pieces("").lines(), entry))),
        ("json-pretty", list(STDERR.lines(), entry).iter().map(|entry| format!("{entry:#}\n")).collect()),
        ("json-sse", each(STDERR.lines(), |n, line| format!("data: {}\n", entry(n, line)))),
        ("json-seq", each(STDERR.lines(), |n, line| format!("\x1E{}", entry(n, line)))),
        ("export", each(records()[..5].iter().copied(), exported)),
        (
            "rsyslog, unsplit",
            each(records(), |_, text| format!("{header}[5] {}", text.replace('\n', "#012").replace('\t', "#011"))),
        ),
        ("RFC 5424", pieces("<134>1 2024-01-31T18:00:02Z db postgres 7 - [meta id=\"1\"] ")),
        ("Heroku", pieces("2024-01-31T18:00:02.000000+00:00 app[postgres.7]: [RED] ")),
        ("Heroku's drain", pieces("99 <134>1 2024-01-31T18:00:02+00:00 host app postgres.7 - [RED] ")),
    ]
}

/// The statements of `logs::expected` in each form, with its name.
pub fn samples() -> Vec<(&'static str, String)> {
    [of_aws(), of_google_and_azure(), of_containers(), of_syslog_and_journald()].concat()
}

#[test]
fn every_platforms_form_gives_the_statements_whole() {
    for (name, log) in samples() {
        let mut files = vec![log.clone().into_bytes(), gzip(&log), format!("\u{FEFF}{log}").into_bytes()];
        if name != "export" {
            let windows = format!("\u{FEFF}{}", log.replace('\n', "\r\n"));
            files.push(windows.encode_utf16().flat_map(u16::to_le_bytes).collect());
        }
        for file in files {
            let mut found = rows(&file);
            found.sort();
            assert_eq!((found, warnings(&file)), (expected(), "".into()), "{name}:\n{log}");
        }
    }
    assert_eq!(clients(cloud_native_pg()), ["ana|sales|psql"; 2]);
}

#[test]
fn senders_with_one_process_id_are_kept_apart() {
    let line = |time: u32, message: &str| format!("2024-01-31 18:00:0{time} UTC [7] LOG:  {message}");
    let lines = [
        ("a", line(0, "statement: SELECT 1")),
        ("b", line(0, "statement: SELECT 2")),
        ("a", "\tFROM a".into()),
        ("b", "\tFROM b".into()),
        ("a", line(1, "duration: 1000.000 ms")),
        ("b", line(2, "duration: 2000.000 ms")),
    ];
    let forms: [fn(&str, &str) -> String; 4] = [
        |pod, line| format!("[pod/{pod}/postgres] {line}\n"),
        |host, line| format!("Jan 31 18:00:02 {host} postgres[7]: {line}\n"),
        |stream, line| format!("{}\n", json!({"logStreamName": stream, "message": line})),
        |id, line| format!("{}\n", json!({"resource": {"labels": {"database_id": id}}, "textPayload": line})),
    ];
    for form in forms {
        let log: String = lines.iter().map(|(sender, line)| form(sender, line)).collect();
        assert_eq!(rows(&log), [(0, SECOND, "SELECT 1\nFROM a".into()), (0, 2 * SECOND, "SELECT 2\nFROM b".into())]);
    }
}

#[test]
fn the_platforms_time_serves_where_the_prefix_has_none() {
    let message = "LOG:  duration: 2500.000 ms  statement: SELECT 1";
    for log in [
        format!("{TIME} stderr F {message}\n"),
        format!("2024-01-31T18:00:02.5+00:00 app[postgres.7]: [RED] [5-1]  sql_error_code = 00000 {message}\n"),
        json!({"textPayload": format!("[7]: [1-1] db=a,user=b {message}"), "timestamp": TIME}).to_string(),
        json!({"jsonPayload": {"error_severity": "LOG", "message": message[6..]}, "timestamp": TIME}).to_string(),
        json!({"events": [{"message": message, "timestamp": MILLISECONDS + 2500}]}).to_string(),
        json!({"time": TIME, "properties": {"errorLevel": "LOG", "message": message[6..]}}).to_string(),
    ] {
        assert_eq!(rows(&log), [(0, 2_500_000, "SELECT 1".into())], "{log}");
    }
}

#[test]
fn syslogs_pieces_are_put_in_order_and_a_gap_is_reported() {
    let pieces = [
        "[5-1] LOG:  duration: 2000.000 ms  execute <unnamed>: SELECT '#012abc'",
        "[5-3] \tWHERE a = $1",
        "[5-2] \tFROM t",
        "[5-4] DETAIL:  parameters: $1 = '2'",
    ];
    let log = each(pieces, |_, piece| format!("2024-01-31T18:00:02+00:00 app[postgres.7]: [RED] {piece}"));
    assert_eq!(rows(&log), [(0, 2 * SECOND, "SELECT '#012abc'\nFROM t\nWHERE a = $1".into())]);
    let gap = each(log.lines().filter(|line| !line.contains("[5-2]")), |_, line| line.into());
    assert!(rows(&gap).is_empty() && warnings(&gap).contains("truncated records that were left out: 1"));
}

#[test]
fn docker_puts_a_time_inside_a_long_line_and_it_is_taken_out() {
    let query = format!("SELECT '{}'", "x".repeat(20_000));
    let line = format!("LOG:  duration: 2500.000 ms  statement: {query}");
    let (start, end) = line.split_at(16 * 1024);
    assert_eq!(rows(format!("{TIME} {start}{TIME} {end}\n")), [(0, 2_500_000, query)]);
}

#[test]
fn what_a_platform_has_left_out_is_reported() {
    let timed = "2024-01-31 18:00:06 UTC [5] LOG:  duration: 7.000 ms  statement: SELECT a FROM sal";
    let truncated = format!("{STDERR}{timed}\n [Your log message was truncated]");
    let entries = one_a_line(&list(records(), |_, text| json!({"MESSAGE": text})));
    let journal = each(STDERR.lines(), |_, line| format!("Jan 31 18:00:02 db postgres[7]: {line}"));
    let events = format!("{:#}", json!({"events": list(records(), |_, text| json!({"message": text}))}));
    for (log, cause) in [
        (json!({"LogFileData": truncated}).to_string(), "truncated records that were left out: 1"),
        (json!({"LogFileData": STDERR, "AdditionalDataPending": true}).to_string(), "stop before the log's end"),
        (format!("True\t{STDERR}\t2:1\n"), "stop before the log's end"),
        (format!("{entries}{{\"MESSAGE\":null}}\n"), "truncated records that were left out: 1, the first at line 8"),
        (format!("{entries}{{\"MESSAGE\":\"{timed}"), "left out: 1, the first at line 8"),
        (format!("{journal}Jan 31 18:00:02 db postgres[7]: [1.2K blob data]\n"), "truncated"),
        (format!("{journal}Jan 31 18:00:02 db systemd-journald[3]: Suppressed 9 messages\n"), "has dropped lines"),
        (events[..events.len() - 30].into(), "damaged or incomplete"),
    ] {
        assert_eq!(rows(&log), expected(), "{log}");
        assert!(warnings(&log).contains(cause), "{log}: {}", warnings(&log));
    }
    for empty in ["[]", "{\"events\": []}", "{\n  \"LogFileData\": \"\"\n}"] {
        assert!(warnings(empty).contains("empty"));
    }
}

#[test]
fn another_wrapping_is_refused_by_name() {
    let (record, one_line) = (records()[1], records()[4]);
    let before =
        |header: &str| each(STDERR.lines(), |n, line| format!("{}{line}", header.replace('N', &n.to_string())));
    for (log, name) in [
        (format!("---\ninsertId: s=1\ntextPayload: |-\n  {}\n", record.replace('\n', "\n  ")), "YAML"),
        (format!("events:\n- message: '{one_line}'\n"), "YAML"),
        (format!("-------\n| Download |\n+---+---+\n|  LogFileData|  {record}  |\n"), "table drawn with bars"),
        (format!("Complete\nRESULTS\t@message\t{record}\nRESULTS\t@ptr\tCm0K\n"), "Insights"),
        (format!("EVENTS  {MILLISECONDS}  {one_line}  {MILLISECONDS}\n"), "lost its tabs"),
        (format!("Wed 2024-01-31 18:00:02 UTC [s=1]\n    MESSAGE={one_line}\n"), "verbose"),
        (format!("<entry><text>{one_line}</text></entry>\n"), "XML"),
        ("LPKSHHRH\0\0".into(), "journald's own file"),
        (records().join("\t"), "joined by tabs"),
        (format!("level=info msg={:?}\n", record), "quoted fields"),
        (format!("{}\n", record.replace('\n', "\\n").replace('\t', "\\t")), "line ends have been escaped"),
        (before("db-0 postgres "), "unknown wrapping, which starts them with \"db-0 postgres \""),
        (before("server.log:N:"), "unknown wrapping"),
        (before("N\t"), "unknown wrapping"),
        ("{\"name\": \"settings\"}".into(), "not a PostgreSQL server log"),
    ] {
        assert!(refusal(&log).contains(name), "{log}: {}", refusal(&log));
    }
}

#[test]
fn json_under_unknown_names_is_searched() {
    let values = list(STDERR.lines(), |n, line| json!([(1000 * EVENING + n).to_string(), line]));
    for log in [
        json!({"data": {"result": [{"stream": {"job": "db"}, "values": values}]}}).to_string(),
        one_a_line(&list(STDERR.lines(), |_, line| json!({"host": "db", "payload": line}))),
    ] {
        assert_eq!((rows(&log), warnings(&log)), (expected(), "".into()), "{log}");
    }
    assert_eq!(rows(json!({"msg": "shipped", "raw": records()[1]}).to_string())[0].2, REPORT);
}
