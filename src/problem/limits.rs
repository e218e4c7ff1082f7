//! The sizes wisedb accepts. Each is checked before memory is allocated for it.

use super::duration::{self, Micros, SECOND};
use super::{Error, Fault, Result};

pub struct Limit {
    pub what: &'static str,
    pub most: u64,
    hint: &'static str,
}

const SPLIT: &str = "Split the workload into smaller batches.";

pub const TEMPLATES: Limit =
    Limit { what: "templates", most: 1_000, hint: "Name the ones this model needs in the templates argument." };
pub const VM_TYPES: Limit =
    Limit { what: "VM types", most: 50, hint: "Name the ones this model needs in the vm_types argument." };
pub const SLOTS: Limit =
    Limit { what: "slots", most: 1_024, hint: "Give the number of queries that one VM runs at once." };
pub const SAMPLES: Limit = Limit { what: "samples", most: 100_000, hint: "The default of 3000 suits most models." };
pub const SAMPLE_SIZE: Limit =
    Limit { what: "queries in a sample", most: 50, hint: "The default of 18 suits most models." };
pub const STRATEGIES: Limit = Limit { what: "strategies", most: 20, hint: "Three to five make a useful choice." };
pub const QUERIES: Limit = Limit { what: "queries in a workload", most: 10_000_000, hint: SPLIT };
pub const EXPLAINED_QUERIES: Limit = Limit { what: "queries to explain", most: 1_000_000, hint: SPLIT };
pub const WORKLOAD_BYTES: Limit = Limit { what: "bytes in a workload", most: 128 << 20, hint: SPLIT };
pub const LATENCY_CELLS: Limit = Limit {
    what: "distinct latencies in a workload, counting each once for every VM type",
    most: 5_000_000,
    hint: "Round the latencies, or split the workload into smaller batches.",
};
pub const WORK_YEARS: Limit = Limit { what: "years of work in a workload", most: 10_000, hint: SPLIT };
pub const ARRIVALS: Limit = Limit { what: "arrivals", most: 1_000_000, hint: "Simulate a shorter period." };
pub const FILE_BYTES: Limit =
    Limit { what: "bytes in a latency file", most: 32 << 20, hint: "Import the file in parts." };
pub const FLEET: Limit =
    Limit { what: "VMs in a fleet", most: 100_000, hint: "Give the number of VMs that you keep running today." };
pub const LOG_BYTES: Limit = Limit {
    what: "bytes in a log",
    most: 512 << 20,
    hint: "Read it in parts, for example with the offset and length of pg_read_binary_file.",
};

/// Ten years: sums of such durations stay far from overflow.
pub const LONGEST_DURATION: Micros = 3_650 * 86_400 * SECOND;
/// No forecast lies further ahead than this, so that it is a date which every client can read.
pub const HORIZON: Micros = 100 * LONGEST_DURATION;
/// A VM's timeline stops here, far short of overflow and past the most work that may be simulated.
pub const LONGEST_RUN: Micros = 30 * HORIZON;
pub const LARGEST_NUMBER: f64 = 1e12;
/// Room for the most slots to share one core, and to get in each other's way as well.
pub const LARGEST_SLOWDOWN: f64 = 10_000.0;

impl Limit {
    pub fn check(&self, given: u64) -> Result<()> {
        if given <= self.most {
            return Ok(());
        }
        let message = format!("too many {}: {given}, where the limit is {}", self.what, self.most);
        Err(Error::new(Fault::Limit, message, self.hint))
    }

    /// A count given as an argument, which must also be at least 1.
    pub fn check_argument(&self, name: &str, given: i64) -> Result<usize> {
        if given < 1 {
            return Err(Error::invalid(format!("{name} must be at least 1, not {given}"), self.hint));
        }
        self.check(given as u64).map(|()| given as usize)
    }
}

pub fn check_amount(name: &str, value: f64) -> Result<f64> {
    if (0.0..=LARGEST_NUMBER).contains(&value) {
        return Ok(value);
    }
    Err(Error::invalid(
        format!("{name} must be a number from 0 to 1e12, not {value:?}"),
        "Give a finite number that is not negative.",
    ))
}

pub fn check_duration(name: &str, value: Micros) -> Result<Micros> {
    check_range(name, value, 1, "positive")
}

pub fn check_delay(name: &str, value: Micros) -> Result<Micros> {
    check_range(name, value, 0, "zero or more")
}

fn check_range(name: &str, value: Micros, least: Micros, expected: &str) -> Result<Micros> {
    if (least..=LONGEST_DURATION).contains(&value) {
        return Ok(value);
    }
    Err(Error::invalid(
        format!("{name} must be {expected} and at most 3650 days, not {}", duration::format(value)),
        duration::HINT,
    ))
}

/// Asks for `bytes` in a way that may fail, so that a memory cap gives an error now and not an
/// abort later.
pub fn check_memory(bytes: u64) -> Result<()> {
    let mut probe = Vec::<u8>::new();
    let outcome = probe.try_reserve_exact(bytes as usize);
    std::hint::black_box(&probe);
    outcome.map_err(|_| {
        let message = format!("not enough memory: this needs about {} MB", bytes.div_ceil(1 << 20));
        Error::new(
            Fault::Memory,
            message,
            "Use a smaller workload or fewer samples, or raise the server's memory limit.",
        )
    })
}
