//! A calibration's flags.

use std::time::Duration;

use clap::Args;

#[derive(Args)]
pub struct Options {
    /// A name in wisedb.vm_types
    #[arg(long, value_name = "NAME")]
    pub vm_type: String,
    /// Run only this template; may be repeated [default: all]
    #[arg(long = "template", value_name = "NAME")]
    pub templates: Vec<String>,
    /// A template's parameters, such as 'report=["north", 2]'; may be repeated [default: those last queued for it]
    #[arg(long, value_name = "NAME=JSON")]
    pub params: Vec<String>,
    /// The most time to take, from the machine's start until it is told to stop
    #[arg(long, default_value = "1h", value_parser = budget, value_name = "DURATION")]
    pub budget: Duration,
    /// The most queries to try at once
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub max_slots: u16,
}

fn budget(text: &str) -> Result<Duration, String> {
    let week = Duration::from_secs(7 * 86_400);
    let duration = humantime::parse_duration(text).map_err(|error| format!("{error}; write it like 90s or 20min"))?;
    if duration.is_zero() || duration > week {
        Err("it must be above 0, and at most a week".into())
    } else {
        Ok(duration)
    }
}
