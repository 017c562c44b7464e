//! Streams events, one at a time, through a durable Buffer into a MergeTree.

use std::sync::Arc;

use datafusion_mergetree::datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion_mergetree::datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion_mergetree::datafusion::prelude::SessionContext;
use datafusion_mergetree::{Buffer, LocalStore, MergeTree};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let schema = Arc::new(Schema::new(vec![Field::new("site_id", DataType::UInt32, false)]));
    let store = Arc::new(LocalStore::new(folder.path())?);
    let events = MergeTree::builder(schema.clone()).order_by(["site_id"]).open(store, "events").await?;
    let buffer = Buffer::builder(schema.clone()).destination(events.clone()).rows(100..=400);
    let buffer = buffer.write_ahead_log(folder.path().join("wal")).build().await?;

    for event in 0..1000 {
        buffer
            .insert(RecordBatch::try_new(schema.clone(), vec![Arc::new(UInt32Array::from(vec![event % 3]))])?)
            .await?;
    }
    println!(
        "{} parts, and {} rows still in the buffer",
        events.parts().await?.len(),
        buffer.buffered_rows()
    );

    // A query on the buffer sees the rows of both.
    let context = SessionContext::new();
    context.register_table("events", buffer.clone())?;
    context
        .sql("SELECT site_id, count(*) FROM events GROUP BY site_id ORDER BY site_id")
        .await?
        .show()
        .await?;
    buffer.close().await?;
    Ok(events.close().await?)
}
