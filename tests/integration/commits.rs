//! Several writers, lost races and stores that fail.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use async_trait::async_trait;
use datafusion_mergetree::{Database, Environment, ErrorKind, Insert, LocalStore, MergeTree, Settings};
use futures::future::join_all;
use futures::stream::{self, BoxStream};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::*;

use crate::support::{
    TestClock, context_with, objects, pair_table, pairs, query, refusal, rewrite, run, totals,
};

/// Reports a failure for its next few puts of edits, with or without making them.
#[derive(Debug, Default)]
struct Unreliable {
    inner: InMemory,
    failures: AtomicUsize,
    takes_effect: bool,
    ignores_conditions: AtomicBool,
}

impl fmt::Display for Unreliable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Unreliable")
    }
}

#[async_trait]
impl ObjectStore for Unreliable {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let options =
            if self.ignores_conditions.load(Ordering::SeqCst) { PutOptions::default() } else { options };
        let is_edit = path.extension() == Some("edit");
        if !is_edit
            || self
                .failures
                .fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1))
                .is_err()
        {
            return self.inner.put_opts(path, payload, options).await;
        }
        if self.takes_effect {
            self.inner.put_opts(path, payload, options).await?;
        }
        Err(Error::Generic { store: "test", source: "timed out".into() })
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(path, options).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.inner.get_opts(path, options).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.inner.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}

#[tokio::test]
async fn an_unclear_put_is_settled_by_reading_it_back() {
    for takes_effect in [true, false] {
        let store = Arc::new(Unreliable { takes_effect, ..Unreliable::default() });
        let table = pair_table().open(store.clone(), "t").await.unwrap();
        store.failures.store(1, Ordering::SeqCst);
        table.insert(pairs(0..3, 0)).await.unwrap();
        assert_eq!(totals(&MergeTree::open(store, "t").await.unwrap()).await, "3 3");
    }
}

#[tokio::test]
async fn a_commit_that_may_yet_land_keeps_its_parts() {
    let store = Arc::new(Unreliable::default());
    let table = pair_table().open(store.clone(), "t").await.unwrap();
    store.failures.store(usize::MAX, Ordering::SeqCst);
    assert_eq!(table.insert(pairs(0..3, 0)).await.unwrap_err().kind(), ErrorKind::CommitUnknown);
    assert_eq!(objects(&*store, ".parquet").await.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_that_race_lose_and_double_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let store = Arc::new(LocalStore::new(folder.path()).unwrap());
    let write = |writer: i64| {
        let builder =
            pair_table().partition_by("k % 2").setting("fsync_after_insert", 0).open(store.clone(), "t");
        tokio::spawn(async move {
            let table = builder.await.unwrap();
            for insert in 0..30 {
                let first = (writer * 30 + insert) * 4;
                table.insert(pairs(first..first + 4, writer)).await.unwrap();
                if insert % 10 == 9 {
                    table.optimize().await.unwrap();
                }
                // Each insert has two partitions, and no snapshot shows only one of them.
                assert_eq!(
                    query(&context_with(&table), "SELECT sum(k % 2) * 2 - count(*) FROM t").await,
                    ["0"]
                );
            }
            table.close().await.unwrap();
        })
    };
    join_all((0..3).map(write)).await.into_iter().for_each(Result::unwrap);
    let table = MergeTree::open(store.clone(), "t").await.unwrap();
    assert_eq!(query(&context_with(&table), "SELECT count(*), count(DISTINCT k) FROM t").await, ["360 360"]);
    assert!(!objects(&*store, ".checkpoint").await.is_empty());
}

#[tokio::test]
async fn an_insert_that_fails_late_leaves_no_row_and_no_object() {
    let store = Arc::new(InMemory::new());
    let table = pair_table().open(store.clone(), "t").await.unwrap();
    let batches =
        (0..5).map(|n| if n < 4 { Ok(pairs(0..10, n)) } else { Err(std::io::Error::other("cable cut")) });
    let settings = Settings::default()
        .with("min_insert_block_size_rows", 10)
        .unwrap()
        .with("max_insert_threads", 1)
        .unwrap();
    let error =
        table.insert(Insert::from_stream(stream::iter(batches)).with_settings(settings)).await.unwrap_err();
    assert!(error.to_string().contains("cable cut"));
    assert_eq!(totals(&table).await, "0 NULL");
    assert!(objects(&*store, "").await.iter().all(|path| path.contains("/log/")));
}

#[tokio::test]
async fn a_marked_insert_counts_once() {
    let store = Arc::new(InMemory::new());
    let (a, b) =
        (pair_table().open(store.clone(), "t").await.unwrap(), MergeTree::open(store, "t").await.unwrap());
    let marked = |sequence| Insert::from(pairs(0..2, 0)).with_mark("feed", sequence);
    assert_eq!(a.insert(marked(5)).await.unwrap(), 2);
    assert_eq!(
        [
            b.insert(marked(5)).await.unwrap(),
            b.insert(marked(4)).await.unwrap(),
            b.insert(marked(6)).await.unwrap()
        ],
        [0, 0, 2]
    );
    assert_eq!(
        (a.last_sequence("feed").await.unwrap(), a.last_sequence("other").await.unwrap()),
        (Some(6), None)
    );
    assert_eq!(totals(&a).await, "4 2");
}

#[tokio::test]
async fn others_commits_show_within_the_refresh_interval() {
    let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
    let open = || {
        pair_table()
            .setting("refresh_parts_interval", 10)
            .environment(clock.environment())
            .open(store.clone(), "t")
    };
    let (writer, reader) = (open().await.unwrap(), open().await.unwrap());
    writer.insert(pairs([4], 0)).await.unwrap();
    assert_eq!([totals(&writer).await, totals(&reader).await], ["1 4", "0 NULL"]);
    clock.advance(10);
    assert_eq!(totals(&reader).await, "1 4");
}

#[tokio::test]
async fn a_stalled_writer_does_not_reuse_a_trimmed_number() {
    let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
    let open = || pair_table().environment(clock.environment()).open(store.clone(), "t");
    let (stalled, busy) = (open().await.unwrap(), open().await.unwrap());
    for key in 0..70 {
        busy.insert(pairs([key], 0)).await.unwrap();
    }
    clock.advance(86_400);
    busy.collect_garbage().await.unwrap();
    assert!(objects(&*store, ".edit").await.len() < 10);
    stalled.insert(pairs([1000], 0)).await.unwrap();
    assert_eq!(totals(&open().await.unwrap()).await, "71 3415");
}

#[tokio::test]
async fn a_handle_on_a_dropped_table_cannot_insert() {
    let store = Arc::new(InMemory::new());
    let open = || Database::builder().environment(Environment::default()).open_in(store.clone(), "db");
    let (a, b) = (open().await.unwrap(), open().await.unwrap());
    run(&a.session(), "CREATE TABLE t (k Int64, v Int64) ORDER BY k; INSERT INTO t VALUES (1, 1)").await;
    let held = b.merge_tree("t").await.unwrap();
    assert!(refusal(&b.session(), "CREATE TABLE t (k UInt8)").await.contains("TABLE_ALREADY_EXISTS"));
    run(&a.session(), "DROP TABLE t SYNC").await;
    assert_eq!(held.insert(pairs([2], 2)).await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(objects(&*store, ".parquet").await, [""; 0]);
}

#[tokio::test]
async fn a_failed_create_as_select_leaves_the_old_table() {
    let session = crate::support::session().await;
    run(&session, "CREATE TABLE t AS SELECT 1 AS n").await;
    refusal(&session, "CREATE OR REPLACE TABLE t AS SELECT intDiv(1, number) AS n FROM numbers(3)").await;
    assert_eq!(run(&session, "SELECT * FROM t").await, "1\n");
}

#[tokio::test]
async fn a_store_that_ignores_conditional_puts_is_refused_for_a_table_that_exists() {
    let store = Arc::new(Unreliable::default());
    pair_table().open(store.clone(), "t").await.unwrap();
    store.ignores_conditions.store(true, Ordering::SeqCst);
    let table = MergeTree::open(store.clone(), "t").await.unwrap();
    assert!(table.insert(pairs([1], 0)).await.unwrap_err().to_string().contains("ignores conditional puts"));
    assert_eq!(objects(&*store, ".edit").await.len(), 1);
}

#[tokio::test]
async fn a_long_log_opens_whatever_its_hint_says() {
    let folder = tempfile::tempdir().unwrap();
    let store = Arc::new(LocalStore::new(folder.path()).unwrap());
    let table = pair_table().setting("fsync_after_insert", 0).open(store.clone(), "t").await.unwrap();
    for sequence in 0..1100 {
        let rows = Vec::from_iter((sequence % 100 == 99).then(|| pairs([sequence], 0)));
        table.insert(Insert::from(rows).with_mark("feed", sequence as u64)).await.unwrap();
    }
    table.close().await.unwrap();
    assert_eq!(objects(&*store, "recent").await, ["t/log/recent"]);
    let check =
        async || assert_eq!(totals(&MergeTree::open(store.clone(), "t").await.unwrap()).await, "11 6589");
    check().await;
    for number in [0, 1, 500, 1095, 99_999] {
        rewrite(&*store, "t/log/recent", 1, |hint| *hint = number.into()).await;
        check().await;
    }
    std::fs::write(folder.path().join("t/log/recent"), "damaged").unwrap();
    check().await;
}

#[tokio::test]
async fn torn_parts_are_found_among_many_that_were_not_synced() {
    let folder = tempfile::tempdir().unwrap();
    let store = Arc::new(LocalStore::new(folder.path()).unwrap());
    let builder = pair_table().partition_by("k").setting("fsync_after_insert", 0);
    let table = builder.open(store.clone(), "t").await.unwrap();
    table.insert(pairs(0..80, 0)).await.unwrap();
    table.close().await.unwrap();
    let files = objects(&*store, ".parquet").await;
    std::fs::write(folder.path().join(&files[0]), "PAR1").unwrap();
    std::fs::remove_file(folder.path().join(&files[79])).unwrap();
    let table = MergeTree::open(store, "t").await.unwrap();
    assert_eq!(query(&context_with(&table), "SELECT count(DISTINCT k) FROM t").await, ["78"]);
}
