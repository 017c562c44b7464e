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
        max_partitions_per_insert_block: u64 = 100,
        use_uncompressed_cache: bool = true,
        /// 0 is one for each core.
        max_insert_threads: u64 = 0,
        min_insert_block_size_rows: u64 = 1_048_449,
        min_insert_block_size_bytes: u64 = 268_402_944,
        optimize_on_insert: bool = true,
        insert_deduplicate: bool = true,
        insert_deduplication_token: String = String::new(),
        do_not_merge_across_partitions_select_final: bool = false,
    }
}

impl Settings {
    /// Changes one setting. An unknown name or an unfit value is an error.
    pub fn with(mut self, name: &str, value: impl ToString) -> Result<Self> {
        if self.assign(name, &value.to_string())? { Ok(self) } else { Err(unknown(name)) }
    }

    pub(crate) fn without_deduplication(&self) -> Self {
        Self { insert_deduplicate: false, ..self.clone() }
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
