//! Tables in a `SessionContext` that has nothing of ours installed.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::MemTable;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_mergetree::{Database, Environment, Error, ErrorKind, MergeTree, Settings};
use object_store::memory::InMemory;

use crate::support::{context_with, pair_table, pairs, query, run};

/// Three parts with the keys below 90,000 between them, in granules of 1,000.
async fn interleaved() -> Arc<MergeTree> {
    let table =
        pair_table().setting("index_granularity", 1000).open(Arc::new(InMemory::new()), "t").await.unwrap();
    for part in 0..3 {
        table.insert(pairs((part..90_000).step_by(3), part)).await.unwrap();
    }
    table
}

async fn metric(context: &SessionContext, sql: &str, name: &str) -> usize {
    let plan = query(context, &format!("EXPLAIN ANALYZE {sql}")).await.concat();
    let (_, rest) = plan
        .split_once("MergeTreeExec")
        .and_then(|(_, scan)| scan.split_once(&format!("{name}=")))
        .expect(&plan);
    rest.split([',', ']']).next().unwrap().parse().expect(&plan)
}

#[tokio::test]
async fn explain_shows_each_step_of_pruning() {
    let table = pair_table()
        .partition_by("v")
        .setting("index_granularity", 10)
        .open(Arc::new(InMemory::new()), "t")
        .await
        .unwrap();
    table.insert(vec![pairs(0..100, 1), pairs(0..100, 2)]).await.unwrap();
    let plan = query(&context_with(&table), "EXPLAIN SELECT * FROM t WHERE v = 2 AND k = 55").await.concat();
    for step in [
        "parts=1/2, granules=1/20",
        "partition=[parts 1/2, granules 10/20]",
        "primary_key=[parts 1/1, granules 1/10]",
    ] {
        assert!(plan.contains(step), "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ordered_reads_equal_sorts_and_stop_at_a_limit() {
    let table = interleaved().await;
    for partitions in [1, 4] {
        let context =
            SessionContext::new_with_config(SessionConfig::new().with_target_partitions(partitions));
        context.register_table("t", table.clone()).unwrap();
        let all = context.table("t").await.unwrap().collect().await.unwrap();
        context
            .register_table("m", Arc::new(MemTable::try_new(all[0].schema(), vec![all]).unwrap()))
            .unwrap();
        for tail in [
            "ORDER BY k LIMIT 5",
            "WHERE v <> 0 AND k > 40000 ORDER BY k DESC LIMIT 3000 OFFSET 2",
            "WHERE k % 50 = 1 ORDER BY k",
        ] {
            let (ours, theirs) = (format!("SELECT v, k FROM t {tail}"), format!("SELECT v, k FROM m {tail}"));
            assert_eq!(query(&context, &ours).await, query(&context, &theirs).await, "{tail}");
            assert!(
                !query(&context, &format!("EXPLAIN {ours}")).await.concat().contains("SortExec"),
                "{tail}"
            );
        }
        for outer in [
            "ORDER BY k DESC LIMIT 2",
            "ORDER BY v DESC, k LIMIT 2",
            "WHERE k IN (SELECT 3 UNION SELECT 500)",
            "LIMIT 3 OFFSET 8",
        ] {
            let sql = |table| format!("SELECT * FROM (SELECT * FROM {table} ORDER BY k LIMIT 10) {outer}");
            assert_eq!(query(&context, &sql("t")).await, query(&context, &sql("m")).await, "{outer}");
        }
        // The whole column is 45 blocks.
        assert!(metric(&context, "SELECT k FROM t ORDER BY k DESC LIMIT 3", "blocks_from_cache").await <= 12);
    }
}

#[tokio::test]
async fn other_columns_are_read_only_where_the_filter_passes() {
    let context = context_with(&interleaved().await);
    let sql = "SELECT v FROM t WHERE k % 50000 = 7";
    assert_eq!(metric(&context, sql, "blocks_decoded").await, 45 + 2);
    assert_eq!(metric(&context, sql, "requests").await, 0);
}

#[tokio::test]
async fn a_join_prunes_by_what_its_other_side_holds() {
    let context = context_with(&interleaved().await);
    let sql = "SELECT t.k, v FROM (VALUES (70001), (70002)) AS wanted(k) JOIN t USING (k) ORDER BY t.k";
    assert!(metric(&context, sql, "blocks_decoded").await <= 6);
    assert_eq!(query(&context, sql).await, ["70001 2", "70002 0"]);
}

#[tokio::test]
async fn one_aggregate_does_not_hide_rows_from_another() {
    let context = context_with(&interleaved().await);
    assert_eq!(query(&context, "SELECT min(k), max(k + 1) FROM t").await, ["0 90000"]);
    let session = crate::support::session().await;
    let script =
        "CREATE TABLE t ORDER BY k AS SELECT number AS k, if(k > 50000, k, NULL) AS w FROM numbers(100000);
        SELECT min(k), max(w) FROM t WHERE k > 3";
    assert_eq!(run(&session, script).await, "4\t99999\n");
}

#[tokio::test]
async fn a_top_k_skips_the_granules_that_cannot_enter_it() {
    let context = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(1));
    context.register_table("t", interleaved().await).unwrap();
    let sql = "SELECT k FROM t ORDER BY k, v DESC LIMIT 2";
    assert!(metric(&context, sql, "blocks_decoded").await <= 12);
    assert_eq!(query(&context, sql).await, ["0", "1"]);
}

#[tokio::test]
async fn a_filter_on_a_random_alias_holds_for_the_rows_shown() {
    let session = crate::support::session().await;
    let script = "CREATE TABLE t (k UInt64, r ALIAS rand()); INSERT INTO t SELECT * FROM numbers(4000);
        SELECT count() BETWEEN 1000 AND 3000, sum(r % 2) FROM t WHERE r % 2 = 0";
    assert_eq!(run(&session, script).await, "1\t0\n");
}

#[tokio::test]
async fn metadata_answers_only_what_it_knows_exactly() {
    let context = context_with(&interleaved().await);
    let sql = "SELECT count(*), min(k), max(k) FROM t";
    assert!(!query(&context, &format!("EXPLAIN {sql}")).await.concat().contains("MergeTreeExec"));
    assert_eq!(query(&context, sql).await, ["90000 0 89999"]);
    assert_eq!(query(&context, &format!("{sql} WHERE v = 1")).await, ["30000 1 89998"]);
    assert_eq!(query(&context, "SELECT count(*), max(k) FROM (SELECT k FROM t LIMIT 2)").await, ["2 3"]);
}

#[tokio::test]
async fn the_cache_keeps_to_its_bound() {
    let environment = Environment::default().with_cache_bytes(200_000);
    let table =
        pair_table().environment(environment.clone()).open(Arc::new(InMemory::new()), "t").await.unwrap();
    table.insert(pairs(0..100_000, 1)).await.unwrap();
    assert_eq!(query(&context_with(&table), "SELECT sum(k + v) FROM t").await, ["5000050000"]);
    assert!((1..=200_000).contains(&environment.cached_bytes()));
}

#[tokio::test]
async fn settings_reach_the_scan() {
    let settings = Settings::default().with("max_rows_to_read", 3000).unwrap();
    let context = SessionContext::new_with_config(SessionConfig::new().with_option_extension(settings));
    context.register_table("t", interleaved().await).unwrap();
    assert_eq!(query(&context, "SELECT v FROM t WHERE k = 500").await, ["2"]);
    let error = Error::from(context.sql("SELECT sum(v) FROM t").await.unwrap().collect().await.unwrap_err());
    assert_eq!((error.kind(), error.clickhouse_name()), (ErrorKind::Limit, Some("TOO_MANY_ROWS")));
    query(&context, "SET mergetree.max_rows_to_read = 0").await;
    assert_eq!(query(&context, "SELECT sum(v) FROM t").await, ["90000"]);
}

#[tokio::test]
async fn insert_into_fills_defaults_and_hidden_columns() {
    let field = |name, of, nullable| Field::new(name, of, nullable);
    let schema = Schema::new(vec![
        field("id", DataType::Int32, false),
        field("name", DataType::Utf8, false),
        field("kind", DataType::Utf8, true),
        field("twice", DataType::Int64, false),
        field("shout", DataType::Utf8, false),
    ]);
    let builder = MergeTree::builder(schema)
        .order_by(["id"])
        .default("name", "concat('n', toString(id))")
        .default("kind", "'plain'");
    let builder = builder.materialized("twice", "id * 2").alias("shout", "upper(name)");
    let table = builder.open(Arc::new(InMemory::new()), "t").await.unwrap();
    let context = context_with(&table);
    assert_eq!(query(&context, "INSERT INTO t (id) VALUES (2)").await, ["1"]);
    query(&context, "INSERT INTO t VALUES (1, 'one', NULL)").await;
    assert_eq!(query(&context, "SELECT * FROM t ORDER BY id").await, ["1 one NULL", "2 n2 plain"]);

    context.register_table("hidden", table.with_hidden_columns()).unwrap();
    assert_eq!(
        query(&context, "SELECT twice, shout, _part FROM hidden WHERE shout = 'N2'").await,
        ["4 N2 all_1_1_0"]
    );
    for refused in [
        "INSERT INTO t (name) VALUES ('no id')",
        "REPLACE INTO t VALUES (1, 'a', 'b')",
        "DELETE FROM t WHERE 1 = 0",
    ] {
        assert!(async { context.sql(refused).await?.collect().await }.await.is_err(), "{refused}");
    }
    assert_eq!(query(&context, "SELECT count(*) FROM t").await, ["2"]);
}

#[tokio::test]
async fn a_key_matches_a_function_by_identity_and_not_by_name() {
    let schema = Schema::new(vec![Field::new("word", DataType::Utf8, false)]);
    let builder = MergeTree::builder(schema).order_by(["length(word)"]).setting("index_granularity", 1);
    let context = context_with(&builder.open(Arc::new(InMemory::new()), "t").await.unwrap());
    datafusion_mergetree::install(&context).unwrap();
    query(&context, "INSERT INTO t VALUES ('ab'), ('abc'), ('abcd'), ('바다')").await;
    // DataFusion counts characters, where the key counts bytes.
    assert_eq!(
        query(&context, "SELECT word FROM t WHERE length(word) = 2 ORDER BY word").await,
        ["ab", "바다"]
    );
}

#[tokio::test]
async fn a_stored_table_must_match_the_builder() {
    let store = Arc::new(InMemory::new());
    assert_eq!(MergeTree::open(store.clone(), "t").await.unwrap_err().kind(), ErrorKind::NotFound);
    pair_table().open(store.clone(), "t").await.unwrap().insert(pairs([1], 1)).await.unwrap();
    assert_eq!(pair_table().open(store.clone(), "t").await.unwrap().parts().await.unwrap().len(), 1);
    for (other, what) in [
        (pair_table().order_by(["v"]), "sorting key"),
        (pair_table().setting("index_granularity", 5), "index_granularity"),
    ] {
        assert!(other.open(store.clone(), "t").await.unwrap_err().to_string().contains(what));
    }
}

#[tokio::test]
async fn a_database_is_a_catalog_for_any_session() {
    let database = Database::builder().temporary().await.unwrap();
    run(
        &database.session(),
        "CREATE TABLE days (d Date, n UInt8 DEFAULT 7) PARTITION BY toYYYYMM(d) ORDER BY d",
    )
    .await;
    let context = SessionContext::new();
    datafusion_mergetree::install(&context).unwrap();
    context.register_catalog("ch", database.catalog());
    query(&context, "INSERT INTO ch.default.days (d) VALUES ('2025-01-31'), ('2025-02-01')").await;
    let sql = "SELECT * FROM ch.default.days WHERE toYYYYMM(d) = 202502";
    assert_eq!(query(&context, sql).await, ["2025-02-01 7"]);
    assert!(query(&context, &format!("EXPLAIN {sql}")).await.concat().contains("partition=[parts 1/2"));
    assert_eq!(query(&context, "SELECT sum(rows) FROM ch.system.parts").await, ["2"]);
    let too_early =
        context.sql("INSERT INTO ch.default.days (d) VALUES ('1969-01-01')").await.unwrap().collect().await;
    assert!(too_early.unwrap_err().to_string().contains("out of range for Date"));
}
