//! The rows of one insert.

use std::fmt::{self, Debug};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::MemoryPool;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use crate::error::Error;
use crate::schema::{Block, Blocks, Definition, Settings};
use crate::storage::Millis;

/// Rows to be added in one commit. A batch, a `Vec` of them and DataFusion's stream all convert to it.
pub struct Insert {
    pub(crate) blocks: Blocks,
    pub(crate) settings: Settings,
    pub(crate) mark: Option<(String, u64)>,
    /// Of the session that it comes from.
    pub(crate) pool: Option<Arc<dyn MemoryPool>>,
}

impl Insert {
    pub(crate) fn from_blocks(blocks: Blocks) -> Self {
        Self { blocks, settings: Settings::default(), mark: None, pool: None }
    }

    /// Its batches that have rows, each with all the stored columns of `definition`.
    pub(super) fn completed(
        self,
        definition: Arc<Definition>,
        now: Millis,
    ) -> BoxStream<'static, crate::Result<RecordBatch>> {
        let plain = definition.columns.plain_schema();
        self.completed_as(definition, plain, now)
    }

    /// For a caller that has the columns' plain schema at hand.
    pub(super) fn completed_as(
        self,
        definition: Arc<Definition>,
        plain: SchemaRef,
        now: Millis,
    ) -> BoxStream<'static, crate::Result<RecordBatch>> {
        let batches = self.blocks.map(move |block| definition.columns.complete(&block?, &plain, now));
        batches.try_filter(|batch| std::future::ready(batch.num_rows() > 0)).boxed()
    }

    /// Batches that are written as they arrive, in bounded memory. An error from the stream ends the insert,
    /// and nothing is added.
    pub fn from_stream<E: Into<Error> + 'static>(
        batches: impl Stream<Item = Result<RecordBatch, E>> + Send + 'static,
    ) -> Self {
        Self::from_blocks(batches.map_ok(Block::from).map_err(Into::into).boxed())
    }

    /// Uses the insert settings among `settings`, such as `max_insert_threads`.
    #[must_use]
    pub fn with_settings(self, settings: Settings) -> Self {
        Self { settings, ..self }
    }

    /// Makes the insert safe to repeat. A MergeTree or a Log remembers each writer's highest sequence number, and
    /// adds nothing for an insert whose number is not higher.
    #[must_use]
    pub fn with_mark(self, writer: impl Into<String>, sequence: u64) -> Self {
        Self { mark: Some((writer.into(), sequence)), ..self }
    }
}

impl Debug for Insert {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Insert").field("mark", &self.mark).finish_non_exhaustive()
    }
}

impl From<Vec<RecordBatch>> for Insert {
    fn from(batches: Vec<RecordBatch>) -> Self {
        Self::from_stream(stream::iter(batches).map(Ok::<_, Error>))
    }
}

impl From<RecordBatch> for Insert {
    fn from(batch: RecordBatch) -> Self {
        vec![batch].into()
    }
}

impl From<SendableRecordBatchStream> for Insert {
    fn from(batches: SendableRecordBatchStream) -> Self {
        Self::from_stream(batches)
    }
}
