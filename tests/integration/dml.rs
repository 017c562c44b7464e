//! DataFusion's statements that change rows, on every engine.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::prelude::{SessionContext, col, lit};
use datafusion_mergetree::{Buffer, ErrorKind, Insert, Log, Memory, MergeTree, Null, Overwrite, install};
use object_store::memory::InMemory;
use tokio::task::JoinSet;

use crate::support::{context_with, database, failure, pair_table, pairs, query, run, totals};

/// A session for each engine, whose `t` has the keys 1 to 4 with the value 1, and `s` the keys 3 to 6 with 20.
async fn sessions(is_installed: bool) -> Vec<SessionContext> {
    let (store, schema) = (Arc::new(InMemory::new()), pairs([], 0).schema());
    let table = async |path| pair_table().partition_by("k % 2").open(store.clone(), path).await.unwrap();
    let buffer = async |table: Arc<dyn TableProvider>| {
        Buffer::builder(schema.clone()).destination(table).build().await.unwrap()
    };
    let projected = pair_table().projection("p (SELECT v, sum(k) GROUP BY v)");
    let tables: [Arc<dyn TableProvider>; 6] = [
        table("plain").await,
        projected
            .setting("lightweight_mutation_projection_mode", "rebuild")
            .open(store.clone(), "projected")
            .await
            .unwrap(),
        Log::builder(schema.clone()).open(store.clone(), "log").await.unwrap(),
        Memory::builder(schema.clone()).build().unwrap(),
        buffer(table("buffered").await).await,
        buffer(Memory::builder(schema.clone()).build().unwrap()).await,
    ];
    let mut sessions = vec![];
    for table in tables {
        let context = SessionContext::new();
        is_installed.then(|| install(&context).unwrap());
        context.register_table("t", table).unwrap();
        context.register_batch("s", pairs(3..=6, 20)).unwrap();
        query(&context, "INSERT INTO t VALUES (1, 1), (2, 1), (3, 1), (4, 1)").await;
        sessions.push(context);
    }
    sessions
}

async fn rows(context: &SessionContext) -> String {
    query(context, "SELECT k || ':' || v FROM t ORDER BY k, v").await.join(" ")
}

/// Each step is a statement, its count, and the rows after it.
async fn check(is_installed: bool, steps: &[(&str, &str, &str)]) {
    for (engine, context) in sessions(is_installed).await.iter().enumerate() {
        for (sql, count, expected) in steps {
            let before = rows(context).await;
            query(context, &format!("EXPLAIN {sql}")).await;
            assert_eq!(rows(context).await, before);
            assert_eq!(query(context, sql).await, [*count], "engine {engine}: {sql}");
            assert_eq!(rows(context).await, *expected, "engine {engine}: {sql}");
        }
    }
}

#[tokio::test]
async fn truncate_overwrite_and_merge_need_no_install() {
    let steps = [
        (
            "MERGE INTO t USING s ON t.k = s.k WHEN MATCHED AND s.k = 3 THEN DELETE WHEN MATCHED THEN UPDATE SET v = t.v + s.v \
             WHEN NOT MATCHED AND s.k < 6 THEN INSERT VALUES (s.k, 0) WHEN NOT MATCHED THEN INSERT (v, k) VALUES (9, s.k)",
            "4",
            "1:1 2:1 4:21 5:0 6:9",
        ),
        (
            "MERGE INTO t AS a USING (SELECT k + 1 AS k FROM t) AS b ON a.k = b.k \
             WHEN NOT MATCHED BY SOURCE AND a.v > (SELECT min(v) FROM s) THEN DELETE \
             WHEN NOT MATCHED BY SOURCE THEN UPDATE SET k = a.k + 10",
            "2",
            "2:1 5:0 6:9 11:1",
        ),
        ("MERGE INTO t USING s ON false WHEN MATCHED THEN DELETE", "0", "2:1 5:0 6:9 11:1"),
        ("MERGE INTO t USING s ON s.k = 3 WHEN MATCHED THEN UPDATE SET v = s.v", "4", "2:20 5:20 6:20 11:20"),
        ("INSERT OVERWRITE t SELECT k, v + 1 FROM t WHERE k < 6", "2", "2:21 5:21"),
        ("INSERT INTO t VALUES (7, 7)", "1", "2:21 5:21 7:7"),
        ("TRUNCATE t", "3", ""),
        (
            "MERGE INTO t USING s ON t.k = s.k WHEN NOT MATCHED THEN INSERT VALUES (s.k, s.v)",
            "4",
            "3:20 4:20 5:20 6:20",
        ),
        ("INSERT OVERWRITE t SELECT * FROM s WHERE false", "0", ""),
    ];
    check(false, &steps).await;
    check(true, &steps[..3]).await;
}

#[tokio::test]
async fn a_merge_that_cannot_be_right_changes_nothing() {
    for context in sessions(false).await {
        for (rest, words) in [
            ("t.k <= s.k WHEN MATCHED THEN UPDATE SET v = 5", "change a row of the table twice"),
            (
                "t.k = s.k WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (s.k, NULL)",
                "a row has NULL",
            ),
            ("t.k = s.k WHEN NOT MATCHED THEN INSERT VALUES (s.k, t.v)", "cannot use its columns"),
            ("t.k = s.k AND random() < 0.5 WHEN MATCHED THEN DELETE", "volatile"),
        ] {
            let error = failure(&context, &format!("MERGE INTO t USING s ON {rest}")).await;
            assert!(error.contains(words), "{error}");
        }
        assert_eq!(rows(&context).await, "1:1 2:1 3:1 4:1");
        assert_eq!(
            query(&context, "MERGE INTO t USING s ON t.k = s.k WHEN MATCHED THEN DELETE").await,
            ["2"]
        );
    }
}

#[tokio::test]
async fn subqueries_can_use_the_row() {
    let steps = [
        (
            "UPDATE t SET v = (SELECT max(s.v + s.k) FROM s WHERE s.k = t.k) WHERE k > 2",
            "2",
            "1:1 2:1 3:23 4:24",
        ),
        (
            "UPDATE t AS a SET v = v + 1 WHERE NOT EXISTS (SELECT 1 FROM s WHERE s.k = a.k + 1)",
            "1",
            "1:2 2:1 3:23 4:24",
        ),
        (
            "DELETE FROM t WHERE EXISTS (SELECT 1 FROM s WHERE s.k = t.k AND s.v + 3 = t.v) OR k = 1",
            "2",
            "2:1 4:24",
        ),
        ("DELETE FROM t WHERE k < ALL (SELECT k FROM s)", "1", "4:24"),
    ];
    check(true, &steps).await;
}

#[tokio::test]
async fn delete_and_update_can_be_prepared() {
    for context in sessions(true).await {
        for sql in [
            "PREPARE bump (INT, INT) AS UPDATE t SET v = v + $1 WHERE k IN (SELECT k FROM s WHERE k > $2)",
            "PREPARE nothing AS DELETE FROM t WHERE 1 = 0",
            "PREPARE remove AS DELETE FROM t WHERE k = $1",
        ] {
            query(&context, sql).await;
        }
        for (call, count) in [
            ("bump(5, 0)", "2"),
            ("bump(1, 3)", "1"),
            ("nothing", "0"),
            ("remove(1)", "1"),
            ("remove(1)", "0"),
        ] {
            assert_eq!(query(&context, &format!("EXECUTE {call}")).await, [count], "{call}");
        }
        assert_eq!(rows(&context).await, "2:1 3:6 4:7");
    }
}

#[tokio::test]
async fn overwrites_of_partitions_and_of_a_condition() {
    let sessions = sessions(true).await;
    for context in &sessions {
        query(context, "SET mergetree.overwrite_where = 'k >= 3'").await;
        assert!(
            failure(context, "INSERT OVERWRITE t VALUES (5, 5), (2, 5)")
                .await
                .contains("does not meet the condition")
        );
        query(context, "INSERT OVERWRITE t VALUES (5, 5)").await;
        assert_eq!(rows(context).await, "1:1 2:1 5:5");
        query(context, "SET mergetree.overwrite_where = ''").await;
        query(context, "SET mergetree.overwrite_partitions = true").await;
        query(context, "INSERT OVERWRITE t SELECT * FROM s WHERE false").await;
        query(context, "INSERT OVERWRITE t VALUES (7, 7)").await;
    }
    for (context, expected) in sessions.iter().zip(["2:1 7:7", "7:7", "7:7", "7:7", "2:1 7:7", "7:7"]) {
        assert_eq!(rows(context).await, expected);
    }
}

#[tokio::test]
async fn expressions_from_rust() {
    let builder = pair_table().alias("v", "k").setting("non_replicated_deduplication_window", 10);
    let aliased = builder.open(Arc::new(InMemory::new()), "t").await.unwrap();
    aliased.insert(pairs(1..=4, 1).project(&[0]).unwrap()).await.unwrap();
    assert_eq!(
        aliased.delete(col("v").gt(lit(3)).and(col("_partition_id").eq(lit("all")))).await.unwrap(),
        1
    );

    let table = pair_table()
        .setting("non_replicated_deduplication_window", 10)
        .open(Arc::new(InMemory::new()), "t")
        .await
        .unwrap();
    table.insert(pairs(1..=4, 1)).await.unwrap();
    assert_eq!(table.update_rows([("v", col("k") * lit(1.5))], col("k").lt(lit(3_u8))).await.unwrap(), 2);
    assert_eq!(table.delete(col("v").eq(lit("3"))).await.unwrap(), 1);
    for wrong in [col("missing").is_null(), col("k")] {
        assert_eq!(table.delete(wrong).await.unwrap_err().kind(), ErrorKind::Invalid);
    }
    let overwrite = |sequence| {
        table.overwrite(
            Insert::from(pairs([9], 9)).with_mark("w", sequence),
            Overwrite::Where(col("k").gt(lit(3))),
        )
    };
    let before = overwrite(1).await.unwrap();
    table.insert(pairs([10], 0)).await.unwrap();
    assert!(!before.is_duplicate && overwrite(1).await.unwrap().is_duplicate);
    assert_eq!(totals(&table).await, "4 23");
    // The same rows as those of an earlier insert are no retry.
    table.overwrite(pairs(1..=4, 1), Overwrite::All).await.unwrap();
    assert_eq!(totals(&table).await, "4 10");
    assert_eq!(Null::new(table.schema()).unwrap().delete(lit(true)).await.unwrap(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn merges_from_several_processes_lose_no_update_and_readers_see_whole_statements() {
    let (store, mut tasks) = (Arc::new(InMemory::new()), JoinSet::new());
    for role in 0..4 {
        let table = pair_table().open(store.clone(), "t").await.unwrap();
        tasks.spawn(async move {
            let context = context_with(&table);
            for round in 0..6 {
                if role == 0 {
                    table.insert(pairs([100 + round], 0)).await.unwrap();
                    let found = query(&context, "SELECT count(*), count(DISTINCT v) FROM t WHERE k < 100").await;
                    assert!(found == ["0 0"] || found == ["2 1"], "{found:?}");
                    continue;
                }
                let sql = "MERGE INTO t USING (VALUES (1), (2)) AS s (k) ON t.k = s.k \
                           WHEN MATCHED THEN UPDATE SET v = t.v + 1 WHEN NOT MATCHED THEN INSERT VALUES (s.k, 1)";
                assert_eq!(query(&context, sql).await, ["2"]);
            }
        });
    }
    tasks.join_all().await;
    let context = context_with(&MergeTree::open(store, "t").await.unwrap());
    assert_eq!(query(&context, "SELECT v, count(*) FROM t GROUP BY v ORDER BY v").await, ["0 6", "18 2"]);
}

#[tokio::test]
async fn views_get_the_rows_that_a_merge_or_an_overwrite_adds() {
    let (database, context) = (database().await, SessionContext::new());
    let script = "CREATE TABLE t (k Int64, v Int64 DEFAULT 7, w Int64 MATERIALIZED v * 2) ENGINE = ReplacingMergeTree ORDER BY k;
        INSERT INTO t VALUES (1, 5); INSERT INTO t VALUES (1, 1);
        CREATE MATERIALIZED VIEW added ENGINE = Log AS SELECT k, w FROM t";
    run(&database.session(), script).await;
    context.register_table("t", database.merge_tree("t").await.unwrap().with_final().unwrap()).unwrap();
    let sql = "MERGE INTO t USING (VALUES (1), (2)) AS s (k) ON t.k = s.k \
               WHEN MATCHED THEN UPDATE SET k = 3 WHEN NOT MATCHED THEN INSERT (k) VALUES (s.k)";
    assert_eq!(query(&context, sql).await, ["2"]);
    assert_eq!(rows(&context).await, "2:7 3:1");
    query(&context, "INSERT OVERWRITE t VALUES (4, 4)").await;
    assert_eq!(run(&database.session(), "SELECT * FROM added ORDER BY k").await, "2\t14\n3\t2\n4\t8\n");
}

#[tokio::test]
async fn external_tables_and_final() {
    let (context, folder, store) =
        (SessionContext::new(), tempfile::tempdir().unwrap(), Arc::new(InMemory::new()));
    install(&context).unwrap();
    context.register_object_store(&"memory://bucket".parse().unwrap(), store.clone());
    for location in [format!("{}/new", folder.path().display()), "memory://bucket/new/".into()] {
        let create = |name: &str, columns: &str, rest: &str| {
            format!(
                "CREATE OR REPLACE EXTERNAL TABLE {name} {columns} STORED AS MERGETREE LOCATION '{location}' {rest}"
            )
        };
        assert!(failure(&context, &create("t", "", "")).await.contains("no such table"));
        let clauses = "WITH ORDER (k) OPTIONS ('engine' 'ReplacingMergeTree', 'partition_by' 'k % 2', 'index_granularity' '4')";
        query(&context, &create("t", "(k BIGINT NOT NULL, v VARCHAR DEFAULT 'it''s')", clauses)).await;
        query(&context, "INSERT INTO t VALUES (1, 'old'), (2, 'kept')").await;
        query(&context, "INSERT INTO t (k) VALUES (1)").await;
        query(&context, &create("again", "", "")).await;
        assert_eq!(query(&context, "SELECT again.v FROM again FINAL ORDER BY k").await, ["it's", "kept"]);
        assert!(
            failure(&context, &create("u", "(k BIGINT)", "OPTIONS ('colour' 'red')"))
                .await
                .contains("colour")
        );
        let two_keys = create("u", "(k BIGINT PRIMARY KEY, v BIGINT UNIQUE)", "");
        assert!(failure(&context, &two_keys).await.contains("one unique key"));
    }
    assert_eq!(
        MergeTree::open(store.clone(), "new").await.unwrap().parts().await.unwrap()[0].partition_id,
        "0"
    );

    context.register_table("plain", pair_table().open(store, "plain").await.unwrap()).unwrap();
    assert!(failure(&context, "SELECT * FROM plain FINAL").await.contains("takes no FINAL"));
    assert!(
        failure(&context, "WITH c AS (SELECT * FROM t) SELECT * FROM c final").await.contains("AS final")
    );
    context.register_batch("other", pairs([1], 1)).unwrap();
    assert_eq!(
        query(&context, "SELECT final.k FROM other final UNION ALL SELECT final.k FROM plain AS final").await,
        ["1"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn updates_whose_subqueries_use_the_row_take_turns() {
    for context in sessions(true).await {
        let sql = "UPDATE t SET v = v + (SELECT max(s.v) FROM s WHERE s.k = t.k) WHERE k = 3";
        let update = |context: SessionContext| tokio::spawn(async move { query(&context, sql).await });
        for count in futures::future::join_all([(); 3].map(|()| update(context.clone()))).await {
            assert_eq!(count.unwrap(), ["1"]);
        }
        // Only the number of its rows is asked for, and it must still run.
        assert_eq!(context.sql("DELETE FROM t WHERE k < 3").await.unwrap().count().await.unwrap(), 1);
        assert_eq!(rows(&context).await, "3:61 4:1");
    }
}

#[tokio::test]
async fn a_merge_through_a_buffer_of_narrower_types_is_refused() {
    let (database, context) = (database().await, SessionContext::new());
    let script = "CREATE TABLE t (k Int64, v Float64) ORDER BY k;
        CREATE TABLE b (k Int64, v Float32) ENGINE = Buffer(default, t, 1, 99, 99, 99, 99, 9999, 9999)";
    run(&database.session(), script).await;
    context.register_catalog("db", database.catalog());
    let sql =
        "MERGE INTO db.default.b USING (VALUES (1)) AS s (x) ON k = x WHEN MATCHED THEN UPDATE SET k = 2";
    assert!(failure(&context, sql).await.contains("does not show column v"));
}
