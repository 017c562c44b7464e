//! What `OPTIMIZE` asks for.

use crate::error::{Result, bail};
use crate::schema::{Merging, TableSchema};

/// What `OPTIMIZE` asks for.
#[derive(Clone, Debug, Default)]
pub(crate) struct Optimize {
    pub partition_id: Option<String>,
    /// Whether a partition of one part is written again, and then whether it is if a merge made it.
    pub rewrites_lone_parts: bool,
    pub skips_merged_parts: bool,
    /// The columns of `DEDUPLICATE`.
    pub distinct: Option<Vec<String>>,
    /// Whether the rows that mark a key as deleted go too.
    pub cleans_up: bool,
    /// The statement's. Under it one merge runs at a time, and that in turn with those in the background.
    pub memory_limit: Option<usize>,
}

impl Optimize {
    pub(super) fn check(&self, schema: &TableSchema) -> Result<()> {
        if self.cleans_up
            && !(matches!(schema.definition.merging, Merging::Replacing { is_deleted: Some(_), .. })
                && schema.settings.allow_experimental_replacing_merge_with_cleanup)
        {
            bail!(
                Invalid,
                "CLEANUP needs a ReplacingMergeTree(version, is_deleted) with allow_experimental_replacing_merge_with_cleanup = 1"
            );
        }
        let Some(distinct) = &self.distinct else { return Ok(()) };
        if !schema.projections.is_empty() {
            schema
                .settings
                .deduplicate_merge_projection_mode
                .check("deduplicate_merge_projection_mode", "DEDUPLICATE")?;
        }
        if let Some(name) = distinct.iter().find(|name| schema.plain.index_of(name).is_err()) {
            bail!(Invalid, "there is no stored column {name} to deduplicate by");
        }
        match schema
            .columns()
            .iter()
            .find(|column| schema.is_in_key(&column.name) && !distinct.contains(&column.name))
        {
            Some(column) => bail!(
                Invalid,
                "DEDUPLICATE BY must include the sorting and partition keys, and lacks {}",
                column.name
            ),
            None => Ok(()),
        }
    }

    /// Whether it can change a part that has been merged.
    pub(super) fn drops_more(&self) -> bool {
        self.cleans_up || self.distinct.is_some()
    }
}
