//! `system.data_skipping_indices`, `projections` and `projection_parts`.

use datafusion::arrow::array::RecordBatch;

use super::listing;
use super::opened::Listed;
use crate::engine::merge_tree::part::part_type;
use crate::error::Result;
use crate::syntax::Expression;

pub(super) fn indexes(tables: &[Listed]) -> Result<RecordBatch> {
    let all = tables
        .iter()
        .flat_map(|table| table.schema().definition.indexes.iter().map(move |index| (table, index)));
    let bytes = |table: &Listed, id| {
        table
            .state
            .parts
            .iter()
            .filter_map(|part| part.data.indexes.get(&id))
            .map(|file| file.bytes)
            .sum::<u64>()
    };
    listing!(for (table, index) in all;
        "database" "String" &table.name.database,
        "table" "String" &table.name.table,
        "name" "String" &index.name,
        "type" "String" &index.kind,
        "type_full" "String" index.full_type(),
        "expr" "String" Expression::list(&index.elements),
        "granularity" "UInt64" index.granularity,
        "data_compressed_bytes" "UInt64" bytes(table, index.id),
        "data_uncompressed_bytes" "UInt64" bytes(table, index.id),
    )
}

pub(super) fn projections(tables: &[Listed]) -> Result<RecordBatch> {
    let all = tables.iter().flat_map(|table| {
        table.schema().definition.projections.iter().map(move |projection| (table, projection))
    });
    listing!(for (table, projection) in all;
        "database" "String" &table.name.database,
        "table" "String" &table.name.table,
        "name" "String" &projection.name,
        "type" "Enum8('Normal' = 0, 'Aggregate' = 1)" if projection.is_aggregate { "Aggregate" } else { "Normal" },
        "sorting_key" "Array(String)" projection.key.iter().map(Expression::to_string).collect::<Vec<_>>(),
        "query" "String" projection.query(),
    )
}

pub(super) fn projection_parts(tables: &[Listed]) -> Result<RecordBatch> {
    let parents = tables.iter().flat_map(|table| table.state.parts.iter().map(move |parent| (table, parent)));
    let all = parents.flat_map(|(table, parent)| {
        table.engine.table.projections.iter().filter_map(move |projection| {
            Some((table, parent, projection.name(), projection.part_of(parent)?.data))
        })
    });
    listing!(for (table, parent, name, data) in all;
        "partition" "String" parent.data.partition.text(&table.schema().partition_key)?,
        "name" "String" name,
        "part_type" "String" part_type(data.is_wide()),
        "parent_name" "String" parent.name.to_string(),
        "active" "UInt8" true,
        "marks" "UInt64" data.granules + 1,
        "rows" "UInt64" data.rows,
        "bytes_on_disk" "UInt64" data.bytes_on_disk,
        "data_compressed_bytes" "UInt64" data.compressed_bytes,
        "data_uncompressed_bytes" "UInt64" data.uncompressed_bytes,
        "parent_rows" "UInt64" parent.data.rows,
        "partition_id" "String" &*parent.name.partition_id,
        "database" "String" &table.name.database,
        "table" "String" &table.name.table,
        "disk_name" "String" data.disk.as_str(),
    )
}
