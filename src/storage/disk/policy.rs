//! Storage policies, and which disk they give a part.

use std::fmt::{self, Display};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::name::DiskName;
use crate::error::{Result, bail, error};

/// Disks that take turns with new parts.
#[derive(Clone, Debug)]
#[must_use]
pub struct Volume {
    pub(crate) name: String,
    pub(crate) disks: Vec<DiskName>,
    /// 0 is no limit.
    pub(crate) max_part_bytes: u64,
    pub(crate) prefers_least_used: bool,
    pub(crate) merges: bool,
    pub(crate) moves_on_insert: bool,
    /// How many of its disks have had their turn in this round. It is 0 until this process has placed a part.
    turn: Arc<AtomicUsize>,
}

impl Volume {
    /// A volume of the disks with these names. `default` is where the table itself is.
    pub fn new(name: impl Into<String>, disks: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self {
            name: name.into(),
            disks: disks.into_iter().map(|disk| disk.as_ref().into()).collect(),
            max_part_bytes: 0,
            prefers_least_used: false,
            merges: true,
            moves_on_insert: true,
            turn: Arc::default(),
        }
    }

    /// Sends larger parts to the next volume.
    pub fn with_max_part_bytes(self, bytes: u64) -> Self {
        Self { max_part_bytes: bytes, ..self }
    }

    /// Gives each part the disk with the most free space.
    pub fn with_least_used(self) -> Self {
        Self { prefers_least_used: true, ..self }
    }

    /// Leaves its parts unmerged.
    pub fn without_merges(self) -> Self {
        Self { merges: false, ..self }
    }

    /// Leaves it to the background to bring parts here that are inserted past their TTL.
    pub fn without_moves_on_insert(self) -> Self {
        Self { moves_on_insert: false, ..self }
    }

    /// One of its disks that `is_wanted` and has room.
    fn disk_for(&self, demand: &Demand, is_wanted: impl Fn(&DiskName) -> bool) -> Option<DiskName> {
        if self.max_part_bytes > 0 && demand.bytes > self.max_part_bytes {
            return None;
        }
        let (count, mut turn) = (self.disks.len(), self.turn.load(Ordering::Relaxed));
        if turn == 0 && count > 1 {
            turn = (demand.latest)(&self.disks).map_or(0, |at| at + 1);
        }
        let in_turn = (turn..turn + count).map(|at| (at % count, &self.disks[at % count]));
        let fitting = in_turn
            .filter(|(_, disk)| is_wanted(disk))
            .map(|(at, disk)| (at, disk, (demand.space)(disk).free));
        let (at, disk, _) =
            fitting.filter(|(.., free)| *free > demand.bytes).min_by_key(|(_, disk, free)| {
                (
                    demand.load.map_or(0, |load| load(disk)),
                    if self.prefers_least_used { u64::MAX - free } else { 0 },
                )
            })?;
        self.turn.store(at + 1, Ordering::Relaxed);
        Some(disk.clone())
    }
}

/// Volumes from the hottest to the coldest. A part goes to the first that has room for it.
#[derive(Clone, Debug)]
#[must_use]
pub struct StoragePolicy {
    pub(crate) volumes: Vec<Volume>,
    pub(crate) move_factor: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Space {
    pub free: u64,
    pub total: u64,
}

impl Space {
    pub const UNLIMITED: Self = Self { free: u64::MAX, total: u64::MAX };
    pub const NONE: Self = Self { free: 0, total: 0 };
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Destination {
    Disk(String),
    Volume(String),
}

impl Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Disk(name) => write!(f, "disk '{name}'"),
            Self::Volume(name) => write!(f, "volume '{name}'"),
        }
    }
}

/// A part that needs a disk.
pub(crate) struct Demand<'a> {
    pub bytes: u64,
    pub space: &'a dyn Fn(&DiskName) -> Space,
    /// Which of some disks was the last to get a part of the table, so that a new process goes on from there.
    pub latest: &'a dyn Fn(&[DiskName]) -> Option<usize>,
    /// What to keep even among a volume's disks, before their turns count.
    pub load: Option<&'a dyn Fn(&DiskName) -> u64>,
}

impl StoragePolicy {
    /// A policy of `volumes`.
    pub fn new(volumes: impl IntoIterator<Item = Volume>) -> Self {
        Self { volumes: volumes.into_iter().collect(), move_factor: 0.1 }
    }

    /// Moves parts to the next volume while less than this share of a disk is free. The default is 0.1.
    pub fn with_move_factor(self, move_factor: f64) -> Self {
        Self { move_factor, ..self }
    }

    pub(crate) fn of_disk(disk: &DiskName) -> Self {
        Self::new([Volume::new(disk.as_str(), [disk.as_str()])])
    }

    pub(crate) fn disks(&self) -> impl Iterator<Item = &DiskName> {
        self.volumes.iter().flat_map(|volume| &volume.disks)
    }

    pub(super) fn check(&self, is_disk: impl Fn(&DiskName) -> bool) -> Result<()> {
        if self.volumes.is_empty() || self.volumes.iter().any(|volume| volume.disks.is_empty()) {
            bail!(Invalid, "it needs a volume, and each volume a disk");
        }
        if !(0.0..=1.0).contains(&self.move_factor) {
            bail!(Invalid, "move_factor is from 0 to 1, not {}", self.move_factor);
        }
        for disk in self.disks() {
            if !is_disk(disk) {
                return Err(
                    error!(Invalid, "it uses disk '{disk}', which is not configured").named("UNKNOWN_DISK")
                );
            }
            if self.disks().filter(|other| *other == disk).count() > 1 {
                bail!(Invalid, "it has disk '{disk}' twice");
            }
        }
        match self
            .volumes
            .iter()
            .find(|volume| self.volumes.iter().filter(|other| other.name == volume.name).count() > 1)
        {
            Some(volume) => bail!(Invalid, "it has two volumes named {}", volume.name),
            None => Ok(()),
        }
    }

    /// The position of the volume that has `disk`.
    pub(crate) fn tier_of(&self, disk: &DiskName) -> Option<usize> {
        self.volumes.iter().position(|volume| volume.disks.contains(disk))
    }

    /// Whether the parts on `disk` are merged.
    pub(crate) fn merges_on(&self, disk: &DiskName) -> bool {
        self.tier_of(disk).is_none_or(|tier| self.volumes[tier].merges)
    }

    /// The volume that is `destination`, or has it.
    pub(crate) fn volume(&self, destination: &Destination) -> Result<&Volume> {
        let (found, name) = match destination {
            Destination::Disk(name) => {
                (self.tier_of(&name.as_str().into()).map(|tier| &self.volumes[tier]), "UNKNOWN_DISK")
            }
            Destination::Volume(name) => {
                (self.volumes.iter().find(|volume| volume.name == *name), "UNKNOWN_VOLUME")
            }
        };
        found.ok_or_else(|| error!(Invalid, "the table's storage policy has no {destination}").named(name))
    }

    pub(crate) fn is_in(&self, disk: &DiskName, destination: &Destination) -> bool {
        match destination {
            Destination::Disk(name) => name == disk.as_str(),
            Destination::Volume(_) => {
                self.volume(destination).is_ok_and(|volume| volume.disks.contains(disk))
            }
        }
    }

    pub(crate) fn disk_in(&self, destination: &Destination, demand: &Demand) -> Option<DiskName> {
        self.volume(destination).ok()?.disk_for(demand, |disk| self.is_in(disk, destination))
    }

    /// On the first volume that has room, from the one at `tier` on.
    pub(crate) fn disk_from(&self, tier: usize, demand: &Demand) -> Option<DiskName> {
        self.volumes.iter().skip(tier).find_map(|volume| volume.disk_for(demand, |_| true))
    }

    /// Whether parts should leave a disk that has `space`.
    pub(crate) fn is_crowded(&self, space: Space) -> bool {
        (space.free as f64) < space.total as f64 * self.move_factor
    }

    /// What it has and `new` lacks, so that a table cannot go from the one to the other.
    pub(crate) fn lost_in(&self, new: &Self, has_named_volumes: bool) -> Option<Destination> {
        self.volumes.iter().find_map(|volume| {
            let (kept, mut disks) = (Destination::Volume(volume.name.clone()), volume.disks.iter());
            if has_named_volumes && new.volume(&kept).is_err() {
                return Some(kept);
            }
            let lost = disks.find(|disk| {
                if has_named_volumes { !new.is_in(disk, &kept) } else { new.tier_of(disk).is_none() }
            });
            lost.map(|disk| Destination::Disk(disk.to_string()))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn place(policy: &StoragePolicy, bytes: u64, load: Option<&dyn Fn(&DiskName) -> u64>) -> String {
        let space = |disk: &DiskName| Space { free: disk.as_str().parse().unwrap(), total: 1000 };
        policy
            .disk_from(0, &Demand { bytes, space: &space, latest: &|_| None, load })
            .map_or("none".into(), |disk| disk.to_string())
    }

    #[test]
    fn disks_with_room_take_turns_and_then_the_next_volume_has_its_own() {
        let policy = StoragePolicy::new([
            Volume::new("hot", ["10", "50", "60"]).with_max_part_bytes(55),
            Volume::new("cold", ["900"]),
        ]);
        assert_eq!(
            [5, 5, 5, 20, 20, 20, 52, 56, 900].map(|bytes| place(&policy, bytes, None)),
            ["10", "50", "60", "50", "60", "50", "60", "900", "none"]
        );
    }

    #[test]
    fn a_partitions_load_counts_before_free_space() {
        let policy = StoragePolicy::new([Volume::new("all", ["10", "60", "50"]).with_least_used()]);
        assert_eq!([1, 1].map(|bytes| place(&policy, bytes, None)), ["60", "60"]);
        assert_eq!(place(&policy, 1, Some(&|disk| u64::from(disk.as_str() == "60"))), "50");
    }
}
