//! `system.disks` and `system.storage_policies`.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;

use super::listing;
use crate::catalog::database::Database;
use crate::error::Result;
use crate::storage::{Declaration, Disk, DiskName, Location, Space, StorageConfiguration};

struct Described {
    name: DiskName,
    kind: &'static str,
    path: String,
    cache_path: String,
    space: Space,
    keep_free: u64,
    is_read_only: bool,
}

impl Described {
    fn of(name: DiskName, disk: Arc<Disk>) -> Self {
        Self {
            name,
            kind: disk.kind,
            cache_path: disk.cache_folder().map(|folder| folder.display().to_string()).unwrap_or_default(),
            space: disk.space(),
            keep_free: disk.keep_free_bytes,
            is_read_only: disk.is_read_only,
            path: Location::root(disk).address(),
        }
    }

    /// Without opening it, which may need credentials.
    fn declared(name: DiskName, declared: &Declaration, storage: &StorageConfiguration) -> Result<Self> {
        let (place, is_cache) = (declared.place(storage.base()), declared.kind == "cache");
        let is_local = declared.kind == "local";
        Ok(Self {
            space: if is_local {
                storage.disk(&name, None).map_or(Space::NONE, |disk| disk.space())
            } else {
                Space::UNLIMITED
            },
            name,
            kind: declared.kind,
            cache_path: if is_cache { place.clone() } else { String::new() },
            path: place,
            keep_free: declared.value("keep_free_space_bytes")?.unwrap_or(0),
            is_read_only: declared.is_read_only()?,
        })
    }
}

pub(super) fn disks(database: &Database) -> Result<RecordBatch> {
    let storage = &database.0.environment.storage;
    let mut all = vec![Described::of(DiskName::default(), Arc::clone(&database.0.tables.disk))];
    for (name, declared) in storage.disks().into_iter().filter(|(name, _)| !name.is_default()) {
        all.push(match declared {
            Some(declared) => Described::declared(name, declared, storage)?,
            None => Described::of(name.clone(), storage.disk(&name, None)?),
        });
    }
    listing!(for disk in &all;
        "name" "String" disk.name.as_str(),
        "path" "String" &disk.path,
        "free_space" "UInt64" disk.space.free,
        "total_space" "UInt64" disk.space.total,
        "unreserved_space" "UInt64" disk.space.free,
        "keep_free_space" "UInt64" disk.keep_free,
        "type" "String" if disk.kind == "local" { "Local" } else { "ObjectStorage" },
        "object_storage_type" "String" if disk.kind == "local" { "None" } else { disk.kind },
        "is_read_only" "UInt8" disk.is_read_only,
        "is_remote" "UInt8" disk.kind != "local",
        "cache_path" "String" &disk.cache_path,
    )
}

pub(super) fn storage_policies(storage: &StorageConfiguration) -> Result<RecordBatch> {
    let names: BTreeSet<_> = storage.policies.keys().map(String::as_str).chain(["default"]).collect();
    let policies =
        names.into_iter().map(|name| Ok((name, storage.policy(name)?))).collect::<Result<Vec<_>>>()?;
    let all = policies.iter().flat_map(|(name, policy)| {
        policy.volumes.iter().zip(1_u64..).map(move |(volume, priority)| (*name, policy, volume, priority))
    });
    listing!(for (name, policy, volume, priority) in all;
        "policy_name" "String" name,
        "volume_name" "String" &volume.name,
        "volume_priority" "UInt64" priority,
        "disks" "Array(String)" volume.disks.iter().map(DiskName::to_string).collect::<Vec<_>>(),
        "volume_type" "String" "JBOD",
        "max_data_part_size" "UInt64" volume.max_part_bytes,
        "move_factor" "Float32" if policy.volumes.len() > 1 { policy.move_factor } else { 0.0 },
        "prefer_not_to_merge" "UInt8" !volume.merges,
        "perform_ttl_move_on_insert" "UInt8" volume.moves_on_insert,
        "load_balancing" "String" if volume.prefers_least_used { "LEAST_USED" } else { "ROUND_ROBIN" },
    )
}
