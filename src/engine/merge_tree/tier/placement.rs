//! Which disk a new part goes to.

use std::fmt::Display;
use std::sync::Arc;

use crate::engine::merge_tree::part::Part;
use crate::engine::merge_tree::table::Table;
use crate::environment::Environment;
use crate::error::{Error, Result, bail, error};
use crate::schema::{Definition, DiskSetting, Effect, EngineKind, TableSchema, TableSettings};
use crate::storage::{Demand, Destination, DiskName, StoragePolicy};

/// What is known of a part before it is written.
#[derive(Clone, Copy)]
pub(crate) struct Placing<'a> {
    pub partition_id: &'a str,
    pub bytes: u64,
    /// Where its TTL wants it.
    pub destination: Option<&'a Destination>,
    /// What it is merged from.
    pub sources: &'a [Part],
}

fn policy_of(settings: &TableSettings, environment: &Environment) -> Result<Arc<StoragePolicy>> {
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

impl Table {
    pub fn policy(&self) -> Result<Arc<StoragePolicy>> {
        if !self.link.is_empty()
            && self.schema.settings.storage_policy == "default"
            && self.schema.settings.disk.is_none()
        {
            return Ok(Arc::new(StoragePolicy::of_disk(&DiskName::default())));
        }
        policy_of(&self.schema.settings, &self.environment)
    }

    pub async fn add_disk(&self, disk: &DiskName) -> Result<()> {
        let declared = self.schema.settings.disk()?.filter(|setting| setting.inline.is_some());
        Box::pin(self.data.add(&self.log, disk, declared.as_ref().map(DiskSetting::text))).await
    }

    /// Takes a place on every disk of its policy, so that it is this machine's from the start if one of them is local.
    pub async fn add_disks(&self) -> Result<()> {
        for disk in self.policy()?.disks().filter(|_| !self.is_read_only()) {
            self.add_disk(disk).await?;
        }
        Ok(())
    }

    /// Shows `choose` what a part of `bytes` in this partition asks of a disk.
    pub fn demanding<T>(&self, partition_id: &str, bytes: u64, choose: impl FnOnce(&Demand) -> T) -> T {
        let (state, large) =
            (self.log.state(), self.schema.settings.min_bytes_to_rebalance_partition_over_jbod);
        let load = |disk: &DiskName| {
            let parts = state
                .parts
                .iter()
                .filter(|part| *part.name.partition_id == *partition_id && part.data.disk == *disk);
            parts.map(|part| part.data.total_bytes()).filter(|bytes| *bytes >= large).sum()
        };
        let latest = |disks: &[DiskName]| {
            let placed = state.parts.iter().filter_map(|part| {
                Some((
                    part.committed,
                    part.name.max_block,
                    disks.iter().position(|disk| *disk == part.data.disk)?,
                ))
            });
            placed.max().map(|(.., at)| at)
        };
        choose(&Demand {
            latest: &latest,
            bytes,
            space: &|disk| self.data.space(disk),
            load: (large > 0 && bytes >= large).then_some(&load),
        })
    }

    /// A merge never takes rows back to an earlier volume.
    pub async fn place(&self, part: Placing<'_>) -> Result<DiskName> {
        let policy = self.policy()?;
        let is_taken = |to: &&Destination| {
            policy.volume(to).is_ok_and(|volume| volume.moves_on_insert || !part.sources.is_empty())
        };
        let tier =
            part.sources.iter().filter_map(|source| policy.tier_of(&source.data.disk)).max().unwrap_or(0);
        for disk in policy.disks().filter(|disk| self.data.folder(disk).is_err()) {
            self.add_disk(disk).await?;
        }
        let chosen = self.demanding(part.partition_id, part.bytes, |demand| {
            part.destination
                .filter(is_taken)
                .and_then(|to| policy.disk_in(to, demand))
                .or_else(|| policy.disk_from(tier, demand))
        });
        chosen.ok_or_else(|| {
            let disks: Vec<_> = policy.volumes[tier..]
                .iter()
                .flat_map(|volume| &volume.disks)
                .map(DiskName::as_str)
                .collect();
            no_room(part.bytes, format_args!("the disks ({})", disks.join(", ")))
        })
    }
}

pub(super) fn no_room(bytes: u64, place: impl Display) -> Error {
    let limits = "free some space, or see keep_free_space_bytes and max_data_part_size_bytes";
    error!(Limit, "there is no room for a part of {bytes} bytes on {place}: {limits}")
        .named("NOT_ENOUGH_SPACE")
}
