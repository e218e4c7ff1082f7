//! An instance, as RDS describes it.

use serde::Deserialize;

#[derive(Deserialize)]
pub struct Instance {
    #[serde(rename = "DBInstanceIdentifier")]
    pub name: String,
    #[serde(rename = "DBInstanceStatus")]
    pub status: String,
    #[serde(rename = "ReadReplicaSourceDBInstanceIdentifier")]
    pub source: Option<String>,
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
