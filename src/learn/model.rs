//! A trained model, and the form it is stored in.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::features::Grouped;
use super::tree::Tree;
use crate::problem::limits;
use crate::problem::{Catalog, Error, Fault, Goal, Result, Workload};

pub const FORMAT_VERSION: i32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub samples: usize,
    pub sample_size: usize,
    pub seed: i64,
}

impl Settings {
    pub fn new(samples: i64, sample_size: i64, seed: i64) -> Result<Self> {
        Ok(Self {
            samples: limits::SAMPLES.check_argument("samples", samples)?,
            sample_size: limits::SAMPLE_SIZE.check_argument("sample_size", sample_size)?,
            seed,
        })
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self { samples: 3000, sample_size: 18, seed: 0 }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    pub catalog: Catalog,
    pub goal: Goal,
    pub settings: Settings,
    /// Each template's group. The tree's features and actions speak of groups.
    pub group_of: Vec<usize>,
    pub tree: Tree,
}

/// A model as the columns of its row: the goal's text, and three JSON documents.
#[derive(Clone, Debug, PartialEq)]
pub struct Stored {
    pub format_version: i32,
    pub goal: String,
    pub settings: String,
    pub snapshot: String,
    pub tree: String,
}

#[derive(Serialize, Deserialize)]
struct Snapshot {
    #[serde(flatten)]
    catalog: Catalog,
    group_of: Vec<usize>,
}

pub fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("stored types have no maps with non-text keys")
}

pub fn from_json<T: DeserializeOwned>(column: &str, json: &str) -> Result<T> {
    serde_json::from_str(json).map_err(|error| {
        Error::damaged(format_args!(
            "its {column} cannot be read ({})",
            crate::problem::error::shortened(&error.to_string())
        ))
    })
}

impl Model {
    pub fn groups(&self) -> usize {
        self.group_of.iter().max().map_or(0, |last| last + 1)
    }

    pub fn grouped(&self, workload: &Workload) -> Result<Grouped> {
        let group_of = workload.kinds.iter().map(|kind| self.group_of[kind.template]).collect();
        Ok(Grouped::new(workload.instance(&self.catalog, &self.goal)?, group_of, self.groups()))
    }

    pub fn store(&self) -> Stored {
        Stored {
            format_version: FORMAT_VERSION,
            goal: self.goal.to_string(),
            settings: to_json(&self.settings),
            snapshot: to_json(&Snapshot { catalog: self.catalog.clone(), group_of: self.group_of.clone() }),
            tree: to_json(&self.tree),
        }
    }

    /// Trusts nothing: the row may have been edited.
    pub fn load(stored: &Stored) -> Result<Self> {
        if stored.format_version != FORMAT_VERSION {
            return Err(Error::new(
                Fault::Unsupported,
                format!(
                    "the model has format version {}, and this wisedb reads version {FORMAT_VERSION}",
                    stored.format_version
                ),
                "Install the newer wisedb that wrote it, or train the model again with replace => true.",
            ));
        }
        let Snapshot { catalog, group_of } = from_json("snapshot", &stored.snapshot)?;
        let Settings { samples, sample_size, seed } = from_json("settings", &stored.settings)?;
        let tree = from_json("tree", &stored.tree)?;
        let damaged = |error: Error| if error.fault == Fault::Damaged { error } else { Error::damaged(error) };
        let settings = Settings::new(samples as i64, sample_size as i64, seed).map_err(damaged)?;
        let model = Self { goal: stored.goal.parse().map_err(damaged)?, catalog, settings, group_of, tree };
        model.catalog.check().and_then(|()| model.goal.check_against(&model.catalog)).map_err(damaged)?;
        let templates = model.catalog.templates.len();
        if model.group_of.len() != templates || model.group_of.iter().any(|&group| group >= templates) {
            return Err(Error::damaged("its groups do not match its templates"));
        }
        model.tree.check(model.groups(), model.catalog.vm_types.len())?;
        Ok(model)
    }
}
