//! Handles, providers and Buffers that stay registered while their table is altered.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{RecordBatch, record_batch};
// `record_batch!` expects this name.
use datafusion::arrow::datatypes::{self as arrow_schema, DataType, Field, Schema};
use datafusion::catalog::TableProvider;
use datafusion::prelude::SessionContext;
use datafusion_mergetree::{
    Buffer, Error, ErrorKind, Insert, MergeTree, MergeTreeBuilder, ReadOptions, install,
};
use futures::{StreamExt, stream};
use object_store::memory::InMemory;

use crate::support::{TestClock, context_with, database, failure, lines, pair_table, pairs, query, run};

fn row(k: i64, a: i64, b: i64) -> RecordBatch {
    record_batch!(("k", Int64, [k]), ("a", Int64, [a]), ("b", Int64, [b])).unwrap()
}

fn triples() -> MergeTreeBuilder {
    MergeTree::builder(row(0, 0, 0).schema()).order_by(["k"]).setting("refresh_parts_interval", 0)
}

async fn table_with_row() -> (Arc<MergeTree>, SessionContext) {
    let table = triples().open(Arc::new(InMemory::new()), "t").await.unwrap();
    table.insert(row(1, 10, 100)).await.unwrap();
    (table.clone(), context_with(&table))
}

async fn until(mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..6000 {
        if holds().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("it never came to pass");
}

#[tokio::test]
async fn a_registered_table_follows_each_kind_of_alter() {
    let steps = [
        ("MODIFY SETTING old_parts_lifetime = 5", "(2, 20, 200)", "1 10 100|2 20 200"),
        ("DROP COLUMN a", "(3, 300)", "1 100|2 200|3 300"),
        ("RENAME COLUMN b TO c", "(4, 400)", "1 100|2 200|3 300|4 400"),
        ("MODIFY TTL toDateTime(if(k < 4, 1, 4000000000))", "(5, 500)", "4 400|5 500"),
        ("ADD COLUMN a String DEFAULT 'x' AFTER k", "(6, 'y', 600)", "4 x 400|5 x 500|6 y 600"),
        ("MODIFY COLUMN c String", "(7, 'z', 'text')", "4 x 400|5 x 500|6 y 600|7 z text"),
    ];
    for is_installed in [false, true] {
        let (table, context) = table_with_row().await;
        context.register_table("hidden", table.with_hidden_columns()).unwrap();
        is_installed.then(|| install(&context).unwrap());
        for (command, values, rows) in steps {
            table.alter(command).await.unwrap();
            query(&context, &format!("INSERT INTO t VALUES {values}")).await;
            assert_eq!(query(&context, "SELECT * FROM t ORDER BY k").await.join("|"), rows, "{command}");
        }
        query(&context, "INSERT INTO t (k, c) VALUES (8, '')").await;
        assert_eq!(query(&context, "SELECT a, _partition_id FROM hidden WHERE k = 8").await, ["x all"]);
    }
}

#[tokio::test]
async fn a_table_that_a_clickhouse_session_is_given_follows_too() {
    let ((table, _), session) = (table_with_row().await, database().await.session());
    session.register_table("given", table.clone());
    table.alter("DROP COLUMN a, ADD COLUMN c String").await.unwrap();
    let script = "INSERT INTO given VALUES (2, 200, 'x'); SELECT * FROM given ORDER BY k";
    assert_eq!(run(&session, script).await, "1\t100\t\n2\t200\tx\n");
}

#[tokio::test]
async fn an_idle_table_follows_another_process() {
    let store = Arc::new(InMemory::new());
    let (table, other) =
        (triples().open(store.clone(), "t").await.unwrap(), triples().open(store, "t").await.unwrap());
    other.insert(row(1, 10, 100)).await.unwrap();
    other.alter("ADD COLUMN c Int8 DEFAULT 7, DROP COLUMN a").await.unwrap();
    until(async || table.schema() == other.schema()).await;
    assert_eq!(query(&context_with(&table), "SELECT * FROM t").await, ["1 100 7"]);
}

#[tokio::test]
async fn a_query_that_finds_an_alter_only_when_it_scans_reads_the_right_columns() {
    let store = Arc::new(InMemory::new());
    let open = async || triples().open(store.clone(), "t").await.unwrap();
    let (other, tables) = (open().await, [open().await, open().await]);
    for table in &tables {
        table.close().await.unwrap();
    }
    other.insert(row(1, 10, 100)).await.unwrap();
    other.alter("DROP COLUMN a, RENAME COLUMN b TO c").await.unwrap();
    assert_eq!(query(&context_with(&tables[0]), "SELECT b FROM t WHERE b > 5").await, ["100"]);
    assert!(
        failure(&context_with(&tables[1]), "SELECT a FROM t").await.contains("column a has been dropped")
    );
}

#[tokio::test]
async fn plans_outlast_an_alter_after_install() {
    let (table, context) = table_with_row().await;
    install(&context).unwrap();
    query(&context, "CREATE VIEW v AS SELECT * FROM t").await;
    query(&context, "PREPARE find (BIGINT) AS SELECT b FROM t WHERE k = $1").await;
    query(&context, "PREPARE add (BIGINT) AS INSERT INTO t VALUES ($1, 20, 200)").await;
    let frame = context.sql("SELECT b FROM t WHERE b > 0").await.unwrap();

    table.alter("RENAME COLUMN a TO z, ADD COLUMN c Int8 FIRST").await.unwrap();
    query(&context, "EXECUTE add(2)").await;
    assert_eq!(query(&context, "SELECT * FROM v ORDER BY k").await, ["1 10 100", "2 20 200"]);
    table.alter("DROP COLUMN z, DROP COLUMN c, MODIFY COLUMN b Nullable(Int16)").await.unwrap();
    assert_eq!(query(&context, "SELECT b FROM v WHERE b = 200").await, ["200"]);
    assert_eq!(query(&context, "EXECUTE find(1)").await, ["100"]);
    assert_eq!(lines(&frame.collect().await.unwrap()).len(), 2);
    assert!(failure(&context, "SELECT a FROM v").await.contains("column a has been dropped"));
    assert!(failure(&context, "EXECUTE add(3)").await.contains("no column a"));
    table.alter("MODIFY COLUMN b Nullable(Float64)").await.unwrap();
    assert!(failure(&context, "SELECT b FROM v").await.contains("has become Nullable(Float64)"));
}

#[tokio::test]
async fn a_scan_never_takes_a_position_for_another_column() {
    let (table, context) = table_with_row().await;
    let state = context.state();
    let plan = state.optimize(&state.create_logical_plan("SELECT a FROM t").await.unwrap()).unwrap();
    table.alter("MODIFY COLUMN b AFTER k").await.unwrap();
    assert_eq!(query(&context, "SELECT * FROM t").await, ["1 100 10"]);
    let error = state.query_planner().create_physical_plan(&plan, &state).await.unwrap_err();
    assert_eq!(Error::from(error).kind(), ErrorKind::Aborted);
}

#[tokio::test]
async fn an_insert_that_an_alter_overtakes_is_converted() {
    let (table, context) = table_with_row().await;
    let altered = table.clone();
    let late = stream::once(async move {
        let commands =
            "RENAME COLUMN a TO c, MODIFY COLUMN b String, MODIFY TTL toDateTime(if(k = 3, 1, 4000000000))";
        altered.alter(commands).await.map(|_| row(3, 30, 300))
    });
    table.insert(Insert::from_stream(stream::iter([Ok(row(2, 20, 200))]).chain(late))).await.unwrap();
    assert_eq!(query(&context, "SELECT c, b || '!' FROM t ORDER BY k").await, ["10 100!", "20 200!"]);
    assert!(table.check().await.unwrap().iter().all(|part| part.fault.is_none()));
}

#[tokio::test]
async fn a_provider_alone_keeps_merges_going() {
    let store = Arc::new(InMemory::new());
    let table = pair_table().engine("ReplacingMergeTree").open(store, "t").await.unwrap();
    let context = SessionContext::new();
    context.register_table("t", table.with_final().unwrap()).unwrap();
    context.register_table("rows", table.with_hidden_columns()).unwrap();
    drop(table);
    for k in 0..30 {
        query(&context, &format!("INSERT INTO t VALUES ({k}, 1)")).await;
    }
    until(async || query(&context, "SELECT count(DISTINCT _part) < 15 FROM rows").await == ["true"]).await;
}

#[tokio::test]
async fn read_options_combine_and_a_snapshot_never_changes() {
    let rows = |v| record_batch!(("k", UInt8, [1, 200]), ("v", Int8, [v, v])).unwrap();
    let schema =
        Schema::new(vec![Field::new("k", DataType::UInt8, false), Field::new("v", DataType::Int8, false)]);
    let builder = MergeTree::builder(schema).engine("ReplacingMergeTree").order_by(["k"]).sample_by("k");
    let table = builder.open(Arc::new(InMemory::new()), "t").await.unwrap();
    table.stop_merges().await;
    table.insert(rows(1)).await.unwrap();
    table.insert(rows(2)).await.unwrap();
    let (context, options) = (
        SessionContext::new(),
        ReadOptions::default().with_final().with_sample(0.5, 0.5).with_hidden_columns(),
    );
    context.register_table("live", table.read(options).unwrap()).unwrap();
    context.register_table("then", table.snapshot(options).await.unwrap()).unwrap();

    table.insert(rows(3)).await.unwrap();
    table.alter("RENAME COLUMN v TO w, MODIFY COLUMN w String").await.unwrap();
    assert_eq!(query(&context, "SELECT k, w, _sample_factor FROM live").await, ["200 3 2.0"]);
    assert_eq!(query(&context, "SELECT k, v + 1, _part FROM then").await, ["200 3 all_2_2_0"]);
    table.alter("REMOVE SAMPLE BY").await.unwrap();
    assert!(failure(&context, "SELECT k FROM live").await.contains("SAMPLE BY"));
}

#[tokio::test]
async fn a_buffer_follows_its_destination_and_keeps_each_value_in_its_column() {
    let (table, context) = table_with_row().await;
    let buffer = Buffer::builder(table.schema()).destination(table.clone()).build().await.unwrap();
    context.register_table("b", buffer.clone()).unwrap();
    let all = async |name: &str| query(&context, &format!("SELECT * FROM {name} ORDER BY k")).await.join("|");
    buffer.insert(row(2, 20, 200)).await.unwrap();

    table.alter("DROP COLUMN a, RENAME COLUMN b TO c").await.unwrap();
    // A program that has not been updated goes on.
    buffer.insert(row(3, 30, 300)).await.unwrap();
    assert_eq!(all("b").await, "1 100|2 200|3 300");
    table
        .alter("ADD COLUMN a Int64 DEFAULT 7, ADD COLUMN b Int64 DEFAULT 8, MODIFY COLUMN c String")
        .await
        .unwrap();
    query(&context, "INSERT INTO b VALUES (4, 'four', 5, 6)").await;
    let expected = "1 100 7 8|2 200 7 8|3 300 7 8|4 four 5 6";
    assert_eq!((all("b").await.as_str(), buffer.buffered_rows()), (expected, 3));
    buffer.close().await.unwrap();
    assert_eq!(all("t").await, expected);
}

#[tokio::test]
async fn a_buffer_in_front_of_a_table_has_its_defaults() {
    let builder = triples().default("a", "b + 1").materialized("b", "k * 2");
    let table = builder.open(Arc::new(InMemory::new()), "t").await.unwrap();
    let buffer = Buffer::in_front_of(table.clone()).build().await.unwrap();
    let key = |k| row(k, 0, 0).project(&[0]).unwrap();
    buffer.insert(key(1)).await.unwrap();
    table.alter("RENAME COLUMN b TO c, MODIFY COLUMN a DEFAULT c + 100").await.unwrap();
    buffer.insert(key(2)).await.unwrap();
    buffer.close().await.unwrap();
    assert_eq!(query(&context_with(&table), "SELECT * FROM t ORDER BY k").await, ["1 3", "2 104"]);
}

#[tokio::test]
async fn a_write_ahead_log_is_replayed_into_renamed_columns() {
    let ((table, context), folder) = (table_with_row().await, tempfile::tempdir().unwrap());
    let build =
        || Buffer::builder(table.schema()).destination(table.clone()).write_ahead_log(folder.path()).build();
    build().await.unwrap().insert(row(2, 20, 200)).await.unwrap();
    for command in ["RENAME COLUMN a TO x", "RENAME COLUMN b TO a", "RENAME COLUMN x TO b"] {
        table.alter(command).await.unwrap();
    }
    until(async || async { build().await?.close().await }.await.is_ok()).await;
    assert_eq!(query(&context, "SELECT a, b FROM t ORDER BY k").await, ["100 10", "200 20"]);
}

#[tokio::test]
async fn the_tables_of_a_database_follow_its_sessions() {
    let (database, context) = (database().await, SessionContext::new());
    let session = database.session();
    run(&session, "CREATE TABLE t (k Int64, v Int64) ORDER BY k").await;
    for (name, engine) in [
        ("m", "Memory"),
        ("l", "Log"),
        ("n", "Null"),
        ("b", "Buffer(default, t, 1, 99, 99, 99, 99, 9999, 9999)"),
    ] {
        run(
            &session,
            &format!(
                "CREATE TABLE {name} (k Int64, v Int64) ENGINE = {engine}; INSERT INTO {name} VALUES (1, 10)"
            ),
        )
        .await;
        let table = database.catalog().schema("default").unwrap().table(name).await.unwrap().unwrap();
        context.register_table(name, table).unwrap();
    }
    // The Buffer's own column keeps its name.
    run(&session, "ALTER TABLE t RENAME COLUMN v TO w; INSERT INTO b VALUES (2, 20)").await;
    assert_eq!(
        run(&session, "OPTIMIZE TABLE b; SELECT sum(w) FROM t; SELECT sum(v) FROM b WHERE v > 10").await,
        "30\n20\n"
    );
    for (name, sum) in [("m", "40"), ("l", "40"), ("n", "NULL"), ("b", "60")] {
        run(&session, &format!("ALTER TABLE {name} RENAME COLUMN v TO w")).await;
        query(&context, &format!("INSERT INTO {name} (k, w) VALUES (3, 30)")).await;
        assert_eq!(query(&context, &format!("SELECT sum(w) FROM {name}")).await, [sum], "{name}");
    }
    assert_eq!(database.health().buffered_rows, 1);
    database.close().await.unwrap();
}

#[tokio::test]
async fn receipts_and_health_say_what_has_happened() {
    let clock = Arc::new(TestClock::default());
    let builder = pair_table().partition_by("k % 2").environment(clock.environment());
    let table =
        builder.setting("parts_to_throw_insert", 2).open(Arc::new(InMemory::new()), "t").await.unwrap();
    let marked = |keys| Insert::from(pairs(keys, 1)).with_mark("w", 1);
    let first = table.insert_with_receipt(marked(1..4)).await.unwrap();
    assert_eq!((first.rows, first.parts, first.is_duplicate), (3, 2, false));
    let again = table.insert_with_receipt(marked(1..4)).await.unwrap();
    assert_eq!((again.rows, again.parts, again.is_duplicate, again.version), (0, 0, true, first.version));
    assert!(!table.insert_with_receipt(pairs([], 1)).await.unwrap().is_duplicate);
    assert_eq!(
        table.insert_with_receipt(pairs([5], 1)).await.unwrap().version,
        first.version.map(|version| version + 1)
    );
    assert_eq!((table.health().parts, table.health().max_parts_in_partition), (3, 2));

    let buffer = Buffer::builder(table.schema()).destination(table.clone()).environment(clock.environment());
    let buffer = buffer.build().await.unwrap();
    assert_eq!(buffer.insert_with_receipt(pairs([7], 1)).await.unwrap().version, None);
    clock.advance(200);
    until(async || buffer.health().last_failure.is_some()).await;
    let health = buffer.health();
    assert_eq!((health.buffered_rows, health.buffered_age), (1, Some(Duration::from_secs(200))));
    assert_eq!(health.last_failure.unwrap().1.clickhouse_name(), Some("TOO_MANY_PARTS"));
}

#[tokio::test]
async fn held_values_keep_to_their_columns_in_a_memory_table_and_along_a_chain() {
    let script = "CREATE TABLE m (k Int8, a String) ENGINE = Memory;
        CREATE TABLE b AS m ENGINE = Buffer(default, m, 1, 99, 99, 99, 99, 9999, 9999); INSERT INTO b VALUES (1, 'dropped');
        ALTER TABLE m DROP COLUMN a; ALTER TABLE m ADD COLUMN a String; OPTIMIZE TABLE b; SELECT * FROM m";
    assert_eq!(run(&database().await.session(), script).await, "1\t\n");

    let (table, context) = table_with_row().await;
    let inner = Buffer::in_front_of(table.clone()).build().await.unwrap();
    let outer = Buffer::in_front_of(inner.clone()).build().await.unwrap();
    context.register_table("outer_buffer", outer.clone()).unwrap();
    table.alter("ADD COLUMN c Int8").await.unwrap();
    query(&context, "INSERT INTO outer_buffer VALUES (2, 20, 200, 7)").await;
    for command in ["RENAME COLUMN c TO d", "RENAME COLUMN a TO old", "ADD COLUMN a Int8"] {
        table.alter(command).await.unwrap();
    }
    outer.close().await.unwrap();
    inner.close().await.unwrap();
    assert_eq!(query(&context, "SELECT old, d, a FROM t WHERE k = 2").await, ["20 7 0"]);
}
