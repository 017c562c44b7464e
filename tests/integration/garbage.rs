//! What is collected, when, and what never is.

use std::sync::Arc;

use datafusion_mergetree::{Database, Error, ErrorKind, Insert, MergeTree, Result, Settings};
use futures::channel::mpsc;
use futures::{SinkExt, StreamExt};
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;

use crate::support::{TestClock, context_with, lines, objects, pair_table, pairs, run, totals};

const HOUR: u64 = 3600;

/// Two handles on one table, as two processes would have.
async fn two_handles() -> (Arc<InMemory>, Arc<TestClock>, [Arc<MergeTree>; 2]) {
    let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
    let open = || pair_table().environment(clock.environment()).open(store.clone(), "t");
    let handles = [open().await.unwrap(), open().await.unwrap()];
    (store, clock, handles)
}

#[tokio::test]
async fn replaced_parts_wait_from_their_removal_and_for_local_queries() {
    let (store, clock, [table, other]) = two_handles().await;
    for key in [1, 2] {
        table.insert(pairs([key], 0)).await.unwrap();
    }
    clock.advance(HOUR);
    let plan = async |table| {
        context_with(table).sql("SELECT sum(k) FROM t").await.unwrap().create_physical_plan().await.unwrap()
    };
    let finish = |plan| datafusion::physical_plan::collect(plan, Default::default());
    let (local, remote) = (plan(&table).await, plan(&other).await);
    table.optimize().await.unwrap();
    let parts_after = async |seconds| {
        clock.advance(seconds);
        table.collect_garbage().await.unwrap();
        objects(&*store, ".parquet").await.len()
    };
    assert_eq!(parts_after(481).await, 3);
    assert_eq!(lines(&finish(local).await.unwrap()), ["3"]);
    assert_eq!(parts_after(0).await, 1);
    assert!(finish(remote).await.unwrap_err().to_string().contains("old_parts_lifetime"));
    assert_eq!(totals(&other).await, "2 3");

    table.delete_all().await.unwrap();
    assert_eq!([parts_after(479).await, parts_after(1).await], [1, 0]);
}

type Feed = mpsc::Sender<datafusion::arrow::array::RecordBatch>;

/// An insert that has written a part and waits for more rows.
async fn slow_insert(
    table: &Arc<MergeTree>,
    store: &InMemory,
) -> (Feed, tokio::task::JoinHandle<Result<u64>>) {
    let (mut feed, batches) = mpsc::channel(0);
    let settings = Settings::default().with("min_insert_block_size_rows", 1).unwrap();
    let (table, insert) =
        (table.clone(), Insert::from_stream(batches.map(Ok::<_, Error>)).with_settings(settings));
    let task = tokio::spawn(async move { table.insert(insert).await });
    write_one(&mut feed, store).await;
    (feed, task)
}

async fn write_one(feed: &mut Feed, store: &InMemory) {
    let before = objects(store, ".parquet").await.len();
    feed.send(pairs([1], 0)).await.unwrap();
    while objects(store, ".parquet").await.len() == before {
        tokio::task::yield_now().await;
    }
}

#[tokio::test]
async fn a_long_insert_keeps_its_objects_by_its_lease() {
    let (store, clock, [table, collector]) = two_handles().await;
    let (mut feed, insert) = slow_insert(&table, &store).await;
    for _ in 0..5 {
        clock.advance(4 * HOUR);
        collector.collect_garbage().await.unwrap();
        write_one(&mut feed, &store).await;
    }
    drop(feed);
    assert_eq!(insert.await.unwrap().unwrap(), 6);
    assert_eq!(totals(&collector).await, "6 6");
}

#[tokio::test]
async fn a_stalled_insert_is_collected_and_then_cannot_commit() {
    let (store, clock, [table, collector]) = two_handles().await;
    let (feed, insert) = slow_insert(&table, &store).await;
    store.put(&"t/data/notes.txt".into(), "not ours".into()).await.unwrap();
    clock.advance(10 * HOUR);
    collector.collect_garbage().await.unwrap();
    assert_eq!(objects(&*store, ".parquet").await, [""; 0]);
    assert_eq!(objects(&*store, ".txt").await.len(), 1);
    drop(feed);
    assert_eq!(insert.await.unwrap().unwrap_err().kind(), ErrorKind::Aborted);
    assert_eq!(totals(&collector).await, "0 NULL");
}

#[tokio::test]
async fn an_old_table_keeps_its_log_for_a_while_after_its_drop() {
    let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
    let open = || Database::builder().environment(clock.environment()).open_in(store.clone(), "db");
    let (dropper, holder) = (open().await.unwrap(), open().await.unwrap());
    run(&dropper.session(), "CREATE TABLE t (k Int64, v Int64)").await;
    clock.advance(240 * HOUR);
    let held = holder.merge_tree("t").await.unwrap();
    run(&dropper.session(), "DROP TABLE t SYNC").await;
    dropper.close().await.unwrap();
    assert_eq!(held.insert(pairs([1], 1)).await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn dropped_tables_go_after_a_delay_and_detached_ones_never() {
    let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
    let database =
        Database::builder().environment(clock.environment()).open_in(store.clone(), "db").await.unwrap();
    let script =
        "CREATE TABLE gone AS SELECT 1; CREATE TABLE kept AS SELECT 2; DROP TABLE gone; DETACH TABLE kept";
    run(&database.session(), script).await;
    for (seconds, parts, logs) in [(0, 2, 2), (480, 1, 2), (240 * HOUR, 1, 1)] {
        clock.advance(seconds);
        database.close().await.unwrap();
        assert_eq!(objects(&*store, ".parquet").await.len(), parts);
        assert_eq!(
            objects(&*store, "log/00000000000000000001.edit")
                .await
                .iter()
                .filter(|path| path.contains("tables"))
                .count(),
            logs
        );
    }
    assert_eq!(run(&database.session(), "ATTACH TABLE kept; SELECT * FROM kept").await, "2\n");
}

#[tokio::test]
async fn the_blocks_of_a_collected_part_leave_the_cache() {
    let clock = Arc::new(TestClock::default());
    let environment = clock.environment();
    let table =
        pair_table().environment(environment.clone()).open(Arc::new(InMemory::new()), "t").await.unwrap();
    table.insert(pairs(0..9, 0)).await.unwrap();
    assert_eq!(totals(&table).await, "9 36");
    table.delete_all().await.unwrap();
    assert!(environment.cached_bytes() > 0);
    clock.advance(600);
    table.collect_garbage().await.unwrap();
    assert_eq!(environment.cached_bytes(), 0);
}
