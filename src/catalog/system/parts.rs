//! `system.parts`, `parts_columns`, `detached_parts`, `part_log`, `merges` and `mutations`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use chrono::DateTime;
use datafusion::arrow::array::RecordBatch;
use futures::future::try_join_all;

use super::listing;
use super::opened::Listed;
use crate::engine::merge_tree::WorkKind;
use crate::engine::merge_tree::part::{Part, PartMeta, PartName, part_type};
use crate::error::Result;
use crate::schema::{DefaultKind, Effect, Ttl};
use crate::storage::Millis;
use crate::syntax::Expression;
use crate::types::{AnyInt, Kind};

fn names(parts: &[PartName]) -> Vec<String> {
    parts.iter().map(PartName::to_string).collect()
}

fn partition(table: &Listed, part: &Part) -> Result<String> {
    part.data.partition.text(&table.schema().partition_key)
}

fn path(table: &Listed, part: &Part) -> Result<String> {
    Ok(format!("{}/{}", table.engine.table.folder_of(part)?.address(), part.data.parquet_files()))
}

/// When the first and the last of a part's rows expire. Those that never do are left out, and 0 is none.
fn span(ttl: &Ttl, part: &Part) -> [i64; 2] {
    let span = part.data.ttl.get(&ttl.id).and_then(|expiry| Some([expiry.first, expiry.latest()?]));
    span.unwrap_or_default().map(|time| time.clamp(0, u32::MAX.into()))
}

/// When its first and its last row are deleted by the TTL that has no condition.
fn deletion(table: &Listed, part: &Part) -> [AnyInt; 2] {
    let ttl = table
        .schema()
        .ttls
        .iter()
        .find(|ttl| matches!(ttl.effect, Effect::Delete) && ttl.condition.is_none());
    ttl.map_or([0; 2], |ttl| span(ttl, part).map(AnyInt::from))
}

/// The table's TTL rules of one kind, in order of their expressions.
#[derive(Default)]
struct TtlInfo {
    expression: Vec<String>,
    min: Vec<String>,
    max: Vec<String>,
}

impl TtlInfo {
    /// Of those that move, recompress, group, and delete some rows.
    fn all(table: &Listed, part: &Part) -> [Self; 4] {
        let (schema, mut spans) = (table.schema(), BTreeMap::<_, [i64; 2]>::new());
        for (rule, ttl) in schema.definition.ttl.iter().zip(&schema.ttls) {
            let kind = match ttl.effect {
                Effect::Move(..) => 0,
                Effect::Recompress(_) => 1,
                Effect::RollUp(_) => 2,
                Effect::Delete if ttl.condition.is_some() => 3,
                _ => continue,
            };
            if part.data.ttl.contains_key(&ttl.id) {
                let ([first, last], known) =
                    (span(ttl, part), spans.entry((kind, rule.expiry.to_string())).or_default());
                *known = [
                    [known[0], first].into_iter().filter(|time| *time > 0).min().unwrap_or(0),
                    known[1].max(last),
                ];
            }
        }
        let mut all: [Self; 4] = Default::default();
        let spell = |time| DateTime::from_timestamp(time, 0).unwrap_or_default().naive_utc().to_string();
        for ((kind, expression), [first, last]) in spans {
            all[kind].expression.push(expression);
            all[kind].min.push(spell(first));
            all[kind].max.push(spell(last));
        }
        all
    }
}

pub(super) async fn metas(table: &Listed) -> Result<Vec<(&Part, Arc<PartMeta>)>> {
    let cache = &table.engine.table.environment.budget.metadata;
    let metas = try_join_all(
        table
            .state
            .parts
            .iter()
            .map(async |part| part.meta(&table.engine.table.folder_of(part)?, cache).await),
    )
    .await?;
    Ok(table.state.parts.iter().zip(metas).collect())
}

pub(super) fn parts(tables: &[Listed]) -> Result<RecordBatch> {
    let all = tables.iter().flat_map(|table| {
        let outdated = table.state.outdated.values().map(|outdated| (&outdated.part, Some(outdated.removed)));
        table
            .state
            .parts
            .iter()
            .map(|part| (part, None))
            .chain(outdated)
            .map(move |(part, removed)| (table, part, removed, TtlInfo::all(table, part)))
    });
    let saved = tables.iter().flat_map(|table| &table.state.saved).filter(|set| set.name.is_some());
    let frozen: BTreeSet<_> = saved.flat_map(|set| &set.parts).map(|part| part.data.revision()).collect();
    let dates = |table: &Listed, part: &Part| {
        part.data.partition.range_of(table.schema(), |kind| *kind == Kind::Date).unwrap_or_default()
    };
    let times = |table: &Listed, part: &Part| {
        part.data
            .partition
            .range_of(table.schema(), |kind| matches!(kind, Kind::DateTime(_)))
            .unwrap_or_default()
    };
    listing!(for (table, part, removed, [moves, codecs, groups, deletes]) in all;
        "partition" "String" partition(table, part)?,
        "name" "String" part.name.to_string(),
        "uuid" "UUID" part.data.uuid.to_string(),
        "part_type" "String" part_type(part.data.is_wide()),
        "active" "UInt8" removed.is_none(),
        "marks" "UInt64" part.data.granules + 1,
        "rows" "UInt64" part.data.rows,
        "bytes_on_disk" "UInt64" part.data.total_bytes(),
        "data_compressed_bytes" "UInt64" part.data.compressed_bytes,
        "data_uncompressed_bytes" "UInt64" part.data.uncompressed_bytes,
        "modification_time" "DateTime" part.committed,
        "remove_time" "DateTime" removed.unwrap_or_default(),
        "min_date" "Date" dates(table, part)[0],
        "max_date" "Date" dates(table, part)[1],
        "min_time" "DateTime" times(table, part)[0],
        "max_time" "DateTime" times(table, part)[1],
        "partition_id" "String" &*part.name.partition_id,
        "min_block_number" "Int64" part.name.min_block,
        "max_block_number" "Int64" part.name.max_block,
        "level" "UInt32" part.name.level,
        "data_version" "UInt64" part.name.data_version(),
        "is_frozen" "UInt8" frozen.contains(&part.data.revision()),
        "has_lightweight_delete" "UInt8" part.data.masked_rows() > 0,
        "database" "String" &table.name.database,
        "table" "String" &table.name.table,
        "engine" "String" table.schema().definition.merging.name(),
        "disk_name" "String" part.data.disk.as_str(),
        "delete_ttl_info_min" "DateTime" deletion(table, part)[0],
        "delete_ttl_info_max" "DateTime" deletion(table, part)[1],
        "move_ttl_info.expression" "Array(String)" moves.expression,
        "move_ttl_info.min" "Array(DateTime)" moves.min,
        "move_ttl_info.max" "Array(DateTime)" moves.max,
        "recompression_ttl_info.expression" "Array(String)" codecs.expression,
        "recompression_ttl_info.min" "Array(DateTime)" codecs.min,
        "recompression_ttl_info.max" "Array(DateTime)" codecs.max,
        "group_by_ttl_info.expression" "Array(String)" groups.expression,
        "group_by_ttl_info.min" "Array(DateTime)" groups.min,
        "group_by_ttl_info.max" "Array(DateTime)" groups.max,
        "rows_where_ttl_info.expression" "Array(String)" deletes.expression,
        "rows_where_ttl_info.min" "Array(DateTime)" deletes.min,
        "rows_where_ttl_info.max" "Array(DateTime)" deletes.max,
        "default_compression_codec" "String" if part.data.codec.is_empty() { "LZ4".into() } else { Expression::list(&part.data.codec) },
        "path" "String" path(table, part)?,
    )
}

pub(super) async fn parts_columns(tables: &[Listed]) -> Result<RecordBatch> {
    let mut all = vec![];
    for table in tables {
        for (part, meta) in metas(table).await? {
            let columns =
                table.schema().columns().iter().filter_map(|column| Some((column, meta.column(column.id)?)));
            let sized =
                columns.map(|(column, stored)| (column, [stored.bytes_on_disk(), stored.uncompressed_bytes]));
            all.extend(
                sized.zip(1_u64..).map(|((column, sizes), position)| (table, part, column, position, sizes)),
            );
        }
    }
    listing!(for (table, part, column, position, [compressed, uncompressed]) in all;
        "partition" "String" partition(table, part)?,
        "name" "String" part.name.to_string(),
        "part_type" "String" part_type(part.data.is_wide()),
        "active" "UInt8" true,
        "rows" "UInt64" part.data.rows,
        "partition_id" "String" &*part.name.partition_id,
        "database" "String" &table.name.database,
        "table" "String" &table.name.table,
        "column" "String" &column.name,
        "type" "String" column.type_name(),
        "column_position" "UInt64" position,
        "default_kind" "String" column.default_kind.map_or("", DefaultKind::keyword),
        "default_expression" "String" Expression::list(column.default.as_slice()),
        "column_bytes_on_disk" "UInt64" compressed,
        "column_data_compressed_bytes" "UInt64" compressed,
        "column_data_uncompressed_bytes" "UInt64" uncompressed,
    )
}

pub(super) fn part_log(tables: &[Listed]) -> Result<RecordBatch> {
    listing!(for (table, event) in tables.iter().flat_map(|table| table.state.part_log.iter().map(move |event| (table, event)));
        "event_type" "Enum8('NewPart' = 1, 'MergeParts' = 2, 'RemovePart' = 4, 'MutatePart' = 5, 'MovePart' = 6)" format!("{:?}", event.event_type),
        "event_date" "Date" event.time.0 / 86_400_000,
        "event_time" "DateTime" event.time,
        "duration_ms" "UInt64" event.duration_ms,
        "database" "String" &table.name.database,
        "table" "String" &table.name.table,
        "part_name" "String" event.part.to_string(),
        "partition_id" "String" &*event.part.partition_id,
        "part_type" "String" part_type(event.is_wide),
        "disk_name" "String" event.disk.as_str(),
        "rows" "UInt64" event.rows,
        "size_in_bytes" "UInt64" event.bytes_on_disk,
        "merged_from" "Array(String)" names(&event.merged_from),
    )
}

pub(super) fn merges(tables: &[Listed], now: Millis) -> Result<RecordBatch> {
    let all = tables.iter().flat_map(|table| {
        table
            .engine
            .table
            .merges
            .running()
            .into_iter()
            .filter(|work| work.kind != WorkKind::Move)
            .map(move |merge| (table, merge))
    });
    listing!(for (table, merge) in all;
        "database" "String" &table.name.database,
        "table" "String" &table.name.table,
        "elapsed" "Float64" now.since(merge.started).as_secs_f64(),
        "progress" "Float64" merge.rows_written.load(Ordering::Relaxed) as f64 / merge.total_rows() as f64,
        "num_parts" "UInt64" merge.sources.len(),
        "source_part_names" "Array(String)" names(&merge.source_names()),
        "result_part_name" "String" names(PartName::merged(&merge.source_names()).as_slice()).concat(),
        "partition_id" "String" &*merge.sources[0].name.partition_id,
        "is_mutation" "UInt8" merge.kind == WorkKind::Mutation,
        "total_size_bytes_compressed" "UInt64" merge.sources.iter().map(|part| part.data.bytes_on_disk).sum::<u64>(),
        "rows_written" "UInt64" merge.rows_written.load(Ordering::Relaxed),
    )
}

pub(super) fn detached_parts(tables: &[Listed]) -> Result<RecordBatch> {
    listing!(for (table, part) in tables.iter().flat_map(|table| table.state.saved_parts(None).into_iter().map(move |(part, _)| (table, part)));
        "database" "String" &table.name.database,
        "table" "String" &table.name.table,
        "partition_id" "String" &*part.name.partition_id,
        "name" "String" part.name.to_string(),
        "bytes_on_disk" "UInt64" part.data.total_bytes(),
        "modification_time" "DateTime" part.committed,
        "disk" "String" part.data.disk.as_str(),
        "path" "String" path(table, part)?,
        "reason" "String" "",
        "min_block_number" "Int64" part.name.min_block,
        "max_block_number" "Int64" part.name.max_block,
        "level" "UInt32" part.name.level,
    )
}

/// A mutation is done when it is committed, and one that fails leaves no trace.
pub(super) fn mutations(tables: &[Listed]) -> Result<RecordBatch> {
    let all =
        tables.iter().flat_map(|table| table.state.mutations.iter().map(move |mutation| (table, mutation)));
    listing!(for (table, mutation, command) in all.flat_map(|(table, done)| done.commands.iter().map(move |command| (table, done, command)));
        "database" "String" &table.name.database,
        "table" "String" &table.name.table,
        "mutation_id" "String" format!("mutation_{}.txt", mutation.block),
        "command" "String" command,
        "create_time" "DateTime" mutation.time,
        "parts_to_do_names" "Array(String)" vec![],
        "parts_to_do" "Int64" 0_u64,
        "is_done" "UInt8" true,
        "is_killed" "UInt8" false,
        "latest_failed_part" "String" "",
        "latest_fail_reason" "String" "",
    )
}
