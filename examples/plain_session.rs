//! A MergeTree on local disk, in a `SessionContext` that has nothing of ours installed.

use std::sync::Arc;

use datafusion_mergetree::datafusion::arrow::array::{
    ArrayRef, RecordBatch, TimestampSecondArray, UInt32Array,
};
use datafusion_mergetree::datafusion::prelude::SessionContext;
use datafusion_mergetree::{LocalStore, MergeTree};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    const NEW_YEAR_2025: i64 = 1_735_689_600;
    let sites = UInt32Array::from_iter_values((0..500_000).map(|row| row % 50));
    let times = TimestampSecondArray::from_iter_values((0..500_000).map(|row| NEW_YEAR_2025 + row * 15));
    let rows = RecordBatch::try_from_iter([
        ("site_id", Arc::new(sites) as ArrayRef),
        ("event_time", Arc::new(times)),
    ])?;

    let folder = tempfile::tempdir()?;
    let store = Arc::new(LocalStore::new(folder.path())?);
    let events = MergeTree::builder(rows.schema())
        .order_by(["site_id", "event_time"])
        .partition_by("toYYYYMM(event_time)")
        .open(store.clone(), "events")
        .await?;
    events.insert(rows).await?;
    events.close().await?;

    // A stored table opens from its location alone.
    let context = SessionContext::new();
    context.register_table("events", MergeTree::open(store, "events").await?)?;
    context.sql("INSERT INTO events VALUES (7, '2025-03-30T12:00:00')").await?.collect().await?;

    let sql = "SELECT count(*), max(event_time) FROM events WHERE site_id = 7 AND event_time >= '2025-03-01'";
    context.sql(sql).await?.show().await?;
    context.sql(&format!("EXPLAIN {sql}")).await?.show().await?;
    Ok(())
}
