//! What a `UNIQUE KEY` can be, and what a table that has one cannot.

use datafusion::arrow::datatypes::DataType;

use super::definition::Definition;
use super::merging::Merging;
use super::table_settings::TableSettings;
use super::ttl_rule::Action;
use crate::error::{Result, bail};
use crate::storage::Feature;
use crate::syntax::{Expression, quote};
use crate::types::{integers, plain_type};

/// The names in `key`, as it stands after `UNIQUE KEY`.
pub(crate) fn unique_columns(key: Vec<Expression>) -> Result<Vec<String>> {
    if key.is_empty() {
        bail!(Invalid, "UNIQUE KEY needs a column");
    }
    let name = |element| match element {
        Expression::Column(name) => Ok(name),
        other => bail!(Invalid, "UNIQUE KEY takes only columns: give {other} a MATERIALIZED column"),
    };
    key.into_iter().map(name).collect()
}

impl Definition {
    pub const UNIQUE_KEY: Feature = Feature { name: "unique_key", binds_readers: true };

    pub fn has_unique_key(&self) -> bool {
        !self.unique_key.is_empty()
    }

    pub fn unique_key_text(&self) -> String {
        Vec::from_iter(self.unique_key.iter().map(|name| quote::identifier(name))).join(", ")
    }

    /// Whether merges and `FINAL` combine the rows that have one sorting key.
    pub fn folds(&self) -> bool {
        self.merging != Merging::Ordinary && !self.has_unique_key()
    }

    /// For a MergeTree that has one.
    pub(super) fn check_unique_key(&self, settings: &TableSettings) -> Result<()> {
        if !matches!(self.merging, Merging::Ordinary | Merging::Replacing { .. }) {
            bail!(Invalid, "a {} needs every row of a key, so it cannot have one", self.merging.name());
        }
        for (position, name) in self.unique_key.iter().enumerate() {
            let column = self.columns.find(name)?;
            let plain = plain_type(column.field().data_type());
            if !(integers::holds(&plain)
                || matches!(
                    plain,
                    DataType::Utf8View
                        | DataType::BinaryView
                        | DataType::FixedSizeBinary(_)
                        | DataType::Decimal256(..)
                ))
                || !column.of().has_order()
                || column.is_aggregate()
            {
                bail!(
                    Invalid,
                    "column {name} is a {}: use integers, decimals, times, strings or UUIDs",
                    column.type_name()
                );
            }
            // A field from Arrow may be nullable, and inserts refuse its NULLs.
            if !column.is_stored() || (column.of().nullable && !column.is_from_arrow()) {
                bail!(Invalid, "column {name} must be stored, and cannot be Nullable");
            }
            if self.unique_key[..position].contains(name) || self.merging.columns().contains(&name) {
                bail!(Invalid, "column {name} is given twice, or is an argument of the engine");
            }
        }
        if self.ttl.iter().any(|rule| matches!(rule.action, Action::GroupBy { .. })) {
            bail!(Invalid, "TTL ... GROUP BY would make one row of several keys");
        }
        if !settings.fsync_after_insert {
            bail!(
                Invalid,
                "with fsync_after_insert = 0, a power cut could lose both the old row of a key and the new"
            );
        }
        Ok(())
    }
}
