//! Performance goals, as users state them.

use std::collections::BTreeMap;

use super::duration::{self, Micros};
use super::error::quoted;
use super::limits::{LARGEST_NUMBER, check_amount, check_duration};
use super::{Catalog, Error, Penalty, Result, Template};

#[derive(Clone, Debug, PartialEq)]
pub enum Metric {
    Max { deadline: Micros },
    PerQuery { factor: Option<f64>, deadlines: BTreeMap<String, Micros> },
    Average { deadline: Micros },
    Percentile { fraction: f64, deadline: Micros },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Goal {
    pub metric: Metric,
    pub penalty_per_second: f64,
    pub penalty_per_miss: f64,
}

impl Goal {
    pub fn new(metric: Metric, penalty_per_second: f64, penalty_per_miss: f64) -> Result<Self> {
        metric.check()?;
        Ok(Self {
            metric,
            penalty_per_second: check_amount("penalty_per_second", penalty_per_second)?,
            penalty_per_miss: check_amount("penalty_per_miss", penalty_per_miss)?,
        })
    }

    pub fn penalty(&self) -> Penalty {
        Penalty::new(self.penalty_per_second, self.penalty_per_miss)
    }

    pub fn with_metric(&self, metric: Metric) -> Result<Self> {
        Self::new(metric, self.penalty_per_second, self.penalty_per_miss)
    }

    /// The response time past which a query of this template is marked late.
    pub fn deadline_of(&self, template: &Template) -> Micros {
        match &self.metric {
            Metric::Max { deadline } | Metric::Average { deadline } | Metric::Percentile { deadline, .. } => *deadline,
            Metric::PerQuery { factor, deadlines } => match (deadlines.get(&template.name), factor) {
                (Some(&deadline), _) => deadline,
                (None, Some(factor)) => duration::scale(template.fastest(), *factor),
                (None, None) => duration::NEVER,
            },
        }
    }

    /// Whether it judges queries together, and not each by its deadline.
    pub fn is_shared(&self) -> bool {
        matches!(self.metric, Metric::Average { .. } | Metric::Percentile { .. })
    }

    /// Whether a query may bring a deadline of its own.
    pub fn check_own_deadline(&self) -> Result<()> {
        if !self.is_shared() {
            return Ok(());
        }
        Err(Error::invalid(
            format!("a job cannot have a deadline of its own under the model's {} goal", self.metric.kind()),
            "That goal judges queries together. Leave the deadline out, or use a model with a max or per-query goal.",
        ))
    }

    /// Whether the goal gives a deadline to the catalog's templates, and to no others.
    pub fn check_against(&self, catalog: &Catalog) -> Result<()> {
        let Metric::PerQuery { factor, deadlines } = &self.metric else { return Ok(()) };
        for name in deadlines.keys() {
            catalog.template(name).map_err(|error| Error {
                hint: "Remove it from the goal's deadlines, or add it to the model.".into(),
                ..error.at("goal")
            })?;
        }
        match catalog.templates.iter().find(|template| factor.is_none() && !deadlines.contains_key(&template.name)) {
            None => Ok(()),
            Some(template) => Err(Error::invalid(
                format!("the goal gives template {} no deadline", quoted(&template.name)),
                "Add it to deadlines, or give a factor for the templates that are not listed.",
            )),
        }
    }
}

impl Metric {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Max { .. } => "max",
            Self::PerQuery { .. } => "per-query",
            Self::Average { .. } => "average",
            Self::Percentile { .. } => "percentile",
        }
    }

    fn check(&self) -> Result<()> {
        match self {
            Self::Percentile { fraction, .. } if !(*fraction > 0.0 && *fraction <= 1.0) => Err(Error::invalid(
                format!("fraction must be above 0 and at most 1, not {fraction:?}"),
                "For the 95th percentile, give 0.95.",
            )),
            Self::Max { deadline } | Self::Average { deadline } | Self::Percentile { deadline, .. } => {
                check_duration("deadline", *deadline).map(drop)
            }
            Self::PerQuery { factor: None, deadlines } if deadlines.is_empty() => Err(Error::invalid(
                "a per-query goal needs a factor, deadlines, or both",
                "For example: wisedb.per_query_goal(factor => 3).",
            )),
            Self::PerQuery { factor: Some(factor), .. } if !(*factor > 0.0 && *factor <= LARGEST_NUMBER) => {
                Err(Error::invalid(
                    format!("factor must be above 0 and at most 1e12, not {factor:?}"),
                    "With a factor of 3, a query may take three times its fastest latency.",
                ))
            }
            Self::PerQuery { deadlines, .. } => deadlines.iter().try_for_each(|(name, &deadline)| {
                check_duration(&format!("the deadline of {}", quoted(name)), deadline).map(drop)
            }),
        }
    }
}

/// How many of `queries` must be on time: the ceiling of `fraction × queries`, taking the
/// fraction as the decimal that the user wrote, so that 0.07 of 100 is 7.
pub fn percentile_rank(fraction: f64, queries: u64) -> u64 {
    let product = fraction * queries as f64;
    let nearest = product.round();
    let rank = if (product - nearest).abs() <= 2.0 * f64::EPSILON * nearest { nearest } else { product.ceil() };
    (rank as u64).max(1).min(queries)
}
