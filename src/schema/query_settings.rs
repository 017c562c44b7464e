//! The settings that reach an engine with a query or an insert.

use std::any::Any;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ExtensionOptions};
use datafusion::prelude::SessionConfig;

use super::settings::{settings, unknown};
use crate::error::{Result, error};

settings! {
    /// ClickHouse's settings for scans and inserts, in a DataFusion session of your own.
    ///
    /// With these in its configuration, `SET mergetree.force_primary_key = true` works too.
    ///
    /// ```
    /// use datafusion::prelude::SessionConfig;
    /// use datafusion_mergetree::Settings;
    ///
    /// let settings = Settings::default().with("max_rows_to_read", 1_000_000)?;
    /// let config = SessionConfig::new().with_option_extension(settings);
    /// # Ok::<(), datafusion_mergetree::Error>(())
    /// ```
    listed pub struct Settings {
        force_primary_key: bool = false,
        force_index_by_date: bool = false,
        /// 0 is no limit, here and below.
        max_rows_to_read: u64 = 0,
        /// Below 1 it is no limit.
        max_partitions_to_read: i64 = -1,
        max_partitions_per_insert_block: u64 = 100,
        use_uncompressed_cache: bool = true,
        use_query_condition_cache: bool = true,
        /// 0 is one for each core.
        max_insert_threads: u64 = 0,
        min_insert_block_size_rows: u64 = 1_048_449,
        min_insert_block_size_bytes: u64 = 268_402_944,
        use_skip_indexes: bool = true,
        /// Names with commas between, here and next.
        force_data_skipping_indices: String = String::new(),
        ignore_data_skipping_indices: String = String::new(),
        use_statistics: bool = true,
        hnsw_candidate_list_size_for_search: u64 = 256,
        max_limit_for_vector_search_queries: u64 = 1000,
        optimize_use_projections: bool = true,
        force_optimize_projection: bool = false,
        force_optimize_projection_name: String = String::new(),
        min_table_rows_to_use_projection_index: u64 = 0,
        max_projection_rows_to_use_projection_index: u64 = 1_000_000,
        optimize_on_insert: bool = true,
        insert_deduplicate: bool = true,
        insert_deduplication_token: String = String::new(),
        /// These two say what a plain session's `INSERT OVERWRITE` replaces, if not every row.
        overwrite_partitions: bool = false,
        overwrite_where: String = String::new(),
        do_not_merge_across_partitions_select_final: bool = false,
    }
}

fn index_names(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(|name| name.trim().trim_matches(['`', '"', '\''])).filter(|name| !name.is_empty())
}

impl Settings {
    /// Changes one setting. An unknown name or an unfit value is an error.
    pub fn with(mut self, name: &str, value: impl ToString) -> Result<Self> {
        if self.assign(name, &value.to_string())? { Ok(self) } else { Err(unknown(name)) }
    }

    pub(crate) fn uses_index(&self, name: &str) -> bool {
        self.use_skip_indexes
            && index_names(&self.ignore_data_skipping_indices).all(|ignored| ignored != name)
    }

    pub(crate) fn check_indexes_used(&self, used: &[&str]) -> Result<()> {
        match index_names(&self.force_data_skipping_indices)
            .find(|name| self.use_skip_indexes && !used.contains(name))
        {
            Some(name) => {
                Err(error!(Invalid, "force_data_skipping_indices names {name}, which the query does not use")
                    .named("INDEX_NOT_USED"))
            }
            None => Ok(()),
        }
    }

    /// For a scan that is only a step of another.
    pub(crate) fn unforced(&self) -> Self {
        Self {
            force_primary_key: false,
            force_index_by_date: false,
            force_data_skipping_indices: String::new(),
            force_optimize_projection: false,
            force_optimize_projection_name: String::new(),
            ..self.clone()
        }
    }

    pub(crate) fn check_projection_used(&self, used: &[&str]) -> Result<()> {
        let name = self.force_optimize_projection_name.as_str();
        match (self.optimize_use_projections, name.is_empty() || used.contains(&name)) {
            (true, false) => Err(error!(
                Invalid,
                "force_optimize_projection_name is set, but the query does not use {name}"
            )
            .named("INCORRECT_DATA")),
            (true, _) if self.force_optimize_projection && used.is_empty() => {
                Err(error!(Invalid, "force_optimize_projection is set, but the query uses no projection")
                    .named("PROJECTION_NOT_USED"))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn without_deduplication(&self) -> Self {
        Self { insert_deduplicate: false, ..self.clone() }
    }

    /// `partitions` has that of each part.
    pub(crate) fn check_partitions_to_read(&self, partitions: impl Iterator<Item = impl Ord>) -> Result<()> {
        if let Ok(limit @ 1..) = usize::try_from(self.max_partitions_to_read)
            && let count = std::collections::BTreeSet::from_iter(partitions).len()
            && count > limit
        {
            return Err(error!(
                Limit,
                "the query would read {count} partitions, and max_partitions_to_read is {limit}"
            )
            .named("TOO_MANY_PARTITIONS"));
        }
        Ok(())
    }

    pub(crate) fn check_rows_to_read(&self, rows: usize) -> Result<()> {
        match self.max_rows_to_read {
            limit @ 1.. if rows as u64 > limit => {
                Err(error!(Limit, "the query would read {rows} rows, and max_rows_to_read is {limit}")
                    .named("TOO_MANY_ROWS"))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn of(config: &SessionConfig) -> Self {
        config.options().extensions.get::<Self>().cloned().unwrap_or_default()
    }
}

impl ConfigExtension for Settings {
    const PREFIX: &'static str = "mergetree";
}

impl ExtensionOptions for Settings {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, name: &str, value: &str) -> datafusion::error::Result<()> {
        *self = self.clone().with(name, value)?;
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |(name, value)| ConfigEntry {
            key: format!("{}.{name}", Self::PREFIX),
            value: Some(value),
            description: "As in ClickHouse",
        };
        self.values().into_iter().map(entry).collect()
    }
}
