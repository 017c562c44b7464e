//! Defines a Buffer from Rust.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;

use super::Lookup;
use super::front::Following;
use super::handle::Buffer;
use super::queue::Queue;
use super::recognize::{destination_of, live_of};
use super::rejected::Rejected;
use crate::engine::provider::{Draft, draft_methods};
use crate::error::Result;
use crate::schema::{BufferLimits, EngineKind};

/// The definition of a [`Buffer`], from [`Buffer::builder`].
///
/// A layer is flushed when it is past the starts of all three ranges, or past the end of any. Its time runs
/// from its first insert.
#[derive(Clone, Debug)]
#[must_use]
pub struct BufferBuilder {
    draft: Draft,
    pub(super) limits: BufferLimits,
    pub(super) destination: Option<Arc<dyn TableProvider>>,
    pub(super) log_folder: Option<PathBuf>,
    inherits_columns: bool,
}

fn millis(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

fn fixed(table: Arc<dyn TableProvider>) -> Lookup {
    Lookup::new(move || Box::pin(std::future::ready(Ok(destination_of(Arc::clone(&table))))))
}

impl BufferBuilder {
    pub(super) fn new(schema: SchemaRef) -> Self {
        Self {
            draft: Draft::new(schema),
            limits: BufferLimits::default(),
            destination: None,
            log_folder: None,
            inherits_columns: false,
        }
    }

    draft_methods!();

    /// Any provider that takes inserts. Columns match by name, and are converted. The buffer's columns
    /// follow the `ALTER`s of one of this crate's tables. Without a destination it is a window that a flush empties.
    pub fn destination(self, table: Arc<dyn TableProvider>) -> Self {
        Self { destination: Some(table), ..self }
    }

    /// How many layers take inserts in turn, each with the limits to itself. The default is 1.
    pub fn layers(mut self, layers: usize) -> Self {
        self.limits.layers = layers as u64;
        self
    }

    /// The default is 10 to 100 seconds.
    pub fn time(mut self, range: RangeInclusive<Duration>) -> Self {
        (self.limits.min.millis, self.limits.max.millis) = (millis(*range.start()), millis(*range.end()));
        self
    }

    /// The default is 10,000 to 1,000,000. An insert of more goes straight to the destination.
    pub fn rows(mut self, range: RangeInclusive<u64>) -> Self {
        (self.limits.min.rows, self.limits.max.rows) = range.into_inner();
        self
    }

    /// The default is 10 to 100 MB. An insert of more goes straight to the destination.
    pub fn bytes(mut self, range: RangeInclusive<u64>) -> Self {
        (self.limits.min.bytes, self.limits.max.bytes) = range.into_inner();
        self
    }

    /// Flushes a layer that is past any of these in the background, before an insert has to. Zero is never.
    pub fn flush_after(mut self, time: Duration, rows: u64, bytes: u64) -> Self {
        (self.limits.flush.millis, self.limits.flush.rows, self.limits.flush.bytes) =
            (millis(time), rows, bytes);
        self
    }

    /// Makes inserts durable in a local folder, which one process at a time can own. After a crash the rows
    /// reach a MergeTree or a Log exactly once, and any other destination at least once.
    pub fn write_ahead_log(self, folder: impl Into<PathBuf>) -> Self {
        Self { log_folder: Some(folder.into()), ..self }
    }

    /// Makes the buffer, with the rows that its write-ahead log holds.
    pub async fn build(self) -> Result<Arc<Buffer>> {
        // The definition of a buffer made here is never stored, so it need not name its destination.
        let definition =
            self.draft.definition(EngineKind::Buffer { destination: None, limits: self.limits })?;
        let environment = self.draft.environment.unwrap_or_default();
        let ours = self.destination.as_deref().and_then(live_of);
        let definition = match ours.filter(|_| self.inherits_columns) {
            Some(table) => Arc::new(definition.with_columns_of(table.latest.view().storage.definition())?),
            None => definition,
        };
        let following = ours.map(|table| Following::new(&definition, Arc::clone(&table.latest)));
        let rejected = Rejected::own(self.log_folder.as_ref(), environment.clone());
        let queue =
            Queue::start(self.limits, self.destination.map(fixed), rejected, self.log_folder, environment)?;
        let buffer = Buffer::over(queue, definition, following)?;
        buffer.queue.find_destination().await?;
        buffer.queue.log().await.map(drop).map(|()| buffer)
    }
}

impl Buffer {
    /// Starts to define a buffer with the columns of `schema`.
    pub fn builder(schema: impl Into<SchemaRef>) -> BufferBuilder {
        BufferBuilder::new(schema.into())
    }

    /// Starts to define a buffer that has `table` as its [destination](BufferBuilder::destination), and the columns and
    /// defaults of that.
    pub fn in_front_of(table: Arc<dyn TableProvider>) -> BufferBuilder {
        BufferBuilder { inherits_columns: true, ..Self::builder(table.schema()) }.destination(table)
    }
}
