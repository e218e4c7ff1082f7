//! Latency files as people save them.

use wisedb::problem::Result;
use wisedb::problem::spreadsheet::{Hints, read};

const EXPECTED: &str = "café/big=0.25 café/small=1234.5 sums/big=90 sums/small=";
const LONG: &str = "template,vm_type,latency\ncafé,big,0.25\ncafé,small,1234.5\nsums,big,90\nsums,small,\n";

fn summary(file: impl AsRef<[u8]>, hints: Hints) -> Result<String> {
    let sheet = read(file.as_ref(), &["big".into(), "small".into()], &hints)?;
    let seconds = |latency: Option<i64>| latency.map_or(String::new(), |micros| (micros as f64 / 1e6).to_string());
    Ok(sheet
        .measurements
        .iter()
        .map(|row| format!("{}/{}={}", row.template, row.vm_type, seconds(row.latency)))
        .collect::<Vec<_>>()
        .join(" "))
}

#[test]
fn every_layout_and_notation_gives_the_same_latencies() {
    for file in [
        LONG,
        &LONG.replace('\n', "\r\n"),
        &LONG.replace('\n', "\r"),
        &LONG.replace(',', "\t"),
        &LONG.replace(',', " , "),
        &LONG.replace(',', ";").replace('.', ","),
        &format!("\u{FEFF}{LONG}{LONG}"),
        &format!("sep=,\nLatencies, October,\n,,\n# by ops\n\n{LONG},,\n\n"),
        LONG.split_once('\n').unwrap().1,
        "Notes,Latency (ms),VM Type,TEMPLATE\n\"a, b\",250,BIG,café\n,\"1,234,500\",small,café\n,1.5 min,big,sums\n,n/a,small,sums",
        "template,big,small,owner\ncafé,250 ms,20 min 34.5 s,ops\nsums,00:01:30,-\n",
        ";Big (ms);small\ncafé;250;1.234,5\nsums;90\u{A0}000;\n",
    ] {
        assert_eq!(summary(file, Hints::default()).as_deref(), Ok(EXPECTED), "{file}");
    }
}

#[test]
fn every_encoding_gives_the_same_names() {
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{mark}{LONG}").encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let western = encoding_rs::WINDOWS_1252.encode(LONG).0.into_owned();
    assert_eq!(read(&western, &["big".into(), "small".into()], &Hints::default()).unwrap().assumed_at, Some(2));
    for file in
        [utf16("\u{FEFF}", u16::to_le_bytes), utf16("\u{FEFF}", u16::to_be_bytes), utf16("", u16::to_le_bytes), western]
    {
        assert_eq!(summary(file, Hints::default()).as_deref(), Ok(EXPECTED));
    }
    let stray = [LONG.as_bytes(), b"\xFF"].concat();
    assert!(summary(stray, Hints::default()).unwrap_err().message.starts_with("line 6: it is not UTF-8"));
    let cyrillic = encoding_rs::WINDOWS_1251.encode("template,big\nотчёт,5").0;
    assert!(summary(&cyrillic, Hints::default()).unwrap_err().message.starts_with("line 2: it is not UTF-8"));
    assert_eq!(
        summary(&cyrillic, Hints { encoding: Some("WIN1251".into()), ..Hints::default() }).unwrap(),
        "отчёт/big=5"
    );
}

#[test]
fn what_is_ambiguous_or_wrong_names_its_line() {
    for (file, message) in [
        ("template;big\n\n\nq;1.234", "line 4: \"1.234\" could hold a decimal mark or a thousands separator"),
        ("template,big\nq,\"1,234\"", "line 2: \"1,234\" could hold"),
        ("template;big\nq;1,5\nr;2.5", "line 3: \"2.5\" does not fit"),
        ("template,big\nq,1,5", "line 2: it has 3 cells where the header has 2"),
        ("template,big,small\nq,1", "line 2: it has 2 cells"),
        ("template,big\nq,4:30", "line 2: \"4:30\" could be hours or minutes"),
        ("template,big\nq,soon", "line 2: \"soon\" is not a duration"),
        ("template,big\nq,-3", "line 2: latency must be positive"),
        ("template,big\nq,1\nq,2", "line 3: \"q\" on \"big\" has another latency on line 2"),
        ("template,big\n,1", "line 2: \"\" is not a template's name"),
        ("template,big,huge\nq,1,2", "line 2: VM type \"huge\" does not exist"),
        ("template,vm_type,latency\nq,huge,2", "line 2: VM type \"huge\" does not exist"),
        ("template,big\nq,1\nTotal,1", "line 3: it looks like a row of totals"),
        ("big,small\n1,2", "line 1: there is no column of templates"),
        ("a,b\n1,2", "line 1: no header row"),
        ("template,big\n", "the file has a header but no rows"),
    ] {
        let error = summary(file, Hints::default()).unwrap_err();
        assert!(error.message.starts_with(message), "{file}: {error}");
    }
    let hints = Hints { decimal_mark: Some(".".into()), unit: Some("ms".into()), encoding: None };
    assert_eq!(summary("template;big\nq;1.234", hints).unwrap(), "q/big=0.001234");
}
