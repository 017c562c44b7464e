//! `system.tables` and `system.columns`.

use datafusion::arrow::array::RecordBatch;

use super::listing;
use super::opened::Named;
use crate::engine::AnyTable;
use crate::engine::merge_tree::part::PartData;
use crate::error::Result;
use crate::schema::{DefaultKind, Key, TableSchema};
use crate::syntax::Expression;

pub(super) fn tables(tables: &[Named]) -> Result<RecordBatch> {
    let total = |table: &Named, size: fn(&PartData) -> u64| {
        Some(table.parts.as_ref()?.state.parts.iter().map(|part| size(&part.data)).sum::<u64>())
    };
    let held = |table: &Named| match &table.table {
        AnyTable::Memory(memory) => Some((memory.total_rows(), memory.total_bytes())),
        AnyTable::Buffer(buffer) => Some((buffer.buffered_rows(), buffer.buffered_bytes())),
        AnyTable::Null(_) => table.table.definition().view.is_none().then_some((0, 0)),
        _ => total(table, PartData::live_rows).zip(total(table, PartData::total_bytes)),
    };
    let partition_key = |key: &[Expression]| {
        if key.is_empty() { String::new() } else { Expression::of_elements(key).to_string() }
    };
    listing!(for (table, definition) in tables.iter().map(|table| (table, table.table.shown_definition()));
        "database" "String" &table.name.database,
        "name" "String" &table.name.table,
        "table" "String" &table.name.table,
        "engine" "String" definition.engine_name(),
        "is_temporary" "UInt8" table.name.is_temporary(),
        "data_paths" "Array(String)" table.parts.iter().flat_map(|parts| parts.engine.table.data.all()).map(|folder| format!("{}/", folder.address())).collect::<Vec<_>>(),
        "create_table_query" "String" definition.to_sql(&table.name, false),
        "engine_full" "String" definition.engine_clauses().join(" "),
        "partition_key" "String" partition_key(&definition.partition_by),
        "sorting_key" "String" Expression::list(&definition.sorting_key()),
        "primary_key" "String" Expression::list(&definition.primary_key()),
        "sampling_key" "String" Expression::list(definition.sample_by.as_slice()),
        "storage_policy" "String" table.parts.as_ref().map_or("", |parts| if parts.schema().settings.disk.is_some() { "" } else { &parts.schema().settings.storage_policy }),
        "total_rows" "Nullable(UInt64)" held(table).map(|(rows, _)| rows),
        "total_bytes" "Nullable(UInt64)" held(table).map(|(_, bytes)| bytes),
        "total_bytes_uncompressed" "Nullable(UInt64)" total(table, |part| part.uncompressed_bytes),
        "parts" "Nullable(UInt64)" table.parts.as_ref().map(|parts| (parts.state.parts.size() + parts.state.outdated.size()) as u64),
        "active_parts" "Nullable(UInt64)" total(table, |_| 1),
        "total_marks" "Nullable(UInt64)" total(table, |part| part.granules + 1),
        "as_select" "String" definition.view.as_ref().map_or("", |view| &view.sql),
        "comment" "String" &definition.comment,
        "unique_key" "String" definition.unique_key_text(),
    )
}

pub(super) async fn columns(tables: &[Named]) -> Result<RecordBatch> {
    let mut columns = vec![];
    for table in tables {
        let metas = match &table.parts {
            Some(parts) => super::parts::metas(parts).await?,
            None => vec![],
        };
        for (column, position) in table.table.definition().columns.iter().zip(1_u64..) {
            let stored = || metas.iter().filter_map(|(_, meta)| meta.column(column.id));
            let sizes: [u64; 2] =
                [stored().map(|c| c.bytes_on_disk()).sum(), stored().map(|c| c.uncompressed_bytes).sum()];
            columns.push((table, column, position, sizes));
        }
    }
    let is_in = |table: &Named, key: fn(&TableSchema) -> &Key, name: &str| {
        table.parts.as_ref().is_some_and(|parts| key(parts.schema()).columns().contains(name))
    };
    let codec = |codec: &[Expression]| {
        if codec.is_empty() { String::new() } else { format!("CODEC({})", Expression::list(codec)) }
    };
    listing!(for (table, column, position, [compressed, uncompressed]) in columns;
        "database" "String" &table.name.database,
        "table" "String" &table.name.table,
        "name" "String" &column.name,
        "type" "String" column.type_name(),
        "position" "UInt64" position,
        "default_kind" "String" column.default_kind.map_or("", DefaultKind::keyword),
        "default_expression" "String" Expression::list(column.default.as_slice()),
        "data_compressed_bytes" "UInt64" compressed,
        "data_uncompressed_bytes" "UInt64" uncompressed,
        "comment" "String" &column.comment,
        "is_in_partition_key" "UInt8" is_in(table, |schema| &schema.partition_key, &column.name),
        "is_in_sorting_key" "UInt8" is_in(table, |schema| &schema.sorting_key, &column.name),
        "is_in_primary_key" "UInt8" is_in(table, |schema| &schema.primary_key, &column.name),
        "is_in_sampling_key" "UInt8" table.table.definition().sample_by.iter().flat_map(Expression::columns).any(|used| used == column.name),
        "statistics" "String" column.statistic_names(),
        "compression_codec" "String" codec(&column.codec),
    )
}
