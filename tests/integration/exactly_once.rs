//! Marks and tokens through a Buffer.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion_mergetree::{Buffer, BufferBuilder, ErrorKind, Insert, Log, Memory, MergeTree, Settings};
use object_store::memory::InMemory;

use crate::support::{context_with, database, pair_table, pairs, query, run, totals};

fn marked(writer: &str, sequence: u64) -> Insert {
    Insert::from(pairs([sequence as i64], 1)).with_mark(writer, sequence)
}

fn with_token(token: &str, key: i64) -> Insert {
    Insert::from(pairs([key], 1))
        .with_settings(Settings::default().with("insert_deduplication_token", token).unwrap())
}

fn before(table: Arc<dyn TableProvider>) -> BufferBuilder {
    Buffer::builder(table.schema()).destination(table)
}

async fn table() -> Arc<MergeTree> {
    pair_table()
        .setting("non_replicated_deduplication_window", 10)
        .open(Arc::new(InMemory::new()), "t")
        .await
        .unwrap()
}

#[tokio::test]
async fn marks_hold_in_the_buffer_across_a_flush_and_after_a_crash() {
    let table = table().await;
    let buffer = before(table.clone()).layers(3).rows(100..=100).build().await.unwrap();
    for (sequence, rows) in [(1, 1), (2, 1), (2, 0), (1, 0)] {
        assert_eq!(buffer.insert(marked("w", sequence)).await.unwrap(), rows);
    }
    assert_eq!(
        (buffer.last_sequence("w").await.unwrap(), table.last_sequence("w").await.unwrap()),
        (Some(2), None)
    );
    // One that is too large for a layer must not overtake those.
    buffer.insert(Insert::from(pairs(0..200, 1)).with_mark("w", 3)).await.unwrap();
    assert_eq!(totals(&table).await, "202 19903");
    assert!(buffer.insert_with_receipt(marked("w", 3)).await.unwrap().is_duplicate);
    buffer.insert(Insert::from(pairs([], 1)).with_mark("w", 4)).await.unwrap();
    buffer.insert(marked("w", 5)).await.unwrap();
    drop(buffer);

    let buffer = before(table.clone()).build().await.unwrap();
    assert_eq!(
        (buffer.last_sequence("w").await.unwrap(), buffer.last_sequence("other").await.unwrap()),
        (Some(4), None)
    );
}

#[tokio::test]
async fn two_buffers_with_the_same_inserts_deliver_each_once() {
    let store = Arc::new(InMemory::new());
    let open = async || {
        pair_table()
            .setting("non_replicated_deduplication_window", 10)
            .open(store.clone(), "t")
            .await
            .unwrap()
    };
    let (table, other) = (open().await, open().await);
    let buffers = [before(table.clone()).build().await.unwrap(), before(other).build().await.unwrap()];
    for (buffer, end) in buffers.iter().zip([2, 4]) {
        for sequence in 1..=end {
            buffer.insert(marked("w", sequence)).await.unwrap();
        }
        buffer.insert(with_token("a", 100)).await.unwrap();
        buffer.insert(pairs([1000], 1)).await.unwrap();
    }
    buffers[0].close().await.unwrap();
    buffers[1].close().await.unwrap();
    assert_eq!(totals(&table).await, "7 2110");
}

#[tokio::test]
async fn a_write_ahead_log_keeps_marks_and_tokens() {
    let (table, folder) = (table().await, tempfile::tempdir().unwrap());
    let build = async || loop {
        match before(table.clone()).write_ahead_log(folder.path()).build().await {
            Err(error) if error.kind() == ErrorKind::Aborted => tokio::task::yield_now().await,
            buffer => break buffer.unwrap(),
        }
    };
    let buffer = build().await;
    for insert in [marked("w", 1), marked("w", 2), with_token("a", 100)] {
        buffer.insert(insert).await.unwrap();
    }
    drop(buffer);

    let buffer = build().await;
    assert_eq!(buffer.last_sequence("w").await.unwrap(), Some(2));
    for (insert, rows) in [(with_token("a", 100), 0), (marked("w", 2), 0), (marked("w", 3), 1)] {
        assert_eq!(buffer.insert(insert).await.unwrap(), rows);
    }
    buffer.close().await.unwrap();
    assert_eq!((totals(&table).await.as_str(), table.last_sequence("w").await.unwrap()), ("4 106", Some(3)));
}

#[tokio::test]
async fn a_token_counts_wherever_it_comes_in() {
    let table = table().await;
    let last = before(table.clone()).build().await.unwrap();
    let first = before(last.clone()).build().await.unwrap();
    table.insert(with_token("a", 1)).await.unwrap();
    for (token, key, rows) in [("a", 1, 0), ("b", 2, 1), ("b", 2, 0), ("c", 4, 1)] {
        assert_eq!(first.insert(with_token(token, key)).await.unwrap(), rows, "{token}");
    }
    table.insert(with_token("c", 4)).await.unwrap();
    let context = context_with(&table);
    context.register_table("b", first.clone()).unwrap();
    assert_eq!(query(&context, "SELECT sum(k) FROM b").await, ["7"]);
    last.flush().await.unwrap();
    assert_eq!(table.insert(with_token("b", 2)).await.unwrap(), 0);
    first.insert(marked("w", 8)).await.unwrap();
    assert_eq!((totals(&table).await.as_str(), first.last_sequence("w").await.unwrap()), ("3 7", Some(8)));
}

#[tokio::test]
async fn a_log_keeps_marks_and_a_memory_table_cannot() {
    let log = Log::builder(pairs([], 0).schema()).open(Arc::new(InMemory::new()), "t").await.unwrap();
    let buffer = before(log.clone()).build().await.unwrap();
    buffer.insert(marked("w", 7)).await.unwrap();
    buffer.close().await.unwrap();
    assert_eq!(log.last_sequence("w").await.unwrap(), Some(7));

    let buffer = before(Memory::builder(log.schema()).build().unwrap()).build().await.unwrap();
    assert_eq!(buffer.insert(marked("w", 1)).await.unwrap_err().kind(), ErrorKind::Unsupported);
}

#[tokio::test]
async fn the_views_of_a_buffer_do_not_get_a_retry() {
    let database = database().await;
    let session = database.session();
    let script = "CREATE TABLE t (k Int64, v Int64) ORDER BY k;
        CREATE TABLE b AS t ENGINE = Buffer(default, t, 1, 99, 99, 99, 99, 9999, 9999);
        CREATE MATERIALIZED VIEW of_b ENGINE = Log AS SELECT k FROM b;
        CREATE MATERIALIZED VIEW of_t ENGINE = Log AS SELECT k FROM t";
    run(&session, script).await;
    for rows in [1, 0] {
        assert_eq!(database.insert("b", marked("w", 1)).await.unwrap(), rows);
    }
    assert_eq!(database.last_sequence("b", "w").await.unwrap(), Some(1));
    assert_eq!(
        run(&session, "OPTIMIZE TABLE b; SELECT count() FROM of_b; SELECT count() FROM of_t").await,
        "1\n1\n"
    );
}

#[tokio::test]
async fn a_flush_remembers_its_newest_tokens_each_with_its_own_partitions() {
    let builder = pair_table().partition_by("k % 2").setting("non_replicated_deduplication_window", 2);
    let table = builder.open(Arc::new(InMemory::new()), "t").await.unwrap();
    let buffer = before(table.clone()).build().await.unwrap();
    let insert = async |key: i64| buffer.insert(with_token(&key.to_string(), key)).await.unwrap();
    for key in 1..=7 {
        insert(key).await;
    }
    buffer.flush().await.unwrap();
    assert_eq!([insert(7).await, insert(6).await], [0, 0]);
    table.alter("DROP PARTITION 1").await.unwrap();
    assert_eq!([insert(7).await, insert(6).await], [1, 0]);
}
