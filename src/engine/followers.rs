//! Those who are given each insert into a table: its materialized views.

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::arrow::array::RecordBatch;
use futures::future::{BoxFuture, join_all};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;

use super::Storage;
use super::any::AnyTable;
use super::insert::{Insert, gathered};
use crate::environment::spawn;
use crate::error::{Error, Result, bail, error};
use crate::schema::{Block, Blocks};

pub(crate) trait Followers: Debug + Send + Sync {
    /// Those that there are now. `depth` views lie between the insert and the user's own.
    fn list(&self, depth: usize) -> BoxFuture<'_, Result<Vec<Follower>>>;
}

/// What a view makes of some inserted rows, which have all the stored columns.
pub(crate) type Transformation =
    Box<dyn Fn(Vec<RecordBatch>) -> BoxFuture<'static, Result<Blocks>> + Send + Sync>;

pub(crate) struct Follower {
    pub name: String,
    pub target: AnyTable,
    pub transform: Transformation,
}

/// `None` lets the target commit.
type Sender = mpsc::Sender<Option<Block>>;

/// Streams the insert to the table and to the views' targets, which commit only after the table has.
pub(super) fn insert(
    storage: Arc<dyn Storage>,
    insert: Insert,
    followers: Vec<Follower>,
) -> BoxFuture<'static, Result<u64>> {
    Box::pin(run(storage, insert, followers))
}

async fn run(storage: Arc<dyn Storage>, mut insert: Insert, followers: Vec<Follower>) -> Result<u64> {
    let (mut feeds, mut targets) = (vec![], vec![]);
    for Follower { name, target, transform } in followers {
        let (sender, receiver): (Sender, _) = mpsc::channel(2);
        let blocks =
            stream::try_unfold(receiver, async |mut receiver: mpsc::Receiver<Option<Block>>| match receiver
                .recv()
                .await
            {
                Some(block) => Ok(block.map(|block| (block, receiver))),
                None => bail!(Aborted, "its source took no rows"),
            });
        let own = Insert {
            depth: insert.depth + 1,
            pool: insert.pool.clone(),
            ..Insert::from_blocks(blocks.boxed())
        };
        let own = own.with_settings(insert.settings.without_deduplication());
        feeds.push((name.clone(), transform, sender));
        // A task of its own, so that a chain of views does not deepen the stack.
        targets.push(spawn(async move {
            target.insert(own).await.map_err(|error| error.at(format_args!("view {name}")))
        }));
    }
    let senders: Vec<Sender> = feeds.iter().map(|(.., sender)| sender.clone()).collect();
    let (feeds, blocks) = (Arc::new(feeds), std::mem::replace(&mut insert.blocks, stream::empty().boxed()));
    let completed = Insert::from_blocks(blocks)
        .completed(Arc::new(storage.definition().clone()), storage.environment().now());
    let fed = Arc::new(AtomicU64::new(0));
    let counted = Arc::clone(&fed);
    let feed = move |batches: Vec<RecordBatch>| {
        counted.fetch_add(batches.iter().map(|batch| batch.num_rows() as u64).sum(), Ordering::Relaxed);
        let feeds = Arc::clone(&feeds);
        async move {
            for (name, transform, sender) in feeds.iter() {
                let send = async {
                    transform(batches.clone())
                        .await?
                        .try_for_each(|block| sender.send(Some(block)).map(|_| Ok(())))
                        .await
                };
                send.await.map_err(|error| error.at(format_args!("view {name}")))?;
            }
            Ok::<_, Error>(stream::iter(batches).map(Block::complete).map(Ok))
        }
    };
    insert.blocks = gathered(completed, &insert.settings_in_pool()).and_then(feed).try_flatten().boxed();
    let source = async move {
        let rows = match storage.write(insert).await {
            Ok(rows @ 1..) if rows < fed.load(Ordering::Relaxed) => Err(error!(
                ViewFailed,
                "the table has the {rows} rows of the partitions that were no retry, and its views lack them"
            )),
            rows => rows,
        };
        for sender in senders.iter().filter(|_| matches!(rows, Ok(1..))) {
            _ = sender.send(None).await;
        }
        rows
    };
    match futures::join!(source, join_all(targets)) {
        (Ok(rows @ 1..), targets) => match targets.into_iter().find_map(Result::err) {
            Some(cause) => bail!(ViewFailed, "the table has its {rows} rows, but a view lacks them: {cause}"),
            None => Ok(rows),
        },
        (nothing, _) => nothing,
    }
}
