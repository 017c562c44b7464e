//! The `SETTINGS` of a MergeTree table.

use std::num::NonZeroU64;
use std::time::Duration;

use super::DiskSetting;
use super::known::TABLE_SETTINGS;
use super::settings::{above_zero, settings};
use crate::error::{Result, bail};
use crate::storage::value::SettingValue;
use crate::syntax::Literal;

settings! {
    pub(crate) struct TableSettings {
        index_granularity: NonZeroU64 = above_zero(8192),
        /// 0 is no limit.
        index_granularity_bytes: u64 = 10 << 20,
        min_bytes_for_wide_part: Option<u64> = None,
        min_rows_for_wide_part: Option<u64> = None,
        max_bytes_to_merge_at_max_space_in_pool: u64 = 150 << 30,
        max_parts_to_merge_at_once: u64 = 100,
        parts_to_delay_insert: u64 = 1000,
        parts_to_throw_insert: NonZeroU64 = above_zero(3000),
        /// In seconds, as are the next three.
        max_delay_to_insert: u64 = 1,
        /// How long a part keeps the rows that a `DELETE` has masked.
        deleted_rows_lifetime: u64 = 7 * 24 * 3600,
        old_parts_lifetime: u64 = 480,
        refresh_parts_interval: u64 = 1,
        /// In seconds. See [`Self::retention`].
        history_retention: Option<u64> = None,
        fsync_after_insert: bool = true,
        assign_part_uuids: bool = false,
        enable_block_number_column: bool = false,
        enable_block_offset_column: bool = false,
        allow_nullable_key: bool = false,
        allow_dimensions_outside_sorting_key: bool = false,
        allow_experimental_replacing_merge_with_cleanup: bool = false,
        /// How many inserts are remembered.
        non_replicated_deduplication_window: u64 = 0,
        deduplicate_merge_projection_mode: ProjectionMode = ProjectionMode::Throw,
        lightweight_mutation_projection_mode: ProjectionMode = ProjectionMode::Throw,
        storage_policy: String = "default".into(),
        disk: Option<String> = None,
        table_disk: bool = false,
        /// 0 is never.
        min_bytes_to_rebalance_partition_over_jbod: u64 = 0,
        /// In seconds, as is the next.
        merge_with_ttl_timeout: u64 = 4 * 3600,
        merge_with_recompression_ttl_timeout: u64 = 4 * 3600,
        ttl_only_drop_parts: bool = false,
    }
}

/// What becomes of a part's projections when rows leave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ProjectionMode {
    Throw,
    Drop,
    Rebuild,
}

impl SettingValue for ProjectionMode {
    const EXPECTED: &str = "'throw', 'drop' or 'rebuild'";

    fn read(text: &str) -> Option<Self> {
        [("throw", Self::Throw), ("drop", Self::Drop), ("rebuild", Self::Rebuild)]
            .into_iter()
            .find(|(name, _)| *name == text)
            .map(|(_, mode)| mode)
    }
}

impl ProjectionMode {
    pub fn check(self, setting: &str, what: &str) -> Result<()> {
        if self == Self::Throw {
            bail!(
                Invalid,
                "{what} takes rows from under the table's projections: set the table's {setting} to 'rebuild' or 'drop'"
            );
        }
        Ok(())
    }
}

impl TableSettings {
    pub fn new(given: &[(String, Literal)]) -> Result<Self> {
        let mut settings = Self::default();
        for (name, value) in given {
            if !settings.assign(name, &value.plain())? {
                TABLE_SETTINGS.check(name, &value.plain())?;
            }
        }
        if settings.disk.is_some() && given.iter().any(|(name, _)| name == "storage_policy") {
            bail!(Invalid, "a table takes either disk or storage_policy");
        }
        match settings.disk()? {
            None if settings.table_disk => bail!(Invalid, "table_disk needs the setting disk"),
            Some(DiskSetting { inline: Some(declared), .. }) if declared.has_secrets() => {
                bail!(Invalid, "disk(...) takes credentials only when a table is created")
            }
            _ => Ok(settings),
        }
    }

    /// How long a version stays readable after the next has replaced it.
    pub fn retention(&self) -> Duration {
        Duration::from_secs(self.history_retention.unwrap_or(self.old_parts_lifetime))
    }

    /// How long the files of a replaced part stay.
    pub fn parts_lifetime(&self) -> Duration {
        self.retention().max(Duration::from_secs(self.old_parts_lifetime))
    }

    pub fn disk(&self) -> Result<Option<DiskSetting>> {
        self.disk.as_deref().map(DiskSetting::parse).transpose()
    }

    pub fn is_wide(&self, rows: u64, bytes: u64) -> bool {
        match (self.min_rows_for_wide_part, self.min_bytes_for_wide_part) {
            (None, None) => false,
            (min_rows, min_bytes) => rows >= min_rows.unwrap_or(0) && bytes >= min_bytes.unwrap_or(0),
        }
    }
}
