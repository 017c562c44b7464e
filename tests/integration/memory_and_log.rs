//! The Memory, Log and Null engines from Rust, and the columns that `ALTER` adds.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Int64Type;
use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryPool};
use datafusion::prelude::SessionContext;
use datafusion_mergetree::{Database, Environment, ErrorKind, Log, Memory, MergeTree, Null};
use object_store::memory::InMemory;

use crate::support::{lines, objects, pairs, query, refusal, run, session};

#[tokio::test]
async fn memory_shares_whole_batches_and_copies_small_slices() {
    let (rows, context) = (pairs(0..100_000, 1), SessionContext::new());
    let table = Memory::builder(rows.schema()).build().unwrap();
    table.insert(rows.slice(5, 10)).await.unwrap();
    assert!((160..400).contains(&table.total_bytes()), "{}", table.total_bytes());
    table.delete_all().await.unwrap();
    table.insert(rows.clone()).await.unwrap();
    let read = context.read_table(table).unwrap().collect().await.unwrap();
    let address = |batch: &datafusion::arrow::array::RecordBatch| {
        batch.column(0).as_primitive::<Int64Type>().values().as_ptr()
    };
    assert!(read.iter().any(|batch| address(batch) == address(&rows)));
}

#[tokio::test]
async fn a_full_pool_is_an_error_that_adds_nothing() {
    let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(40_000));
    let table = Memory::builder(pairs([], 0).schema()).memory_pool(pool.clone()).build().unwrap();
    table.insert(pairs(0..1000, 0)).await.unwrap();
    assert_eq!(
        table.insert(vec![pairs(0..1000, 1), pairs(0..1000, 2)]).await.unwrap_err().kind(),
        ErrorKind::Limit
    );
    assert_eq!((table.total_rows(), pool.reserved() as u64), (1000, table.total_bytes()));
    table.delete_all().await.unwrap();
    assert_eq!(pool.reserved(), 0);

    let database = Database::builder().environment(Environment::default().with_memory_limit(12 << 20));
    let (session, insert) =
        (database.temporary().await.unwrap().session(), "INSERT INTO m SELECT * FROM numbers(1000000)");
    run(&session, &format!("CREATE TABLE m (n UInt64) ENGINE = Memory; {insert}")).await;
    assert!(refusal(&session, insert).await.contains("Memory table"));
}

#[tokio::test]
async fn a_failed_mutation_changes_nothing_and_a_reused_name_starts_empty() {
    let session = session().await;
    run(&session, "CREATE TABLE m (n UInt8, s String, d MATERIALIZED n * 2) ENGINE = Memory; INSERT INTO m VALUES (4, 'a'); INSERT INTO m VALUES (0, 'b')").await;
    refusal(&session, "ALTER TABLE m UPDATE n = intDiv(12, n) WHERE 1").await;
    let script = "ALTER TABLE m UPDATE n = intDiv(12, n) WHERE n != 0; ALTER TABLE m DROP COLUMN s, ADD COLUMN s String; SELECT n, d, s FROM m";
    assert_eq!(run(&session, script).await, "3\t6\t\n0\t0\t\n");
}

#[tokio::test]
async fn a_table_can_be_handed_to_one_query() {
    let (session, table) = (session().await, Memory::builder(pairs([], 0).schema()).build().unwrap());
    table.insert(pairs([2, 7], 0)).await.unwrap();
    let sql = "SELECT number FROM numbers(5) WHERE number IN (SELECT k FROM wanted)";
    assert_eq!(
        lines(&session.sql_with(sql, [("wanted", table)]).await.unwrap().collect().await.unwrap()),
        ["2"]
    );
    assert!(refusal(&session, sql).await.contains("UNKNOWN_TABLE"));
}

#[tokio::test]
async fn a_log_joins_its_small_inserts_in_order() {
    let store = Arc::new(InMemory::new());
    let builder = Log::builder(pairs([], 0).schema()).setting("old_parts_lifetime", 0);
    let log = builder.open(store.clone(), "log").await.unwrap();
    for key in (0..40).rev() {
        log.insert(pairs([key], 0)).await.unwrap();
    }
    log.close().await.unwrap();
    assert!(objects(&*store, ".parquet").await.len() < 5);
    let context = SessionContext::new();
    context.register_table("log", Log::open(store.clone(), "log").await.unwrap()).unwrap();
    context.register_table("void", Null::new(pairs([], 0).schema()).unwrap()).unwrap();
    assert_eq!(
        query(&context, "SELECT k FROM log").await,
        (0..40).rev().map(|key| key.to_string()).collect::<Vec<_>>()
    );
    assert_eq!(query(&context, "INSERT INTO void SELECT * FROM log").await, ["40"]);
    assert_eq!(query(&context, "SELECT count(*) FROM void").await, ["0"]);
    assert!(MergeTree::open(store, "log").await.unwrap_err().to_string().contains("is a Log"));
}

#[tokio::test]
async fn old_parts_show_an_added_column_through_filters_and_merges() {
    let session = session().await;
    let script = "CREATE TABLE t (k UInt8) ORDER BY k; INSERT INTO t VALUES (1); ALTER TABLE t ADD COLUMN a Array(String) DEFAULT ['x'], ADD COLUMN n UInt8 DEFAULT 7;
        INSERT INTO t VALUES (2, [], 9); SELECT min(n) FROM t; SELECT * FROM t WHERE n = 7; OPTIMIZE TABLE t; SELECT * FROM t";
    assert_eq!(run(&session, script).await, "7\n1\t['x']\t7\n1\t['x']\t7\n2\t[]\t9\n");
    assert_eq!(
        run(&session, "ALTER TABLE t ADD COLUMN m UInt8 DEFAULT k + n; SELECT m FROM t").await,
        "8\n11\n"
    );
}
