//! Those who are given each insert into a table: its materialized views.

use std::fmt::Debug;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use futures::future::{BoxFuture, join_all};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use tokio::sync::{mpsc, oneshot};

use super::storage::Storage;
use crate::engine::insert::{Insert, Receipt, Staged, gathered};
use crate::error::{Error, ErrorKind, Result, bail, error};
use crate::schema::{Block, Blocks, EngineKind};
use crate::tasks::spawn;
use crate::telemetry::Work;

pub(crate) trait Followers: Debug + Send + Sync {
    /// Those that there are now. `depth` views lie between the insert and the user's own.
    fn list(&self, depth: usize) -> BoxFuture<'_, Result<Vec<Follower>>>;
}

/// What a view makes of some inserted rows, which have all the stored columns.
pub(crate) type Transformation =
    Box<dyn Fn(Vec<RecordBatch>) -> BoxFuture<'static, Result<Blocks>> + Send + Sync>;

pub(crate) struct Follower {
    pub name: String,
    pub target: InsertTarget,
    pub transform: Transformation,
}

/// A table, and those who are given its inserts.
#[derive(Debug)]
pub(crate) struct InsertTarget {
    pub storage: Arc<dyn Storage>,
    pub followers: Arc<OnceLock<Arc<dyn Followers>>>,
}

impl InsertTarget {
    pub fn insert(&self, insert: Insert) -> impl Future<Output = Result<Receipt>> {
        Work::Insert.observe(&self.storage.definition().engine, self.insert_with_followers(insert))
    }

    async fn insert_with_followers(&self, insert: Insert) -> Result<Receipt> {
        if insert.mark.is_some() && !self.storage.takes_marks() {
            return Err(error!(
                Unsupported,
                "a {} table keeps no writers' marks",
                self.storage.definition().engine.name()
            ));
        }
        let insert = if self.storage.deduplicates() { insert.identified() } else { insert };
        let (storage, followers) = (Arc::clone(&self.storage), self.followers(insert.depth).await?);
        if followers.is_empty() {
            return storage.write(insert).await;
        }
        async move { TableWrites::with(storage, insert, followers).await?.commit().await }.boxed().await
    }

    /// Fails if the table or one of its views would refuse `insert`. It adds nothing.
    pub async fn rehearse(self, insert: Insert) -> Result<()> {
        TableWrites::new(self, insert).await?.discard().await;
        Ok(())
    }

    async fn followers(&self, depth: usize) -> Result<Vec<Follower>> {
        match self.followers.get() {
            Some(followers) => followers.list(depth).await,
            None => Ok(vec![]),
        }
    }
}

/// What one table does with an insert. It has taken all its rows, and shows none of them yet.
enum TableWrite {
    Parts(Box<dyn Staged>),
    /// A table without parts, which is kept waiting for the end of its rows.
    Waiting {
        end: oneshot::Sender<()>,
        outcome: BoxFuture<'static, Result<Receipt>>,
        keeps_rows: bool,
    },
}

impl TableWrite {
    async fn new(storage: Arc<dyn Storage>, mut insert: Insert) -> Result<Self> {
        if let Some(table) = Arc::clone(&storage).staging() {
            return table.stage(insert).await.map(Self::Parts);
        }
        let ((ready, is_ready), (end, has_ended)) = (oneshot::channel(), oneshot::channel());
        let wait = async move {
            _ = ready.send(());
            has_ended.await.map_err(|_| called_off())
        };
        insert.blocks =
            insert.blocks.chain(stream::once(wait).try_filter_map(|()| async { Ok(None) })).boxed();
        let keeps_rows = storage.definition().engine != EngineKind::Null;
        let outcome = spawn(storage.write(insert)).boxed();
        match is_ready.await {
            Ok(()) => Ok(Self::Waiting { end, outcome, keeps_rows }),
            Err(_) => Err(outcome.await.err().unwrap_or_else(called_off)),
        }
    }

    async fn commit(self) -> Result<Receipt> {
        match self {
            Self::Parts(staged) => Ok(staged.commit(&[]).await?.0),
            Self::Waiting { end, outcome, .. } => {
                _ = end.send(());
                outcome.await
            }
        }
    }
}

fn called_off() -> Error {
    error!(Aborted, "another table has refused the insert")
}

/// The writes of a table and, after it, of all the targets that its views lead to.
struct TableWrites(Vec<TableWrite>);

impl TableWrites {
    /// Streams `insert` to them all. If one refuses a row, none takes any.
    fn new(target: InsertTarget, insert: Insert) -> BoxFuture<'static, Result<Self>> {
        Box::pin(async move {
            let followers = target.followers(insert.depth).await?;
            Self::with(target.storage, insert, followers).await
        })
    }

    async fn with(storage: Arc<dyn Storage>, mut insert: Insert, followers: Vec<Follower>) -> Result<Self> {
        let (mut feeds, mut targets) = (vec![], vec![]);
        for Follower { name, target, transform } in followers {
            // `None` ends the rows.
            let (sender, receiver) = mpsc::channel::<Option<Block>>(2);
            let blocks = stream::try_unfold(receiver, async |mut receiver: mpsc::Receiver<Option<Block>>| {
                Ok(receiver.recv().await.ok_or_else(called_off)?.map(|block| (block, receiver)))
            });
            let own = Insert {
                depth: insert.depth + 1,
                pool: insert.pool.clone(),
                is_synced: insert.is_synced,
                ..Insert::from_blocks(blocks.boxed()).with_settings(insert.settings.without_deduplication())
            };
            feeds.push((name.clone(), transform, sender));
            // A task of its own, so that a chain of views does not deepen the stack.
            targets.push(spawn(
                Self::new(target, own).map_err(move |error| error.at(format_args!("view {name}"))),
            ));
        }
        if !feeds.is_empty() {
            let blocks = std::mem::replace(&mut insert.blocks, stream::empty().boxed());
            let completed = Insert::from_blocks(blocks)
                .completed(Arc::new(storage.definition().clone()), storage.environment().now());
            insert.blocks = feeding(gathered(completed, &insert.settings_in_pool()), feeds);
        }
        let (own, targets) = futures::join!(TableWrite::new(storage, insert), join_all(targets));
        let (mut writes, mut errors) = (Self(vec![]), vec![]);
        for outcome in [own.map(|own| Self(vec![own]))].into_iter().chain(targets) {
            outcome.map_or_else(|error| errors.push(error), |more| writes.0.extend(more.0));
        }
        match errors.into_iter().min_by_key(|error| error.kind() == ErrorKind::Aborted) {
            Some(cause) => {
                writes.discard().await;
                Err(cause)
            }
            None => Ok(writes),
        }
    }

    async fn discard(self) {
        for write in self.0 {
            if let TableWrite::Parts(staged) = write {
                staged.discard().await;
            }
        }
    }

    /// The first table that keeps rows decides the outcome. Those with parts then get theirs, whatever becomes of this process.
    async fn commit(mut self) -> Result<Receipt> {
        let mut own_rows = None;
        if matches!(self.0[0], TableWrite::Waiting { keeps_rows: true, .. }) {
            match self.0.remove(0).commit().await {
                Ok(rows) if !rows.is_duplicate => own_rows = Some(rows),
                failure => {
                    self.discard().await;
                    return failure;
                }
            }
        }
        let is_null = own_rows.is_none() && matches!(self.0[0], TableWrite::Waiting { .. });
        let (mut staged, mut waiting) = (vec![], vec![]);
        for (position, write) in self.0.into_iter().enumerate() {
            match write {
                TableWrite::Parts(parts) if !parts.is_empty() || (position == 0 && own_rows.is_none()) => {
                    staged.push(parts)
                }
                TableWrite::Parts(parts) => parts.discard().await,
                other => waiting.push(other),
            }
        }
        let lacking = |Receipt { rows, .. }, cause: Error| {
            error!(ViewFailed, "the table has its {rows} rows, but a view lacks them: {cause}")
        };
        let mut late = None;
        if let Some((first, others)) = staged.split_first() {
            let (rows, is_whole) = send(first.as_ref(), others).await.map_err(|error| match own_rows {
                Some(rows) => lacking(rows, error),
                None => error,
            })?;
            let concluded = join_all(others.iter().map(|other| other.conclude(is_whole))).await;
            match (rows.rows, is_whole) {
                (0, false) => return Ok(rows),
                (rows, false) => bail!(
                    ViewFailed,
                    "the table has the {rows} rows of the partitions that were no retry, and its views lack them"
                ),
                _ => late = concluded.into_iter().find_map(Result::err),
            }
            own_rows = own_rows.or((!is_null).then_some(rows));
        }
        let mut late = late.map(|cause| cause.advising("it gets them when it is next used"));
        for write in waiting {
            match (write.commit().await, own_rows) {
                (rows, None) => own_rows = Some(rows?),
                (outcome, _) => late = outcome.err().or(late),
            }
        }
        let rows = own_rows.unwrap_or_default();
        late.map_or(Ok(rows), |cause| Err(lacking(rows, cause)))
    }
}

/// Commits `first`, once the tables of `others` expect their parts. See [`Staged::commit`].
async fn send(first: &dyn Staged, others: &[Box<dyn Staged>]) -> Result<(Receipt, bool)> {
    let targets = others.iter().map(|other| other.table_id()).collect::<Result<Vec<_>>>()?;
    let outcome = match join_all(others.iter().map(|other| other.follow(first)))
        .await
        .into_iter()
        .find_map(Result::err)
    {
        None => first.commit(&targets).await,
        Some(cause) => {
            first.discard().await;
            // Whether a target expects parts makes no difference to the rows of any table.
            Err(if cause.kind() == ErrorKind::CommitUnknown {
                error!(Storage, "nothing was inserted: {cause}")
            } else {
                cause
            })
        }
    };
    if outcome.as_ref().is_err_and(|error| error.kind() != ErrorKind::CommitUnknown) {
        join_all(others.iter().map(|other| other.conclude(false))).await;
    }
    outcome
}

/// The rows of `blocks`. On their way, each view is sent what it makes of them.
fn feeding(
    blocks: BoxStream<'static, Result<Vec<RecordBatch>>>,
    feeds: Vec<(String, Transformation, mpsc::Sender<Option<Block>>)>,
) -> Blocks {
    let feeds = Arc::new(feeds);
    let feed = move |batches: Option<Vec<RecordBatch>>| {
        let feeds = Arc::clone(&feeds);
        async move {
            for (name, transform, sender) in feeds.iter() {
                let send = |block| sender.send(block).map_err(|_| called_off());
                let send = async {
                    let Some(batches) = batches.clone() else { return send(None).await };
                    transform(batches).await?.map_ok(Some).try_for_each(send).await
                };
                send.await.map_err(|error| error.at(format_args!("view {name}")))?;
            }
            Ok::<_, Error>(stream::iter(batches.unwrap_or_default()).map(Block::complete).map(Ok))
        }
    };
    blocks.map_ok(Some).chain(stream::iter([Ok(None)])).and_then(feed).try_flatten().boxed()
}
