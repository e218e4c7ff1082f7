//! Read replicas of an Amazon RDS instance, through the AWS command-line client.
//!
//! The client's waiters are not used. They look only twice a minute and give up after half an hour, which a large
//! replica can exceed, and the one for deletion fails on an instance that is still being created.

use std::process::Command;
use std::time::Duration;

use serde::Deserialize;
use wisedb_client::fault::{Fault, Result};
use wisedb_client::pq::pair;

use crate::{Driver, VmId, login, run, variable};

const QUEUE_TAG: &str = "wisedb-queue";
/// Quick beside a boot of minutes, and well within the API's rate limits for a fleet of replicas.
const POLL: Duration = Duration::from_secs(10);

/// The statuses in which a new replica takes connections. Storage optimization can go on for hours.
const UP: [&str; 3] = ["available", "backing-up", "storage-optimization"];
/// How the statuses begin that it will not leave by itself.
const STUCK: [&str; 8] = [
    "failed",
    "incompatible-",
    "inaccessible-",
    "insufficient-capacity",
    "restore-error",
    "storage-full",
    "stop",
    "delet",
];

#[derive(Deserialize)]
struct Described {
    #[serde(rename = "DBInstances")]
    instances: Vec<Instance>,
}

#[derive(Deserialize)]
struct Instance {
    #[serde(rename = "DBInstanceIdentifier")]
    name: String,
    #[serde(rename = "DBInstanceStatus")]
    status: String,
    #[serde(rename = "ReadReplicaSourceDBInstanceIdentifier")]
    source: Option<String>,
    #[serde(rename = "Endpoint")]
    endpoint: Option<Endpoint>,
    #[serde(rename = "TagList", default)]
    tags: Vec<Tag>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Endpoint {
    address: Option<String>,
    port: Option<u16>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Tag {
    key: String,
    value: Option<String>,
}

pub struct Rds {
    queue_id: String,
}

fn aws(operation: &str, arguments: &[String]) -> Result<String> {
    // Not every version of the client heeds these variables, and one that does not would turn to the real service.
    let endpoint = variable("AWS_ENDPOINT_URL_RDS").or(variable("AWS_ENDPOINT_URL"));
    let mut command = Command::new("aws");
    command.args(["rds", operation, "--output=json"]).args(endpoint.map(|url| format!("--endpoint-url={url}")));
    run(command.args(arguments).env("AWS_PAGER", ""))
}

/// The client names an error's code in brackets.
fn has_code(fault: &Fault, codes: &[&str]) -> bool {
    codes.iter().any(|code| fault.text.contains(&format!("({code}")))
}

fn describe(arguments: &[String]) -> Result<Vec<Instance>> {
    match aws("describe-db-instances", arguments) {
        Ok(json) => serde_json::from_str(&json)
            .map(|described: Described| described.instances)
            .map_err(|error| Fault::lasting(format!("the AWS client's answer cannot be read: {error}"))),
        Err(fault) if has_code(&fault, &["DBInstanceNotFound"]) => Ok(Vec::new()),
        Err(fault) => Err(fault),
    }
}

/// The client would read a value such as `file://...` from that file, so only the characters of a class may pass.
fn instance_class(vm_type: &str) -> Result<String> {
    if !vm_type.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte)) || !vm_type.contains('.') {
        return Err(Fault::lasting(format!(
            "VM type {vm_type:?} must be named as an instance class, like db.r6g.large"
        )));
    }
    Ok(format!("db.{}", vm_type.strip_prefix("db.").unwrap_or(vm_type)))
}

impl Rds {
    fn prefix(&self) -> String {
        format!("wisedb-{}-", self.queue_id)
    }

    fn naming(&self, id: VmId) -> String {
        format!("--db-instance-identifier={}{id}", self.prefix())
    }

    fn owns(&self, instance: &Instance) -> bool {
        instance.tags.iter().any(|tag| tag.key == QUEUE_TAG && tag.value.as_ref() == Some(&self.queue_id))
    }

    fn find(&self, id: VmId) -> Result<Option<Instance>> {
        match describe(&[self.naming(id)])?.pop() {
            // An instance may lose its tags while it is deleted.
            Some(instance) if !self.owns(&instance) && instance.status != "deleting" => {
                Err(Fault::lasting(format!("{} is not tagged as this queue's, so it is left alone", instance.name)))
            }
            found => Ok(found),
        }
    }

    fn create(&self, id: VmId, vm_type: &str) -> Result<()> {
        let source = variable("WISEDB_RDS_SOURCE");
        let source = source.ok_or_else(|| Fault::lasting("set WISEDB_RDS_SOURCE to the instance to replicate"))?;
        let mut arguments = vec![
            self.naming(id),
            format!("--source-db-instance-identifier={source}"),
            format!("--db-instance-class={}", instance_class(vm_type)?),
            "--no-deletion-protection".into(),
        ];
        let more = shlex::split(&variable("WISEDB_RDS_OPTIONS").unwrap_or_default());
        arguments.extend(more.ok_or_else(|| Fault::lasting("WISEDB_RDS_OPTIONS has an unclosed quote"))?);
        // The last of two wins, and without this tag the replica would never be stopped.
        let tag = format!("Key={QUEUE_TAG},Value={}", self.queue_id);
        match arguments.iter().rposition(|argument| argument == "--tags") {
            Some(at) => arguments.insert(at + 1, tag),
            None => arguments.extend(["--tags".into(), tag]),
        }
        match aws("create-db-instance-read-replica", &arguments) {
            // A source is busy while it is backed up, as it is for each new replica. One without backups never gets free.
            Err(fault) if has_code(&fault, &["InvalidDBInstanceState"]) && !fault.text.contains("backups") => {
                eprintln!("{fault}");
                std::thread::sleep(POLL);
                Ok(())
            }
            Err(fault) if has_code(&fault, &["DBInstanceAlreadyExists"]) => Ok(()),
            outcome => outcome.map(drop),
        }
    }
}

impl Driver for Rds {
    fn new(queue_id: &str) -> Result<Self> {
        Ok(Self { queue_id: queue_id.into() })
    }

    fn start(&self, id: VmId, vm_type: &str) -> Result<String> {
        loop {
            match self.find(id)? {
                None => self.create(id, vm_type)?,
                Some(Instance {
                    status, endpoint: Some(Endpoint { address: Some(host), port: Some(port) }), ..
                }) if UP.contains(&status.as_str()) => {
                    return Ok(format!("{} {} port={port}", login()?.connection_string(), pair("host", &host)));
                }
                Some(Instance { name, status, .. }) if STUCK.iter().any(|stuck| status.starts_with(stuck)) => {
                    return Err(Fault::lasting(format!("{name} has the status {status}")));
                }
                Some(Instance { name, status, .. }) => {
                    eprintln!("{name} is {status}");
                    std::thread::sleep(POLL);
                }
            }
        }
    }

    /// It waits until the replica is gone, since until then it counts against the source's quota.
    fn stop(&self, id: VmId) -> Result<()> {
        let mut is_asked = false;
        while let Some(Instance { name, status, source, .. }) = self.find(id)? {
            if is_asked || status.starts_with("delet") {
                eprintln!("{name} is {status}");
                std::thread::sleep(POLL);
            } else if source.is_none() && UP.contains(&status.as_str()) {
                return Err(Fault::lasting(format!("{name} has been promoted, and may hold data. Delete or untag it")));
            } else {
                match aws("delete-db-instance", &[self.naming(id), "--skip-final-snapshot".into()]) {
                    Err(fault) if has_code(&fault, &["InvalidDBInstanceState"]) => std::thread::sleep(POLL),
                    Err(fault) if !has_code(&fault, &["DBInstanceNotFound"]) => return Err(fault),
                    _ => is_asked = true,
                }
            }
        }
        Ok(())
    }

    fn list(&self) -> Result<Vec<VmId>> {
        let own = describe(&[])?.into_iter().filter(|instance| self.owns(instance));
        Ok(own.filter_map(|instance| instance.name.strip_prefix(&self.prefix())?.parse().ok()).collect())
    }
}
