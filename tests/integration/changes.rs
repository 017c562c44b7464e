//! Mutations, `ALTER` and partitions: what they write, and what holds while others work.

use std::sync::Arc;

use datafusion_mergetree::{Database, ErrorKind, MergeTree, install};
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;
use tokio_util::sync::CancellationToken;

use crate::support::{
    TestClock, context_with, objects, pair_table, pairs, query, refusal, run, session, totals,
};

#[tokio::test]
async fn datafusion_deletes_and_updates_only_with_the_rule() {
    let table = pair_table().open(Arc::new(InMemory::new()), "t").await.unwrap();
    table.insert(vec![pairs(1..=4, 1), pairs(5..=6, 2)]).await.unwrap();
    let context = context_with(&table);
    let statements = [
        ("DELETE FROM t WHERE 1 = 0", "0"),
        ("UPDATE t SET v = 9 WHERE 1 = 0", "0"),
        ("UPDATE t SET v = v + k WHERE v = 1 AND k IN (SELECT k + 3 FROM t)", "1"),
        ("DELETE FROM t WHERE v = 1 AND k IN (SELECT k - 4 FROM t)", "2"),
    ];
    for (sql, _) in statements {
        let outcome = async { context.sql(sql).await?.collect().await }.await;
        assert!(outcome.unwrap_err().to_string().contains("datafusion_mergetree::install"), "{sql}");
    }
    install(&context).unwrap();
    query(&context, "EXPLAIN DELETE FROM t").await;
    assert_eq!(totals(&table).await, "6 21");
    for (sql, count) in statements {
        assert_eq!(query(&context, sql).await, [count], "{sql}");
    }
    assert_eq!(query(&context, "SELECT k, v FROM t ORDER BY k").await, ["3 1", "4 5", "5 2", "6 2"]);
    assert_eq!(query(&context, "DELETE FROM t").await, ["4"]);
}

#[tokio::test]
async fn upserts_from_rust() {
    let table = pair_table().engine("ReplacingMergeTree").open(Arc::new(InMemory::new()), "t").await.unwrap();
    let context = context_with(&table);
    context.register_table("latest", table.with_final().unwrap()).unwrap();
    table.insert(pairs(1..=3, 1)).await.unwrap();
    table.insert(pairs(3..=4, 2)).await.unwrap();
    assert_eq!(table.update_where([("v", "v * 10")], "k % 2 = 0").await.unwrap(), 2);
    assert_eq!(table.delete_where("k = 1").await.unwrap(), 1);
    assert_eq!(query(&context, "SELECT * FROM latest ORDER BY k").await, ["2 10", "3 2", "4 20"]);

    let wider = table.alter("ADD COLUMN w Int64 DEFAULT v + 1").await.unwrap();
    table.insert(pairs([9], 5)).await.unwrap();
    table.optimize().await.unwrap();
    assert_eq!(query(&context_with(&wider), "SELECT sum(w) FROM t").await, ["41"]);
    wider.alter("DROP COLUMN w, MODIFY COLUMN v String").await.unwrap();
    table.insert(pairs([1], 1)).await.unwrap();
    assert_eq!(query(&context, "SELECT v || '!' FROM latest WHERE k < 3 ORDER BY k").await, ["1!", "10!"]);
}

#[tokio::test]
async fn a_mutation_reads_and_writes_only_what_it_must() {
    for is_wide in [false, true] {
        let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
        let builder = pair_table()
            .environment(clock.environment())
            .setting("min_rows_for_wide_part", if is_wide { 0 } else { 1 << 30 });
        let table = builder.open(store.clone(), "t").await.unwrap();
        table.insert(pairs(0..200_000, 1)).await.unwrap();
        table.insert(pairs(-10..0, 1)).await.unwrap();
        let before = table.parts().await.unwrap();
        // Without its files, only pruning can get past this part.
        for file in &before[1].files {
            store.delete(file).await.unwrap();
        }
        assert_eq!(table.delete_where("k = 7").await.unwrap(), 1);
        assert_eq!(table.parts().await.unwrap()[0].files, before[0].files);
        assert_eq!(table.update_where([("v", "k")], "k BETWEEN 6 AND 8").await.unwrap(), 2);
        let after = table.parts().await.unwrap();
        assert_eq!(after[0].files.contains(&before[0].files[0]), is_wide);
        clock.advance(3600);
        table.collect_garbage().await.unwrap();
        // One mask has the deleted row, and one the updated rows.
        assert_eq!(
            [objects(&*store, ".parquet").await.len(), objects(&*store, ".mask").await.len()],
            [after[0].files.len(), 2]
        );
        let reopened = MergeTree::open(store, "t").await.unwrap();
        assert_eq!(
            query(&context_with(&reopened), "SELECT count(*), sum(v), max(k) FROM t WHERE k >= 0").await,
            ["199999 200011 199999"]
        );
    }
}

#[tokio::test]
async fn a_revised_part_is_still_plain_parquet() {
    let script = "CREATE TABLE t (k UInt32, s String, a Array(Nullable(Int8)), e Enum8('a' = 1), v UInt8) ORDER BY k;
        INSERT INTO t SELECT number, toString(number % 3), [1, NULL], 'a', 0 FROM numbers(140000);
        ALTER TABLE t RENAME COLUMN s TO name, MODIFY COLUMN e Enum8('a' = 1, 'b' = 2), UPDATE v = 1 WHERE k < 5;
        SELECT path FROM system.parts WHERE active";
    let session = session().await;
    let sql = format!(
        "SELECT count(*), max(k), count(DISTINCT name), sum(a[1]), sum(v) FROM '{}'",
        run(&session, script).await.trim()
    );
    assert_eq!(
        query(&datafusion::prelude::SessionContext::new().enable_url_table(), &sql).await,
        ["140000 139999 3 140000 5"]
    );
}

#[tokio::test]
async fn a_failed_statement_leaves_nothing() {
    let store = Arc::new(InMemory::new());
    let session = Database::builder().open_in(store.clone(), "db").await.unwrap().session();
    run(&session, "CREATE TABLE t (k UInt8, s String) PARTITION BY k ORDER BY k; INSERT INTO t VALUES (1, '1'), (2, '2'), (2, 'x')").await;
    let (before, show) = (
        objects(&*store, ".parquet").await,
        "SELECT _part, * FROM t ORDER BY s; DESCRIBE t; SELECT count() FROM system.mutations",
    );
    let shown = run(&session, show).await;
    for sql in [
        "MODIFY COLUMN s UInt8",
        "ADD COLUMN n UInt8, DELETE WHERE k = 1, UPDATE n = toUInt8(s) WHERE 1",
        "DROP PARTITION 1, DROP PART 'none'",
    ] {
        refusal(&session, &format!("ALTER TABLE t {sql}")).await;
        assert_eq!(
            (run(&session, show).await, objects(&*store, ".parquet").await),
            (shown.clone(), before.clone()),
            "{sql}"
        );
    }
    assert_eq!(
        run(
            &session,
            "DELETE FROM t WHERE s = 'x'; ALTER TABLE t MODIFY COLUMN s UInt8; SELECT sum(s) FROM t"
        )
        .await,
        "3\n"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn mutations_from_several_processes_lose_nothing_among_inserts_and_merges() {
    let store = Arc::new(InMemory::new());
    let open = || pair_table().open(store.clone(), "t");
    open().await.unwrap().insert(pairs(0..100, 0)).await.unwrap();
    let mut tasks = tokio::task::JoinSet::new();
    for role in 0..4 {
        let table = open().await.unwrap();
        tasks.spawn(async move {
            for round in 0..15 {
                match role {
                    0 | 1 => assert_eq!(table.update_where([("v", "v + 1")], "k < 100").await.unwrap(), 100),
                    2 => _ = table.insert(pairs([100 + round], 0)).await.unwrap(),
                    _ => table.optimize().await.unwrap(),
                }
            }
        });
    }
    tasks.join_all().await;
    assert_eq!(
        query(&context_with(&open().await.unwrap()), "SELECT v, count(*) FROM t GROUP BY v ORDER BY v").await,
        ["0 15", "30 100"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_of_type_catches_up_with_inserts() {
    let store = Arc::new(InMemory::new());
    let open = || pair_table().open(store.clone(), "t");
    let (writer, table) = (open().await.unwrap(), open().await.unwrap());
    table.insert(pairs(0..1000, 1)).await.unwrap();
    let (context, altered) = (context_with(&table), CancellationToken::new());
    let ended = altered.clone();
    let inserts = tokio::spawn(async move {
        let mut rows = 1000;
        while !ended.is_cancelled() {
            rows += writer.insert(pairs([rows], 1)).await.unwrap() as i64;
        }
        rows
    });
    table.alter("MODIFY COLUMN v String").await.unwrap();
    altered.cancel();
    let rows = inserts.await.unwrap();
    assert_eq!(query(&context, "SELECT v || '!', count(*) FROM t GROUP BY v").await, [format!("1! {rows}")]);
}

#[tokio::test]
async fn frozen_and_detached_parts_outlive_garbage_collection_and_later_columns() {
    let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
    let table = pair_table()
        .partition_by("k % 2")
        .environment(clock.environment())
        .open(store.clone(), "t")
        .await
        .unwrap();
    table.insert(pairs(1..=4, 7)).await.unwrap();
    let table = table.alter("FREEZE PARTITION 0 WITH NAME 'even', DETACH PARTITION 1").await.unwrap();
    let table = table.alter("MODIFY COLUMN v String, UPDATE v = 'new' WHERE 1").await.unwrap();
    let collect = async || {
        clock.advance(24 * 3600);
        table.collect_garbage().await.unwrap();
    };
    collect().await;
    let context = context_with(&table);
    context.register_table("old", table.frozen("even").await.unwrap()).unwrap();
    assert_eq!(query(&context, "SELECT sum(k), sum(v) FROM old").await, ["6 14"]);
    table.alter("DROP PARTITION 0, ATTACH PARTITION ALL WITH NAME 'even', ATTACH PARTITION 1, UNFREEZE WITH NAME 'even'").await.unwrap();
    collect().await;
    assert_eq!(query(&context, "SELECT sum(k), max(v || '!') FROM t").await, ["10 7!"]);
    assert_eq!(query(&context, "SELECT sum(v) FROM old").await, ["14"]);
    context.deregister_table("old").unwrap();
    collect().await;
    assert_eq!(objects(&*store, ".parquet").await.len(), 2);
    assert_eq!(table.frozen("even").await.unwrap_err().kind(), ErrorKind::NotFound);
}

/// A crash is played by deleting the edits that it would have prevented.
#[tokio::test]
async fn a_move_that_is_cut_short_neither_loses_nor_doubles() {
    for has_arrived in [false, true] {
        let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
        let open = async || {
            Database::builder()
                .environment(clock.environment())
                .open_in(store.clone(), "db")
                .await
                .unwrap()
                .session()
        };
        run(
            &open().await,
            "CREATE TABLE a (k UInt8) PARTITION BY k ORDER BY k; INSERT INTO a VALUES (1), (2)",
        )
        .await;
        clock.advance(1);
        run(&open().await, "CREATE TABLE b AS a; ALTER TABLE a MOVE PARTITION 1 TO TABLE b").await;
        let edits: Vec<_> =
            objects(&*store, ".edit").await.into_iter().filter(|path| path.contains("tables")).collect();
        let [_create, _insert, _intent, removal, _create_b, arrival] = &edits[..] else {
            panic!("{edits:?}")
        };
        for edit in [removal].into_iter().chain((!has_arrived).then_some(arrival)) {
            store.delete(&edit.as_str().into()).await.unwrap();
        }
        clock.advance(61);
        let counts =
            run(&open().await, "SELECT count() FROM a; SELECT count() FROM b; OPTIMIZE TABLE a FINAL").await;
        assert_eq!(counts, if has_arrived { "1\n1\n" } else { "2\n0\n" });
    }
}

#[tokio::test]
async fn a_default_that_varies_is_stored_when_its_column_is_added() {
    let session = session().await;
    run(&session, "CREATE TABLE t ORDER BY number AS SELECT * FROM numbers(50); ALTER TABLE t ADD COLUMN r UInt64 DEFAULT rand64()").await;
    assert_eq!(
        run(&session, "SELECT sum(r) FROM t").await,
        run(&session, "OPTIMIZE TABLE t FINAL; SELECT sum(r) FROM t").await
    );
    assert_eq!(run(&session, "SELECT uniqExact(r) FROM t").await, "50\n");
}

#[tokio::test]
async fn changes_give_what_clickhouse_gives() {
    for (script, expected) in [
        ("CREATE TABLE t (k UInt8, a UInt8, m UInt8 MATERIALIZED a + 1) ORDER BY k; INSERT INTO t VALUES (1, 5); ALTER TABLE t CLEAR COLUMN a; SELECT a, m FROM t", "0\t1\n"),
        ("CREATE TABLE t ORDER BY k AS SELECT 1 AS k; ALTER TABLE t ADD COLUMN a String; ALTER TABLE t MODIFY COLUMN a Nullable(UInt8); SELECT a FROM t", "\\N\n"),
        ("CREATE TABLE t (k UInt8, e Enum8('a' = 1)) ORDER BY k; INSERT INTO t VALUES (1, 'a'), (2, 'a'); ALTER TABLE t MODIFY COLUMN e Enum8('x' = 1);
          DELETE FROM t WHERE t.k = 2; ALTER TABLE t APPLY DELETED MASK; SELECT e, _part_offset FROM t; SELECT rows FROM system.parts WHERE active", "x\t0\n1\n"),
        ("CREATE TABLE t (k UInt8, v UInt8, gone UInt8) ENGINE = ReplacingMergeTree(v, gone) ORDER BY k; INSERT INTO t VALUES (1, 1, 0), (2, 1, 0);
          ALTER TABLE t MODIFY COLUMN v UInt64, UPDATE gone = 1 WHERE k = 1; SELECT k FROM t FINAL", "2\n"),
        ("CREATE TABLE t (k UInt8) PARTITION BY k ORDER BY k SETTINGS non_replicated_deduplication_window = 9; INSERT INTO t VALUES (1), (2); ALTER TABLE t DROP PARTITION 1;
          INSERT INTO t VALUES (1), (2); SET insert_deduplication_token = 'x'; INSERT INTO t VALUES (3); INSERT INTO t VALUES (4); SELECT k FROM t ORDER BY k", "1\n2\n3\n4\n"),
        ("CREATE TABLE t (k UInt8, v UInt8) ORDER BY k; CREATE MATERIALIZED VIEW m ENGINE = AggregatingMergeTree ORDER BY k AS SELECT k, sumSimpleState(v) AS c FROM t GROUP BY k;
          INSERT INTO t VALUES (1, 2); INSERT INTO t VALUES (1, 3); CREATE TABLE copy ENGINE = AggregatingMergeTree ORDER BY k AS SELECT * FROM (SELECT k, c FROM m) WHERE k > 0;
          SELECT c FROM m FINAL; SELECT c FROM copy FINAL", "5\n5\n"),
        ("CREATE TABLE t (k UInt8) ORDER BY k; CREATE TABLE u AS t; CREATE MATERIALIZED VIEW m TO u AS SELECT * FROM t; ALTER TABLE t ADD COLUMN z UInt8; INSERT INTO t VALUES (1, 7);
          ALTER TABLE m MODIFY QUERY SELECT z AS k FROM t; INSERT INTO t VALUES (2, 8); SELECT k FROM u ORDER BY k", "1\n8\n"),
    ] {
        assert_eq!(run(&session().await, script).await, expected, "{script}");
    }
}

#[tokio::test]
async fn no_handle_gets_round_a_constraint() {
    let old = pair_table()
        .constraint("small CHECK k < 10")
        .open(Arc::new(object_store::memory::InMemory::new()), "t")
        .await
        .unwrap();
    let error = old.insert(pairs(8..12, 0)).await.unwrap_err();
    assert_eq!(
        error.to_string(),
        "a row violates CONSTRAINT small CHECK k < 10: k = 10 (VIOLATED_CONSTRAINT)"
    );
    let new = old.alter("ADD CONSTRAINT positive CHECK v > 0").await.unwrap();
    assert!(old.insert(pairs(0..2, 0)).await.is_err() && new.insert(pairs(0..2, 0)).await.is_err());
    new.insert(pairs(0..3, 1)).await.unwrap();
    assert_eq!(totals(&new).await, "3 3");
}
