//! The Buffer engine: its limits, and that no row is missed or doubled.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::prelude::SessionContext;
use datafusion_mergetree::{Buffer, BufferBuilder, Database, ErrorKind, Memory};
use futures::future::join_all;
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;

use crate::support::{TestClock, database, objects, pair_table, pairs, query, refusal, run, session, totals};

const NEVER: Duration = Duration::from_secs(1 << 30);

fn patient() -> BufferBuilder {
    Buffer::builder(pairs([], 0).schema()).time(NEVER..=NEVER)
}

async fn of(table: Arc<dyn TableProvider>, sql: &str) -> String {
    let context = SessionContext::new();
    context.register_table("t", table).unwrap();
    query(&context, sql).await.concat()
}

#[tokio::test]
async fn more_held_rows_than_a_narrow_dictionary_takes_can_be_read() {
    let of = DataType::Dictionary(Box::new(DataType::Int8), Box::new(DataType::Int64));
    let buffer = Buffer::builder(Schema::new(vec![Field::new("k", of, false)])).build().await.unwrap();
    buffer.insert(pairs(0..300, 0).project(&[0]).unwrap()).await.unwrap();
    let context = SessionContext::new();
    context.register_table("t", buffer).unwrap();
    assert_eq!(query(&context, "SELECT k FROM t").await.len(), 300);
}

#[tokio::test]
async fn each_time_limit_runs_from_the_first_insert() {
    let ten = Duration::from_secs(10);
    for (builder, flushes) in [
        (patient().time(NEVER..=ten), true),
        (patient().time(ten..=NEVER).rows(1..=100).bytes(1..=1000), true),
        (patient().time(ten..=NEVER).rows(5..=100).bytes(1..=1000), false),
        (patient().time(ten..=NEVER).rows(1..=100).bytes(500..=1000), false),
        (patient().flush_after(ten, 0, 0), true),
    ] {
        let clock = Arc::new(TestClock::default());
        let buffer = builder.environment(clock.environment()).build().await.unwrap();
        let mut held = vec![];
        for (seconds, inserts) in [(500, true), (6, true), (4, false), (1, false)] {
            clock.advance(seconds);
            if inserts {
                buffer.insert(pairs([1], 0)).await.unwrap();
            }
            buffer.flush_due().await.unwrap();
            held.push(buffer.buffered_rows());
        }
        assert_eq!(held, [1, 2, 2, if flushes { 0 } else { 2 }]);
    }
}

#[tokio::test]
async fn a_flush_limit_is_met_in_the_background() {
    let table = pair_table().open(Arc::new(InMemory::new()), "t").await.unwrap();
    let buffer =
        patient().flush_after(Duration::ZERO, 300, 0).destination(table.clone()).build().await.unwrap();
    for key in 0..301 {
        buffer.insert(pairs([key], 0)).await.unwrap();
    }
    while buffer.buffered_rows() > 0 {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    assert_eq!((totals(&table).await.as_str(), table.parts().await.unwrap().len()), ("301 45150", 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn readers_see_each_row_once_amid_writers_and_flushes() {
    let schema = pairs([], 0).schema();
    let destinations: [Arc<dyn TableProvider>; 3] = [
        pair_table().open(Arc::new(InMemory::new()), "t").await.unwrap(),
        Memory::builder(schema.clone()).build().unwrap(),
        Arc::new(MemTable::try_new(schema, vec![vec![]]).unwrap()),
    ];
    for destination in destinations {
        let buffer = patient().layers(2).rows(7..=7).destination(destination.clone()).build().await.unwrap();
        let acknowledged = Arc::new(AtomicI64::new(0));
        let write = |writer: i64| {
            let (buffer, acknowledged) = (buffer.clone(), acknowledged.clone());
            tokio::spawn(async move {
                for key in writer * 100..(writer + 1) * 100 {
                    buffer.insert(pairs([key], writer)).await.unwrap();
                    acknowledged.fetch_add(1, Ordering::SeqCst);
                    tokio::time::sleep(Duration::from_millis(1)).await;
                    if key % 30 == 0 {
                        buffer.flush().await.unwrap();
                    }
                }
            })
        };
        let writers: Vec<_> = (0..3).map(write).collect();
        while !writers.iter().all(|writer| writer.is_finished()) {
            let before = acknowledged.load(Ordering::SeqCst);
            let sql = format!("SELECT count(*) = count(DISTINCT k), count(*) >= {before} FROM t WHERE v < 9");
            assert_eq!(of(buffer.clone(), &sql).await, "true true");
        }
        join_all(writers).await.into_iter().for_each(Result::unwrap);
        buffer.close().await.unwrap();
        assert_eq!(of(destination, "SELECT count(*), count(DISTINCT k) FROM t").await, "300 300");
        assert_eq!(buffer.insert(pairs([1], 1)).await.unwrap_err().kind(), ErrorKind::Aborted);
    }
}

#[tokio::test]
async fn a_full_buffer_that_cannot_flush_holds_writers_back_and_keeps_its_rows() {
    let session = session().await;
    run(&session, "CREATE TABLE b (n UInt8) ENGINE = Buffer(default, t, 1, 999, 999, 9, 2, 999, 999); INSERT INTO b VALUES (1), (2)").await;
    assert!(refusal(&session, "INSERT INTO b VALUES (3)").await.contains("full"));
    assert!(refusal(&session, "DROP TABLE b").await.contains("keeps its rows"));
    assert_eq!(
        run(
            &session,
            "CREATE TABLE t (n UInt8); INSERT INTO b VALUES (4); DROP TABLE b; SELECT sum(n) FROM t"
        )
        .await,
        "7\n"
    );
    run(&session, "CREATE TABLE c (n UInt8) ENGINE = Buffer(default, c, 1, 9, 9, 9, 9, 9, 9)").await;
    assert!(refusal(&session, "SELECT * FROM c").await.contains("circle"));
}

#[tokio::test]
async fn a_log_that_outlives_its_flush_delivers_nothing_twice() {
    let (folder, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let table = pair_table().open(Arc::new(InMemory::new()), "t").await.unwrap();
    let open = |folder| patient().layers(2).destination(table.clone()).write_ahead_log(folder).build();
    let first = open(folder.path()).await.unwrap();
    assert!(open(folder.path()).await.unwrap_err().to_string().contains("another process"));
    for key in 1..=5 {
        first.insert(pairs([key], 0)).await.unwrap();
    }
    // The log as a crash just after the flush would leave it.
    for file in std::fs::read_dir(folder.path()).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    first.close().await.unwrap();
    let second = open(copy.path()).await.unwrap();
    assert_eq!(of(second.clone(), "SELECT count(*) FROM t").await, "5");
    second.close().await.unwrap();
    assert_eq!(totals(&table).await, "5 15");
    assert_eq!([&folder, &copy].map(|folder| std::fs::read_dir(folder).unwrap().count()), [1, 1]);
}

#[tokio::test]
async fn concurrent_asynchronous_inserts_share_a_part() {
    let database = database().await;
    let session = database.session();
    run(&session, "CREATE TABLE t (n UInt8, m MATERIALIZED n * 2) ORDER BY n; SET async_insert = 1, async_insert_busy_timeout_ms = 150").await;
    let inserts: Vec<_> = (0..10).map(|n| format!("INSERT INTO t VALUES ({n})")).collect();
    join_all(inserts.iter().map(|insert| run(&session, insert))).await;
    assert_eq!(run(&session, "SELECT sum(m), max(_block_number) < 5 FROM t").await, "90\t1\n");
    run(&session, "INSERT INTO t SETTINGS wait_for_async_insert = 0 VALUES (10)").await;
    database.close().await.unwrap();
    assert_eq!(run(&session, "SELECT count() FROM t").await, "11\n");
}

const NEVER_FLUSHES: &str = "1, 99999, 99999, 9999, 9999, 999999, 999999";

#[tokio::test]
async fn a_row_that_the_destination_would_refuse_is_refused_at_the_insert() {
    let session = session().await;
    for (table, bad, cause) in [
        ("(n Int64, CONSTRAINT small CHECK n < 5) ORDER BY n", 7, "small"),
        ("(n Int8) ENGINE = CollapsingMergeTree(n) ORDER BY tuple()", 0, "1 or -1"),
        ("(n UInt8) ENGINE = Memory", 300, "300"),
    ] {
        run(&session, &format!("CREATE TABLE t {table}; CREATE TABLE b (n Int64) ENGINE = Buffer(default, t, {NEVER_FLUSHES}); INSERT INTO b VALUES (1)")).await;
        let error = refusal(&session, &format!("INSERT INTO b VALUES (1), ({bad})")).await;
        assert!(error.contains(cause), "{error}");
        assert_eq!(run(&session, "DROP TABLE b; SELECT n FROM t; DROP TABLE t").await, "1\n");
    }
}

#[tokio::test]
async fn rows_that_are_refused_later_are_set_aside_and_the_rest_go_on() {
    let folder = tempfile::tempdir().unwrap();
    let script = format!(
        "CREATE TABLE b (n Int64, s String) ENGINE = Buffer(default, t, {NEVER_FLUSHES}) SETTINGS durable = 1;
        INSERT INTO b VALUES (1, 'a'), (300, 'it''s'), (2, 'b'); INSERT INTO b VALUES (9, 'c'), (3, 'd');
        CREATE TABLE t (n UInt8, s String) ORDER BY n; CREATE TABLE u (n UInt8, CONSTRAINT small CHECK n < 5) ORDER BY n;
        CREATE MATERIALIZED VIEW feed TO u AS SELECT n FROM t"
    );
    let database = Database::open(folder.path()).await.unwrap();
    run(&database.session(), &script).await;
    database.close().await.unwrap();
    let session = Database::open(folder.path()).await.unwrap().session();
    assert_eq!(run(&session, "SELECT sum(n) FROM b; SELECT sum(n) FROM u").await, "6\n6\n");
    let rejected =
        "SELECT columns, row, error LIKE '%view%small%' FROM b_rejected_rows ORDER BY row FORMAT TSVRaw";
    assert_eq!(run(&session, rejected).await, "(n, s)\t(300, 'it\\'s')\t0\n(n, s)\t(9, 'c')\t1\n");
}

#[tokio::test]
async fn a_buffer_of_its_own_tells_of_its_rejected_rows() {
    let table =
        pair_table().partition_by("intDiv(10, k)").open(Arc::new(InMemory::new()), "t").await.unwrap();
    let buffer = patient().destination(table.clone()).build().await.unwrap();
    buffer.insert(pairs(-1..3, 0)).await.unwrap();
    assert!(buffer.close().await.unwrap_err().to_string().contains("rejected_rows"));
    assert_eq!(totals(&table).await, "3 2");
    assert_eq!(of(buffer.rejected_rows().await.unwrap(), "SELECT \"row\" FROM t").await, "(0, 0)");
}

#[tokio::test]
async fn the_marks_of_buffers_that_have_ended_go() {
    let (store, clock, folder) =
        (Arc::new(InMemory::new()), Arc::new(TestClock::default()), tempfile::tempdir().unwrap());
    let table = pair_table().environment(clock.environment()).open(store.clone(), "t").await.unwrap();
    let marks = async || {
        for _ in 0..2 {
            clock.advance(10 * 24 * 3600);
            table.collect_garbage().await.unwrap();
        }
        let checkpoint = objects(&*store, ".checkpoint").await.pop().unwrap();
        let bytes = store.get(&checkpoint.into()).await.unwrap().bytes().await.unwrap();
        let state: serde_json::Value =
            serde_json::from_slice(&bytes[bytes.iter().position(|byte| *byte == b'\n').unwrap()..]).unwrap();
        state["state"]["writers"].as_object().unwrap().len()
    };
    let durable = patient().destination(table.clone()).write_ahead_log(folder.path()).build().await.unwrap();
    for buffer in [&durable, &patient().destination(table.clone()).build().await.unwrap()] {
        buffer.insert(pairs([1], 0)).await.unwrap();
        buffer.flush().await.unwrap();
    }
    assert_eq!(marks().await, 1);
    durable.close().await.unwrap();
    assert_eq!(marks().await, 0);
}
