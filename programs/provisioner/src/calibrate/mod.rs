//! Measuring a VM type on one machine that is started for the purpose.
//!
//! The [`templates`] run [`alone`], first on cold caches and then on warm ones, and then more and more of them
//! run [`together`]. What is found becomes the [`figures`] of the type.

mod alone;
mod figures;
mod loan;
mod templates;
mod together;

use std::io::Write;
use std::time::{Duration, Instant};

use clap::Args;
use wisedb_client::fault::{Fault, Result};
use wisedb_client::log;
use wisedb_client::pq::Server;
use wisedb_client::session::Session;
use wisedb_client::signals;

use self::figures::Figures;
use self::loan::Loan;
pub use self::loan::give_back;
use self::templates::Template;
use crate::driver::{Driver, TICK};
use crate::records::Records;
use crate::serve::POLL;

#[derive(Args)]
pub struct Options {
    /// A name in wisedb.vm_types
    #[arg(long, value_name = "NAME")]
    vm_type: String,
    /// Run only this template; may be repeated [default: all]
    #[arg(long = "template", value_name = "NAME")]
    templates: Vec<String>,
    /// A template's parameters, such as 'report=["north", 2]'; may be repeated [default: those last queued for it]
    #[arg(long, value_name = "NAME=JSON")]
    params: Vec<String>,
    /// The most time to take, from the machine's start until it is told to stop
    #[arg(long, default_value = "1h", value_parser = budget, value_name = "DURATION")]
    budget: Duration,
    /// The most queries to try at once
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..=1024))]
    max_slots: u16,
}

fn budget(text: &str) -> std::result::Result<Duration, String> {
    let week = Duration::from_secs(7 * 86_400);
    let duration = humantime::parse_duration(text).map_err(|error| format!("{error}; write it like 90s or 20min"))?;
    if duration.is_zero() || duration > week {
        Err("it must be above 0, and at most a week".into())
    } else {
        Ok(duration)
    }
}

/// Fails past this time, or after a signal.
fn until(deadline: Instant) -> impl Fn() -> Result<()> {
    move || match () {
        () if signals::is_draining() => Err(Fault::lasting("interrupted, so nothing was recorded")),
        () if Instant::now() >= deadline => Err(Fault::lasting("the budget ran out; raise --budget")),
        () => Ok(()),
    }
}

fn await_database(machine: &Server, deadline: Instant) -> Result<()> {
    loop {
        match Session::open(machine, &until(deadline)) {
            Ok(_) => return Ok(()),
            Err(fault) if fault.may_pass => until(deadline)().map_err(|late| late.at(&fault.text))?,
            Err(fault) => return Err(fault.at("the machine's database")),
        }
        std::thread::sleep(TICK);
    }
}

fn measure(loan: &Loan, templates: Vec<Template>, options: &Options) -> Result<Figures> {
    let began = Instant::now();
    let deadline = began + options.budget;
    let machine = loan.start(deadline)?;
    await_database(&machine, deadline)?;
    let boot_time = (began.elapsed() + POLL / 2).as_secs_f64();
    log!("it was up after {boot_time:.2} s");
    let timings = alone::measure(&machine, templates, deadline)?;
    if timings.is_empty() {
        return Err(Fault::lasting("no template could be measured, so nothing was recorded"));
    }
    let sharing = together::measure(&machine, &timings, options.max_slots.into(), deadline);
    if signals::is_draining() {
        until(deadline)()?;
    }
    Ok(Figures::new(&options.vm_type, boot_time, &timings, sharing))
}

pub fn run(options: &Options, is_dry_run: bool, mut records: Records, driver: &Driver) -> Result<()> {
    let templates = templates::read(options, &mut records)?;
    if is_dry_run {
        let names: Vec<&String> = templates.iter().map(|template| &template.name).collect();
        println!("would start a machine of type {:?}, and run {names:?}", options.vm_type);
        return Ok(());
    }
    let loan = Loan::take(&options.vm_type, &mut records, driver)?;
    let measured = loan.hold_during(&mut records, || measure(&loan, templates, options));
    let recorded = measured.and_then(|figures| {
        _ = write!(std::io::stdout(), "{figures}");
        figures.record(&mut records)
    });
    let stopped = loan.give_back(&mut records);
    if let (Err(fault), Err(_)) = (&recorded, &stopped) {
        log!("error: {fault}");
    }
    stopped.and(recorded)
}
