//! Keeps a part's indexes, statistics, projections and expiries true to its rows.

use std::sync::Arc;

use datafusion::logical_expr::Expr;

use crate::engine::merge_tree::part::{Part, PartData, PartReader};
use crate::engine::merge_tree::scan::OpenPart;
use crate::engine::merge_tree::table::Table;
use crate::engine::merge_tree::ttl;
use crate::engine::merge_tree::write::{IndexWriter, Write};
use crate::error::Result;
use crate::exec::needed;
use crate::functions::UsesColumns;
use crate::schema::{Column, ColumnId, TableSchema, Ttl};

/// `part` without what `table` no longer defines or is in `stale`, and with `wanted` built anew.
pub(super) async fn refreshed(
    write: &Write,
    table: &Table,
    part: Part,
    stale: &[ColumnId],
    wanted: &[ColumnId],
) -> Result<Arc<PartData>> {
    let (defined, mut data) = (table.schema.definition.derived(&[]), part.data.as_ref().clone());
    let is_kept = |id: &ColumnId| defined.iter().any(|(known, _)| known == id) && !stale.contains(id);
    data.indexes.retain(|id, _| is_kept(id));
    data.projections.retain(|id, _| is_kept(id));
    if wanted.is_empty()
        && (data.indexes.len(), data.projections.len())
            == (part.data.indexes.len(), part.data.projections.len())
    {
        return Ok(part.data);
    }
    let open = OpenPart::all(table, vec![part]).await?.remove(0);
    for index in table.indexes.iter() {
        if !wanted.contains(&index.id) {
            continue;
        }
        let (mut writer, names) = (IndexWriter::new(write), needed(&[], &index.exprs));
        for (number, group) in open.reader().meta.layout.groups.iter().enumerate() {
            let (rows, index, shape) =
                (open.read(&table.schema, &names, number, &write.workers).await?, index.clone(), group.shape);
            writer.append(write.workers.run(move || index.build(&rows, shape)).await?).await?;
        }
        data.indexes.insert(index.id, writer.finish().await?);
    }
    for projection in &table.projections {
        let id = projection.schema.declared.id;
        if wanted.contains(&id) {
            data.projections.extend(projection.build(write, table, &open).await?.map(|part| (id, part)));
        }
    }
    data.revised = Some(write.new_object());
    Ok(Arc::new(data))
}

/// For `data`, which is `old` with new values in `changed`.
pub(super) async fn after_change(
    write: &Write,
    table: &Table,
    old: &PartReader,
    mut data: Arc<PartData>,
    changed: &[Column],
) -> Result<Arc<PartData>> {
    // A column that the part lacks may be computed from those.
    let is_changed = |column: &&Column| {
        changed.iter().any(|new| new.id == column.id)
            || (column.default.is_some() && old.meta.column(column.id).is_none())
    };
    let names: Vec<_> =
        table.schema.columns().iter().filter(is_changed).map(|column| column.name.as_str()).collect();
    let stale: Vec<_> = table
        .schema
        .definition
        .derived(&names)
        .into_iter()
        .filter_map(|(id, is_stale)| is_stale.then_some(id))
        .collect();
    if names.iter().any(|name| {
        is_in_expiry(&table.schema, name)
            || table.schema.columns().find(name).is_ok_and(|column| column.ttl.is_some())
    }) {
        let ttl = ttl::measure(write, table, Part { data: Arc::clone(&data), ..old.part.clone() }).await?;
        data = data.measured(ttl, write.new_object());
    }
    refreshed(write, table, Part { data, ..old.part.clone() }, &stale, &stale).await
}

pub(super) fn is_in_expiry(schema: &TableSchema, column: &str) -> bool {
    schema.ttls.iter().flat_map(Ttl::inputs).flat_map(Expr::columns).any(|used| used.name == column)
}
