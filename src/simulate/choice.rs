//! The policies that can be simulated, by name.

use super::rivals::Thresholds;
use crate::problem::error::quoted;
use crate::problem::limits::check_delay;
use crate::problem::{Error, Micros, Result};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Choice {
    Wisedb,
    Tree,
    Greedy,
    Threshold(Thresholds),
    /// The threshold policy with the settings that turn out best.
    Autoscaler,
    /// The same, with minimum sizes by the clock.
    Timetable,
    Fixed,
}

impl Choice {
    /// The last two are the threshold policy's settings.
    pub fn new(name: &str, queue_length: i64, idle: Micros) -> Result<Self> {
        Ok(match name.to_lowercase().as_str() {
            "wisedb" => Self::Wisedb,
            "tree" => Self::Tree,
            "greedy" => Self::Greedy,
            "fixed" => Self::Fixed,
            "autoscaler" => Self::Autoscaler,
            "timetable" => Self::Timetable,
            "threshold" if queue_length < 1 => {
                return Err(Error::invalid(
                    format!("queue_length must be at least 1, not {queue_length}"),
                    "1 adds a VM as soon as a query waits.",
                ));
            }
            "threshold" => Self::Threshold(Thresholds::new(queue_length as usize, check_delay("idle", idle)?)),
            _ => {
                return Err(Error::invalid(
                    format!("unknown policy {}", quoted(name)),
                    "Use wisedb, tree, greedy, threshold, autoscaler, timetable or fixed.",
                ));
            }
        })
    }
}
