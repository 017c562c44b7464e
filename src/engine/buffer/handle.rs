//! A Buffer as its users hold it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use datafusion::catalog::TableProvider;
use tokio_util::sync::DropGuard;

use super::destination::Lookup;
use super::front::{Following, Front};
use super::queue::Queue;
use super::rejected::Rejected;
use crate::engine::insert::Insert;
use crate::engine::provider::{Latest, Live, Storage, View, public_table};
use crate::environment::Environment;
use crate::error::{Result, bail};
use crate::schema::{BufferLimits, Definition};

/// Holds small inserts in memory, and writes them on to another table in large ones.
///
/// A query sees the rows of both, each once. A flush that fails keeps its rows and is tried again, and while
/// the buffer is full and cannot flush, inserts wait and then fail. [Close](Self::close) it before dropping
/// it, or it loses the rows that it holds unless it has a write-ahead log.
#[derive(Debug)]
pub struct Buffer {
    pub(super) queue: Arc<Queue>,
    front: Arc<Front>,
    pub(crate) view: View,
    pub(crate) live: Arc<Live>,
}

public_table!(Buffer);

impl Buffer {
    pub(crate) fn with(
        definition: Arc<Definition>,
        limits: BufferLimits,
        destination: Option<Lookup>,
        rejected: Rejected,
        log_folder: Option<PathBuf>,
        environment: Environment,
    ) -> Result<Arc<Self>> {
        Self::over(Queue::start(limits, destination, rejected, log_folder, environment)?, definition, None)
    }

    pub(super) fn over(
        (queue, running): (Arc<Queue>, DropGuard),
        definition: Arc<Definition>,
        following: Option<Following>,
    ) -> Result<Arc<Self>> {
        let front = Arc::new(Front::new(Arc::clone(&queue), definition, following));
        let view = View::new(Arc::clone(&front) as _)?;
        Ok(Arc::new(Self {
            live: Live::new(Latest::new(view.clone(), Some(Arc::new(running)))),
            view,
            front,
            queue,
        }))
    }

    /// Another handle of the table, which is made with its latest definition.
    pub(crate) fn successor(&self) -> Arc<Self> {
        let view = View::clone(&self.live.latest.view());
        let front = view.engine().unwrap_or_else(|| Arc::clone(&self.front));
        Arc::new(Self { queue: Arc::clone(&self.queue), front, view, live: Arc::clone(&self.live) })
    }

    /// A buffer with the same rows under other columns, which its older handles then follow.
    pub(crate) fn redefined(&self, definition: Arc<Definition>) -> Result<Arc<Self>> {
        let (queue, live) = (Arc::clone(&self.queue), Arc::clone(&self.live));
        let front = Arc::new(Front::new(Arc::clone(&queue), definition, None));
        Ok(Arc::new(Self { view: live.latest.replace(Arc::clone(&front) as _)?, live, front, queue }))
    }

    /// The highest sequence number of `writer` that it holds or its destination has, from
    /// [`Insert::with_mark`]. After a restart, the writer goes on from the next.
    pub async fn last_sequence(&self, writer: &str) -> Result<Option<u64>> {
        Arc::clone(&self.front).last_sequence(writer.into()).await
    }

    /// Writes all that it holds to the destination.
    pub async fn flush(&self) -> Result<()> {
        self.queue.flush_all().await
    }

    /// Flushes the layers whose limits call for it now, without waiting for the background task.
    pub async fn flush_due(&self) -> Result<()> {
        self.queue.flush_due().await
    }

    /// Flushes, and refuses further inserts. If the flush fails, the buffer stays open with its rows.
    ///
    /// It also fails, having closed, if there are [rejected rows](Self::rejected_rows) that only this handle keeps.
    pub async fn close(&self) -> Result<()> {
        self.queue.close().await?;
        match self.queue.rejected.rows.swap(0, Ordering::Relaxed) {
            rows @ 1.. if self.queue.rejected.is_in_memory => {
                bail!(
                    Invalid,
                    "the Buffer is closed, and its destination refused {rows} rows: read them from rejected_rows"
                )
            }
            _ => Ok(()),
        }
    }

    /// The rows that it had acknowledged when its destination refused them, as `time`, `error`, `columns` and `row`.
    ///
    /// They are kept beside the write-ahead log, or without one in memory.
    pub async fn rejected_rows(&self) -> Result<Arc<dyn TableProvider>> {
        Ok(self.queue.rejected.table.find().await?.provider())
    }

    /// The rows that it holds, without those of the destination.
    pub fn buffered_rows(&self) -> u64 {
        self.queue.size().0
    }

    pub(crate) fn buffered_bytes(&self) -> u64 {
        self.queue.size().1
    }

    pub(crate) async fn discard(&self) -> Result<u64> {
        self.queue.discard().await
    }

    /// Returns once the rows are in the destination. Inserts that come within `patience` share the flush,
    /// and its failure, after which their rows are not kept.
    pub(crate) async fn insert_and_wait(&self, insert: Insert, patience: Duration) -> Result<u64> {
        Ok(self.front.add(insert, Some(patience)).await?.rows)
    }
}
