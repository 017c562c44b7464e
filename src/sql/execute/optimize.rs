//! `OPTIMIZE`, and `SYSTEM STOP` and `START`.

use std::sync::Arc;

use super::partitions::partition_in;
use crate::catalog::TableName;
use crate::engine::AnyTable;
use crate::engine::merge_tree::merge::{Optimize, Switch};
use crate::error::{Result, bail};
use crate::schema::Column;
use crate::sql::execution::Execution;
use crate::sql::parse::{Deduplicate, PartitionName};
use crate::sql::session::Activity;

impl Execution<'_> {
    pub(super) async fn optimize(
        &self,
        name: &TableName,
        partition: Option<PartitionName>,
        mut request: Optimize,
        deduplicate: Option<Deduplicate>,
    ) -> Result<()> {
        let table = match self.rows_of(name).await? {
            AnyTable::MergeTree(table) => table,
            AnyTable::Buffer(buffer)
                if partition.is_none()
                    && deduplicate.is_none()
                    && !request.rewrites_lone_parts
                    && !request.cleans_up =>
            {
                return buffer.flush().await;
            }
            other => bail!(Invalid, "a {} table has no parts to merge", other.definition().engine.name()),
        };
        let schema = &table.table.schema;
        request.partition_id = partition_in(partition.as_ref(), schema, self.now)?;
        request.skips_merged_parts = self.settings.sql.optimize_skip_merged_partitions;
        request.memory_limit =
            Some(self.settings.memory_limits().max_memory_usage).filter(|bytes| *bytes > 0);
        request.distinct = match deduplicate {
            Some(Deduplicate::By(names)) => Some(names),
            Some(Deduplicate::AllExcept(names)) => {
                names.iter().try_for_each(|name| schema.columns().find(name).map(drop))?;
                let is_compared = |column: &&Column| {
                    (column.is_ordinary() || schema.is_in_key(&column.name)) && !names.contains(&column.name)
                };
                Some(schema.columns().iter().filter(is_compared).map(|column| column.name.clone()).collect())
            }
            None => None,
        };
        *self.session.activity.lock() = Activity::Optimize(Arc::downgrade(&table));
        let has_merged = table.optimize_as(&request).await?;
        if !has_merged && self.settings.sql.optimize_throw_if_noop {
            bail!(Invalid, "table {name} has nothing to merge, and optimize_throw_if_noop is set");
        }
        Ok(())
    }

    pub(super) async fn switch(&self, table: Option<TableName>, switch: Switch, is_on: bool) -> Result<()> {
        let names = match table {
            Some(name) => vec![name],
            None => self.database.latest_state().await?.all_tables(),
        };
        for name in names {
            let Some(table) = self.rows_of(&name).await?.parts().cloned() else { continue };
            if is_on { table.table.merges.start(switch) } else { table.table.merges.stop(switch).await }
        }
        Ok(())
    }
}
