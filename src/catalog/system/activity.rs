//! What this process is doing and has done: `system.processes`, `query_log`, `errors` and `metrics`.

use std::sync::atomic::Ordering;

use datafusion::arrow::array::RecordBatch;

use super::listing;
use crate::catalog::database::Database;
use crate::engine::merge_tree::WorkKind;
use crate::error::Result;
use crate::process::{Ended, Processes, code_of, name_of};

pub(super) fn processes(processes: &Processes) -> Result<RecordBatch> {
    listing!(for process in processes.running();
        "user" "String" process.request.user(),
        "query_id" "String" process.id.clone(),
        "elapsed" "Float64" process.elapsed().as_secs_f64(),
        "is_cancelled" "UInt8" process.is_stopped(),
        "written_rows" "UInt64" process.written_rows.load(Ordering::Relaxed),
        "query" "String" &process.request.text,
        "query_kind" "String" process.request.kind,
        "current_database" "String" &process.request.database,
        "log_comment" "String" &process.request.comment,
    )
}

fn event_type(ended: &Ended) -> &'static str {
    match ended.error {
        None => "QueryFinish",
        Some(_) if ended.process.request.kind.is_empty() => "ExceptionBeforeStart",
        Some(_) => "ExceptionWhileProcessing",
    }
}

pub(super) fn query_log(processes: &Processes) -> Result<RecordBatch> {
    const MILLIS_PER_DAY: u64 = 86_400_000;
    listing!(for ended in processes.log();
        "type" "Enum8('QueryStart' = 1, 'QueryFinish' = 2, 'ExceptionBeforeStart' = 3, 'ExceptionWhileProcessing' = 4)" event_type(&ended),
        "event_date" "Date" ended.time().0 / MILLIS_PER_DAY,
        "event_time" "DateTime" ended.time(),
        "query_start_time" "DateTime" ended.process.started,
        "query_duration_ms" "UInt64" ended.duration.as_millis() as u64,
        "written_rows" "UInt64" ended.process.written_rows.load(Ordering::Relaxed),
        "result_rows" "UInt64" ended.process.result_rows.load(Ordering::Relaxed),
        "current_database" "String" &ended.process.request.database,
        "query" "String" &ended.process.request.text,
        "query_kind" "String" ended.process.request.kind,
        "exception_code" "Int32" ended.error.as_ref().map_or(0, |error| code_of(name_of(error))),
        "exception" "String" message(&ended),
        "user" "String" ended.process.request.user(),
        "query_id" "String" ended.process.id.clone(),
        "log_comment" "String" &ended.process.request.comment,
    )
}

fn message(ended: &Ended) -> String {
    ended.error.as_ref().map(ToString::to_string).unwrap_or_default()
}

pub(super) fn errors(processes: &Processes) -> Result<RecordBatch> {
    listing!(for (name, count, last) in processes.errors();
        "name" "String" &name,
        "code" "Int32" code_of(&name),
        "value" "UInt64" count,
        "last_error_time" "DateTime" last.time(),
        "last_error_message" "String" message(&last),
        "query_id" "String" last.process.id.clone(),
    )
}

/// It opens no table, and asks no store.
pub(super) async fn metrics(database: &Database) -> Result<RecordBatch> {
    let open = database.0.open.list(|_| true).await;
    let tables = || open.iter().filter_map(|(_, open)| open.table.parts()).map(|parts| &parts.table);
    let buffers = || open.iter().flat_map(|(_, open)| open.buffers());
    let running = |kind| {
        tables().flat_map(|table| table.merges.running()).filter(|work| work.kind == kind).count() as u64
    };
    let all: [(&str, u64, &str); 9] = [
        ("Query", database.0.processes.running().len() as u64, "Statements that are running"),
        ("Merge", running(WorkKind::Merge), "Merges that are running"),
        ("Move", running(WorkKind::Move), "Moves between disks that are running"),
        ("PartMutation", running(WorkKind::Mutation), "Mutations that are running"),
        (
            "PartsActive",
            tables().map(|table| table.log.state().parts.size() as u64).sum(),
            "Parts of the open tables",
        ),
        (
            "PartsOutdated",
            tables().map(|table| table.log.state().outdated.size() as u64).sum(),
            "Replaced parts of the open tables whose files are not yet deleted",
        ),
        ("StorageBufferRows", buffers().map(|buffer| buffer.buffered_rows()).sum(), "Rows that Buffers hold"),
        (
            "StorageBufferBytes",
            buffers().map(|buffer| buffer.buffered_bytes()).sum(),
            "Bytes that Buffers hold",
        ),
        (
            "UncompressedCacheBytes",
            database.0.environment.cached_bytes(),
            "Bytes of decoded data in the cache",
        ),
    ];
    listing!(for (metric, value, description) in all;
        "metric" "String" metric,
        "value" "Int64" value,
        "description" "String" description,
        "name" "String" metric,
    )
}
