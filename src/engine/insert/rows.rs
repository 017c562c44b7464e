//! The rows of one insert.

use std::fmt::{self, Debug};
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};

use super::identity::Identity;
use super::replace::Replace;
use super::retries::{RetryKey, RetryKeys};
use crate::error::Error;
use crate::schema::{Block, Blocks, Definition, Settings};
use crate::storage::Millis;
use crate::tasks::Workers;
use crate::types::rows_size;

/// Rows to be added in one commit. A batch, a `Vec` of them and DataFusion's stream all convert to it.
pub struct Insert {
    pub(crate) blocks: Blocks,
    pub(crate) settings: Settings,
    pub(crate) mark: Option<Mark>,
    /// Whether it is synced whatever the table's setting.
    pub(crate) is_synced: bool,
    /// Of the session that it comes from.
    pub(crate) pool: Option<Arc<dyn MemoryPool>>,
    pub(crate) identity: Option<Identity>,
    /// How many materialized views it has come through.
    pub(crate) depth: usize,
    pub(crate) replaces: Option<Replace>,
    /// Of the inserts that it is made of. It fails if the table has any of them.
    pub(crate) joined: RetryKeys,
    pub(crate) evolves_schema: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Mark {
    pub writer: String,
    pub sequence: u64,
    /// How long the table must remember it, if not for good.
    pub lifetime: Option<Duration>,
}

impl Insert {
    pub(crate) fn from_blocks(blocks: Blocks) -> Self {
        Self {
            blocks,
            settings: Settings::default(),
            mark: None,
            is_synced: false,
            pool: None,
            identity: None,
            depth: 0,
            replaces: None,
            joined: RetryKeys::default(),
            evolves_schema: false,
        }
    }

    /// It is synced, or a power cut could lose both the old rows and the new. Equal content does not make it a retry.
    pub(crate) fn replacing(mut self, replaces: Replace) -> Self {
        self.settings.insert_deduplicate &= !self.settings.insert_deduplication_token.is_empty();
        Self { replaces: Some(replaces), is_synced: true, ..self }
    }

    /// Its mark, or else its token.
    pub(crate) fn retry_key(&self) -> Option<RetryKey> {
        match (&self.mark, self.settings.insert_deduplication_token.as_str()) {
            (Some(mark), _) => Some(RetryKey::Mark { writer: mark.writer.clone(), sequence: mark.sequence }),
            (None, "") => None,
            (None, token) => {
                self.settings.insert_deduplicate.then(|| RetryKey::Token(Identity::token(token).finish()))
            }
        }
    }

    /// Its settings, with blocks small enough for a memory limit.
    pub(crate) fn settings_in_pool(&self) -> Settings {
        let mut settings = self.settings.clone();
        if let Some(MemoryLimit::Finite(limit)) = self.pool.as_ref().map(|pool| pool.memory_limit()) {
            // Each worker holds a block and its sorted copy, while one more is gathered.
            let bytes =
                (limit / (2 * Workers::new(settings.max_insert_threads).count + 1) / 2).max(1 << 20) as u64;
            let given = &mut settings.min_insert_block_size_bytes;
            *given = if *given == 0 && settings.min_insert_block_size_rows > 0 {
                bytes
            } else {
                bytes.min(*given)
            };
        }
        settings
    }

    /// With its token as its identity, or else its content, unless a mark already makes it safe to repeat.
    pub(crate) fn identified(self) -> Self {
        match self.settings.insert_deduplication_token.as_str() {
            _ if !self.settings.insert_deduplicate || self.mark.is_some() => self,
            "" => {
                let identity = Identity::default();
                let hashed = identity.clone();
                let blocks = self
                    .blocks
                    .map(move |block| block.and_then(|block| hashed.add(&block.rows).map(|()| block)));
                Self { blocks: blocks.boxed(), identity: Some(identity), ..self }
            }
            token => Self { identity: Some(Identity::token(token)), ..self },
        }
    }

    /// Its batches that have rows, each with all the stored columns of `definition`.
    pub(crate) fn completed(
        self,
        definition: Arc<Definition>,
        now: Millis,
    ) -> BoxStream<'static, crate::Result<RecordBatch>> {
        let plain = definition.columns.plain_schema();
        self.completed_as(definition, plain, now)
    }

    /// For a caller that has the columns' plain schema at hand.
    pub(crate) fn completed_as(
        self,
        definition: Arc<Definition>,
        plain: SchemaRef,
        now: Millis,
    ) -> BoxStream<'static, crate::Result<RecordBatch>> {
        let batches = self.blocks.map(move |block| {
            let rows = definition.columns.complete(&block?, &plain, now)?;
            definition
                .constraints
                .iter()
                .try_for_each(|constraint| constraint.check(&rows, &definition.columns, now))?;
            Ok(rows)
        });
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

    /// First adds to a MergeTree or a Log the columns and struct fields of the first batch that it lacks, and widens the
    /// types that are too narrow for it. That change stays even if the insert then fails.
    #[must_use]
    pub fn with_schema_evolution(self) -> Self {
        Self { evolves_schema: true, ..self }
    }

    /// Makes the insert safe to repeat. A MergeTree or a Log remembers each writer's highest sequence number, and
    /// adds nothing for an insert whose number is not higher. So does a Buffer in front of one.
    #[must_use]
    pub fn with_mark(self, writer: impl Into<String>, sequence: u64) -> Self {
        Self { mark: Some(Mark { writer: writer.into(), sequence, lifetime: None }), ..self }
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

/// Gathers batches until they are large enough to be a part.
pub(crate) fn gathered(
    batches: BoxStream<'static, crate::Result<RecordBatch>>,
    settings: &Settings,
) -> BoxStream<'static, crate::Result<Vec<RecordBatch>>> {
    // Positions within a block are 32 bits.
    const MAX_ROWS: usize = 1 << 28;
    let limits = [settings.min_insert_block_size_rows, settings.min_insert_block_size_bytes];
    let next = move |mut input: stream::Fuse<BoxStream<'static, crate::Result<RecordBatch>>>| async move {
        let (mut gathered, mut rows, mut bytes) = (vec![], 0, 0);
        while let Some(batch) = input.try_next().await? {
            (rows, bytes) = (rows + batch.num_rows(), bytes + rows_size(&batch));
            gathered.push(batch);
            let is_full =
                [rows, bytes].iter().zip(limits).any(|(size, limit)| limit > 0 && *size as u64 >= limit);
            if is_full || limits == [0, 0] || rows >= MAX_ROWS {
                break;
            }
        }
        Ok((rows > 0).then_some((gathered, input)))
    };
    stream::try_unfold(batches.fuse(), next).boxed()
}
