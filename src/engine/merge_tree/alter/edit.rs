//! The commands that change rows.

use datafusion::logical_expr::Expr;

use crate::engine::merge_tree::table::Table;
use crate::engine::provider::Mutation;
use crate::functions::UsesColumns;
use crate::schema::{ColumnId, Merging, TableSchema};

/// One command that changes rows.
#[derive(Clone, Debug)]
pub(crate) struct Edit {
    pub kind: EditKind,
    pub partition_id: Option<String>,
    /// For `system.mutations`.
    pub text: String,
}

impl Edit {
    /// For a caller that has no session to warn.
    pub(super) fn warn(&self, table: &Table) {
        if let Some(warning) = self.warning(&table.schema) {
            tracing::warn!(table = %table.location, "{warning}");
        }
    }

    /// For a delete that can take the newest row of a key from a ReplacingMergeTree, and leave an older one.
    pub fn warning(&self, schema: &TableSchema) -> Option<String> {
        let condition = match &self.kind {
            _ if !(matches!(schema.definition.merging, Merging::Replacing { .. })
                && schema.definition.folds()) =>
            {
                return None;
            }
            EditKind::Mask(condition) => condition,
            EditKind::Mutate(mutation) if mutation.is_delete() => &mutation.condition,
            _ => return None,
        };
        let key = schema.sorting_key.columns();
        let other = condition.columns().into_iter().find(|column| !key.contains(column.name.as_str()))?;
        Some(format!(
            "{} is not in the sorting key, so this DELETE can bring back the older row of a key: delete by the key, as \
             with key IN (SELECT key FROM table FINAL WHERE ...)",
            other.name
        ))
    }
}

#[derive(Clone, Debug)]
pub(crate) enum EditKind {
    Mutate(Mutation),
    /// Deletes the rows that meet a condition without writing the others again.
    Mask(Expr),
    /// As `Mask`, with all the rows of each key that meets the condition under `FINAL`.
    MaskKeys(Expr),
    Clear(String),
    Materialize(String),
    /// Builds the indexes, projections or statistics with these ids.
    Build(Vec<ColumnId>),
    Discard(Vec<ColumnId>),
    /// Writes the parts that have masks again, without those rows.
    ApplyMasks,
    /// Records when each part expires, and applies what is due.
    MaterializeTtl,
}
