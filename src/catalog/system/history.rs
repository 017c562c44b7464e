//! `system.history`: the versions of each table that can still be read.

use datafusion::arrow::array::RecordBatch;

use super::listing;
use super::opened::Named;
use crate::engine::merge_tree::history::versions;
use crate::error::Result;

pub(super) async fn history(tables: &[Named]) -> Result<RecordBatch> {
    let mut all = vec![];
    for parts in tables.iter().filter_map(|table| table.parts.as_ref()).collect::<Vec<_>>() {
        all.extend(versions(&parts.engine.table).await?.into_iter().map(|version| (&parts.name, version)));
    }
    listing!(for (name, version) in all;
        "database" "String" &name.database,
        "table" "String" &name.table,
        "version" "UInt64" version.commit.number,
        "time" "DateTime64(3)" format!("{}.{:03}", version.commit.time.seconds(), version.commit.time.0 % 1000),
        "operation" "String" version.operation.name,
        "rows_added" "UInt64" version.rows_added,
        "rows_removed" "UInt64" version.rows_removed,
    )
}
