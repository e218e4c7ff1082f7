//! `import_latencies`.

use super::call::Call;
use super::compute::compute;
use super::datum::interval;
use super::{messages, spi};
use crate::problem::Result;
use crate::problem::spreadsheet::{self, Hints, Measurement};

export!(import_latencies as "wisedb_import_latencies");

fn import_latencies(call: &mut Call) -> Result<()> {
    let hints = Hints {
        encoding: call.arg(1, "encoding")?,
        unit: call.arg(2, "unit")?,
        decimal_mark: call.arg(3, "decimal_mark")?,
    };
    let file: Vec<u8> = call.arg(0, "file")?;
    let vm_types: Vec<String> =
        spi::run("SELECT name FROM wisedb.vm_types", &[]).into_iter().map(|mut row| row.take()).collect();
    let sheet = compute(move |_| spreadsheet::read(&file, &vm_types, &hints))?;
    if let Some(line) = sheet.assumed_at {
        messages::warn(
            &format!("line {line}: the file is not UTF-8, and was read as windows-1252"),
            "If its names come out wrong, pass its encoding, such as encoding => 'windows-1250'.",
        );
    }
    let all = sheet.measurements.iter();
    let (templates, vm_types): (Vec<&str>, Vec<&str>) =
        all.clone().map(|row| (row.template.as_str(), row.vm_type.as_str())).unzip();
    let (latencies, stddevs): (Vec<_>, Vec<_>) =
        all.clone().map(|row| (row.latency.map(interval), row.stddev.map(interval))).unzip();
    spi::run(
        "INSERT INTO wisedb.latencies (template, vm_type, latency, stddev) SELECT * FROM unnest($1, $2, $3, $4)
         ON CONFLICT (template, vm_type) DO UPDATE
         SET latency = excluded.latency, stddev = excluded.stddev, calls = NULL, measured_at = NULL",
        &[&templates, &vm_types, &latencies, &stddevs],
    );
    let mut rows = call.rows();
    for Measurement { template, vm_type, latency, .. } in all {
        rows.put(&[template, vm_type, &latency.map(interval)]);
    }
    Ok(())
}
