//! The storage policy that a table's settings name.

use std::sync::Arc;

use crate::environment::Environment;
use crate::error::{Result, bail, error};
use crate::schema::{Definition, DiskSetting, Effect, EngineKind, TableSchema, TableSettings};
use crate::storage::StoragePolicy;

pub(super) fn policy_of(settings: &TableSettings, environment: &Environment) -> Result<Arc<StoragePolicy>> {
    match settings.disk()? {
        Some(DiskSetting { name, inline: None }) if !environment.storage.has_disk(&name) => {
            Err(error!(Invalid, "the configuration has no disk '{name}'").named("UNKNOWN_DISK"))
        }
        Some(disk) => Ok(Arc::new(StoragePolicy::of_disk(&disk.name))),
        None => environment.storage.policy(&settings.storage_policy),
    }
}

/// Refuses a policy that lacks a destination of the TTL, or anything that the table had under `old`.
pub(crate) fn check_policy(
    new: &Definition,
    old: Option<&Definition>,
    environment: &Environment,
) -> Result<()> {
    if new.engine != EngineKind::MergeTree && !new.engine.is_log() {
        return Ok(());
    }
    let schema = TableSchema::new(Arc::new(new.clone()))?;
    let policy = policy_of(&schema.settings, environment)?;
    for ttl in &schema.ttls {
        if let Effect::Move(destination, false) = &ttl.effect {
            _ = policy.volume(destination).map_err(|error| error.at("TTL"))?;
        }
    }
    let Some(old) = old.map(|old| TableSettings::new(&old.settings)).transpose()? else { return Ok(()) };
    if schema.settings.disk.is_some() && schema.settings.disk != old.disk {
        bail!(
            Invalid,
            "the setting disk is fixed when a table is created: give it a storage_policy that has its disk"
        );
    }
    // A table must be able to leave a policy that is no longer configured. Its disks stay mounted.
    match policy_of(&old, environment).ok().and_then(|before| before.lost_in(&policy, old.disk.is_none())) {
        Some(lost) => bail!(
            Invalid,
            "a new storage policy must keep every volume and disk of the old, and lacks {lost}"
        ),
        None => Ok(()),
    }
}
