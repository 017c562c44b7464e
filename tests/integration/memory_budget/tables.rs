//! Caches, inserts, merges and scans under a budget.

use std::sync::Arc;

use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_mergetree::{Buffer, Environment, ErrorKind, Memory};
use futures::TryStreamExt;
use futures::future::try_join_all;
use object_store::memory::InMemory;

use super::{MIB, limited, until, until_only_caches_hold_memory};
use crate::support::{pair_table, pairs, run, session, totals, try_run};

#[tokio::test(flavor = "multi_thread")]
async fn the_cache_gives_way_to_a_query_but_not_to_its_settings() {
    let (environment, session) = limited(16 * MIB).await;
    let scan = "SELECT sum(k) FROM t";
    run(&session, &format!("CREATE TABLE t ORDER BY k AS SELECT number AS k FROM numbers(300000); {scan}"))
        .await;
    let full = environment.memory_usage();
    assert!(full.limit == 16 * MIB && full.cache > 2 * MIB && full.metadata > 0, "{full:?}");
    run(&session, "SELECT 1 SETTINGS max_memory_usage = 1000").await;
    assert_eq!(environment.memory_usage().cache, full.cache);

    let with_set = session.sql("SELECT 1 IN (SELECT number FROM numbers(60000))").await.unwrap();
    let short = environment.memory_usage();
    assert!(short.queries > 8 * MIB && short.cache < MIB && short.total() < short.limit, "{short:?}");
    drop(with_set);
    until_only_caches_hold_memory(&environment).await;
    run(&session, scan).await;
    assert_eq!(environment.memory_usage().cache, full.cache);
}

#[tokio::test(flavor = "multi_thread")]
async fn marks_and_masks_are_bounded_and_read_again_and_leave_with_their_parts() {
    let (environment, session) = limited(2 * MIB).await;
    let script = "CREATE TABLE t (k UInt64) PARTITION BY k % 10 ORDER BY k SETTINGS index_granularity = 4;
        INSERT INTO t SELECT number FROM numbers(20000); DELETE FROM t WHERE k % 7 = 0";
    run(&session, script).await;
    for _ in 0..2 {
        assert_eq!(run(&session, "SELECT count(), max(k) FROM t WHERE k < 7000").await, "6000\t6999\n");
        let usage = environment.memory_usage();
        assert!(usage.metadata > 0 && usage.metadata <= usage.limit / 16, "{usage:?}");
    }

    let environment = Environment::default().with_background_merges(0);
    let table =
        pair_table().environment(environment.clone()).open(Arc::new(InMemory::new()), "t").await.unwrap();
    table.insert(pairs(0..10, 0)).await.unwrap();
    assert!(environment.memory_usage().metadata > 0);
    drop(table);
    until(&environment, |usage| usage.metadata == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn inserts_take_turns_and_cut_large_batches() {
    let environment = Environment::default().with_memory_limit(16 * MIB).with_background_merges(0);
    let table =
        pair_table().environment(environment.clone()).open(Arc::new(InMemory::new()), "t").await.unwrap();
    try_join_all((0..4).map(|value| table.insert(pairs(0..150_000, value)))).await.unwrap();
    assert!(table.parts().await.unwrap().len() >= 8);
    assert_eq!(totals(&table).await, "600000 44999700000");
    until_only_caches_hold_memory(&environment).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn merges_and_reads_in_small_steps_give_the_same_rows() {
    let ((environment, small), large) = (limited(24 * MIB).await, session().await);
    let mut script = "CREATE TABLE t (k UInt32, n UInt64, text String) ENGINE = ReplacingMergeTree ORDER BY k
        SETTINGS index_granularity = 1024;
        CREATE TABLE plain (k UInt32, n UInt64, text String) ORDER BY k SETTINGS index_granularity = 1024;"
        .to_owned();
    for (part, table) in (0..6).flat_map(|part| [(part, "t"), (part, "plain")]) {
        script += &format!(
            "INSERT INTO {table} SELECT intDiv(number, 2) * (1 + {part} % 3), number + {part} * 10000, repeat('x', 200)
            FROM numbers(6000) SETTINGS optimize_on_insert = 0;"
        );
    }
    let reads = "SELECT count(), sum(cityHash64(k, n, text)) FROM t FINAL;
        SELECT k, length(text) FROM plain ORDER BY k DESC; SELECT sum(cityHash64(n, text)) FROM plain;
        OPTIMIZE TABLE t FINAL; OPTIMIZE TABLE plain FINAL;
        SELECT k, n FROM t ORDER BY k; SELECT sum(cityHash64(_part_offset, n, text)) FROM plain;
        SELECT sum(cityHash64(k, text)) FROM (SELECT k, text FROM plain ORDER BY k DESC LIMIT 30000)";
    script += reads;
    assert!(run(&small, &script).await == run(&large, &script).await);
    until_only_caches_hold_memory(&environment).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn final_over_more_parts_than_fit_says_what_to_do() {
    let (_, session) = limited(16 * MIB).await;
    run(&session, "CREATE TABLE t (k UInt32, text String) ENGINE = ReplacingMergeTree ORDER BY k").await;
    run(&session, &"INSERT INTO t SELECT number, repeat('x', 1000) FROM numbers(1000);".repeat(20)).await;
    let query = "SELECT count(), sum(cityHash64(text) != 0) FROM t FINAL";
    let error = try_run(&session, query).await.unwrap_err();
    let message = error.to_string();
    assert!(
        error.kind() == ErrorKind::Limit
            && message.contains("max_server_memory_usage")
            && message.contains("OPTIMIZE"),
        "{error}"
    );
    assert_eq!(run(&session, &format!("OPTIMIZE TABLE t; {query}")).await, "1000\t1000\n");
}

#[tokio::test]
async fn in_a_session_of_ones_own_a_scan_reserves_from_its_pool() {
    let table = pair_table().open(Arc::new(InMemory::new()), "t").await.unwrap();
    table.insert(pairs(0..300_000, 1)).await.unwrap();
    let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(MIB as usize));
    let runtime = RuntimeEnvBuilder::new().with_memory_pool(pool.clone()).build_arc().unwrap();
    let context = SessionContext::new_with_config_rt(SessionConfig::new().with_target_partitions(1), runtime);
    let (mut batches, mut rows) = (context.read_table(table).unwrap().execute_stream().await.unwrap(), 0);
    while let Some(batch) = batches.try_next().await.unwrap() {
        assert!((1..=MIB as usize / 4).contains(&pool.reserved()), "{}", pool.reserved());
        rows += batch.num_rows();
    }
    assert_eq!((rows, pool.reserved()), (300_000, 0));
}

#[tokio::test]
async fn buffers_flush_early_and_memory_tables_fail_at_the_limit() {
    let environment = Environment::default().with_memory_limit(16 << 20);
    let table =
        pair_table().environment(environment.clone()).open(Arc::new(InMemory::new()), "t").await.unwrap();
    let buffer = Buffer::in_front_of(table.clone()).environment(environment.clone()).build().await.unwrap();
    for _ in 0..12 {
        buffer.insert(pairs(0..50_000, 1)).await.unwrap();
        assert!((800_000..5 << 20).contains(&buffer.health().memory.buffers));
    }
    buffer.close().await.unwrap();
    assert_eq!(
        (environment.memory_usage().buffers, totals(&table).await.as_str()),
        (0, "600000 14999700000")
    );

    let memory = Memory::builder(pairs([], 0).schema()).environment(environment.clone()).build().unwrap();
    memory.insert(pairs(0..500_000, 1)).await.unwrap();
    assert!(
        memory
            .insert(pairs(0..600_000, 1))
            .await
            .unwrap_err()
            .to_string()
            .contains("max_server_memory_usage")
    );
    assert_eq!(environment.memory_usage().memory_tables, memory.total_bytes());
}
