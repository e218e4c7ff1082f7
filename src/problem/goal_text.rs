//! A goal's text form, which is both what users read and what is stored:
//! `max 9 min, hard` or `percentile 0.9 within 10 min, 0.01 per second, 5 per miss`.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde_json::Value;

use super::duration::{self, Micros};
use super::entry::json_duration;
use super::error::{quoted, shortened};
use super::{Error, Goal, Metric, Result};

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind())?;
        match self {
            Self::Max { deadline } | Self::Average { deadline } => write!(f, " {}", duration::format(*deadline)),
            Self::Percentile { fraction, deadline } => write!(f, " {fraction} within {}", duration::format(*deadline)),
            Self::PerQuery { factor, deadlines } => {
                if let Some(factor) = factor {
                    write!(f, " factor {factor}")?;
                }
                if deadlines.is_empty() {
                    return Ok(());
                }
                let pairs: Vec<String> = deadlines
                    .iter()
                    .map(|(name, &deadline)| {
                        format!("{}: \"{}\"", Value::from(name.as_str()), duration::format(deadline))
                    })
                    .collect();
                write!(f, " deadlines {{{}}}", pairs.join(", "))
            }
        }
    }
}

impl fmt::Display for Goal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.metric)?;
        if self.penalty().is_hard() {
            return f.write_str(", hard");
        }
        [(self.penalty_per_second, "second"), (self.penalty_per_miss, "miss")]
            .iter()
            .filter(|(amount, _)| *amount > 0.0)
            .try_for_each(|(amount, unit)| write!(f, ", {amount} per {unit}"))
    }
}

impl FromStr for Goal {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let malformed = || {
            Error::invalid(
                format!("{} is not a goal", quoted(text)),
                "Make one with wisedb.max_goal, per_query_goal, average_goal or percentile_goal.",
            )
        };
        let number = |text: &str| text.trim().parse::<f64>().map_err(|_| malformed());

        // Template names may hold commas, so the penalties start after the closing brace.
        let after_names = text.rfind('}').unwrap_or(0);
        let (head, penalties) = text.split_at(text[after_names..].find(',').map_or(text.len(), |at| after_names + at));
        let (kind, terms) = head.trim().split_once(' ').ok_or_else(malformed)?;
        let metric = match kind {
            "max" => Metric::Max { deadline: duration::parse(terms)? },
            "average" => Metric::Average { deadline: duration::parse(terms)? },
            "percentile" => {
                let (fraction, deadline) = terms.split_once("within").ok_or_else(malformed)?;
                Metric::Percentile { fraction: number(fraction)?, deadline: duration::parse(deadline)? }
            }
            "per-query" => {
                let (factor, deadlines) = terms.split_once("deadlines").unwrap_or((terms, "{}"));
                let factor = match factor.trim() {
                    "" => None,
                    factor => Some(number(factor.strip_prefix("factor").ok_or_else(malformed)?)?),
                };
                Metric::PerQuery { factor, deadlines: Metric::parse_deadlines(deadlines)? }
            }
            _ => return Err(malformed()),
        };

        let (mut per_second, mut per_miss) = (None, None);
        for term in penalties.split(',').skip(1).map(str::trim).filter(|_| penalties.trim() != ", hard") {
            match term.split_once(" per ") {
                Some((amount, "second")) if per_second.is_none() => per_second = Some(number(amount)?),
                Some((amount, "miss")) if per_miss.is_none() => per_miss = Some(number(amount)?),
                _ => return Err(malformed()),
            }
        }
        Self::new(metric, per_second.unwrap_or(0.0), per_miss.unwrap_or(0.0))
    }
}

impl Metric {
    /// Reads a JSON object of template names and durations.
    pub fn parse_deadlines(json: &str) -> Result<BTreeMap<String, Micros>> {
        let object: BTreeMap<String, Value> = serde_json::from_str(json).map_err(|_| {
            Error::invalid(
                format!("deadlines must be a JSON object of durations, not {}", shortened(json.trim())),
                r#"For example: '{"report": "10 min", "export": 300}'."#,
            )
        })?;
        object
            .into_iter()
            .map(|(name, value)| match json_duration(&value) {
                Ok(deadline) => Ok((name, deadline)),
                Err(error) => Err(error.at(format_args!("the deadline of {}", quoted(&name)))),
            })
            .collect()
    }
}
