//! `OPTIMIZE`, and `SYSTEM STOP MERGES` and its opposite.

use std::sync::Arc;

use super::Execution;
use crate::catalog::TableName;
use crate::engine::AnyTable;
use crate::engine::merge_tree::merge::Optimize;
use crate::engine::merge_tree::part::partition_id;
use crate::error::{Result, bail, error};
use crate::schema::{Columns, Key};
use crate::sql::parse::PartitionName;
use crate::sql::session::Activity;
use crate::syntax::Expression;
use crate::types::{ColumnType, Overflow};

impl Execution<'_> {
    pub(super) async fn optimize(
        &self,
        name: &TableName,
        partition: Option<PartitionName>,
        is_final: bool,
    ) -> Result<()> {
        let table = match self.table(name).await? {
            AnyTable::MergeTree(table) => table,
            AnyTable::Buffer(buffer) if partition.is_none() && !is_final => return buffer.flush().await,
            other => bail!(Invalid, "a {} table has no parts to merge", other.definition().engine.name()),
        };
        let partition_id = match partition {
            Some(PartitionName::Value(value)) => Some(self.id_of(value, &table.table.schema.partition_key)?),
            Some(PartitionName::Id(id)) => Some(id),
            None => None,
        };
        let skips_merged_parts = self.settings.sql.optimize_skip_merged_partitions;
        *self.session.activity.lock() = Activity::Optimize(Arc::downgrade(&table));
        let has_merged = table
            .optimize_as(&Optimize { partition_id, rewrites_lone_parts: is_final, skips_merged_parts })
            .await?;
        if !has_merged && self.settings.sql.optimize_throw_if_noop {
            bail!(Invalid, "table {name} has nothing to merge, and optimize_throw_if_noop is set");
        }
        Ok(())
    }

    fn id_of(&self, partition: Expression, key: &Key) -> Result<String> {
        let values = partition.clone().into_elements();
        if values.len() != key.types.len() {
            bail!(
                Invalid,
                "PARTITION {partition} has {} values, and the partition key has {}",
                values.len(),
                key.types.len()
            );
        }
        let array = |(value, of): (&Expression, &ColumnType)| {
            let value = Columns::default().bind(value, self.now)?.converted(of, Overflow::Refuse)?;
            Ok(value.value().ok_or_else(|| error!(Invalid, "it is not a constant"))?.to_array()?)
        };
        let arrays = values.iter().zip(&key.types).map(array).collect::<Result<Vec<_>>>();
        partition_id(&arrays.map_err(|error| error.at(format_args!("PARTITION {partition}")))?, &key.types)
    }

    pub(super) async fn switch_merges(&self, table: Option<TableName>, are_wanted: bool) -> Result<()> {
        let names = match table {
            Some(name) => vec![name],
            None => self.database.latest_state().await?.all_tables(),
        };
        for name in names {
            let Some(table) = self.table(&name).await?.parts().cloned() else { continue };
            if are_wanted { table.start_merges() } else { table.stop_merges().await }
        }
        Ok(())
    }
}
