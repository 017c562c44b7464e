//! Which disk a new part goes to.

use std::fmt::Display;

use super::shared::Table;
use crate::engine::merge_tree::part::Part;
use crate::error::{Error, Result, error};
use crate::schema::DiskSetting;
use crate::storage::{Demand, Destination, DiskName};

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

impl Table {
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

pub(crate) fn no_room(bytes: u64, place: impl Display) -> Error {
    let limits = "free some space, or see keep_free_space_bytes and max_data_part_size_bytes";
    error!(Limit, "there is no room for a part of {bytes} bytes on {place}: {limits}")
        .named("NOT_ENOUGH_SPACE")
}
