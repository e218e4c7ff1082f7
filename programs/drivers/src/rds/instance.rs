//! An instance, as RDS describes it, and whether it is safe to delete.

use serde::Deserialize;

use crate::failure::{Failure, Kind, Result};

/// How the statuses begin in which a replica may be deleted. Promotion passes through `modifying` and `rebooting`,
/// with the source still shown, and a status that is not known here could be anything.
const DELETABLE: [&str; 10] = [
    "available",
    "backing-up",
    "storage-optimization",
    "creating",
    "failed",
    "incompatible-",
    "inaccessible-",
    "insufficient-capacity",
    "restore-error",
    "storage-full",
];
/// RDS cannot stop a replica, so an instance with one of these statuses is none.
const OF_PRIMARIES: [&str; 3] = ["stopped", "stopping", "starting"];

#[derive(Deserialize)]
pub struct Instance {
    #[serde(rename = "DBInstanceIdentifier")]
    pub name: String,
    #[serde(rename = "DBInstanceStatus")]
    pub status: String,
    #[serde(rename = "ReadReplicaSourceDBInstanceIdentifier")]
    source: Option<String>,
    #[serde(rename = "ReadReplicaDBInstanceIdentifiers", default)]
    replicas: Vec<String>,
    #[serde(rename = "ReadReplicaDBClusterIdentifiers", default)]
    replica_clusters: Vec<String>,
    #[serde(rename = "Endpoint")]
    pub endpoint: Option<Endpoint>,
    #[serde(rename = "TagList", default)]
    pub tags: Vec<Tag>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Endpoint {
    pub address: Option<String>,
    pub port: Option<u16>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Tag {
    pub key: String,
    pub value: Option<String>,
}

impl Instance {
    pub fn is_going(&self) -> bool {
        self.status.starts_with("delet")
    }

    fn refusal(&self, reason: &str) -> Failure {
        Kind::Other.because(format!("{} {reason}, so it is left alone. Rename or delete it", self.name))
    }

    pub fn refuse_promoted(&self) -> Result<()> {
        let has_source = self.source.as_ref().is_some_and(|source| !source.is_empty());
        if !self.is_going() && (!has_source || OF_PRIMARIES.contains(&self.status.as_str())) {
            return Err(self.refusal("has been promoted and may hold data"));
        }
        Ok(())
    }

    /// Fails unless it is certainly a replica that nothing depends on, since no snapshot is kept.
    pub fn check_deletable(&self) -> Result<()> {
        self.refuse_promoted()?;
        if !self.replicas.is_empty() || !self.replica_clusters.is_empty() {
            return Err(self.refusal("has replicas of its own"));
        }
        if !DELETABLE.iter().any(|start| self.status.starts_with(start)) {
            let Self { name, status, .. } = self;
            return Err(Kind::TryAgain.because(format!("{name} is {status}, which could be part of a promotion")));
        }
        Ok(())
    }
}
