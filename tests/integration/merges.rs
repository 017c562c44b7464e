//! Background merges, and what happens when they fall behind.

use std::sync::Arc;
use std::time::Duration;

use datafusion_mergetree::{Database, ErrorKind, MergeTree};
use object_store::memory::InMemory;

use crate::support::{context_with, pair_table, pairs, query, run, session};

#[tokio::test(flavor = "multi_thread")]
async fn parts_merge_by_themselves_and_keep_older_rows_first() {
    let table = pair_table().open(Arc::new(InMemory::new()), "t").await.unwrap();
    for insert in 0..60 {
        table.insert(pairs([2, 1], insert)).await.unwrap();
    }
    let settled = async {
        while table.parts().await.unwrap().len() >= 5 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(120), settled).await.unwrap();
    table.optimize().await.unwrap();
    let expected: Vec<_> =
        [1, 2].iter().flat_map(|key| (0..60).map(move |insert| format!("{key} {insert}"))).collect();
    assert_eq!(query(&context_with(&table), "SELECT * FROM t").await, expected);
}

#[tokio::test]
async fn inserts_slow_down_and_then_fail_until_merges_catch_up() {
    let builder = pair_table().setting("parts_to_delay_insert", 2).setting("parts_to_throw_insert", 3);
    let table =
        builder.setting("max_delay_to_insert", 3600).open(Arc::new(InMemory::new()), "t").await.unwrap();
    table.stop_merges().await;
    table.insert(pairs([1], 0)).await.unwrap();
    table.insert(pairs([2], 0)).await.unwrap();
    assert!(tokio::time::timeout(Duration::from_millis(200), table.insert(pairs([3], 0))).await.is_err());

    let table =
        pair_table().setting("parts_to_throw_insert", 2).open(Arc::new(InMemory::new()), "t").await.unwrap();
    table.insert(pairs([1], 0)).await.unwrap();
    table.insert(pairs([2], 0)).await.unwrap();
    let error = table.insert(pairs([3], 0)).await.unwrap_err();
    assert_eq!((error.kind(), error.clickhouse_name()), (ErrorKind::Limit, Some("TOO_MANY_PARTS")));
    table.optimize().await.unwrap();
    table.insert(pairs([3], 0)).await.unwrap();
}

#[tokio::test]
async fn short_lived_writers_merge_as_they_close() {
    let store = Arc::new(InMemory::new());
    for key in 0..22 {
        let table = pair_table().open(store.clone(), "t").await.unwrap();
        table.insert(pairs([key], 0)).await.unwrap();
        table.close().await.unwrap();
    }
    let parts = MergeTree::open(store, "t").await.unwrap().parts().await.unwrap();
    assert!(parts.len() < 5, "{parts:?}");
    assert_eq!(parts.iter().map(|part| part.rows).sum::<u64>(), 22);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_part_of_several_row_groups_keeps_whole_granules() {
    let session = session().await;
    let script = "CREATE TABLE t (k UInt32, a Array(String)) ORDER BY k SETTINGS index_granularity = 3000;
        INSERT INTO t SELECT number * 2, [toString(number)] FROM numbers(140000);
        INSERT INTO t SELECT number * 2 + 1, [] FROM numbers(140000) SETTINGS min_insert_block_size_rows = 60000;
        SELECT count() FROM system.parts;
        OPTIMIZE TABLE t;
        SELECT count(), sum(length(a)), countIf(k != _part_offset OR _part_granule_offset != intDiv(k, 3000)) FROM t;
        SELECT a FROM t WHERE k = 270002 SETTINGS max_rows_to_read = 3000;
        SELECT event_type, part_name, length(merged_from) FROM system.part_log WHERE rows > 100000";
    assert_eq!(
        run(&session, script).await,
        "4\n280000\t140000\t0\n['135001']\nNewPart\tall_1_1_0\t0\nMergeParts\tall_1_4_1\t4\n"
    );
}

#[tokio::test]
async fn a_running_merge_is_listed_and_can_be_stopped() {
    let database = datafusion_mergetree::Database::builder().temporary().await.unwrap();
    let (a, b) = (database.session(), database.session());
    let insert = "INSERT INTO t SELECT number FROM numbers(300000)";
    run(&a, &format!("CREATE TABLE t (k UInt32) ORDER BY k; {insert}; {insert}")).await;
    let mut optimize = Box::pin(a.sql("OPTIMIZE TABLE t"));
    // It moves only when it is polled, so it cannot end unseen.
    while run(&b, "SELECT result_part_name, num_parts FROM system.merges").await != "all_1_2_1\t2\n" {
        assert!(futures::poll!(&mut optimize).is_pending());
    }
    assert_eq!(a.progress().unwrap().total_rows, Some(600_000));
    let (_, outcome) = tokio::join!(biased; run(&b, "SYSTEM STOP MERGES t"), optimize);
    assert!(outcome.unwrap_err().to_string().contains("merges are stopped"));
    assert_eq!(run(&b, "SELECT count(), uniqExact(_part) FROM t").await, "600000\t2\n");
}

#[tokio::test]
async fn closing_a_database_ends_its_background_work() {
    let (tasks, database) =
        (tokio::runtime::Handle::current().metrics(), Database::builder().temporary().await.unwrap());
    let script = "CREATE TABLE t (k UInt8) ORDER BY k; CREATE TABLE l AS t ENGINE = Log; ALTER TABLE t ADD COLUMN v UInt8;
        CREATE TABLE b AS t ENGINE = Buffer(default, t, 2, 99, 99, 99, 99, 9999, 9999); INSERT INTO b VALUES (1, 1);
        INSERT INTO t SETTINGS async_insert = 1 VALUES (2, 2); INSERT INTO l VALUES (3)";
    run(&database.session(), script).await;
    assert!(tasks.num_alive_tasks() > 0);
    database.close().await.unwrap();
    // A task that has been told to stop needs one more turn.
    tokio::task::yield_now().await;
    assert_eq!(tasks.num_alive_tasks(), 0);
}
