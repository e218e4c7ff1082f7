//! Read replicas of an Amazon RDS instance, through the AWS command-line client.
//!
//! The client's waiters are not used. They look only twice a minute and give up after half an hour, which a large
//! replica can exceed, and the one for deletion fails on an instance that is still being created.

mod client;
mod instance;
mod options;

use std::time::Duration;

use self::client::{Client, PAUSES, has_code};
use self::instance::{Endpoint, Instance, Tag};
use self::options::Options;
use crate::environment::{address, login, variable};
use crate::failure::{Kind, Result};
use crate::protocol::{Driver, VmId};

const QUEUE_TAG: &str = "wisedb-queue";
/// Quick beside a boot of minutes, and well within the API's rate limits for a fleet of replicas.
const POLL: Duration = Duration::from_secs(10);

/// The statuses in which a new replica takes connections. Storage optimization can go on for hours.
const UP: [&str; 3] = ["available", "backing-up", "storage-optimization"];
/// How the statuses begin that it will not leave by itself.
const STUCK: [&str; 6] = ["failed", "incompatible-", "inaccessible-", "restore-error", "storage-full", "delet"];

pub struct Rds {
    queue_id: String,
    client: Client,
    options: Options,
}

/// The client would read a value such as `file://...` from that file, so only the characters of a class may pass.
fn instance_class(vm_type: &str) -> Result<String> {
    if !vm_type.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte)) || !vm_type.contains('.') {
        return Err(Kind::WrongSettings
            .because(format!("VM type {vm_type:?} must be named as an instance class, like db.r6g.large")));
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

    fn find(&self, id: VmId, has_worked: bool) -> Result<Option<Instance>> {
        match self.client.describe(&[self.naming(id)], has_worked)?.pop() {
            // An instance may lose its tags while it is deleted.
            Some(instance) if !self.owns(&instance) && instance.status != "deleting" => {
                Err(Kind::Other
                    .because(format!("{} is not tagged as this queue's, so it is left alone", instance.name)))
            }
            found => Ok(found),
        }
    }

    fn create(&self, id: VmId, vm_type: &str) -> Result<()> {
        let source = variable("WISEDB_RDS_SOURCE");
        let source =
            source.ok_or_else(|| Kind::WrongSettings.because("set WISEDB_RDS_SOURCE to the instance to replicate"))?;
        let mut arguments = vec![
            format!("--source-db-instance-identifier={source}"),
            format!("--db-instance-class={}", instance_class(vm_type)?),
            "--no-deletion-protection".into(),
        ];
        arguments.extend(self.options.others.iter().cloned());
        // The last of two wins, and without this name and this tag the replica would never be stopped.
        arguments.extend([self.naming(id), "--tags".into()]);
        arguments.extend(self.options.tags_with(Tag { key: QUEUE_TAG.into(), value: Some(self.queue_id.clone()) })?);
        let mut pauses = PAUSES.iter();
        loop {
            let Err(failure) = self.client.call("create-db-instance-read-replica", &arguments) else { return Ok(()) };
            if has_code(&failure, &["DBInstanceAlreadyExists"]) {
                return Ok(());
            }
            // A source is busy while it is backed up, as it is for each new replica. One without backups never gets free.
            let is_busy = has_code(&failure, &["InvalidDBInstanceState"]) && !failure.mentions(&["backups"]);
            let pause = if is_busy { Some(&POLL) } else { pauses.next().filter(|_| failure.kind == Kind::TryAgain) };
            let Some(&pause) = pause else { return Err(failure) };
            eprintln!("{failure}");
            std::thread::sleep(pause);
        }
    }

    /// A new instance may take a moment to show.
    fn find_created(&self, id: VmId, if_unseen: Kind) -> Result<Instance> {
        for pause in [Duration::ZERO].into_iter().chain(PAUSES) {
            std::thread::sleep(pause);
            if let Some(instance) = self.find(id, true)? {
                return Ok(instance);
            }
        }
        Err(if_unseen.because(format!(
            "{}{id} was created but cannot be seen. Look for it in the AWS console, and check WISEDB_RDS_OPTIONS",
            self.prefix()
        )))
    }
}

impl Driver for Rds {
    fn new(queue_id: &str) -> Result<Self> {
        let options = Options::parse(&variable("WISEDB_RDS_OPTIONS").unwrap_or_default())?;
        Ok(Self { queue_id: queue_id.into(), client: Client::new(&options.global), options })
    }

    fn start(&self, id: VmId, vm_type: &str) -> Result<String> {
        let login = login()?.connection_string();
        let mut instance = match self.find(id, false)? {
            Some(instance) => instance,
            None => self.create(id, vm_type).and_then(|()| self.find_created(id, Kind::WrongSettings))?,
        };
        loop {
            instance.refuse_promoted()?;
            let Instance { name, status, endpoint, .. } = instance;
            if let Some(Endpoint { address: Some(host), port: Some(port) }) = endpoint
                && UP.contains(&status.as_str())
            {
                return Ok(format!("{login} {}", address(&host, port)));
            } else if status == "insufficient-capacity" {
                return Err(Kind::NoCapacity.because(format!("{name} has the status {status}")));
            } else if STUCK.iter().any(|stuck| status.starts_with(stuck)) {
                return Err(Kind::Other.because(format!("{name} has the status {status}")));
            }
            eprintln!("{name} is {status}");
            std::thread::sleep(POLL);
            instance = self.find_created(id, Kind::TryAgain)?;
        }
    }

    /// It waits until the replica is gone, since until then it counts against the source's quota.
    fn stop(&self, id: VmId) -> Result<()> {
        let (mut is_asked, mut is_seen) = (false, false);
        while let Some(instance) = self.find(id, is_seen)? {
            is_seen = true;
            if is_asked || instance.is_going() {
                eprintln!("{} is {}", instance.name, instance.status);
                std::thread::sleep(POLL);
                continue;
            }
            instance.check_deletable()?;
            match self.client.call("delete-db-instance", &[self.naming(id), "--skip-final-snapshot".into()]) {
                Err(failure) if has_code(&failure, &["InvalidDBInstanceState"]) => std::thread::sleep(POLL),
                Err(failure) if !has_code(&failure, &["DBInstanceNotFound"]) => return Err(failure),
                _ => is_asked = true,
            }
        }
        Ok(())
    }

    fn list(&self) -> Result<Vec<VmId>> {
        let own = self.client.describe(&[], false)?.into_iter().filter(|instance| self.owns(instance));
        Ok(own.filter_map(|instance| instance.name.strip_prefix(&self.prefix())?.parse().ok()).collect())
    }
}
