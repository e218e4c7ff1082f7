//! Timestamps as arrival times, read by the server.

use crate::cluster::{Cluster, NIGHTLY};

fn arrivals(times: &[&str]) -> String {
    let entries: Vec<String> = times.iter().map(|at| format!(r#"{{"template": "rollup", "at": "{at}"}}"#)).collect();
    format!("SELECT arrival FROM wisedb.simulate('nightly', '[{}]') ORDER BY id", entries.join(","))
}

#[test]
fn timestamps_count_from_the_earliest_whatever_the_date_style() {
    let cluster = Cluster::new(&[]);
    let mut db = cluster.connect();
    db.run(NIGHTLY);
    db.run("SET TimeZone = 'Asia/Tokyo'");
    let times = [
        "2024-03-04T10:00:01.5Z",
        "2024-03-04 11:00:00+01",
        "2024-03-04 19:00:02.2500000",
        "2024/03/04 10:00:03 UTC",
        "20240304T100004Z",
        "Mon Mar 04 10:00:05 2024 UTC",
        "Mon, 04 Mar 2024 10:00:06 GMT",
        "2024-03-04 19:00:07,5",
        "1709546408",
    ];
    for style in ["ISO, MDY", "ISO, DMY", "ISO, YMD"] {
        db.run(&format!("SET DateStyle = '{style}'"));
        db.expect(
            &arrivals(&times),
            "00:00:01.5\n00:00:00\n00:00:02.25\n00:00:03\n00:00:04\n00:00:05\n00:00:06\n00:00:07.5\n00:00:08",
        );
    }
    db.expect(&arrivals(&["10:00:01", "30 s"]), "10:00:01\n00:00:30");
    db.refuses(&arrivals(&["2024-03-04", "30 s"]), "22023", "cannot be mixed");
    db.refuses(&arrivals(&["03/04/2024 10:00"]), "22023", "ambiguous");
    for time in ["2024-02-30", "2024-03-04 10:00 Mars/Base", "infinity", "today"] {
        db.refuses(&arrivals(&[time]), "22023", "not a duration or a timestamp");
    }
}
