//! The readers of durations, goals and workloads.

use wisedb::problem::duration::{format, parse};
use wisedb::problem::{Arrival, Fault, Goal, Kind, SECOND, Workload};

use crate::cases::{one_type, random_case};

#[test]
fn durations_in_every_style() {
    for text in [
        "95",
        "95.0",
        "9.5e1",
        "95 s",
        "95s",
        "1 min 35 secs",
        "1M35S",
        "00:01:35",
        "01:35.0",
        "PT1M35S",
        "@ 1 min 35 secs",
        "95000 ms",
    ] {
        assert_eq!(parse(text), Ok(95 * SECOND), "{text}");
    }
    assert_eq!(parse("1 day 02:00:00"), parse("26 h"));
    assert_eq!(parse("1:30"), parse("90 min"));
    for text in ["", "NaN", "inf", "soon", "5 parsecs", "1:2:3:4", "1:99", "P1M", "5 min 3", "1,5"] {
        assert!(parse(text).is_err(), "{text}");
    }
    for micros in [0, 1, 999, 250_000, SECOND, 61_000_001, 90_061 * SECOND, -1_500_000] {
        assert_eq!(parse(&format(micros)), Ok(micros));
    }
}

#[test]
fn goals_read_back_from_their_text() {
    for seed in 0..200 {
        let goal = random_case(seed, 1).goal;
        assert_eq!(goal.to_string().parse(), Ok(goal));
    }
    let awkward = r#"per-query factor 2 deadlines {"a, \"b\"} deadlines": "1 min"}, 0.5 per miss"#;
    assert_eq!(awkward.parse::<Goal>().unwrap().to_string(), awkward);
    for text in [
        "max",
        "max 0",
        "max 5 min, soft",
        "max 1, 1 per miss, 2 per miss",
        "percentile 2 within 1",
        "per-query factor NaN",
        "max 1, -1 per second",
    ] {
        assert!(text.parse::<Goal>().is_err(), "{text}");
    }
}

#[test]
fn an_unknown_query_counts_as_the_nearest_template_and_keeps_its_latency() {
    let catalog = one_type([60.0, 120.0]);
    let json = r#"[{"id": 8, "latency": "95 s", "owner": "x"}, {"id": 7, "template": "t000", "latency": null}]"#;
    let workload = Workload::parse(json, &catalog, &mut ()).unwrap();
    assert_eq!(workload.kinds, [Kind::of_template(0), Kind { own: Some((95 * SECOND, 0)), ..Kind::of_template(1) }]);
    assert_eq!(workload.ids, Some(vec![vec![Some(7)], vec![Some(8)]]));
    assert_eq!(workload.kinds[1].latency(&catalog, 0), 95 * SECOND);
}

fn arrival_times(times: &[&str]) -> wisedb::problem::Result<Vec<i64>> {
    let entries: Vec<String> = times.iter().map(|at| format!(r#"{{"template": "t000", "at": {at}}}"#)).collect();
    let (arrivals, _) = Arrival::parse_all(&format!("[{}]", entries.join(",")), &one_type([60.0]), &mut ())?;
    Ok(arrivals.iter().map(|arrival| arrival.at).collect())
}

#[test]
fn durations_count_from_zero_and_epoch_seconds_from_the_earliest() {
    assert_eq!(arrival_times(&["\"18:00:00\"", "315360000"]), Ok(vec![64_800 * SECOND, 315_360_000 * SECOND]));
    assert_eq!(arrival_times(&["1706724002.000001", "\"1706724000\""]), Ok(vec![0, 2 * SECOND + 1]));
}

#[test]
fn unclear_arrival_times_are_refused() {
    for (times, named) in [
        (&["5", "1706724000"][..], "cannot be mixed"),
        (&["1706724000000"], "milliseconds"),
        (&["\"03/04/2024 10:00\""], "ambiguous"),
        (&["\"03.04.2024\""], "ambiguous"),
        (&["\"24-03-04\""], "ambiguous"),
        (&["\"03-Apr-24 10:00:00\""], "ambiguous"),
        (&["\"20240101\"", "20240102"], "without its hyphens"),
        (&["2024010110", "2024010111"], "without its hyphens"),
        (&["\"now\""], "not a duration or a timestamp"),
        (&["\"1706724000 s\""], "3650 days"),
        (&["-1"], "zero or more"),
        (&["400000000", "1706724000"], "entry 2 is more than 3650 days"),
    ] {
        let error = arrival_times(times).unwrap_err();
        assert!(error.fault == Fault::Invalid && error.message.contains(named), "{times:?}: {error:?}");
    }
}

#[test]
fn bad_workloads_name_the_offending_value() {
    for (json, fault, named) in [
        (r#"{"t000": 1.5}"#, Fault::Invalid, "1.5"),
        (r#"{"t000": -1}"#, Fault::Invalid, "-1"),
        (r#"{"t000": "3"}"#, Fault::Invalid, "\"3\""),
        (r#"{"t000": 99999999999999999999999}"#, Fault::Limit, "limit"),
        (r#"{"nope": 1}"#, Fault::Unknown, "nope"),
        ("7", Fault::Invalid, "7"),
        ("[[1, 2]]", Fault::Invalid, "[1, 2]"),
        ("[{}]", Fault::Invalid, "entry 1"),
        (r#"[{"latency": -4}]"#, Fault::Invalid, "-4 s"),
        (r#"[{"latency": "NaN"}]"#, Fault::Invalid, "NaN"),
        (r#"[{"latency": 1e999}]"#, Fault::Invalid, "1e999"),
        (r#"[{"latency": 1, "vm_type": "huge"}]"#, Fault::Unknown, "huge"),
        (r#"[{"latency": 1, "id": "a"}]"#, Fault::Invalid, "\"a\""),
        (r#"[{"latency": 1, "id": 4}, {"latency": 1, "id": 4}]"#, Fault::Invalid, "id 4"),
    ] {
        let error = Workload::parse(json, &one_type([60.0]), &mut ()).unwrap_err();
        assert!(error.fault == fault && error.message.contains(named) && !error.hint.is_empty(), "{json}: {error:?}");
    }
}
